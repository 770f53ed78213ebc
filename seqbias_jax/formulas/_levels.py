"""Levels: finding one, making them from numbers, and agreeing on them across processes."""

import itertools
from collections.abc import Hashable, Sequence
from contextlib import suppress
from graphlib import CycleError, TopologicalSorter
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from seqbias_jax._runtime.processes import gather
from seqbias_jax.jobs import TRUTH, Categories, Labelled, Values, as_text, as_times

# One category of a column: usually text or a number, but a table's cell may hold anything.
Level: TypeAlias = Hashable


def find_level(levels: Sequence[Level], value: Level) -> int:
    """The index of a value, or -1. A file's levels may be text where a formula writes 2."""
    if value in levels:
        return levels.index(value)
    spellings = [str(level) for level in levels]
    for spelling in (str(value), as_text(value)):
        if spelling in spellings:
            return spellings.index(spelling)
    return -1


def with_level(values: Categories, level: Level) -> tuple[Categories, int]:
    """The same values and a level's code. A new level goes last."""
    code = find_level(values.levels, level)
    if code >= 0:
        return values, code
    return Categories(values.codes, (*values.levels, level)), len(values.levels)


def categorize(values: Values, logical: bool = False, dates: bool = False) -> Categories:
    """Each distinct number as a level: False or True if `logical`, and a day if `dates`."""
    if isinstance(values, Categories):
        return values
    known = np.isfinite(values)
    distinct, inverse = np.unique(values[known], return_inverse=True)
    codes = np.full(len(values), -1, np.int32)
    codes[known] = inverse
    if dates:
        return Categories(codes, tuple(np.datetime_as_string(as_times(distinct), "D").tolist()))
    if logical:
        return Categories(codes, tuple(distinct.astype(bool).tolist()))
    return Categories(codes, tuple(int(x) if x.is_integer() else x for x in distinct.tolist()))


def level_number(level: object) -> float | None:
    """The number that a level stands for: itself, its code, or 1 and 0 for yes and no."""
    if isinstance(level, Labelled):
        return level.code
    if isinstance(level, Real | np.bool_):
        return float(level)
    text = str(level).strip().casefold()
    return float(text) if text in ("0", "1") else TRUTH.get(text)


def present(values: Categories) -> list[Level]:
    """The levels that occur, in their order."""
    seen = np.zeros(len(values.levels) + 1, bool)  # the last slot takes the missing code, -1
    seen[values.codes] = True
    return [values.levels[code] for code in np.flatnonzero(seen[:-1])]


def all_levels(local: Sequence[Level]) -> list[Level]:
    """Every process's levels, in the order that one process with all the data would have."""
    by_process: list[Sequence[Any]] = gather(local)  # which may or may not be sortable
    merged = list(dict.fromkeys(level for levels in by_process for level in levels))
    if len(by_process) == 1:
        return merged
    with suppress(TypeError):
        if all(list(levels) == sorted(levels) for levels in by_process):
            return sorted(merged)
    # Declared categories have an order of their own, of which each process sees a part.
    graph: TopologicalSorter[Level] = TopologicalSorter({level: [] for level in merged})
    for levels in by_process:
        for earlier, later in itertools.pairwise(levels):
            graph.add(later, earlier)
    with suppress(CycleError):
        return list(graph.static_order())
    return merged


def is_missing(values: Values) -> np.ndarray:
    """Where there is no usable value, which includes an infinite one."""
    return values.codes < 0 if isinstance(values, Categories) else ~np.isfinite(values)
