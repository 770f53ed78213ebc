"""Workbooks, through python-calamine."""

import datetime as dt
import io
import re
import zipfile
from typing import TYPE_CHECKING, TypeAlias
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from seqbias_jax._errors import DataError, SpecificationError, listing, require, suggestion
from seqbias_jax.cells import SPREADSHEET_ERRORS
from seqbias_jax.files._columns import (
    Cells,
    TablePart,
    cell_text,
    sentinels,
    typed_column,
    without_marks,
)
from seqbias_jax.files._header import (
    HEADER_SEARCH,
    WIDTH_FOR_FOOTNOTES,
    find_header,
    is_note,
    named_columns,
    note_footnote,
)
from seqbias_jax.files._loading import LoadedFile, check_size
from seqbias_jax.files._numbers import Spellings, decimal_mark
from seqbias_jax.files._options import CellOptions, ReadOptions

if TYPE_CHECKING:
    from python_calamine import CalamineSheet, CalamineWorkbook

# A blank cell is "".
_Cell: TypeAlias = int | float | str | bool | dt.time | dt.date | dt.datetime | dt.timedelta
_Corner: TypeAlias = tuple[int, int]  # a row and a column, from 0

# A cell's letters, its row and its value, which may follow a formula.
_ERROR_CELL = re.compile(
    rb'<c r="([A-Z]+)(\d+)"[^>]* t="e"[^>]*>(?:<f[^>]*>(?:[^<]*</f>)?)?<v>([^<]*)'
)
_EXACT_IN_EXCEL = 1e15  # it keeps 15 digits
_CELL_BYTES = 16  # the limit is a quarter of the memory, so 64 for calamine's grid and Python's


def read_excel(file: LoadedFile, options: ReadOptions) -> TablePart:
    calamine = require(
        "python_calamine", extra="excel", package="python-calamine", purpose="Reading Excel files"
    )
    if "EncryptedPackage".encode("utf-16-le") in file.data:
        raise DataError(f"{file.name} is protected by a password. Save a copy without one.")
    _check_grids(file)
    with calamine.CalamineWorkbook.from_filelike(io.BytesIO(file.data)) as book:
        if options.sheet is None:
            sheet = _first_table(book, file)
        else:
            sheet = _named_sheet(book, options.sheet, file)
        rows = sheet.to_python(skip_empty_area=False)
        merged = sheet.merged_cell_ranges or []

    _restore_errors(rows, file, sheet.name)
    top = rows[: (options.header_row or 0) + HEADER_SEARCH]
    start, names = find_header([list(map(cell_text, row)) for row in top], file, options)
    _fill_merged(rows, merged, start)
    unnamed = len(rows[0]) - len(names)
    names = names + [""] * unnamed
    rows = rows[start:]
    if sum(map(bool, names)) >= WIDTH_FOR_FOOTNOTES:
        _drop_footnotes(rows, file)

    nonblank = np.array([any(map(cell_text, row)) for row in rows], dtype=bool)
    raw = [[row[place] for row in rows] for place in range(len(names))]
    text = [
        Cells.of(name, pd.Series([x if isinstance(x, str) else "" for x in cells], dtype=object))
        for name, cells in zip(names, raw, strict=True)
    ]
    evidence = [Spellings(cells.name, cells.labels) for cells in text]
    decimal = decimal_mark(evidence, None, options)
    each = zip(raw, text, options.of_columns(names), strict=True)
    columns = [
        _column(cells, texts, decimal, cell_options, nonblank)
        for cells, texts, cell_options in each
    ]
    return TablePart(
        file.name,
        *named_columns(names, columns),
        first_row=start + 1,
        nonblank=None if nonblank.all() else nonblank,
        evidence=evidence,
    )


def _restore_errors(rows: list[list[_Cell]], file: LoadedFile, title: str) -> None:
    """Calamine gives a cell such as #DIV/0! as blank. Put its text back, so that it is counted."""
    if not file.data.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(file.data)) as archive:
        part = _part_of_sheet(archive, title)
        text = b"" if part is None else archive.read(part)
    if b' t="e"' not in text:
        return
    for letters, number, error in _ERROR_CELL.findall(text):
        row, column = int(number) - 1, _column_number(letters) - 1
        if error.decode() in SPREADSHEET_ERRORS and row < len(rows) and column < len(rows[row]):
            rows[row][column] = error.decode()


def _part_of_sheet(archive: zipfile.ZipFile, title: str) -> str | None:
    """Where an .xlsx file keeps a worksheet; None in the other formats."""
    lists = "xl/workbook.xml", "xl/_rels/workbook.xml.rels"
    if not set(lists) <= set(archive.namelist()):
        return None
    sheets, links = (ElementTree.fromstring(archive.read(name)) for name in lists)
    keys = [x.attrib.values() for x in sheets.iterfind(".//{*}sheet") if x.get("name") == title]
    targets = [x.get("Target", "") for x in links if keys and x.get("Id") in keys[0]]
    paths = [x[1:] if x.startswith("/") else f"xl/{x}" for x in targets]
    return next((path for path in paths if path in archive.namelist()), None)


