"""A result's estimates as a reader sees them: labelled, and in points or as odds ratios.

The labels of a moderated effect say where its main effect holds, and what each level is set
against.
"""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from seqbias_jax._errors import SeqbiasError, SpecificationError, listing
from seqbias_jax._keywords import ESTIMAND_KEYWORDS
from seqbias_jax.design import Columns
from seqbias_jax.lag import Cell, EffectScale, LagResult, cells_of
from seqbias_jax.report._labels import Labels, in_words

_MOST_DIGITS = 12
_MOST_NAMED = 3  # moderators, in the label of a main effect
_UNNAMED = "the moderators are 0, or at their unlisted levels"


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
    row_cells = [cell for cell in cells_of(result) for _ in cell.terms]
    words = words_for(result, labels)
    table = result.tidy(alpha, simultaneous=simultaneous)
    for name in ESTIMAND_KEYWORDS:
        table[name] = [getattr(cell.estimand, name) for cell in row_cells]
    scales = [cell.scale for cell in row_cells]
    errors = map(EffectScale.shown_error, scales, table["estimate"], table["std_error"])
    table["std_error"] = list(errors)
    for column in ("estimate", "conf_low", "conf_high"):
        table[column] = list(map(EffectScale.shown, scales, table[column]))
    table["heading"] = [heading(cell, words.column(cell.estimand.outcome)) for cell in row_cells]
    table["scale"] = pd.Series(scales, table.index, object)
    table["applies"] = [cell.applies for cell in row_cells]
    averaged = {cell.estimand[:2] for cell in row_cells if cell.is_average}
    is_needed = np.array([x.is_average or x.estimand[:2] not in averaged for x in row_cells])
    table["shown"] = (table["term"] != "Intercept") | is_needed
    table["label"] = [
        _main_effect_label(cell, words)
        if term == "Intercept" and shown and not cell.is_average
        else words.term(term)
        for cell, term, shown in zip(row_cells, table["term"], table["shown"], strict=True)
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


def _main_effect_label(cell: Cell, words: Labels) -> str:
    """What the intercept of a moderated effect is."""
    return f"Effect where {_reference_setting(cell, words)}"


def term_label(cell: Cell, place: int, words: Labels) -> str:
    """A term of the effect, with the level that it is set against if it has one."""
    term = cell.terms[place]
    if term == "Intercept":
        return words.term(term) if cell.is_average else _main_effect_label(cell, words)
    if (effect := effect_columns(cell)) is None:
        return words.term(term)
    reference = _references(effect).get(effect.columns[place].term)
    return words.term(term) + ("" if reference is None else f", against {reference}")


def term_in_sentence(cell: Cell, place: int, words: Labels) -> str:
    """`term_label` as a noun phrase."""
    label = term_label(cell, place, words)
    if cell.terms[place] == "Intercept":
        return f"the {label[0].lower()}{label[1:]}"
    is_slope = "Intercept" in cell.terms
    return f"the change in the effect ({label})" if is_slope else f"the effect ({label})"


def effect_columns(cell: Cell) -> Columns | None:
    """The columns of f. None for a user's own β, or a pickle that lacks its data or functions."""
    try:
        effect = cell.effect
    except SeqbiasError:
        return None
    return effect if len(effect.columns) == len(cell.terms) else None


def level_text(level: object) -> str:
    return f"{level:g}" if isinstance(level, float) else str(level)


def _reference_setting(cell: Cell, words: Labels) -> str:
    if (effect := effect_columns(cell)) is None:
        return _UNNAMED
    columns, references = effect.columns, _references(effect)
    settings = {}
    for column in columns:
        if len(column.parts) == 1 and column.parts[0].weights is None:
            settings[column.term] = "0"
        elif len(column.parts) == 1:
            settings[column.term] = references.get(column.term, "averaged over its levels")
    in_main_effects = {x.parts[0].node for x in columns if len(x.parts) == 1}
    is_whole = all(part.node in in_main_effects for x in columns for part in x.parts)
    if not settings or not is_whole or len(settings) > _MOST_NAMED:
        return _UNNAMED
    return in_words(f"{words.term(term)} is {value}" for term, value in settings.items())


def _references(effect: Columns) -> dict[str, str]:
    """By the term of each factor, the one level at which all its columns are 0."""
    unused: dict[str, list[object]] = {}
    for column in effect.columns:
        if len(column.parts) == 1 and (part := column.parts[0]).weights is not None:
            levels = unused.get(column.term, effect.encoder.levels[part.node] or ())
            unused[column.term] = [level for level in levels if level not in dict(part.weights)]
    return {term: level_text(levels[0]) for term, levels in unused.items() if len(levels) == 1}
