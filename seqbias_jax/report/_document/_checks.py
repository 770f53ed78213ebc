"""The checks on each outcome: a shared cause, order, confounding, and diagnostics with limits."""

from collections.abc import Iterator
from typing import NamedTuple

from seqbias_jax.inference import RECOMMENDED_CORRECTION, p_text
from seqbias_jax.lag import (
    FEWEST_EFFECTIVE_UNITS,
    FEWEST_EVENTS,
    LARGE_WEIGHT,
    LEAST_EFFECTIVE,
    LEVEL,
    Cell,
    Comparison,
    Estimate,
    as_result,
)
from seqbias_jax.report._check_plots import BALANCED, plot_balance, plot_overlap
from seqbias_jax.report._document._analysis import Analysis, Checked, question_of
from seqbias_jax.report._document._html import Flagged, Page
from seqbias_jax.report._document._text import amount, difference, linear_amount, statements
from seqbias_jax.report._labels import Labels
from seqbias_jax.report._rows import heading, term_label

_FEWEST_PLOTTED = 3  # distinct propensities, or covariates; fewer say nothing in a plot
_NEW = 0.25  # standard errors: a tipping point nearer than this to the interval's end repeats it
_INFLUENTIAL = 1.0  # standard errors


def checks(page: Page, analysis: Analysis) -> None:
    page.heading("Checks")
    _shared_cause(page, analysis)
    _shuffle(page, analysis)
    _sensitivity(page, analysis)
    _diagnostics(page, analysis)


def _name(analysis: Analysis, cell: Cell, place: int, as_difference: bool = False) -> str:
    """A row's label: the question, and the term at `place` if there are moderators."""
    scale = cell.difference_scale if as_difference else cell.scale
    name = heading(cell, analysis.name_of(question_of(cell)), scale)
    return name if cell.is_average else f"{name}. {term_label(cell, place, analysis.words)}"


def _shared_cause(page: Page, analysis: Analysis) -> None:
    """If there is no test, the findings say why."""
    if analysis.test.value is None:
        return

    def shown(cell: Cell, comparison: Comparison, estimate: Estimate) -> str:
        if estimate.reason:
            return "not used"
        numbers = estimate.value, *comparison.interval(estimate)
        return "{} ({} to {})".format(*(difference(cell, comparison, x) for x in numbers))

    rows = [["Outcome", "Pooled", analysis.say("Within-panel"), "Drift", "P"]]
    for cell in analysis.tested:
        for place, comparison in enumerate(analysis.comparisons(cell)):
            estimates = (shown(cell, comparison, each) for each in comparison.estimates)
            p = comparison.drift_p if comparison.within.reason else comparison.within_p
            is_compared = comparison.adjusted and not comparison.pooled.reason
            name = _name(analysis, cell, place, as_difference=True)
            rows.append([name, *estimates, p_text(p) if is_compared else ""])
    page.heading(analysis.say("Do a panel's jobs share an unrecorded cause?"), 3)
    page.paragraph(
        analysis.say(
            "Anything unrecorded that a panel's jobs share makes one job resemble the next, with "
            "no effect between them. The pooled estimate counts that as an effect. The "
            "within-panel estimate compares jobs only with others in the same panel. The drift "
            "estimate follows the shared cause through the decisions, and adjusts for it."
        )
    )
    page.table(
        analysis.say(
            f"The estimates, each with its {analysis.interval_name}. P is for the pooled "
            "estimate's difference from the within-panel one, or from the drift one where that is "
            "not used."
        ),
        rows,
    )
    # Fits with the same baseline share what was found in the decisions.
    if drift := next(
        filter(None, (analysis.comparison_cell("drift", x) for x in analysis.main)), None
    ):
        _, *lines = drift.description.summary_facts(drift.facts, drift.options)
        page.paragraph("The drift estimator found this in the decisions.")
        page.bullets(analysis.say(f"{label}: {text}.") for label, text in lines)


def _shuffle(page: Page, analysis: Analysis) -> None:
    test, reason = analysis.shuffle
    if test is None and not reason:
        return
    page.heading(analysis.say("Does the order of the jobs matter?"), 3)
    if test is None:
        page.paragraph(f"This check was not made. {analysis.say(statements(reason))}")
        return
    least = 2 / (analysis.shuffles + 1)

    def rows(checked: Checked) -> Iterator[list[str]]:
        for j, row in enumerate(() if checked.shuffle is None else checked.shuffle.itertuples()):
            values = (linear_amount(checked.cell, x, j) for x in (row.null_mean, row.null_sd))
            floor = " (the smallest possible)" if row.p_value <= least else ""
            yield [_name(analysis, checked.cell, j), *values, p_text(row.p_value) + floor]

    too_few = f" With so few shuffles, P cannot be under {least:.2g}." if least >= LEVEL else ""
    page.paragraph(
        analysis.say(
            f"Whole jobs were shuffled within their panels {analysis.shuffles:,} times, and the "
            "model was fitted again. A small P shows that order matters, which a drift can also "
            "cause. In short panels a shuffle keeps part of a true effect too, so the findings do "
            "not rest on this test." + too_few
        )
    )
    headings = ["Outcome", "Shuffled mean", "Shuffled SD", "P"]
    body = [row for checked in analysis.checked for row in rows(checked)]
    on_logs = " Its numbers are logs of the ratios." if analysis.main[0].scale.shows_ratio else ""
    page.table(f"The shuffle test.{on_logs}", [headings, *body])


