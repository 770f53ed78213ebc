"""Simulation studies: scenarios × estimators × sample sizes."""

import itertools
import os
import uuid
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
import pandas as pd

from seqbias_jax._errors import SpecificationError, fraction, listing, warn, whole_number
from seqbias_jax._runtime.progress import progress_bar
from seqbias_jax.simulation._batches import ceil_div
from seqbias_jax.simulation._checkpoint import Checkpoint
from seqbias_jax.simulation._defaults import Truth, check_target, completed, truth_for
from seqbias_jax.simulation._performance import by_run, performance
from seqbias_jax.simulation._pure import GeneratorFunction, as_source
from seqbias_jax.simulation._runs import (
    BatchResults,
    EstimatorRuns,
    RunBatch,
    StudyEstimator,
    run_batch,
    run_batches,
)
from seqbias_jax.simulation._samples import BATCH_PANELS
from seqbias_jax.simulation._scenarios import ScenarioName
from seqbias_jax.simulation._system import System

SystemLike: TypeAlias = System | ScenarioName | GeneratorFunction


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


class _Plan(NamedTuple):
    """A study's arguments, checked, as the work to be done."""

    cells: list[_Cell]
    batches: list[RunBatch]
    runs: int
    # By each batch's place, the truths that its functions have taken from the system unasked.
    assumed: list[dict[str, dict[str, float]]]


class _Finished(NamedTuple):
    """One estimator's runs in one cell."""

    labels: dict[str, object]  # the first columns of its rows
    truth: dict[str, float]
    batches: list[EstimatorRuns]


