"""Signs that a fit which solved should still not be taken at face value."""

from typing import Any

import numpy as np

from seqbias_jax._threads import in_blocks, sum_blocks
from seqbias_jax.analysis.lag._arrays import Arrays
from seqbias_jax.analysis.lag._matrices import Matrices
from seqbias_jax.analysis.lag._weights import Weights

_LARGE_WEIGHT = 50.0
_LEAST_EFFECTIVE = 0.25  # of the pairs
_LARGE_UNSEEN = 30.0  # in over 1% of pairs: the other decision is all but never seen there
_MOST_LEVERAGE = 0.9
_HETEROGENEOUS = 2.33  # the normal's upper 1% point


def weight_facts(arrays: Arrays, weights: Weights) -> tuple[dict[str, Any], list[str]]:
    """The numbers for the summary, and a warning if the weights are extreme."""

    def summarise(rows: slice) -> tuple[list[Any], list[Any]]:
        own = weights.part(rows)
        w, starved = own.w, np.count_nonzero(own.unseen > _LARGE_UNSEEN)
        sums = [len(w), own.a.sum(), w.sum(), w @ w, starved]
        return sums, [w.max(initial=0), own.p.max(initial=0), -own.p.min(initial=1)]

    everyone = arrays.matrices.gather(in_blocks(summarise, len(weights.a)))
    shares = [share for blocks in everyone for share in blocks]
    count, treated, total, squares, starved = np.sum([share[0] for share in shares], axis=0)
    largest, high, low = np.max([share[1] for share in shares], axis=0) * [1, 1, -1]
    facts = {
        "nobs": int(count),
        "treated_pairs": int(treated),
        "largest_weight": float(largest),
        "effective_size": float(total**2 / squares),
        "propensity_range": (float(low), float(high)),
    }
    effective = total**2 / squares
    if (
        largest <= _LARGE_WEIGHT
        and starved <= count / 100
        and effective >= _LEAST_EFFECTIVE * count
    ):
        return facts, []
    return facts, [
        f"Some propensities are close to 0 or 1 (from {low:.2g} to {high:.6g}). "
        f"The largest weight is {largest:,.1f} and the effective sample size is "
        f"{effective:,.0f} of {count:,.0f} pairs. Nothing was clipped. Look at "
        "diagnostics(), and consider `estimator=` 'overlap' or `trim=`."
    ]


def lone_unit(arrays: Arrays) -> list[str]:
    """A warning if one unit holds nearly all that is known of some effect under one decision.

    Its residuals there are then fitted to zero, and the sandwich sees no noise.
    """
    matrices, used = arrays.matrices, arrays.used
    f, a, unit = arrays.real("f")[used], arrays.real("a")[used], matrices.pairs.unit[used]

    def grams(rows: slice) -> tuple[Any, ...]:
        across = f[rows].T.copy()
        return (across * a[rows]) @ f[rows], (across * (1 - a[rows])) @ f[rows]

    edges = np.searchsorted(unit, np.arange(len(matrices.unit_ids) + 1, dtype=unit.dtype))
    # No unit's share of a Gram matrix is larger than this.
    bound = np.diff(edges).max() * f.shape[1] * max(f.max(initial=0), -f.min(initial=0)) ** 2
    for arm, gram in zip((1, 0), sum_blocks(grams, len(f)), strict=True):
        values, vectors = np.linalg.eigh(matrices.total(gram))
        found = []
        if bound > _MOST_LEVERAGE * values[0]:
            chosen = np.flatnonzero(a == arm)
            whitening = vectors / np.sqrt(np.maximum(values, 1e-14 * values[-1]))
            found = _dominant(f.take(chosen, axis=0) @ whitening, unit.take(chosen))
        if lone := [i for share in matrices.gather(found) for i in share]:
            return [
                f"Part of the effect model rests on the {'treated' if arm else 'untreated'} pairs "
                f"of one independent unit ({matrices.unit_ids[lone[0] :].tolist()[0]}), so its "
                "standard error is far too small. Merge rare levels of `effect=`, or check it for "
                "an outlier."
            ]
    return []


def _dominant(orthonormal: np.ndarray, unit: np.ndarray) -> list[int]:
    """The units that hold nearly all of some direction."""
    traces = np.bincount(unit, np.einsum("ij,ij->i", orthonormal, orthonormal))
    suspects = np.flatnonzero(traces > _MOST_LEVERAGE).tolist()
    return [i for i in suspects if np.linalg.norm(orthonormal[unit == i], 2) ** 2 > _MOST_LEVERAGE]


def outcome_facts(arrays: Arrays, outcome: str, error: float) -> tuple[bool, list[str]]:
    """Whether the outcome is 0/1, and a warning if it is fitted exactly.

    `error` is the size of β's standard errors in the whitened basis.
    """
    y, matrices = arrays.real("y")[:, arrays.outcomes.index(outcome)], arrays.matrices

    def describe() -> tuple[bool, float]:
        shares = matrices.gather((((y == 0) | (y == 1)).all(), np.ptp(y)))
        return all(binary for binary, _ in shares), max(spread for _, spread in shares)

    binary, spread = matrices.once(("outcome", outcome), describe)
    if error > 1e-13 * (spread if matrices.spec.link == "identity" else 1):
        return binary, []
    return binary, [
        f"The models fit '{outcome}' exactly, so the standard errors are rounding error. A term "
        "may be a copy of the outcome under another name."
    ]


def panels_differ(matrices: Matrices) -> bool:
    """A score test that the panels' decision rates vary more than independent decisions would."""
    jobs = matrices.jobs
    a = np.asarray(jobs.column(matrices.spec.decision))
    known = np.isfinite(a)
    n, ones = (np.bincount(jobs.panel, x) for x in (known, np.where(known, a, 0)))
    rate = matrices.total(ones.sum()) / matrices.total(n.sum())
    products = (ones - n * rate) ** 2 - ones * (1 - rate) ** 2 - (n - ones) * rate**2
    spread = rate * (1 - rate) * np.sqrt(2 * matrices.total(n @ (n - 1)))
    return bool(matrices.total(products.sum()) > _HETEROGENEOUS * spread)