def _sensitivity(page: Page, analysis: Analysis) -> None:
    """For a plain difference the tipping point is just the interval's end, and is left out."""
    rows = []
    for checked in analysis.checked:
        if (curve := checked.sensitivity.value) is None:
            continue
        row = as_result(checked.cell).tidy().iloc[0]
        end = row.conf_low if row.estimate > 0 else row.conf_high
        if abs(curve.tipping_point - end) > _NEW * row.std_error:
            rows.append(
                [_name(analysis, checked.cell, 0), amount(checked.cell, curve.tipping_point)]
            )
    if not rows:
        return
    page.heading("How much unrecorded confounding would change the pooled estimate?", 3)
    page.paragraph(
        analysis.say(
            "Suppose that the outcome after a treated job would have been higher anyway, for "
            "reasons that nobody recorded. Judge the amounts below against the differences that "
            "the recorded covariates make."
        )
    )
    page.table(
        "The sensitivity analysis.", [["Outcome", "An end of the interval is zero at"], *rows]
    )


def _diagnostics(page: Page, analysis: Analysis) -> None:
    page.heading("Diagnostics", 3)
    measured = {
        checked: list(diagnostics_with_limits(checked, analysis.words))
        for checked in analysis.checked
    }
    limits = {
        diagnostic.name: diagnostic.limit for each in measured.values() for diagnostic in each
    }
    rows = [["Outcome", *(f"{name} ({limit})" for name, limit in limits.items())]]
    for checked, each in measured.items():
        texts = {x.name: Flagged(x.value) if x.fault else x.value for x in each}
        rows.append([analysis.name(checked.cell), *(texts.get(name, "") for name in limits)])
    caption = (
        "Diagnostics, with ⚠ on any past its limit. Effective units count the independent units "
        "by how much each informs the estimate. Influence is how many standard errors the estimate "
        "would move without one unit."
    )
    if "Largest imbalance" in limits:
        caption += " Imbalance is a covariate's standardized difference after weighting."
    page.table(caption, rows)
    # Fits on the same pairs have the same propensities.
    first_on_its_pairs: dict[object, Checked] = {}
    for checked in analysis.checked:
        first_on_its_pairs.setdefault(checked.cell.design.pairs.memory, checked)
    for checked in first_on_its_pairs.values():
        faulty = any(diagnostic.fault for diagnostic in measured[checked])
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
            plot_balance(as_result(checked.cell), labels=analysis.words),
        )


class Diagnostic(NamedTuple):
    """One diagnostic, as a column of the report's table."""

    name: str
    limit: str
    value: str
    fault: str  # what is wrong, in words, if it is past its limit


def diagnostics_with_limits(checked: Checked, words: Labels) -> Iterator[Diagnostic]:
    diagnostics, cell = checked.diagnostics, checked.cell
    units, arms = diagnostics.effective_units.min(), diagnostics.arms
    few = units < FEWEST_EFFECTIVE_UNITS and cell.options.correction != RECOMMENDED_CORRECTION
    fault = "it rests on few independent units" if few else ""
    yield Diagnostic(
        "Effective units", f"at least {FEWEST_EFFECTIVE_UNITS}", f"{units:,.0f}", fault
    )
    if "events" in arms:
        events = min(arms["events"].min(), (arms["pairs"] - arms["events"]).min())
        fault = "one decision has few events" if events < FEWEST_EVENTS else ""
        yield Diagnostic("Fewest events", f"at least {FEWEST_EVENTS}", f"{events:,}", fault)
    if cell.has_propensity:
        yield from _of_the_weights(checked, words)
    influence = diagnostics.influence["largest_in_se"].max()
    fault = "one unit has much influence" if influence > _INFLUENTIAL else ""
    yield Diagnostic("Largest influence", f"at most {_INFLUENTIAL:.0f}", f"{influence:.2f}", fault)


def _of_the_weights(checked: Checked, words: Labels) -> Iterator[Diagnostic]:
    diagnostics = checked.diagnostics
    weight = diagnostics.weights["max"].max()
    fault = "some weights are extreme" if weight > LARGE_WEIGHT else ""
    yield Diagnostic("Largest weight", f"at most {LARGE_WEIGHT:.0f}", f"{weight:,.1f}", fault)

    share = diagnostics.effective_sample_size / checked.cell.nobs
    fault = "the weights are very uneven" if share < LEAST_EFFECTIVE else ""
    limit = f"at least {LEAST_EFFECTIVE:.0%}"
    yield Diagnostic("Effective share of pairs", limit, f"{share:.0%}", fault)

    if len(diagnostics.balance):
        sizes = diagnostics.balance["after"].abs()
        worst = sizes.max()
        fault = f"{words.term(sizes.idxmax())} is still unbalanced" if worst > BALANCED else ""
        yield Diagnostic("Largest imbalance", f"at most {BALANCED}", f"{worst:.3f}", fault)
