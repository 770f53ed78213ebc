"""CSV and its relatives: finding the delimiter, splitting the rows and checking their widths.

pandas splits the text. It is trusted with the numbers of columns that are plainly measurements;
other columns come back as their distinct spellings, so that ids such as 007 and 7 stay apart.
"""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Set
from dataclasses import dataclass
from itertools import islice
from typing import Literal, Protocol, TypeAlias

import numpy as np
import pandas as pd

from seqbias_jax._errors import DataError
from seqbias_jax.cells import MISSING
from seqbias_jax.files._columns import SHORT, Cells, TablePart, sentinels
from seqbias_jax.files._encoding import to_utf8
from seqbias_jax.files._header import (
    HEADER_SEARCH,
    WIDTH_FOR_FOOTNOTES,
    find_header,
    is_note,
    named_columns,
    note_footnote,
)
from seqbias_jax.files._loading import LoadedFile
from seqbias_jax.files._numbers import Spellings, marks_that_fit
from seqbias_jax.files._options import CellOptions, ReadOptions

# How pandas is to read a column: as numbers, or as text that does or does not fit in `SHORT`.
_Parsing: TypeAlias = Literal["int", "float", "short", "long"]

_SAMPLE = 1000  # rows, from which each column's `_Parsing` is chosen
# With fewer cells in the sample, or a smaller share of distinct ones, a column is read as text.
# That is always right, and costs little if there are few spellings to parse.
_FEWEST_CELLS = _SAMPLE // 2
_LEAST_DISTINCT = 1 / 4
_SCAN_BYTES = 2**18  # at a time, so that the temporaries stay small

# Not "category": pandas turns its levels into numbers, and so 007 into 7.
_TEXT = {"short": SHORT, "long": object}
_INTEGER = re.compile(r"-?[1-9]\d{0,17}|0")  # 18 digits always fit in int64
_ZERO = ord("0")


def read_csv(file: LoadedFile, options: ReadOptions) -> TablePart:
    data = _tidy(to_utf8(file, options.encoding), file.name)
    declared, data = _declared_delimiter(data)
    above = (options.header_row or 1) - 1
    delimiter = options.delimiter or declared or _find_delimiter(data, above, file)
    if delimiter == " " and data.startswith(b'"'):
        data = data.replace(b'\\"', b'""')  # how R's write.table escapes a quotation mark
    try:
        rows, last_lines = _first_rows(data, delimiter, above + _SAMPLE)
        start, names = find_header(rows[: above + HEADER_SEARCH], file, options)
        sample = rows[start:]
        if options.names is None and _has_row_names(data, delimiter, names, sample, file):
            names = ["", *names]
        if len(names) >= WIDTH_FOR_FOOTNOTES:
            data = _without_footnotes(data, delimiter, file)
        elif len(names) == 1 and not (options.delimiter or options.names):
            _note_one_column(rows, file)
        offset = _offset_after(data, last_lines[start - 1] if start else 0)
        body = _Body(file, data, delimiter, offset, rows_above=start, width=len(names))
        return _part(body, names, sample, options)
    except (csv.Error, pd.errors.ParserError) as error:
        if "memory" in str(error):
            raise MemoryError from error
        raise DataError(
            f"{file.name} cannot be split into cells ({str(error).strip()}). Probably a quotation "
            "mark is never closed, or the file was cut short. Correct it or export it again."
        ) from error


def _first_rows(data: bytes, delimiter: str, count: int) -> tuple[list[list[str]], list[int]]:
    """The rows, and the line on which each ends, since a quoted cell may span lines."""
    reader = _records(data, delimiter)
    rows, last_lines = [], []
    for row in islice(reader, count):
        rows.append(row)
        last_lines.append(reader.line_num)
    return rows, last_lines


def _offset_after(data: bytes, lines: int) -> int:
    stream = io.BytesIO(data)
    for _ in range(lines):
        stream.readline()
    return stream.tell()


def _note_one_column(rows: list[list[str]], file: LoadedFile) -> None:
    odd = [cell for row in rows for cell in row if not re.fullmatch(r"[\w.+-]*", cell.strip())]
    if odd:
        file.notes["delimiter"] = (
            f"{file.name} was read as one column, with cells such as {odd[0][:40]!r}, since no "
            "comma, semicolon, tab or pipe divides its rows. If it has several, set `delimiter=`."
        )


