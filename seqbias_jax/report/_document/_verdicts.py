"""What the checks make of a finding. The test for a shared cause decides, where there is one."""

from collections.abc import Iterator, Sequence
from functools import partial

from seqbias_jax._known import Known
from seqbias_jax.lag import LEVEL, Cell, Comparison
from seqbias_jax.report._document._advice import statements
from seqbias_jax.report._document._analysis import Analysis, Checked, question_of
from seqbias_jax.report._document._html import Verdict
from seqbias_jax.report._document._limits import gauges
from seqbias_jax.report._document._numbers import (
    difference,
    difference_unit,
)
from seqbias_jax.report._labels import in_words
from seqbias_jax.report._moderators import term_in_sentence

_MOST_EXPLAINED = 3  # terms whose conclusions are each explained


def verdicts(analysis: Analysis, cell: Cell) -> Iterator[Verdict]:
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


def _is_doubtful(comparison: Comparison) -> bool:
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
    return Verdict(analysis.say(comparison.headline), reasons, _is_doubtful(comparison))


def _grouped(
    analysis: Analysis, cell: Cell, places: Sequence[int], comparisons: Sequence[Comparison]
) -> Iterator[Verdict]:
    by_headline: dict[str, list[int]] = {}
    for place in places:
        by_headline.setdefault(comparisons[place].headline, []).append(place)
    for headline, some in by_headline.items():
        terms = "; ".join(term_in_sentence(cell, place, analysis.words) for place in some)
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


def diagnosis(analysis: Analysis, checked: Checked) -> Iterator[Verdict]:
    reasons = []
    if faults := [gauge.fault for gauge in gauges(checked, analysis.words) if gauge.fault]:
        reasons.append(f"The diagnostics show that {in_words(faults)}.")
    if any(checked.cell in cells for cells in analysis.doubts_of_rivals.values()):
        reasons.append("An estimate that it is compared with has a warning of its own.")
    drift = analysis.rival_cell("drift", checked.cell)
    if drift is not None and drift.facts.found.omitted_history:
        reasons.append("The drift estimate moves once an earlier decision is adjusted for too.")
    if reasons:
        yield Verdict("Read this with care.", " ".join(reasons), doubt=True)
