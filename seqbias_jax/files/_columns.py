"""From a column of text cells to numbers, booleans or tidy text, parsing each spelling once."""

import datetime as dt
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from seqbias_jax._errors import listing, warn
from seqbias_jax.cells import EXACT_IN_FLOAT, MISSING, MISSING_NUMBER, SPREADSHEET_ERRORS, as_code
from seqbias_jax.files._numbers import Spellings, number_pattern, plain_amounts, translation
from seqbias_jax.files._options import CellOptions

# The text of each code in a column of Stata's or SPSS's. The reader's library chooses the codes'
# type, which is a number wherever they are used.
ValueLabels = Mapping[Any, str]

SHORT = np.dtype("S8")  # text that fits in one 64-bit integer
_BEYOND_INT64 = 2**63

# Text seldom holds many numbers, and a million timestamps need not all be tried. So about
# `_PROBES` labels are tried first. If `_ENOUGH_PROBES` of them are not blank and none is a number,
# the column is text.
_PROBES = 200
_ENOUGH_PROBES = 100

ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_PADDED = re.compile(r"0\d+")
_NO_FLOAT = re.compile(r"\d+[eE]\d{3,}|\d{16,}")  # would overflow or be rounded
_WHOLE = re.compile(r"[-+]?\d+")


@dataclass(frozen=True)
class Cells:
    """A text column: `codes` index `labels`, and -1 is blank."""

    name: str
    codes: np.ndarray  # (rows,)
    labels: list[str]  # trimmed, so two may be equal and one may be empty

    @classmethod
    def of(cls, name: str, series: pd.Series) -> "Cells":
        codes, values = pd.factorize(series.to_numpy())
        return cls(name, _narrow(codes, len(values)), list(map(str.strip, values.tolist())))

    @classmethod
    def of_short(cls, name: str, series: pd.Series) -> "Cells | None":
        """From cells of eight bytes, hashed as integers. None if any may have been cut."""
        cells = np.ascontiguousarray(series.to_numpy(), SHORT)  # pandas 2 gives bytes as objects
        codes, values = pd.factorize(cells.view(np.uint64))
        labels = values.view(SHORT).tolist()
        if max(map(len, labels), default=0) == SHORT.itemsize:
            return None
        return cls(name, _narrow(codes, len(labels)), [label.decode().strip() for label in labels])

    @classmethod
    def stacked(cls, pieces: Sequence["Cells"]) -> "Cells":
        """One column from its piece in each file."""
        if len(pieces) == 1:
            return pieces[0]
        places: dict[str, int] = {}
        codes = [
            _look_up([places.setdefault(x, len(places)) for x in piece.labels], -1, piece.codes)
            for piece in pieces
        ]
        return cls(pieces[0].name, _narrow(np.concatenate(codes), len(places)), list(places))

    def __len__(self) -> int:
        return len(self.codes)


@dataclass
class TablePart:
    """What a reader makes of one file: columns that have a type, and text that has none yet."""

    name: str  # of the file, as messages spell it
    names: list[str]  # of the columns; one may repeat
    columns: list[Cells | pd.Series]
    first_row: int = 1  # of the data, among the file's rows
    nonblank: np.ndarray | None = None  # (rows,): which are not blank, or None if all
    delimiter: str | None = None
    evidence: Sequence[Spellings] = ()  # of the decimal mark
    value_labels: Mapping[str, ValueLabels] = field(default_factory=dict)  # by column

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0


def cell_text(cell: object) -> str:
    """A cell of any type as text, which is blank if it is missing."""
    if isinstance(cell, str):
        return cell.strip()
    if pd.isna(cell) is True:
        return ""
    if isinstance(cell, dt.timedelta):  # a clock time of 24:00 or later
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def _narrow(codes: np.ndarray, count: int) -> np.ndarray:
    """In the smallest signed type that holds the codes of `count` labels."""
    return codes.astype(np.min_scalar_type(-count - 1))


def sentinels(options: CellOptions) -> list[float]:
    """The numbers among `na_values`, so that -99 also stands for -99.0."""
    marks = [mark.replace(",", ".") for mark in options.na_values or ()]
    return [float(mark) for mark in marks if number_pattern(".", "").fullmatch(mark)]


def without_marks(column: pd.Series, options: CellOptions) -> pd.Series:
    """A column that has a type already, with a gap wherever it holds one of `na_values`."""
    if not options.na_values:
        return column
    marks: list[object] = [*options.na_values, *sentinels(options)]
    if column.dtype == np.float32:  # which holds 9.9 only roughly
        marks = list(np.array(sentinels(options), np.float32))
    elif column.dtype.kind == "M":
        dates = [mark for mark in options.na_values if ISO_DATE.match(mark)]
        stamps = (pd.to_datetime(date, format="ISO8601", errors="coerce") for date in dates)
        on_clocks = [stamp.tz_localize(None) for stamp in stamps if stamp is not pd.NaT]
        return column.mask(column.dt.tz_localize(None).isin(on_clocks))
    absent = column.isin(marks)
    if column.dtype.kind in "iu" and absent.any():
        column = column.convert_dtypes()  # so that a gap does not make floats of them
    return column.mask(absent)