@dataclass(frozen=True)
class _Body:
    """The rows below the header."""

    file: LoadedFile
    data: bytes  # the whole text, as UTF-8 and without footnotes
    delimiter: str
    offset: int  # the byte at which the rows start
    rows_above: int  # the header and any titles
    width: int

    def parse(self, **keywords: object) -> pd.DataFrame:
        """The columns, named by their place. The keywords are for `pandas.read_csv`."""
        stream = io.BytesIO(self.data)
        stream.seek(self.offset)
        with warnings.catch_warnings():
            # Mixed types and ragged rows are both looked for afterwards.
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            warnings.simplefilter("ignore", pd.errors.ParserWarning)
            return pd.read_csv(
                stream,
                sep=self.delimiter,
                header=None,
                names=range(self.width),
                index_col=False,
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                **keywords,
            )

    def check_widths(self) -> None:
        _check_widths(self.data, self.delimiter, self.rows_above, self.width, self.file)

    def has_zero_padding(self) -> bool:
        """Whether any cell might be like 007. Times and dates such as 09:05 do not count."""
        if re.match(rb'"?0\d', self.data):  # with no header, nothing comes before the first cell
            return True
        raw = np.frombuffer(self.data, np.uint8)
        is_edge = np.zeros(256, dtype=bool)  # by byte: whether it can stand beside a cell
        is_edge[list(f'{self.delimiter}\r\n" '.encode())] = True
        # Look for four bytes: an edge, a zero, a digit, and an edge or a digit. So blocks overlap.
        for start in range(max(self.offset - 1, 0), len(raw), _SCAN_BYTES):
            block = raw[start : start + _SCAN_BYTES + 3]
            hits = np.flatnonzero((block[1:-1] == _ZERO) & _is_digit(block[2:]))
            hits = hits[is_edge[block[hits]]]
            after = block[np.minimum(hits + 3, len(block) - 1)]
            if (is_edge[after] | _is_digit(after)).any():
                return True
        return False


def _is_digit(characters: np.ndarray) -> np.ndarray:
    return characters - _ZERO < 10  # they are unsigned, so those before "0" wrap around


def _part(
    body: _Body, names: list[str], sample: list[list[str]], options: ReadOptions
) -> TablePart:
    if body.offset >= len(body.data):
        return TablePart(body.file.name, names, [])
    places = range(body.width)
    sampled = [[row[place].strip() for row in sample if place < len(row)] for place in places]
    point = options.decimal or ("," if body.delimiter == ";" else ".")
    by_column = options.of_columns(names)
    parsings = [
        _parsing(cells, point, cell_options)
        for cells, cell_options in zip(sampled, by_column, strict=True)
    ]
    too_wide = any(len(row) > body.width for row in sample)
    frame = _parse_whole_rows(body, parsings, point, too_wide)
    numbers, text = _numbers_and_text(body, frame, names, parsings)

    evidence = [
        Spellings(names[place], text[place].labels if place in text else sampled[place])
        for place in places
    ]
    nonblank = _nonblank_rows(len(frame), numbers, text)
    for place, column in numbers.items():
        if absent := sentinels(by_column[place]):
            numbers[place] = column.mask(column.isin(absent))
    columns = [text[place] if place in text else numbers[place] for place in places]
    return TablePart(
        body.file.name,
        *named_columns(names, columns),
        first_row=body.rows_above + 1,
        nonblank=nonblank,
        delimiter=body.delimiter,
        evidence=evidence,
    )


def _parse_whole_rows(
    body: _Body, parsings: list[_Parsing], point: str, too_wide: bool
) -> pd.DataFrame:
    """Parse, and check the rows' widths. That is slow, so it is done only if one may be wrong.

    `too_wide` says that a row is already known to have more cells than the header.
    """
    keywords = {
        "dtype": {place: _TEXT[how] for place, how in enumerate(parsings) if how in _TEXT},
        "na_values": {
            place: ["", *MISSING] if how == "float" else [""] for place, how in enumerate(parsings)
        },
        "decimal": point,
    }
    if not too_wide:
        try:
            frame = body.parse(**keywords)
        except pd.errors.ParserError as error:
            if "Expected" not in str(error):  # as in "Expected 3 fields in line 9, saw 4"
                raise
        else:
            if _may_have_short_rows(body, frame):
                body.check_widths()
            return frame
    body.check_widths()  # passes only if the cells beyond the header are blank
    return body.parse(**keywords, usecols=range(body.width))


def _may_have_short_rows(body: _Body, frame: pd.DataFrame) -> bool:
    """pandas pads one with blanks. Without quotes, a count of the delimiters can rule that out."""
    if not _has_blank(frame[body.width - 1]):
        return False
    expected = len(frame) * (body.width - 1)
    return b'"' in body.data or body.data.count(body.delimiter.encode(), body.offset) != expected


