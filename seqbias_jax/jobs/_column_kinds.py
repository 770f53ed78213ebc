"""Deciding whether a column holds numbers, times or categories, and converting it.

Once it leaves the user's table, a column takes one of two forms: a float64 array or `Categories`.
"""

import datetime as dt
import heapq
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionDtype

from seqbias_jax._errors import DataError
from seqbias_jax._runtime.processes import anywhere, gather, total
from seqbias_jax.cells import as_code, is_absent
from seqbias_jax.jobs._measure import (
    CATEGORY,
    DAY,
    DURATION,
    HOUR,
    NUMBER,
    TIME,
    Measure,
    TwoParts,
    epoch_seconds,
)
from seqbias_jax.jobs._raw_column import (
    TRUTH,
    TYPED_KINDS,
    RawColumn,
    as_numbers,
    as_text,
    in_expression,
    is_word,
    narrow_float,
    recode,
    spread,
)
from seqbias_jax.jobs._text_times import DATE_PROBES, Times, is_date, read_times, same_dates


@dataclass(frozen=True)
class Categories:
    """A categorical column: `codes` index `levels`, and -1 is missing."""

    codes: np.ndarray  # (jobs,)
    levels: tuple[Any, ...]  # text, numbers, booleans or times, as the column holds them


# A numeric column is a float64 array in which NaN is missing.
Values: TypeAlias = np.ndarray | Categories


class Labelled(str):
    """A level that is a Stata or SPSS value label. Where a number is needed, it is its `code`."""

    code: float


def with_codes(values: Categories, codes: Mapping[str, float]) -> Categories:
    """Give the levels their codes, if all have one. Yes and no stay 1 and 0, however coded."""
    codes = {as_text(text): code for text, code in codes.items()}
    if any(level not in codes for level in values.levels):
        return values
    if all(level.casefold() in TRUTH for level in values.levels):
        return values
    levels = tuple(map(Labelled, values.levels))
    for level in levels:
        level.code = codes[level]
    return Categories(values.codes, levels)


# A number with a unit, a symbol or a separator that `float` cannot read, such as
# 1,5 or $12 or 40% or 12 min.
_AMOUNT = re.compile(r"[<>≤≥~$€£(]?=?\s*[-+]?\d[\d.,'\s]*(?:[%$€£)]|\s[^\W\d]{1,7})?")
# With this many distinct numbers a column is a measurement, however many cells are not numbers.
_MANY = 15
_TIME_OF_DAY = re.compile(r"(?:[01]\d|2[0-3])(?::\d\d){1,2}")
# What pandas calls a column of Python objects that are numbers already.
_NUMERIC_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
_FARTHEST_EAST = 14 * HOUR  # no zone is further ahead of UTC


class ColumnForm(NamedTuple):
    """How a column is wanted."""

    categorical: bool = False  # as categories, even if its cells are numbers
    times: bool = False  # as times, though its type says that its dates are categories
    wall_clock: bool = False  # times that have a zone are otherwise in UTC
    two_parts: TwoParts = ""  # how to read text such as 12:30


def convert(column: RawColumn, form: ColumnForm) -> tuple[Values, Measure]:
    """The column's values, as numbers or as categories, and what they stand for.

    Each process may hold the column in a different type, and all must decide alike.
    """
    if form.times and isinstance(column.series.dtype, pd.CategoricalDtype):
        column = replace(column, series=column.series.astype(column.series.cat.categories.dtype))
    dtype = column.series.dtype
    declared_here = isinstance(dtype, pd.CategoricalDtype)
    cell_dtype = dtype.categories.dtype if declared_here else dtype
    declared = anywhere(declared_here)
    as_categories = form.categorical or declared

    measures = gather(_typed_measure(dtype) if cell_dtype.kind in TYPED_KINDS else None)
    typed_measures = [measure for measure in measures if measure is not None]
    if len(typed_measures) == len(measures):  # no process holds text
        if as_categories:
            dated = anywhere(cell_dtype.kind == "M")
            return _typed_categories(column), replace(CATEGORY, holds_dates=dated)
        measure = next((measure for measure in typed_measures if measure != NUMBER), NUMBER)
        return _numbers(column, form.wall_clock), measure

    codes, labels = column.labels()
    counts = _label_counts(codes, labels)
    if not as_categories and (numbers := _text_numbers(column, codes, counts, form)):
        return numbers
    dated = declared and any(map(is_date, heapq.nsmallest(DATE_PROBES, counts)))
    categories = _text_categories(codes, labels, counts, keep_order=declared_here)
    return categories, replace(CATEGORY, holds_dates=dated)


