"""JSON and JSON Lines, in the layouts that pandas, R and web services write."""

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from seqbias_jax._errors import DataError
from seqbias_jax.files._columns import ISO_DATE, Cells, TablePart, cell_text, sentinels
from seqbias_jax.files._encoding import to_utf8
from seqbias_jax.files._header import HEADER_SEARCH, find_header
from seqbias_jax.files._loading import LoadedFile
from seqbias_jax.files._numbers import Spellings
from seqbias_jax.files._options import CellOptions, ReadOptions

_ROW_NUMBER = re.compile(r"0|[1-9]\d{0,8}")  # a longer one is a time since 1970, or an id


class _JsonColumn(NamedTuple):
    """A column whose cells are still JSON's values."""

    name: str
    cells: list[object]


def read_json(file: LoadedFile, options: ReadOptions) -> TablePart:
    values = _values(to_utf8(file, options.encoding).decode(), file.name)
    table = _columns(values[0] if len(values) == 1 else values, file, options)
    names = [name.strip() for name, _ in table]
    columns = [
        _column(*x, cell_options)
        for x, cell_options in zip(table, options.of_columns(names), strict=True)
    ]
    evidence = [Spellings(x.name, x.labels) for x in columns if isinstance(x, Cells)]
    return TablePart(file.name, names, columns, evidence=evidence)


def _values(text: str, name: str) -> list[object]:
    """One value, or one after another as in JSON Lines."""
    decode = json.JSONDecoder().raw_decode
    text = text.rstrip()
    values = []
    place = 0
    while place < len(text):
        while text[place].isspace():
            place += 1
        try:
            value, place = decode(text, place)
        except json.JSONDecodeError as error:
            raise DataError(
                f"{name} is not valid JSON at line {error.lineno}, character {error.colno} "
                f"({error.msg}). If it was cut short, export it again; if it is not JSON, set "
                "`file_format=`."
            ) from error
        values.append(value)
    return values


def _columns(value: object, file: LoadedFile, options: ReadOptions) -> list[_JsonColumn]:
    if isinstance(value, list) and value and _all(value, list):  # [["a", "b"], [1, 2]]
        rows = [list(map(cell_text, row)) for row in value[:HEADER_SEARCH]]
        start, names = find_header(rows, file, options)
        return _from_rows(value[start:], names, file.name)
    if options.names is not None:
        raise DataError(f"{file.name} names its own columns. Leave out `names=`.")
    if isinstance(value, list) and _all(value, dict):  # [{"a": 1, "b": 2}]
        records = [dict(_flat(record)) for record in value]
        names = list(dict.fromkeys(name for record in records for name in record))
        return [_JsonColumn(name, [record.get(name) for record in records]) for name in names]
    if isinstance(value, dict) and (columns := _from_object(value, file, options)) is not None:
        return columns
    raise DataError(
        f"{file.name} is JSON, but not plainly one table. Save it as a list of records, such as "
        '[{"day": 1, "minutes": 20}, ...], or with one record on each line.'
    )


def _from_object(
    value: dict[str, Any], file: LoadedFile, options: ReadOptions
) -> list[_JsonColumn] | None:
    """The table that an object holds, or None if its layout is none of these."""
    members = list(value.values())
    # {"columns": ["a", "b"], "data": [[1, 2]]}
    if {"columns", "data"} <= set(value) and _all(value["data"], list):
        columns = _from_rows(value["data"], list(map(str, value["columns"])), file.name)
        return _with_index(columns, list(map(cell_text, value.get("index", ()))))
    # {"id": 7, "visits": [{"a": 1, "b": 2}]}
    tables = [member for member in members if member and _all(member, dict)]
    if len(tables) == 1 and (len(members) == 1 or not _are_columns(members)):
        # What stands beside the records, such as a participant's id, holds for each of them.
        beside = {key: x for key, x in value.items() if not isinstance(x, list | dict)}
        return _columns([beside | record for record in tables[0]], file, options)
    # {"a": [1], "b": [2]}
    if not tables and _are_columns(members):
        return [_JsonColumn(name, cells) for name, cells in value.items()]
    if members and _all(members, dict):
        inner = list(dict.fromkeys(key for member in members for key in member))
        match _rows_are(value, inner):
            case "outer":  # {"0": {"a": 1, "b": 2}}
                return _with_index(_columns(members, file, options), list(value))
            case "inner":  # {"a": {"0": 1}, "b": {"0": 2}}
                columns = [_JsonColumn(name, list(map(x.get, inner))) for name, x in value.items()]
                return _with_index(columns, inner)
    # {"a": 1, "b": 2}
    if not any(isinstance(member, list | dict) for member in members):
        return _columns([value], file, options)
    return None


def _rows_are(value: dict[str, Any], inner: list[str]) -> Literal["outer", "inner"] | None:
    """Which keys of an object of objects name its rows. pandas writes it both ways."""
    for is_row in (str.isdecimal, ISO_DATE.match):
        if all(map(is_row, value)):
            return "outer"
        if all(map(is_row, inner)):
            return "inner"
    if any(len(member) != len(inner) for member in value.values()):
        return None

    def mixed(lines: Iterable[Iterable[object]]) -> float:
        """The share of them that hold values of several types, as rows do and columns do not."""
        return float(np.mean([len(set(map(type, line)) - {type(None)}) > 1 for line in lines]))

    by_outer = mixed(member.values() for member in value.values()), len(value)
    by_inner = mixed([member[key] for member in value.values()] for key in inner), len(inner)
    return "outer" if by_outer > by_inner else "inner"


def _with_index(columns: list[_JsonColumn], index: list[str]) -> list[_JsonColumn]:
    """An index of times or text may be the order or the panel. One that counts rows is dropped."""
    if all(map(_ROW_NUMBER.fullmatch, index)) or any(len(x.cells) != len(index) for x in columns):
        return columns
    name = "level_0" if any(x.name == "index" for x in columns) else "index"  # as pandas has it
    return [_JsonColumn(name, list(index)), *columns]


def _all(values: object, kind: type) -> bool:
    return isinstance(values, list) and all(isinstance(value, kind) for value in values)


def _are_columns(values: list[Any]) -> bool:
    return _all(values, list) and len(set(map(len, values))) == 1


def _from_rows(rows: list[list[object]], names: list[str], name: str) -> list[_JsonColumn]:
    if odd := {len(row) for row in rows} - {len(names)}:
        raise DataError(
            f"{name} has a row of {min(odd)} cells, but {len(names)} column names. Correct it."
        )
    return [_JsonColumn(column, [row[place] for row in rows]) for place, column in enumerate(names)]


def _flat(record: dict[str, object], prefix: str = "") -> Iterator[tuple[str, object]]:
    """A record's cells. One in an inner object is named like `patient.age`."""
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _column(name: str, cells: list[object], options: CellOptions) -> Cells | pd.Series:
    """JSON's own numbers are taken as they are, and text is read as in a CSV file."""
    kinds = set(map(type, cells)) - {type(None)}
    if kinds & {list, dict}:
        return pd.Series(cells, dtype=object)
    if float in kinds and kinds <= {int, float}:
        numbers = pd.Series(np.array(cells, dtype=np.float64))
        return numbers.mask(numbers.isin(sentinels(options)))
    return Cells.of(name, pd.Series(list(map(cell_text, cells)), dtype=object))
