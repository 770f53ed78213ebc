"""A moderated effect in words: where its main effect holds, and what each level is set against."""

from seqbias_jax._errors import SeqbiasError
from seqbias_jax.design import Columns
from seqbias_jax.lag import Cell
from seqbias_jax.report._labels import Labels, in_words

_MOST_NAMED = 3  # moderators, in the label of a main effect
_UNNAMED = "the moderators are 0, or at their unlisted levels"


def main_effect_label(cell: Cell, words: Labels) -> str:
    """What the intercept of a moderated effect is."""
    return f"Effect where {_reference_setting(cell, words)}"


def term_label(cell: Cell, place: int, words: Labels) -> str:
    """A term of the effect, with the level that it is set against if it has one."""
    term = cell.terms[place]
    if term == "Intercept":
        return words.term(term) if cell.is_average else main_effect_label(cell, words)
    if (effect := effect_columns(cell)) is None:
        return words.term(term)
    reference = _references(effect).get(effect.columns[place].term)
    return words.term(term) + ("" if reference is None else f", against {reference}")


def term_in_sentence(cell: Cell, place: int, words: Labels) -> str:
    """The same as a noun phrase."""
    label = term_label(cell, place, words)
    if cell.terms[place] == "Intercept":
        return f"the {label[0].lower()}{label[1:]}"
    is_slope = "Intercept" in cell.terms
    return f"the change in the effect ({label})" if is_slope else f"the effect ({label})"


def effect_columns(cell: Cell) -> Columns | None:
    """None for a user's own β, and for a fit stored without its table or the user's functions."""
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
