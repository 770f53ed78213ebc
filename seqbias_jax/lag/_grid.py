"""`lag_effects`: outcomes × lags × effect models, with their joint covariance."""

import itertools
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from seqbias_jax._errors import SeqbiasError, SpecificationError, listing, warn
from seqbias_jax._progress import progress_bar
from seqbias_jax._threads import overlapped, quiet_blas
from seqbias_jax.inference import Estimates, Solution, Summary, describe_errors
from seqbias_jax.jobs import Jobs
from seqbias_jax.lag._effect import issue_notes
from seqbias_jax.lag._result import LagEffect, summarise
from seqbias_jax.lag._shared_cause import SharedCauseTest, compare, within_panel_fits
from seqbias_jax.lag._summary import direct_effect, remarks, treatment, units_fact
from seqbias_jax.lag.checks import ShuffleTest, shuffle_test
from seqbias_jax.lag.estimators import choose_estimator, stored_class
from seqbias_jax.lag.fitting import (
    OUTCOME_LINKS,
    Chosen,
    Estimand,
    Estimator,
    build_design,
    choose_pairs,
    naming,
    sharing_a_design,
    solve_design,
)


class LagEffects(Estimates):
    """A grid of lag effects. Parameters are labelled by outcome, lag, effect and term.

    `simultaneous=True`, in `tidy` and `conf_int`, allows for reading them all at once.
    """

    _cells: tuple[LagEffect, ...]
    _places: tuple[np.ndarray, ...]  # of each cell's units among the grid's
    _failures: tuple[tuple[str, int, str, str], ...] = ()

    @property
    def failures(self) -> pd.DataFrame:
        """The cells that `on_error="skip"` left out, each with its `reason`."""
        return pd.DataFrame(list(self._failures), columns=[*Estimand._fields, "reason"])

    def cell(
        self, outcome: str | None = None, lag: int | None = None, effect: str | None = None
    ) -> LagEffect:
        """One fit, as `lag_effect` would give it. Leave out whatever does not vary."""
        wanted = dict(zip(Estimand._fields, (outcome, lag, effect), strict=True))
        found = [
            fit
            for fit in self._cells
            if all(v is None or _same(v, fit._keywords[key]) for key, v in wanted.items())
        ]
        for failure in self._failures * (not found):
            if all(
                v is None or _same(v, x) for v, x in zip(wanted.values(), failure, strict=False)
            ):
                raise SpecificationError(_left_out(failure))
        if len(found) != 1:
            have = (f"{key}s {listing(self._names.unique(key))}" for key in Estimand._fields)
            raise SpecificationError(f"{len(found)} cells match. The grid has {'; '.join(have)}.")
        return found[0]

    def summary(self) -> Summary:
        """All the estimates, each with its own interval, and any doubts."""
        first, sizes = self._cells[0], sorted(fit.nobs for fit in self._cells)
        about = first._about
        facts = [
            ("Pairs", f"{sizes[0]:,}" + f" to {sizes[-1]:,}" * (sizes[0] < sizes[-1])),
            ("Estimator", about["estimator"]),
            ("Errors", describe_errors(first._keywords["correction"], self.n_clusters, self._df)),
            *units_fact([x for fit in self._cells for x in fit._about.get("effective_units", ())]),
        ]
        following = dict.fromkeys(term for fit in self._cells for term in fit._about["following"])
        notes = direct_effect(tuple(following))
        notes += dict.fromkeys(x for fit in self._cells for x in remarks(fit._about, fit._keywords))
        notes += dict.fromkeys(note for fit in self._cells for note in fit._notes)
        notes += map(_left_out, self._failures)
        notes.append("Each P stands alone. tidy(simultaneous=True) allows for their number.")
        scale = OUTCOME_LINKS[first._keywords["link"]].plural
        lead = f"Effects of {treatment(about)}, as {scale}."
        whose = stored_class(about["estimator"]).population(about, first._keywords)
        lead += " " + whose.replace("It is", "Each is", 1)
        return Summary.of(lead, self.tidy().drop(columns="statistic"), facts, notes)

    def shuffle_test(
        self, replicates: int = 999, *, seed: int, progress: bool = True
    ) -> ShuffleTest:
        """The shuffle test of every cell, on the same permutations."""
        return shuffle_test(self._cells, self._names, replicates, seed, progress)

    def shared_cause_test(self, window: int | None = None) -> SharedCauseTest:
        """Compare every cell with its within-panel fit, which a shared cause does not fool."""
        first = self._cells[0]

        def refit(estimator: Estimator, estimands: list[Estimand]) -> Sequence[LagEffect]:
            return fit_grid(estimator, first._jobs, estimands, progress=True)._cells

        with quiet_blas(), first._estimator.options.placement.in_step():
            within = within_panel_fits(self._cells, window, refit)
        return compare(self, joined(within), self._cells, within)

    @property
    def _effective_units(self) -> np.ndarray:
        return np.concatenate([fit._effective_units for fit in self._cells])

    def __repr__(self) -> str:
        return str(self.summary())

    def _solutions(self) -> list[Solution]:
        pairs = zip(self._cells, self._places, strict=True)
        return [replace(fit._solution, units=places) for fit, places in pairs]


