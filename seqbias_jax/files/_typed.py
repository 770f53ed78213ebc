"""Formats that store each column's type: Parquet, Feather, Stata, SAS and SPSS."""

import io
from collections import Counter
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import pandas as pd

from seqbias_jax._errors import warn
from seqbias_jax._extras import require
from seqbias_jax.files._columns import sentinels
from seqbias_jax.files._memory import check_size
from seqbias_jax.files._options import Options
from seqbias_jax.files._source import Source

Labels = Mapping[Any, str]


def read_parquet(source: Source, options: Options) -> pd.DataFrame:
    file = _arrow("pyarrow.parquet").ParquetFile(_arrow().BufferReader(source.data))
    meta = file.metadata
    stored = sum(meta.row_group(i).total_byte_size for i in range(meta.num_row_groups))
    # Repeated values are stored in next to nothing, so the cells are counted too.
    check_size(max(stored, meta.num_rows * meta.num_columns * 4), source.limit, source.name)
    return _from_batches(file.iter_batches(), file.schema_arrow, source, options)


def read_feather(source: Source, options: Options) -> pd.DataFrame:
    ipc = _arrow("pyarrow.ipc")
    if source.data.startswith(b"ARROW1"):
        file = ipc.open_file(source.data)
        batches: Any = map(file.get_batch, range(file.num_record_batches))
    else:
        file = batches = ipc.open_stream(source.data)
    return _from_batches(batches, file.schema, source, options)


def read_stata(source: Source, options: Options) -> pd.DataFrame:
    with pd.read_stata(io.BytesIO(source.data), iterator=True) as reader:
        frame = reader.read(convert_categoricals=False)
        sets = reader.value_labels()
        # pandas has no public way to say which column uses which set of labels.
        uses = zip(frame.columns, reader._lbllist, strict=True)
    return _finish(frame, options, {name: sets[used] for name, used in uses if used in sets})


def read_spss(source: Source, options: Options) -> pd.DataFrame:
    return _readstat("read_sav", "SPSS", source, options)


def read_sas(source: Source, options: Options) -> pd.DataFrame:
    function = "read_xport" if source.data.startswith(b"HEADER") else "read_sas7bdat"
    return _readstat(function, "SAS", source, options)


def _readstat(function: str, kind: str, source: Source, options: Options) -> pd.DataFrame:
    """Values that the file declares missing come back as NaN."""
    purpose = f"Reading {kind} files"
    read = getattr(
        require("pyreadstat", extra="spss", package="pyreadstat", purpose=purpose), function
    )
    _, meta = read(io.BytesIO(source.data), metadataonly=True, encoding=options.encoding)
    check_size((meta.number_rows or 0) * meta.number_columns * 8, source.limit, source.name)
    frame, meta = read(io.BytesIO(source.data), encoding=options.encoding)
    return _finish(frame, options, meta.variable_value_labels)


def _arrow(module: str = "pyarrow") -> ModuleType:
    purpose = "Reading Parquet and Feather files"
    return require(module, extra="arrow", package="pyarrow", purpose=purpose)


def _from_batches(batches: Any, schema: Any, source: Source, options: Options) -> pd.DataFrame:
    pa, kept, size = _arrow(), [], 0
    for batch in batches:
        size += batch.nbytes
        check_size(size, source.limit, source.name)
        kept.append(batch)
    table = pa.Table.from_batches(kept, schema)
    # A stored index comes back as a column, since it may well be the panel or the order.
    frame = table.to_pandas(ignore_metadata=True, split_blocks=True)
    for place, column in enumerate(table.columns):
        if pa.types.is_integer(column.type) and column.null_count:  # not rounded through float64
            nullable = pd.UInt64Dtype() if column.type == pa.uint64() else pd.Int64Dtype()
            frame.isetitem(place, column.to_pandas(types_mapper={column.type: nullable}.get))
    for index in (schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index["name"] and index["name"] not in frame:
            steps = range(index["start"], index["stop"], index["step"])  # stored as three numbers
            if len(steps) == len(frame):
                frame[index["name"]] = steps
    return _finish(frame.drop(columns="__index_level_0__", errors="ignore"), options, {})


def _finish(frame: pd.DataFrame, options: Options, labels: Mapping[str, Labels]) -> pd.DataFrame:
    codes = {}
    for place, name in enumerate(frame.columns):
        column = frame.iloc[:, place]
        if options.na_values:
            absent = column.isin([*options.na_values, *sentinels(options)])
            if column.dtype.kind in "iu" and absent.any():
                column = column.convert_dtypes()
            column = column.mask(absent)
        if name in labels and column.dtype.kind in "iuf":
            codes[name.strip()] = {str(text): float(code) for code, text in labels[name].items()}
            column = _labelled(column, labels[name], options)
        frame.isetitem(place, column)
    frame.columns = pd.Index([str(name).strip() for name in frame.columns])
    frame.attrs = {"first_row_in_file": 1} | ({"value_labels": codes} if codes else {})
    return frame


def _labelled(column: pd.Series, labels: Labels, options: Options) -> pd.Series:
    """Codes that all have labels are categories; 0/1 and partly labelled ones stay numbers."""
    marks = options.na_values or ()
    if absent := [code for code, text in labels.items() if text in marks]:
        column = column.mask(column.isin(absent))
    used = sorted(column.dropna().unique().tolist())
    named = [code for code in used if code in labels]
    if len(named) < len(used):
        if named:
            warn(
                f"Column '{column.name}' was read as numbers, since only some of its values have "
                f"labels, such as {named[-1]:g} for '{labels[named[-1]]}'. If that means missing, "
                "list it in `na_values=`."
            )
        return column
    backwards = str(labels.get(0)).casefold() in ("yes", "true")
    if set(used) <= {0, 1} and not backwards:
        return column
    counts = Counter(labels[code] for code in used)
    texts = [labels[c] if counts[labels[c]] == 1 else f"{labels[c]} ({c:g})" for c in used]
    places = pd.Index(used).get_indexer(column.astype("float64"))
    return pd.Series(pd.Categorical.from_codes(places, texts, ordered=True))
