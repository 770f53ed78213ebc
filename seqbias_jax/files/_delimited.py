"""CSV and its relatives.

pandas splits the text. It is trusted with the numbers of columns that are plainly measurements;
other columns come back as their distinct spellings, so that an id keeps its identity.
"""

import csv
import io
import re
import warnings
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from seqbias_jax._errors import DataError, warn
from seqbias_jax.files._columns import SHORT, Cells, sentinels, typed
from seqbias_jax.files._dialect import check_widths, declared_delimiter, find_delimiter, records
from seqbias_jax.files._encoding import to_utf8
from seqbias_jax.files._header import assemble, find_header, is_remark
from seqbias_jax.files._numbers import decimal_mark, marks_that_fit
from seqbias_jax.files._options import MISSING, Options
from seqbias_jax.files._source import Source

_SAMPLE = 1000
# Not "category": pandas turns its levels into numbers, and so 007 into 7.
_TEXT = {"short": SHORT, "long": object}
_INTEGER = re.compile(r"-?[1-9]\d{0,17}|0")


def read_csv(source: Source, options: Options) -> pd.DataFrame:
    name = source.name
    data = _tidy(to_utf8(source.data, options.encoding, name), name)
    declared, data = declared_delimiter(data)
    above = (options.header_row or 1) - 1
    delimiter = options.delimiter or declared or find_delimiter(data, above, name)
    try:
        reader = records(data, delimiter)
        rows, ends = [], []  # a quoted cell may span lines
        for row in islice(reader, above + _SAMPLE):
            rows.append(row)
            ends.append(reader.line_num)  # type: ignore[attr-defined]
        header = find_header(rows[: above + 100], options.header_row, name)
        names, sample = rows[header], rows[header + 1 :]
        if len(names) > 2:
            data = _without_footnotes(data, delimiter, name)
        stream = io.BytesIO(data)
        for _ in range(ends[header]):
            stream.readline()
        body = _Body(data, stream.tell(), delimiter, header + 1, len(names), name)
        columns, live = _columns(body, names, sample, options)
    except (csv.Error, pd.errors.ParserError) as error:
        if "memory" in str(error):
            raise MemoryError from error
        raise DataError(
            f"{name} cannot be split into cells ({str(error).strip()}). Probably a quotation mark "
            "is never closed, or the file was cut short. Correct it or export it again."
        ) from error
    return assemble(names, columns, live, header + 2)


class _Body:
    """The rows below the header."""

    def __init__(
        self, data: bytes, start: int, delimiter: str, skip: int, width: int, name: str
    ) -> None:
        self.data, self.start, self.delimiter = data, start, delimiter
        self.skip, self.width, self.name = skip, width, name

    def parse(self, **keywords: Any) -> pd.DataFrame:
        stream = io.BytesIO(self.data)
        stream.seek(self.start)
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
        check_widths(self.data, self.delimiter, self.skip, self.width, self.name)

    def has_zero_padding(self) -> bool:
        """Whether any cell might be like 007. Times and dates such as 09:05 do not count."""
        raw = np.frombuffer(self.data, np.uint8)
        edge = np.zeros(256, dtype=bool)
        edge[list(f'{self.delimiter}\r\n" '.encode())] = True
        for start in range(self.start - 1, len(raw), 2**18):
            block = raw[start : start + 2**18 + 3]
            hits = np.flatnonzero((block[1:-1] == 48) & (block[2:] - 48 < 10))
            hits = hits[edge[block[hits]]]
            after = block[np.minimum(hits + 3, len(block) - 1)]
            if (edge[after] | (after - 48 < 10)).any():
                return True
        return False


