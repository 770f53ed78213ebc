"""Which jobs make a usable pair with the job `lag` later, and why the others do not."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from seqbias_jax._errors import DataError
from seqbias_jax.design._compute import EDGE
from seqbias_jax.design._jobs import Jobs
from seqbias_jax.design._values import Gather


class Usable(NamedTuple):
    mask: np.ndarray  # over jobs
    dropped: dict[str, int]  # pairs, by cause; a pair may be missing in several columns
    notes: list[str]


@dataclass(frozen=True, eq=False)
class Pairs:
    """A set of pairs. Counts and unit numbers cover all processes; arrays, only this one's."""

    jobs: np.ndarray  # job k of each pair
    unit: np.ndarray  # its place in `units`
    units: np.ndarray  # the table's units that have a pair, as places among all of them
    count: int
    n_panels: int
    short_panels: int  # too short for any pair
    emptied_panels: int  # long enough, but all their pairs were dropped


def usable_pairs(
    jobs: Jobs,
    lag: int,
    eligible: np.ndarray | None,
    gaps: Iterable[Mapping[str, np.ndarray]],
    strict: bool,
    gather: Gather,
) -> Usable:
    """Drop the pairs that are not eligible, then those with a gap. `strict` refuses missing."""
    mask, own = jobs.remaining >= lag, Counter[str]()
    causes: dict[str, np.ndarray] = {}
    for cause, lacking in (item for found in gaps for item in found.items()):
        causes[cause] = causes[cause] | lacking if cause in causes else lacking
    by_design = {"not eligible": None if eligible is None else eligible == 0}
    by_design[EDGE] = causes.pop(EDGE, None)
    for cause, out in by_design.items():
        if out is not None:
            own[cause] = int(np.count_nonzero(mask & out))
            mask &= ~out
    lost, missing = np.zeros_like(mask), Counter[str]()
    for name, lacking in causes.items():
        missing[name] = int(np.count_nonzero(mask & lacking))
        lost |= mask & lacking
    mask &= ~lost
    first = jobs.row_label(int(lost.argmax())) if lost.any() else ""
    shares = gather((own, missing, np.count_nonzero(lost), np.count_nonzero(mask), first))
    own, missing = (sum((share[i] for share in shares), Counter[str]()) for i in (0, 1))
    n_lost, kept = (sum(share[i] for share in shares) for i in (2, 3))
    dropped = dict(own) | {f"missing {name}": count for name, count in missing.most_common()}
    by_column = ", ".join(f"'{name}' in {count:,}" for name, count in missing.most_common())
    if n_lost and strict:
        raise DataError(
            f"Values are missing in {n_lost:,} of the pairs: {by_column}. The first such pair "
            f"starts at {next(share[4] for share in shares if share[4])}. Fill them in, or set "
            "`missing=` to 'drop'."
        )
    if not kept:
        raise DataError(_no_pairs(lag, dropped))
    if not all(share[3] for share in shares):
        raise DataError("A process has no usable pairs. Give each process some of the panels.")
    note = f"Dropped {n_lost:,} of {n_lost + kept:,} pairs for missing values: {by_column}."
    return Usable(mask, dropped, [note] if n_lost else [])


def _no_pairs(lag: int, dropped: Mapping[str, int]) -> str:
    if not dropped:
        return (
            f"There are no usable pairs: no panel has more than {lag} job{'s' * (lag != 1)}. "
            "Check that `panel=` groups the jobs, or lower `lag=`."
        )
    causes = ", ".join(f"{cause} ({count:,})" for cause, count in dropped.items())
    return (
        f"There are no usable pairs: all were dropped, for {causes}. Check `eligible=`, remove "
        "the terms that are missing, or give past() a fill."
    )


def all_units(jobs: Jobs, gather: Gather) -> tuple[pd.Index, np.ndarray]:
    """Every process's independent units, sorted, and the place of each of this process's."""
    parts = gather(jobs.unit_ids)
    if len(parts) == 1:
        return jobs.unit_ids, np.arange(len(jobs.unit_ids), dtype=np.int32)
    ids = parts[0].append(parts[1:])
    try:
        ordered = ids.sort_values()
    except TypeError:
        ordered = ids
    # Rows must stay sorted by unit, and text ids that read as numbers have an order of their own.
    if not all((np.diff(ordered.get_indexer(part)) > 0).all() for part in parts):
        ordered = ids
    return ordered, ordered.get_indexer(jobs.unit_ids).astype(np.int32)


def make_pairs(jobs: Jobs, lag: int, mask: np.ndarray, places: np.ndarray, gather: Gather) -> Pairs:
    """The pairs in `mask`. `places` comes from `all_units`."""
    chosen = np.flatnonzero(mask)
    sizes = np.diff(np.searchsorted(chosen, jobs.starts))
    unit = places[jobs.unit_of_panel]
    short = np.count_nonzero(np.diff(jobs.starts) <= lag)
    counts = [len(chosen), np.count_nonzero(sizes), short, np.count_nonzero(sizes == 0) - short]
    shares = gather((unit[sizes > 0], counts))
    units = np.flatnonzero(np.bincount(np.concatenate([used for used, _ in shares])))
    totals = np.sum([counts for _, counts in shares], axis=0).tolist()
    own = np.searchsorted(units, unit).astype(np.int32)
    return Pairs(chosen, np.repeat(own, sizes), units, *totals)
