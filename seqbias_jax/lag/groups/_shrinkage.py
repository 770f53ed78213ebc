"""Empirical Bayes estimates of each group's effect. docs/decision-makers.md has the reasoning.

The estimate is β = Σ w·y, with linear weights w, and e is the residual. A group whose effect is
β + δ has Σ w·e of about δ·H, where H is its share of Σ w².
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import special

# A group with fewer pairs can have a tiny Σ (w·e)² by chance, and would then pass for precise.
FEW_PAIRS = 30
FEWEST_GROUPS = 4  # the errors' allowance for an estimated spread divides by this less 3
_ROUNDS = 200  # of the fixed-point iteration for the restricted likelihood (REML)


class GroupSums(NamedTuple):
    """Sums over each group's pairs. Every field has an entry for each group."""

    pairs: np.ndarray
    score: np.ndarray  # S = Σ w·e
    noise: np.ndarray  # V = Σ (w·e)², which is S's variance if the effects are all alike
    share: np.ndarray  # H
    signal: np.ndarray  # q: S² less the part that noise explains
    signal_scale: np.ndarray  # D, so that q is about τ²·D

    @classmethod
    def of(cls, w: np.ndarray, e: np.ndarray, panel: np.ndarray, group: np.ndarray) -> Self:
        """From the pairs of all panels. `group` is each panel's, or -1 for one that is left out."""
        by_panel = [np.bincount(panel, x, len(group)) for x in (None, w * e, (w * e) ** 2, w**2)]
        n, s, v, h = (x[group >= 0] for x in by_panel)
        h = h / (w @ w)

        def summed(x: np.ndarray) -> np.ndarray:
            return np.bincount(group[group >= 0], x)

        pairs, score, noise, share = map(summed, (n, s, v, h))
        noise = np.where(pairs < FEW_PAIRS, np.maximum(noise, share * v.sum() / h.sum()), noise)
        # Panels are independent, so products of two panels' scores are free of noise on average.
        has_several = summed(n > 0) > 1
        signal = score**2 - np.where(has_several, summed(s**2), noise * (1 - share))
        signal_scale = share**2 - np.where(has_several, summed(h**2), 0)
        return cls(pairs.astype(np.int64), score, noise, share, signal, signal_scale)


class Shrunk(NamedTuple):
    """Each group's effect, by itself and drawn toward β."""

    spread: float  # τ, the standard deviation of the true effects
    p_value: float  # for no spread
    raw: np.ndarray
    raw_error: np.ndarray
    estimate: np.ndarray
    error: np.ndarray
    interval_error: np.ndarray  # the same where τ is clearly above zero, and larger otherwise


class _Population(NamedTuple):
    """What the groups' true effects are taken to be drawn from."""

    mean: float
    mean_variance: float  # of that estimate
    variance: float  # τ², which is negative if the groups differ less than their noise would
    variance_error: float


def shrink(beta: float, sums: GroupSums) -> Shrunk:
    """Empirical Bayes, with errors that allow for an estimated mean and τ. It needs four groups."""
    count = len(sums.score)
    raw, raw_variance = beta + sums.score / sums.share, sums.noise / sums.share**2
    if _is_dominated(sums.share):
        population = _by_precision(raw, raw_variance)
    else:
        population = _by_size(beta, sums)
    departure = raw - population.mean

    def reliability(spread_squared: float) -> np.ndarray:
        """K, the share of its own departure from the mean that a group keeps."""
        return spread_squared / (spread_squared + raw_variance)

    def variance(spread_squared: float) -> np.ndarray:
        shrinkage = 1 - reliability(spread_squared)
        from_spread = 2 / (count - 3) * departure**2
        return shrinkage * spread_squared + shrinkage**2 * (population.mean_variance + from_spread)

    estimated = max(0.0, population.variance)
    # An estimate of τ² that is small by chance would make every interval too short at once. So
    # the intervals take its mean over all the values that the data allow.
    plausible = _mean_above_zero(population.variance, population.variance_error)
    overshrunk = (reliability(plausible) - reliability(estimated)) * departure
    for_intervals = np.maximum(variance(plausible) + overshrunk**2, variance(estimated))
    return Shrunk(
        spread=float(np.sqrt(estimated)),
        p_value=float(special.chdtrc(count - 1, (sums.score**2 / sums.noise).sum())),
        raw=raw,
        raw_error=np.sqrt(raw_variance),
        estimate=population.mean + reliability(estimated) * departure,
        error=np.sqrt(variance(estimated)),
        interval_error=np.sqrt(for_intervals),
    )


def _is_dominated(share: np.ndarray) -> bool:
    """Whether `_by_size`, which weights a group by about H², would rest on a few large ones."""
    effective = (share**2).sum() ** 2 / (share**4).sum()
    return bool(effective < min(FEWEST_GROUPS, len(share) / 2))


def _by_size(beta: float, sums: GroupSums) -> _Population:
    """By the method of moments, with β as the mean."""
    _, score, noise, share, signal, signal_scale = sums
    information = signal_scale @ (1 - share)
    variance = signal.sum() / information
    error = np.sqrt(2 * ((noise + max(0.0, variance) * share**2) ** 2).sum()) / information
    return _Population(beta, len(score) / (len(score) - 1) * (score @ score), variance, error)


def _by_precision(raw: np.ndarray, raw_variance: np.ndarray) -> _Population:
    """As in a random-effects meta-analysis, for when β is mostly the largest group's effect."""
    variance = raw.var()
    for _ in range(_ROUNDS):
        precision = 1 / (raw_variance + max(0.0, variance))
        mean = precision @ raw / precision.sum()
        excess = (raw - mean) ** 2 + 1 / precision.sum() - raw_variance
        variance = precision**2 @ excess / (precision**2).sum()
    # One group may hold nearly all the precision, and its departure from the mean says nothing.
    informative = precision * (1 - precision / precision.sum())
    return _Population(mean, 1 / precision.sum(), variance, np.sqrt(2 / (informative**2).sum()))


def _mean_above_zero(mean: float, sd: float) -> float:
    """The mean of a normal distribution that is truncated below at zero."""
    return mean + sd * np.sqrt(2 / np.pi) / special.erfcx(-mean / sd / np.sqrt(2))
