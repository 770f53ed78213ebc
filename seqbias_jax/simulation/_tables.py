"""Simulated tables: as observed, under forced decisions, and for many runs at once."""

import numbers
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from seqbias_jax._arguments import whole_number
from seqbias_jax._errors import SpecificationError, listing, suggestion
from seqbias_jax.simulation._batches import Forced, Rows, run_panels
from seqbias_jax.simulation._noise import panel_keys
from seqbias_jax.simulation._scenarios import as_system
from seqbias_jax.simulation._system import System


def simulate(system: System | str, *, panels: int, seed: int, run: int = 0) -> pd.DataFrame:
    """Simulate a system, or a scenario by name, and return one row per job.

    Panels and jobs are numbered from 1. Panel i depends only on `seed`, `run` and i, so more
    panels extend a table, and each `run` is an independent replicate.

    >>> visits = simulate("emergency-department", panels=5, seed=0)
    >>> visits["day"].nunique()
    5
    """
    return simulate_runs(system, panels=panels, seed=seed, runs=[run])[0]


def simulate_runs(
    system: System | str, *, panels: int, seed: int, runs: Sequence[int]
) -> tuple[pd.DataFrame, np.ndarray]:
    """Several runs in one table, and offsets: `runs[j]` is rows `offsets[j]` to `offsets[j + 1]`.

    Its panels are numbered from `j * panels + 1`; all else is as `simulate` gives it.
    """
    system = as_system(system)
    rows = run_panels(system, keys_for(panels, seed, runs))
    offsets = np.concatenate([[0], np.cumsum(rows.sizes)])[::panels]
    return table(system, rows), offsets


def potential_outcomes(
    system: System | str,
    forced: Mapping[int, int] | Mapping[tuple[int, int], int],
    *,
    panels: int,
    seed: int,
    run: int = 0,
) -> pd.DataFrame:
    """The table that `simulate` would give, from the same noise, had some decisions been forced.

    `forced` maps a job's number k, or a pair (panel, k), to 0 or 1; a pair overrides a number.
    The decision column holds what was passed forward, and `natural_<decision>` what would have
    been decided at that job. Forcing a job that does not arrive does nothing.

    >>> world = potential_outcomes("judge", {1: 0, 2: 1}, panels=50, seed=0)
    >>> world.groupby("k")["granted"].mean().head(2).tolist()
    [0.0, 1.0]
    """
    system = as_system(system)
    keys = keys_for(panels, seed, [run])
    return table(system, run_panels(system, keys, _forced(forced, panels)), natural=True)


def keys_for(panels: int, seed: int, runs: Sequence[int]) -> np.ndarray:
    panels, seed = whole_number("panels", panels, 1), whole_number("seed", seed, 0)
    return np.concatenate([panel_keys(seed, whole_number("run", r, 0), panels) for r in runs])


def _forced(forced: Any, panels: int) -> Forced:
    if not isinstance(forced, Mapping):
        raise SpecificationError("`forced=` must map job numbers to decisions, such as {3: 1}.")
    entries = []
    for place, value in forced.items():
        parts = place if isinstance(place, tuple) and len(place) == 2 else (place,)
        counted = all(isinstance(part, numbers.Integral) and int(part) >= 1 for part in parts)
        panel, k = (0, *parts)[-2:]
        if not counted or panel > panels or value not in (0, 1):
            raise SpecificationError(
                f"`forced=` cannot hold {place!r}: {value!r}. Map k or (panel, k) to 0 or 1, with "
                f"jobs numbered from 1 and panels from 1 to {panels}."
            )
        entries.append((panel - 1, k - 1, value))
    return Forced(*np.array(entries, np.int64).reshape(-1, 3).T)


def table(system: System, rows: Rows, natural: bool = False) -> pd.DataFrame:
    """Label the rows, in the order in which their values arise."""
    sizes, jobs, _ = rows
    columns: list[tuple[str, Any]] = [
        (system.panel_column, np.repeat(np.arange(1, len(sizes) + 1), sizes)),
        (
            system.order_column,
            np.arange(1, sizes.sum() + 1) - np.repeat(sizes.cumsum() - sizes, sizes),
        ),
        (system.time_column, jobs.time),
        *jobs.x.items(),
        *(
            [(f"natural_{system.decision_column}", jobs.natural.astype(np.int64))]
            if natural
            else []
        ),
        (system.decision_column, jobs.a),
        *jobs.y.items(),
    ]
    repeated = [name for name, count in Counter(name for name, _ in columns).items() if count > 1]
    if repeated:
        raise SpecificationError(
            f"{type(system).__name__} has more than one column named {listing(repeated)}. Rename "
            "the covariate or outcome."
        )
    data = dict(columns)
    for name, labels in system.categories.items():
        if name not in jobs.x and name not in jobs.y:
            raise SpecificationError(
                f"`categories` names '{name}', which is not a covariate or an outcome."
                + suggestion(name, [*jobs.x, *jobs.y])
            )
        codes = data[name]
        if codes.dtype.kind != "i" or ((codes < 0) | (codes >= len(labels))).any():
            raise SpecificationError(
                f"'{name}' has {len(labels)} labels in `categories`, so its values must be "
                f"integers from 0 to {len(labels) - 1}, as noise.categorical() gives."
            )
        data[name] = pd.Categorical.from_codes(codes, list(labels), validate=False)
    return pd.DataFrame(data, copy=False)
