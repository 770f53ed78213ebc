"""`Cell`, the record of one fitted estimand. A `LagEffect` holds one, and a grid several.

The test for a shared cause, each decision maker's effect, the report and the commands all work
from cells, so none of them reads a result's private attributes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from seqbias_jax._errors import SeqbiasError, SpecificationError
from seqbias_jax._keywords import Estimand
from seqbias_jax._runtime.processes import several_processes
from seqbias_jax._stored import packed, unpacked
from seqbias_jax.design import Columns
from seqbias_jax.engine import THRESHOLD_MESSAGE, passes_disagree, standard_errors
from seqbias_jax.inference import Estimates, StoredLeverage
from seqbias_jax.jobs import Jobs
from seqbias_jax.lag.checks import Examined, examine, outcome_facts
from seqbias_jax.lag.estimators import description_of, stored_estimator
from seqbias_jax.lag.fitting import (
    Description,
    Design,
    EffectScale,
    Estimator,
    Facts,
    LagSolution,
    Options,
    OutcomeLink,
    choose_pairs,
    solve_estimands,
    spread_of,
)

# The kinds of estimator that the test for a shared cause compares.
FAMILIES = ("pooled", "within-panel", "drift")

_SAME = 1e-3  # standard errors, within which a refit is the fit that was stored
_ROUNDING = 1e-9  # of the outcome's size, for a fit that is exact and so has no errors


class CellEstimates(NamedTuple):
    """β, and all that inference on it needs."""

    names: pd.Index  # of the terms
    beta: np.ndarray
    influence: np.ndarray  # units × terms, after any correction; the influence function over n
    plain_influence: np.ndarray  # the same, before the correction
    df: float | np.ndarray  # of the t reference: one number, or one for each term
    leverages: tuple[StoredLeverage, ...]  # if the correction has degrees of freedom of its own
    units: pd.Index  # the independent units' ids


class StoredInputs(NamedTuple):
    """What a pickle holds so that the fit can be solved again."""

    data: pd.DataFrame | None  # the columns that it read; None if it was distributed
    functions: bytes | None  # as `packed` gives them
    extension: dict[str, object]  # from `Estimator.stored`


@dataclass(frozen=True, eq=False, repr=False)
class Cell:
    """One outcome, lag and effect model, fitted. A cell is equal only to itself."""

    estimand: Estimand
    options: Options  # once loaded, only those that are stored
    facts: Facts
    estimates: CellEstimates
    n_panels: int
    warnings: tuple[str, ...]
    source: LagSolution | StoredInputs  # the second if it was loaded from a pickle

    @cached_property
    def terms(self) -> list[str]:
        return list(self.estimates.names)

    @cached_property
    def errors(self) -> np.ndarray:
        """β's standard errors, after any correction."""
        return standard_errors(self.estimates.influence)

    @property
    def nobs(self) -> int:
        return self.facts.counts.nobs

    @property
    def is_average(self) -> bool:
        """Whether its one term is the average effect."""
        return self.terms == ["Intercept"]

    @property
    def has_propensity(self) -> bool:
        return self.facts.estimator_facts.propensity_range is not None

    @property
    def scale(self) -> EffectScale:
        return self.options.outcome_link.scale(self.facts.binary, self.facts.outcome_unit)

    @property
    def difference_scale(self) -> EffectScale:
        """The scale of the test for a shared cause, which compares differences under any link."""
        return OutcomeLink().scale(self.facts.binary, self.facts.outcome_unit)

    @property
    def family(self) -> str:
        """Which of `FAMILIES` its estimator belongs to."""
        return self.facts.estimator if self.facts.estimator in FAMILIES else FAMILIES[0]

    @property
    def applies(self) -> bool:
        """False if the fit itself found that its estimator does not apply, or is too weak."""
        return not (
            self.facts.estimator_facts.inapplicable or self.facts.estimator_facts.weak_terms
        )

    @property
    def description(self) -> Description:
        """The estimator in words."""
        return description_of(self.facts.estimator)

    @property
    def is_loaded(self) -> bool:
        return isinstance(self.source, StoredInputs)

    def stored_inputs(self) -> StoredInputs:
        if isinstance(self.source, StoredInputs):
            return self.source
        data = None if self.options.distributed else self.jobs.table.extract()
        return StoredInputs(data, packed(self.options.functions), self.estimator.stored())

    # A loaded cell makes the rest again when it is first needed, and raises if it cannot.

    @cached_property
    def estimator(self) -> Estimator:
        if isinstance(self.source, LagSolution):
            return self.source.model.estimator
        options = self.options.changed(functions=unpacked(self.source.functions))
        return stored_estimator(options, self.source.extension)

    @cached_property
    def jobs(self) -> Jobs:
        if isinstance(self.source, LagSolution):
            return self.source.design.pairs.jobs
        if self.source.data is None:
            raise SeqbiasError("A distributed fit is stored without its data. Fit it again.")
        return self.estimator.options.arrange(self.source.data)

    @cached_property
    def solution(self) -> LagSolution:
        if isinstance(self.source, LagSolution):
            return self.source
        [solution] = solve_estimands(self.estimator, self.jobs, [self.estimand])
        self._check_unchanged(solution)
        return solution

    @property
    def design(self) -> Design:
        return self.solution.design

    @cached_property
    def effect(self) -> Columns:
        """The columns of f. They need no root, so a loaded cell has them even if a refit fails."""
        if not self.is_loaded or "solution" in vars(self):
            return self.design.effect
        [pairs] = choose_pairs(self.estimator, self.jobs, [self.estimand]).values()
        return pairs.columns(self.estimator.options.formula(self.estimand.effect, "effect"))

    def _check_unchanged(self, solution: LagSolution) -> None:
        """Refuse a refit that differs from the stored β: using both would mix two estimators."""
        rounding = _ROUNDING * np.nanmax(np.abs(solution.y)) * np.abs(solution.to_user).sum(axis=1)
        if (np.abs(solution.beta - self.estimates.beta) > _SAME * self.errors + rounding).any():
            raise SeqbiasError(
                "This result was stored by an earlier release, and a correction since then changes "
                "its estimate. It keeps its old numbers, but this needs the fit itself. Fit again."
            )


