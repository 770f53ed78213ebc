"""All that depends on `link=` or on `propensity_link=`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from seqbias_jax._errors import ConvergenceError, DataError, SeqbiasError, SpecificationError
from seqbias_jax._runtime.processes import total
from seqbias_jax._types import NamedBlocks
from seqbias_jax.equations import LagEquations, Pair
from seqbias_jax.lag.fitting._facts import EffectScale


class LogOutcomeEquations(LagEquations):
    """β as a log ratio of means (Qian et al., 2021)."""

    def U(self, theta: NamedBlocks, job: Pair) -> NamedBlocks:
        a, y, f = job["a"], job["y"], job["f"]
        residual = y * jnp.exp(-a * self.effect(theta, job)) - jnp.exp(self.baseline(theta, job))
        weighted = self.weight(theta, job) * residual
        return self.times_g(weighted, theta, job) | {"beta": weighted * (a * f)}


class LogitOutcomeEquations(LagEquations):
    """β as a log odds ratio: weighted logistic regression of y on g and A·f."""

    def U(self, theta: NamedBlocks, job: Pair) -> NamedBlocks:
        a, y, f = job["a"], job["y"], job["f"]
        residual = y - jax.nn.sigmoid(self.baseline(theta, job) + a * self.effect(theta, job))
        weighted = self.weight(theta, job) * residual
        return self.times_g(weighted, theta, job) | {"beta": weighted * (a * f)}


class LogProbabilityEquations(LagEquations):
    """p = exp(r′η) and q = exp(s′ξ)."""

    def probability(self, index: jax.Array) -> jax.Array:
        return jnp.exp(index)

    def weight(self, theta: NamedBlocks, job: Pair) -> jax.Array:
        # NaN fails a replicate or a simulated run whose fitted values are not probabilities.
        valid = (self.p(theta, job) < 1) & (self.q(theta, job) < 1)
        return jnp.where(valid, super().weight(theta, job), jnp.nan)


class OutcomeLink:
    """The scale of the effect. This base class gives differences."""

    equations: ClassVar[tuple[type[LagEquations], ...]] = ()  # what it lays over U_stacked
    plural = "differences"  # what a grid's effects are
    # A sentence on what it assumes, if that undoes the estimators' double robustness.
    needs = ""
    # For a report: how to read its effects, and the same of an unadjusted comparison.
    reading = ""
    unadjusted_reading = ""

    def in_words(self, binary: bool, unit: str) -> str:
        """What one effect is, on an outcome that is `binary` or has this `unit`."""
        if binary:
            return "a difference in probability"
        return f"a difference in means, in {unit}" if unit else "a difference in means"

    def scale(self, binary: bool, unit: str) -> EffectScale:
        return EffectScale(100.0, "percentage points") if binary else EffectScale(1.0, unit)

    def of_mean(self, mean: np.ndarray) -> np.ndarray:
        """The link function. An effect is a difference in it."""
        return mean

    def check_range(self, outcome: str, lowest: float, highest: float) -> None:
        """Raise if the link cannot take such values."""

    def starting_level(self, y: np.ndarray) -> float:
        """Where g′α starts."""
        return 0.0

    def usual_effect(self, spread: float) -> float:
        """The size that effects have, for an outcome of this range."""
        return spread

    def no_fit(self, separation: Callable[[], DataError | None]) -> SeqbiasError | None:
        """The link's own reason for which there may be no root.

        `separation` looks for terms that predict a yes/no outcome perfectly.
        """
        return None

    def check_confounding(self) -> None:
        """Raise if `unconfounded` has no meaning."""

    def unconfounded(self, y: jax.Array, a: jax.Array, p: jax.Array, c: jax.Array) -> jax.Array:
        """y less the bias implied by c = E[Y(a) | A = 1, R] − E[Y(a) | A = 0, R]."""
        return y - c * (a - p)


class LogOutcome(OutcomeLink):
    """Log ratios of means."""

    equations = (LogOutcomeEquations,)
    plural = "log ratios"
    reading = "Effects are logs of ratios of means, so their exponentials are the ratios."
    unadjusted_reading = "The difference is the log of the two means' ratio."

    def in_words(self, binary: bool, unit: str) -> str:
        return "a log ratio of means"

    def scale(self, binary: bool, unit: str) -> EffectScale:
        return EffectScale(1.0, "log ratio", is_log_ratio=True)

    def of_mean(self, mean: np.ndarray) -> np.ndarray:
        return np.log(mean)

    def check_range(self, outcome: str, lowest: float, highest: float) -> None:
        if lowest < 0:
            raise DataError(
                f"The outcome '{outcome}' goes down to {lowest:g}, and a ratio of means needs "
                "values that are not negative. Set `link=` to 'identity'."
            )

    def starting_level(self, y: np.ndarray) -> float:
        return np.log(total(y.sum()) / total(len(y)))

    def usual_effect(self, spread: float) -> float:
        return 1.0

    def no_fit(self, separation: Callable[[], DataError | None]) -> ConvergenceError:
        return ConvergenceError(
            "The log-link outcome model has no finite fit. The usual cause is a level of "
            "`baseline=` or `effect=` in which the outcome is always 0, overall or under one "
            "decision. Merge rare levels, or set `link=` to 'identity'."
        )

    def unconfounded(self, y: jax.Array, a: jax.Array, p: jax.Array, c: jax.Array) -> jax.Array:
        """Here c is the log of the two means' ratio."""
        return y * (p * jnp.exp(c) + 1 - p) * jnp.exp(-c * a)


