"""Why a lag effect has no solution, in terms of the user's formulas."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqbias_jax._errors import DataError, listing
from seqbias_jax._processes import extremes, total
from seqbias_jax.design import Basis, Column, Pairs, raw, whiten
from seqbias_jax.lag.fitting._design import Design
from seqbias_jax.lag.fitting._options import Options


def separation(
    options: Options,
    pairs: Pairs,
    basis: Basis,
    coefficients: np.ndarray,
    role: str,
    kept: Any = slice(None),
) -> DataError:
    """A model of the decision has no finite fit. Name the term that predicts it perfectly."""
    jobs, treated = pairs.first[kept], pairs.decision[: len(pairs)][kept] == 1
    remedy = "Remove the term, merge its levels, or leave out those pairs with `eligible=`." + {
        "propensity": " By default the propensity model has the baseline's and effect's terms.",
        "numerator": " By default the numerator has the effect's terms.",
    }[role] * (getattr(options, role) is None)
    lead = f"Separation in `{role}=`: positivity fails, because"
    for term in dict.fromkeys(column.term for column in basis.columns):
        own = [column for column in basis.columns if column.term == term]
        summed = np.zeros(len(jobs))
        for column in own:
            values = raw([column], jobs)[:, 0]
            summed += values
            if _splits(values, treated):
                which = f"'{term}'" + f" (column '{column.name}')" * (column.name != term)
                return DataError(
                    f"{lead} the term {which} predicts the decision '{pairs.jobs.decision}' "
                    f"perfectly for some or all pairs. {remedy}"
                )
        if len(own) > 1 and _splits(summed, treated):
            return DataError(
                f"{lead} a level of the term '{term}' always gets the same decision. {remedy}"
            )
    # No term does it alone, so name those whose coefficients have run furthest.
    spread = np.linalg.norm(np.linalg.inv(basis.transform)[1:], axis=0)
    sizes = np.nan_to_num(np.abs(basis.transform @ coefficients) * spread)
    runaway = [basis.columns[j].term for j in np.argsort(-sizes) if sizes[j] >= sizes.max() / 4]
    return DataError(
        f"{lead} the terms {listing(dict.fromkeys(runaway))} together predict the decision "
        f"'{pairs.jobs.decision}' perfectly for some or all pairs. {remedy}"
    )


def _splits(values: np.ndarray, treated: np.ndarray) -> bool:
    """Whether a threshold has the treated on one side and the rest on the other, ties aside."""
    (low1, high1), (low0, high0) = extremes(values[treated]), extremes(values[~treated])
    return min(low0, low1) < max(high0, high1) and (high0 <= low1 or high1 <= low0)


def unidentified(columns: Sequence[Any], reason: str) -> DataError:
    return DataError(
        f"The effect column {listing(column.name for column in columns)} cannot be identified: "
        f"{reason}. Remove it from `effect=`, or merge its levels."
    )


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
    def key(self) -> Any:
        return "treated", self.column.key

    def fill(self, jobs: np.ndarray, out: np.ndarray) -> None:
        self.column.fill(jobs, out)
        out *= self.decision[jobs]


def redundant(pairs: Pairs, columns: Sequence[Any], kept: Any) -> tuple[Any, ...]:
    """The columns that add nothing to those before them, on some of the pairs."""
    jobs = pairs.first[kept]
    if not total(len(jobs)):
        return tuple(columns)
    return whiten(columns, jobs).basis.dropped


def inseparable_effect(design: Design) -> DataError | None:
    """An error if some column of A·f lies in the span of the baseline and the others."""
    g, f, decision = design.bases["g"], design.bases["f"], design.pairs.jobs.decisions
    columns: list[Any] = [*g.columns, *(Treated(column, decision) for column in f.columns)]
    if not (dropped := redundant(design.pairs, columns, design.used)):
        return None
    return unidentified(
        dropped,
        "where it matters, the decision never varies or is a function of the baseline's terms, so "
        "positivity fails",
    )
