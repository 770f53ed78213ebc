"""Finding the table among a file's titles and footnotes."""

import re
from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

import pandas as pd

from seqbias_jax._errors import DataError
from seqbias_jax.cells import MISSING
from seqbias_jax.files._columns import Cells
from seqbias_jax.files._loading import LoadedFile
from seqbias_jax.files._options import ReadOptions

HEADER_SEARCH = 100  # the rows that `find_header` needs: titles, the header and data to compare
WIDTH_FOR_FOOTNOTES = 3  # in a narrower table, a row with one filled cell may well be data
_HEADER_CANDIDATES = 10  # the first wide rows
_CELLS_LIKE_DATA = 2  # a header with this many, or with a third of its cells, may be data

# A number, a date or a time, however it is written.
_FIGURE = re.compile(r"[-+]?[\d.,:/ -]*\d[\d.,:/ -]*(T\d\d:[\d:.+-]+Z?|[eE][-+]\d+|[AP]M)?")
# A word and a space, in either order, or the sign of a comment.
_SENTENCE = re.compile(r"[^\W\d]{2}.*\s|\s.*[^\W\d]{3}|^#")

_TextRows = Sequence[Sequence[str]]


def find_header(rows: _TextRows, file: LoadedFile, options: ReadOptions) -> tuple[int, list[str]]:
    """Where the data start among a file's first rows, and the column names."""
    rows = [[cell.strip() for cell in row] for row in rows]
    if not any(map(any, rows)):
        raise DataError(f"{file.name} is empty. Check the export.")
    if options.header_row is not None:
        start = options.header_row
        if start > len(rows) or not any(rows[start - 1]):
            raise DataError(f"Row {start} of {file.name} is empty. Check `header_row=`.")
    elif options.names is not None:
        start = _first_of_data(rows, options.names, file)
    else:
        start = _guess_header(rows, file) + 1
    if options.names is None:
        return start, list(rows[start - 1])
    body = [row for row in rows[start:] if any(row)]
    # Each row's width, up to its last filled cell.
    used = [max(place for place, cell in enumerate(row, 1) if cell) for row in body]
    if body and not median(used) <= len(options.names) <= max(map(len, body)):
        raise DataError(
            f"`names=` has {len(options.names)} names, but {file.name} has {max(used)} columns. "
            "Give one name for each, or check `delimiter=`."
        )
    return start, list(options.names)


def _first_of_data(rows: _TextRows, names: Sequence[str], file: LoadedFile) -> int:
    """The place of the first row of data, in a file that `names=` says has no header."""
    filled = [place for place, row in enumerate(rows) if any(row)]
    start = next((p for p in filled if not is_note([*filter(None, rows[p])])), filled[0])
    if len(names) <= 1:  # every row is a lone cell, so a title looks like any other
        start = filled[0]
    if start != filled[0]:
        file.notes["title"] = (
            f"{file.name} has text above its table: row {start + 1} was taken for the first row "
            "of data. If that is wrong, remove the text."
        )
    if [cell.casefold() for cell in rows[start] if cell] == [name.casefold() for name in names]:
        return start + 1
    likeness = _likeness(rows[start], rows[start + 1 :])
    if likeness.as_names > likeness.as_data:
        file.notes["header"] = (
            f"Row {start + 1} of {file.name} was read as data, but looks like column names. To "
            f"replace it with `names=`, set `header_row=` to {start + 1}."
        )
    return start


def _guess_header(rows: _TextRows, file: LoadedFile) -> int:
    """The place of the first row that has over half the usual number of cells, as a rule."""
    cells = [[cell for cell in row if cell] for row in rows]
    filled = [place for place, row in enumerate(cells) if row]

    def figures(place: int) -> int:
        return sum(bool(_FIGURE.fullmatch(cell)) for cell in cells[place])

    typical = median(len(cells[place]) for place in filled)
    wide = [place for place in filled if 2 * len(cells[place]) > typical]
    header = wide[0]
    # A title can be wide too. A later row with no figures and more distinct cells is preferred.
    if 2 * sum(figures(place) > 0 for place in wide) >= len(wide):
        for place in wide[1:_HEADER_CANDIDATES]:
            if len(cells[header]) >= typical and not figures(header):
                break
            if not figures(place) and len(set(cells[place])) > len(cells[header]):
                header = place
    if header != filled[0]:
        file.notes["title"] = (
            f"{file.name} has text above its table: row {header + 1} was taken for the column "
            "names. If that is wrong, set `header_row=`."
        )
    as_data, as_names = _likeness(rows[header], rows[header + 1 :])
    width = len(cells[header])
    like_data = as_data >= _CELLS_LIKE_DATA or (as_data > 0 and 3 * as_data >= width)
    if 2 * figures(header) > width or (like_data and not as_names):
        file.notes["header"] = (
            f"The column names in row {header + 1} of {file.name} look like data. If the file "
            "has no header, set `names=`; otherwise set `header_row=`."
        )
    return header


class _Likeness(NamedTuple):
    """How many of a row's cells suggest that it is data, and how many that it is the header."""

    as_data: int  # figures over figures, and words that come again below
    as_names: int  # words over figures


def _likeness(row: Sequence[str], below: _TextRows) -> _Likeness:
    as_data = as_names = 0
    for place, cell in enumerate(row):
        column = [x[place] for x in below if place < len(x) and x[place] and x != row]
        column = [x for x in column if x not in MISSING]
        if not cell or cell in MISSING:
            continue
        if 2 * sum(bool(_FIGURE.fullmatch(x)) for x in column) <= len(column):
            as_data += cell in column
        elif _FIGURE.fullmatch(cell):
            as_data += 1
        else:
            as_names += 1
    return _Likeness(as_data, as_names)


def is_note(cells: Sequence[str]) -> bool:
    """Whether a row's filled cells are a lone sentence, rather than the start of a job."""
    return len(cells) == 1 and bool(_SENTENCE.search(cells[0].strip()))


def note_footnote(text: str, file: LoadedFile) -> None:
    file.notes["footnote"] = (
        f"The text below the table in {file.name} was left out: '{text.strip()[:60]}'."
    )


def named_columns(
    names: Sequence[str], columns: Sequence[Cells | pd.Series]
) -> tuple[list[str], list[Cells | pd.Series]]:
    """Tidy names, and their columns. One with neither a name nor a value is left out."""

    def has_value(column: Cells | pd.Series) -> bool:
        if isinstance(column, Cells):
            return any(label and label not in MISSING for label in column.labels)
        return bool(column.notna().any())

    kept = [place for place, name in enumerate(names) if name or has_value(columns[place])]
    tidy = [" ".join(names[place].split()) or f"column_{place + 1}" for place in kept]
    return tidy, [columns[place] for place in kept]