def _numbers_and_text(
    body: _Body, frame: pd.DataFrame, names: list[str], parsings: list[_Parsing]
) -> tuple[dict[int, pd.Series], dict[int, Cells]]:
    """The columns by place. Any that the sample misjudged are parsed again as text."""
    text = {}
    for place, how in enumerate(parsings):
        if how == "short" and (cells := Cells.of_short(names[place], frame.pop(place))):
            text[place] = cells
    padded = "int" in parsings and body.has_zero_padding()
    again = [
        place
        for place, how in enumerate(parsings)
        if (how == "short" and place not in text)
        or (how == "float" and frame[place].dtype.kind != "f")
        or (how == "int" and (padded or frame[place].dtype.kind != "i"))
    ]
    parsed = dict(frame.items())
    if again:
        parsed |= dict(body.parse(usecols=again, dtype=object, na_values=[""]).items())
    for place in [place for place in parsed if parsings[place] == "long" or place in again]:
        text[place] = Cells.of(names[place], parsed.pop(place))
    return parsed, text


def _parsing(cells: list[str], point: str, options: CellOptions) -> _Parsing:
    """How pandas should read a column that starts with these cells."""
    labels = set(cells) - MISSING - {""} - (options.na_values or set())
    if len(cells) >= _FEWEST_CELLS and len(labels) >= _LEAST_DISTINCT * len(cells):
        if all(map(_INTEGER.fullmatch, labels)):
            return "int"
        if _are_measurements(labels, point, options):
            return "float"
    return "short" if all(len(cell.encode()) < SHORT.itemsize for cell in set(cells)) else "long"


def _are_measurements(labels: Set[str], point: str, options: CellOptions) -> bool:
    """Whether they are plain decimals, which only `point` can read and which are not like ids."""
    is_plain = re.compile(rf"-?\d+(?:{re.escape(point)}\d+)?(?:[eE][-+]\d+)?").fullmatch
    if not all(map(is_plain, labels)):
        return False
    marks, _ = marks_that_fit(list(labels), options.thousands)
    if marks != {point}:
        return False
    # A last zero that other cells do without, as in 1.10 and 1.9, is the sign of an id.
    fractions = {label.partition(point)[2] for label in labels if "e" not in label.lower()}
    if len(set(map(len, fractions))) == 1:
        return True
    return not any(len(digits) > 1 and digits.endswith("0") for digits in fractions)


def _has_blank(column: pd.Series) -> bool:
    """Short text holds a blank as empty bytes, and any other column as NaN."""
    is_short = column.dtype.kind in "SO" and len(column) and isinstance(column.iloc[0], bytes)
    return bool((column.to_numpy() == b"").any() if is_short else column.hasnans)


def _nonblank_rows(
    count: int, numbers: dict[int, pd.Series], text: dict[int, Cells]
) -> np.ndarray | None:
    """Which rows are not blank, or None if all."""
    nonblank = np.zeros(count, dtype=bool)
    for place in sorted([*numbers, *text]):
        if place in text:
            nonblank |= np.array([*map(bool, text[place].labels), False])[text[place].codes]
        else:
            nonblank |= numbers[place].notna().to_numpy()
        if nonblank.all():
            return None
    return nonblank


def _tidy(data: bytes, name: str) -> bytes:
    """The text with lines that all end in a line feed. Markup is refused."""
    if re.match(rb"\s*(<\?xml|<html|<!doctype|<table)", data[:200], re.I):
        raise DataError(
            f"{name} holds a web page or XML, not delimited text. "
            "Open it in a spreadsheet, and save it as CSV or .xlsx."
        )
    data = data.removesuffix(b"\x1a")  # the end-of-file mark of DOS
    if b"\r" in data and data.count(b"\r") != data.count(b"\r\n"):
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data


def _without_footnotes(data: bytes, delimiter: str, file: LoadedFile) -> bytes:
    """Cut blank lines and notes, such as '(120 rows affected)', from the end."""
    end = len(data)
    notes = []
    while end:
        start = data.rfind(b"\n", 0, end - 1) + 1
        line = data[start:end].decode()
        cells = [cell for cell in next(_records(data[start:end], delimiter), []) if cell.strip()]
        ends_quoted_cell = line.count('"') % 2  # which began on an earlier line
        if cells and (ends_quoted_cell or not start or not is_note(cells)):
            break
        notes += cells
        end = start
    if notes:
        note_footnote(notes[-1], file)
    return data[:end]


