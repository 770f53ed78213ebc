"""Why a lag effect has no solution, in terms of the user's formulas."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqbias_jax._errors import ConvergenceError, DataError, listing
from seqbias_jax.analysis.lag._matrices import Matrices
from seqbias_jax.design._basis import Basis, raw, whiten
from seqbias_jax.design._columns import Column


def separation(
    matrices: Matrices, basis: Basis, coefficients: np.ndarray, role: str, kept: Any = slice(None)
) -> DataError:
    """A model of the decision has no finite fit. Name the term that predicts it perfectly."""
    jobs, treated = matrices.pairs.jobs[kept], matrices.decision[: len(matrices)][kept] == 1
    remedy = "Remove the term, merge its levels, or leave out those pairs with `eligible=`." + {
        "propensity": " By default the propensity model has the baseline's and effect's terms.",
        "numerator": " By default the numerator has the effect's terms.",
    }[role] * (getattr(matrices.spec, role) is None)
    lead = f"Separation in `{role}=`: positivity fails, because"
    for term in dict.fromkeys(column.term for column in basis.columns):
        own = [column for column in basis.columns if column.term == term]
        total = np.zeros(len(jobs))
        for column in own:
            values = raw([column], jobs)[:, 0]
            total += values
            if _splits(values, treated, matrices):
                which = f"'{term}'" + f" (column '{column.name}')" * (column.name != term)
                return DataError(
                    f"{lead} the term {which} predicts the decision '{matrices.jobs.decision}' "
                    f"perfectly for some or all pairs. {remedy}"
                )
        if len(own) > 1 and _splits(total, treated, matrices):
            return DataError(
                f"{lead} a level of the term '{term}' always gets the same decision. {remedy}"
            )
    # No term does it alone, so name those whose coefficients have run furthest.
    spread = np.linalg.norm(np.linalg.inv(basis.transform)[1:], axis=0)
    sizes = np.nan_to_num(np.abs(basis.transform @ coefficients) * spread)
    runaway = [basis.columns[j].term for j in np.argsort(-sizes) if sizes[j] >= sizes.max() / 4]
    return DataError(
        f"{lead} the terms {listing(dict.fromkeys(runaway))} together predict the decision "
        f"'{matrices.jobs.decision}' perfectly for some or all pairs. {remedy}"
    )


def _splits(values: np.ndarray, treated: np.ndarray, matrices: Matrices) -> bool:
    """Whether a threshold has the treated on one side and the rest on the other, ties aside."""
    arms = values[treated], values[~treated]
    own = [[arm.min(initial=np.inf), -arm.max(initial=-np.inf)] for arm in arms]
    (low1, high1), (low0, high0) = np.min(matrices.gather(own), axis=0) * [1, -1]
    return min(low0, low1) < max(high0, high1) and (high0 <= low1 or high1 <= low0)


def no_events() -> ConvergenceError:
    return ConvergenceError(
        "The log-link outcome model has no finite fit. The usual cause is a level of "
        "`baseline=` or `effect=` in which the outcome is always 0, overall or under one "
        "decision. Merge rare levels, or set `link=` to 'identity'."
    )


def unidentified(columns: Sequence[Any], reason: str) -> DataError:
    return DataError(
        f"The effect column {listing(column.name for column in columns)} cannot be identified: "
        f"{reason}. Remove it from `effect=`, or merge its levels."
    )


@dataclass(frozen=True)
class _Treated:
    """A·f, as a design column."""

    column: Column
    decision: np.ndarray

    @property
    def name(self) -> str:
        return self.column.name

    @property
    def key(self) -> Any:
        return "treated", self.column.key

    def fill(self, jobs: np.ndarray, out: np.ndarray) -> None:
        self.column.fill(jobs, out)
        out *= self.decision[jobs]


def redundant(matrices: Matrices, columns: Sequence[Any], kept: Any) -> tuple[Any, ...]:
    """The columns that add nothing to those before them, on some of the pairs."""
    jobs = matrices.pairs.jobs[kept]
    if not matrices.total(len(jobs)):
        return tuple(columns)
    _, basis = whiten(columns, jobs, lambda width: np.empty((len(jobs), width)), matrices.gather)
    return basis.dropped


def inseparable_effect(matrices: Matrices, g: Basis, f: Basis, kept: Any) -> DataError | None:
    """An error if some column of A·f lies in the span of the baseline and the others."""
    decision = np.asarray(matrices.jobs.column(matrices.spec.decision))
    columns: list[Any] = [*g.columns, *(_Treated(column, decision) for column in f.columns)]
    if not (dropped := redundant(matrices, columns, kept)):
        return None
    return unidentified(
        dropped,
        "where it matters, the decision never varies or is a function of the baseline's terms, so "
        "positivity fails",
    )
