"""The report's opening: each main effect, and whether the checks support a causal reading."""

import math
from collections.abc import Iterator
from itertools import compress

from seqbias_jax.lag import Cell, later_job
from seqbias_jax.report._document._analysis import LEVEL, Analysis, Checked, question_of
from seqbias_jax.report._document._html import Page, Verdict
from seqbias_jax.report._document._limits import gauges
from seqbias_jax.report._document._numbers import limits, p_equals, with_unit
from seqbias_jax.report._labels import in_words

_MUCH = 0.25  # of an estimate, to survive shuffling


def findings(page: Page, analysis: Analysis) -> None:
    page.heading("Findings")
    for checked in analysis.checked:
        title = analysis.name_of(question_of(checked.cell))
        page.finding(title, " ".join(_estimates(analysis, checked)), _verdict(analysis, checked))
    moderated = [cell for cell in analysis.cells if len(cell.terms) > 1]
    clear = moderators_that_matter(analysis)
    for cell in clear:
        name = analysis.name_of(question_of(cell))
        moderators = analysis.words.formula(cell.estimand.effect)
        page.paragraph(f"The effect on {name} varies with {moderators}.")
    if moderated and not clear and all("Intercept" in cell.terms for cell in moderated):
        page.paragraph("No moderator changes an effect by more than chance allows.")
    if failures := analysis.failures:
        names = dict.fromkeys(analysis.name_of(question_of(failure)) for failure in failures)
        page.paragraph(
            f"{len(failures)} of the {len(failures) + len(analysis.cells)} models could not be "
            f"fitted, for {in_words(names)}. The results give the reasons."
        )


def moderators_that_matter(analysis: Analysis) -> list[Cell]:
    """The cells with a clear slope, allowing for the number of parameters."""
    if all(len(cell.terms) == 1 for cell in analysis.cells):
        return []
    table = analysis.adjusted
    clear = (table["term"] != "Intercept") & (table["p_value"] < LEVEL)
    # Without an intercept, a term is a level's own effect and not a slope.
    cells = (cell for cell in compress(analysis.owners, clear) if "Intercept" in cell.terms)
    return list(dict.fromkeys(cells))


def _estimates(analysis: Analysis, checked: Checked) -> Iterator[str]:
    cell = checked.cell
    subject = f"effect of {analysis.decision} on {later_job(cell.estimand.lag)}"
    if not cell.is_average:
        effects = (each.estimand.effect for each in analysis.cells_for(question_of(cell)))
        yield (
            f"The {subject} was modelled as varying with "
            f"{in_words(map(analysis.words.formula, effects))}, so it has no single value. The "
            "results give each term."
        )
        return
    row = analysis.rows_of(cell).iloc[0]
    kind = "simultaneous 95% CI" if analysis.simultaneous else "95% CI"
    yield (
        f"The estimated {subject} is {with_unit(cell, row.estimate, analysis.words)} "
        f"({kind} {limits(cell, row)}; {p_equals(row.p_value)})."
    )
    if (test := checked.comparison.value) is not None:
        within = test.within.tidy().iloc[0]
        yield (
            f"When jobs are compared only within their panels, it is "
            f"{with_unit(cell, within.estimate, analysis.words)} "
            f"(95% CI {limits(cell, within)})."
        )


def _verdict(analysis: Analysis, checked: Checked) -> Verdict:
    cell = checked.cell
    faults = [gauge.fault for gauge in gauges(checked, analysis.words) if gauge.fault]
    weak = f"The diagnostics show that {in_words(faults)}." if faults else ""
    weighting = _weighting(analysis, checked)
    if against := list(_against(analysis, checked, explained=bool(weighting))):
        reasons = " ".join([*against, weak])
        return Verdict("The checks do not support a causal reading.", reasons, doubt=True)
    unmade = ""
    if checked.comparison.value is None and cell.facts.found.comparable:
        unmade = "The test for a shared cause could not be made."
    if faults or unmade:
        return Verdict("Read this with care.", f"{weak} {unmade}", doubt=True)

    made = f"The checks made were {in_words(_checks_made(checked))}. {weighting}".strip()
    models = analysis.cells_for(question_of(cell))
    if cell.is_average:
        p = analysis.rows_of(cell)["p_value"].iloc[0]
    else:
        p = min(map(_joint_p, models)) * len(models)
    if p >= LEVEL:
        effect = "average effect" if cell.is_average and len(models) > 1 else "effect"
        return Verdict(f"There is no clear {effect}.", made, doubt=False)
    reasons = f"{made} None can rule out an unrecorded cause that changes from job to job."
    curve = checked.sensitivity.value
    if cell.is_average and curve is not None and math.isfinite(curve.tipping_point):
        enough = with_unit(cell, abs(curve.tipping_point), analysis.words)
        reasons += f" One that shifted the outcome by {enough} would bring the interval to zero."
    return Verdict("The checks found nothing against a causal reading.", reasons, doubt=False)


def _joint_p(cell: Cell) -> float:
    """For any effect at all; by Bonferroni's bound, which holds with few units too."""
    return cell.fit.pvalues.min() * len(cell.terms)


def _checks_made(checked: Checked) -> Iterator[str]:
    if checked.comparison.value is not None:
        yield "the test for a shared cause"
    if checked.shuffle is not None:
        yield "the shuffle test"
    yield "the diagnostics"


def _difference(analysis: Analysis, checked: Checked) -> float | None:
    """The P of the test for a shared cause, if it is small for the number of such tests."""
    if (test := checked.comparison.value) is None:
        return None
    p = test.p_value.min()
    count = sum(len(cell.terms) for cell in analysis.main)
    return p if p < LEVEL / count else None


def _weighting(analysis: Analysis, checked: Checked) -> str:
    """A sentence, if the two estimates differ only while a moderator is left out."""
    if _difference(analysis, checked) is not None:
        question = question_of(checked.cell)
        for cell in moderators_that_matter(analysis):
            if question_of(cell) == question and not analysis.differs_within_panels(cell):
                return (
                    "The pooled and within-panel estimates differ, but not once the effect may "
                    f"vary with {analysis.words.formula(cell.estimand.effect)}. So the likely "
                    "reason is that they weight the pairs differently."
                )
    return ""


def _against(analysis: Analysis, checked: Checked, explained: bool) -> Iterator[str]:
    """`explained` is whether a moderator accounts for any difference between the estimates."""
    cell = checked.cell
    if (p := _difference(analysis, checked)) is not None and not explained:
        yield (
            f"The pooled and within-panel estimates differ ({p_equals(p)}). The usual reason is "
            "that a panel's jobs share something unrecorded, and then the within-panel one is "
            "better. An effect that varies between pairs can also part them."
        )
    if cell.is_average and checked.shuffle is not None:
        row = checked.shuffle.iloc[0]
        clear = cell.fit.pvalues.iloc[0] < LEVEL and abs(row.null_mean) > row.null_sd
        if clear and (share := row.null_mean / row.estimate) > _MUCH:
            left = with_unit(cell, row.null_mean, analysis.words)
            yield (
                "With the jobs shuffled within their panels, which destroys any sequential "
                f"effect, the estimate is still {left} on average, or "
                f"{share:.0%} of the observed estimate."
            )
