"""Simulation studies: scenarios × estimators × sample sizes."""

import itertools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from seqbias_jax._arguments import fraction, whole_number
from seqbias_jax._errors import SpecificationError, listing, warn
from seqbias_jax._progress import progress_bar
from seqbias_jax.simulation._batches import ceil_div
from seqbias_jax.simulation._checkpoint import Checkpoint
from seqbias_jax.simulation._defaults import Truth, completed, truth_for
from seqbias_jax.simulation._performance import performance
from seqbias_jax.simulation._runs import (
    BatchResults,
    RunBatch,
    StudyEstimator,
    run_batch,
    run_batches,
)
from seqbias_jax.simulation._scenarios import ScenarioName, as_system
from seqbias_jax.simulation._system import System

# About this many panels make a batch. A checkpoint names batches by their place, so a change to
# this or to `_split_runs` needs a new checkpoint format.
_BATCH_PANELS = 4096


class Submitted(Protocol):
    """The part of a future that a study uses."""

    def result(self) -> BatchResults: ...

    def done(self) -> object: ...

    def cancel(self) -> object: ...


class Executor(Protocol):
    """What `executor=` takes: a pool from `concurrent.futures`, a Dask client, or the like."""

    def submit(
        self, function: Callable[[RunBatch], BatchResults], batch: RunBatch, /
    ) -> Submitted: ...


class _Cell(NamedTuple):
    """One system at one sample size."""

    scenario: str  # the system's label
    panels: int
    truths: dict[str, dict[str, float]]  # by the estimator's label, and then by term
    places: range  # of its batches, among all of the study's


def study(
    systems: System | ScenarioName | Mapping[str, System | ScenarioName],
    *,
    panels: int | Sequence[int],
    seed: int,
    estimators: Mapping[str, StudyEstimator] | None = None,
    runs: int = 1000,
    truth: Truth | None = None,
    alpha: float = 0.05,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """How estimators perform on simulated tables, as a row for each cell and term.

    A cell is one system, estimator and sample size.

    Args:
        systems: A system, a scenario's name, or a dict of them by label.
        panels: The sample size, or a list of several. Each is at least 2.
        seed: Run r is `simulate(system, panels=panels, seed=seed, run=r)`, for every estimator.
        estimators: A dict, by label, of either `lag_effect` keywords, laid over a scenario's
            `analysis`, or a function from a table to a result or its tidy frame. The default is
            the `analysis` alone.
        runs: The number of tables in each cell, from 2.
        truth: β by term, a number for the intercept, a frame from `true_projection`, or a function
            of the system that gives one of those. Keywords may hold a "truth" of their own. The
            default is a scenario's `truth`, for an estimator that keeps its outcome, lag, effect
            model and link.
        alpha: One minus the intervals' level.
        checkpoint: The path of a JSON file from which a killed study resumes. Later releases can
            read it. It knows a function only by its name, so delete it if you edit one.
        executor: Anything with `submit`, such as a Dask client or a process pool that spawns.
        progress: Whether to show a progress bar.

    Returns:
        A frame of `scenario`, `estimator`, `panels`, `term`, `truth`, `runs` and `failures`, which
        counts the runs with no estimate. Then come `bias`, `spread`, `mean_std_error`, `rmse`,
        `coverage` and `power` over the solved runs, each followed by its Monte Carlo error
        (`bias_mc` and so on). Where the truth is unknown, bias, RMSE and coverage are NaN.

    Raises:
        SpecificationError: If an argument, a system or an estimator's keywords are invalid, or the
            checkpoint belongs to another study.
        DataError: If the file at `checkpoint` is not a readable checkpoint, or has a newer format.
        SeqbiasError: If the checkpoint cannot be written.

    Example:
        >>> found = study("judge", panels=50, runs=40, seed=0).iloc[0]
        >>> bool(abs(found["bias"]) < 3 * found["bias_mc"]), int(found["failures"])
        (True, 0)
    """
    runs = whole_number("runs", runs, 2)
    alpha = fraction("alpha", alpha)
    seed = whole_number("seed", seed, 0)
    sizes = [whole_number("panels", n, 2) for n in (panels if np.iterable(panels) else [panels])]
    if not isinstance(systems, Mapping):
        name = systems if isinstance(systems, str) else type(systems).__name__
        systems = {name: systems}
    if estimators is None:
        estimators = {"default": {}}
    if not (sizes and systems and estimators and isinstance(estimators, Mapping)):
        raise SpecificationError(
            "A study needs a system, a size in `panels=`, and `estimators=` as a dict by label."
        )

    cells = []
    batches: list[RunBatch] = []
    for (name, given), size in itertools.product(systems.items(), dict.fromkeys(sizes)):
        system = as_system(given)
        ready = {
            str(label): estimator if callable(estimator) else completed(system, estimator)
            for label, estimator in estimators.items()
        }
        truths = {
            str(label): truth_for(system, estimator, truth)
            for label, estimator in estimators.items()
        }
        first = len(batches)
        batches += [
            RunBatch(system, ready, size, part, seed, alpha) for part in _split_runs(runs, size)
        ]
        cells.append(_Cell(name, size, truths, range(first, len(batches))))

    results = Checkpoint(checkpoint, batches)
    _run_the_rest(batches, results, executor, progress)
    table = pd.DataFrame([row for cell in cells for row in _rows(cell, results, runs)])
    _warn_of_unknown_truths(table, runs)
    return table


def _split_runs(runs: int, panels: int) -> list[range]:
    """A cell's runs, of `panels` panels each, shared evenly among as few batches as they need."""
    fewest_batches = ceil_div(runs * panels, _BATCH_PANELS)
    per_batch = ceil_div(runs, fewest_batches)
    return [range(first, min(first + per_batch, runs)) for first in range(0, runs, per_batch)]


def _run_the_rest(
    batches: list[RunBatch], kept: Checkpoint, executor: Executor | None, progress: bool
) -> None:
    """Run each batch that `kept` lacks, and add its results."""
    left = {place: batch for place, batch in enumerate(batches) if place not in kept}
    futures = []
    if executor is not None:
        futures = [executor.submit(run_batch, batch) for batch in left.values()]
    try:
        with progress_bar(sum(len(batch.runs) for batch in left.values()), "Runs", progress) as bar:
            if executor is None:
                results = run_batches(left.values())
            else:
                results = (future.result() for future in futures)
            for (place, batch), result in zip(left.items(), results, strict=True):
                kept.add(place, result)
                bar.update(len(batch.runs))
    finally:
        # After an error or an interrupt, stop the workers and keep what is finished.
        for future in futures:
            if not future.done():
                future.cancel()
        kept.save()


def _rows(cell: _Cell, results: Checkpoint, runs: int) -> Iterator[dict[str, object]]:
    """The cell's rows of the table, with a warning for each estimator that failed in some run."""
    for label, truth in cell.truths.items():
        batches = [results[place][label] for place in cell.places]
        reasons = [batch["reason"] for batch in batches if batch["reason"]]
        if reasons:
            warn(
                f"Some runs of '{label}' failed, and are counted in 'failures'. "
                f"In one: {reasons[0]}"
            )
        for row in performance(batches, truth, runs):
            yield {"scenario": cell.scenario, "estimator": label, "panels": cell.panels, **row}


def _warn_of_unknown_truths(table: pd.DataFrame, runs: int) -> None:
    some_solved = table["failures"] < runs
    labels = table["estimator"][table["truth"].isna() & some_solved].unique()
    if len(labels):
        warn(
            f"The truth is not known for {listing(labels)}, so bias, RMSE and coverage "
            "are NaN. Give `truth=`, for instance from true_projection."
        )
