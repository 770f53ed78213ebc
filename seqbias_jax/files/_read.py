"""`read_table`: any supported files to a pandas frame."""

import importlib
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, NamedTuple

from seqbias_jax._errors import DataError, SeqbiasError, SpecificationError, suggestion, warn
from seqbias_jax.files._loading import LoadedFile, load, size_limit
from seqbias_jax.files._options import (
    DecimalMark,
    FileFormat,
    GivenMarks,
    ReadOptions,
    ThousandsMark,
    check_read_options,
)
from seqbias_jax.files._paths import FileEntry, find_files

if TYPE_CHECKING:
    import pandas as pd

    from seqbias_jax.files._columns import TablePart


class _Reader(NamedTuple):
    """Where a format's `read_<format>` function is. Its module is imported on first use."""

    module: str
    takes: tuple[str, ...] = ()  # the options that apply, besides `na_values`


_TEXT_OPTIONS = ("decimal", "thousands", "header_row", "names")
_READERS: dict[FileFormat, _Reader] = {
    "csv": _Reader("_delimited", ("encoding", "delimiter", *_TEXT_OPTIONS)),
    "excel": _Reader("_excel", ("sheet", *_TEXT_OPTIONS)),
    "json": _Reader("_json", ("encoding", *_TEXT_OPTIONS)),
    "parquet": _Reader("_typed"),
    "feather": _Reader("_typed"),
    "stata": _Reader("_typed"),
    "sas": _Reader("_typed", ("encoding",)),
    "spss": _Reader("_typed", ("encoding",)),
    "r": _Reader("_typed", ("encoding", "sheet")),
}
# The endings of files' names, which `file_format=` also takes.
_ENDINGS: dict[FileFormat, tuple[str, ...]] = {
    "csv": ("tsv", "txt"),
    "excel": ("xlsx", "xls", "ods"),
    "json": ("jsonl", "ndjson"),
    "feather": ("arrow",),
    "stata": ("dta",),
    "sas": ("sas7bdat", "xpt"),
    "spss": ("sav",),
    "r": ("rds", "rda", "rdata"),
}


def read_table(
    path: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: DecimalMark | None = None,
    thousands: ThousandsMark | None = None,
    header_row: int | None = None,
    na_values: GivenMarks | None = None,
    file_format: FileFormat | str | None = None,  # `str` for an ending, such as ".XLSX"
    names: Iterable[str] | None = None,
    source: str | None = None,
) -> "pd.DataFrame":
    """Read a table from text, JSON, Excel, Parquet, Feather, Stata, SAS, SPSS or R files.

    Whatever is left as None is worked out from the file. An unusual guess gives a warning, and a
    file that could be read in two ways gives an error that names the keyword to set.

    Args:
        path: A local file, compressed or not, or "-" for standard input. A folder, a pattern such
            as `"logs/*.csv"` or a list gives its files' rows as one table.
        sheet: A worksheet's name or its number from 1; likewise a data frame in an .RData file.
        encoding: The text encoding, such as "cp1252".
        delimiter: One character, or "tab".
        decimal: The decimal mark, "." or ",".
        thousands: The mark between thousands, which is `","`, `"."`, `" "`, `"'"`, or `""` for
            none.
        header_row: The row that holds the column names, counting from 1.
        na_values: Further marks for missing, such as -99, or those of some columns, as in
            `{"choice": [0]}`. With an empty list, text such as "NA" is kept as text.
        file_format: "csv", "tsv", "json", "excel", "parquet", "feather", "stata", "sas", "spss"
            or "r". A file's ending, such as "xlsx", also serves.
        names: A list of column names, for a file with no header. With `header_row`, they replace
            the header.
        source: The name of a new column, which gets the name of each row's file.

    Returns:
        A pandas DataFrame.

    Raises:
        SpecificationError: If a keyword's value is at fault, or it does not apply to the format.
        DataError: If a file cannot be read, could be read in two ways, has no rows or does not fit
            in memory.
        SeqbiasError: If the format needs an extra that is not installed.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("visits.csv").write_text("day;minutes\\n007;1,5\\n7;NA\\n")
        >>> read_table("visits.csv").to_dict("list")
        {'day': ['007', '7'], 'minutes': [1.5, nan]}
    """
    kind = None
    if file_format is not None:
        word = str(file_format).lower().lstrip(".")
        kind = _format_called(word, file_format)
        if word == "tsv" and delimiter is None:
            delimiter = "\t"
    options = check_read_options(
        sheet=sheet,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        thousands=thousands,
        header_row=header_row,
        na_values=na_values,
        names=names,
    )
    if source is not None and not (isinstance(source, str) and source.strip()):
        raise SpecificationError(f"`source=` takes a name for the new column, not {source!r}.")

    from seqbias_jax.files._assemble import add_path_columns, assemble

    entries = find_files(path)
    try:
        parts = _read_files(entries, kind, options)
        add_path_columns(parts, source, options)
        frame = assemble(list(parts.values()), options, source) if parts else None
    except MemoryError as error:
        raise DataError(
            f"{_name(entries[0]) if len(entries) == 1 else 'The table'} does not fit in memory. "
            "Export only the columns and rows that you need."
        ) from error
    if frame is None or frame.empty:
        raise DataError(
            f"{_name(entries[0])} has no rows of data. Check the export, and `header_row=`."
        )
    return frame


