"""A result's estimates as a reader sees them: labelled, and in points or as odds ratios."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from seqbias_jax._errors import SpecificationError, listing
from seqbias_jax._keywords import ESTIMAND_KEYWORDS
from seqbias_jax.lag import Cell, EffectScale, LagResult, cells_of
from seqbias_jax.report._labels import Labels
from seqbias_jax.report._moderators import main_effect_label

_MOST_DIGITS = 12


def one_cell(result: LagResult) -> Cell:
    first, *others = cells_of(result)
    if others:
        raise SpecificationError("This plots one fit. Choose it with the grid's cell().")
    return first


def heading(cell: Cell, name: str, scale: EffectScale | None = None) -> str:
    """An outcome's name, with the unit in which its effects are shown."""
    return with_its_unit(name, (scale or cell.scale).unit)


def with_its_unit(name: str, unit: str) -> str:
    said = f"({unit})" in name or name.startswith(f"{unit}(")
    return f"{name} ({unit})" if unit and not said else name


def words_for(result: LagResult, labels: Mapping[str, str] | None) -> Labels:
    return Labels(labels, {cell.estimand.lag for cell in cells_of(result)})


def digits(error: float) -> int:
    """Decimal places for two significant digits of a standard error."""
    return min(_MOST_DIGITS, max(0, 1 - math.floor(math.log10(error or 1))))


def estimates(
    result: LagResult, alpha: float, simultaneous: bool, labels: Mapping[str, str] | None
) -> pd.DataFrame:
    """`tidy`, scaled, with each row's `heading` (its outcome) and `label` (its moderator).

    `shown` leaves out the intercept of a moderated effect, as the paper's tables do, if another
    row gives the average effect.
    """
    owners = [cell for cell in cells_of(result) for _ in cell.terms]  # of each row
    words = words_for(result, labels)
    table = result.tidy(alpha, simultaneous=simultaneous)
    for name in ESTIMAND_KEYWORDS:
        table[name] = [getattr(cell.estimand, name) for cell in owners]
    scales = [cell.scale for cell in owners]
    errors = map(EffectScale.shown_error, scales, table["estimate"], table["std_error"])
    table["std_error"] = list(errors)
    for column in ("estimate", "conf_low", "conf_high"):
        table[column] = list(map(EffectScale.shown, scales, table[column]))
    table["heading"] = [heading(cell, words.column(cell.estimand.outcome)) for cell in owners]
    table["scale"] = pd.Series(scales, table.index, object)
    table["applies"] = [cell.applies for cell in owners]
    averaged = {cell.estimand[:2] for cell in owners if cell.is_average}
    is_needed = np.array([x.is_average or x.estimand[:2] not in averaged for x in owners])
    table["shown"] = (table["term"] != "Intercept") | is_needed
    table["label"] = [
        main_effect_label(cell, words)
        if term == "Intercept" and shown and not cell.is_average
        else words.term(term)
        for cell, term, shown in zip(owners, table["term"], table["shown"], strict=True)
    ]
    repeated = table.groupby("term")["effect"].transform("nunique") > 1
    table.loc[repeated & (table["term"] != "Intercept"), "label"] += " in " + table["effect"]
    for column, source in (("heading", "outcome"), ("label", "term")):
        # Two things that were given one label must not share a row or a column.
        alike = table.groupby(column)[source].transform("nunique") > 1
        table.loc[alike, column] += " [" + table[source] + "]"
    return table


def only(table: pd.DataFrame, column: str, value: str | None) -> pd.DataFrame:
    """The rows with `value` in a column, which may be left out if the column has no other."""
    known = table[column].unique().tolist()
    if value is None and len(known) == 1:
        return table
    if value not in known:
        raise SpecificationError(f"Set `{column}=` to one of {listing(known, 12)}.")
    return table[table[column] == value]


def level(alpha: float, simultaneous: bool) -> str:
    interval = f"{100 * (1 - alpha):g}% CI"
    return f"simultaneous {interval}" if simultaneous else interval
