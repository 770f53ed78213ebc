"""The report's opening: each main effect, the verdict on it, and the warnings.

The test for a shared cause decides a verdict, where there is one. Each warning is given once, with
the fits that it concerns.
"""

import difflib
import re
from collections.abc import Iterator, Sequence
from functools import partial

import pandas as pd

from seqbias_jax._known import Known
from seqbias_jax.lag import (
    FAMILIES,
    LEVEL,
    ON_DIFFERENCES,
    Cell,
    Comparison,
    Estimate,
    as_result,
    history_note,
    later_job,
)
from seqbias_jax.report._document._analysis import Analysis, Checked, question_of
from seqbias_jax.report._document._checks import diagnostics_with_limits
from seqbias_jax.report._document._html import Page, Verdict
from seqbias_jax.report._document._text import (
    amount,
    difference,
    difference_unit,
    has_advice,
    limits,
    p_equals,
    statements,
    with_unit,
)
from seqbias_jax.report._effect_plots import Compared, side_by_side
from seqbias_jax.report._labels import in_words
from seqbias_jax.report._rows import effect_columns, level_text, term_in_sentence

_MOST_NUMBERS = 8  # levels or terms that a finding lists; the results have them all
_MOST_PLOTTED = 12  # outcomes and terms in the figure
_MOST_EXPLAINED = 3  # terms whose conclusions are each explained
_MOST_NAMED = 6  # fits, in the title of a warning
_NEAR = 0.8  # difflib's likeness, from which a label's key is taken for a misspelling


def findings(page: Page, analysis: Analysis) -> None:
    page.heading("Findings")
    for checked in analysis.checked:
        cell = checked.cell
        text = _average(analysis, cell) if cell.is_average else _moderated(analysis, cell)
        concluded = [*_verdicts(analysis, cell), *_diagnosis(analysis, checked)]
        page.finding(analysis.name_of(question_of(cell)), " ".join(text), concluded)
    for cell in analysis.moderators_that_matter:
        if cell not in analysis.main:
            text = _moderated(analysis, cell)
            page.finding(analysis.name(cell), " ".join(text), list(_verdicts(analysis, cell)))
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
        kind = "" if comparison is None else f"{analysis.say(cell.family)} "
        yield (
            f"The {kind}estimate{subject} is {with_unit(cell, row.estimate, analysis.words)} "
            f"({analysis.interval_name} {limits(cell, row)}; {p_equals(row.p_value)})."
        )
        subject = ""
        others = [each for each in others if analysis.comparison_cell(each.name, cell) != cell]
    elif not others:
        yield f"No estimate{subject} applies."
    if others and cell.scale.is_log_ratio:
        yield ON_DIFFERENCES
    for estimate in others:
        assert comparison is not None
        yield _comparison_sentence(analysis, cell, comparison, estimate, subject)
        subject = ""


def _comparison_sentence(
    analysis: Analysis, cell: Cell, comparison: Comparison, estimate: Estimate, subject: str
) -> str:
    show = partial(difference, cell, comparison)
    low, high = map(show, comparison.interval(estimate))
    value = f"{show(estimate.value)} {difference_unit(cell, analysis.words)}".strip()
    lead = "The"
    if estimate.name == "pooled" and cell.scale.is_log_ratio:
        lead = "As a difference, the"
    elif estimate.name == cell.family == "within-panel":
        lead = "With earlier decisions added, as the check has it, the"
    return (
        f"{lead} {analysis.say(estimate.name)} estimate{subject} is {value} "
        f"({analysis.interval_name} {low} to {high})."
    )


def _moderated(analysis: Analysis, cell: Cell) -> Iterator[str]:
    """A number for each level or term, by the main fit or else by the first that applies."""
    moderators = analysis.words.formula(cell.estimand.effect)
    subject = _subject(analysis, cell)
    source = cell if analysis.is_shown(cell) else analysis.fit_that_applies(cell, FAMILIES[::-1])
    if source is None:
        yield f"No estimate of the {subject} by {moderators} applies."
        return
    numbers = _by_level(analysis, source) or _by_term(analysis, source, cell)
    kind = f"{analysis.say(source.family)} " if analysis.comparisons(cell) else ""
    yield f"The {subject} was allowed to vary with {moderators}."
    if len(numbers) > _MOST_NUMBERS:
        yield "The results give each term."
    else:
        yield f"The {kind}estimates are {'; '.join(numbers)}."
        # The verdicts are on terms and not levels, so each level's adjusted estimate is given too.
        is_moved = any(each.pooled_differs for each in analysis.comparisons(cell))
        adjusted = analysis.fit_that_applies(cell, ("drift", "within-panel"))
        if source.family == "pooled" and is_moved and adjusted is not None:
            numbers = _by_level(analysis, adjusted) or _by_term(analysis, adjusted, cell)
            yield f"The {analysis.say(adjusted.family)} estimates are {'; '.join(numbers)}."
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
    table = as_result(cell).effect_at({name: list(levels)})
    return [
        _number(analysis, cell, table.iloc[place], "95% CI")
        + f" where {analysis.words.term(name)} is {level_text(level)}"
        for place, level in enumerate(levels)
    ]


