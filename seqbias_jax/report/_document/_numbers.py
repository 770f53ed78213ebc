"""An effect's numbers as text, always in the unit in which it is shown."""

import math

import pandas as pd

from seqbias_jax.inference import p_text
from seqbias_jax.lag import Cell
from seqbias_jax.report._labels import Labels
from seqbias_jax.report._rows import digits


def amount(cell: Cell, value: float, place: int = 0) -> str:
    """Rounded as the estimate of the term at `place` is."""
    if not math.isfinite(value):
        return "none"
    factor = cell.scale.factor
    text = f"{factor * value:z,.{digits(factor * cell.fit.bse.iloc[place])}f}"
    return text.replace("-", "−")


def with_unit(cell: Cell, value: float, words: Labels) -> str:
    if cell.scale.is_log_ratio:
        return f"{amount(cell, value)} on the log scale"
    return f"{amount(cell, value)} {cell.scale.unit or words.unit(cell.estimand.outcome)}".strip()


def limits(cell: Cell, row: pd.Series, place: int = 0) -> str:
    return f"{amount(cell, row.conf_low, place)} to {amount(cell, row.conf_high, place)}"


def interval(cell: Cell, row: pd.Series, place: int = 0) -> str:
    """From a row of `tidy`."""
    return f"{amount(cell, row.estimate, place)} ({limits(cell, row, place)})"


def p_equals(p: float) -> str:
    return "P < 0.001" if p < 0.001 else f"P = {p_text(p)}"


def short(value: float) -> str:
    """Three significant digits, or the whole number."""
    text = f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}".rstrip(".")
    return text.replace("-", "−")
