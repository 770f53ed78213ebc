"""The result of one lag effect."""

from collections.abc import Mapping, Sequence
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from seqbias_jax._errors import SeqbiasError, SpecificationError
from seqbias_jax._keywords import ESTIMAND_KEYWORDS, Estimand
from seqbias_jax._types import ColumnNames, TableLike
from seqbias_jax.inference import (
    Hypothesis,
    Solution,
    Summary,
)
from seqbias_jax.lag.cell import Cell, CellEstimates, LagResult, StoredInputs, summarise
from seqbias_jax.lag.checks import (
    Diagnostics,
    Sensitivity,
    ShuffleTest,
    diagnose,
    sensitivity,
    shuffle_test,
)
from seqbias_jax.lag.fitting import (
    Estimator,
    Facts,
    Options,
    solve_estimands,
    stacked_fit,
    stacked_solution,
)
from seqbias_jax.lag.groups import GroupEffects, effect_by
from seqbias_jax.lag.shared_cause import Fitted, SharedCauseTest, compare, issue_comparison_warnings
from seqbias_jax.lag.summary import (
    fit_summary,
)
from seqbias_jax.solving import Fit

# Values of an effect's moderators: a table, or a mapping from each name to its values.
Settings = TableLike | Mapping[str, object]

# The attributes that `Estimates` reads and a pickle holds, each with its field of `CellEstimates`.
_ESTIMATES = {
    "_names": "names",
    "_estimate": "beta",
    "_deviations": "influence",
    "_plain": "plain_influence",
    "_df": "df",
    "_leverages": "leverages",
    "_units": "units",
}


