"""Every estimate, the plots that show more than a table, and each decision maker's effect."""

from collections import Counter
from collections.abc import Iterator

from seqbias_jax.inference import p_text
from seqbias_jax.lag import Cell, GroupEffects, as_result, by_cause, group_facts, group_name
from seqbias_jax.report._document._analysis import Analysis, Question, question_of
from seqbias_jax.report._document._html import Flagged, Page
from seqbias_jax.report._document._text import amount, interval, p_equals, statements, with_unit
from seqbias_jax.report._effect_plots import MOST_NAMED, plot_effect, plot_group_effects, plot_lags
from seqbias_jax.report._labels import in_words
from seqbias_jax.report._rows import heading, term_label

_MOST_FIGURES = 8  # of one kind
_FEWEST_POINTS = 3  # lags, or levels of a moderator; the table shows fewer as well as a plot would


def results(page: Page, analysis: Analysis) -> None:
    page.heading("Results")
    rows = [["Term", "Estimate (95% CI)", "P", "Pairs"]]
    questions = [*map(question_of, analysis.cells), *map(question_of, analysis.failures)]
    for question in dict.fromkeys(questions):
        rows += _rows(analysis, question)
    page.table(_caption(analysis), rows)
    _lag_plots(page, analysis)
    varying = [cell for cell in analysis.moderators_that_matter if analysis.is_shown(cell)]
    for cell in list(filter(_has_curve, varying))[:_MOST_FIGURES]:
        caption = f"The effect on {analysis.name(cell)}, with its 95% interval at each value."
        page.figure(caption, plot_effect(as_result(cell), labels=analysis.words))


def _caption(analysis: Analysis) -> str:
    by = (
        f", by the {analysis.say(analysis.cells[0].family)} estimator"
        if analysis.test.value
        else ""
    )
    caption = f"The effect of {analysis.decision}{by}."
    if not all(cell.applies for cell in analysis.cells):
        caption += " Estimates marked ⚠ are unreliable, for the reasons among the warnings."
    moderated = [cell for cell in analysis.cells if len(cell.terms) > 1]
    if any("Intercept" in cell.terms for cell in moderated):
        change = "the change in the effect"
        if moderated[0].scale.shows_ratio:
            change = "the factor by which the ratio changes"
        caption += (
            f" A moderator's row is {change} for one unit of it, or from the level that it is set "
            "against."
        )
    if any("Intercept" not in cell.terms for cell in moderated):
        caption += " In a model with no intercept, a level's row is that level's own effect."
    count = len(analysis.row_cells)
    if count > 1 and analysis.simultaneous:
        caption += f" Intervals and P values allow for reading all {count} parameters at once."
    elif count > 1:
        caption += " Intervals and P values are not adjusted for multiple comparisons."
    return caption


def _rows(analysis: Analysis, question: Question) -> Iterator[list[str]]:
    """A heading, and then each effect model's terms."""
    cells, name = analysis.cells_for(question), analysis.name_of(question)
    yield [heading(cells[0], name) if cells else name]
    has_average = any(cell.is_average for cell in cells)
    models_with = Counter(term for cell in cells for term in cell.terms)
    for cell in cells:
        moderators, table = analysis.words.formula(cell.estimand.effect), analysis.rows_of(cell)
        for j, term in enumerate(cell.terms):
            if term == "Intercept" and has_average and not cell.is_average:
                continue
            label = term_label(cell, j, analysis.words)
            if term != "Intercept" and models_with[term] > 1:
                label += f" (in the model with {moderators})"
            row = table.iloc[j]
            estimate = interval(cell, row, j) if cell.applies else Flagged(interval(cell, row, j))
            yield [label, estimate, p_text(row.p_value), f"{cell.nobs:,}"]
    for failure in analysis.failures:
        if question_of(failure) == question:
            reason = analysis.say(statements(failure.reason)) or "The warnings say why."
            yield [analysis.words.effect(failure.estimand.effect), f"Not fitted. {reason}"]


def _lag_plots(page: Page, analysis: Analysis) -> None:
    averages = [cell.estimand for cell in analysis.main if cell.is_average and cell.applies]
    for outcome in list(dict.fromkeys(each.outcome for each in averages))[:_MOST_FIGURES]:
        by_lag = [each for each in averages if each.outcome == outcome]
        if len(by_lag) >= _FEWEST_POINTS:
            ax = plot_lags(
                analysis.result,
                outcome,
                effect=by_lag[0].effect,
                simultaneous=analysis.simultaneous,
                labels=analysis.words,
            )
            page.figure(f"The average effect on {analysis.words.column(outcome)}, by lag.", ax)


def _has_curve(cell: Cell) -> bool:
    """Whether it has one moderator, and that takes enough values for a plot."""
    encoder = cell.effect.encoder
    if len(encoder.inputs) != 1 or encoder.two_valued:
        return False
    return not encoder.categorical or len(encoder.ranges[encoder.inputs[0]]) >= _FEWEST_POINTS


def groups(page: Page, analysis: Analysis) -> None:
    if not analysis.grouped:
        return
    by = in_words(map(analysis.words.column, analysis.by_columns))
    page.heading(f"The effect for each {by}")
    if any(each.effects.value for each in analysis.grouped):
        page.paragraph(
            "One group's own estimate is noisy, so each is drawn toward the overall effect by as "
            "much as it is noise. The spread is the standard deviation of the true effects."
        )
    for cell, source, (effects, reason) in analysis.grouped:
        name = analysis.name_of(question_of(cell))
        if len(analysis.grouped) > 1:
            page.heading(name, 3)
        if source is None or effects is None:
            page.paragraph(f"This was not estimated. {analysis.say(statements(reason))}")
            continue
        page.paragraph(" ".join(_sentences(analysis, source, effects)))
        caption = f"The effect on {name} for each {by}, with its 95% interval."
        page.figure(caption, plot_group_effects(effects, labels=analysis.words))
        _table(page, source, effects, by, name)


def _sentences(analysis: Analysis, cell: Cell, effects: GroupEffects) -> list[str]:
    facts, table = group_facts(effects), effects.tidy()
    sentences = [
        f"By the {analysis.say(cell.family)} estimator, the overall effect is "
        f"{with_unit(cell, facts.overall, analysis.words)}, and its spread among the "
        f"{len(table):,} groups is {amount(cell, effects.spread)} ({p_equals(effects.p_value)}).",
        facts.verdict,
    ]
    above, below = (table["conf_low"] > 0).sum(), (table["conf_high"] < 0).sum()
    sentences.append(
        f"Of their intervals, the number above zero is {above:,} and the number below is {below:,}."
    )
    if facts.left_out:
        sentences.append(f"Groups left out, by cause: {by_cause(facts.left_out)}.")
    return sentences


def _table(page: Page, cell: Cell, effects: GroupEffects, by: str, name: str) -> None:
    table = effects.tidy().sort_values("estimate", ascending=False, kind="stable")
    caption = f"The effect on {name} for each {by}."
    if len(table) > MOST_NAMED:
        each_end = MOST_NAMED // 4
        table = table.iloc[[*range(each_end), *range(-each_end, 0)]]
        caption += f" These are the {each_end} highest and the {each_end} lowest."
    rows = [[by, "Pairs", "By itself", "Estimate (95% CI)"]]
    for _, row in table.astype(object).iterrows():
        numbers = f"{row['pairs']:,}", amount(cell, row["raw"]), interval(cell, row)
        rows.append([group_name(row["group"]), *numbers])
    page.table(caption, rows)
