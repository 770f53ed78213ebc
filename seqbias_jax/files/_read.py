"""`read_table`: any supported file to a pandas frame."""

import importlib
import os
from collections.abc import Iterable
from typing import TYPE_CHECKING

from seqbias_jax._errors import DataError, SeqbiasError, SpecificationError, suggestion
from seqbias_jax.files._memory import size_limit
from seqbias_jax.files._options import check_options
from seqbias_jax.files._source import load

if TYPE_CHECKING:
    import pandas as pd

# Each format's module, and the options that it takes besides `na_values`.
_READERS = {
    "csv": ("_delimited", {"encoding", "delimiter", "decimal", "thousands", "header_row"}),
    "excel": ("_excel", {"sheet", "decimal", "thousands", "header_row"}),
    "parquet": ("_typed", set()),
    "feather": ("_typed", set()),
    "stata": ("_typed", set()),
    "sas": ("_typed", {"encoding"}),
    "spss": ("_typed", {"encoding"}),
}
_ALIASES = {"tsv": "csv", "txt": "csv", "xlsx": "excel", "xls": "excel", "arrow": "feather"}
_ALIASES |= {"dta": "stata", "sas7bdat": "sas", "xpt": "sas", "sav": "spss"}


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    header_row: int | None = None,
    na_values: str | float | Iterable[str | float] | None = None,
    file_format: str | None = None,
) -> "pd.DataFrame":
    """Read a text, Excel, Parquet, Feather, Stata, SAS or SPSS table, compressed or not.

    Whatever is left as None is worked out from the file. An unusual guess gives a warning, and a
    file that could be read in two ways gives an error that names the keyword to set.

    Args:
        path: A local file, or "-" for standard input.
        sheet: A worksheet's name, or its number from 1.
        encoding: The text encoding, such as "cp1252".
        delimiter: One character, or "tab".
        decimal: "." or ",".
        thousands: ",", ".", " ", "'", or "" for none.
        header_row: The row that holds the column names, counting from 1.
        na_values: Further marks for missing, such as -99. With an empty list, text such as "NA"
            is kept as text.
        file_format: "csv", "tsv", "excel", "parquet", "feather", "stata", "sas" or "spss".

    Example:
        >>> from pathlib import Path
        >>> _ = Path("visits.csv").write_text("day;minutes\\n007;1,5\\n7;NA\\n")
        >>> read_table("visits.csv").to_dict("list")
        {'day': ['007', '7'], 'minutes': [1.5, nan]}
    """
    if not isinstance(path, str | os.PathLike):
        raise SpecificationError(
            f"read_table takes a file's path, or '-' for standard input, not {type(path).__name__}."
        )
    kind = None
    if file_format is not None:
        word = str(file_format).lower().lstrip(".")
        kind = _ALIASES.get(word, word)
        if kind not in _READERS:
            raise SpecificationError(
                f"`file_format=` cannot be {file_format!r}.{suggestion(word, _READERS)}"
            )
        if word == "tsv" and delimiter is None:
            delimiter = "\t"
    options = check_options(sheet, encoding, delimiter, decimal, thousands, header_row, na_values)

    name = "Standard input" if path == "-" else f"'{path}'"
    try:
        source = load(path, name, size_limit())
        kind = kind or source.file_format
        module, takes = _READERS[kind]
        for keyword, value in vars(options).items():
            if value is not None and keyword not in takes | {"na_values"}:
                raise SpecificationError(
                    f"{name} is a {kind} file, to which `{keyword}=` does not apply. Leave it out."
                )
        reader = getattr(importlib.import_module(f"seqbias_jax.files.{module}"), f"read_{kind}")
        frame = reader(source, options)
    except (SeqbiasError, Warning):
        raise
    except MemoryError as error:
        raise DataError(
            f"{name} does not fit in memory. Export only the columns and rows that you need."
        ) from error
    except Exception as error:  # each library fails on a damaged file in its own ways
        raise DataError(
            f"{name} cannot be read as {kind or 'an archive'}: {str(error).strip()[:200]}. It may "
            "be damaged or cut short, so copy or export it again. If it is of another kind, set "
            "`file_format=`."
        ) from error
    if frame.empty:
        raise DataError(f"{name} has no rows of data. Check the export, and `header_row=`.")
    return frame