def lag_effects(
    data: Any,
    *,
    outcomes: str | Sequence[str],
    effects: str | Sequence[str] = "1",
    lags: int | Sequence[int] = 1,
    on_error: str = "raise",
    progress: bool = True,
    **keywords: Any,
) -> LagEffects:
    """`lag_effect` for every outcome, lag and effect model, sharing the nuisance fits.

    The other `keywords` are `lag_effect`'s. No formula may read the later job's value of any of
    the `outcomes`, the decision aside. With `on_error="skip"`, a cell that cannot be fitted is left
    out with a warning, and listed in `failures`.

    >>> import seqbias_jax as sb
    >>> jobs = sb.simulation.simulate("randomized-trial", panels=100, seed=0)
    >>> table = sb.lag_effects(jobs, panel="panel", order="k", decision="treated",
    ...                        baseline="x + future(x)", outcomes=["y", "treated"], lags=[1, 2])
    >>> len(table.tidy(simultaneous=True))
    4
    """
    for name in set(Estimand._fields) & set(keywords):
        raise SpecificationError(f"A grid takes `{name}s=`, not `{name}=`.")
    if on_error not in ("raise", "skip"):
        raise SpecificationError(f"`on_error=` must be 'raise' or 'skip', not {on_error!r}.")
    estimator = choose_estimator(keywords)
    with quiet_blas(), estimator.options.placement.in_step():
        jobs = estimator.options.arrange(data)
        names = [jobs.table.resolve(x, "`outcomes=`") for x in _several("outcomes", outcomes)]
        axes = dict.fromkeys(names), _several("lags", lags), _several("effects", effects)
        estimands = [Estimand(*each).checked() for each in itertools.product(*axes)]
        grid = fit_grid(estimator, jobs, estimands, progress, skip=on_error == "skip")
    issue_notes(grid._cells)
    for failure in grid._failures:
        warn(_left_out(failure))
    return grid


def fit_grid(
    estimator: Estimator,
    jobs: Jobs,
    estimands: Sequence[Estimand],
    progress: bool,
    skip: bool = False,
) -> LagEffects:
    in_grid = len(estimands) > 1
    failed: dict[Estimand, SeqbiasError] = {}

    @contextmanager
    def guard(some: Collection[Estimand]) -> Iterator[None]:
        try:
            with estimator.options.placement.in_step():
                yield
        except SeqbiasError as error:
            if not skip:
                with naming(some, in_grid):
                    raise
            failed.update(dict.fromkeys(some if len(some) == 1 else (), error))

    def fit(group: Chosen) -> list[LagEffect]:
        with guard(group):
            return summarise(solve_design(estimator, build_design(estimator, group), group))
        # One outcome may have failed a design that would serve the others.
        return [x for key in group if len(group) > 1 for x in fit({key: group[key]})]

    chosen = choose_pairs(estimator, jobs, estimands, guard)
    found, together = {}, estimator.options.can_overlap(len(jobs))
    with progress_bar(len(estimands), "Fitting", progress) as bar:
        for fits in overlapped(fit, sharing_a_design(chosen), together, first_alone=False):
            found.update({own._solution.estimand: own for own in fits})
            bar.update(len(fits))
    if not found:
        with naming(estimands[:1], in_grid):
            raise failed[estimands[0]]
    failures = tuple((*key, str(failed[key])) for key in estimands if key in failed)
    return joined([found[key] for key in chosen if key in found], failures)


def _left_out(failure: tuple[str, int, str, str]) -> str:
    outcome, lag, effect, reason = failure
    return f"The cell for {outcome} at lag {lag}, effect '{effect}', could not be fitted. {reason}"


def joined(fits: Sequence[LagEffect], failures: tuple[Any, ...] = ()) -> LagEffects:
    """The grid of some fits to one table."""
    own = [fit._solution.design.pairs for fit in fits]
    head, *others = distinct = {pairs.memory: pairs for pairs in own}.values()
    units, first = np.unique(np.concatenate([x.unit_places for x in distinct]), return_index=True)
    found = {pairs.memory: np.searchsorted(units, pairs.unit_places) for pairs in distinct}
    places = tuple(found[pairs.memory] for pairs in own)

    def side_by_side(name: str) -> np.ndarray:
        blocks = [np.zeros((len(units), len(fit._names))) for fit in fits]
        for block, fit, rows in zip(blocks, fits, places, strict=True):
            block[rows] = getattr(fit, name)
        return np.hstack(blocks)

    labels = [(*fit._solution.estimand, term) for fit in fits for term in fit._names.tolist()]
    return LagEffects(
        _names=pd.MultiIndex.from_tuples(labels, names=[*Estimand._fields, "term"]),
        _estimate=np.concatenate([fit._estimate for fit in fits]),
        _deviations=side_by_side("_deviations"),
        _plain=side_by_side("_plain"),
        _df=np.concatenate([np.full(len(fit._names), fit._df) for fit in fits]),
        _units=head.unit_ids.append([pairs.unit_ids for pairs in others])[first],
        _leverages=tuple(own for fit in fits for own in fit._leverages),
        _cells=tuple(fits),
        _places=places,
        _failures=failures,
    )


def _several(name: str, given: Any) -> list[Any]:
    values = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    if not values:
        raise SpecificationError(f"`{name}=` is empty.")
    return list(dict.fromkeys(values))


def _same(one: Any, other: Any) -> bool:
    return one == other or "".join(str(one).split()) == "".join(str(other).split())