_DECLARED = re.compile(rb'"?sep=([^\r\n])"?[,;\t]*\r?\n', re.IGNORECASE)
_QUOTED_WORDS = re.compile(rb'"[^"\n]*"( "[^"\n]*")+\r?\n')  # the header of R's write.table
_SCORED_ROWS = 200  # on which each delimiter is tried


class _Records(Protocol):
    """What `csv.reader` gives, whose type has no public name."""

    @property
    def line_num(self) -> int: ...

    def __iter__(self) -> Iterator[list[str]]: ...

    def __next__(self) -> list[str]: ...


def _records(data: bytes, delimiter: str) -> _Records:
    text = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="")
    return csv.reader(text, delimiter=delimiter, skipinitialspace=True)


def _declared_delimiter(data: bytes) -> tuple[str | None, bytes]:
    """Excel's first line `sep=;`, and the data with that line blank."""
    line = _DECLARED.match(data)
    return (line[1].decode(), b"\n" + data[line.end() :]) if line else (None, data)


def _find_delimiter(data: bytes, skip: int, file: LoadedFile) -> str:
    """The delimiter that splits most of the first rows into equally many cells."""
    if not skip and _QUOTED_WORDS.match(data):
        return " "

    def score(delimiter: str) -> tuple[int, int]:
        """How many rows it splits, and how many into the commonest width. Zeros if too few."""
        try:
            rows = list(islice(_records(data, delimiter), skip, skip + _SCORED_ROWS))
        except csv.Error:
            return 0, 0
        if delimiter == " " and len(rows) > 1 and len(rows[0]) + 1 == len(rows[1]):
            rows = rows[1:]  # row names have no heading
        # Only some rows may end in a delimiter, so any row that is split at all also counts.
        widths = Counter(len(row) for row in rows if len(row) > 1)
        filled = sum(map(any, rows))
        if 2 * widths.total() < filled or (delimiter == " " and len(widths) > 1):
            return 0, 0
        return widths.total(), max(widths.values(), default=0)

    # The comma comes last, and so loses ties, since it also occurs within numbers and names.
    scores = {delimiter: score(delimiter) for delimiter in "\t;|,"}
    best = max(scores, key=lambda delimiter: sum(scores[delimiter]))
    if any(scores[best]):
        return best
    if score(" ")[0] > 1:
        file.notes["delimiter"] = (
            f"{file.name} was split into columns at its spaces. If that is wrong, set `delimiter=`."
        )
        return " "
    return ","


def _has_row_names(
    data: bytes, delimiter: str, names: list[str], rows: list[list[str]], file: LoadedFile
) -> bool:
    """Whether each row starts with a name that the header leaves out, as in R's write.table."""
    rows = [row for row in rows if any(row)]
    if {len(row) for row in rows} != {len(names) + 1} or not any(row[-1].strip() for row in rows):
        return False
    if len({row[0] for row in rows}) < len(rows):
        return False
    if data.startswith(b'"'):  # R then quotes the rows' names too
        return f'\n"{rows[0][0]}"{delimiter}'.encode() in data[: 2**20]
    if delimiter == ",":  # a decimal comma in each row would look the same
        return False
    file.notes["row names"] = (
        f"The rows of {file.name} have one more cell than its header, so each row's first was "
        "taken for its name, as R writes it. If that is wrong, set `names=` and `header_row=`."
    )
    return True


def _check_widths(data: bytes, delimiter: str, skip: int, width: int, file: LoadedFile) -> None:
    """Report rows with too many or too few cells, which pandas would shift or pad in silence."""
    name = file.name
    short = []  # the numbers of the rows that have too few cells
    last = 0  # the number of the last row that is not a blank line
    for number, row in enumerate(islice(_records(data, delimiter), skip, None), skip + 1):
        if len(row) == width or any(cell.strip() for cell in row):
            last = number
            if any(cell.strip() for cell in row[width:]):
                raise DataError(
                    f"Row {number} of {name} has {len(row)} cells, but the header has {width}. A "
                    f"cell probably holds {delimiter!r} and needs quotes. Correct the row, or "
                    "check `delimiter=` and `header_row=`."
                )
            if len(row) < width:
                short.append(number)
    if short == [last] and not data.endswith(b"\n"):
        raise DataError(
            f"{name} ends in the middle of row {last}, so it was probably cut short. "
            "Copy or export it again, or remove that row."
        )
    if short:
        file.notes["short rows"] = (
            f"In {name}, {len(short):,} of the rows have fewer cells than the header, first row "
            f"{short[0]}. Their last columns were read as missing. If cells were lost elsewhere "
            "in the row, the values are in the wrong columns: correct the file."
        )
