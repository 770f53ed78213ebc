"""The estimators whose numerator is the propensity: overlap weights, and the efficient score."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from seqbias_jax._errors import ConvergenceError
from seqbias_jax._runtime.processes import total
from seqbias_jax._types import NamedBlocks
from seqbias_jax.engine import Unsolved
from seqbias_jax.equations import LagEquations, Pair
from seqbias_jax.formulas import Expression, Formula
from seqbias_jax.lag.estimators.pooled._doubly_robust import DoublyRobust, PooledDescription
from seqbias_jax.lag.fitting import Description, Design


class OverlapEquations(LagEquations):
    """q := p, so that W = 1."""

    def q(self, theta: NamedBlocks, job: Pair) -> jax.Array:
        return self.p(theta, job)

    def weight(self, theta: NamedBlocks, job: Pair) -> float:
        return 1.0


class _OverlapDescription(PooledDescription):
    """What is said of overlap weights."""

    method = "the doubly robust lag-effect estimator, with overlap weights"
    averaging = (
        "It is averaged over {}, with more weight on those that could have had either decision."
    )


class Overlap(DoublyRobust):
    """It favours the pairs whose propensity is near one half, and so survives poor overlap."""

    name = "overlap"
    description: ClassVar[type[Description]] = _OverlapDescription
    accepts: ClassVar[tuple[str, ...]] = ("propensity", "link", "propensity_link", "trim")
    safe_in_batches = True
    score: ClassVar[type[LagEquations]] = OverlapEquations


_LEAST_VARIANCE = 1e-300  # so that an exact fit still has a log variance


class EfficientEquations(OverlapEquations):
    """The efficient score, with a log-linear model in `v` for each arm's variance."""

    def U(self, theta: NamedBlocks, job: Pair) -> NamedBlocks:
        a, y, f, v = job["a"], job["y"], job["f"], job["v"]
        p = self.p(theta, job)
        e = y - self.baseline(theta, job) - a * self.effect(theta, job)
        variance0, variance1 = jnp.exp(v @ theta["gamma0"]), jnp.exp(v @ theta["gamma1"])
        sigma = (1 - p) * variance1 + p * variance0
        w = self.weight(theta, job)
        return self.times_g(w * e, theta, job) | {
            "beta": w * (a - p) * e / sigma * f,
            "gamma0": w * (1 - a) * (e**2 / variance0 - 1) * v,
            "gamma1": w * a * (e**2 / variance1 - 1) * v,
        }


class _EfficientDescription(PooledDescription):
    """What is said of the efficient score."""

    method = "the lag effect's efficient score"
    averaging = (
        "It is taken to follow the effect model in {}. If not, it favours those that could have "
        "had either decision and have the least noise."
    )
    models_needed = (
        "The effect model holds for every pair, whatever its covariates, and the propensity model "
        "or the baseline model is right."
    )


class Efficient(Overlap):
    """The most precise, if the effect model is right."""

    name = "efficient"
    description: ClassVar[type[Description]] = _EfficientDescription
    accepts = ("propensity", "variance", "propensity_link", "trim")
    safe_in_batches = True
    score = EfficientEquations
    roles: ClassVar = Overlap.roles | {"v": "variance"}

    def formulas(self, effect: str) -> list[Formula | Expression]:
        return [*super().formulas(effect), self._variance]

    def add_own_models(self, design: Design, effect: str) -> None:
        design.put("v", design.pairs.whitened(design.columns(self._variance), design.kept))
        design.multiplies |= {"gamma0": "v", "gamma1": "v"}

    def start(self, design: Design, y: np.ndarray) -> NamedBlocks:
        """Least squares, because the variances must start on the scale of the residuals."""
        theta, count = super().start(design, y), total(len(y))
        g = design.real("g")[design.used]
        treated = (design.real("a")[:, None] * design.real("f"))[design.used]
        # g is orthonormal, so it is taken out of A·f and y by a product, and β needs only the rest.
        on_g = total(g.T @ np.column_stack([treated, y])) / count
        treated_on_g, y_on_g = on_g[:, :-1], on_g[:, -1]
        treated, y = treated - g @ treated_on_g, y - g @ y_on_g
        beta = np.linalg.lstsq(total(treated.T @ treated), total(treated.T @ y))[0]
        residual = y - treated @ beta
        variance = total(residual @ residual) / count + _LEAST_VARIANCE
        gamma = np.log(variance) * design.bases["v"].means
        alpha = y_on_g - treated_on_g @ beta
        return theta | {"alpha": alpha, "beta": beta, "gamma0": gamma, "gamma1": gamma}

    @property
    def has_one_residual(self) -> bool:
        """The equations of α, β and γ are in different powers of the outcome's unit."""
        return False

    def usual_cause(self, failure: Unsolved) -> ConvergenceError:
        return ConvergenceError(
            "The efficient score has no root that could be confirmed. The usual cause is a "
            "level of `variance=` with too few pairs under one decision. Use fewer terms "
            "there, or set `estimator=` to 'weighted'."
        )

    @property
    def _variance(self) -> Formula:
        return self.options.formula(self.options.variance, "variance")
