"""The caller's overrides of the reader's guesses."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from seqbias_jax._errors import SpecificationError
from seqbias_jax.files._missing import GivenMarks, MarksFromFlags, MissingMarks, check_marks

FileFormat: TypeAlias = Literal[
    "csv", "json", "excel", "parquet", "feather", "stata", "sas", "spss", "r"
]
DecimalMark: TypeAlias = Literal[".", ",", "comma"]
ThousandsMark: TypeAlias = Literal["", ".", ",", " ", "'", "comma", "space"]

OTHER_MARK = {".": ",", ",": "."}

# For marks that are awkward to type in a shell.
_WORDS = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "pipe": "|", "space": " "}


@dataclass(frozen=True)
class ReadOptions:
    """`read_table`'s keywords of the same names, checked. None leaves it to the reader."""

    sheet: str | int | None
    encoding: str | None
    delimiter: str | None  # one ASCII character
    decimal: str | None  # "." or ","
    thousands: str | None  # empty if digits are not grouped
    header_row: int | None  # from 1
    na_values: MissingMarks | MarksFromFlags
    names: tuple[str, ...] | None

    def of_columns(self, names: Sequence[str]) -> list["CellOptions"]:
        return [CellOptions(self.thousands, marks) for marks in self.na_values.of_columns(names)]


class CellOptions(NamedTuple):
    """What the options say of one column's cells."""

    thousands: str | None
    na_values: frozenset[str] | None  # empty if only blank text is missing


def check_read_options(
    *,
    sheet: str | int | None,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    thousands: str | None,
    header_row: int | None,
    na_values: GivenMarks | None,
    names: Iterable[str] | None,
) -> ReadOptions:
    if encoding is not None:
        _check_encoding(encoding)
    delimiter = _check_delimiter(delimiter)
    decimal, thousands = _check_number_marks(decimal, thousands)
    return ReadOptions(
        sheet=sheet,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        thousands=thousands,
        header_row=None if header_row is None else _check_header_row(header_row),
        na_values=check_marks(na_values),
        names=None if names is None else _check_names(names),
    )


def _check_encoding(encoding: str) -> None:
    try:
        "a".encode(encoding)
    except (LookupError, TypeError, ValueError) as error:
        raise SpecificationError(
            f"`encoding=` is {encoding!r}, which is unknown. Try utf-8, utf-16 or cp1252."
        ) from error


def _as_mark(given: object) -> str | None:
    return None if given is None else _WORDS.get(str(given), str(given))


def _check_delimiter(given: object) -> str | None:
    delimiter = _as_mark(given)
    if delimiter is not None and (
        len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n'
    ):
        raise SpecificationError(
            f"`delimiter=` must be one ASCII character or the word tab, not {delimiter!r}."
        )
    return delimiter


def _check_number_marks(
    decimal: str | None, thousands: str | None
) -> tuple[str | None, str | None]:
    """A point or a comma between thousands leaves the other for the decimal mark."""
    decimal, thousands = _as_mark(decimal), _as_mark(thousands)
    if decimal not in (None, ".", ","):
        raise SpecificationError(f"`decimal=` must be '.' or ',', not {decimal!r}.")
    if thousands not in (None, "", ".", ",", " ", "'") or (thousands and thousands == decimal):
        raise SpecificationError(
            "`thousands=` must be a comma, a point, a space, an apostrophe or empty, and must "
            f"differ from `decimal=`. It is {thousands!r}."
        )
    if decimal is None and thousands in OTHER_MARK:
        decimal = OTHER_MARK[thousands]
    return decimal, thousands


def _check_header_row(given: int) -> int:
    if not str(given).isdecimal() or int(given) < 1:
        raise SpecificationError(
            f"`header_row=` counts the file's rows from 1, so it cannot be {given!r}."
        )
    return int(given)


def _check_names(given: Iterable[str]) -> tuple[str, ...]:
    is_list = isinstance(given, Iterable) and not isinstance(given, str | set | dict)
    names = tuple(str(name).strip() for name in given) if is_list else ()
    if not names or not all(names) or len(set(names)) < len(names):
        raise SpecificationError(
            f"`names=` takes a list with a different name for each column, in order, not {given!r}."
        )
    return names
