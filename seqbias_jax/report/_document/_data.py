"""The jobs, the panels, and the covariates and outcomes by decision."""

from collections.abc import Iterator

import numpy as np

from seqbias_jax.formulas import readings
from seqbias_jax.jobs import Categories
from seqbias_jax.lag import Cell, by_cause
from seqbias_jax.report._document._analysis import Analysis, question_of
from seqbias_jax.report._document._html import Page
from seqbias_jax.report._document._text import amount, short, statements
from seqbias_jax.report._rows import heading

_MOST_LEVELS = 8  # of one covariate; the commonest are shown
_MOST_COLUMNS = 40
_LEAST_DATE = 1e8  # seconds; a larger mean is a date since 1970, and not a duration


def data(page: Page, analysis: Analysis) -> None:
    cell = analysis.main[0]
    jobs, facts = cell.jobs, cell.facts
    low, median, high = np.quantile(np.diff(jobs.starts), [0, 0.5, 1])
    clusters = "" if cell.options.cluster is None else f", in {len(jobs.unit_ids):,} clusters"
    excluded = "".join(f" Rows left out for {why}: {n:,}." for why, n in facts.excluded.items())
    page.heading("Data")
    sizes = f"A panel has from {low:,.0f} to {high:,.0f} jobs, and the median is {median:,.0f}."
    if low == high:
        sizes = f"Every panel has {low:,.0f} jobs."
    counts = f"There are {len(jobs):,} jobs in {len(jobs.panel_ids):,} panels{clusters}. {sizes}"
    treated = (
        f"The {np.nanmean(jobs.decisions):.1%} of jobs that had it are called treated. A pair is a "
        "job together with the later job whose outcome it may affect."
    )
    say = analysis.say
    page.paragraph(f"{say(counts)} The decision is {analysis.decision}. {say(treated + excluded)}")
    if facts.job_facts:
        page.bullets(f"{say(label)}: {statements(text + '.')}" for label, text in facts.job_facts)
    if rows := list(_covariates(analysis, cell)):
        n_untreated, n_treated = analysis.checked[0].diagnostics.arms["pairs"]
        page.table(
            f"Covariates by decision, among the pairs for {analysis.name(cell)}: the mean and "
            "standard deviation, or the share.",
            [["Covariate", f"Untreated ({n_untreated:,})", f"Treated ({n_treated:,})"], *rows],
        )
    caption = say(
        "The later job's outcome by the earlier job's decision, with no adjustment. The last "
        "column counts the pairs that could not be used, by cause."
    )
    page.table(
        f"{caption} {cell.options.outcome_link.unadjusted_reading}".strip(),
        [
            [
                "Outcome",
                "Pairs",
                "After untreated",
                "After treated",
                "Unadjusted difference",
                "Pairs left out",
            ],
            *_outcomes(analysis),
        ],
        text_columns=(0, 5),
    )


def _covariates(analysis: Analysis, cell: Cell) -> Iterator[list[str]]:
    """Each column that a model reads, at the job at which it is read."""
    design = cell.design
    jobs, first = design.pairs.jobs, design.pairs.first[design.used]
    nodes = dict.fromkeys(part.node for column in design.covariates for part in column.parts)
    spans = (reading for node in nodes for reading in readings(node, design.pairs.lag))
    at_one_job = dict.fromkeys((name, last) for name, earliest, last in spans if earliest == last)
    for name, step in list(at_one_job)[:_MOST_COLUMNS]:
        starts = first[jobs.position[first] + step >= 0]
        arms = [starts[jobs.decisions[starts] == arm] + step for arm in (0, 1)]
        shifted = f"{'future' if step > 0 else 'past'}(`{name}`, {abs(step)})"
        label = analysis.words.term(shifted if step else f"`{name}`")
        values = jobs.column(name)
        if isinstance(values, Categories):
            counts = np.bincount(values.codes[starts + step] + 1, minlength=len(values.levels) + 1)
            for code in sorted(np.argsort(-counts[1:], kind="stable")[:_MOST_LEVELS]):
                shares = (f"{np.mean(values.codes[arm] == code):.1%}" for arm in arms)
                yield [f"{label}: {values.levels[code]}", *shares]
        elif np.isin(values[np.isfinite(values)], (0, 1)).all():
            yield [label, *(f"{np.nanmean(values[arm]):.1%}" for arm in arms)]
        elif jobs.unit_of(name) != "seconds" or np.nanmean(values) < _LEAST_DATE:
            spreads = ((np.nanmean(values[arm]), np.nanstd(values[arm])) for arm in arms)
            yield [label, *(f"{short(mean)} ({short(spread)})" for mean, spread in spreads)]


def _mean(cell: Cell, value: float) -> str:
    """To as many places as the difference beside it, if that is on the same scale."""
    if cell.facts.binary:
        return f"{value:.1%}"
    return short(value) if cell.scale.is_log_ratio else amount(cell, value)


def _left_out(analysis: Analysis, cell: Cell) -> str:
    """The counts by cause. A cause that names a column keeps the user's own spelling."""
    causes = cell.facts.dropped.items()
    return by_cause({x if x.startswith("missing") else analysis.say(x): n for x, n in causes})


def _outcomes(analysis: Analysis) -> Iterator[list[str]]:
    for checked in analysis.checked:
        cell = checked.cell
        means = checked.diagnostics.arms["outcome_mean"].to_numpy()
        with np.errstate(divide="ignore", invalid="ignore"):
            difference = np.diff(cell.options.outcome_link.of_mean(means))[0]
        yield [
            heading(cell, analysis.name_of(question_of(cell))),
            f"{cell.nobs:,}",
            *(_mean(cell, mean) for mean in means),
            amount(cell, difference),
            _left_out(analysis, cell) or "none",
        ]
