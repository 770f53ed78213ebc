"""Finding a text file's delimiter, and checking that its rows are whole."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Protocol

from seqbias_jax._errors import DataError
from seqbias_jax.files._loading import LoadedFile

_DECLARED = re.compile(rb'"?sep=([^\r\n])"?[,;\t]*\r?\n', re.IGNORECASE)
_QUOTED_WORDS = re.compile(rb'"[^"\n]*"( "[^"\n]*")+\r?\n')  # the header of R's write.table
_SCORED_ROWS = 200  # on which each delimiter is tried


class _Records(Protocol):
    """What `csv.reader` gives, whose type has no public name."""

    @property
    def line_num(self) -> int: ...

    def __iter__(self) -> Iterator[list[str]]: ...

    def __next__(self) -> list[str]: ...


def records(data: bytes, delimiter: str) -> _Records:
    text = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="")
    return csv.reader(text, delimiter=delimiter, skipinitialspace=True)


def declared_delimiter(data: bytes) -> tuple[str | None, bytes]:
    """Excel's first line `sep=;`, and the data with that line blank."""
    line = _DECLARED.match(data)
    return (line[1].decode(), b"\n" + data[line.end() :]) if line else (None, data)


def find_delimiter(data: bytes, skip: int, file: LoadedFile) -> str:
    """The delimiter that splits most of the first rows into equally many cells."""
    if not skip and _QUOTED_WORDS.match(data):
        return " "

    def score(delimiter: str) -> tuple[int, int]:
        """How many rows it splits, and how many into the commonest width. Zeros if unfit."""
        try:
            rows = list(islice(records(data, delimiter), skip, skip + _SCORED_ROWS))
        except csv.Error:
            return 0, 0
        if delimiter == " " and len(rows) > 1 and len(rows[0]) + 1 == len(rows[1]):
            rows = rows[1:]  # row names have no heading
        # Trailing delimiters come and go, so any row that is split at all also counts.
        widths = Counter(len(row) for row in rows if len(row) > 1)
        filled = sum(map(any, rows))
        if 2 * widths.total() < filled or (delimiter == " " and len(widths) > 1):
            return 0, 0
        return widths.total(), max(widths.values(), default=0)

    # The comma loses ties, being the one that also turns up within numbers and names.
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


def has_row_names(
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


def check_widths(data: bytes, delimiter: str, skip: int, width: int, file: LoadedFile) -> None:
    """Report rows with too many or too few cells, which pandas would shift or pad in silence."""
    name = file.name
    short = []  # the numbers of the rows that have too few cells
    last = 0  # the number of the last row that is not a blank line
    for number, row in enumerate(islice(records(data, delimiter), skip, None), skip + 1):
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
