"""How a file writes its numbers: 1,234.5 or 1.234,5."""

import re
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple
from unicodedata import normalize

from seqbias_jax._errors import DataError, warn
from seqbias_jax.cells import MISSING_NUMBER
from seqbias_jax.files._options import OTHER_MARK, ReadOptions

_SPACES = " \u00a0\u202f\u2009"
_HAS_DIGIT = re.compile(r"\d")
# As accounts write numbers: $1,200.50, 3,50 €, and (1.46) or 1.46- for a negative one.
_AMOUNT = re.compile(r"([-(]?)([$€£¥₹]?) ?(-?)(\d[\d.,' ]*?) ?([$€£¥₹]?)([-)]?)")
_FEW = 20  # up to this many distinct values, such as '$5' or '65-', are more likely levels


class Spellings(NamedTuple):
    """Some of a column's cells as the file writes them, which may show its decimal mark."""

    column: str
    cells: Sequence[str]


class Example(NamedTuple):
    """A cell for a message to quote."""

    column: str
    cell: str


class MarkEvidence(NamedTuple):
    """What a file's columns say about its decimal mark."""

    proven: dict[str, Example]  # by each mark that alone fits some column
    ambiguous: list[Example]  # one from each column that either mark fits, such as 1,234


def _separators(decimal: str, thousands: str | None) -> str:
    """The characters that may stand between groups of digits."""
    if thousands is None:
        return OTHER_MARK[decimal] + _SPACES + "'’"
    return {" ": _SPACES, "'": "'’"}.get(thousands, thousands)


@cache
def number_pattern(decimal: str, thousands: str | None) -> re.Pattern[str]:
    """A number under this convention. Groups are of three digits, or of two as in India."""
    point = re.escape(decimal)
    whole = r"\d+"
    if marks := _separators(decimal, thousands):
        whole += rf"|[1-9]\d{{0,2}}(?:[{marks}]\d{{3}})+"
        if "," in marks:
            whole += r"|[1-9]\d?(?:,\d\d)+,\d{3}"
    return re.compile(
        rf"[-+−]?(?:(?:(?:{whole})(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?|[iI]nf(?:inity)?)",
        re.ASCII,
    )


@cache
def translation(decimal: str, thousands: str | None) -> dict[int, str | None]:
    """For `str.translate`, to respell a number as Python does."""
    table: dict[int, str | None] = dict.fromkeys(map(ord, _separators(decimal, thousands)))
    return table | {ord(decimal): ".", ord("−"): "-"}


def plain_amounts(labels: list[str]) -> list[str]:
    """A column of amounts in one currency as plain numbers. Any other column as it is."""
    whole = "\n".join(labels) + "\n"
    if whole.isascii() and not any(mark in whole for mark in ("$", ")", "-\n")):
        return labels
    plain = []
    currencies = set()
    negatives = []  # the digits of those that are written as (1.46) or 1.46-
    for label in labels:
        if label.casefold() in MISSING_NUMBER:
            plain.append(label)
            continue
        amount = _AMOUNT.fullmatch(label if label.isascii() else normalize("NFKC", label))
        if amount is None:
            return labels
        opening, before, minus, digits, after, closing = amount.groups()
        sign = opening + minus + closing
        if sign not in ("", "-", "()"):
            return labels
        currencies.add(before + after)
        if closing:
            negatives.append(digits)
        plain.append(f"-{digits}" if sign else digits)
    currencies.discard("")
    are_fractions = negatives and all("." in x or "," in x for x in negatives) and not currencies
    if len(currencies) > 1 or not (len(set(labels)) > _FEW or are_fractions):
        return labels
    return plain


def marks_that_fit(labels: Sequence[str], thousands: str | None) -> tuple[set[str], str]:
    """The decimal marks that best read a column, and an example. Empty if marks do not matter."""
    whole = "".join(labels)
    if "." not in whole and "," not in whole:
        return set(), ""
    figures = list(filter(_HAS_DIGIT.search, labels))
    marked = [label for label in figures if "." in label or "," in label]
    fits = {
        mark: list(filter(number_pattern(mark, thousands).fullmatch, marked))
        for mark in OTHER_MARK
        if mark != thousands
    }
    most = max(map(len, fits.values()))
    if 2 * most <= len(marked):  # no mark reads most of the cells that have one
        return set(), ""
    best = {mark for mark in fits if len(fits[mark]) == most}
    mark = min(best)
    numbers = list(filter(number_pattern(mark, thousands).fullmatch, labels))
    if not _are_most(len(numbers), labels):
        return set(), ""
    # Where only one mark fits, the example is a cell that shows it.
    ambiguous = set(fits.get(OTHER_MARK[mark], ())) if len(best) == 1 else set()
    return best, next(label for label in fits[mark] if label not in ambiguous)


def _are_most(count: int, labels: Sequence[str]) -> bool:
    """Whether `count` numbers are most of the labels that are not marks for missing."""
    if 2 * count > len(labels):  # which saves looking at each
        return True
    return 2 * count > sum(label.casefold() not in MISSING_NUMBER for label in labels)


def marks_in(columns: Sequence[Spellings], thousands: str | None) -> MarkEvidence:
    proven: dict[str, Example] = {}
    ambiguous = []
    for name, labels in columns:
        marks, cell = marks_that_fit(plain_amounts(list(labels)), thousands)
        if len(marks) == 1:
            proven.setdefault(marks.pop(), Example(name, cell))
        elif marks:
            ambiguous.append(Example(name, cell))
    return MarkEvidence(proven, ambiguous)


def decimal_mark(columns: Sequence[Spellings], delimiter: str | None, options: ReadOptions) -> str:
    """The file's decimal mark. Semicolons between cells suggest a locale of decimal commas."""
    if options.decimal is not None:
        return options.decimal
    proven, ambiguous = marks_in(columns, options.thousands)
    if len(proven) == 1:
        if "," in proven and delimiter == ",":
            warn(
                f"Column '{proven[','].column}' was read with decimal commas, which is unusual in "
                "a comma-separated file. If its cells are not numbers, set `decimal=` to '.'."
            )
        return next(iter(proven))
    for name, example in ambiguous:
        if "," in example and delimiter == ",":
            warn(
                f"In column '{name}', '{example}' was read as {example.replace(',', '')}. "
                "If the comma is a decimal mark, set `decimal=` to ','."
            )
        elif "," in example or delimiter == ";":
            raise DataError(
                f"In column '{name}', '{example}' could be {example.replace(',', '.')} or "
                f"{re.sub('[.,]', '', example)}, and the rest of the file does not settle it. "
                "Set `decimal=` to '.' or ','."
            )
    return "," if proven and delimiter == ";" else "."