def _columns(
    body: _Body, names: list[str], sample: list[list[str]], options: Options
) -> tuple[list[pd.Series], np.ndarray | None]:
    if body.start >= len(body.data):
        return [pd.Series([], dtype=float) for _ in names], None
    seen = [[row[p].strip() for row in sample if p < len(row)] for p in range(len(names))]
    point = options.decimal or ("," if body.delimiter == ";" else ".")
    kinds = [_kind(cells, point, options) for cells in seen]
    keywords = {
        "dtype": {p: _TEXT[kind] for p, kind in enumerate(kinds) if kind in _TEXT},
        "na_values": {p: ["", *MISSING] if k == "float" else [""] for p, k in enumerate(kinds)},
        "decimal": point,
    }
    checked = any(len(row) > body.width for row in sample)
    if not checked:
        try:
            frame = body.parse(**keywords)
        except pd.errors.ParserError as error:
            if "Expected" not in str(error):
                raise
            checked = True
    if checked:
        body.check_widths()  # passes only if the cells beyond the header are blank
        keywords["usecols"] = range(body.width)
        frame = body.parse(**keywords)
    elif _has_blank(frame[body.width - 1]):
        full = len(frame) * (body.width - 1)
        if b'"' in body.data or body.data.count(body.delimiter.encode(), body.start) != full:
            body.check_widths()

    text = {}
    for place, kind in enumerate(kinds):
        if kind == "short" and (cells := Cells.of_short(names[place].strip(), frame.pop(place))):
            text[place] = cells
    padded = "int" in kinds and body.has_zero_padding()
    again = [
        place
        for place, kind in enumerate(kinds)
        if (kind == "short" and place not in text)
        or (kind == "float" and frame[place].dtype.kind != "f")
        or (kind == "int" and (padded or frame[place].dtype.kind != "i"))
    ]
    parsed = dict(frame.items())
    if again:
        parsed |= dict(body.parse(usecols=again, dtype=object, na_values=[""]).items())
    for place in [place for place in parsed if kinds[place] == "long" or place in again]:
        text[place] = Cells.of(names[place].strip(), parsed.pop(place))

    places = range(body.width)
    evidence = [(names[p].strip(), text[p].labels if p in text else seen[p]) for p in places]
    decimal = decimal_mark(evidence, body.delimiter, options)
    live = _live_rows(len(frame), parsed, text)
    columns = []
    for place in places:
        column = typed(text[place], decimal, options, live) if place in text else parsed[place]
        if place not in text and options.na_values:
            column = column.mask(column.isin(sentinels(options)))
        columns.append(column)
    return columns, live


def _kind(cells: list[str], point: str, options: Options) -> str:
    """How pandas should read a column that starts with these cells."""
    labels = set(cells) - MISSING - {""} - (options.na_values or set())
    text = "short" if all(len(cell.encode()) < SHORT.itemsize for cell in set(cells)) else "long"
    if len(cells) < _SAMPLE // 2 or len(labels) < len(cells) / 4:
        return text
    if all(map(_INTEGER.fullmatch, labels)):
        return "int"
    plain = re.compile(rf"-?\d+(?:{re.escape(point)}\d+)?(?:[eE][-+]\d+)?").fullmatch
    if all(map(plain, labels)) and marks_that_fit(list(labels), options.thousands)[0] == {point}:
        # A last zero that other cells do without, as in 1.10 and 1.9, is the sign of an id.
        tails = {(len(x.partition(point)[2]), x[-1]) for x in labels if "e" not in x.lower()}
        if len({size for size, _ in tails}) == 1 or not any(s > 1 and d == "0" for s, d in tails):
            return "float"
    return text


def _has_blank(column: pd.Series) -> bool:
    return bool((column.to_numpy() == b"").any() if column.dtype == SHORT else column.hasnans)


def _live_rows(
    count: int, numbers: dict[int, pd.Series], text: dict[int, Cells]
) -> np.ndarray | None:
    """Which rows are not blank, or None if all."""
    live = np.zeros(count, dtype=bool)
    for place in sorted([*numbers, *text]):
        if place in text:
            live |= np.array([*map(bool, text[place].labels), False])[text[place].codes]
        else:
            live |= numbers[place].notna().to_numpy()
        if live.all():
            return None
    return live


def _tidy(data: bytes, name: str) -> bytes:
    if re.match(rb"\s*(<\?xml|<html|<!doctype|<table|%PDF|\[?\s*\{\s*\")", data[:200], re.I):
        raise DataError(
            f"{name} holds a web page, XML, JSON or PDF, not delimited text. "
            "Open it in a spreadsheet, and save it as CSV or .xlsx."
        )
    data = data.removesuffix(b"\x1a")  # the end-of-file mark of DOS
    if b"\r" in data and data.count(b"\r") != data.count(b"\r\n"):
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data


def _without_footnotes(data: bytes, delimiter: str, name: str) -> bytes:
    """Cut blank lines and lone remarks, such as '(120 rows affected)', from the end."""
    end, remarks = len(data), []
    while end:
        start = data.rfind(b"\n", 0, end - 1) + 1
        line = data[start:end].decode()
        cells = [cell for cell in next(records(data[start:end], delimiter), []) if cell.strip()]
        if cells and (line.count('"') % 2 or not start or not is_remark(cells)):
            break
        remarks += cells
        end = start
    if remarks:
        warn(f"The text below the table in {name} was left out: '{remarks[-1].strip()[:60]}'.")
    return data[:end]