def _by_term(analysis: Analysis, source: Cell, main: Cell) -> list[str]:
    is_main = source == main
    table = analysis.rows_of(main) if is_main else as_result(source).tidy()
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


def _verdicts(analysis: Analysis, cell: Cell) -> Iterator[Verdict]:
    if not (comparisons := analysis.comparisons(cell)):
        yield _untested(analysis, cell)
        return
    if cell.is_average:
        verdict = _verdict(analysis, cell, comparisons[0])
        yield verdict._replace(reasons=f"{verdict.reasons} {_weighting(analysis, cell)}")
        return
    # A question's main effect has a finding of its own, if this cell is not that.
    is_main = cell in analysis.main
    places = [j for j, term in enumerate(cell.terms) if is_main or term != "Intercept"]
    if len(places) > _MOST_EXPLAINED:
        yield from _grouped(analysis, cell, places, comparisons)
        return
    said: set[str] = set()
    for place in places:
        verdict = _verdict(analysis, cell, comparisons[place], said)
        yield verdict._replace(about=f"For {term_in_sentence(cell, place, analysis.words)}:")


def _needs_warning(comparison: Comparison) -> bool:
    return comparison.is_reversed or comparison.conclusion not in ("supported", "no-effect")


def _verdict(
    analysis: Analysis, cell: Cell, comparison: Comparison, said: set[str] | None = None
) -> Verdict:
    """`said` holds the sentences that the finding has already, and gains these."""
    said = set() if said is None else said
    unit = difference_unit(cell, analysis.words)
    # The unit may be the user's own word, so braces hold its place while our nouns are changed.
    sentences = comparison.explanation(partial(difference, cell, comparison), "{}" if unit else "")
    reasons = " ".join(x for x in sentences if x not in said)
    said.update(x for x in sentences if "{}" not in x)
    reasons = analysis.say(statements(reasons)).replace("{}", unit)
    return Verdict(analysis.say(comparison.headline), reasons, _needs_warning(comparison))


def _grouped(
    analysis: Analysis, cell: Cell, places: Sequence[int], comparisons: Sequence[Comparison]
) -> Iterator[Verdict]:
    by_headline: dict[str, list[int]] = {}
    for place in places:
        by_headline.setdefault(comparisons[place].headline, []).append(place)
    for headline, some in by_headline.items():
        terms = "; ".join(term_in_sentence(cell, place, analysis.words) for place in some)
        is_warning = _needs_warning(comparisons[some[0]])
        yield Verdict(analysis.say(headline), "", is_warning, about=f"For {terms}:")


def _weighting(analysis: Analysis, cell: Cell) -> str:
    """A sentence, if a moderator may be why the estimates differ."""
    question = question_of(cell)
    varying = [x for x in analysis.moderators_that_matter if question_of(x) == question]
    if not varying or not analysis.comparisons(cell)[0].pooled_differs:
        return ""
    moderators = in_words(analysis.words.formula(each.estimand.effect) for each in varying)
    return (
        f"The estimate varies with {moderators}, and the estimators weight the pairs differently. "
        "That alone can part them."
    )


def _untested(analysis: Analysis, cell: Cell) -> Verdict:
    if not isinstance(cell.options.propensity, Known):
        reason = analysis.say(statements(analysis.test.reason))
        return Verdict("It was not checked for a shared cause.", reason, is_warning=True)
    if cell.facts.estimator_facts.contradicted:
        reasons = (
            "So it may not rule out a shared cause, and none was tested for. See the warnings."
        )
        return Verdict(
            "The data contradict the propensity that was given.", reasons, is_warning=True
        )
    reasons = (
        "No test for a shared cause is needed: the chance of each decision was known by design, so "
        "nothing unrecorded can have moved it."
    )
    models = analysis.cells_for(question_of(cell))
    if cell.is_average:
        p = analysis.rows_of(cell)["p_value"].iloc[0]
    else:  # for any effect at all; by Bonferroni's bound, which holds with few units too
        p = min(as_result(x).pvalues.min() * len(x.terms) for x in models) * len(models)
    effect = "average effect" if cell.is_average and len(models) > 1 else "effect"
    return Verdict(
        f"There is {'a' if p < LEVEL else 'no'} clear {effect}.", reasons, is_warning=False
    )


