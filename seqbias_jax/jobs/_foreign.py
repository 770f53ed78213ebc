"""Columns of Arrow and Polars tables, as pandas would hold them."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    import polars as pl
    import pyarrow as pa


def from_arrow(column: "pa.Array | pa.ChunkedArray") -> pd.Series:
    import pyarrow as pa

    if pa.types.is_integer(column.type) and column.null_count:
        return _integers(column.fill_null(0).to_numpy(), column.is_null())
    series = column.to_pandas()
    if pa.types.is_dictionary(column.type) and not column.type.ordered:
        # A dictionary's order is often that of first appearance, which no result may depend on.
        return series.cat.reorder_categories(series.cat.categories.sort_values())
    return series


def from_polars(column: "pl.Series") -> pd.Series:
    """Convert without pyarrow, which Polars users need not have."""
    import polars as pl

    if isinstance(column.dtype, pl.Enum):
        codes = column.to_physical().cast(pl.Int64).fill_null(-1).to_numpy()
        levels = column.dtype.categories.to_list()
        return pd.Series(pd.Categorical.from_codes(codes, levels, ordered=True))
    if column.dtype == pl.Categorical:
        return pd.Series(column.cast(pl.String).to_numpy(), dtype="category")
    if column.dtype == pl.Int128:  # which NumPy lacks
        column = column.cast(pl.String)
    if column.dtype.is_integer() and column.null_count():
        return _integers(column.fill_null(0).to_numpy(), column.is_null())
    if column.dtype.is_nested():
        return pd.Series(column.to_list(), dtype=object)
    series = pd.Series(column.to_numpy(), copy=False)
    if zone := getattr(column.dtype, "time_zone", None):
        return series.dt.tz_localize("UTC").dt.tz_convert(zone)
    return series


def _integers(values: np.ndarray, missing: "pa.Array | pa.ChunkedArray | pl.Series") -> pd.Series:
    """Integers with gaps, which the default conversion would round through float64."""
    return pd.Series(pd.arrays.IntegerArray(np.array(values), np.array(missing, dtype=bool)))
