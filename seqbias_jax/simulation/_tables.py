"""Simulated tables: as observed, under forced decisions, and for many runs at once."""

import numbers
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from seqbias_jax._errors import SpecificationError, listing, suggestion, whole_number
from seqbias_jax._types import Array
from seqbias_jax.simulation._batches import EVERY_PANEL, Forced, SimulatedJobs, run_panels
from seqbias_jax.simulation._noise import panel_keys
from seqbias_jax.simulation._process import Job
from seqbias_jax.simulation._scenarios import ScenarioName, as_system
from seqbias_jax.simulation._system import System


def simulate(
    system: System | ScenarioName, *, panels: int, seed: int, run: int = 0
) -> pd.DataFrame:
    """Simulate a table of jobs.

    Panel i depends only on `seed`, `run` and i, so more panels extend a table.

    Args:
        system: A `System`, or a scenario's name.
        panels: The number of panels.
        seed: A whole number from 0, which fixes the noise.
        run: A whole number from 0. Each gives an independent replicate under the same seed.

    Returns:
        A frame with a row for each job. Its columns are the panel and the job's number, both from
        1, the arrival time, the covariates, the decision and the outcomes, as the system names
        them. A panel that ends before its first job has no rows.

    Raises:
        SpecificationError: If an argument is invalid, a method of the system cannot be traced or
            returns what `System` does not allow, or a panel has more than `max_jobs` jobs.

    Example:
        >>> visits = simulate("emergency-department", panels=5, seed=0)
        >>> visits["day"].nunique()
        5
    """
    return simulate_runs(system, panels=panels, seed=seed, runs=[run])[0]


def simulate_runs(
    system: System | ScenarioName, *, panels: int, seed: int, runs: Sequence[int]
) -> tuple[pd.DataFrame, np.ndarray]:
    """Several runs in one table, and offsets: `runs[j]` is rows `offsets[j]` to `offsets[j + 1]`.

    Its panels are numbered from `j * panels + 1`; all else is as `simulate` gives it.
    """
    system = as_system(system)
    simulated = run_panels(system, keys_for(panels, seed, runs))
    panel_starts = np.concatenate([[0], np.cumsum(simulated.sizes)])
    return job_table(system, simulated), panel_starts[::panels]


def potential_outcomes(
    system: System | ScenarioName,
    forced: Mapping[int, int] | Mapping[tuple[int, int], int],
    *,
    panels: int,
    seed: int,
    run: int = 0,
) -> pd.DataFrame:
    """The table that `simulate` would give, from the same noise, had some decisions been forced.

    Args:
        system: A `System`, or a scenario's name.
        forced: A dict from a job's number k, for every panel, or from a pair `(panel, k)`, to 0 or
            1. Both count from 1, and a pair overrides a number. Forcing a job that does not arrive
            does nothing.
        panels: The number of panels.
        seed: A whole number from 0, which fixes the noise.
        run: A whole number from 0. Each gives an independent replicate under the same seed.

    Returns:
        A frame with the columns of `simulate`, and `natural_<decision>` for what would have been
        decided at each job. The decision column holds what was passed forward.

    Raises:
        SpecificationError: If `forced` is not as described, or for any reason that `simulate` has.

    Example:
        >>> world = potential_outcomes("judge", {1: 0, 2: 1}, panels=50, seed=0)
        >>> world.groupby("k")["granted"].mean().head(2).tolist()
        [0.0, 1.0]
    """
    system = as_system(system)
    keys = keys_for(panels, seed, [run])
    return job_table(system, run_panels(system, keys, _forced(forced, panels)), natural=True)


def keys_for(panels: int, seed: int, runs: Sequence[int]) -> np.ndarray:
    """The key of each panel of each run, once the user's arguments are checked."""
    panels = whole_number("panels", panels, 1)
    seed = whole_number("seed", seed, 0)
    return np.concatenate([panel_keys(seed, whole_number("run", run, 0), panels) for run in runs])


def _forced(forced: object, panels: int) -> Forced:
    """The user's `forced=`, checked, and counted from 0."""
    if not isinstance(forced, Mapping):
        raise SpecificationError("`forced=` must map job numbers to decisions, such as {3: 1}.")
    entries = []
    for place, value in forced.items():
        if isinstance(place, tuple) and len(place) == 2:
            panel, k = place
            valid = _counts_from_one(panel) and _counts_from_one(k) and panel <= panels
        else:
            panel, k = None, place
            valid = _counts_from_one(k)
        if not valid or value not in (0, 1):
            raise SpecificationError(
                f"`forced=` cannot hold {place!r}: {value!r}. Map k or (panel, k) to 0 or 1, with "
                f"jobs numbered from 1 and panels from 1 to {panels}."
            )
        entries.append((EVERY_PANEL if panel is None else panel - 1, k - 1, value))
    return Forced(*np.array(entries, np.int64).reshape(-1, 3).T)


def _counts_from_one(number: object) -> bool:
    return isinstance(number, numbers.Integral) and int(number) >= 1


def job_table(system: System, simulated: SimulatedJobs, natural: bool = False) -> pd.DataFrame:
    """A row for each job. With `natural`, it also has the decision that was not forced."""
    sizes = simulated.sizes
    panel = np.repeat(np.arange(1, len(sizes) + 1), sizes)
    k = np.arange(1, sizes.sum() + 1) - np.repeat(sizes.cumsum() - sizes, sizes)
    data = named_columns(system, panel, k, simulated.jobs, natural)
    labelled = {}
    may_be_coded = [*simulated.jobs.x, *simulated.jobs.y]
    for name, labels in system.categories.items():
        if name not in may_be_coded:
            raise SpecificationError(
                f"`categories` names '{name}', which is not a covariate or an outcome."
                + suggestion(name, may_be_coded)
            )
        labelled[name] = _categorical(name, data[name], labels)
    return pd.DataFrame(data | labelled, copy=False)


def named_columns(
    system: System, panel: np.ndarray, k: np.ndarray, jobs: Job, natural: bool = False
) -> dict[str, Array]:
    """The columns, in the order in which their values arise."""
    columns: list[tuple[str, Array]] = [
        (system.panel_column, panel),
        (system.order_column, k),
        (system.time_column, jobs.time),
        *jobs.x.items(),
    ]
    if natural:
        columns.append((f"natural_{system.decision_column}", jobs.natural.astype(np.int64)))
    columns += [(system.decision_column, jobs.a), *jobs.y.items()]
    repeated = [name for name, count in Counter(name for name, _ in columns).items() if count > 1]
    if repeated:
        raise SpecificationError(
            f"{type(system).__name__} has more than one column named {listing(repeated)}. Rename "
            "the covariate or outcome."
        )
    return dict(columns)


def _categorical(name: str, codes: Array, labels: Sequence[str]) -> pd.Categorical:
    if codes.dtype.kind != "i" or ((codes < 0) | (codes >= len(labels))).any():
        raise SpecificationError(
            f"'{name}' has {len(labels)} labels in `categories`, so its values must be "
            f"integers from 0 to {len(labels) - 1}, as noise.categorical() gives."
        )
    return pd.Categorical.from_codes(codes, list(labels), validate=False)
