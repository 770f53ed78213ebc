"""The checks on each outcome: a shared cause, order, unrecorded confounding and diagnostics."""

from collections.abc import Callable, Iterator
from typing import TypeVar

from seqbias_jax.inference import p_text
from seqbias_jax.lag import Sensitivity, SharedCauseTest, ShuffleTest, cells_of
from seqbias_jax.report._checks import plot_balance, plot_overlap
from seqbias_jax.report._document._analysis import LEVEL, Analysis, Attempt, Checked, question_of
from seqbias_jax.report._document._html import Flagged, Page
from seqbias_jax.report._document._limits import gauges
from seqbias_jax.report._document._numbers import amount, interval
from seqbias_jax.report._rows import heading

T = TypeVar("T")

_FEWEST_PLOTTED = 3  # distinct propensities, or covariates; fewer say nothing in a plot


def checks(page: Page, analysis: Analysis) -> None:
    page.heading("Checks")
    _shared_cause(page, analysis)
    _shuffle(page, analysis)
    _sensitivity(page, analysis)
    _diagnostics(page, analysis)


def _name(analysis: Analysis, checked: Checked, place: int | None = None) -> str:
    """A row's label: the question, and the term at `place` if there are moderators."""
    cell = checked.cell
    name = heading(cell, analysis.name_of(question_of(cell)))
    if place is None or cell.is_average:
        return name
    term = cell.terms[place]
    return f"{name}: {'at zero' if term == 'Intercept' else analysis.words.term(term)}"


def _table_or_reasons(
    page: Page,
    analysis: Analysis,
    attempt_of: Callable[[Checked], Attempt[T]],
    rows_of: Callable[[Checked, T], Iterator[list[str]]],
    caption: str,
    headings: list[str],
) -> None:
    """A check's rows. Where it could be made for no outcome, just why not."""
    attempts = [attempt_of(checked) for checked in analysis.checked]
    if all(attempt.value is None for attempt in attempts):
        for reason in dict.fromkeys(attempt.reason for attempt in attempts):
            page.message(f"This check was not made. {reason}")
        return
    rows = [headings]
    for checked, attempt in zip(analysis.checked, attempts, strict=True):
        if attempt.value is None:
            rows.append([_name(analysis, checked), f"Not made. {attempt.reason}"])
        else:
            rows += rows_of(checked, attempt.value)
    page.table(caption, rows)


def _shared_cause(page: Page, analysis: Analysis) -> None:
    def rows(checked: Checked, test: SharedCauseTest) -> Iterator[list[str]]:
        cell, [within] = checked.cell, cells_of(test.within)
        tables = cell.fit.tidy(), within.fit.tidy()
        for j, p in enumerate(test.p_value):
            estimates = (interval(cell, table.iloc[j], j) for table in tables)
            yield [_name(analysis, checked, j), *estimates, f"{within.fit.nobs:,}", p_text(p)]

    page.heading("Do a panel's jobs share an unrecorded cause?", 3)
    page.paragraph(
        "A lenient rater or a busy day makes one job resemble the next with no effect between "
        "them. The pooled estimate counts that as an effect. The within-panel estimate compares "
        "jobs only with others in the same panel, and does not."
    )
    headings = [
        "Outcome",
        "Pooled (95% CI)",
        "Within-panel (95% CI)",
        "Within-panel pairs",
        "P of the difference",
    ]
    _table_or_reasons(
        page, analysis, lambda x: x.comparison, rows, "The test for a shared cause.", headings
    )


def _shuffle(page: Page, analysis: Analysis) -> None:
    test, reason = analysis.shuffle
    if test is None and not reason:
        return

    def rows(checked: Checked, _: ShuffleTest) -> Iterator[list[str]]:
        if checked.shuffle is None:  # at lag 0
            return
        for j, row in enumerate(checked.shuffle.itertuples()):
            numbers = row.estimate, row.null_mean, row.null_sd
            values = (amount(checked.cell, number, j) for number in numbers)
            yield [_name(analysis, checked, j), *values, p_text(row.p_value)]

    least = 2 / (analysis.shuffles + 1)
    too_few = f" With so few shuffles, P cannot be under {least:.2g}." if least >= LEVEL else ""
    page.heading("Does the order of the jobs matter?", 3)
    page.paragraph(
        f"Whole jobs were shuffled within their panels {analysis.shuffles:,} times, and the model "
        "was fitted again. What a panel shares survives a shuffle, and a sequential effect does "
        "not. A small P shows that order matters, which a drift through the panel can also cause."
        + too_few
    )
    headings = ["Outcome", "Estimate", "Shuffled mean", "Shuffled SD", "P"]
    _table_or_reasons(
        page, analysis, lambda _: analysis.shuffle, rows, "The shuffle test.", headings
    )


def _sensitivity(page: Page, analysis: Analysis) -> None:
    def rows(checked: Checked, curve: Sensitivity) -> Iterator[list[str]]:
        points = (amount(checked.cell, x) for x in (curve.tipping_point, curve.null_point))
        yield [_name(analysis, checked, 0), *points]

    page.heading("How much unrecorded confounding would change the conclusion?", 3)
    page.paragraph(
        "Suppose that the outcome after a treated job would have been higher anyway, for reasons "
        "that nobody recorded. Judge the amounts below against the differences that the recorded "
        "covariates make."
    )
    headings = ["Outcome", "An end of the interval is zero at", "The estimate is zero at"]
    _table_or_reasons(
        page, analysis, lambda x: x.sensitivity, rows, "The sensitivity analysis.", headings
    )


def _diagnostics(page: Page, analysis: Analysis) -> None:
    page.heading("Diagnostics", 3)
    measured = {checked: list(gauges(checked, analysis.words)) for checked in analysis.checked}
    limits = {gauge.name: gauge.limit for each in measured.values() for gauge in each}
    rows = [["Outcome", *(f"{name} ({limit})" for name, limit in limits.items())]]
    for checked, each in measured.items():
        texts = {x.name: Flagged(x.value) if x.fault else x.value for x in each}
        rows.append([analysis.name(checked.cell), *(texts.get(name, "") for name in limits)])
    page.table(
        "Diagnostics, with ⚠ on any past its limit. Effective units count the independent units "
        "by how much each informs the estimate. Imbalance is a covariate's standardized difference "
        "after weighting. Influence is how many standard errors the estimate would move without "
        "one unit.",
        rows,
    )
    # Fits on the same pairs have the same propensities.
    first_on_its_pairs: dict[object, Checked] = {}
    for checked in analysis.checked:
        first_on_its_pairs.setdefault(checked.cell.design.pairs.memory, checked)
    for checked in first_on_its_pairs.values():
        faulty = any(gauge.fault for gauge in measured[checked])
        if checked.cell.has_propensity and (faulty or checked is analysis.checked[0]):
            _plots(page, analysis, checked)


def _plots(page: Page, analysis: Analysis, checked: Checked) -> None:
    diagnostics, name = checked.diagnostics, analysis.name(checked.cell)
    if diagnostics.pairs["propensity"].round(6).nunique() >= _FEWEST_PLOTTED:
        page.figure(
            f"The propensity, or chance of being treated, among the pairs for {name}. Both "
            "decisions should occur across the same range.",
            plot_overlap(diagnostics),
        )
    if len(diagnostics.balance) >= _FEWEST_PLOTTED:
        page.figure(
            f"Covariate balance among the pairs for {name}. After weighting, each point should be "
            "left of the dashed line.",
            plot_balance(checked.cell.fit, labels=analysis.labels),
        )
