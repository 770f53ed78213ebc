"""Warnings that a fit which solved rests on too little, and the counts behind them.

`examine` counts the effective units, and each decision's pairs, events and missing values. The
other checks look for extreme weights, a unit that decides a term alone, and an exact fit.
"""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from seqbias_jax._errors import listing
from seqbias_jax._runtime.processes import concatenated, everywhere, extremes, total
from seqbias_jax._runtime.threads import in_blocks, sum_blocks
from seqbias_jax.inference import FEW_UNITS, RECOMMENDED_CORRECTION, rests_on_one_unit
from seqbias_jax.lag.checks._evidence import HINT, association
from seqbias_jax.lag.fitting import Counts, Design, EstimatorFacts, LagSolution, PairWeights

# Near each of these, a plain 95% interval covers about 93%.
FEWEST_EFFECTIVE_UNITS = 25
_FEWEST_EFFECTIVE_PAIRS = 30  # under one decision
FEWEST_EVENTS = 10
_FEWEST_IF_CORRECTED = 10  # effective units, if a correction's t reference counts all units
_LEAST_SHARE_IF_CORRECTED = 1 / 3  # of all the units, where that is fewer
_ALMOST_NO_EVENTS = 5  # under which no correction helps
_ONE_UNIT = 1.5  # effective units
ARMS = ("untreated", "treated")

_ByArm = dict[str, Sequence[float]]  # some columns of `Diagnostics.arms`

LARGE_WEIGHT = 50.0
LEAST_EFFECTIVE = 0.25  # of the pairs
# A pair that would weigh this much under the other decision almost never gets that decision.
_LARGE_OTHER_WEIGHT = 30.0
_MOST_ONE_SIDED = 0.01  # the share of such pairs that is allowed
_MOST_LEVERAGE = 0.9  # of one unit, in some direction
_ROUNDING = 1e-14  # of the largest eigenvalue
_EXACT_FIT = 1e-13  # a standard error, as a share of the size that effects have


class Examined(NamedTuple):
    """What `examine` finds in one solution."""

    counts: Counts
    estimator_facts: EstimatorFacts
    warnings: list[str]


class _Sizes(NamedTuple):
    """The counts that a design's outcomes share."""

    pairs: np.ndarray  # under each decision
    effective_pairs: np.ndarray  # the same, allowing for their weights
    effective_size: float  # of both together
    effective_units: np.ndarray  # for each column of the estimator's linear weights


def examine(solutions: Sequence[LagSolution]) -> list[Examined]:
    """The estimator's findings and the counts, for solutions that share a design."""
    design, estimator = solutions[0].design, solutions[0].model.estimator
    terms = list(estimator.terms(design))
    a = design.pairs.decision[: len(design.pairs)][design.used]
    arms = np.stack([1 - a, a])
    sizes = _sizes(solutions[0], arms)
    # A user's own β need not match the columns of f, from which the linear weights come.
    units = sizes.effective_units.tolist() if len(sizes.effective_units) == len(terms) else []
    too_small = (
        _lone_terms(terms, sizes.effective_units)
        or _few_pairs(design, sizes.pairs, sizes.effective_pairs)
        or _few_units(design, terms, sizes.effective_units)
    )
    by_arm: _ByArm = {
        "pairs": sizes.pairs.astype(int).tolist(),
        "effective_sample_size": sizes.effective_pairs.tolist(),
    }
    examined = []
    for solution in solutions:
        findings = estimator.examine(solution)
        y = design.recorded_where_used(solution.estimand.outcome)
        outcome, few_events = _outcome_by_arm(solution.estimand.outcome, y, arms)
        missing, uneven = _missing_by_arm(solution, a, y)
        counts = Counts(
            nobs=int(sizes.pairs.sum()),
            treated_pairs=int(sizes.pairs[1]),
            effective_size=sizes.effective_size,
            effective_units=units,
            arms=by_arm | outcome | missing,
        )
        unexplained = [] if findings.explains_small_counts else too_small
        warnings = unexplained + few_events + uneven + findings.warnings
        examined.append(Examined(counts, findings.facts, warnings))
    return examined


def _sizes(solution: LagSolution, arms: np.ndarray) -> _Sizes:
    design = solution.design
    linear_weights, weights = solution.model.estimator.linear_weights(solution)
    units = _effective_units(linear_weights, design.pairs.unit[design.used])
    counts, mass, squares = total(np.stack([arms.sum(axis=1), arms @ weights, arms @ weights**2]))
    with np.errstate(invalid="ignore"):
        effective = np.nan_to_num(mass**2 / squares)
    return _Sizes(counts, effective, float(mass.sum() ** 2 / squares.sum()), units)


