"""Signs that a fit which solved should still not be taken at face value."""

from typing import Any

import numpy as np

from seqbias_jax._processes import concatenated, everywhere, extremes, total
from seqbias_jax._threads import in_blocks, sum_blocks
from seqbias_jax.lag.fitting import Design, PairWeights

LARGE_WEIGHT = 50.0
LEAST_EFFECTIVE = 0.25  # of the pairs
_LARGE_UNSEEN = 30.0  # in over 1% of pairs: the other decision is all but never seen there
_MOST_LEVERAGE = 0.9


def weight_facts(weights: PairWeights) -> tuple[dict[str, Any], list[str]]:
    """The numbers for the summary, and a warning if the weights are extreme."""

    def summarise(rows: slice) -> tuple[list[Any], list[Any]]:
        own = weights.part(rows)
        w, starved = own.w, np.count_nonzero(own.unseen > _LARGE_UNSEEN)
        sums = [len(w), w.sum(), w @ w, starved]
        return sums, [w.max(initial=0), own.p.max(initial=0), -own.p.min(initial=1)]

    blocks = in_blocks(summarise, len(weights.a))
    count, mass, squares, starved = total(np.sum([sums for sums, _ in blocks], axis=0))
    largest, high, low = concatenated([ends for _, ends in blocks]).max(axis=0) * [1, 1, -1]
    effective = mass**2 / squares
    facts = {
        "largest_weight": float(largest),
        "propensity_range": (float(low), float(high)),
    }
    if largest <= LARGE_WEIGHT and starved <= count / 100 and effective >= LEAST_EFFECTIVE * count:
        return facts, []
    return facts, [
        f"Some propensities are close to 0 or 1 (from {low:.2g} to {high:.6g}). "
        f"The largest weight is {largest:,.1f} and the effective sample size is "
        f"{effective:,.0f} of {count:,.0f} pairs. Nothing was clipped. Look at "
        "diagnostics(), and consider `estimator=` 'overlap' or `trim=`."
    ]


def lone_unit(design: Design) -> list[str]:
    """A warning if one unit holds nearly all that is known of some effect under one decision.

    Its residuals there are then fitted to zero, and the sandwich sees no noise.
    """
    pairs, used = design.pairs, design.used
    f, a, unit = design.real("f")[used], design.real("a")[used], pairs.unit[used]

    def grams(rows: slice) -> tuple[Any, ...]:
        across = f[rows].T.copy()
        return (across * a[rows]) @ f[rows], (across * (1 - a[rows])) @ f[rows]

    edges = np.searchsorted(unit, np.arange(len(pairs.unit_ids) + 1, dtype=unit.dtype))
    # No unit's share of a Gram matrix is larger than this.
    bound = np.diff(edges).max() * f.shape[1] * max(f.max(initial=0), -f.min(initial=0)) ** 2
    for arm, gram in zip((1, 0), sum_blocks(grams, len(f)), strict=True):
        values, vectors = np.linalg.eigh(total(gram))
        found = []
        if bound > _MOST_LEVERAGE * values[0]:
            chosen = np.flatnonzero(a == arm)
            whitening = vectors / np.sqrt(np.maximum(values, 1e-14 * values[-1]))
            found = _dominant(f.take(chosen, axis=0) @ whitening, unit.take(chosen))
        if lone := concatenated(found).astype(int).tolist():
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
    pairs = design.pairs

    def describe() -> tuple[bool, float]:
        y = pairs.outcomes(design.outcomes)[: len(pairs), design.outcomes.index(outcome)]
        y = y[np.isfinite(y)]
        low, high = extremes(y)
        return everywhere(((y == 0) | (y == 1)).all()), high - low

    binary, spread = pairs.once(("outcome", outcome), describe)
    if error > 1e-13 * design.options.outcome_link.usual_effect(spread):
        return binary, []
    return binary, [
        f"The models fit '{outcome}' exactly, so the standard errors are rounding error. A term "
        "may be a copy of the outcome under another name."
    ]
