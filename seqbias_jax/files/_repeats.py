"""Noticing that two files hold the same rows, which would then count twice."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

# Where a time or an id tells rows apart, so many in a row are in two files by no chance.
_SHORTEST_OVERLAP = 5
_NEARLY_ALL = 0.9  # of the distinct rows, which such a column tells apart by itself
# Rows such as a trial's number and a choice recur in every file, so only a long run is evidence.
_SHORTEST_RUN = 30
_MOST_SOUGHT = 20  # files that are looked for inside the longest


class _Repeat(NamedTuple):
    """Two files, by their places, and how many rows they share."""

    file: int
    other: int
    rows: int


def repeated_rows(frame: pd.DataFrame, file_of_row: np.ndarray, names: Sequence[str]) -> list[str]:
    """A warning, if files repeat each other's rows. `frame` has no column for the file's name."""
    columns = [_hashed(column) for _, column in frame.items()]
    rows = pd.util.hash_pandas_object(
        pd.DataFrame(dict(enumerate(columns))), index=False
    ).to_numpy()
    by_file = np.split(rows, np.searchsorted(file_of_row, range(1, len(names))))
    repeats = _copies(by_file)
    distinct = len(pd.unique(rows))
    if not repeats and distinct < len(rows):
        enough = max(_NEARLY_ALL * distinct, min(map(len, by_file)) + 1)
        if any(len(pd.unique(column)) >= enough for column in columns):
            repeats = _overlaps(rows, file_of_row)
        repeats = repeats or _inside_the_longest(by_file)
    if not repeats:
        return []
    file, other, count = repeats[0]
    what = f"has {count:,} rows that are also in"
    if count == len(by_file[file]) == len(by_file[other]):
        what = "is a copy of"
    more = f" The like holds for {len(repeats) - 1:,} more." if len(repeats) > 1 else ""
    return [
        f"{names[file]} {what} {names[other]}, so the same rows count twice, and standard errors "
        f"will be too small.{more} If that is not meant, give a pattern or a list that leaves "
        "the repeats out."
    ]


def _hashed(column: pd.Series) -> np.ndarray:
    """Each cell, less what two formats write differently: last digits, and a time's spelling."""
    if column.dtype.kind == "f":
        values = column.to_numpy(np.float64, na_value=np.nan)
        with np.errstate(over="ignore"):
            rounded = values.astype(np.float32)
        return pd.util.hash_array(np.where(values == np.trunc(values), values, rounded))
    if column.dtype.kind in "biumM":
        return pd.util.hash_pandas_object(column, index=False).to_numpy()
    try:
        codes, labels = pd.factorize(column)
    except TypeError:  # nested values
        codes, labels = pd.factorize(column.astype(str))
    texts = [str(x).casefold().replace("t", " ").removesuffix(" 00:00:00") for x in labels.tolist()]
    return pd.util.hash_array(np.array([*texts, ""], object), categorize=False)[codes]


def _copies(by_file: Sequence[np.ndarray]) -> list[_Repeat]:
    first_with: dict[bytes, int] = {}
    return [
        _Repeat(file, other, len(rows))
        for file, rows in enumerate(by_file)
        if len(rows) and (other := first_with.setdefault(rows.tobytes(), file)) != file
    ]


def _overlaps(rows: np.ndarray, file_of_row: np.ndarray) -> list[_Repeat]:
    first_file = pd.Series(file_of_row).groupby(rows, sort=False).transform("first").to_numpy()
    again = first_file != file_of_row
    couples, counts = np.unique([file_of_row[again], first_file[again]], axis=1, return_counts=True)
    run = np.cumsum(np.diff(np.where(again, file_of_row, -1), prepend=-2) != 0)
    long_runs = again & (np.bincount(run)[run] >= _SHORTEST_OVERLAP)
    is_clear = np.isin(couples[0], file_of_row[long_runs])
    found = zip(couples.T[is_clear], counts[is_clear], strict=True)
    return [_Repeat(file, other, count) for (file, other), count in found]


def _inside_the_longest(by_file: Sequence[np.ndarray]) -> list[_Repeat]:
    """The files that a merged one holds whole, and in their order."""
    longest = int(np.argmax(list(map(len, by_file))))
    merged = by_file[longest].tobytes()
    sought = [x for x, rows in enumerate(by_file) if x != longest and len(rows) >= _SHORTEST_RUN]
    found = [x for x in sought[:_MOST_SOUGHT] if by_file[x].tobytes() in merged]
    return [_Repeat(file, longest, len(by_file[file])) for file in found]
