"""Formats that store each column's type: Parquet, Feather, Stata, SAS, SPSS and R."""

import io
from collections.abc import Iterable, Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from seqbias_jax._errors import DataError, SpecificationError, listing, require, suggestion
from seqbias_jax.files._columns import TablePart, ValueLabels, text_column, without_marks
from seqbias_jax.files._loading import LoadedFile, check_size
from seqbias_jax.files._options import ReadOptions

if TYPE_CHECKING:
    import pyarrow as pa
    from rdata.parser import RObject

# The bytes that a cell is taken to need, when a table's size is judged before it is read.
_PARQUET_CELL_BYTES = 4
_READSTAT_CELL_BYTES = 8  # a float64, or a pointer to text

# The seconds in each unit of R's difftime.
_R_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}


def read_parquet(file: LoadedFile, options: ReadOptions) -> TablePart:
    reader = _arrow("pyarrow.parquet").ParquetFile(_arrow().BufferReader(file.data))
    meta = reader.metadata
    stored = sum(meta.row_group(i).total_byte_size for i in range(meta.num_row_groups))
    # Repeated values are stored in next to nothing, so the cells are counted too.
    cells = meta.num_rows * meta.num_columns
    check_size(max(stored, cells * _PARQUET_CELL_BYTES), file.limit, file.name)
    return _from_batches(reader.iter_batches(), reader.schema_arrow, file, options)


def read_feather(file: LoadedFile, options: ReadOptions) -> TablePart:
    ipc = _arrow("pyarrow.ipc")
    if file.data.startswith(b"ARROW1"):
        reader = ipc.open_file(file.data)
        batches = map(reader.get_batch, range(reader.num_record_batches))
        return _from_batches(batches, reader.schema, file, options)
    stream = ipc.open_stream(file.data)
    return _from_batches(stream, stream.schema, file, options)


def read_stata(file: LoadedFile, options: ReadOptions) -> TablePart:
    with pd.read_stata(io.BytesIO(file.data), iterator=True) as reader:
        frame = reader.read(convert_categoricals=False)
        sets = reader.value_labels()
        # pandas has no public way to say which column uses which set of labels.
        uses = zip(frame.columns, reader._lbllist, strict=True)
    return _part(frame, file, options, {name: sets[used] for name, used in uses if used in sets})


def read_spss(file: LoadedFile, options: ReadOptions) -> TablePart:
    return _readstat("read_sav", "SPSS", file, options)


def read_sas(file: LoadedFile, options: ReadOptions) -> TablePart:
    function = "read_xport" if file.data.startswith(b"HEADER") else "read_sas7bdat"
    return _readstat(function, "SAS", file, options)


def read_r(file: LoadedFile, options: ReadOptions) -> TablePart:
    rdata = require("rdata", extra="r", package="rdata", purpose="Reading R's files")
    is_workspace = file.data.startswith(b"RD")
    parsed = rdata.parser.parse_data(file.data, extension=".rda" if is_workspace else ".rds")
    encoding = options.encoding or parsed.extra.encoding or "utf-8"

    def convert(node: "RObject") -> Any:
        """An array, a list, text or a `_Classed`, as the node's type in R has it."""
        return rdata.conversion.convert(node, _KeepAttributes(), default_encoding=encoding)

    def items(node: "RObject | None") -> dict[str, "RObject"]:
        """A linked list's items, unconverted, as a workspace also holds models and functions."""
        by_tag = {}
        while node is not None and node.tag is not None:
            item, rest = node.value
            by_tag[str(convert(node.tag))] = item
            node = rest
        return by_tag

    def attribute(node: "RObject", name: str) -> list[str]:
        value = items(node.attributes).get(name)
        return [] if value is None else convert(value).tolist()

    objects = items(parsed.object) if is_workspace else {"": parsed.object}
    tables = {name: x for name, x in objects.items() if "data.frame" in attribute(x, "class")}
    table = _choose_r_table(tables, options.sheet, file)
    names, columns = [], []
    labels = {}
    for name, column in zip(attribute(table, "names"), map(convert, table.value), strict=True):
        if not isinstance(column, _Classed):
            column = _Classed(column, {"class": ()})
        if (texts := _haven_labels(column)) is not None:
            labels[name] = texts
        if (cells := _r_column(name, column, file)) is not None:
            names.append(name)
            columns.append(cells)
    frame = pd.DataFrame(dict(enumerate(columns))).set_axis(names, axis="columns")
    return _part(frame, file, options, labels)


