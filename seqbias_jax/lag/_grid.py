"""`lag_effects`: outcomes × lags × effect models, with their joint covariance."""

import itertools
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Literal, NamedTuple, Unpack, cast

import numpy as np
import pandas as pd

from seqbias_jax._errors import SeqbiasError, SpecificationError, listing, warn
from seqbias_jax._keywords import ESTIMAND_KEYWORDS, Estimand, GridKeywords
from seqbias_jax._runtime.progress import progress_bar
from seqbias_jax._runtime.threads import overlapped, quiet_blas
from seqbias_jax._types import TableLike
from seqbias_jax.inference import Solution, Summary, combined_units, describe_errors
from seqbias_jax.jobs import Jobs
from seqbias_jax.lag._effect import issue_warnings
from seqbias_jax.lag._result import LagEffect, as_result
from seqbias_jax.lag.cell import Cell, LagResult, cells_of, summarise
from seqbias_jax.lag.checks import ShuffleTest, shuffle_test
from seqbias_jax.lag.estimators import choose_estimator, description_of
from seqbias_jax.lag.fitting import (
    Chosen,
    Estimator,
    choose_pairs,
    estimand_of,
    naming,
    sharing_a_design,
    solve_group,
)
from seqbias_jax.lag.shared_cause import Fitted, SharedCauseTest, compare, issue_comparison_warnings
from seqbias_jax.lag.summary import direct_effect, summary_notes, treatment, units_fact


class Failure(NamedTuple):
    """A cell that could not be fitted."""

    estimand: Estimand
    reason: str

    @property
    def message(self) -> str:
        outcome, lag, effect = self.estimand
        cell = f"The cell for {outcome} at lag {lag}, effect '{effect}'"
        return f"{cell}, could not be fitted. {self.reason}"


class LagEffects(LagResult):
    """A grid of lag effects with their joint covariance, from `lag_effects`.

    Parameters are labelled by outcome, lag, effect and term. `simultaneous=True`, in `tidy` and
    `conf_int`, allows for reading them all at once. It is immutable, and is pickled as a
    `LagEffect` is, with the columns that it read.
    """

    _cells: tuple[LagEffect, ...]  # as results and not as `Cell`s, since pickles hold them so
    _places: tuple[np.ndarray, ...]  # for each cell, its units' positions among the grid's
    _failures: tuple[tuple[str, int, str, str], ...]  # the rows of `failures`, as plain data

    @property
    def failures(self) -> pd.DataFrame:
        """A DataFrame of the cells that could not be fitted, as under `on_error="skip"`.

        Its columns are `outcome`, `lag`, `effect` and `reason`.
        """
        return pd.DataFrame(list(self._failures), columns=[*ESTIMAND_KEYWORDS, "reason"])

    @property
    def _failed(self) -> list[Failure]:
        return [Failure(Estimand(*row[:3]), row[3]) for row in self._failures]

    def cell(
        self, outcome: str | None = None, lag: int | None = None, effect: str | None = None
    ) -> LagEffect:
        """Pick out one fit. Leave out whatever does not vary in the grid.

        Args:
            outcome: One of the grid's outcomes.
            lag: One of its lags.
            effect: One of its effect formulas. Spaces do not matter.

        Returns:
            The `LagEffect`, as `lag_effect` would give it.

        Raises:
            SpecificationError: If no cell matches or several do, or the cell could not be fitted.
        """

        def is_wanted(estimand: Estimand) -> bool:
            both = zip((outcome, lag, effect), estimand, strict=True)
            return all(wanted is None or _same(wanted, actual) for wanted, actual in both)

        matches = [fit for fit in self._cells if is_wanted(fit._cell.estimand)]
        if len(matches) == 1:
            return matches[0]
        if not matches:
            for failure in self._failed:
                if is_wanted(failure.estimand):
                    raise SpecificationError(failure.message)
        have = (f"{name}s {listing(self._names.unique(name))}" for name in ESTIMAND_KEYWORDS)
        raise SpecificationError(f"{len(matches)} cells match. The grid has {'; '.join(have)}.")

    def summary(self) -> Summary:
        """Describe the grid: all the estimates, each with its own interval, and any warnings.

        Returns:
            A string, which a notebook shows as HTML.
        """
        cells = cells_of(self)
        facts, options = cells[0].facts, cells[0].options
        fewest, most = min(cell.nobs for cell in cells), max(cell.nobs for cell in cells)
        lines = [
            ("Pairs", f"{fewest:,}" if fewest == most else f"{fewest:,} to {most:,}"),
            ("Estimator", facts.estimator),
            ("Errors", describe_errors(options.correction, self.n_clusters, self._df)),
            *combined_units(options.cluster_columns),
            *units_fact([count for cell in cells for count in cell.facts.counts.effective_units]),
        ]
        notes = [
            *direct_effect(_distinct(cell.facts.following for cell in cells)),
            *_distinct(summary_notes(cell.facts, cell.estimand, options) for cell in cells),
            *_distinct(cell.warnings for cell in cells),
            *(failure.message for failure in self._failed),
        ]
        if len(self._names) > 1:
            notes.append("Each P stands alone. tidy(simultaneous=True) allows for their number.")
        population = description_of(facts.estimator).population(facts, options)
        lead = f"Effects of {treatment(facts)}, as {options.outcome_link.plural}. "
        lead += population.replace("It is", "Each is", 1)
        return Summary.of(lead, self.tidy().drop(columns="statistic"), lines, notes)

    def shuffle_test(
        self, replicates: int = 999, *, seed: int, progress: bool = True
    ) -> ShuffleTest:
        """Run `LagEffect.shuffle_test` on every cell, with the same permutations.

        Args:
            replicates: The number of shuffles.
            seed: A whole number from 0, which fixes the shuffles.
            progress: Whether to show a progress bar.

        Returns:
            One `ShuffleTest`, labelled as the grid is.

        Raises:
            SpecificationError: If any lag is 0, or the fit was distributed.
            ConvergenceError: If every shuffle fails in every cell.
        """
        cells = cells_of(self)
        terms = {cell.estimand: cell.terms for cell in cells}
        first, *_ = [cell.solution for cell in cells]  # raises if a loaded cell cannot be refitted
        estimator, jobs = first.model.estimator, cells[0].jobs
        return shuffle_test(estimator, jobs, terms, self.params, replicates, seed, progress)

    def shared_cause_test(
        self, window: int | None = None, drift: bool = True
    ) -> "SharedCauseTest[LagEffects]":
        """Run `LagEffect.shared_cause_test` on every cell. One that fails does not stop the others.

        Args:
            window: The jobs on each side, for the within-panel fits. By default, this grid's own
                window, or else the whole panel.
            drift: False skips the drift fits, which take the longest. No effect is then
                "supported".

        Returns:
            One `SharedCauseTest`, labelled as the grid is. Its `within` and `drift` are grids.

        Raises:
            SpecificationError: If the propensity is `Known`.
        """
        test = compare_silently(self, window, drift)
        issue_comparison_warnings(test)
        return test

    def _all_cells(self) -> list[Cell]:
        return [fit._cell for fit in self._cells]

    @property
    def _effective_units(self) -> np.ndarray:
        return np.concatenate([fit._effective_units for fit in self._cells])

    def __repr__(self) -> str:
        return str(self.summary())

    def _solutions(self) -> list[Solution]:
        pairs = zip(cells_of(self), self._places, strict=True)
        return [replace(cell.solution, units=places) for cell, places in pairs]


