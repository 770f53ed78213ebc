"""What the report and the commands may know of a result, beyond its public members."""

from dataclasses import dataclass
from functools import cached_property

from seqbias_jax._errors import SpecificationError
from seqbias_jax._keywords import Estimand
from seqbias_jax.design import Columns
from seqbias_jax.inference import Summary
from seqbias_jax.jobs import Jobs
from seqbias_jax.lag._grid import Failure, LagEffects
from seqbias_jax.lag._result import LagEffect
from seqbias_jax.lag.estimators import description_of
from seqbias_jax.lag.fitting import Design, EffectScale, Estimator, Facts, Options, OutcomeLink
from seqbias_jax.lag.shared_cause._test import RIVALS

LagResult = LagEffect | LagEffects


@dataclass(frozen=True)
class Cell:
    """The inside of one fit. Two cells are equal if they show the same object."""

    fit: LagEffect

    @property
    def estimand(self) -> Estimand:
        return self.fit._estimand

    @property
    def options(self) -> Options:
        return self.fit._options

    @property
    def facts(self) -> Facts:
        return self.fit._facts

    @cached_property
    def terms(self) -> list[str]:
        return list(self.fit._names)

    @property
    def is_average(self) -> bool:
        """Whether its one term is the average effect."""
        return self.terms == ["Intercept"]

    @property
    def has_propensity(self) -> bool:
        return self.facts.found.propensity_range is not None

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.fit._notes

    @property
    def scale(self) -> EffectScale:
        return self.fit._scale

    @property
    def difference_scale(self) -> EffectScale:
        """That of the test for a shared cause, whatever the link."""
        return OutcomeLink().scale(self.facts.binary, self.facts.outcome_unit)

    @property
    def rival(self) -> str:
        """Which of the three estimators of that test it is."""
        return self.facts.estimator if self.facts.estimator in RIVALS else RIVALS[0]

    @property
    def applies(self) -> bool:
        """False if the fit itself found that its estimator does not apply, or is too weak."""
        return not (self.facts.found.inapplicable or self.facts.found.weak_terms)

    @property
    def estimator_class(self) -> type[Estimator]:
        """It has the estimator's words."""
        return description_of(self.facts.estimator)

    def summary(self, with_warnings: bool, tested: bool) -> Summary:
        """`tested` is whether the test for a shared cause is shown with it."""
        return self.fit._summary(self.warnings if with_warnings else (), tested)

    # For a loaded result, these read its table again, and the last solves it.

    @property
    def effect(self) -> Columns:
        return self.fit._effect_columns

    @property
    def jobs(self) -> Jobs:
        return self.fit._jobs

    @property
    def design(self) -> Design:
        return self.fit._solution.design


def cells_of(result: LagResult) -> list[Cell]:
    """The single fits of a grid, or a fit by itself."""
    if not isinstance(result, LagResult):
        raise SpecificationError(
            f"This takes the result of lag_effect or lag_effects, not {type(result).__name__}."
        )
    return [Cell(fit) for fit in result._cells]


def failures_of(result: LagResult) -> list[Failure]:
    return result._failed if isinstance(result, LagEffects) else []
