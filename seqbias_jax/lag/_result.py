"""The result of one lag effect."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from seqbias_jax._errors import SeqbiasError, SpecificationError
from seqbias_jax._processes import several_processes
from seqbias_jax._stored import packed, unpacked
from seqbias_jax._threads import quiet_blas
from seqbias_jax.engine import UNSETTLED, deviations, passes_disagree
from seqbias_jax.inference import Estimates, Solution, Summary, describe_errors
from seqbias_jax.jobs import Jobs
from seqbias_jax.lag._shared_cause import SharedCauseTest, compare, within_panel_fits
from seqbias_jax.lag._summary import (
    data_facts,
    direct_effect,
    estimand_sentence,
    remarks,
    units_fact,
)
from seqbias_jax.lag.checks import (
    Diagnostics,
    Sensitivity,
    ShuffleTest,
    diagnose,
    outcome_facts,
    sensitivity,
    shuffle_test,
)
from seqbias_jax.lag.estimators import (
    stored_estimator,
)
from seqbias_jax.lag.fitting import (
    OUTCOME_LINKS,
    Estimand,
    Estimator,
    LagSolution,
    solve_estimands,
    spread_of,
    stacked_fit,
    stacked_solution,
)
from seqbias_jax.solving import Fit


class LagEffect(Estimates):
    """β by term, with its stacked sandwich. `nobs` counts pairs.

    A pickle holds the columns that the fit read, so that a loaded result can still be resampled.
    """

    nobs: int
    n_panels: int
    _keywords: dict[str, Any]
    _about: dict[str, Any]
    _notes: tuple[str, ...]
    _data: pd.DataFrame | None  # these three are filled in by pickling
    _functions: bytes | None
    _extension: dict[str, Any]

    def summary(self) -> Summary:
        """The estimand in words, the estimates, the counts and any doubts."""
        return self._summary(notes=True)

    def _summary(self, notes: bool) -> Summary:
        about = self._about
        errors = describe_errors(self._keywords["correction"], self.n_clusters, self._df)
        facts = [
            *data_facts(about, self._keywords, self.n_panels),
            ("Estimator", about["estimator"]),
            ("Errors", errors),
            *units_fact(about.get("effective_units", ())),
        ]
        said = direct_effect(about["following"]) + remarks(about, self._keywords)
        lead = estimand_sentence(about, self._keywords)
        return Summary.of(lead, self.tidy(), facts, [*said, *self._notes * notes])

    def effect_at(
        self, frame: Any, alpha: float = 0.05, *, simultaneous: bool = False
    ) -> pd.DataFrame:
        """f(s)′β at each row of `frame`, with the fitted knots and levels.

        For `effect="1 + future(hcc)"` the frame has a column `hcc` or `future(hcc)`.
        """
        value, slope = self._effect(frame)
        table = self._wald.mapped(slope, value).table(alpha, simultaneous)
        return table.set_axis(frame.index) if isinstance(frame, pd.DataFrame) else table

    def contrast(self, first: Any, second: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """The effect at the settings `first` minus that at `second`, row by row.

        Without `second`, `first` is a linear combination of β in any form that `wald_test` takes.
        """
        if second is None:
            return self._combinations(first).table(alpha)
        (one, up), (other, down) = self._effect(first), self._effect(second)
        if len(one) != len(other) and 1 not in (len(one), len(other)):
            raise SpecificationError("The two frames need as many rows, or one needs a single row.")
        return self._wald.mapped(up - down, one - other).table(alpha)

    @property
    def stacked(self) -> Fit:
        """The engine's result for all of θ, with the plain sandwich."""
        if "stacked" not in self._cache:
            self._cache["stacked"] = stacked_fit(self._solution, self)
        return self._cache["stacked"]

    def diagnostics(self) -> Diagnostics:
        """Each decision's counts, overlap, weights, balance and the most influential units."""
        with self._estimator.options.placement.in_step():
            return diagnose(self._solution, self)

    def shuffle_test(
        self, replicates: int = 999, *, seed: int, progress: bool = True
    ) -> ShuffleTest:
        """Test that order within a panel carries no information, by refitting shuffled jobs."""
        return shuffle_test([self], self._names, replicates, seed, progress)

    def shared_cause_test(self, window: int | None = None) -> SharedCauseTest:
        """Compare this estimate with a within-panel one, which a shared cause does not fool."""

        def refit(estimator: Estimator, estimands: list[Estimand]) -> list[LagEffect]:
            return summarise(solve_estimands(estimator, self._jobs, estimands))

        with quiet_blas(), self._estimator.options.placement.in_step():
            [within] = within_panel_fits([self], window, refit)
        return compare(self, within, [self], [within])

    def sensitivity(
        self, confounding: Any = None, *, term: str | None = None, alpha: float = 0.05
    ) -> Sensitivity:
        """β under each amount of unmeasured `confounding`, and where the conclusion tips."""
        return sensitivity(self._solution, self, confounding, term, alpha)

    def __repr__(self) -> str:
        return str(self.summary())

    @property
    def _effective_units(self) -> np.ndarray:
        return np.array(self._about.get("effective_units") or super()._effective_units)

    def _effect(self, frame: Any) -> tuple[np.ndarray, np.ndarray]:
        """The effect at each row of `frame`, and its derivative in β."""
        f = self._solution.design.effect.encoder.matrix(frame)
        return self._estimator.effect(f, self._estimate)

    @property
    def _unit(self) -> tuple[float, str]:
        """The factor by which the effect is shown to a reader, and the unit that it is then in."""
        link = OUTCOME_LINKS[self._keywords["link"]]
        return link.unit(self._about["binary"], self._about.get("outcome_unit", ""))

    # A loaded result makes these three again, when they are first needed.

    @property
    def _estimator(self) -> Estimator:
        if "estimator" not in self._cache:
            keywords = self._keywords | {"functions": unpacked(self._functions)}
            self._cache["estimator"] = stored_estimator(keywords, self._extension)
        return self._cache["estimator"]

    @property
    def _jobs(self) -> Jobs:
        if "jobs" not in self._cache:
            if self._data is None:
                raise SeqbiasError("A distributed fit is stored without its data. Fit it again.")
            self._cache["jobs"] = self._estimator.options.arrange(self._data)
        return self._cache["jobs"]

    @property
    def _solution(self) -> LagSolution:
        if "solution" not in self._cache:
            estimands = [Estimand.of(self._keywords)]
            [self._cache["solution"]] = solve_estimands(self._estimator, self._jobs, estimands)
        return self._cache["solution"]

    def _solutions(self) -> list[Solution]:
        return [self._solution]

    def _stacked_solution(self) -> Solution:
        return stacked_solution(self._solution)

    def _state(self) -> dict[str, Any]:
        if "_data" in self.__dict__:
            return super()._state()
        options = self._estimator.options
        return super()._state() | {
            "_data": None if options.distributed else self._jobs.table.extract(),
            "_functions": packed(options.functions),
            "_extension": self._estimator.stored(),
        }


