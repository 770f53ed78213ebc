"""The report's opening: each main effect, and the conclusion that the checks support."""

from collections.abc import Iterator
from functools import partial

import pandas as pd

from seqbias_jax.lag import ON_DIFFERENCES, RIVALS, Cell, Comparison, Estimate, later_job
from seqbias_jax.report._comparisons import Compared, side_by_side
from seqbias_jax.report._document._analysis import Analysis, question_of
from seqbias_jax.report._document._html import Page
from seqbias_jax.report._document._numbers import (
    amount,
    difference,
    difference_unit,
    limits,
    p_equals,
    with_unit,
)
from seqbias_jax.report._document._verdicts import diagnosis, verdicts
from seqbias_jax.report._labels import in_words
from seqbias_jax.report._moderators import effect_columns, level_text, term_in_sentence

_MOST_NUMBERS = 8  # levels or terms that a finding lists; the results have them all
_MOST_PLOTTED = 12  # outcomes and terms in the figure


def findings(page: Page, analysis: Analysis) -> None:
    page.heading("Findings")
    for checked in analysis.checked:
        cell = checked.cell
        text = _average(analysis, cell) if cell.is_average else _moderated(analysis, cell)
        concluded = [*verdicts(analysis, cell), *diagnosis(analysis, checked)]
        page.finding(analysis.name_of(question_of(cell)), " ".join(text), concluded)
    for cell in analysis.moderators_that_matter:
        if cell not in analysis.main:
            text = _moderated(analysis, cell)
            page.finding(analysis.name(cell), " ".join(text), list(verdicts(analysis, cell)))
    _other_models(page, analysis)
    _figure(page, analysis)


def _other_models(page: Page, analysis: Analysis) -> None:
    moderated = [cell for cell in analysis.cells if len(cell.terms) > 1]
    are_slopes = all("Intercept" in cell.terms and cell.applies for cell in moderated)
    if moderated and are_slopes and not analysis.moderators_that_matter:
        page.paragraph("No moderator changes an estimate by more than chance allows.")
    if failures := analysis.failures:
        names = dict.fromkeys(analysis.name_of(question_of(failure)) for failure in failures)
        page.paragraph(
            f"{len(failures)} of the {len(failures) + len(analysis.cells)} models could not be "
            f"fitted, for {in_words(names)}. The results give the reasons."
        )


def _figure(page: Page, analysis: Analysis) -> None:
    rows = [
        Compared(cell, place, comparison)
        for cell in analysis.main
        for place, comparison in enumerate(analysis.comparisons(cell)[:_MOST_NUMBERS])
    ]
    if not any(row.comparison.adjusted for row in rows):
        return
    outcomes_and_terms = [(row.cell.estimand.outcome, row.place) for row in rows]
    plotted = list(dict.fromkeys(outcomes_and_terms))[:_MOST_PLOTTED]
    rows = [row for row, key in zip(rows, outcomes_and_terms, strict=True) if key in plotted]
    caption = analysis.say(
        "The effect of {}, by each estimator. The pooled one assumes that a panel's jobs share "
        "nothing unrecorded, and the other two allow for such a shared cause in different ways.",
        analysis.decision,
    )
    page.figure(caption, side_by_side(rows, analysis.words, simultaneous=analysis.simultaneous))


def _subject(analysis: Analysis, cell: Cell) -> str:
    return f"effect of {analysis.decision} on {analysis.say(later_job(cell.estimand.lag))}"


def _average(analysis: Analysis, cell: Cell) -> Iterator[str]:
    """The main fit's estimate if it applies, and then each other that does."""
    comparison = next(iter(analysis.comparisons(cell)), None)
    subject = f" of the {_subject(analysis, cell)}"
    others = [] if comparison is None else comparison.applying
    if analysis.is_shown(cell):
        row = analysis.rows_of(cell).iloc[0]
        kind = "" if comparison is None else f"{analysis.say(cell.rival)} "
        yield (
            f"The {kind}estimate{subject} is {with_unit(cell, row.estimate, analysis.words)} "
            f"({analysis.interval_name} {limits(cell, row)}; {p_equals(row.p_value)})."
        )
        subject = ""
        others = [each for each in others if analysis.rival_cell(each.name, cell) != cell]
    elif not others:
        yield f"No estimate{subject} applies."
    if others and cell.scale.is_log_ratio:
        yield ON_DIFFERENCES
    for estimate in others:
        assert comparison is not None
        yield _rival(analysis, cell, comparison, estimate, subject)
        subject = ""


