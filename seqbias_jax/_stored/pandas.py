"""pandas objects as parts that any supported pandas can put together, with or without pyarrow.

Pickles hold the names of these kinds and of their parts, so they must keep their meaning. A part
may be a simpler pandas object, which is taken apart in its turn.
"""

import datetime as dt
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray, ExtensionDtype

# The keywords of a kind's builder, in `_BUILDERS`.
Parts = dict[str, Any]

# pandas's arrays that have a mask, by the kind of their NumPy type.
_NULLABLE = {
    "i": pd.arrays.IntegerArray,
    "u": pd.arrays.IntegerArray,
    "f": pd.arrays.FloatingArray,
    "b": pd.arrays.BooleanArray,
}


def take_apart(value: object) -> tuple[str, Parts]:
    """The kind of a pandas object, and its parts."""
    if isinstance(value, pd.DataFrame):
        cells = [_cells(column) for _, column in value.items()]
        axes = {"index": value.index, "columns": value.columns}
        return "frame", {"cells": cells, **axes, "attrs": value.attrs}
    if isinstance(value, pd.Series):
        about = {"index": value.index, "name": value.name, "attrs": value.attrs}
        return "series", {"cells": _cells(value), **about}
    if isinstance(value, pd.RangeIndex):
        return "range", {name: getattr(value, name) for name in ("start", "stop", "step", "name")}
    if isinstance(value, pd.MultiIndex):
        return "levels", {name: list(getattr(value, name)) for name in ("levels", "codes", "names")}
    if isinstance(value, pd.Index):
        return "index", {"cells": _cells(value), "name": value.name}
    if isinstance(value, ExtensionArray):
        return _take_array_apart(value)
    if isinstance(value, ExtensionDtype):
        return "dtype", {"cells": pd.array([], dtype=value)}
    if value is pd.NA:
        return "missing", {}
    if value is pd.NaT or isinstance(value, pd.Timestamp | pd.Timedelta | pd.Period | pd.Interval):
        return "scalar", {"cells": _cells(pd.Index([value]))}
    raise TypeError(f"A pandas {type(value).__name__} cannot be stored.")


def put_together(kind: str, parts: Parts) -> object:
    """The reverse of `take_apart`."""
    return _BUILDERS[kind](**parts)


def _cells(column: pd.Series | pd.Index) -> np.ndarray | ExtensionArray:
    return np.asarray(column) if isinstance(column.dtype, np.dtype) else column.array


def _take_array_apart(array: ExtensionArray) -> tuple[str, Parts]:
    dtype = array.dtype
    if isinstance(dtype, pd.StringDtype):
        codes, labels = pd.factorize(array)
        codes = codes.astype(np.min_scalar_type(-len(labels) - 1))  # signed: -1 is missing
        return "text", {"codes": codes, "labels": list(labels), "nullable": dtype.na_value is pd.NA}
    if isinstance(dtype, pd.CategoricalDtype):
        about = {"categories": dtype.categories, "ordered": dtype.ordered}
        return "categorical", {"codes": array.codes, **about}
    if isinstance(dtype, pd.DatetimeTZDtype):
        return "times", {"utc": np.asarray(array.tz_convert(None)), "zone": _zone(dtype.tz)}
    if isinstance(dtype, pd.PeriodDtype):
        return "periods", {"ordinals": array.asi8, "dtype": dtype.name}
    if isinstance(dtype, pd.IntervalDtype):
        return "intervals", {"left": array.left, "right": array.right, "closed": array.closed}
    if type(array) in _NULLABLE.values():
        values = array.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        return "nullable", {"values": values, "missing": array.isna()}
    # Arrow's types and other libraries' come back as the nearest type that pandas has itself.
    return "array", {"data": np.asarray(array, dtype=object)}


def _zone(zone: dt.tzinfo) -> str | dt.tzinfo:
    """By name or offset if possible, since pandas 2 uses pytz and pandas 3 does not install it."""
    offset = zone.utcoffset(None)
    if offset is not None:
        return dt.timezone(offset)
    return getattr(zone, "key", None) or getattr(zone, "zone", None) or zone


def _series(
    cells: np.ndarray | ExtensionArray,
    index: pd.Index | None = None,
    name: Hashable = None,
    attrs: Mapping[Hashable, object] | None = None,
) -> pd.Series:
    series = pd.Series(cells, index, dtype=cells.dtype, name=name, copy=False)
    series.attrs = dict(attrs or {})
    return series


def _frame(
    cells: list[np.ndarray | ExtensionArray],
    index: pd.Index,
    columns: pd.Index,
    attrs: dict[Hashable, object],
) -> pd.DataFrame:
    """Built by position, since either axis may repeat a label."""
    frame = pd.DataFrame(dict(enumerate(map(_series, cells))), pd.RangeIndex(len(index)))
    frame.index = index
    frame.columns = columns
    frame.attrs = attrs
    return frame


def _text(codes: np.ndarray, labels: list[str], nullable: bool) -> np.ndarray | ExtensionArray:
    """In this pandas's type for text. The added "" makes it infer that even with no labels."""
    distinct = pd.Series([*labels, "", np.nan], dtype="string" if nullable else None)
    return _cells(distinct).take(codes)  # -1 takes the last, which is missing


_BUILDERS: dict[str, Callable[..., object]] = {
    "frame": _frame,
    "series": _series,
    "range": pd.RangeIndex,
    "levels": pd.MultiIndex,
    "index": lambda cells, name: pd.Index(cells, cells.dtype, name=name, tupleize_cols=False),
    "dtype": lambda cells: cells.dtype,
    "missing": lambda: pd.NA,
    "scalar": lambda cells: _series(cells).iloc[0],
    "text": _text,
    "categorical": pd.Categorical.from_codes,
    "times": lambda utc, zone: pd.array(utc).tz_localize("UTC").tz_convert(zone),
    "periods": lambda ordinals, dtype: pd.arrays.PeriodArray(ordinals, dtype=dtype),
    "intervals": pd.arrays.IntervalArray.from_arrays,
    "nullable": lambda values, missing: _NULLABLE[values.dtype.kind](values, missing),
    "array": pd.array,
}
