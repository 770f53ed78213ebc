"""One batch of a study: simulate some runs, and apply every estimator to each."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple, NotRequired, TypeAlias, TypedDict

import numpy as np
import pandas as pd
from scipy import special

from seqbias_jax._errors import ConvergenceError, DataError, SpecificationError, listing, silently
from seqbias_jax._keywords import ESTIMAND_KEYWORDS
from seqbias_jax._runtime.threads import overlapped, quiet_blas
from seqbias_jax.lag import LagResult, can_share_cores, cells_of, fit_many_tables, fit_silently
from seqbias_jax.simulation._pure import Pure
from seqbias_jax.simulation._samples import Samples, Source, samples_of
from seqbias_jax.simulation._system import System

# `lag_effect` keywords, a `pure` function, or a function from a table to a result or its frame.
StudyEstimator: TypeAlias = Mapping[str, Any] | Pure | Callable[[pd.DataFrame], Any]

COLUMNS = ["estimate", "std_error", "conf_low", "conf_high"]  # what is kept of a run's term
# What a function's result says that it estimates, by `lag_effect`'s keyword.
Target: TypeAlias = dict[str, str | int]

_NOT_FINITE = "The estimator returned a number that is not finite."
_NEGATIVE = "The estimator returned a negative standard error."
_MOST_OVERLAPPED = 10_000  # panels in a run, beyond which several would take too much memory


class RunBatch(NamedTuple):
    """Consecutive runs of one system at one size: the unit that is sent to a worker, and saved."""

    system: Source
    estimators: Mapping[str, StudyEstimator]  # by label
    panels: int  # in each run
    runs: range
    seed: int
    alpha: float
    cell: str  # the same only for this study's batches of this system and size


class EstimatorRuns(TypedDict):
    """What one estimator gave on a batch. A checkpoint holds it as it is, in JSON."""

    terms: dict[str, list[list[float]]]  # solved runs × `COLUMNS`
    reason: str  # why the last run to fail did so; empty if none failed
    # A checkpoint of format 1 lacks these two.
    runs: NotRequired[dict[str, list[int]]]  # the numbers of those runs, by term
    targets: NotRequired[list[Target]]  # each that a function's results showed


BatchResults: TypeAlias = dict[str, EstimatorRuns]  # by the estimator's label


def run_batches(batches: Iterable[RunBatch]) -> Iterator[BatchResults]:
    """In order. A cell's batches share the cores, unless they call code that may not allow it."""
    for _, group in itertools.groupby(batches, lambda batch: batch.cell):
        cell = list(group)
        may_share = isinstance(cell[0].system, System) and all(
            not callable(estimator) and can_share_cores(estimator)
            for estimator in cell[0].estimators.values()
        )
        with quiet_blas() if may_share else nullcontext():
            yield from overlapped(run_batch, cell, may_share and cell[0].panels < _MOST_OVERLAPPED)


def run_batch(batch: RunBatch) -> BatchResults:
    """Every estimator's results on the batch's runs."""
    samples = samples_of(batch.system, batch.panels, batch.seed, batch.runs, batch.cell)
    by_label = {}
    for label, estimator in batch.estimators.items():
        results = _Results(batch)
        if isinstance(estimator, Pure):
            results.add_together(*samples.estimates(label, estimator))
        else:
            for place in _fit_together(results, estimator, samples):
                _fit_alone(results, estimator, samples.table(place), place)
        by_label[label] = results.stored()
    return by_label


