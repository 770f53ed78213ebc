"""Each decision maker's effect, if the report was asked for that."""

from seqbias_jax.lag import Cell, GroupEffects, by_cause, group_facts, group_name
from seqbias_jax.report._document._advice import statements
from seqbias_jax.report._document._analysis import Analysis, question_of
from seqbias_jax.report._document._html import Page
from seqbias_jax.report._document._numbers import amount, interval, p_equals, with_unit
from seqbias_jax.report._groups import MOST_NAMED, plot_group_effects
from seqbias_jax.report._labels import in_words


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
        f"By the {analysis.say(cell.rival)} estimator, the overall effect is "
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