def _label_counts(codes: np.ndarray, labels: list[str]) -> Counter[str]:
    """Each label's cells in all processes. This one's labels come first, so `codes` index them."""
    local = np.bincount(codes + 1, minlength=len(labels) + 1)[1:]
    counts: Counter[str] = Counter(dict.fromkeys(labels, 0))
    counts.update(total(Counter(dict(zip(labels, local.tolist(), strict=True)))))
    return counts


def _text_numbers(
    column: RawColumn, codes: np.ndarray, counts: Counter[str], form: ColumnForm
) -> tuple[np.ndarray, Measure] | None:
    """Each cell's number, or None if the text or the Python objects are categories."""
    objects = set(gather(pd.api.types.infer_dtype(column.series)))
    # Booleans with gaps arrive as objects.
    booleans = set(counts) <= {"True", "False"} and "boolean" in objects
    by_label = _measurements(column, codes, counts, booleans, form)
    if by_label is None:
        return None
    numbers, measure = by_label
    if "timedelta" in objects:
        measure = DURATION
    elif objects.isdisjoint(_NUMERIC_OBJECTS):
        measure = replace(measure, like_codes=_like_codes(counts, numbers, measure))
        if not measure.is_temporal:
            measure = replace(measure, codes_collide=_codes_collide(list(counts), numbers))
    return spread(codes, numbers), measure


def _text_categories(
    codes: np.ndarray, labels: list[str], counts: Counter[str], *, keep_order: bool
) -> Categories:
    """Each level has one spelling. They are sorted, unless the labels' order is to be kept."""
    spelling = _spellings(counts)
    levels = list(dict.fromkeys(spelling[label] for label in labels))
    if not keep_order:
        levels = [levels[place] for place in sort_labels(levels)]
    places = {level: place for place, level in enumerate(levels)}
    return Categories(recode(codes, [places[spelling[label]] for label in labels]), tuple(levels))


def sort_labels(labels: list[str]) -> list[int]:
    """The places of the labels in sorted order: numerical if all are numbers."""
    numbers = as_numbers(labels[:1])  # if the first is text, the rest need not be tried
    if not np.isnan(numbers).any():
        numbers = as_numbers(labels)
    if np.isnan(numbers).any():
        return sorted(range(len(labels)), key=labels.__getitem__)
    # Integers too long for a float compare rightly as text.
    return sorted(range(len(labels)), key=list(zip(numbers, labels, strict=True)).__getitem__)


def _typed_measure(dtype: np.dtype | ExtensionDtype) -> Measure:
    if dtype.kind == "M":
        return replace(TIME, zone=getattr(dtype, "tz", None))
    return DURATION if dtype.kind == "m" else Measure(precision=narrow_float(dtype))


def _numbers(column: RawColumn, wall_clock: bool) -> np.ndarray:
    series = column.series
    if wall_clock and isinstance(series.dtype, pd.DatetimeTZDtype):
        series = series.dt.tz_localize(None)
    if series.dtype.kind in "mM":
        return epoch_seconds(column.take(naive_times(series)))
    if isinstance(series.dtype, np.dtype):
        return column.take(series.to_numpy()).astype(np.float64, copy=False)
    return column.take(series.to_numpy(dtype=np.float64, na_value=np.nan))


def naive_times(series: pd.Series) -> np.ndarray:
    """A datetime64 array, in UTC if there is a zone, or a timedelta64 array."""
    zoned = isinstance(series.dtype, pd.DatetimeTZDtype)
    return (series.dt.tz_convert(None) if zoned else series).to_numpy()


def _typed_categories(column: RawColumn) -> Categories:
    codes, values = column.distinct()
    declared = isinstance(column.series.dtype, pd.CategoricalDtype)
    order = np.arange(len(values)) if declared else values.argsort()
    # One blank turns an integer column into floats, and must not rename its levels.
    levels = tuple(
        int(value) if isinstance(value, float) and value.is_integer() else value
        for value in values[order].tolist()
    )
    return Categories(recode(codes, np.argsort(order)), levels)


