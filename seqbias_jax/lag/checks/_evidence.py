"""What the data say against the assumptions of an estimator that has a propensity.

Each test has a small level, so that a sound analysis seldom gets a warning.
"""

import numpy as np
from scipy import special

from seqbias_jax._errors import listing
from seqbias_jax._runtime.processes import anywhere, total
from seqbias_jax.design import Pairs, raw
from seqbias_jax.formulas import readings
from seqbias_jax.jobs import Jobs
from seqbias_jax.lag.fitting import Design, LagSolution, PairWeights

_LEVEL = 1e-4  # of a test that leads to a warning
HINT = 3.3  # a score beyond which a note is added: P is 0.001
_HETEROGENEOUS = 2.33  # the normal's upper 1% point
_BINS = 20  # of a known propensity
_LEAST_VARIANCE = 10  # of a count, for the normal approximation
_CONSTANT = 1e-6  # a known propensity's variance, under which it has no trend to test
_MOST_HISTORY = 3  # decisions; a baseline that holds these is not asked for more
FOR_STREAKS = "To ask about a streak, keep each job's own decision and put its past() in `effect=`."


def association(first: np.ndarray, second: np.ndarray, panel: np.ndarray) -> float:
    """A standard normal score for whether `first`, whose mean is 0, goes with `second`."""
    centred = second - total(second.sum()) / total(len(second))
    return panel_score(first * centred, panel)


def panel_score(values: np.ndarray, panel: np.ndarray) -> float:
    """A standard normal score for whether values sum to zero, with the panels independent."""
    sums = np.bincount(panel, values)
    score, variance = total(np.array([sums.sum(), sums @ sums]))
    return float(score / np.sqrt(variance)) if variance else 0.0


def _differs_between_panels(values: np.ndarray, panel: np.ndarray) -> bool:
    """A score test that the panels' means vary more than independent jobs would make them."""
    if not (known := np.isfinite(values)).all():
        values, panel = values[known], panel[known]
    count = total(len(values))
    centred = values - total(values.sum()) / count
    sizes, sums = np.bincount(panel), np.bincount(panel, centred)
    between, within, couples = total(
        np.array([sums @ sums, centred @ centred, sizes @ (sizes - 1)])
    )
    return bool(between - within > _HETEROGENEOUS * within / count * np.sqrt(2 * couples))


def suggests_a_shared_cause(solution: LagSolution, weights: PairWeights) -> bool:
    """Whether both the decision and the outcome differ between panels."""
    design, outcome = solution.design, solution.estimand.outcome
    pairs, jobs = design.pairs, design.pairs.jobs
    if outcome == jobs.decision:
        return pairs.once(
            "rates differ", lambda: _differs_between_panels(jobs.decisions, jobs.panel)
        )
    panel = _panels(pairs)[design.used]
    # What the propensity explains is recorded, so only its residual can show a shared cause.
    decisions_differ = solution.model.once(
        "decisions differ", lambda: _differs_between_panels(weights.a - weights.p, panel)
    )
    return decisions_differ and _differs_between_panels(design.recorded_where_used(outcome), panel)


def contradicted_probability(design: Design, weights: PairWeights) -> list[str]:
    """Warnings if a known propensity is not the chance of the decision among these pairs.

    The decisions are compared with it in bins, overall, and for a trend.
    """
    a, p = weights.a, weights.p
    bins = (p * _BINS).astype(int)
    counts, treated, expected, variances = total(
        np.stack([np.bincount(bins, x, _BINS) for x in (None, a, p, p * (1 - p))])
    )
    large = variances >= _LEAST_VARIANCE
    squares = (treated - expected)[large] ** 2 / variances[large]
    by_bin = special.chdtrc(max(len(squares), 1), squares.sum())
    centred = p - expected.sum() / counts.sum()
    slope, spread = total(np.array([(a - p) @ centred, (p * (1 - p)) @ centred**2]))
    overall = trend = 0.0
    if variances.sum() >= _LEAST_VARIANCE:
        overall = (treated - expected).sum() ** 2 / variances.sum()
        if spread > _CONSTANT * variances.sum():
            trend = slope**2 / spread
    if min(by_bin, special.chdtrc(1, max(overall, trend))) >= _LEVEL:
        return _predictive_terms(design, a - p)
    worst = np.argmax(np.abs(treated - expected) / np.sqrt(variances + 1))
    return [
        f"The decisions contradict the known propensity: where it is about "
        f"{expected[worst] / counts[worst]:.2f}, the share treated is "
        f"{treated[worst] / counts[worst]:.2f} of {counts[worst]:,.0f} pairs. Check that it is the "
        f"chance of '{design.pairs.jobs.treated}', and that the decision does not affect whether a "
        "pair is used. Otherwise give `propensity=` a formula."
    ]


