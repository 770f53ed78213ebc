"""From each pair's part in an estimate to each group's own effect. docs/decision-makers.md has why.

The estimate is β = Σ w·y, and e is the residual. A group whose effect is β + δ has Σ w·e of about
δ·H, where H is its share of Σ w².
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import special

# A group with fewer pairs can have a tiny Σ (w·e)² by chance, and would then pass for precise.
FEW_PAIRS = 30


class GroupSums(NamedTuple):
    """Each has an entry for each group."""

    pairs: np.ndarray
    score: np.ndarray  # S = Σ w·e
    noise: np.ndarray  # V = Σ (w·e)², which is S's variance if the effects are all alike
    share: np.ndarray  # H
    signal: np.ndarray  # q: S² less what chance puts in it
    reach: np.ndarray  # D, so that q is about τ²·D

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
        # Products across a group's panels hold nothing of any one panel's noise, whatever its form.
        has_several = summed(n > 0) > 1
        signal = score**2 - np.where(has_several, summed(s**2), noise * (1 - share))
        reach = share**2 - np.where(has_several, summed(h**2), 0)
        return cls(pairs.astype(np.int64), score, noise, share, signal, reach)


class Shrunk(NamedTuple):
    """Each group's effect, by itself and drawn toward β."""

    spread: float  # τ, the standard deviation of the true effects
    p_value: float  # for no spread
    raw: np.ndarray
    raw_error: np.ndarray
    estimate: np.ndarray
    error: np.ndarray
    interval_error: np.ndarray  # the same where τ is clearly above zero, and larger otherwise


def shrink(beta: float, sums: GroupSums) -> Shrunk:
    """Empirical Bayes, with errors that allow for β and τ being estimates. It needs four groups."""
    _, score, noise, share, signal, reach = sums
    count = len(score)
    departure = score / share

    def trust(spread_squared: float) -> np.ndarray:
        """K, the share of its own departure from β that a group keeps."""
        return spread_squared * share**2 / (spread_squared * share**2 + noise)

    def variance(spread_squared: float) -> np.ndarray:
        doubt = 1 - trust(spread_squared)
        from_beta = count / (count - 1) * (score @ score)
        from_spread = 2 / (count - 3) * departure**2
        return doubt * spread_squared + doubt**2 * (from_beta + from_spread)

    information = reach @ (1 - share)
    unbounded = signal.sum() / information
    estimated = max(0.0, unbounded)  # τ²
    # An estimate of τ² that is small by chance would make every interval too short at once. So
    # the intervals take its mean over all the values that the data allow.
    its_error = np.sqrt(2 * ((noise + estimated * share**2) ** 2).sum()) / information
    plausible = _mean_above_zero(unbounded, its_error)
    overshrunk = (trust(plausible) - trust(estimated)) * departure
    return Shrunk(
        spread=float(np.sqrt(estimated)),
        p_value=float(special.chdtrc(count - 1, (score**2 / noise).sum())),
        raw=beta + departure,
        raw_error=np.sqrt(noise) / share,
        estimate=beta + trust(estimated) * departure,
        error=np.sqrt(variance(estimated)),
        interval_error=np.sqrt(
            np.maximum(variance(plausible) + overshrunk**2, variance(estimated))
        ),
    )


def _mean_above_zero(mean: float, deviation: float) -> float:
    """Of a normal distribution that is cut off at zero."""
    return mean + deviation * np.sqrt(2 / np.pi) / special.erfcx(-mean / deviation / np.sqrt(2))
