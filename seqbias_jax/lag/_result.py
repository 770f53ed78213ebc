"""The result of one lag effect."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from seqbias_jax._errors import SeqbiasError, SpecificationError
from seqbias_jax._keywords import ESTIMAND_KEYWORDS, Estimand
from seqbias_jax._runtime.processes import several_processes
from seqbias_jax._runtime.threads import quiet_blas
from seqbias_jax._stored import packed, unpacked
from seqbias_jax._types import ColumnNames, TableLike
from seqbias_jax.design import Columns
from seqbias_jax.engine import UNSETTLED, passes_disagree
from seqbias_jax.inference import (
    Estimates,
    Hypothesis,
    Solution,
    Summary,
    combined_units,
    describe_errors,
)
from seqbias_jax.jobs import Jobs
from seqbias_jax.lag.checks import (
    Diagnostics,
    Examined,
    Sensitivity,
    ShuffleTest,
    diagnose,
    examine,
    outcome_facts,
    sensitivity,
    shuffle_test,
)
from seqbias_jax.lag.estimators import stored_estimator
from seqbias_jax.lag.fitting import (
    EffectScale,
    Estimator,
    Facts,
    LagSolution,
    Options,
    choose_pairs,
    solve_estimands,
    spread_of,
    stacked_fit,
    stacked_solution,
)
from seqbias_jax.lag.groups._effects import GroupEffects, effect_by
from seqbias_jax.lag.shared_cause._comparison import Fitted, compare, rival_fits
from seqbias_jax.lag.shared_cause._test import SharedCauseTest, warned_of
from seqbias_jax.lag.summary import (
    data_facts,
    direct_effect,
    estimand_sentence,
    ratio_facts,
    remarks,
    units_fact,
)
from seqbias_jax.solving import Fit

# Values of an effect's moderators: a table, or a mapping from each name to its values.
Settings = TableLike | Mapping[str, object]

_SAME = 1e-3  # standard errors, within which a refit is the fit that was stored
_ROUNDING = 1e-9  # of the outcome's size, for a fit that is exact and so has no errors


class _Sources(NamedTuple):
    """What a pickle holds so that the fit can be solved again."""

    data: pd.DataFrame | None  # the columns that it read; None if it was distributed
    functions: bytes | None  # as `packed` gives them
    extension: dict[str, object]  # from `Estimator.stored`


class LagEffect(Estimates):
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
    _estimand: Estimand
    _options: Options  # once loaded, only those that are stored
    _facts: Facts
    _notes: tuple[str, ...]  # its warnings
    _sources: _Sources | None  # None unless it was loaded

    def summary(self) -> Summary:
        """Describe the fit: the estimand in words, the estimates, the counts and any doubts.

        Returns:
            A string, which a notebook shows as HTML.
        """
        return self._summary(self._notes)

    def _summary(self, warnings: Sequence[str], tested: bool = False) -> Summary:
        facts, estimand, options = self._facts, self._estimand, self._options
        table = self.tidy()
        lines = [
            *ratio_facts(table, self._scale),
            *data_facts(facts, options, self.n_panels),
            ("Estimator", facts.estimator),
            ("Errors", describe_errors(options.correction, self.n_clusters, self._df)),
            *combined_units(options.cluster_columns),
            *units_fact(facts.counts.effective_units),
        ]
        notes = [
            *direct_effect(facts.following),
            *remarks(facts, estimand, options, tested),
            *warnings,
        ]
        return Summary.of(estimand_sentence(facts, estimand, options), table, lines, notes)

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
            self._cache["stacked"] = stacked_fit(self._solution, self, self.nobs)
        return self._cache["stacked"]

    def diagnostics(self) -> Diagnostics:
        """Tabulate each decision's counts, overlap, weights, balance and influential units.

        Returns:
            A `Diagnostics`.
        """
        with self._estimator.options.placement.in_step():
            return diagnose(self._solution, self._plain, self.bse)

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
        terms = {self._estimand: list(self._names)}
        estimator, jobs = self._solution.model.estimator, self._jobs  # a stored fit may refuse
        return shuffle_test(estimator, jobs, terms, self.params, replicates, seed, progress)

    def shared_cause_test(self, window: int | None = None, drift: bool = True) -> SharedCauseTest:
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
            A `SharedCauseTest`. The other fits' doubts are issued as warnings.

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

        def refit(estimator: Estimator, _: Sequence[Estimand]) -> Fitted:
            try:
                with estimator.options.placement.in_step():
                    [fit] = summarise(solve_estimands(estimator, self._jobs, [self._estimand]))
            except SeqbiasError as error:
                return {self._estimand: error}
            return {self._estimand: fit}

        def gathered(fitted: Fitted) -> LagEffect | None:
            fit = fitted.get(self._estimand)
            return fit if isinstance(fit, LagEffect) else None

        with quiet_blas(), self._estimator.options.placement.in_step():
            test = compare(self, rival_fits([self], window, drift, refit), gathered)
        return warned_of(test)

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
        return sensitivity(self._solution, self.bse, confounding, term, alpha)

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
        return effect_by(self, column)

    def __repr__(self) -> str:
        return str(self.summary())

    @property
    def _cells(self) -> tuple["LagEffect", ...]:
        """A fit is its own one cell, so that code can treat it as a grid."""
        return (self,)

    @property
    def _scale(self) -> EffectScale:
        return self._options.outcome_link.scale(self._facts.binary, self._facts.outcome_unit)

    @property
    def _effective_units(self) -> np.ndarray:
        return np.array(self._facts.counts.effective_units or super()._effective_units)

    def _effect(self, frame: Settings) -> tuple[np.ndarray, np.ndarray]:
        """The effect at each row of `frame`, and its derivative in β."""
        f = self._effect_columns.encoder.matrix(frame)
        return self._estimator.effect(f, self._estimate)

    # A loaded result makes these again, when they are first needed.

    @property
    def _estimator(self) -> Estimator:
        if "estimator" not in self._cache:
            assert self._sources is not None
            options = self._options.changed(functions=unpacked(self._sources.functions))
            self._cache["estimator"] = stored_estimator(options, self._sources.extension)
        return self._cache["estimator"]

    @property
    def _jobs(self) -> Jobs:
        if "jobs" not in self._cache:
            assert self._sources is not None
            if self._sources.data is None:
                raise SeqbiasError("A distributed fit is stored without its data. Fit it again.")
            self._cache["jobs"] = self._estimator.options.arrange(self._sources.data)
        return self._cache["jobs"]

    @property
    def _solution(self) -> LagSolution:
        if "solution" not in self._cache:
            [solution] = solve_estimands(self._estimator, self._jobs, [self._estimand])
            self._check_unchanged(solution)
            self._cache["solution"] = solution
        return self._cache["solution"]

    @property
    def _effect_columns(self) -> Columns:
        """They need no root, so a stored fit has them even if its refit would differ."""
        if "solution" in self._cache:
            return self._solution.design.effect
        if "effect" not in self._cache:
            [pairs] = choose_pairs(self._estimator, self._jobs, [self._estimand]).values()
            formula = self._estimator.options.formula(self._estimand.effect, "effect")
            self._cache["effect"] = pairs.columns(formula)
        return self._cache["effect"]

    def _check_unchanged(self, solution: LagSolution) -> None:
        """Resampling a corrected fit beside the stored numbers would mix two estimators."""
        rounding = _ROUNDING * np.nanmax(np.abs(solution.y)) * np.abs(solution.to_user).sum(axis=1)
        if (np.abs(solution.beta - self._estimate) > _SAME * self._wald.errors + rounding).any():
            raise SeqbiasError(
                "This result was stored by an earlier release, and a correction since then changes "
                "its estimate. It keeps its old numbers, but this needs the fit itself. Fit again."
            )

    def _solutions(self) -> list[Solution]:
        return [self._solution]

    def _stacked_solution(self) -> Solution:
        return stacked_solution(self._solution)

    def _state(self) -> dict[str, Any]:
        state = super()._state()
        for record in ("_estimand", "_options", "_facts", "_sources"):
            del state[record]
        sources = self._sources or _Sources(
            None if self._options.distributed else self._jobs.table.extract(),
            packed(self._options.functions),
            self._estimator.stored(),
        )
        return state | {
            "_keywords": self._options.stored() | self._estimand._asdict(),
            "_about": self._facts.stored(),
            "_data": sources.data,
            "_functions": sources.functions,
            "_extension": sources.extension,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        keywords = dict(state.pop("_keywords"))
        records = {
            "_estimand": Estimand(*(keywords.pop(name) for name in ESTIMAND_KEYWORDS)),
            "_options": Options(**keywords),
            "_facts": Facts.from_stored(state.pop("_about")),
            "_sources": _Sources(*map(state.pop, ("_data", "_functions", "_extension"))),
        }
        return super()._from_state(state | records)


def summarise(solutions: Sequence[LagSolution]) -> list[LagEffect]:
    """The labelled results of solutions that share a design. The caller issues their `_notes`."""
    model = solutions[0].model
    names = pd.Index(model.estimator.terms(model.design), name="term")
    each = zip(solutions, examine(solutions), strict=True)
    results = [_result(solution, examined, names) for solution, examined in each]
    if several_processes():
        model.design.effect.encoder  # noqa: B018  (made now, while every process is taking part)
    return results


def _result(solution: LagSolution, examined: Examined, names: pd.Index) -> LagEffect:
    plain = solution.influence
    model, design, outcome = solution.model, solution.design, solution.estimand.outcome
    pairs, usable, jobs = design.pairs, solution.pairs, design.pairs.jobs
    spread = spread_of(model, solution.root, plain, solution.to_user)
    binary, rounding = outcome_facts(design, outcome, float(np.linalg.norm(plain)))
    # An exact fit's deviations are rounding error, and need not sum to zero.
    if not rounding and passes_disagree(model.problem, plain):
        rounding = [UNSETTLED]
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
        found=examined.found,
    )
    result = LagEffect(
        nobs=examined.counts.nobs,
        n_panels=pairs.n_panels,
        _names=names,
        _estimate=solution.beta,
        _deviations=spread.influence,
        _plain=plain @ solution.to_user.T,
        _df=spread.df,
        _leverages=spread.leverages,
        _units=pairs.unit_ids,
        _estimand=solution.estimand,
        _options=model.estimator.options,
        _facts=facts,
        _notes=(*jobs.notes, *usable.notes, *design.notes, *examined.warnings, *rounding),
        _sources=None,
    )
    return result._caching(solution=solution, estimator=model.estimator, jobs=jobs)
