"""Numbers and messages as the report words them.

An effect's numbers are always in the unit in which it is shown. A message loses its advice about
keywords, which has no place in a paper.
"""

import math
import re

import pandas as pd

from seqbias_jax.inference import p_text
from seqbias_jax.lag import Cell, Comparison
from seqbias_jax.report._labels import Labels
from seqbias_jax.report._rows import digits

_SENTENCE_END = re.compile(r"(?<=\.) (?=[A-Z])")
_NAMES_CODE = re.compile(r"`\w+=`|\w\(\)")


def amount(cell: Cell, value: float, place: int = 0) -> str:
    """A value on the effect's scale, rounded as the estimate of the term at `place` is."""
    error = cell.scale.shown_error(cell.estimates.beta[place], cell.errors[place])
    shown = float(cell.scale.shown(value))
    return cell.scale.beyond_reading(shown) or _rounded(shown, error)


def linear_amount(cell: Cell, value: float, place: int) -> str:
    """As `amount`, but a log ratio is not exponentiated, which would be wrong for a spread."""
    return _rounded(cell.scale.factor * value, cell.scale.factor * cell.errors[place])


def difference(cell: Cell, comparison: Comparison, value: float) -> str:
    """A number of the test for a shared cause, rounded as its most precise estimate is."""
    factor = cell.difference_scale.factor
    return _rounded(factor * value, factor * min(each.error for each in comparison.applying))


def _rounded(value: float, error: float) -> str:
    if not math.isfinite(value):
        return "none"
    return f"{value:z,.{digits(error)}f}".replace("-", "−")


def difference_unit(cell: Cell, words: Labels) -> str:
    return cell.difference_scale.unit or words.unit(cell.estimand.outcome)


def with_unit(cell: Cell, value: float, words: Labels, place: int = 0) -> str:
    if cell.scale.shows_ratio:
        return f"an {cell.scale.unit} of {amount(cell, value, place)}"
    unit = "on the log scale" if cell.scale.is_log_ratio else difference_unit(cell, words)
    return f"{amount(cell, value, place)} {unit}".strip()


def limits(cell: Cell, row: pd.Series, place: int = 0) -> str:
    return f"{amount(cell, row.conf_low, place)} to {amount(cell, row.conf_high, place)}"


def interval(cell: Cell, row: pd.Series, place: int = 0) -> str:
    """An estimate with its limits, from a row of `tidy`."""
    return f"{amount(cell, row.estimate, place)} ({limits(cell, row, place)})"


def p_equals(p: float) -> str:
    return "P < 0.001" if p < 0.001 else f"P = {p_text(p)}"


def short(value: float) -> str:
    """Three significant digits, or the whole number."""
    text = f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}".rstrip(".")
    return text.replace("-", "−")


def statements(message: str) -> str:
    """A message's sentences that name no keyword and no function."""
    return " ".join(x for x in _SENTENCE_END.split(message) if not _NAMES_CODE.search(x))


def has_advice(message: str) -> bool:
    return _NAMES_CODE.search(message) is not None