class _Classed(NamedTuple):
    """A value that has a class in R."""

    value: object
    attributes: Mapping[str, Any]

    def inherits(self, kind: str) -> bool:
        return kind in self.attributes["class"]


class _KeepAttributes(dict[str, Any]):
    """rdata's constructors by class. Its own would drop what makes a number a date."""

    def get(self, key: str, default: object = None) -> type[_Classed]:
        return _Classed


def _choose_r_table(
    tables: dict[str, "RObject"], wanted: str | int | None, file: LoadedFile
) -> "RObject":
    names = list(tables)
    if not tables:
        raise DataError(f"{file.name} holds no data frame. In R, save as.data.frame() of it.")
    if wanted is None:
        if len(names) > 1:
            file.notes["sheets"] = (
                f"{file.name} has several data frames, and only '{names[0]}' was read. "
                f"Set `sheet=` to read another: {listing(names[1:])}."
            )
        return tables[names[0]]
    numbered = {str(number): table for number, table in enumerate(tables.values(), 1)}
    if str(wanted) not in numbered | tables:
        raise SpecificationError(
            f"{file.name} has no data frame '{wanted}'; `sheet=` takes a name, or a number "
            f"from 1.{suggestion(wanted, filter(None, names))}"
        )
    return (numbered | tables)[str(wanted)]


def _haven_labels(column: _Classed) -> ValueLabels | None:
    """haven keeps value labels as a named vector, which rdata makes an xarray."""
    codes = column.attributes.get("labels")
    if codes is None or not hasattr(codes, "coords"):
        return None
    texts = codes.coords[codes.dims[0]].values
    return dict(zip(codes.values.tolist(), texts.tolist(), strict=True))


def _r_column(name: str, column: _Classed, file: LoadedFile) -> pd.Series | None:
    """The column in pandas's nearest type, or None if it has several values in each row."""
    values = getattr(column.value, "values", column.value)  # a named vector is an xarray
    if isinstance(values, list):
        return pd.Series(values, dtype=object)
    if not isinstance(values, np.ndarray) or values.size != len(values):
        file.notes["nested"] = (
            f"Column '{name}' of {file.name} was left out, since it has several values in each "
            "row. If you need it, make it a plain vector in R, as as.POSIXct() does for times."
        )
        return None
    missing = np.ma.getmaskarray(values).ravel()
    values = np.ma.getdata(values).ravel()
    if values.dtype.kind in "UO":
        return text_column(np.arange(len(values)), values.tolist())
    if column.inherits("factor"):
        return _r_factor(column, np.where(missing, -1, values - 1))
    if column.inherits("integer64"):  # kept in the bits of doubles, with the least for NA
        values = values.astype(np.float64).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(values, values == np.iinfo(np.int64).min))
    if not missing.any():
        numbers = pd.Series(values.astype(np.int64) if values.dtype.kind == "i" else values)
    elif values.dtype == bool:
        return pd.Series(pd.arrays.BooleanArray(values, missing))
    else:
        numbers = pd.Series(np.where(missing, np.nan, values))
    return _r_times_or_numbers(name, column, numbers, file)


def _r_factor(column: _Classed, places: np.ndarray) -> pd.Series:
    """`places` index R's levels from 0, and -1 is missing. A level may itself be NA."""
    texts = np.asarray(column.attributes["levels"]).tolist()
    levels = pd.Categorical(texts, [text for text in texts if text is not None])
    codes = np.append(levels.codes, -1)[places]
    ordered = column.inherits("ordered")
    return pd.Series(pd.Categorical.from_codes(codes, levels.categories, ordered))