def _format_called(word: str, given: object) -> FileFormat:
    for kind in _READERS:
        if word == kind or word in _ENDINGS.get(kind, ()):
            return kind
    raise SpecificationError(f"`file_format=` cannot be {given!r}.{suggestion(word, _READERS)}")


def _name(entry: FileEntry) -> str:
    return "Standard input" if entry.path == "-" else f"'{entry.path}'"


def _read_files(
    entries: list[FileEntry], kind: FileFormat | None, options: ReadOptions
) -> dict[FileEntry, "TablePart"]:
    """The files that have rows. Together they must fit in the size limit."""
    bytes_left = size_limit()
    parts = {}
    notes: list[dict[str, str]] = []
    try:
        for entry in entries:
            with _explain_failures(_name(entry), "an archive"):
                file = load(entry.path, _name(entry), bytes_left)
            bytes_left -= len(file.data)
            notes.append(file.notes)
            part = _read(file, kind, options)
            if len(part):
                parts[entry] = part
    finally:  # a note on a guess may explain the error that followed it
        _warn_once_by_topic(notes)
    return parts


def _warn_once_by_topic(notes_by_file: list[dict[str, str]]) -> None:
    for topic in dict.fromkeys(topic for notes in notes_by_file for topic in notes):
        message, *others = [notes[topic] for notes in notes_by_file if topic in notes]
        if others:
            message += f" The like holds for {len(others):,} more of the files."
        warn(message)


def _read(file: LoadedFile, wanted: FileFormat | None, options: ReadOptions) -> "TablePart":
    detected = file.file_format
    kind = wanted or detected
    if detected == "csv":  # which is also what any unknown content is taken for
        file.refuse_other_formats()
    reader = _READERS[kind]
    for keyword, value in vars(options).items():
        if value is not None and keyword not in (*reader.takes, "na_values"):
            raise SpecificationError(
                f"{file.name} is read as {kind}, to which `{keyword}=` does not apply. "
                "Leave it out."
            )
    read = getattr(importlib.import_module(f"seqbias_jax.files.{reader.module}"), f"read_{kind}")
    with _explain_failures(file.name, kind, looks_like=None if kind == detected else detected):
        return read(file, options)


@contextmanager
def _explain_failures(name: str, kind: str, looks_like: str | None = None) -> Iterator[None]:
    """Each library fails on a damaged file in its own ways, and one written in Rust may panic."""
    try:
        yield
    except (SeqbiasError, Warning, MemoryError):
        raise
    except BaseException as error:
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        if looks_like is not None:
            cause = f"It looks like {looks_like}, so leave out `file_format=`."
        elif isinstance(error, NotImplementedError):
            cause = "It holds something that the reader does not know. Export the table as CSV."
        else:
            cause = (
                "It may be damaged or cut short, so copy or export it again. If it is of another "
                "kind, set `file_format=`."
            )
        raise DataError(
            f"{name} cannot be read as {kind}: {str(error).strip()[:200]}. {cause}"
        ) from error