def _diagnosis(analysis: Analysis, checked: Checked) -> Iterator[Verdict]:
    reasons = []
    if faults := [
        diagnostic.fault
        for diagnostic in diagnostics_with_limits(checked, analysis.words)
        if diagnostic.fault
    ]:
        reasons.append(f"The diagnostics show that {in_words(faults)}.")
    if any(checked.cell in cells for cells in analysis.comparison_warnings.values()):
        reasons.append("An estimate that it is compared with has a warning of its own.")
    drift = analysis.comparison_cell("drift", checked.cell)
    if drift is not None and drift.facts.estimator_facts.omitted_history:
        reasons.append("The drift estimate moves once an earlier decision is adjusted for too.")
    if reasons:
        yield Verdict("Read this with care.", " ".join(reasons), is_warning=True)


def warnings(page: Page, analysis: Analysis) -> None:
    # The findings come first in a report, so the checks have added their warnings by now.
    concerned: dict[str, list[Cell]] = {}
    for cell in analysis.cells:
        for note in (*cell.warnings, *_advice(analysis, cell)):
            concerned.setdefault(note, []).append(cell)
    groups = {"Reading the data": [x for x in analysis.file_warnings if _matters(analysis, x)]}
    for note, cells in (concerned | analysis.check_warnings | analysis.comparison_warnings).items():
        title = _whose(analysis, list(dict.fromkeys(cells)))
        groups.setdefault(title, []).append(_reworded(analysis, note))
    for failure in analysis.failures:
        if has_advice(failure.reason):
            title = f"Not fitted: {analysis.name_of(question_of(failure))}"
            if (reason := analysis.say(failure.reason)) not in groups.setdefault(title, []):
                groups[title].append(reason)
    groups["Labels"] = list(_misspelt_labels(analysis))
    if any(groups.values()):
        page.heading("Warnings")
        page.grouped({title: notes for title, notes in groups.items() if notes})


def _advice(analysis: Analysis, cell: Cell) -> Iterator[str]:
    """The notes of a fit's summary that ask for something to be done."""
    yield from (f"{label}: {text}." for label, text in cell.facts.job_facts if has_advice(text))
    drift = analysis.comparison_cell("drift", cell)
    yield from history_note(cell.facts, tested=drift is not None)
    if drift is not None and drift != cell:
        yield from (f"In the drift fit: {note}" for note in history_note(drift.facts))


def _reworded(analysis: Analysis, message: str) -> str:
    """With the effect's terms and our nouns in the reader's words."""
    for term in {term for cell in analysis.cells for term in cell.terms}:
        message = message.replace(f"'{term}'", f"'{analysis.words.term(term)}'")
    return analysis.say(message)


def _misspelt_labels(analysis: Analysis) -> Iterator[str]:
    """A label for no column is harmless, unless it was meant for one that was used."""
    table = analysis.cells[0].jobs.table
    unlabelled = [name for name in table.extract().columns if not analysis.words.given(name)]
    for name in analysis.labels or ():
        near = difflib.get_close_matches(name, unlabelled, n=1, cutoff=_NEAR)
        if near and name.isidentifier() and name not in table:
            yield f"There is a label for '{name}', which is not a column. Did you mean '{near[0]}'?"


def _matters(analysis: Analysis, message: str) -> bool:
    """False for a warning about a column that the analysis did not read."""
    table = analysis.cells[0].jobs.table
    named = set(re.findall(r"[Cc]olumn '(.*?)'(?!\w)", message)) & set(table.names)
    return not named or not named.isdisjoint(table.extract().columns)


def _whose(analysis: Analysis, cells: Sequence[Cell]) -> str:
    if len(cells) == len(analysis.cells):
        return "All fits" if len(cells) > 1 else "This fit"
    outcomes = dict.fromkeys(cell.estimand.outcome for cell in cells)
    if sum(cell.estimand.outcome in outcomes for cell in analysis.cells) == len(cells):
        return f"All fits of {in_words(map(analysis.words.column, outcomes))}"
    names = [analysis.name(cell) for cell in cells[:_MOST_NAMED]]
    if len(cells) > _MOST_NAMED:
        names.append(f"and {len(cells) - _MOST_NAMED} more")
    return "; ".join(names)