def lag_effects(
    data: TableLike,
    *,
    outcomes: str | Sequence[str],
    effects: str | Sequence[str] = "1",
    lags: int | Sequence[int] = 1,
    on_error: Literal["raise", "skip"] = "raise",
    progress: bool = True,
    **keywords: Unpack[GridKeywords],
) -> LagEffects:
    """Fit `lag_effect` for every outcome, lag and effect model, sharing the nuisance fits.

    No formula may read the later job's value of any of the `outcomes`, the decision aside.

    Args:
        data: A pandas, Polars or Arrow table with a row for each job.
        outcomes: A column or expression, or a list of them.
        effects: A formula for the effect, or a list of them.
        lags: A whole number from 0, or a list of them.
        on_error: "raise", or "skip" to leave out a cell that cannot be fitted. It then gives a
            warning, and is listed in the result's `failures`.
        progress: Whether to show a progress bar.
        **keywords: Those of `lag_effect`, except `outcome`, `effect` and `lag`. `panel`, `decision`
            and `baseline` are required.

    Returns:
        A `LagEffects`.

    Raises:
        SpecificationError: If a keyword is at fault, a list is empty, or an outcome names no
            column.
        SeqbiasError: Whatever `lag_effect` would raise for a cell. Under "skip", only if every cell
            fails.

    Example:
        >>> import seqbias_jax as sb
        >>> jobs = sb.simulation.simulate("randomized-trial", panels=100, seed=0)
        >>> grid = sb.lag_effects(jobs, panel="panel", order="k", decision="treated",
        ...                       baseline="x + future(x)", outcomes=["y", "treated"], lags=[1, 2])
        >>> len(grid.tidy(simultaneous=True))
        4
    """
    for name in ESTIMAND_KEYWORDS.keys() & keywords.keys():
        raise SpecificationError(f"A grid takes `{name}s=`, not `{name}=`.")
    if on_error not in ("raise", "skip"):
        raise SpecificationError(f"`on_error=` must be 'raise' or 'skip', not {on_error!r}.")
    estimator = choose_estimator(keywords)
    with quiet_blas(), estimator.options.placement.in_step():
        jobs = estimator.options.arrange(data)
        names = [jobs.table.resolve(x, "`outcomes=`") for x in _several("outcomes", outcomes)]
        cells = itertools.product(
            dict.fromkeys(names), _several("lags", lags), _several("effects", effects)
        )
        estimands = [estimand_of(Estimand(*cell)._asdict()) for cell in cells]
        fitted = _fit_cells(estimator, jobs, estimands, progress, skip=on_error == "skip")
        if (grid := _gathered(estimands, fitted)) is None:
            with naming(estimands[:1], len(estimands) > 1):
                raise cast(SeqbiasError, fitted[estimands[0]])
    issue_warnings(cells_of(grid))
    for failure in grid._failed:
        warn(failure.message)
    return grid