class LagEffect(LagResult):
    """The effect's coefficients β by term, with their stacked sandwich, from `lag_effect`.

    It is immutable. Under a log or logit link, `params` and `tidy` hold the log of the ratio.

    A pickle opens in every later release, and under other versions of pandas. It **holds the
    columns that the fit read**, so that a loaded result can still be resampled: share `tidy()` if
    the data are private. That of a distributed fit holds no data. If your own functions cannot be
    pickled, the numbers still load. A loaded fit keeps its stored numbers. If a later release
    would change its estimate, or its data or functions are lacking, whatever must solve it again
    raises `SeqbiasError`. Load only pickles that you trust.

    Attributes:
        nobs: The number of pairs that were used.
        n_panels: The number of panels that were used.
    """

    nobs: int
    n_panels: int
    _cell: Cell

    def summary(self) -> Summary:
        """Describe the fit: the estimand in words, the estimates, the counts and any warnings.

        Returns:
            A string, which a notebook shows as HTML.
        """
        return fit_summary(self)

    def effect_at(
        self, frame: Settings, alpha: float = 0.05, *, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Give the effect f(s)′β at chosen values s of the moderators.

        Splines keep their fitted knots, and factors their fitted levels.

        Args:
            frame: A table with a row for each setting, or a dict from each moderator to its values.
                For `effect="1 + future(hcc)"` it has a column `hcc` or `future(hcc)`.
            alpha: One less the intervals' level.
            simultaneous: Whether the intervals and P values allow for all the rows at once.

        Returns:
            A DataFrame with a row for each setting, and the columns of `tidy` from `estimate` on.
            If `frame` is a pandas frame, it has the same index.

        Raises:
            DataError: If `frame` lacks a moderator, or has a missing value or a level that was
                not fitted.

        Example:
            This fit has no moderator, so its effect is the same at any merit. The truth is -0.05.

            >>> import seqbias_jax as sb
            >>> cases = sb.simulation.simulate("judge", panels=200, seed=0)
            >>> fit = sb.lag_effect(cases, panel="sitting", order="k", decision="granted",
            ...                     outcome="granted", baseline="merit + future(merit)")
            >>> rows = fit.effect_at({"merit": [-1.0, 1.0]})
            >>> ((rows["conf_low"] < -0.05) & (-0.05 < rows["conf_high"])).tolist()
            [True, True]
        """
        value, slope = self._effect(frame)
        table = self._wald.mapped(slope, value).table(alpha, simultaneous)
        return table.set_axis(frame.index) if isinstance(frame, pd.DataFrame) else table

    def contrast(
        self, first: Settings | Hypothesis, second: Settings | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Give the effect at the settings `first` minus that at `second`, row by row.

        For example, `fit.contrast({"hcc": 2.0}, {"hcc": 0.5})` if `hcc` is the moderator.

        Args:
            first: Values of the moderators, as `effect_at` takes them. Without `second`, it is
                instead one or more linear combinations of β, in any form that `wald_test` takes.
            second: The values to compare with. Either side may have one row, which is then compared
                with every row of the other.
            alpha: One less the intervals' level.

        Returns:
            A DataFrame with a row for each difference or combination, and the columns of `tidy`
            from `estimate` on.

        Raises:
            SpecificationError: If the two sides' rows do not match in number, or a combination
                cannot be read.
            DataError: For settings that `effect_at` refuses.

        Example:
            The estimate's distance from the true effect, which is -0.05:

            >>> import seqbias_jax as sb
            >>> cases = sb.simulation.simulate("judge", panels=200, seed=0)
            >>> fit = sb.lag_effect(cases, panel="sitting", order="k", decision="granted",
            ...                     outcome="granted", baseline="merit + future(merit)")
            >>> row = fit.contrast("Intercept + 0.05").iloc[0]
            >>> bool(row["conf_low"] < 0 < row["conf_high"])
            True
        """
        if second is None:
            return self._combinations(cast(Hypothesis, first)).table(alpha)
        value, slope = self._effect(cast(Settings, first))
        other_value, other_slope = self._effect(second)
        if len(value) != len(other_value) and 1 not in (len(value), len(other_value)):
            raise SpecificationError("The two frames need as many rows, or one needs a single row.")
        return self._wald.mapped(slope - other_slope, value - other_value).table(alpha)

    @property
    def stacked(self) -> Fit:
        """The `Fit` of all of θ, nuisance models included, with the plain sandwich."""
        if "stacked" not in self._cache:
            self._cache["stacked"] = stacked_fit(self._cell.solution, self, self.nobs)
        return self._cache["stacked"]

    def diagnostics(self) -> Diagnostics:
        """Tabulate each decision's counts, overlap, weights, balance and influential units.

        Returns:
            A `Diagnostics`.
        """
        with self._cell.estimator.options.placement.in_step():
            return diagnose(self._cell.solution, self._plain, self.bse)

    def shuffle_test(
        self, replicates: int = 999, *, seed: int, progress: bool = True
    ) -> ShuffleTest:
        """Test that order within a panel carries no information, by refitting shuffled jobs.

        Whole jobs are permuted within each panel, and the `order` columns stay in their slots. A
        small P does not show an effect: a drift that is not adjusted for gives one too.

        Args:
            replicates: The number of shuffles.
            seed: A whole number from 0, which fixes the shuffles.
            progress: Whether to show a progress bar.

        Returns:
            A `ShuffleTest`. Shuffles that cannot be fitted are left out, with a warning.

        Raises:
            SpecificationError: At lag 0, or for a distributed or cross-fitted result.
            ConvergenceError: If every shuffle fails.
        """
        cell = self._cell
        estimator = cell.solution.model.estimator  # raises if a loaded cell cannot be refitted
        terms = {cell.estimand: cell.terms}
        return shuffle_test(estimator, cell.jobs, terms, self.params, replicates, seed, progress)

    def shared_cause_test(
        self, window: int | None = None, drift: bool = True
    ) -> "SharedCauseTest[LagEffect]":
        """Test whether the effect survives something unrecorded that a panel's jobs share.

        It compares the pooled, within-panel and drift estimates, and draws one `conclusion` for
        each term. The fits that it needs are made on the same jobs, with the same `correction`.
        Under a log or logit link, the estimates are compared as differences.

        Args:
            window: The jobs on each side, for the within-panel fit. By default, this fit's own
                window, or else the whole panel.
            drift: False skips the drift fit, which takes the longest. No effect is then
                "supported". A distributed fit always goes without it.

        Returns:
            A `SharedCauseTest`. The comparison fits' warnings are issued too.

        Raises:
            SpecificationError: If the propensity is `Known`, or the equations are your own.

        Example:
            This scenario has no shared cause, so the estimates should not differ.

            >>> import seqbias_jax as sb
            >>> cases = sb.simulation.simulate("judge", panels=200, seed=0)
            >>> fit = sb.lag_effect(cases, panel="sitting", order="k", decision="granted",
            ...                     outcome="granted", baseline="merit + future(merit)")
            >>> test = fit.shared_cause_test(drift=False)
            >>> bool(test.p_value["Intercept"] > 0.05)
            True
        """

        cell = self._cell

        def refit(estimator: Estimator, _: Sequence[Estimand]) -> Fitted:
            try:
                with estimator.options.placement.in_step():
                    [refitted] = summarise(solve_estimands(estimator, cell.jobs, [cell.estimand]))
            except SeqbiasError as error:
                return {cell.estimand: error}
            return {cell.estimand: refitted}

        def gathered(fitted: Fitted) -> LagEffect | None:
            refitted = fitted.get(cell.estimand)
            return as_result(refitted) if isinstance(refitted, Cell) else None

        test: SharedCauseTest[LagEffect] = compare(self, window, drift, refit, gathered)
        issue_comparison_warnings(test)
        return test

    def sensitivity(
        self, confounding: ArrayLike | None = None, *, term: str | None = None, alpha: float = 0.05
    ) -> Sensitivity:
        """Find how much unmeasured confounding would change the conclusion.

        It supposes that the outcomes after treated jobs would have been higher by some amount c
        anyway, and solves the equations again for each c.

        Args:
            confounding: A value of c, or several, to tabulate. They are in the outcome's units, or
                on the log scale under the log link. By default, 21 values on both sides of zero
                that reach past the tipping and null points.
            term: The name of the term to follow; by default, the first. For a moderator, c is per
                unit of that moderator.
            alpha: One less the intervals' level.

        Returns:
            A `Sensitivity`.

        Raises:
            SpecificationError: For an unknown `term`, an odds ratio, or a within-panel, drift or
                distributed fit.
            ConvergenceError: If the equations have no root at one of the values of c.

        Example:
            A negative effect stops being clear before its estimate reaches zero.

            >>> import seqbias_jax as sb
            >>> cases = sb.simulation.simulate("judge", panels=200, seed=0)
            >>> fit = sb.lag_effect(cases, panel="sitting", order="k", decision="granted",
            ...                     outcome="granted", baseline="merit + future(merit)")
            >>> curve = fit.sensitivity()
            >>> curve.null_point < curve.tipping_point < 0
            True
        """
        return sensitivity(self._cell.solution, self.bse, confounding, term, alpha)

    def effect_by(self, column: ColumnNames) -> GroupEffects:
        """Estimate each decision maker's own effect and their spread, and test that they differ.

        It needs a drift or within-panel fit with one effect term. `cluster=` plays no part.

        Args:
            column: The column, expression or columns that name the maker. Each panel has one.

        Returns:
            A `GroupEffects`. A maker with no usable pair, or whose decision never varies, is left
            out.

        Raises:
            SpecificationError: For a pooled or distributed fit, or one with moderators.
            DataError: If there are under four makers, or too few have 30 usable pairs. Half of
                them must, and at least four.

        Example:
            Suppose that ten judges took the sittings in turn.

            >>> import seqbias_jax as sb
            >>> cases = sb.simulation.simulate("judge", panels=200, seed=0)
            >>> fit = sb.lag_effect(cases, panel="sitting", order="k", decision="granted",
            ...                     outcome="granted", baseline="merit + future(merit)")
            >>> within = fit.shared_cause_test(drift=False).within
            >>> len(within.effect_by("sitting % 10").tidy())
            10
        """
        return effect_by(self._cell, column)

    def __repr__(self) -> str:
        return str(self.summary())

    def _all_cells(self) -> list[Cell]:
        return [self._cell]

    @property
    def _effective_units(self) -> np.ndarray:
        return np.array(self._cell.facts.counts.effective_units or super()._effective_units)

    def _effect(self, frame: Settings) -> tuple[np.ndarray, np.ndarray]:
        """The effect at each row of `frame`, and its derivative in β."""
        f = self._cell.effect.encoder.matrix(frame)
        return self._cell.estimator.effect(f, self._estimate)

    def _solutions(self) -> list[Solution]:
        return [self._cell.solution]

    def _stacked_solution(self) -> Solution:
        return stacked_solution(self._cell.solution)

    def _state(self) -> dict[str, Any]:
        state, cell = super()._state(), self._cell
        del state["_cell"]
        inputs = cell.stored_inputs()
        return state | {
            "_notes": cell.warnings,
            "_keywords": cell.options.stored() | cell.estimand._asdict(),
            "_about": cell.facts.stored(),
            "_data": inputs.data,
            "_functions": inputs.functions,
            "_extension": inputs.extension,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        keywords = dict(state.pop("_keywords"))
        cell = Cell(
            estimand=Estimand(*(keywords.pop(name) for name in ESTIMAND_KEYWORDS)),
            options=Options(**keywords),
            facts=Facts.from_stored(state.pop("_about")),
            estimates=CellEstimates(**{field: state[name] for name, field in _ESTIMATES.items()}),
            n_panels=state["n_panels"],
            warnings=state.pop("_notes"),
            source=StoredInputs(*map(state.pop, ("_data", "_functions", "_extension"))),
        )
        return super()._from_state(state | {"_cell": cell})


def as_result(cell: Cell) -> LagEffect:
    """A cell as the user sees it. Nothing is computed or copied."""
    estimates = {name: getattr(cell.estimates, field) for name, field in _ESTIMATES.items()}
    return LagEffect(nobs=cell.nobs, n_panels=cell.n_panels, **estimates, _cell=cell)