class LagResult(Estimates):
    """A `LagEffect` or a `LagEffects`: estimates that are made of cells."""

    def _all_cells(self) -> list[Cell]:
        raise NotImplementedError


def cells_of(result: LagResult) -> list[Cell]:
    """A grid's cells, or a single fit's one."""
    if not isinstance(result, LagResult):
        raise SpecificationError(
            f"This takes the result of lag_effect or lag_effects, not {type(result).__name__}."
        )
    return result._all_cells()


def summarise(solutions: Sequence[LagSolution]) -> list[Cell]:
    """The cells of solutions that share a design. The caller issues their warnings."""
    model = solutions[0].model
    names = pd.Index(model.estimator.terms(model.design), name="term")
    each = zip(solutions, examine(solutions), strict=True)
    cells = [_cell(solution, examined, names) for solution, examined in each]
    if several_processes():
        model.design.effect.encoder  # noqa: B018  (made now, while every process is taking part)
    return cells


def _cell(solution: LagSolution, examined: Examined, names: pd.Index) -> Cell:
    plain = solution.influence
    model, design, outcome = solution.model, solution.design, solution.estimand.outcome
    pairs, usable, jobs = design.pairs, solution.pairs, design.pairs.jobs
    spread = spread_of(model, solution.root, plain, solution.to_user)
    binary, rounding = outcome_facts(design, outcome, float(np.linalg.norm(plain)))
    # An exact fit's influence is rounding error, and need not sum to zero.
    if not rounding and passes_disagree(model.problem, plain):
        rounding = [THRESHOLD_MESSAGE]
    assert jobs.decision is not None and jobs.treated is not None
    facts = Facts(
        estimator=model.estimator.title,
        decision=jobs.decision,
        written_decision=jobs.table.written(jobs.decision),
        treated=jobs.treated,
        binary=binary,
        outcome_unit=jobs.unit_of(outcome),
        job_facts=jobs.facts(usable.first, usable.lag),
        excluded=dict(jobs.excluded),
        dropped={**usable.dropped, **design.left_out},
        short_panels=pairs.short_panels,
        emptied_panels=pairs.emptied_panels,
        following=usable.timing.following,
        later_decisions=usable.timing.decisions,
        counts=examined.counts,
        estimator_facts=examined.estimator_facts,
    )
    estimates = CellEstimates(
        names=names,
        beta=solution.beta,
        influence=spread.influence,
        plain_influence=plain @ solution.to_user.T,
        df=spread.df,
        leverages=spread.leverages,
        units=pairs.unit_ids,
    )
    return Cell(
        estimand=solution.estimand,
        options=model.estimator.options,
        facts=facts,
        estimates=estimates,
        n_panels=pairs.n_panels,
        warnings=(*jobs.notes, *usable.notes, *design.notes, *examined.warnings, *rounding),
        source=solution,
    )