class _Results:
    """One estimator's results on a batch, so far. A run is known by its place in the batch."""

    def __init__(self, batch: RunBatch) -> None:
        self.batch = batch
        self.reason = ""
        self.targets: list[Target] = []
        self._values: dict[str, list[list[float]]] = {}
        self._runs: dict[str, list[int]] = {}

    def add(self, term: str, places: Iterable[int], values: np.ndarray) -> None:
        """`values` are runs × `COLUMNS`."""
        self._values.setdefault(term, []).extend(values.tolist())
        self._runs.setdefault(term, []).extend(self.batch.runs[place] for place in places)

    def add_together(
        self,
        terms: Sequence[str],
        estimates: np.ndarray,
        errors: np.ndarray,
        solved: np.ndarray | None = None,
    ) -> None:
        """With normal intervals, from arrays of runs × terms. By default the finite are solved."""
        if solved is None:
            finite = (np.isfinite(estimates) & np.isfinite(errors)).all(axis=1)
            solved = finite & (errors >= 0).all(axis=1)
            if not solved.all():
                self.reason = _NEGATIVE if finite.all() else _NOT_FINITE
        estimates, errors = estimates[solved], errors[solved]
        half_width = -special.ndtri(self.batch.alpha / 2) * errors
        values = np.stack([estimates, errors, estimates - half_width, estimates + half_width], -1)
        for j, term in enumerate(terms):
            self.add(term, np.flatnonzero(solved), values[:, j])

    def stored(self) -> EstimatorRuns:
        return EstimatorRuns(
            terms=self._values, reason=self.reason, runs=self._runs, targets=self.targets
        )


def _fit_together(results: _Results, estimator: StudyEstimator, samples: Samples) -> Sequence[int]:
    """Add the runs that the compiled loop solves, and give the places of the rest."""
    batch, pooled = results.batch, None
    if not callable(estimator) and estimator["panel"] == batch.system.panel_column:
        pooled = fit_many_tables(samples.tables.data, estimator, batch.panels, len(batch.runs))
    if pooled is None:
        return range(len(batch.runs))
    results.add_together(pooled.terms, pooled.estimates, pooled.errors, pooled.solved)
    return np.flatnonzero(~pooled.solved).tolist()


def _fit_alone(
    results: _Results, estimator: StudyEstimator, table: pd.DataFrame, place: int
) -> None:
    """Add one run, or why it failed."""
    try:
        if callable(estimator):
            with silently():
                result = estimator(table)  # type: ignore[call-arg]
        else:
            result = fit_silently(table, estimator)
    except (DataError, ConvergenceError) as error:
        results.reason = str(error)
        return
    tidy = _tidy(result, results.batch.alpha)
    if callable(estimator):
        results.targets += [x for x in _targets(result, tidy) if x not in results.targets]
    terms, values = _terms(tidy), tidy[COLUMNS].to_numpy(float)
    if not np.isfinite(values).all():
        results.reason = _NOT_FINITE
        return
    for term, row in zip(terms, values, strict=True):
        results.add(term, [place], row[None])


def _tidy(result: Any, alpha: float) -> pd.DataFrame:
    tidy = result.tidy(alpha) if hasattr(type(result), "tidy") else result
    if not isinstance(tidy, pd.DataFrame) or not set(COLUMNS) <= set(tidy.columns):
        raise SpecificationError(
            "A function of a table must return a result, or a frame with the columns "
            f"{listing(COLUMNS)}. This one returned a {type(result).__name__} without them."
        )
    return tidy


def _terms(tidy: pd.DataFrame) -> list[str]:
    """A frame from `delta` or `contrast` names no terms. Its only row is the intercept."""
    if "term" not in tidy and len(tidy) == 1 and not isinstance(tidy.index[0], str):
        return ["Intercept"]
    terms = [str(term) for term in tidy.get("term", tidy.index)]
    if len(set(terms)) < len(terms):
        raise SpecificationError(
            "A function's result has several rows for one term, as a grid's does. Give each of "
            "its cells an estimator of its own, or rename the terms."
        )
    return terms


def _targets(result: object, tidy: pd.DataFrame) -> list[Target]:
    """A lag effect shows all that it estimates, and a grid's frame all but the link."""
    if isinstance(result, LagResult):
        return [cell.estimand._asdict() | {"link": cell.options.link} for cell in cells_of(result)]
    shown = [name for name in ESTIMAND_KEYWORDS if name in tidy]
    return tidy[shown].drop_duplicates().to_dict("records") if shown else []