def _measurements(
    column: RawColumn, codes: np.ndarray, counts: Counter[str], booleans: bool, form: ColumnForm
) -> tuple[np.ndarray, Measure] | None:
    """A number for each label, or None if the labels are categories."""
    all_labels = list(counts)
    present = np.flatnonzero([not is_absent(label) for label in all_labels])
    labels = [all_labels[place] for place in present]
    cell_counts = np.array([counts[label] for label in labels])
    by_label = np.full(len(all_labels), np.nan)
    if not labels:
        return by_label, NUMBER
    if booleans:
        by_label[present] = [label == "True" for label in labels]
        return by_label, NUMBER

    def mostly(flags: np.ndarray) -> bool:
        """Whether the flagged labels fill most of the cells, or are many."""
        return bool(2 * cell_counts[flags].sum() > cell_counts.sum() or _many(flags))

    def refuse(unreadable: np.ndarray, kind: str) -> DataError:
        first = present[unreadable][0]
        count = cell_counts[unreadable].sum()
        where = column.where_in_any_process(codes == first)
        return DataError(
            f"Column '{column.name}' seems to hold {kind}s, but {where} holds "
            f"'{all_labels[first]}', which cannot be read as one ({count:,} "
            "such in all). Correct or blank these cells; a file's marks for missing go in "
            "`na_values=`, and its way of writing numbers in `decimal=` and `thousands=`. "
            f"If the values are categories, write C({column.name})."
        )

    numbers = as_numbers(labels)
    measure = NUMBER
    unread = np.isnan(numbers)
    if unread.any():
        if mostly(~unread) or _many(np.array([bool(_AMOUNT.fullmatch(x)) for x in labels])):
            raise refuse(unread, "number")
        times = read_times(labels, form.two_parts)
        numbers, *others = times.readings
        unread = np.isnan(numbers)
        if not mostly(~unread):
            return None
        if unread.any():
            raise refuse(unread, "time")
        if others:
            raise DataError(
                f"Column '{column.name}' holds dates such as "
                f"'{labels[np.argmax(numbers != others[0])]}', in which day and month cannot be "
                f"told apart. Write them as 2024-01-31, or use C({column.name}) for categories."
            )
        measure = _text_measure(times, labels, in_expression(column.name))
        if form.wall_clock and times.offsets is not None:
            numbers = numbers + times.offsets
    by_label[present] = numbers
    return by_label, measure


def _text_measure(times: Times, labels: list[str], name: str) -> Measure:
    measure = Measure(times.kind, "seconds", warnings=times.warnings(name))
    if times.offsets is not None:
        usual = np.sort(times.offsets)[len(labels) // 2] % DAY  # `timezone` takes under a day
        if usual > _FARTHEST_EAST:
            usual -= DAY
        zone = dt.timezone(dt.timedelta(seconds=usual))
        return replace(measure, zone=zone, own_offsets=True)
    if (durations := times.durations) is not None and durations.short:
        of_day = all(map(_TIME_OF_DAY.fullmatch, labels))
        measure = replace(measure, read_as=durations.read_as, time_of_day=of_day)
        return replace(measure, two_part=durations.short)
    return measure


def _like_codes(counts: Counter[str], numbers: np.ndarray, measure: Measure) -> str:
    """Why text that reads as numbers may be codes. With two values, it makes no difference."""
    distinct = len(np.unique(numbers[~np.isnan(numbers)]))
    if distinct < 3:
        return ""
    padded = [x for x in counts if x[0] == "0" and len(x) > 1 and x.isdecimal()]
    if padded and not measure.is_temporal:
        return f"has leading zeros, as in '{min(padded)}'"
    few = distinct < _MANY and counts.total() >= 2 * distinct  # and they repeat
    return f"has only {distinct} distinct values" if few else ""


def _codes_collide(labels: list[str], numbers: np.ndarray) -> bool:
    """Whether different codes, such as 0414 and 414, are read as one number."""
    known = ~np.isnan(numbers)
    count = len(np.unique(numbers[known]))
    return count < known.sum() and count < len(set(map(as_code, compress(labels, known))))


def _many(flags: np.ndarray) -> bool:
    """Whether most of the distinct labels are flagged, and too many to be categories."""
    return bool(flags.sum() >= _MANY and flags.mean() > 0.5)


def _spellings(counts: Counter[str]) -> dict[str, str]:
    """Map 'yes' and 'YES' to the commoner, and a date to one spelling."""
    chosen: dict[str, str] = {}
    spelling = {}
    answers = all(label.casefold() in TRUTH for label in counts)
    for label in sorted(counts, key=lambda label: (-counts[label], label)):
        word = answers or is_word(label)
        spelling[label] = chosen.setdefault(label.casefold(), label) if word else label
    dates = same_dates(sorted(counts))
    return spelling | {label: spelling[shortest] for label, shortest in dates.items()}
