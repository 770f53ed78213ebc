"""A lag effect in words: its summary, and the phrases that other summaries and reports share."""

from collections.abc import Mapping, Sequence

import pandas as pd

from seqbias_jax._errors import listing
from seqbias_jax._keywords import Estimand
from seqbias_jax._known import Known
from seqbias_jax.inference import Summary, combined_units, describe_errors
from seqbias_jax.lag.cell import LagResult, cells_of
from seqbias_jax.lag.estimators import description_of
from seqbias_jax.lag.fitting import EffectScale, Facts, Options

LEVEL = 0.05  # of the tests whose results are put in words
_MOST_LISTED = 3  # terms in a note


def fit_summary(fit: LagResult, with_warnings: bool = True, tested: bool = False) -> Summary:
    """The summary of one fit. `tested` is whether the test for a shared cause is shown with it."""
    [cell] = cells_of(fit)
    facts, estimand, options = cell.facts, cell.estimand, cell.options
    table = fit.tidy()
    lines = [
        *_ratio_facts(table, cell.scale),
        *_data_facts(facts, options, cell.n_panels),
        ("Estimator", facts.estimator),
        ("Errors", describe_errors(options.correction, fit.n_clusters, cell.estimates.df)),
        *combined_units(options.cluster_columns),
        *units_fact(facts.counts.effective_units),
    ]
    notes = [*direct_effect(facts.following), *summary_notes(facts, estimand, options, tested)]
    if with_warnings:
        notes += cell.warnings
    return Summary.of(_estimand_sentence(facts, estimand, options), table, lines, notes)


def later_job(lag: int) -> str:
    return {0: "the same job", 1: "the next job"}.get(lag, f"the job {lag} places later")


def treatment(facts: Facts) -> str:
    """The decision with its treated value, unless it is a condition such as `score > 5`."""
    is_comparison = facts.written_decision.startswith("I(") and facts.treated in ("True", "1")
    return facts.decision if is_comparison else f"{facts.decision} = {facts.treated}"


def _estimand_sentence(facts: Facts, estimand: Estimand, options: Options) -> str:
    scale = options.outcome_link.in_words(facts.binary, facts.outcome_unit)
    population = description_of(facts.estimator).population(facts, options)
    return (
        f"Effect of {treatment(facts)} on {estimand.outcome} of "
        f"{later_job(estimand.lag)} (lag {estimand.lag}), as {scale}. {population}"
    ).strip()


def summary_notes(
    facts: Facts, estimand: Estimand, options: Options, tested: bool = False
) -> list[str]:
    """The notes at the foot of a summary that are not warnings.

    `tested` is whether the test for a shared cause is shown with it.
    """
    return [
        *description_of(facts.estimator).notes(facts, options),
        *([] if tested else _shared_cause_note(facts, estimand, options)),
        *history_note(facts, tested),
        *_later_decision_note(facts),
    ]


def _shared_cause_note(facts: Facts, estimand: Estimand, options: Options) -> list[str]:
    if not facts.estimator_facts.panels_differ or isinstance(options.propensity, Known):
        return []
    rates = "Decision rates" + ("" if estimand.outcome == facts.decision else " and outcomes")
    advice = "Run shared_cause_test(), or --shared-cause, to see whether the effect survives it."
    if description_of(facts.estimator).why_not_comparable(options):
        advice = "Run shared_cause_test() on the lag_effect fit."
    return [
        f"{rates} differ between panels more than chance allows. Something unrecorded that a "
        f"panel's jobs share would look like sequential bias. {advice}"
    ]


def _later_decision_note(facts: Facts) -> list[str]:
    if not facts.later_decisions:
        return []
    terms = listing(facts.later_decisions, _MOST_LISTED)
    return [
        f"A later job's decision is held fixed ({terms}), so whatever passes through "
        "that decision is left out. It may also reflect things that the data do not record."
    ]


def history_note(facts: Facts, tested: bool = False) -> list[str]:
    """A note if an earlier decision predicts the outcome and is in no formula.

    A shared cause gives the same sign. So where panels differ and the fit was `tested` for one, the
    note is left to the drift fit, which can tell the two apart.
    """
    if not (back := facts.estimator_facts.omitted_history) or (
        tested and facts.estimator_facts.panels_differ
    ):
        return []
    which = "The previous decision" if back == 1 else f"The decision {back} jobs earlier"
    advice = "Consider"
    if facts.estimator_facts.panels_differ:
        advice = "A shared cause would do that too. If there is none, consider"
    return [
        f"{which} predicts the outcome and is in no formula, which can bias the estimate. {advice} "
        f"adding history({facts.written_decision}, {back}, fill=0) to `baseline=`."
    ]


def direct_effect(following: Sequence[str]) -> list[str]:
    """A note if some terms are recorded after the decision."""
    if not following:
        return []
    terms = listing(following, 1)
    return [f"A direct effect; that matters only if the decision can change {terms}."]


def _ratio_facts(table: pd.DataFrame, scale: EffectScale) -> list[tuple[str, str]]:
    """A summary's line with the rows of `tidy` as ratios, if readers expect those."""
    if not scale.shows_ratio:
        return []
    ratios = scale.shown(table[["estimate", "conf_low", "conf_high"]].to_numpy())
    texts = [
        "{} ({} to {})".format(*(scale.beyond_reading(x) or f"{x:#.3g}" for x in row))
        for row in ratios
    ]
    if len(texts) > 1:
        texts = [f"{term}: {text}" for term, text in zip(table["term"], texts, strict=True)]
    return [(scale.unit.capitalize(), "; ".join(texts))]


def _data_facts(facts: Facts, options: Options, n_panels: int) -> list[tuple[str, str]]:
    """A summary's lines on the pairs, each a label and a text."""
    nobs, treated = facts.counts.nobs, facts.counts.treated_pairs
    lines = [("Pairs", f"{nobs:,} in {n_panels:,} panels; {treated:,} are treated")]
    if facts.dropped:
        lines.append(("Pairs dropped", by_cause(facts.dropped)))
    if facts.excluded:
        lines.append(("Rows excluded", by_cause(facts.excluded)))
    empty = {"too short": facts.short_panels, "with every pair dropped": facts.emptied_panels}
    if any(empty.values()):
        text = "; ".join(f"{count:,} {cause}" for cause, count in empty.items() if count)
        lines.append(("Panels, no pairs", text))
    lines += facts.job_facts
    return lines + description_of(facts.estimator).summary_facts(facts, options)


def by_cause(counts: Mapping[str, int]) -> str:
    return "; ".join(f"{cause}: {count:,}" for cause, count in counts.items())


def units_fact(units: Sequence[float]) -> list[tuple[str, str]]:
    if not units:
        return []
    low, high = (f"{x:,.0f}" if x >= 10 else f"{x:.1f}" for x in (min(units), max(units)))
    return [("Effective units", low if low == high else f"{low} to {high}, by term")]
