"""The report's opening: each main effect, and the conclusion that the checks support."""

from collections.abc import Iterator, Sequence
from functools import partial

import pandas as pd

from seqbias_jax._known import Known
from seqbias_jax.lag import LEVEL, ON_DIFFERENCES, Cell, Comparison, Estimate, later_job
from seqbias_jax.report._comparisons import Compared, side_by_side
from seqbias_jax.report._document._advice import statements
from seqbias_jax.report._document._analysis import Analysis, Checked, question_of
from seqbias_jax.report._document._html import Page, Verdict
from seqbias_jax.report._document._limits import gauges
from seqbias_jax.report._document._numbers import (
    difference,
    difference_unit,
    limits,
    p_equals,
    with_unit,
)
from seqbias_jax.report._labels import in_words
from seqbias_jax.report._moderators import level_text, term_label

_MOST_NUMBERS = 8  # levels or terms that a finding lists; the results have them all
_MOST_EXPLAINED = 3  # terms whose conclusions are each explained
_MOST_PLOTTED = 12  # outcomes and terms in the figure


def findings(page: Page, analysis: Analysis) -> None:
    page.heading("Findings")
    for checked in analysis.checked:
        cell = checked.cell
        text = _average(analysis, cell) if cell.is_average else _moderated(analysis, cell)
        verdicts = [*_verdicts(analysis, cell), *_diagnosis(analysis, checked)]
        page.finding(analysis.name_of(question_of(cell)), " ".join(text), verdicts)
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
    page.figure(caption, side_by_side(rows, analysis.words))


# The estimates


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
    if estimate.name == cell.rival == "within-panel":
        lead = "With earlier decisions added, as the check has it, the"
    return (
        f"{lead} {analysis.say(estimate.name)} estimate{subject} is {value} "
        f"({analysis.interval_name} {low} to {high})."
    )


def _moderated(analysis: Analysis, cell: Cell) -> Iterator[str]:
    """A number for each level or term, by the main fit or else by the first that applies."""
    moderators = analysis.words.formula(cell.estimand.effect)
    subject = _subject(analysis, cell)
    if (source := analysis.shown_fit(cell)) is None:
        yield f"No estimate of the {subject} by {moderators} applies."
        return
    numbers = _by_level(analysis, source) or _by_term(analysis, source, cell)
    kind = f"{analysis.say(source.rival)} " if analysis.comparisons(cell) else ""
    yield f"The {subject} was allowed to vary with {moderators}."
    if len(numbers) > _MOST_NUMBERS:
        yield "The results give each term."
    else:
        yield f"The {kind}estimates are {'; '.join(numbers)}."
    if cell.scale.is_log_ratio and analysis.comparisons(cell):
        yield ON_DIFFERENCES


def _number(analysis: Analysis, cell: Cell, row: pd.Series, interval_name: str, at: int = 0) -> str:
    value = with_unit(cell, row.estimate, analysis.words, at)
    return f"{value} ({interval_name} {limits(cell, row, at)})"


def _by_level(analysis: Analysis, cell: Cell) -> list[str]:
    """The effect at each level, if there is one moderator and it has levels."""
    encoder = cell.effect.encoder
    if len(encoder.inputs) != 1 or not (encoder.categorical or encoder.two_valued):
        return []
    if len(cell.effect.columns) != len(cell.terms):  # a user's own β has no columns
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
    return [
        _number(analysis, source, table.iloc[place], interval_name, place)
        + f" for {_term(analysis, source, place)}"
        for place in range(len(source.terms))
    ]


def _term(analysis: Analysis, cell: Cell, place: int) -> str:
    label = term_label(cell, place, analysis.words)
    if cell.terms[place] == "Intercept":
        return f"the e{label[1:]}"
    return f"the {'change in the ' if 'Intercept' in cell.terms else ''}effect ({label})"


# What follows from them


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
        yield verdict._replace(about=f"For {_term(analysis, cell, place)}:")


def _is_doubtful(comparison: Comparison) -> bool:
    return comparison.is_reversed or comparison.conclusion not in ("supported", "no-effect")


def _verdict(
    analysis: Analysis, cell: Cell, comparison: Comparison, said: set[str] | None = None
) -> Verdict:
    """`said` holds the sentences that the finding has already, and gains these."""
    said = set() if said is None else said
    unit = difference_unit(cell, analysis.words)
    sentences = comparison.explanation(partial(difference, cell, comparison), "{}" if unit else "")
    reasons = " ".join(x for x in sentences if x not in said)
    said.update(x for x in sentences if "{}" not in x)
    reasons = analysis.say(statements(reasons)).replace("{}", unit)
    return Verdict(analysis.say(comparison.headline), reasons, _is_doubtful(comparison))


def _grouped(
    analysis: Analysis, cell: Cell, places: Sequence[int], comparisons: Sequence[Comparison]
) -> Iterator[Verdict]:
    by_headline: dict[str, list[int]] = {}
    for place in places:
        by_headline.setdefault(comparisons[place].headline, []).append(place)
    for headline, some in by_headline.items():
        terms = "; ".join(_term(analysis, cell, place) for place in some)
        doubt = _is_doubtful(comparisons[some[0]])
        yield Verdict(analysis.say(headline), "", doubt, about=f"For {terms}:")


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
        return Verdict("It was not checked for a shared cause.", reason, doubt=True)
    if cell.facts.found.contradicted:
        reasons = (
            "So it may not rule out a shared cause, and none was tested for. See the warnings."
        )
        return Verdict("The data contradict the propensity that was given.", reasons, doubt=True)
    reasons = (
        "No test for a shared cause is needed: the chance of each decision was known by design, so "
        "nothing unrecorded can have moved it."
    )
    models = analysis.cells_for(question_of(cell))
    if cell.is_average:
        p = analysis.rows_of(cell)["p_value"].iloc[0]
    else:  # for any effect at all; by Bonferroni's bound, which holds with few units too
        p = min(x.fit.pvalues.min() * len(x.terms) for x in models) * len(models)
    effect = "average effect" if cell.is_average and len(models) > 1 else "effect"
    return Verdict(f"There is {'a' if p < LEVEL else 'no'} clear {effect}.", reasons, doubt=False)


def _diagnosis(analysis: Analysis, checked: Checked) -> Iterator[Verdict]:
    reasons = []
    if faults := [gauge.fault for gauge in gauges(checked, analysis.words) if gauge.fault]:
        reasons.append(f"The diagnostics show that {in_words(faults)}.")
    if any(checked.cell in cells for cells in analysis.doubts_of_rivals.values()):
        reasons.append("An estimate that it is compared with has a warning of its own.")
    if reasons:
        yield Verdict("Read this with care.", " ".join(reasons), doubt=True)
