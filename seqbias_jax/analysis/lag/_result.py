"""The result of one lag effect."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from seqbias_jax._errors import SeqbiasError, SpecificationError
from seqbias_jax._stored import packed, unpacked
from seqbias_jax.analysis._counts import describe_errors
from seqbias_jax.analysis._fit import Fit
from seqbias_jax.analysis.lag import _cautions, _describe
from seqbias_jax.analysis.lag._fitting import Fitted, naming
from seqbias_jax.analysis.lag._recipe import Recipe
from seqbias_jax.analysis.lag._spec import Spec
from seqbias_jax.analysis.lag._stacked import stacked_fit, stacked_solution
from seqbias_jax.analysis.lag._surface import effect_surface
from seqbias_jax.analysis.lag._weights import pair_weights
from seqbias_jax.engine._sandwich import deviations
from seqbias_jax.inference._estimates import Estimates
from seqbias_jax.inference._solution import Solution
from seqbias_jax.inference._summary import Summary

if TYPE_CHECKING:
    from seqbias_jax.analysis.lag._diagnostics import Diagnostics
    from seqbias_jax.analysis.lag._sensitivity import Sensitivity
    from seqbias_jax.analysis.lag._shuffle import ShuffleTest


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
        errors = describe_errors(self._keywords["correction"], self.n_clusters, self.df)
        facts = [
            *_describe.data_facts(about, self.n_panels),
            ("Estimator", about["estimator"]),
            ("Errors", errors),
        ]
        remarks = _describe.direct_effect(about["following"])
        remarks += [_describe.SHARED_CAUSE] * about["panels_differ"]
        lead = _describe.estimand(about, self._keywords)
        return Summary.of(lead, self.tidy(), facts, [*remarks, *self._notes * notes])

    def effect_at(
        self, frame: Any, alpha: float = 0.05, *, simultaneous: bool = False
    ) -> pd.DataFrame:
        """f(s)′β at each row of `frame`, with the fitted knots and levels.

        For `effect="1 + future(hcc)"` the frame has a column `hcc` or `future(hcc)`.
        """
        value, slope = effect_surface(self._fitted, self._estimate, frame)
        table = self._wald.mapped(slope, value).table(alpha, simultaneous)
        return table.set_axis(frame.index) if isinstance(frame, pd.DataFrame) else table

    def contrast(self, first: Any, second: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """The effect at the settings `first` minus that at `second`, row by row.

        Without `second`, `first` is a linear combination of β in any form that `wald_test` takes.
        """
        if second is None:
            return self._combinations(first).table(alpha)
        (one, up), (other, down) = (
            effect_surface(self._fitted, self._estimate, frame) for frame in (first, second)
        )
        if len(one) != len(other) and 1 not in (len(one), len(other)):
            raise SpecificationError("The two frames need as many rows, or one needs a single row.")
        return self._wald.mapped(up - down, one - other).table(alpha)

    @property
    def stacked(self) -> Fit:
        """The engine's result for all of θ, with the plain sandwich."""
        if "stacked" not in self._cache:
            self._cache["stacked"] = stacked_fit(self._fitted, self)
        return self._cache["stacked"]

    def diagnostics(self) -> "Diagnostics":
        """Overlap, weights, covariate balance and the most influential units."""
        from seqbias_jax.analysis.lag._diagnostics import diagnose

        return diagnose(self._fitted, self)

    def shuffle_test(
        self, replicates: int = 999, *, seed: int, progress: bool = True
    ) -> "ShuffleTest":
        """Test that order within a panel carries no information, by refitting shuffled jobs."""
        from seqbias_jax.analysis.lag._shuffle import shuffle_test

        return shuffle_test([self], self._names, replicates, seed, progress)

    def sensitivity(
        self, confounding: Any = None, *, term: str | None = None, alpha: float = 0.05
    ) -> "Sensitivity":
        """β under each amount of unmeasured `confounding`, and where the conclusion tips."""
        from seqbias_jax.analysis.lag._sensitivity import sensitivity

        return sensitivity(self._fitted, self, confounding, term, alpha)

    def __repr__(self) -> str:
        return str(self.summary())

    @property
    def _recipe(self) -> Recipe:
        if "recipe" not in self._cache:
            if self._data is None:
                raise SeqbiasError("A distributed fit is stored without its data. Fit it again.")
            keywords = self._keywords | {"functions": unpacked(self._functions)}
            self._cache["recipe"] = Recipe.loaded(
                *Spec.split(keywords), self._data, self._extension
            )
        return self._cache["recipe"]

    @property
    def _fitted(self) -> Fitted:
        if "fitted" not in self._cache:
            self._cache["fitted"] = self._recipe.fit()
        return self._cache["fitted"]

    def _solutions(self) -> list[Solution]:
        return [self._fitted.solution]

    def _stacked_solution(self) -> Solution:
        return stacked_solution(self._fitted)

    def _state(self) -> dict[str, Any]:
        if "_data" in self.__dict__:
            return super()._state()
        recipe = self._recipe
        return super()._state() | {
            "_data": None if recipe.spec.distributed else recipe.jobs.table.extract(),
            "_functions": packed(recipe.spec.functions),
            "_extension": recipe.stored(),
        }


def results(group: Sequence[Fitted], recipe: Recipe, in_grid: bool = False) -> list[LagEffect]:
    """The labelled results of fits that share a model. The caller issues their `_notes`."""
    model = group[0].model
    arrays, matrices = model.arrays, model.arrays.matrices
    spec, jobs, pairs = matrices.spec, matrices.jobs, matrices.pairs
    pending = deviations(model.problem, [fitted.root for fitted in group])
    with naming([fitted.cell for fitted in group], in_grid):
        facts, doubts = _cautions.weight_facts(arrays, pair_weights(model, group[0].root))
    doubts += _cautions.lone_unit(arrays)
    trimmed = {"trimmed": pairs.count - facts["nobs"]} if spec.trim is not None else {}
    facts |= {
        "decision": jobs.decision,
        "treated": jobs.treated,
        "estimator": recipe.estimator,
        "excluded": dict(jobs.excluded),
        "short_panels": pairs.short_panels,
        "emptied_panels": pairs.emptied_panels,
    }
    names = pd.Index(recipe.terms(arrays), name="term")
    found = []
    for fitted, plain in zip(group, pending, strict=True):
        cell, to_user = fitted.cell, fitted.solution.to_user
        with naming([cell], in_grid):
            final = plain if spec.correction is None else model.corrected(fitted.root)
        binary, exact = _cautions.outcome_facts(arrays, cell.outcome, float(np.linalg.norm(plain)))
        about = facts | {
            "binary": binary,
            "dropped": fitted.selection.dropped | trimmed,
            "following": fitted.selection.following,
            "panels_differ": cell.outcome == jobs.decision
            and matrices.once("panels differ", lambda: _cautions.panels_differ(matrices)),
        }
        result = LagEffect(
            nobs=facts["nobs"],
            n_panels=pairs.n_panels,
            _names=names,
            _estimate=fitted.estimate,
            _deviations=final @ to_user.T,
            _plain=plain @ to_user.T,
            _df=np.inf if spec.correction is None else float(len(plain) - len(names)),
            _units=matrices.unit_ids,
            _keywords=spec.stored() | cell._asdict(),
            _about=about,
            _notes=(*jobs.notes, *fitted.selection.notes, *arrays.notes, *doubts, *exact),
        )
        found.append(result._caching(fitted=fitted, recipe=recipe.for_cell(cell)))
    if spec.distributed:
        arrays.effect.encoder  # noqa: B018  (made now, while every process is taking part)
    return found
