"""One batch of a study: simulate some runs, and apply every estimator to each."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple, TypeAlias, TypedDict

import numpy as np
import pandas as pd
from scipy import special

from seqbias_jax._errors import ConvergenceError, DataError
from seqbias_jax._silence import silently
from seqbias_jax._threads import overlapped, quiet_blas
from seqbias_jax.lag import can_share_cores, fit_pooled, fit_silently
from seqbias_jax.simulation._system import System
from seqbias_jax.simulation._tables import simulate_runs

# `lag_effect` keywords, or a function from a table to a result or its tidy frame.
StudyEstimator: TypeAlias = Mapping[str, Any] | Callable[[pd.DataFrame], Any]

# What is kept of a run for each term, in this order.
_COLUMNS = ["estimate", "std_error", "conf_low", "conf_high"]
RunsByTerm: TypeAlias = dict[str, list[list[float]]]  # solved runs × `_COLUMNS`

_MOST_OVERLAPPED = 10_000  # panels in a run, beyond which several would take too much memory


class RunBatch(NamedTuple):
    """Consecutive runs of one system at one size: the unit that is sent to a worker, and saved."""

    system: System
    estimators: Mapping[str, StudyEstimator]  # by label; one object for all of a cell's batches
    panels: int  # in each run
    runs: range
    seed: int
    alpha: float


class EstimatorRuns(TypedDict):
    """What one estimator gave on a batch. A checkpoint holds it as it is, in JSON."""

    terms: RunsByTerm
    reason: str  # why the last run to fail did so; empty if none failed


BatchResults: TypeAlias = dict[str, EstimatorRuns]  # by the estimator's label


def run_batches(batches: Iterable[RunBatch]) -> Iterator[BatchResults]:
    """In order. A cell's batches share the cores, unless they call code that may not allow it."""
    for _, group in itertools.groupby(batches, lambda batch: id(batch.estimators)):
        cell = list(group)
        may_share = all(
            not callable(estimator) and can_share_cores(estimator)
            for estimator in cell[0].estimators.values()
        )
        with quiet_blas() if may_share else nullcontext():
            yield from overlapped(run_batch, cell, may_share and cell[0].panels < _MOST_OVERLAPPED)


def run_batch(batch: RunBatch) -> BatchResults:
    """Every estimator's results on the batch's runs."""
    system = batch.system
    data, offsets = simulate_runs(system, panels=batch.panels, seed=batch.seed, runs=batch.runs)

    def table_at(place: int) -> pd.DataFrame:
        """One run's table, as `simulate` would give it."""
        table = data.iloc[offsets[place] : offsets[place + 1]].reset_index(drop=True)
        table[system.panel_column] -= place * batch.panels
        return table

    results: BatchResults = {}
    for label, estimator in batch.estimators.items():
        terms, unsolved = _fit_together(batch, estimator, data)
        reason = ""
        for place in unsolved:
            try:
                for term, values in _fit_alone(estimator, table_at(place), batch.alpha):
                    terms.setdefault(term, []).append(values)
            except (DataError, ConvergenceError) as error:
                reason = str(error)
        results[label] = {"terms": terms, "reason": reason}
    return results


def _fit_together(
    batch: RunBatch, estimator: StudyEstimator, data: pd.DataFrame
) -> tuple[RunsByTerm, Sequence[int]]:
    """The runs that the compiled loop solves, and the places of the rest in the batch."""
    pooled = None
    if not callable(estimator) and estimator["panel"] == batch.system.panel_column:
        pooled = fit_pooled(data, estimator, batch.panels, len(batch.runs))
    if pooled is None:
        return {}, range(len(batch.runs))
    estimates = pooled.estimates[pooled.solved]
    errors = pooled.errors[pooled.solved]
    half_width = -special.ndtri(batch.alpha / 2) * errors
    values = np.stack([estimates, errors, estimates - half_width, estimates + half_width], axis=-1)
    terms = {term: values[:, j].tolist() for j, term in enumerate(pooled.terms)}
    return terms, np.flatnonzero(~pooled.solved).tolist()


def _fit_alone(
    estimator: StudyEstimator, table: pd.DataFrame, alpha: float
) -> list[tuple[str, list[float]]]:
    """Each term of one run, with its `_COLUMNS`."""
    if callable(estimator):
        with silently():
            result = estimator(table)
    else:
        result = fit_silently(table, estimator)
    tidy = result if isinstance(result, pd.DataFrame) else result.tidy(alpha)
    values = tidy[_COLUMNS].to_numpy(float)
    if not np.isfinite(values).all():
        raise ConvergenceError("The estimator returned a number that is not finite.")
    return [(str(term), row) for term, row in zip(tidy["term"], values.tolist(), strict=True)]
