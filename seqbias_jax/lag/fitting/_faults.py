"""Why a lag effect has no solution, in terms of the user's formulas."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from seqbias_jax._errors import DataError, listing
from seqbias_jax._processes import extremes, total
from seqbias_jax.design import Basis, Column, Pairs, raw, whiten
from seqbias_jax.lag.fitting._design import Design, unidentified
from seqbias_jax.lag.fitting._options import Options

Role = Literal["propensity", "numerator"]

_DEFAULT_TERMS = {
    "propensity": " By default the propensity model has the baseline's and effect's terms.",
    "numerator": " By default the numerator has the effect's terms.",
}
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
    jobs = pairs.first[kept]
    treated = pairs.decision[: len(pairs)][kept] == 1
    lead = f"Separation in `{role}=`: positivity fails, because"
    remedy = "Remove the term, merge its levels, or leave out those pairs with `eligible=`."
    if getattr(options, role) is None:
        remedy += _DEFAULT_TERMS[role]
    for term in dict.fromkeys(column.term for column in basis.columns):
        columns = [column for column in basis.columns if column.term == term]
        summed = np.zeros(len(jobs))  # a factor's columns add up to all but its reference level
        for column in columns:
            values = raw([column], jobs)[:, 0]
            summed += values
            if _splits(values, treated):
                which = f"'{term}'" if column.name == term else f"'{term}' (column '{column.name}')"
                return DataError(
                    f"{lead} the term {which} predicts the decision '{pairs.jobs.decision}' "
                    f"perfectly for some or all pairs. {remedy}"
                )
        if len(columns) > 1 and _splits(summed, treated):
            return DataError(
                f"{lead} a level of the term '{term}' always gets the same decision. {remedy}"
            )
    # No term does it alone, so name those whose coefficients have run furthest.
    spread = np.linalg.norm(np.linalg.inv(basis.transform)[1:], axis=0)
    sizes = np.nan_to_num(np.abs(basis.transform @ coefficients) * spread)
    least = _RUNAWAY * sizes.max()
    runaway = [basis.columns[j].term for j in np.argsort(-sizes) if sizes[j] >= least]
    return DataError(
        f"{lead} the terms {listing(dict.fromkeys(runaway))} together predict the decision "
        f"'{pairs.jobs.decision}' perfectly for some or all pairs. {remedy}"
    )


def _splits(values: np.ndarray, treated: np.ndarray) -> bool:
    """Whether a threshold has the treated on one side and the rest on the other, ties aside."""
    (low1, high1), (low0, high0) = extremes(values[treated]), extremes(values[~treated])
    return min(low0, low1) < max(high0, high1) and (high0 <= low1 or high1 <= low0)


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