def _r_times_or_numbers(
    name: str, column: _Classed, numbers: pd.Series, file: LoadedFile
) -> pd.Series:
    """R's dates, times and durations are numbers with a class."""
    if column.inherits("difftime"):
        return _microseconds(numbers * _R_SECONDS[column.attributes["units"][0]], "m8[us]")
    if column.inherits("Date"):
        return _microseconds(numbers // 1 * _R_SECONDS["days"], "M8[us]")
    if column.inherits("POSIXct"):
        zone = str(column.attributes.get("tzone", [""])[0])
        if not zone:
            file.notes["zone"] = (
                f"Column '{name}' of {file.name} names no time zone, so its times are in UTC, "
                "and its hours and dates may differ from those that R showed. If you use them, "
                f'set attr(table${name}, "tzone") in R and save it again.'
            )
        return _microseconds(numbers, "M8[us]").dt.tz_localize("UTC").dt.tz_convert(zone or "UTC")
    return numbers


def _microseconds(seconds: pd.Series, dtype: str) -> pd.Series:
    """As times or durations of that `dtype`. NaN and infinities become NaT."""
    finite = np.isfinite(seconds.to_numpy())
    counts = np.round(np.where(finite, seconds, 0) * 1e6).astype(np.int64)
    return pd.Series(counts.view(dtype)).where(finite)


def _readstat(function: str, kind: str, file: LoadedFile, options: ReadOptions) -> TablePart:
    """Values that the file declares missing come back as NaN."""
    purpose = f"Reading {kind} files"
    pyreadstat = require("pyreadstat", extra="spss", package="pyreadstat", purpose=purpose)
    read = getattr(pyreadstat, function)
    _, meta = read(io.BytesIO(file.data), metadataonly=True, encoding=options.encoding)
    cells = (meta.number_rows or 0) * meta.number_columns
    check_size(cells * _READSTAT_CELL_BYTES, file.limit, file.name)
    frame, meta = read(io.BytesIO(file.data), encoding=options.encoding)
    return _part(frame, file, options, meta.variable_value_labels)


def _arrow(module: str = "pyarrow") -> ModuleType:
    purpose = "Reading Parquet and Feather files"
    return require(module, extra="arrow", package="pyarrow", purpose=purpose)


def _from_batches(
    batches: Iterable["pa.RecordBatch"], schema: "pa.Schema", file: LoadedFile, options: ReadOptions
) -> TablePart:
    """The size is checked batch by batch, since each is unpacked only as it is read."""
    arrow = _arrow()
    kept = []
    size = 0
    for batch in batches:
        size += batch.nbytes
        check_size(size, file.limit, file.name)
        kept.append(batch)
    table = arrow.Table.from_batches(kept, schema)
    # A stored index comes back as a column, since it may well be the panel or the order.
    frame = table.to_pandas(ignore_metadata=True, split_blocks=True)
    for place, column in enumerate(table.columns):
        if arrow.types.is_integer(column.type) and column.null_count:  # not rounded through float64
            nullable = pd.UInt64Dtype() if column.type == arrow.uint64() else pd.Int64Dtype()
            frame.isetitem(place, column.to_pandas(types_mapper={column.type: nullable}.get))
    for index in (schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index["name"] and index["name"] not in frame:
            steps = range(index["start"], index["stop"], index["step"])  # stored as three numbers
            if len(steps) == len(frame):
                frame[index["name"]] = steps
    return _part(frame.drop(columns="__index_level_0__", errors="ignore"), file, options, {})


def _part(
    frame: pd.DataFrame, file: LoadedFile, options: ReadOptions, labels: Mapping[str, ValueLabels]
) -> TablePart:
    names = [str(name).strip() for name in frame.columns]
    each = zip(frame.items(), options.of_columns(names), strict=True)
    columns = [without_marks(column, cell_options) for (_, column), cell_options in each]
    value_labels = {name.strip(): texts for name, texts in labels.items()}
    return TablePart(file.name, names, columns, value_labels=value_labels)