def _fill_merged(
    rows: list[list[_Cell]], merged: list[tuple[_Corner, _Corner]], start: int
) -> None:
    """An id merged down over its panel's rows is stored in the first only. Copy it to the rest."""
    for (first, left), (last, right) in merged:
        if start <= first < len(rows) and left == right < len(rows[first]):
            for row in rows[first + 1 : last + 1]:
                row[left] = rows[first][left]


def _drop_footnotes(rows: list[list[_Cell]], file: LoadedFile) -> None:
    """Remove blank rows and notes from the end."""
    while rows:
        cells = [cell for cell in map(cell_text, rows[-1]) if cell]
        if cells:
            if not is_note(cells):
                return
            note_footnote(cells[0], file)
        rows.pop()


def _column(
    cells: list[_Cell], text: Cells, decimal: str, options: CellOptions, nonblank: np.ndarray
) -> Cells | pd.Series:
    """Excel's own numbers and dates are taken as they are; only text cells are parsed."""
    kinds = set(map(type, cells)) - {str}
    if not kinds:
        return text
    parsed = typed_column(text, decimal, options, nonblank)
    native = pd.Series([None if isinstance(cell, str) else cell for cell in cells], dtype=object)
    if kinds <= {int, float}:
        native = native.mask(native.isin(sentinels(options)))
        if parsed.dtype == np.float64:
            numbers = native.astype(np.float64).fillna(parsed)
            # Ids that are too long for Excel stay floats, which shows that they were rounded.
            if ((numbers[nonblank] % 1 == 0) & (numbers[nonblank].abs() < _EXACT_IN_EXCEL)).all():
                return numbers.fillna(0).astype(np.int64)
            return numbers
    if kinds <= {dt.date, dt.datetime} and parsed.isna().all():
        return without_marks(pd.to_datetime(native), options)
    mixed = [cell_text(x if pd.isna(y) else y) for x, y in zip(parsed, native, strict=True)]
    return typed_column(Cells.of(text.name, pd.Series(mixed, dtype=object)), ".", options, nonblank)


def _named_sheet(book: "CalamineWorkbook", wanted: str | int, file: LoadedFile) -> "CalamineSheet":
    """By name in any letter case, or else by number from 1."""
    names = book.sheet_names
    key = str(wanted).strip().casefold()
    matches = [name for name in names if name.strip().casefold() == key]
    if matches and isinstance(wanted, str):
        return book.get_sheet_by_name(matches[0])
    if key.isdecimal() and 1 <= int(key) <= len(names):
        return book.get_sheet_by_index(int(key) - 1)
    raise SpecificationError(
        f"{file.name} has no sheet '{wanted}'; `sheet=` takes a name, or a number from 1."
        + suggestion(wanted, names)
    )


def _first_table(book: "CalamineWorkbook", file: LoadedFile) -> "CalamineSheet":
    """The first visible worksheet that holds a table, with a note of any others."""
    visible = [
        sheet.name
        for sheet in book.sheets_metadata
        if str(sheet.visible).endswith(".Visible") and str(sheet.typ).endswith(".WorkSheet")
    ]
    sizes = {}  # 0 if a sheet is empty, 1 if it has one row or column, and otherwise 2
    for title in visible:
        sheet = book.get_sheet_by_name(title)
        sizes[title] = min(sheet.height, sheet.width, 2)
    # A cover sheet, with one row or column of text, comes after any table.
    filled = (
        sorted(filter(sizes.get, visible), key=lambda title: -sizes[title]) or book.sheet_names[:1]
    )
    if len(filled) > 1:
        file.notes["sheets"] = (
            f"{file.name} has several sheets, and only '{filled[0]}' was read. "
            f"Set `sheet=` to read another: {listing(filled[1:])}."
        )
    return book.get_sheet_by_name(filled[0])


def _check_grids(file: LoadedFile) -> None:
    """Calamine allocates a sheet's whole rectangle, so one far cell can abort the process."""
    if not file.data.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(file.data)) as archive:
        for part in archive.namelist():
            if re.fullmatch(r"xl/worksheets/[^/]+\.xml", part):
                # The letters and row of each cell, but for empty tags, which only hold a style.
                cells = re.findall(rb'c r="([A-Z]+)(\d+)"[^>]*(?<!/)>', archive.read(part))
                height = max((int(row) for _, row in cells), default=0)
                letters = max({x for x, _ in cells}, key=lambda x: (len(x), x), default=b"")
                width = _column_number(letters)
                what = f"{file.name}, with cells as far as {letters.decode()}{height},"
                check_size(height * width * _CELL_BYTES, file.limit, what)


def _column_number(letters: bytes) -> int:
    """A is 1, Z is 26 and AA is 27."""
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(letters[::-1]))
