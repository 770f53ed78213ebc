"""`SharedCauseTest`: does an estimate survive allowing for what a panel's jobs share?"""

from collections.abc import Iterator, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from seqbias_jax._errors import SpecificationError, warn
from seqbias_jax._keywords import Estimand
from seqbias_jax._stored import Stored
from seqbias_jax.inference import Summary, Wald
from seqbias_jax.lag.cell import FAMILIES, Cell, LagResult, cells_of
from seqbias_jax.lag.shared_cause._conclusion import Comparison, Estimate
from seqbias_jax.lag.summary import history_note

Result = TypeVar("Result", bound=LagResult)  # a `LagEffect`, or a `LagEffects`

ON_DIFFERENCES = "The estimates are compared as differences, and not as ratios."


class ComparedTerm(NamedTuple):
    """One row of a test."""

    estimand: Estimand
    term: str
    comparison: Comparison


class SharedCauseTest(Stored, Generic[Result]):
    """The pooled estimates beside two that allow for a shared cause, from `shared_cause_test`.

    For a grid, `within` and `drift` are grids, and each lists the cells that it lacks in its
    `failures`. A test that was pickled before there was a drift fit to store is "unchecked".

    Attributes:
        within: The within-panel fit, or None if it could not be made. It adjusts for the baseline's
            and the propensity's terms, and for up to six earlier decisions.
        drift: The drift fit, or None if it was skipped or could not be made. It adjusts for the
            same terms, with no earlier decisions added.
    """

    within: Result | None
    drift: Result | None
    _tested: Result
    _pooled: Result | None  # the same, unless that is an adjusted fit or has a link
    _difference: np.ndarray  # pooled minus within-panel
    _deviations: np.ndarray  # the influence on that difference, units × terms
    _df: np.ndarray
    _drift_p: np.ndarray  # of pooled minus drift
    _between_p: np.ndarray  # of within-panel minus drift
    _reasons: Sequence[Sequence[str]]  # for each of `FAMILIES` and each term, as in `Estimate`
    _tried_drift: bool
    _uses_drift_p: np.ndarray  # for each term, whether `p_value` is `_drift_p`

    @property
    def _wald(self) -> Wald:
        return Wald(self._difference, self._deviations, self._df)

    @property
    def _labels(self) -> pd.Index:
        return self._tested.params.index

    @property
    def _fits(self) -> tuple[Result | None, ...]:
        return self._pooled, self.within, self.drift

    @property
    def _terms(self) -> list[ComparedTerm]:
        keys = [(cell.estimand, term) for cell in cells_of(self._tested) for term in cell.terms]
        by_family = [_numbers(fit) for fit in self._fits]
        p_values = zip(self._wald.pvalues(), self._drift_p, self._between_p, strict=True)
        terms = []
        for row, (key, three_p) in enumerate(zip(keys, p_values, strict=True)):
            pooled, within, drift = (
                Estimate(name, *numbers.get(key, (np.nan, np.nan, np.nan)), reasons[row])
                for name, numbers, reasons in zip(FAMILIES, by_family, self._reasons, strict=True)
            )
            comparison = Comparison(pooled, within, drift, *three_p, self._tried_drift)
            terms.append(ComparedTerm(*key, comparison))
        return terms

    @property
    def conclusion(self) -> pd.Series:
        """A Series that says, for each term, what the three estimates support.

        The adjusted estimates are the within-panel and drift ones that apply. An estimate is clear
        if its 95% interval excludes zero, and two differ at P < 0.05. A term gets the first of
        these that holds:

        - "unchecked": no adjusted estimate applies.
        - "supported": every adjusted estimate is clear, on the same side. If the drift fit was
          skipped, this becomes "unclear".
        - "depends": the two adjusted estimates differ, and one is clear.
        - "shared-cause": only the pooled estimate is clear, and it differs from an adjusted one.
        - "unclear": some estimate is clear, but the data are too few to settle it.
        - "no-effect": none is clear.
        """
        conclusions = [term.comparison.conclusion for term in self._terms]
        return pd.Series(conclusions, self._labels)

    @property
    def p_value(self) -> pd.Series:
        """A Series of each term's two-sided P for the pooled estimate against an adjusted one.

        That is the within-panel estimate where it applies, and else the drift estimate.
        """
        values = np.where(self._uses_drift_p, self._drift_p, self._wald.pvalues())
        return pd.Series(values, self._labels)

    def tidy(self) -> pd.DataFrame:
        """Tabulate the test, with a row for each term and NaN for what could not be fitted.

        Returns:
            A DataFrame with the fit's labels and then these columns.

            - `pooled`, `within_panel`: those estimates, even where one does not apply.
            - `difference`, `std_error`: the first minus the second, and that difference's error.
            - `p_value`: of that difference, or `drift_p_value` where the within-panel estimate does
              not apply.
            - `drift`, `drift_std_error`: the drift estimate, and its own error.
            - `drift_p_value`: of its difference from the pooled one.
            - `conclusion`: as in the property of that name.
        """
        rows = [term.comparison for term in self._terms]
        columns = {
            "pooled": [row.pooled.value for row in rows],
            "within_panel": [row.within.value for row in rows],
            "difference": self._difference,
            "std_error": self._wald.errors,
            "p_value": self.p_value.to_numpy(),
            "drift": [row.drift.value for row in rows],
            "drift_std_error": [row.drift.error for row in rows],
            "drift_p_value": self._drift_p,
            "conclusion": [row.conclusion for row in rows],
        }
        return pd.DataFrame(columns, self._labels).reset_index()

    def _summary(self) -> Summary:
        table = self._labels.to_frame(index=False)
        labels = [", ".join(f"{k} {v}" for k, v in row.items()) for row in table.to_dict("records")]
        leads = [f"For {label}: " if len(labels) > 1 else "" for label in labels]
        rows = [term.comparison for term in self._terms]
        # An old pickle's within-panel estimate has a reason (it was never checked), yet is shown.
        unused = [[bool(reason) for reason in reasons] for reasons in self._reasons]
        unused[1] = self._uses_drift_p.tolist()
        for place, name in enumerate(FAMILIES):
            estimates = (row.estimates[place] for row in rows)
            table[name] = [
                "not used" if is_unused else f"{each.value:.4g} ({each.error:.2g})"
                for each, is_unused in zip(estimates, unused[place], strict=True)
            ]
        table["conclusion"] = [row.conclusion for row in rows]
        notes = [
            lead + " ".join([row.headline, *row.explanation("{:.3g}".format)])
            for lead, row in zip(leads, rows, strict=True)
        ]
        for cell in _cells(self.drift):
            notes += [f"In the drift fit: {x}" for x in history_note(cell.facts)]
        opening = "Test for a shared cause: each estimate, with its standard error."
        if cells_of(self._tested)[0].options.is_set("link"):
            opening += f" {ON_DIFFERENCES}"
        lines = [*self._differences(leads), *self._baselines()]
        return Summary.of(opening, table, lines, list(dict.fromkeys(notes)))

    def _differences(self, leads: Sequence[str]) -> Iterator[tuple[str, str]]:
        for lead, row, uses_drift in zip(
            leads, self.tidy().itertuples(), self._uses_drift_p, strict=True
        ):
            if not uses_drift and np.isfinite(row.difference):
                text = f"{row.difference:.4g} ({row.std_error:.4g}), P = {row.p_value:.4g}"
                yield "Pooled minus within", lead + text

    def _baselines(self) -> Iterator[tuple[str, str]]:
        for label, fit in (("Within-panel baseline", self.within), ("Drift baseline", self.drift)):
            if fit is not None:
                yield label, "; or ".join(dict.fromkeys(x.options.baseline for x in cells_of(fit)))

    def __repr__(self) -> str:
        return str(self._summary())

    def _repr_html_(self) -> str:
        return self._summary()._repr_html_()


