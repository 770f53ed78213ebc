"""Putting each panel's jobs in order: as numbers or times, never alphabetically."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from seqbias_jax._errors import DataError
from seqbias_jax.cells import EXACT_IN_FLOAT, is_absent
from seqbias_jax.jobs._column_kinds import naive_times
from seqbias_jax.jobs._measure import MeasureKind
from seqbias_jax.jobs._raw_column import RawColumn, as_numbers, in_expression, spread
from seqbias_jax.jobs._text_times import read_times

# An "instant" is a time that has a zone, so daylight saving cannot disturb its order.
_KeyKind: TypeAlias = MeasureKind | Literal["instant"]


@dataclass(frozen=True)
class Key:
    """One order column as sortable numbers, once for each way in which it can be read."""

    name: str
    readings: list[np.ndarray]  # each (rows,); several if day and month cannot be told apart
    missing: np.ndarray  # (rows,)
    kind: _KeyKind = "number"
    per_second: float = 1.0  # how many of the readings' units make a second, if they are times
    warnings: tuple[str, ...] = ()  # warnings about how its text was read

    def keep(self, kept: np.ndarray) -> "Key":
        readings = [reading[kept] for reading in self.readings]
        return replace(self, readings=readings, missing=self.missing[kept])


def needs_parsing(column: RawColumn) -> bool:
    """Whether it is text. An ordered categorical is not, since it has its own order."""
    return column.is_text and not getattr(column.series.dtype, "ordered", False)


def typed_key(column: RawColumn) -> Key:
    """Integers and timestamps stay integers, as float64 would tie their last digits."""
    series = column.series
    missing = column.take(series.array.isna())
    kind: _KeyKind = "number"
    per_second = 1.0
    if isinstance(series.dtype, pd.CategoricalDtype):
        values = series.array.codes
        kind = "category"
    elif series.dtype.kind in "mM":
        times = naive_times(series)
        values = times.view(np.int64)
        if isinstance(series.dtype, pd.DatetimeTZDtype):
            kind = "instant"
        else:
            kind = "time" if times.dtype.kind == "M" else "duration"
        per_second = float(np.timedelta64(1, "s") / np.ones(1, f"m8[{series.dt.unit}]")[0])
    elif isinstance(series.dtype, np.dtype):
        values = series.to_numpy()
    else:
        values = series.to_numpy(dtype=series.dtype.numpy_dtype, na_value=0)
    values = column.take(values)
    if values.dtype.kind == "f":
        missing = missing | np.isnan(values)
        _refuse_infinite(column, values)
    return Key(column.name, [values], missing, kind, per_second)


def text_key(column: RawColumn, codes: np.ndarray, labels: list[str]) -> Key:
    """`labels` may go on with other processes' labels, which help to tell day from month."""
    present = np.flatnonzero([not is_absent(label) for label in labels])
    readings, kind, warnings = _read_labels([labels[place] for place in present], column.name)
    unread = np.isnan(readings[0])
    if unread.any():
        first = present[unread][0]
        where = column.where_in_any_process(codes == first)
        raise DataError(
            f"The order column '{column.name}' holds '{labels[first]}' in {where}, which is not a "
            "number, a date or a time, or is not written like the other cells. Text is never "
            "sorted alphabetically. Correct the cell, name another column in `order=`, or in "
            "Python make this one an ordered categorical."
        )
    keys = []
    for reading in readings:
        by_label = np.full(len(labels), np.nan)
        by_label[present] = reading
        keys.append(spread(codes, by_label))
    _refuse_infinite(column, keys[0])
    return Key(column.name, keys, np.isnan(keys[0]), kind, warnings=warnings)


def _read_labels(
    labels: list[str], name: str
) -> tuple[list[np.ndarray], _KeyKind, tuple[str, ...]]:
    """As numbers, or as times if more of them can be read so. NaN marks those that cannot."""
    numbers = as_numbers(labels)
    unread = np.isnan(numbers)
    if unread.any():
        times = read_times(labels)
        if np.isnan(times.readings[0]).sum() < unread.sum():
            zoned = times.kind == "time" and times.offsets is not None
            return (
                times.readings,
                "instant" if zoned else times.kind,
                times.warnings(in_expression(name)),
            )
    elif labels and np.abs(numbers).max() >= EXACT_IN_FLOAT and all(map(str.isdecimal, labels)):
        # As floats some would tie, so their ranks stand for them.
        integers = np.array([int(label) for label in labels], dtype=object)
        _, ranks = np.unique(integers, return_inverse=True)
        return [ranks.astype(np.float64)], "category", ()
    return [numbers], "number", ()


def sort_jobs(panel: np.ndarray, keys: Sequence[Key], notes: list[str]) -> np.ndarray | None:
    """The stable sort by panel and keys, or None if they are sorted already."""
    notes += [warning for key in keys for warning in key.warnings]
    first, *others = itertools.product(*(key.readings for key in keys))
    order, ties = _sort([panel, *first])
    for other in others:
        other_order, _ = _sort([panel, *other])
        if not _same_order(other_order, order):
            name = next(key.name for key in keys if len(key.readings) > 1)
            raise DataError(
                f"The dates in '{name}' can be read with the day or the month first (or with "
                "the year first, if it has two digits), and the order of the jobs depends on "
                "which. Write them as 2024-01-31, or in Python convert them with "
                "pandas.to_datetime and a format."
            )
    if keys and ties:
        notes.append(
            f"{ties:,} of the jobs tie with the job before them in the order; ties were left in "
            "row order. If that is not the true order, add a column to `order=` that breaks them."
        )
    return order


def _same_order(one: np.ndarray | None, other: np.ndarray | None) -> bool:
    if one is None or other is None:
        return one is other
    return np.array_equal(one, other)


def _refuse_infinite(column: RawColumn, values: np.ndarray) -> None:
    infinite = np.isinf(values)
    if infinite.any():
        raise DataError(
            f"The order column '{column.name}' is infinite in {column.where(infinite)}. "
            "Give that job its real place, or remove the row if it is only padding."
        )


def _ties_if_sorted(keys: Sequence[np.ndarray]) -> int | None:
    """How many rows tie with the one before in every key, or None if they are not sorted."""
    tied = np.ones(max(len(keys[0]) - 1, 0), dtype=bool)
    for key in keys:
        if (tied & (key[1:] < key[:-1])).any():
            return None
        tied &= key[1:] == key[:-1]
    return int(np.count_nonzero(tied))


def _sort(keys: Sequence[np.ndarray]) -> tuple[np.ndarray | None, int]:
    """The order, or None if it is the present one, and the ties. The first key is the panel."""
    ties = _ties_if_sorted(keys)
    if ties is not None:
        return None, ties
    # Most tables are in time order within each panel, and need only their panels gathered.
    order = _by_panel(keys[0])
    ties = _ties_if_sorted([key[order] for key in keys])
    if ties is None:
        order = order[np.lexsort([key[order] for key in reversed(keys)])]
        ties = _ties_if_sorted([key[order] for key in keys])
    return order, ties or 0


def _by_panel(panel: np.ndarray) -> np.ndarray:
    """A stable sort in linear time: NumPy uses a radix sort for 16-bit keys."""
    order = np.argsort(panel.astype(np.uint16), kind="stable")
    if panel.max(initial=0) >= 2**16:
        order = order[np.argsort((panel[order] >> 16).astype(np.uint16), kind="stable")]
    return order
