"""Signs that a fit which solved should still not be taken at face value."""

from typing import NamedTuple

import numpy as np

from seqbias_jax._runtime.processes import concatenated, everywhere, extremes, total
from seqbias_jax._runtime.threads import in_blocks, sum_blocks
from seqbias_jax.lag.fitting import Design, PairWeights

LARGE_WEIGHT = 50.0
LEAST_EFFECTIVE = 0.25  # of the pairs
_LARGE_UNSEEN = 30.0  # a pair that would weigh this much all but never gets the other decision
_MOST_STARVED = 0.01  # the share of such pairs
_MOST_LEVERAGE = 0.9  # of one unit, in some direction
_ROUNDING = 1e-14  # of the largest eigenvalue
_EXACT_FIT = 1e-13  # a standard error, as a share of the size that effects have


class WeightFindings(NamedTuple):
    """The numbers for the summary, and a warning if the weights are extreme."""

    largest: float
    propensity_range: tuple[float, float]
    warnings: list[str]


def examine_weights(weights: PairWeights) -> WeightFindings:
    def sums_and_maxima(rows: slice) -> tuple[list[float], list[float]]:
        some = weights.part(rows)
        w = some.w
        sums = [len(w), w.sum(), w @ w, int(np.count_nonzero(some.unseen > _LARGE_UNSEEN))]
        return sums, [w.max(initial=0), some.p.max(initial=0), -some.p.min(initial=1)]

    blocks = in_blocks(sums_and_maxima, len(weights.a))
    count, mass, squares, starved = total(np.sum([sums for sums, _ in blocks], axis=0))
    largest, high, minus_low = concatenated([maxima for _, maxima in blocks]).max(axis=0).tolist()
    low, effective = -minus_low, mass**2 / squares
    is_even = largest <= LARGE_WEIGHT and effective >= LEAST_EFFECTIVE * count
    if is_even and starved <= _MOST_STARVED * count:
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