def _predictive_terms(design: Design, residual: np.ndarray) -> list[str]:
    """A warning if an adjusted term tells more of the decision than its known probability does."""
    pairs = design.pairs
    columns = {column.key: column for column in design.covariates if column.parts}
    first, panel = pairs.first[design.used], _panels(pairs)[design.used]
    limit = -special.ndtri(_LEVEL / 2 / max(len(columns), 1))
    predictive = [
        column.term
        for column in columns.values()
        if abs(association(residual, raw([column], first)[:, 0], panel)) > limit
    ]
    if earlier := [term for term in predictive if term not in pairs.timing.following]:
        return [
            f"The decisions contradict the known propensity: they also depend on "
            f"{listing(dict.fromkeys(earlier))}. Check it, or give `propensity=` a formula."
        ]
    if not predictive:
        return []
    return [
        f"The decision predicts {listing(dict.fromkeys(predictive))}, which follows it and is "
        "adjusted for. The known probability is then not the propensity given that term, and the "
        "estimate may be neither the direct nor the total effect. Remove the term, or give "
        "`propensity=` a formula that includes it."
    ]


def left_out_by_other_jobs(jobs: Jobs) -> str:
    """A clause, if `untreated=` leaves jobs out by a decision that reads other jobs.

    Comparing two yeses in a row with two noes does that, and so selects on earlier results.
    """
    definition = jobs.table.definition(str(jobs.decision))
    set_aside = jobs.coded_decision.set_aside
    is_across_jobs = definition is not None and definition.along_panel
    if is_across_jobs and anywhere(set_aside is not None and set_aside.any()):
        return "a job is left out of the comparison by what happened at other jobs"
    return ""


def omitted_history(solution: LagSolution, weights: PairWeights) -> int:
    """How far back is a decision that is in no model, yet predicts decision and outcome, or 0."""
    design = solution.design
    panel = _panels(design.pairs)[design.used]

    def predicting_the_decision() -> tuple[int, np.ndarray] | None:
        if (nearest := next_earlier_decision(design, design.pairs)) is None:
            return None
        back, earlier = nearest[0], nearest[1][design.used]
        predicts = abs(association(weights.a - weights.p, earlier, panel)) > HINT
        return (back, earlier) if predicts else None

    if "g" not in design.bases:
        return 0
    if (suspect := solution.model.once("history", predicting_the_decision)) is None:
        return 0
    back, earlier = suspect
    residual = _residual(design, solution.estimand.outcome)
    return back if abs(association(residual, earlier, panel)) > HINT else 0


def next_earlier_decision(design: Design, pairs: Pairs) -> tuple[int, np.ndarray] | None:
    """How far back is the nearest decision that no model holds, and its value at each pair."""
    jobs = pairs.jobs
    if (back := nearest_left_out(design)) is None:
        return None
    earlier = jobs.decisions[pairs.first - back]
    earlier[(jobs.position[pairs.first] < back) | np.isnan(earlier)] = pairs.rate
    return back, earlier


def nearest_left_out(design: Design) -> int | None:
    """How far back is the nearest decision that no model holds; None if they hold enough."""
    held = decisions_held(design)
    back = min(set(range(1, len(held) + 2)) - held)
    return back if back <= _MOST_HISTORY else None


def decisions_held(design: Design) -> set[int]:
    """The i for which the decision of job k − i is, by itself, a term of some model."""
    jobs = design.pairs.jobs
    held = set()
    assert jobs.decision is not None
    sources = jobs.table.sources(jobs.decision)
    for column in design.covariates:
        if len(column.parts) == 1 and (read := readings(column.parts[0].node, design.pairs.lag)):
            names, firsts, lasts = map(set, zip(*read, strict=True))
            if names == sources and firsts == lasts and len(lasts) == 1:
                held.add(-lasts.pop())
    return held


def _residual(design: Design, outcome: str) -> np.ndarray:
    """The outcome less its least-squares fit on g, which is orthonormal, and the decision."""
    g = design.real("g")[design.used]
    both = np.column_stack(
        [np.nan_to_num(design.recorded_where_used(outcome)), design.real("a")[design.used]]
    )
    y, a = (both - g @ (total(g.T @ both) / total(len(g)))).T
    return y - a * total(a @ y) / total(a @ a)


def _panels(pairs: Pairs) -> np.ndarray:
    return pairs.once("panels", lambda: pairs.jobs.panel[pairs.first].astype(np.intp))