def typed_column(
    cells: Cells, decimal: str, options: CellOptions, nonblank: np.ndarray | None
) -> pd.Series:
    """The column in its natural type. Gaps outside the `nonblank` rows do not count as missing."""
    given = options.na_values or frozenset()
    labels = ["" if label in given else label for label in cells.labels] if given else cells.labels
    if options.na_values != frozenset():
        labels = _without_errors(cells, labels)
    labels = plain_amounts(labels)
    is_number = number_pattern(decimal, options.thousands).fullmatch
    probes = [label for label in labels[:: len(labels) // _PROBES + 1] if label]
    if len(probes) < _ENOUGH_PROBES or any(map(is_number, probes)):
        numeric = np.array([is_number(label) is not None for label in labels], dtype=bool)
        words = {labels[place].casefold() for place in np.flatnonzero(~numeric)} - MISSING_NUMBER
        if numeric.any() and not words:
            labels = _respelt(labels, numeric, decimal, options, keep_others=False)
            if (numbers := _numbers(cells.codes, labels, nonblank)) is not None:
                return numbers
        elif numeric.any() and numeric.mean() > 0.5:
            # It stays text, so that a fit that uses it can name the cells that are not numbers.
            labels = _respelt(labels, numeric, decimal, options, keep_others=True)
        elif words and words <= {"true", "false"} and not numeric.any():
            return _booleans(cells.codes, labels, nonblank)

    missing = _missing_text(cells.name, labels, options) | {""}
    return text_column(cells.codes, [None if label in missing else label for label in labels])


def _without_errors(cells: Cells, labels: list[str]) -> list[str]:
    """The labels, with a blank for each of a spreadsheet's errors."""
    if not (errors := SPREADSHEET_ERRORS.intersection(labels)):
        return labels
    is_error = [label in errors for label in labels]
    warn(
        f"In column '{cells.name}', {_look_up(is_error, False, cells.codes).sum():,} of the cells "
        f"hold a spreadsheet's error ({listing(sorted(errors))}), and were read as missing."
    )
    return ["" if label in errors else label for label in labels]


def _respelt(
    labels: list[str], numeric: np.ndarray, decimal: str, options: CellOptions, *, keep_others: bool
) -> list[str]:
    """The `numeric` labels as Python writes numbers, or blank if they are among `na_values`."""
    table = translation(decimal, options.thousands)
    absent = set(sentinels(options))
    respelt = []
    for label, is_number in zip(labels, numeric, strict=True):
        if is_number:
            number = label.translate(table)
            respelt.append("" if float(number) in absent else number)
        else:
            respelt.append(label if keep_others else "")
    return respelt


def _booleans(codes: np.ndarray, labels: list[str], nonblank: np.ndarray | None) -> pd.Series:
    words = [label.casefold() for label in labels]
    flags = _look_up([word == "true" for word in words], False, codes)
    gaps = _look_up([word not in ("true", "false") for word in words], True, codes)
    return pd.Series(
        pd.arrays.BooleanArray(flags, gaps) if _any_nonblank(gaps, nonblank) else flags
    )


def text_column(codes: np.ndarray, labels: Sequence[str | None]) -> pd.Series:
    """In the type that this pandas gives to text: its `dtype="str"` may turn None into 'None'."""
    if all(label is None for label in labels):
        return pd.Series(np.full(len(codes), np.nan))
    distinct = pd.Series([np.nan if label is None else label for label in labels])
    return pd.Series(distinct.array.take(codes, allow_fill=True), dtype=distinct.dtype, copy=False)


def _look_up(
    values: Sequence[object], blank: object, codes: np.ndarray, dtype: type | None = None
) -> np.ndarray:
    """Each code's value, and `blank` for -1."""
    return np.array([*values, blank], dtype=dtype)[codes]


def _any_nonblank(gaps: np.ndarray, nonblank: np.ndarray | None) -> bool:
    return bool((gaps if nonblank is None else gaps & nonblank).any())


def _numbers(codes: np.ndarray, labels: list[str], nonblank: np.ndarray | None) -> pd.Series | None:
    """The numbers, or None if they may be ids, which conversion would alter or merge."""
    filled = set(labels) - {""}
    if any(map(_PADDED.fullmatch, filled)):
        return None
    if all(map(_WHOLE.fullmatch, filled)):
        integers = [int(label or 0) for label in labels]
        largest = max(map(abs, integers))
        if largest >= _BEYOND_INT64:
            return None
        values = _look_up(integers, 0, codes, np.int64)
        gaps = _look_up([not label for label in labels], True, codes)
        if not _any_nonblank(gaps, nonblank):
            return pd.Series(values, copy=False)
        if largest >= EXACT_IN_FLOAT:
            return pd.Series(pd.arrays.IntegerArray(values, gaps))
        return pd.Series(np.where(gaps, np.nan, values), copy=False)
    # 1.10 and 1.1, or 1e5 and 10e4, are two ids; 1 and 1.0 are one.
    distinct = {as_code(x) if x[-1] in "0." else x for x in filled}
    numbers = {float(label) for label in distinct}
    if len(numbers) < len(distinct - {"-0"}) or any(map(_NO_FLOAT.fullmatch, distinct)):
        return None
    return pd.Series(_look_up([float(x or "nan") for x in labels], np.nan, codes), copy=False)


def _missing_text(name: str, labels: list[str], options: CellOptions) -> set[str]:
    """The labels that mean missing in a column of text."""
    if options.na_values == frozenset():
        return set()
    missing = set(MISSING.intersection(labels))
    if not missing:
        return missing
    others = set(labels) - missing - {""}
    if "+" in others:  # a scale such as -, +, ++
        missing -= {"-", "--"}
    # Among codes of two capitals, NA may be Namibia or North America.
    if "NA" in missing - (options.na_values or set()) and len(others) > 2:
        initials = sum(len(x) == 2 and x.isalpha() and x.isupper() for x in others)
        if 2 * initials > len(others):
            warn(
                f"In column '{name}', 'NA' was read as missing, though it looks like the other "
                "values. To keep it, set `na_values=` to ''."
            )
    return missing
