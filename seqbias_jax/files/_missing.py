"""The marks of a missing value: the usual ones, and the caller's."""

import difflib
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from seqbias_jax._errors import SpecificationError, suggestion, warn

Marks: TypeAlias = str | float | Iterable[str | float]
GivenMarks: TypeAlias = Marks | Mapping[str, Marks]

# Missing wherever they stand. 'None' and 'Na' are not here, as they are often real categories.
MISSING = frozenset(
    {"NA", "na", "N/A", "n/a", "N/a", "n.a.", "N.A.", "#N/A", "#NA", "<NA>", "NaN", "nan", "NAN"}
    | {"NaT", "NULL", "null", "Null", "\\N", ".", "?", "-", "--", "–", "—"}
)
# Missing in a column of numbers, in any letter case.
MISSING_NUMBER = frozenset({mark.casefold() for mark in MISSING} | {"none", "missing", ""})


@dataclass(frozen=True)
class MissingMarks:
    """`na_values`, checked. An empty set means that only blank text is missing."""

    everywhere: frozenset[str] | None = None
    by_column: Mapping[str, frozenset[str]] = field(default_factory=dict)

    def of_columns(self, names: Sequence[str]) -> list[frozenset[str] | None]:
        """The marks for each column."""
        marks = [self.everywhere] * len(names)
        for key, own in self.by_column.items():
            for place in _places(key, names):
                marks[place] = own | (marks[place] or frozenset()) if own else own
        return marks

    def check(self, names: Sequence[str], decimal: str) -> None:
        """A mark for a misspelt column would leave its code among the values, in silence."""
        for key in self.by_column:
            if not _places(key, names):
                raise SpecificationError(
                    f"The table has no column '{key}' (`na_values=`).{suggestion(key, names)}"
                )


class MarksFromFlags(tuple[str, ...]):
    """Those of `--na-values`. Whether "x=0" names a column is known only once the file is open."""

    def of_columns(self, names: Sequence[str]) -> list[frozenset[str] | None]:
        plain = []
        by_column: dict[str, frozenset[str]] = {}
        for flag in self:
            key, equals, mark = flag.partition("=")
            if equals and key and _places(key, names):
                by_column[key] = by_column.get(key, frozenset()) | _marks(mark)
            else:
                plain.append(flag)
        return MissingMarks(_marks(plain) if plain else None, by_column).of_columns(names)

    def check(self, names: Sequence[str], decimal: str) -> None:
        for key, equals, mark in (flag.partition("=") for flag in self):
            if decimal != "," and re.search(r"\d,-?\d", mark or key):
                warn(f"'{mark or key}' was taken for one mark. Repeat `na_values=` for several.")
            is_near = difflib.get_close_matches(_folded(key), list(map(_folded, names)))
            if equals and is_near and not _places(key, names):
                warn(
                    f"The table has no column '{key}' (`na_values=`), so '{key}={mark}' was taken "
                    f"for one mark.{suggestion(key, names)}"
                )


def check_marks(given: GivenMarks | None) -> MissingMarks | MarksFromFlags:
    if isinstance(given, MarksFromFlags):
        return given
    if isinstance(given, Mapping):
        return MissingMarks(by_column={str(name): _marks(marks) for name, marks in given.items()})
    return MissingMarks(None if given is None else _marks(given))


def _marks(given: Marks) -> frozenset[str]:
    marks = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    texts = set()
    for mark in marks:
        if isinstance(mark, Mapping | list | tuple | set):
            raise SpecificationError(
                '`na_values=` takes a list of marks, or a list by column, as in {"choice": [0]}.'
            )
        texts.add(str(mark).strip())
    return frozenset(texts - {""})


def _places(key: str, names: Sequence[str]) -> list[int]:
    """Of the columns with exactly that name, or else with it in another case or spacing."""
    exact = [place for place, name in enumerate(names) if name.strip() == key]
    return exact or [place for place, name in enumerate(names) if _folded(name) == _folded(key)]


def _folded(name: str) -> str:
    return " ".join(name.split()).casefold()