def compare_silently(
    grid: LagEffects, window: int | None, drift: bool = True, progress: bool = True
) -> SharedCauseTest[LagEffects]:
    """A grid's test for a shared cause. The caller issues the comparison fits' warnings."""
    cells = cells_of(grid)
    order = [cell.estimand for cell in cells]

    def refit(estimator: Estimator, estimands: Sequence[Estimand]) -> Fitted:
        return _fit_cells(estimator, cells[0].jobs, estimands, progress, skip=True)

    return compare(grid, window, drift, refit, lambda fitted: _gathered(order, fitted))


def failures_of(result: LagResult) -> list[Failure]:
    return result._failed if isinstance(result, LagEffects) else []


def _gathered(order: Sequence[Estimand], fitted: Fitted) -> LagEffects | None:
    """The grid of the cells that were fitted, or None if none was."""
    results = [(estimand, fitted[estimand]) for estimand in order if estimand in fitted]
    cells = [cell for _, cell in results if isinstance(cell, Cell)]
    failures = [Failure(each, str(x)) for each, x in results if isinstance(x, SeqbiasError)]
    return grid_of(cells, failures) if cells else None


def _fit_cells(
    estimator: Estimator, jobs: Jobs, estimands: Sequence[Estimand], progress: bool, skip: bool
) -> Fitted:
    """Each estimand's cell. With `skip`, one that fails has its error in place of a cell."""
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
            if len(some) == 1:  # several are tried again, one by one
                failed[next(iter(some))] = error

    def fit(group: Chosen) -> list[Cell]:
        with guard(group):
            return [cell for each in solve_group(estimator, group) for cell in summarise(each)]
        if len(group) == 1:
            return []
        # The fault may lie with one outcome alone, so each is fitted by itself.
        return [result for estimand, pairs in group.items() for result in fit({estimand: pairs})]

    chosen = choose_pairs(estimator, jobs, estimands, guard)
    fitted: dict[Estimand, Cell] = {}
    together = estimator.options.can_overlap(len(jobs))
    with progress_bar(len(estimands), "Fitting", progress) as bar:
        for results in overlapped(fit, sharing_a_design(chosen), together, first_alone=False):
            fitted.update({result.estimand: result for result in results})
            bar.update(len(results))
    return {**failed, **fitted}


def grid_of(cells: Sequence[Cell], failures: Sequence[Failure] = ()) -> LagEffects:
    """The grid of some cells from one table. Its units are those that any of them used."""
    pairs_of_cells = [cell.design.pairs for cell in cells]
    distinct = list({pairs.memory: pairs for pairs in pairs_of_cells}.values())
    all_places = np.concatenate([pairs.unit_places for pairs in distinct])
    all_ids = distinct[0].unit_ids.append([pairs.unit_ids for pairs in distinct[1:]])
    units, first_seen = np.unique(all_places, return_index=True)
    places_of = {pairs.memory: np.searchsorted(units, pairs.unit_places) for pairs in distinct}
    places = tuple(places_of[pairs.memory] for pairs in pairs_of_cells)

    def side_by_side(influence: Sequence[np.ndarray]) -> np.ndarray:
        """A unit that a cell did not use has no influence on it."""
        blocks = [np.zeros((len(units), each.shape[1])) for each in influence]
        for block, each, rows in zip(blocks, influence, places, strict=True):
            block[rows] = each
        return np.hstack(blocks)

    labels = [(*cell.estimand, term) for cell in cells for term in cell.terms]
    estimates = [cell.estimates for cell in cells]
    return LagEffects(
        _names=pd.MultiIndex.from_tuples(labels, names=[*ESTIMAND_KEYWORDS, "term"]),
        _estimate=np.concatenate([each.beta for each in estimates]),
        _deviations=side_by_side([each.influence for each in estimates]),
        _plain=side_by_side([each.plain_influence for each in estimates]),
        _df=np.concatenate([np.full(len(each.beta), each.df) for each in estimates]),
        _units=all_ids[first_seen],
        _leverages=tuple(leverage for each in estimates for leverage in each.leverages),
        _cells=tuple(map(as_result, cells)),
        _places=places,
        _failures=tuple((*failure.estimand, failure.reason) for failure in failures),
    )


def _distinct(groups: Iterable[Iterable[str]]) -> list[str]:
    return list(dict.fromkeys(text for group in groups for text in group))


def _several(name: str, given: object) -> list[Any]:
    """One value or many, as a list with no repeats."""
    is_many = np.iterable(given) and not isinstance(given, str)
    values = list(cast(Iterable[object], given)) if is_many else [given]
    if not values:
        raise SpecificationError(f"`{name}=` is empty.")
    return list(dict.fromkeys(values))


def _same(one: object, other: object) -> bool:
    """Formulas may differ in their spaces."""
    return one == other or "".join(str(one).split()) == "".join(str(other).split())
