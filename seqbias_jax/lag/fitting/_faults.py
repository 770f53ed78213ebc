"""Why a lag effect has no solution, in terms of the user's formulas."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from seqbias_jax._errors import DataError, listing
from seqbias_jax._runtime.processes import anywhere, extremes, total
from seqbias_jax._types import NamedBlocks
from seqbias_jax.design import INTERCEPT, Basis, Column, Pairs, raw, whiten
from seqbias_jax.lag.fitting._design import Design, unidentified
from seqbias_jax.lag.fitting._options import Options

Role = Literal["propensity", "numerator"]

_DEFAULT_TERMS = {
    "propensity": " By default the propensity model has the baseline's and effect's terms.",
    "numerator": " By default the numerator has the effect's terms.",
}
_REMEDY = "Remove the term, merge its levels, or leave out those pairs with `eligible=`."
_CERTAIN = 15.0  # log odds, beyond which a fitted chance is all but 0 or 1
_RUNAWAY = 0.25  # of the largest coefficient, from which a term is named with it


def separation(
    options: Options,
    pairs: Pairs,
    basis: Basis,
    coefficients: np.ndarray,
    role: Role,
    kept: slice | np.ndarray = slice(None),
) -> DataError:
    """A model of the decision has no finite fit. Name the term that predicts it perfectly."""
    remedy = _REMEDY
    if getattr(options, role) is None:
        remedy += _DEFAULT_TERMS[role]
    decisions = pairs.decision[: len(pairs)][kept]
    culprit = _splitting_term(basis, pairs.first[kept], decisions)
    if culprit is None:
        culprit = _together(_runaway_sizes(basis, coefficients))
    return DataError(
        f"Separation in `{role}=`: positivity fails, because {culprit} the decision "
        f"'{pairs.jobs.decision}' perfectly for some or all pairs. {remedy}"
    )


def outcome_separation(design: Design, theta: NamedBlocks) -> DataError | None:
    """An error if the logistic model of an outcome has no finite fit. It ran to `theta`."""
    g, f = design.bases["g"], design.bases["f"]
    jobs, a = design.pairs.first[design.used], design.real("a")[design.used]

    def error(
        role: str, culprit: str, outcome: str, among: str = "", remedy: str = ""
    ) -> DataError:
        return DataError(
            f"Separation in `{role}=`: {among}{culprit} the outcome {outcome} perfectly for some "
            f"or all pairs, so the odds have no finite fit. {remedy or _REMEDY} A difference "
            "(`link=` 'identity') has no such limit."
        )

    for outcome in design.outcomes:
        y, name = design.recorded_where_used(outcome), f"'{outcome}'"
        if _splits(a, y):
            culprit = f"the decision '{design.pairs.jobs.decision}' predicts"
            return error("link", culprit, name, remedy="Check `outcome=` and `eligible=`.")
        # The effect's terms have a coefficient of their own under each decision.
        for arm, among in enumerate(("among the untreated, ", "among the treated, ")):
            if splitting := _splitting_term(f, jobs[a == arm], y[a == arm]):
                return error("effect", splitting, name, among)
        if splitting := _splitting_term(g, jobs, y):
            return error("baseline", splitting, name)

    index = design.real("g")[design.used] @ theta["alpha"]
    index += a * (design.real("f")[design.used] @ theta["beta"])
    if not anywhere((np.abs(index) > _CERTAIN).any()):
        return None
    sizes = _runaway_sizes(g, theta["alpha"])
    for term, size in _runaway_sizes(f, theta["beta"]).items():
        term = str(design.pairs.jobs.decision) if term == INTERCEPT.term else term
        sizes[term] = max(size, sizes.get(term, 0.0))
    return error("baseline", _together(sizes), " or ".join(f"'{x}'" for x in design.outcomes))


def _splitting_term(basis: Basis, jobs: np.ndarray, chances: np.ndarray) -> str | None:
    """The first term that alone predicts `chances` perfectly, as the start of a clause."""
    for term in dict.fromkeys(column.term for column in basis.columns):
        columns = [column for column in basis.columns if column.term == term]
        summed = np.zeros(len(jobs))  # a factor's columns add up to all but its reference level
        for column in columns:
            values = raw([column], jobs)[:, 0]
            summed += values
            if _splits(values, chances):
                which = "" if column.name == term else f" (column '{column.name}')"
                return f"the term '{term}'{which} predicts"
        if len(columns) > 1 and _splits(summed, chances):
            return f"a level of the term '{term}' predicts"
    return None


def _splits(values: np.ndarray, chances: np.ndarray) -> bool:
    """Whether a threshold has only ones on one side and only zeros on the other, ties aside."""
    low1, high1 = extremes(values[chances > 0])
    low0, high0 = extremes(values[chances < 1])
    return min(low0, low1) < max(high0, high1) and (high0 <= low1 or high1 <= low0)


def _runaway_sizes(basis: Basis, coefficients: np.ndarray) -> dict[str, float]:
    """How far each term's coefficients have run, in spreads of their columns."""
    spread = np.linalg.norm(np.linalg.inv(basis.transform)[1:], axis=0)
    by_column = np.nan_to_num(np.abs(basis.transform @ coefficients) * spread)
    sizes: dict[str, float] = {}
    for column, size in zip(basis.columns, by_column, strict=True):
        sizes[column.term] = max(size, sizes.get(column.term, 0.0))
    return sizes


def _together(sizes: Mapping[str, float]) -> str:
    """The terms that have run furthest, for when none separates alone."""
    least = _RUNAWAY * max(sizes.values())
    runaway = [term for term in sorted(sizes, key=lambda x: -sizes[x]) if sizes[term] >= least]
    return f"the terms {listing(runaway)} together predict"


@dataclass(frozen=True, eq=False)
class Treated:
    """A·f, as a design column."""

    column: Column
    decision: np.ndarray

    @property
    def name(self) -> str:
        return self.column.name

    @property
    def term(self) -> str:
        return self.column.term

    @property
    def key(self) -> Hashable:
        return "treated", self.column.key

    def fill(self, jobs: np.ndarray, out: np.ndarray) -> None:
        self.column.fill(jobs, out)
        out *= self.decision[jobs]


def _redundant(
    pairs: Pairs, columns: Sequence[Column | Treated], kept: slice | np.ndarray
) -> Sequence[Column | Treated]:
    """The columns that add nothing to those before them, on some of the pairs."""
    jobs = pairs.first[kept]
    if not total(len(jobs)):
        return tuple(columns)
    return whiten(columns, jobs).basis.dropped


def inseparable_effect(design: Design) -> DataError | None:
    """An error if some column of A·f lies in the span of the baseline and the others."""
    g, f, decision = design.bases["g"], design.bases["f"], design.pairs.jobs.decisions
    columns = [*g.columns, *(Treated(column, decision) for column in f.columns)]
    if not (dropped := _redundant(design.pairs, columns, design.used)):
        return None
    return unidentified(
        [column.name for column in dropped],
        "where it matters, the decision never varies or is a function of the baseline's terms, so "
        "positivity fails",
    )
