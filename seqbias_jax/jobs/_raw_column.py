"""A column's raw cells, and their distinct values as tidy text."""

import datetime as dt
import keyword
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionDtype

from seqbias_jax._errors import DataError
from seqbias_jax.cells import BLANK

# Spaces that look like an ordinary one, and marks that cannot be seen at all.
_LOOK_ALIKE = dict.fromkeys([0xA0, *range(0x2000, 0x200B), 0x202F, 0x205F, 0x3000], " ")
_LOOK_ALIKE |= dict.fromkeys([0xAD, 0x200B, 0x200E, 0x200F, 0x2060, 0xFEFF], "")

# Yes and no as numbers, by their spelling in lower case.
TRUTH = dict.fromkeys(("true", "t", "yes", "y"), 1.0)
TRUTH |= dict.fromkeys(("false", "f", "no", "n"), 0.0)

_LONGEST_CODE = 3  # letters

# The kinds of NumPy type that say what their cells are: booleans, numbers, durations and times.
TYPED_KINDS = "biufmM"


@dataclass(frozen=True)
class RawColumn:
    """The cells of `series` at `rows`, or all of them."""

    name: str
    series: pd.Series  # the whole column, in the table's order
    rows: np.ndarray | None  # (cells,): positions in `series`
    row_label: Callable[[int], str]  # how a message names the row at a position

    @property
    def is_text(self) -> bool:
        """Whether the type alone does not say what the cells are."""
        return self.series.dtype.kind not in TYPED_KINDS

    def take(self, array: np.ndarray) -> np.ndarray:
        """The cells' own part of an array that runs along `series`."""
        return array if self.rows is None else array[self.rows]

    def where(self, flags: np.ndarray) -> str:
        """Name the table's first row among the flagged cells."""
        places = np.flatnonzero(flags)
        return self.row_label(int((places if self.rows is None else self.rows[places]).min()))

    def where_in_any_process(self, flags: np.ndarray) -> str:
        """Like `where`, for a label that only another process may hold."""
        return self.where(flags) if flags.any() else "a row in another process"

    def distinct(self) -> tuple[np.ndarray, pd.Index]:
        """Codes, -1 for missing, and the values that occur."""
        codes, values = self._factorized()
        if narrow_float(values.dtype):
            values = pd.Index(as_typed(values.to_numpy(narrow_float(values.dtype))))
        return codes, values

    def _factorized(self) -> tuple[np.ndarray, pd.Index]:
        if isinstance(self.series.dtype, pd.CategoricalDtype):
            codes, values = self.series.array.codes, self.series.cat.categories
        else:
            try:
                codes, values = pd.factorize(self.series)
            except TypeError as error:
                raise DataError(
                    f"Column '{self.name}' holds lists or other nested values. "
                    "Give each cell one number or one label."
                ) from error
            if self.rows is None:
                return codes, values
        codes = self.take(codes)
        used = np.zeros(len(values) + 1, dtype=bool)  # the last slot takes the code -1
        used[codes] = True
        if used[:-1].all():
            return codes.astype(np.int32), values
        return recode(codes, np.cumsum(used[:-1]) - 1), values[used[:-1]]

    def labels(self) -> tuple[np.ndarray, list[str]]:
        """Like `distinct`, as trimmed text, in which a blank is missing."""
        codes, values = self.distinct()
        places: dict[str, int] = {}
        mapping = [
            -1 if label in BLANK else places.setdefault(label, len(places))
            for label in map(as_text, values.tolist())
        ]
        if len(places) < len(mapping):  # some values are blank, or are spelt alike
            codes = recode(codes, mapping)
        return codes, list(places)


def recode(codes: np.ndarray, mapping: Sequence[int] | np.ndarray) -> np.ndarray:
    """Look codes up in `mapping`; -1 stays -1."""
    return np.append(np.asarray(mapping, dtype=np.int32), np.int32(-1))[codes]


def spread(codes: np.ndarray, numbers: Sequence[float] | np.ndarray) -> np.ndarray:
    """Look codes up in `numbers`; -1 becomes NaN."""
    return np.append(np.asarray(numbers, dtype=np.float64), np.nan)[codes]


def narrow_float(dtype: np.dtype | ExtensionDtype) -> str:
    """The name of a floating-point type that is narrower than float64, or ""."""
    return f"float{8 * dtype.itemsize}" if dtype.kind == "f" and dtype.itemsize < 8 else ""


def as_typed(narrow: np.ndarray) -> np.ndarray:
    """Narrow floats as the float64 of their shortest spelling: 0.7, and not 0.699999988."""
    return np.where(narrow == np.trunc(narrow), narrow, narrow.astype(str).astype(np.float64))


def in_expression(name: str) -> str:
    """A column's name as an expression must write it."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def as_text(value: object) -> str:
    """One spelling for a cell, whatever type it came in: 7, 7.0 and ' 7' are all '7'."""
    if isinstance(value, str):
        if not value.isascii():
            value = unicodedata.normalize("NFC", value.translate(_LOOK_ALIKE))
        return value.strip()
    if isinstance(value, bytes):
        return as_text(value.decode(errors="backslashreplace"))
    if isinstance(value, float | np.floating) and value.is_integer():
        return str(int(value))
    if isinstance(value, Decimal):
        return format(value, "f")
    if isinstance(value, dt.timedelta):
        return as_text(value.total_seconds())
    if isinstance(value, pd.Period):
        return str(value.start_time)
    return str(value)


def is_word(label: str) -> bool:
    """Whether its letter case means nothing. In short codes such as 'Aa' and 'aa', it matters."""
    usual = label in (label.lower(), label.upper(), label.title(), label.capitalize())
    return label.casefold() in ("yes", "no") or (usual and len(label) > _LONGEST_CODE)


def as_number(label: str) -> float:
    """The number that a label spells, or NaN."""
    try:
        # Python would read the id 2024_01 as a number.
        return np.nan if "_" in label else float(label.replace("−", "-"))
    except ValueError:
        return np.nan


def as_numbers(labels: Sequence[str]) -> np.ndarray:
    return np.fromiter(map(as_number, labels), np.float64, len(labels))