def _effective_units(linear_weights: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """(Σγᵢ)²/Σγᵢ², with γᵢ unit i's part of a term's variance if all pairs are equally noisy."""
    starts = np.flatnonzero(np.diff(unit, prepend=-1))
    parts = concatenated(np.add.reduceat(linear_weights**2, starts))
    parts /= parts.sum(axis=0)
    return 1 / (parts**2).sum(axis=0)


def _chosen(names: Sequence[str], which: np.ndarray) -> Sequence[str]:
    """Some of the terms, or all of them if they are not the linear weights' columns."""
    return list(compress(names, which)) if len(names) == len(which) else names


def _lone_terms(names: Sequence[str], units: np.ndarray) -> list[str]:
    if not (lone := units < _ONE_UNIT).any():
        return []
    return [rests_on_one_unit(_chosen(names, lone))]


def _few_units(design: Design, names: Sequence[str], units: np.ndarray) -> list[str]:
    correction, count = design.options.correction, len(design.pairs.unit_ids)
    if correction == RECOMMENDED_CORRECTION or (correction is None and count < FEW_UNITS):
        return []  # the correction allows for few units, or `check_units` has warned already
    least: float = FEWEST_EFFECTIVE_UNITS
    if correction is not None:
        least = min(_FEWEST_IF_CORRECTED, _LEAST_SHARE_IF_CORRECTED * count)
    if not (few := units < least).any():
        return []
    terms = _chosen(names, few)
    return [
        f"There are {count:,} independent units, but the estimate of {listing(terms)} rests on as "
        f"few as {units.min():.1f} effective ones, so its interval is probably too narrow. The "
        "usual causes are a large cluster, a rare moderator or a few large weights. Set "
        f"`correction=` to '{RECOMMENDED_CORRECTION}'."
    ]


def _few_pairs(design: Design, counts: np.ndarray, sizes: np.ndarray) -> list[str]:
    arm = int(sizes.argmin())
    if sizes[arm] >= _FEWEST_EFFECTIVE_PAIRS or design.options.correction == RECOMMENDED_CORRECTION:
        return []
    return [
        f"Only {counts[arm]:,.0f} of the pairs are {ARMS[arm]}, with an effective sample size of "
        f"{sizes[arm]:.0f}, so the intervals are probably too narrow. Set `correction=` to "
        f"'{RECOMMENDED_CORRECTION}'."
    ]


def _missing_by_arm(
    solution: LagSolution, a: np.ndarray, y: np.ndarray
) -> tuple[_ByArm, list[str]]:
    """The share of each decision's pairs that lack a value, and a warning if the two differ."""
    design, lost = solution.design, solution.pairs.incomplete
    jobs, unseen = design.pairs.jobs, np.isnan(y)
    if not total(len(lost) + np.count_nonzero(unseen)):
        return {"missing": [0.0, 0.0]}, []
    lost = lost[~np.isnan(jobs.decisions[lost])]
    a = np.append(a, jobs.decisions[lost])
    lacks = np.append(unseen, np.ones(len(lost)))
    counts, lacking = total(np.stack([np.bincount(a.astype(int), x, 2) for x in (None, lacks)]))
    shares = lacking / counts
    table: _ByArm = {"missing": shares.tolist()}
    panel = jobs.panel[np.append(design.pairs.first[design.used], lost)]
    score = association(a - counts[1] / counts.sum(), lacks, panel)
    # An estimator that keeps such pairs has a model of why they lack their outcome.
    if abs(score) < HINT or solution.model.estimator.keeps_missing_outcomes:
        return table, []
    return table, [
        f"For '{solution.estimand.outcome}', {shares[1]:.1%} of the treated pairs and "
        f"{shares[0]:.1%} of the untreated ones were dropped for a missing value. If the decision "
        "changes what is recorded, the pairs that remain are not comparable. Find out why the "
        "values are missing."
    ]


def _outcome_by_arm(name: str, y: np.ndarray, arms: np.ndarray) -> tuple[_ByArm, list[str]]:
    """The outcome's mean and events under each decision, and a warning if those are too few."""
    if not (seen := np.isfinite(y)).all():
        y, arms = y[seen], arms[:, seen]
    low, high = extremes(y)
    two_valued = everywhere(((y == low) | (y == high)).all())
    no_event = low if two_valued else 0
    counts, sums, events = total(np.stack([arms.sum(axis=1), arms @ y, arms @ (y != no_event)]))
    table: _ByArm = {"outcome_mean": (sums / np.maximum(counts, 1)).tolist()}
    rare = {"is not 0": events}
    if two_valued:
        table["events"] = events.astype(int).tolist()
        rare = {f"is {high:g}": events, f"is {low:g}": counts - events}
    what, fewest = min(rare.items(), key=lambda item: item[1].min())
    arm = int(fewest.argmin())
    if fewest[arm] >= FEWEST_EVENTS or fewest[arm] == counts[arm]:
        return table, []
    verdict = "so the intervals and P values are rough at best"
    if fewest[arm] < _ALMOST_NO_EVENTS:
        verdict = "so the intervals and P values cannot be trusted, and no correction helps"
    how_many = f"only {fewest[arm]:.0f}" if fewest[arm] else "none"
    return table, [
        f"The outcome '{name}' {what} in {how_many} of the {counts[arm]:,.0f} "
        f"{ARMS[arm]} pairs, {verdict}. Use more data or a commoner outcome."
    ]


class WeightFindings(NamedTuple):
    """The numbers for the summary, and a warning if the weights are extreme."""

    largest: float
    propensity_range: tuple[float, float]
    warnings: list[str]


def examine_weights(weights: PairWeights) -> WeightFindings:
    def sums_and_maxima(rows: slice) -> tuple[list[float], list[float]]:
        some = weights.part(rows)
        w = some.w
        sums = [len(w), w.sum(), w @ w, int(np.count_nonzero(some.unseen > _LARGE_OTHER_WEIGHT))]
        return sums, [w.max(initial=0), some.p.max(initial=0), -some.p.min(initial=1)]

    blocks = in_blocks(sums_and_maxima, len(weights.a))
    count, mass, squares, one_sided = total(np.sum([sums for sums, _ in blocks], axis=0))
    largest, high, minus_low = concatenated([maxima for _, maxima in blocks]).max(axis=0).tolist()
    low, effective = -minus_low, mass**2 / squares
    is_even = largest <= LARGE_WEIGHT and effective >= LEAST_EFFECTIVE * count
    if is_even and one_sided <= _MOST_ONE_SIDED * count:
        return WeightFindings(largest, (low, high), [])
    warning = (
        f"Some propensities are close to 0 or 1 (from {low:.2g} to {high:.6g}). "
        f"The largest weight is {largest:,.1f} and the effective sample size is "
        f"{effective:,.0f} of {count:,.0f} pairs. Nothing was clipped. Look at "
        "diagnostics(), and consider `estimator=` 'overlap' or `trim=`."
    )
    return WeightFindings(largest, (low, high), [warning])


def lone_unit(design: Design) -> list[str]:
    """A warning if one unit holds nearly all that is known of some effect under one decision.

    Its residuals there are then fitted to zero, and the sandwich sees no noise.
    """
    pairs, used = design.pairs, design.used
    f, a, unit = design.real("f")[used], design.real("a")[used], pairs.unit[used]

    def grams(rows: slice) -> tuple[np.ndarray, np.ndarray]:
        across = f[rows].T.copy()
        return (across * a[rows]) @ f[rows], (across * (1 - a[rows])) @ f[rows]

    edges = np.searchsorted(unit, np.arange(len(pairs.unit_ids) + 1, dtype=unit.dtype))
    # No unit's share of a Gram matrix is larger than this.
    bound = np.diff(edges).max() * f.shape[1] * max(f.max(initial=0), -f.min(initial=0)) ** 2
    for arm, gram in zip((1, 0), sum_blocks(grams, len(f)), strict=True):
        values, vectors = np.linalg.eigh(total(gram))
        dominant = []
        if bound > _MOST_LEVERAGE * values[0]:
            chosen = np.flatnonzero(a == arm)
            whitening = vectors / np.sqrt(np.maximum(values, _ROUNDING * values[-1]))
            dominant = _dominant(f.take(chosen, axis=0) @ whitening, unit.take(chosen))
        if lone := concatenated(dominant).astype(int).tolist():
            return [
                f"Part of the effect model rests on the {'treated' if arm else 'untreated'} pairs "
                f"of one independent unit ({pairs.unit_ids[lone[0] :].tolist()[0]}), so its "
                "standard error is far too small. Merge rare levels of `effect=`, or check it for "
                "an outlier."
            ]
    return []


def _dominant(orthonormal: np.ndarray, unit: np.ndarray) -> list[int]:
    """The units that hold nearly all of some direction."""
    traces = np.bincount(unit, np.einsum("ij,ij->i", orthonormal, orthonormal))
    suspects = np.flatnonzero(traces > _MOST_LEVERAGE).tolist()
    return [i for i in suspects if np.linalg.norm(orthonormal[unit == i], 2) ** 2 > _MOST_LEVERAGE]


def outcome_facts(design: Design, outcome: str, error: float) -> tuple[bool, list[str]]:
    """Whether the outcome is 0/1, and a warning if it is fitted exactly.

    `error` is the size of β's standard errors in the whitened basis.
    """

    def describe() -> tuple[bool, float]:
        y = design.recorded(outcome)
        y = y[np.isfinite(y)]
        low, high = extremes(y)
        return everywhere(((y == 0) | (y == 1)).all()), high - low

    binary, spread = design.pairs.once(("outcome", outcome), describe)
    if error > _EXACT_FIT * design.options.outcome_link.usual_effect(spread):
        return binary, []
    return binary, [
        f"The models fit '{outcome}' exactly, so the standard errors are rounding error. A term "
        "may be a copy of the outcome under another name."
    ]
