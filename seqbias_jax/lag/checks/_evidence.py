"""What the data say against the assumptions of an estimator that has a propensity.

Each test is strict, so that a sound analysis stays quiet.
"""

import numpy as np
from scipy import special

from seqbias_jax._errors import listing
from seqbias_jax._processes import total
from seqbias_jax.design import Pairs, raw
from seqbias_jax.formulas import readings
from seqbias_jax.lag.fitting import Design, PairWeights

_LEVEL = 1e-4  # of a test that leads to a warning
HINT = 3.3  # a score beyond which a note is added: P is 0.001
_HETEROGENEOUS = 2.33  # the normal's upper 1% point
_BINS = 20
_MOST_HISTORY = 3


def association(first: np.ndarray, second: np.ndarray, panel: np.ndarray) -> float:
    """A standard normal score for whether `first`, whose mean is 0, goes with `second`."""
    centred = second - total(second.sum()) / total(len(second))
    sums = np.bincount(panel, first * centred)
    score, variance = total(np.array([sums.sum(), sums @ sums]))
    return float(score / np.sqrt(variance)) if variance else 0.0


def differs_between_panels(values: np.ndarray, panel: np.ndarray) -> bool:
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


def suggests_a_shared_cause(design: Design, outcome: str, weights: PairWeights) -> bool:
    """Whether both the decision and the outcome differ between panels."""
    pairs, jobs = design.pairs, design.pairs.jobs
    if outcome == jobs.decision:
        return pairs.once(
            "rates differ", lambda: differs_between_panels(jobs.decisions, jobs.panel)
        )
    panel = _panels(pairs)[design.used]
    # What the propensity explains is recorded, and so is no cause for doubt.
    return design.once(
        "decisions differ", lambda: differs_between_panels(weights.a - weights.p, panel)
    ) and differs_between_panels(design.observed(outcome), panel)


def contradicted_probability(design: Design, weights: PairWeights) -> list[str]:
    """Warnings if a known propensity is not the chance of the decision among these pairs."""
    a, p = weights.a, weights.p
    bins = (p * _BINS).astype(int)
    counts, treated, expected, variances = total(
        np.stack([np.bincount(bins, x, _BINS) for x in (None, a, p, p * (1 - p))])
    )
    large = variances >= 10  # enough for the normal approximation
    squares = np.where(large, (treated - expected) ** 2 / np.where(large, variances, 1), 0)
    overall = (treated - expected).sum() ** 2 / variances.sum() if variances.sum() >= 10 else 0
    centred = p - expected.sum() / counts.sum()
    slope, spread = total(np.array([(a - p) @ centred, (p * (1 - p)) @ centred**2]))
    trend = slope**2 / spread if spread > 1e-6 * variances.sum() >= 1e-5 else 0
    by_bin = special.chdtrc(max(large.sum(), 1), squares.sum())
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


def _predictive_terms(design: Design, surprise: np.ndarray) -> list[str]:
    """A warning if an adjusted term tells more of the decision than its known probability does."""
    pairs = design.pairs
    columns = {column.key: column for column in design.covariates if column.parts}
    first, panel = pairs.first[design.used], _panels(pairs)[design.used]
    limit = -special.ndtri(_LEVEL / 2 / max(len(columns), 1))
    found = [
        column.term
        for column in columns.values()
        if abs(association(surprise, raw([column], first)[:, 0], panel)) > limit
    ]
    if earlier := [term for term in found if term not in pairs.timing.following]:
        return [
            f"The decisions contradict the known propensity: they also depend on "
            f"{listing(dict.fromkeys(earlier))}. Check it, or give `propensity=` a formula."
        ]
    if not found:
        return []
    return [
        f"The decision predicts {listing(dict.fromkeys(found))}, which follows it and is adjusted "
        "for. The known probability is then not the propensity given that term, and the estimate "
        "may be neither the direct nor the total effect. Remove the term, or give `propensity=` a "
        "formula that includes it."
    ]


def omitted_history(design: Design, outcome: str, weights: PairWeights) -> int:
    """How many decisions back is one that no model holds, yet predicts both; 0 if none does."""

    def suspect() -> tuple[int, np.ndarray] | None:
        if (found := next_earlier_decision(design, design.pairs)) is None:
            return None
        back, earlier = found[0], found[1][design.used]
        predicts = abs(association(weights.a - weights.p, earlier, panel)) > HINT
        return (back, earlier) if predicts else None

    panel = _panels(design.pairs)[design.used]
    if "g" not in design.bases or (found := design.once("history", suspect)) is None:
        return 0
    back, earlier = found
    return back if abs(association(_residual(design, outcome), earlier, panel)) > HINT else 0


def next_earlier_decision(design: Design, pairs: Pairs) -> tuple[int, np.ndarray] | None:
    """How far back is the nearest decision that no model holds, and its value at each pair."""
    jobs, held = pairs.jobs, decisions_held(design)
    if (back := min(set(range(1, len(held) + 2)) - held)) > _MOST_HISTORY:
        return None
    earlier = jobs.decisions[pairs.first - back]
    earlier[(jobs.position[pairs.first] < back) | np.isnan(earlier)] = pairs.rate
    return back, earlier


def decisions_held(design: Design) -> set[int]:
    """The i for which the decision of job k − i is, by itself, a term of some model."""
    jobs, held = design.pairs.jobs, set()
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
    both = np.column_stack([np.nan_to_num(design.observed(outcome)), design.real("a")[design.used]])
    y, a = (both - g @ (total(g.T @ both) / total(len(g)))).T
    return y - a * total(a @ y) / total(a @ a)


def _panels(pairs: Pairs) -> np.ndarray:
    return pairs.once("panels", lambda: pairs.jobs.panel[pairs.first].astype(np.intp))