def summarise(solutions: Sequence[LagSolution]) -> list[LagEffect]:
    """The labelled results of solutions that share a design. The caller issues their `_notes`."""
    model = solutions[0].model
    estimator, design, pairs = model.estimator, model.design, model.design.pairs
    options, jobs = estimator.options, pairs.jobs
    plains = deviations(model.problem, [solution.root for solution in solutions])
    examined = estimator.examine(solutions)
    facts = design.facts | {
        "decision": jobs.decision,
        "treated": jobs.treated,
        "estimator": estimator.title,
        "job_facts": jobs.facts,
        "excluded": dict(jobs.excluded),
        "short_panels": pairs.short_panels,
        "emptied_panels": pairs.emptied_panels,
    }
    names = pd.Index(estimator.terms(design), name="term")
    found = []
    for solution, findings, plain in zip(solutions, examined, plains, strict=True):
        estimand, usable = solution.estimand, solution.pairs
        spread = spread_of(model, solution.root, plain, solution.to_user)
        binary, exact = outcome_facts(design, estimand.outcome, float(np.linalg.norm(plain)))
        # An exact fit's deviations are rounding error, and need not sum to zero.
        rounding = exact or ([UNSETTLED] if passes_disagree(model.problem, plain) else [])
        about = (
            facts
            | findings.facts
            | {
                "binary": binary,
                "outcome_unit": jobs.unit_of(estimand.outcome),
                "dropped": {**usable.dropped, **design.left_out},
                "following": usable.timing.following,
                "later_decisions": usable.timing.decisions,
                "written_decision": jobs.table.written(str(jobs.decision)),
            }
        )
        result = LagEffect(
            nobs=about["nobs"],
            n_panels=pairs.n_panels,
            _names=names,
            _estimate=solution.beta,
            _deviations=spread.deviations,
            _plain=plain @ solution.to_user.T,
            _df=spread.df,
            _leverages=spread.leverages,
            _units=pairs.unit_ids,
            _keywords=options.stored() | estimand._asdict(),
            _about=about,
            _notes=(*jobs.notes, *usable.notes, *design.notes, *findings.warnings, *rounding),
        )
        found.append(result._caching(solution=solution, estimator=estimator, jobs=jobs))
    if several_processes():
        design.effect.encoder  # noqa: B018  (made now, while every process is taking part)
    return found