def study(
    systems: SystemLike | Mapping[str, SystemLike],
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
        systems: A system, a scenario's name, a generator, or a dict of them by label. A generator
            is a function `(key, panels) -> (data, mask)`, written with `jax.random` and
            `jax.numpy`, that gives padded arrays (panels, slots, ...). It needs `truth`.
        panels: The sample size, or a list of several. Each is at least 2.
        seed: Run r is `simulate(system, panels=panels, seed=seed, run=r)`, for every estimator. A
            generator gets the key `jax.random.fold_in(jax.random.key(seed), r)`, under float64.
        estimators: A dict, by label. Each is `lag_effect` keywords, laid over a scenario's
            `analysis`; a function from a table to a result, or to a frame such as `tidy` and
            `delta` give; or a `pure` function of padded arrays. The default is the `analysis`
            alone. A generator's table has `panel`, `k` and the keys of its data, with `x_0`, `x_1`
            and so on for an array with further axes.
        runs: The number of tables in each cell, from 2.
        truth: β by term, a number for the intercept, a frame from `true_projection`, or a function
            of the system that gives one of those. Keywords may hold a "truth" of their own. The
            default is a scenario's `truth`, for an estimator that keeps its outcome, lag, effect
            model and link. A function is taken to, unless its result shows otherwise.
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
        SpecificationError: If an argument, a system or an estimator is invalid, a function's
            result shows that the scenario's truth is not its own, or the checkpoint belongs to
            another study.
        DataError: If the file at `checkpoint` is not a readable checkpoint, or has a newer format.
        SeqbiasError: If the checkpoint cannot be written.

    Example:
        >>> found = study("judge", panels=50, runs=40, seed=0).iloc[0]
        >>> bool(abs(found["bias"]) < 3 * found["bias_mc"]), int(found["failures"])
        (True, 0)
    """
    plan = _plan(systems, panels, seed, estimators, runs, truth, alpha)
    kept = Checkpoint(checkpoint, plan.batches)
    finished = _carry_out(plan, kept, executor, progress, "counted in 'failures'")
    table = pd.DataFrame(
        labels | row
        for labels, its_truth, batches in finished
        for row in performance(batches, its_truth, plan.runs)
    )
    _warn_of_unknown_truths(table, plan.runs)
    return table


def runs(
    systems: SystemLike | Mapping[str, SystemLike],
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
    """The estimates that `study` sums up, as a row for each run, estimator and term.

    Args:
        systems: A system, a scenario's name, a generator, or a dict of them by label.
        panels: The sample size, or a list of several.
        seed: A whole number from 0, which gives the same runs as in `study`.
        estimators: A dict by label, as in `study`.
        runs: The number of tables in each cell, from 2.
        truth: β, in any form that `study` takes.
        alpha: One minus the intervals' level.
        checkpoint: The path of a JSON file from which to resume. `study` with the same arguments
            shares it, so that neither repeats the other's work.
        executor: Anything with `submit`, such as a Dask client or a process pool that spawns.
        progress: Whether to show a progress bar.

    Returns:
        A frame of `scenario`, `estimator`, `panels`, `run` (from 0), `term`, `truth`, `estimate`,
        `std_error`, `conf_low` and `conf_high`. The last four are NaN for a run that failed.

    Raises:
        SpecificationError: For any reason that `study` has.
        DataError: If the file at `checkpoint` is not a readable checkpoint, or has a newer format.
        SeqbiasError: If the checkpoint cannot be written.

    Example:
        >>> runs("judge", panels=50, runs=40, seed=0)["run"].tolist() == list(range(40))
        True
    """
    plan = _plan(systems, panels, seed, estimators, runs, truth, alpha)
    kept = Checkpoint(checkpoint, plan.batches)
    kept.forget_unnumbered()
    frames = []
    for labels, its_truth, batches in _carry_out(plan, kept, executor, progress, "NaN"):
        rows = by_run(batches, its_truth, plan.runs)
        frames.append(rows.assign(**labels)[[*labels, *rows]])
    return pd.concat(frames, ignore_index=True)


def _plan(
    systems: SystemLike | Mapping[str, SystemLike],
    panels: int | Sequence[int],
    seed: int,
    estimators: Mapping[str, StudyEstimator] | None,
    runs: int,
    truth: Truth | None,
    alpha: float,
) -> _Plan:
    runs = whole_number("runs", runs, 2)
    alpha = fraction("alpha", alpha)
    seed = whole_number("seed", seed, 0)
    sizes = [whole_number("panels", n, 2) for n in (panels if np.iterable(panels) else [panels])]
    if not isinstance(systems, Mapping):
        systems = {_name(systems): systems}
    if estimators is None:
        estimators = {"default": {}}
    if not (sizes and systems and estimators and isinstance(estimators, Mapping)):
        raise SpecificationError(
            "A study needs a system, a size in `panels=`, and `estimators=` as a dict by label."
        )
    estimators = {str(label): estimator for label, estimator in estimators.items()}

    plan = _Plan([], [], runs, [])
    for (name, given), size in itertools.product(systems.items(), dict.fromkeys(sizes)):
        system = as_source(given, seed)
        truths = {label: truth_for(system, each, truth) for label, each in estimators.items()}
        ready = {label: completed(system, each) for label, each in estimators.items()}
        first, cell = len(plan.batches), uuid.uuid4().hex
        for part in _split_runs(runs, size):
            plan.batches.append(RunBatch(system, ready, size, part, seed, alpha, cell))
            plan.assumed.append(truths if truth is None else {})
        plan.cells.append(_Cell(name, size, truths, range(first, len(plan.batches))))
    return plan


def _name(system: SystemLike) -> str:
    if isinstance(system, str):
        return system
    named = system.func if isinstance(system, partial) else system
    return getattr(named, "__name__", type(named).__name__)


def _split_runs(runs: int, panels: int) -> list[range]:
    """A cell's runs, of `panels` panels each, shared evenly among as few batches as they need."""
    fewest_batches = ceil_div(runs * panels, BATCH_PANELS)
    per_batch = ceil_div(runs, fewest_batches)
    return [range(first, min(first + per_batch, runs)) for first in range(0, runs, per_batch)]


def _carry_out(
    plan: _Plan, kept: Checkpoint, executor: Executor | None, progress: bool, shown: str
) -> list[_Finished]:
    """Each cell's results by estimator. A warning of any failures says how they are `shown`."""
    _run_the_rest(plan, kept, executor, progress)
    finished = []
    for cell in plan.cells:
        for label, truth in cell.truths.items():
            batches = [kept[place][label] for place in cell.places]
            if reasons := [batch["reason"] for batch in batches if batch["reason"]]:
                warn(f"Some runs of '{label}' failed, and are {shown}. In one: {reasons[0]}")
            labels = {"scenario": cell.scenario, "estimator": label, "panels": cell.panels}
            finished.append(_Finished(labels, truth, batches))
    return finished


def _run_the_rest(plan: _Plan, kept: Checkpoint, executor: Executor | None, progress: bool) -> None:
    """Run each batch that `kept` lacks, and add its results."""

    def check(place: int) -> None:
        for label, truth in plan.assumed[place].items():
            check_target(plan.batches[place].system, kept[place][label], truth)

    left = {}
    for place, batch in enumerate(plan.batches):
        if place in kept:
            check(place)
        else:
            left[place] = batch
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
                check(place)
                bar.update(len(batch.runs))
    finally:
        # After an error or an interrupt, stop the workers and keep what is finished.
        for future in futures:
            if not future.done():
                future.cancel()
        kept.save()


def _warn_of_unknown_truths(table: pd.DataFrame, runs: int) -> None:
    some_solved = table["failures"] < runs
    unknown = table[table["truth"].isna() & some_solved]
    if len(unknown):
        warn(
            f"The truth is not known for {listing(unknown['estimator'].unique())}, so bias, RMSE "
            f"and coverage are NaN. Give `truth=` for {listing(unknown['term'].unique())}, for "
            "instance from true_projection."
        )