def _cells(result: LagResult | None) -> list[Cell]:
    return [] if result is None else cells_of(result)


def _numbers(result: LagResult | None) -> dict[tuple[Estimand, str], tuple[float, float, float]]:
    """Each estimate with its error and degrees of freedom, by its cell and term."""
    numbers = {}
    for cell in _cells(result):
        dfs = np.broadcast_to(cell.estimates.df, len(cell.terms))
        rows = zip(cell.terms, cell.estimates.beta, cell.errors, dfs, strict=True)
        for term, value, error, df in rows:
            numbers[cell.estimand, term] = float(value), float(error), float(df)
    return numbers


# What other modules may know of a test.


def tested_result(test: SharedCauseTest[Result]) -> Result:
    if not isinstance(test, SharedCauseTest):
        raise SpecificationError(
            f"This takes the result of shared_cause_test(), not {type(test).__name__}."
        )
    return test._tested


def compared_terms(test: SharedCauseTest[Result]) -> list[ComparedTerm]:
    return test._terms


def compared_fits(test: SharedCauseTest[Result]) -> dict[str, Result]:
    """Those that could be made, by their estimator's name in `FAMILIES`."""
    return {name: fit for name, fit in zip(FAMILIES, test._fits, strict=True) if fit is not None}


def issue_comparison_warnings(test: SharedCauseTest[Result]) -> None:
    """Those of fits that do not apply are included, since `tidy` shows their numbers too."""
    for message in comparison_warnings(test, include_unused=True):
        warn(message)


def comparison_warnings(
    test: SharedCauseTest[Result], include_unused: bool
) -> dict[str, list[Estimand]]:
    """The comparison fits' warnings that the tested fit does not have, each with its cells.

    `include_unused` is whether to count the cells in which no estimate of that fit applies.
    """
    first_said_by = {message: "" for cell in cells_of(test._tested) for message in cell.warnings}
    warnings: dict[str, list[Estimand]] = {}
    for name, result, reasons in zip(FAMILIES, test._fits, test._reasons, strict=True):
        used = {x.estimand for x, reason in zip(test._terms, reasons, strict=True) if not reason}
        for cell in (x for x in _cells(result) if include_unused or x.estimand in used):
            for message in cell.warnings:
                if first_said_by.setdefault(message, name) == name:
                    warnings.setdefault(f"In the {name} fit: {message}", []).append(cell.estimand)
    return warnings