class LogitOutcome(OutcomeLink):
    """Log odds ratios, which readers are shown as odds ratios.

    An odds ratio changes with whatever else is held fixed, even with no confounding. So weighting
    cannot make up for a wrong baseline, as it does for a difference or a ratio of means.
    """

    equations = (LogitOutcomeEquations,)
    plural = "log odds ratios"
    needs = (
        "The odds ratio is conditional on the baseline's terms, and needs the logistic model of "
        "the outcome to be right, so it is not doubly robust."
    )
    reading = f"Effects are odds ratios. {needs}"
    unadjusted_reading = "The difference is given as an odds ratio."

    def in_words(self, binary: bool, unit: str) -> str:
        return "a log odds ratio"

    def scale(self, binary: bool, unit: str) -> EffectScale:
        return EffectScale(1.0, "odds ratio", is_log_ratio=True, shows_ratio=True)

    def of_mean(self, mean: np.ndarray) -> np.ndarray:
        return special.logit(mean)

    def check_range(self, outcome: str, lowest: float, highest: float) -> None:
        if lowest < 0 or highest > 1:
            raise DataError(
                f"The outcome '{outcome}' runs from {lowest:g} to {highest:g}, and an odds ratio "
                'needs values between 0 and 1. Give `outcome=` a comparison, such as "y > 0", or '
                "set `link=` to 'identity'."
            )

    def starting_level(self, y: np.ndarray) -> float:
        return special.logit(total(y.sum()) / total(len(y)))

    def usual_effect(self, spread: float) -> float:
        return 1.0

    def no_fit(self, separation: Callable[[], DataError | None]) -> DataError | None:
        return separation()

    def check_confounding(self) -> None:
        raise SpecificationError(
            "There is no sensitivity analysis for odds ratios: an unrecorded cause changes one "
            "even if it confounds nothing. Run it on a fit with `link=` 'identity' or 'log'."
        )


@dataclass(frozen=True)
class ProbabilityLink:
    """How a linear index gives the propensity and the numerator."""

    equations: tuple[type[LagEquations], ...] = ()  # what it lays over U_stacked
    can_exceed_one: bool = False

    @cached_property
    def model(self) -> LagEquations:
        """Equations whose p and M have this link."""
        return self.equations[0]() if self.equations else LagEquations()


OUTCOME_LINKS = {"identity": OutcomeLink(), "log": LogOutcome(), "logit": LogitOutcome()}
PROBABILITY_LINKS = {
    "logit": ProbabilityLink(),
    "log": ProbabilityLink((LogProbabilityEquations,), can_exceed_one=True),
}