def _rival(
    analysis: Analysis, cell: Cell, comparison: Comparison, estimate: Estimate, subject: str
) -> str:
    show = partial(difference, cell, comparison)
    low, high = map(show, comparison.interval(estimate))
    value = f"{show(estimate.value)} {difference_unit(cell, analysis.words)}".strip()
    lead = "The"
    if estimate.name == "pooled" and cell.scale.is_log_ratio:
        lead = "As a difference, the"
    elif estimate.name == cell.rival == "within-panel":
        lead = "With earlier decisions added, as the check has it, the"
    return (
        f"{lead} {analysis.say(estimate.name)} estimate{subject} is {value} "
        f"({analysis.interval_name} {low} to {high})."
    )


def _moderated(analysis: Analysis, cell: Cell) -> Iterator[str]:
    """A number for each level or term, by the main fit or else by the first that applies."""
    moderators = analysis.words.formula(cell.estimand.effect)
    subject = _subject(analysis, cell)
    source = cell if analysis.is_shown(cell) else analysis.fit_that_applies(cell, RIVALS[::-1])
    if source is None:
        yield f"No estimate of the {subject} by {moderators} applies."
        return
    numbers = _by_level(analysis, source) or _by_term(analysis, source, cell)
    kind = f"{analysis.say(source.rival)} " if analysis.comparisons(cell) else ""
    yield f"The {subject} was allowed to vary with {moderators}."
    if len(numbers) > _MOST_NUMBERS:
        yield "The results give each term."
    else:
        yield f"The {kind}estimates are {'; '.join(numbers)}."
        # The verdicts are on the terms, and would leave a level's confounded number unanswered.
        is_moved = any(each.pooled_differs for each in analysis.comparisons(cell))
        adjusted = analysis.fit_that_applies(cell, ("drift", "within-panel"))
        if source.rival == "pooled" and is_moved and adjusted is not None:
            numbers = _by_level(analysis, adjusted) or _by_term(analysis, adjusted, cell)
            yield f"The {analysis.say(adjusted.rival)} estimates are {'; '.join(numbers)}."
    if cell.scale.is_log_ratio and analysis.comparisons(cell):
        yield ON_DIFFERENCES


def _number(analysis: Analysis, cell: Cell, row: pd.Series, interval_name: str, at: int = 0) -> str:
    value = with_unit(cell, row.estimate, analysis.words, at)
    return f"{value} ({interval_name} {limits(cell, row, at)})"


def _by_level(analysis: Analysis, cell: Cell) -> list[str]:
    """The effect at each level, if there is one moderator and it has levels."""
    if (effect := effect_columns(cell)) is None:
        return []
    encoder = effect.encoder
    if len(encoder.inputs) != 1 or not (encoder.categorical or encoder.two_valued):
        return []
    [(name, levels)] = encoder.ranges.items()
    table = cell.fit.effect_at({name: list(levels)})
    return [
        _number(analysis, cell, table.iloc[place], "95% CI")
        + f" where {analysis.words.term(name)} is {level_text(level)}"
        for place, level in enumerate(levels)
    ]


def _by_term(analysis: Analysis, source: Cell, main: Cell) -> list[str]:
    is_main = source == main
    table = analysis.rows_of(main) if is_main else source.fit.tidy()
    interval_name = analysis.interval_name if is_main else "95% CI"
    numbers = []
    for place, term in enumerate(source.terms):
        row = table.iloc[place]
        number = _number(analysis, source, row, interval_name, place)
        if source.scale.shows_ratio and term != "Intercept" and "Intercept" in source.terms:
            factor = amount(source, row.estimate, place)
            number = f"a factor of {factor} on that ({interval_name} {limits(source, row, place)})"
        numbers.append(f"{number} for {term_in_sentence(source, place, analysis.words)}")
    return numbers
