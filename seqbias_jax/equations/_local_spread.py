"""How the noise's spread changes from row to row, for a quantile regression's bandwidth.

One bandwidth cannot serve groups whose spreads differ a lot. It is so narrow for the wide group
that few of its rows lie near the quantile, and then its density, and so its error, is mere chance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

_LEAST_RATIO = 4.0  # of the widest spread to the narrowest; under it one bandwidth does as well
_LEVEL = 1e-3  # of the test that the spread changes with the columns at all
_FLOOR = 1e-6  # of the median residual's size, since a log cannot take a zero
_MOST_BINS = 20
_FEWEST_IN_BIN = 40  # rows, where the columns give no groups of their own


class LocalSpread(NamedTuple):
    """A row's spread is read off a curve, at one combination of its columns."""

    direction: np.ndarray  # (columns,): that combination
    knots: np.ndarray  # (bins,): its mean in each bin of rows
    logs: np.ndarray  # (bins,): the log of each bin's spread

    def of_rows(self, x: np.ndarray) -> np.ndarray:
        return np.exp(np.interp(x @ self.direction, self.knots, self.logs))

    def of_row(self, row: jax.Array) -> jax.Array:
        """The same, inside the equations. It only tunes them, so it has no derivative."""
        index = jax.lax.stop_gradient(row) @ self.direction
        shares = jnp.clip((index - self.knots[:-1]) / np.diff(self.knots), 0, 1)
        return jnp.exp(jnp.asarray(self.logs)[0] + shares @ np.diff(self.logs))

    def fewest_alike(self, x: np.ndarray) -> float:
        """About how many rows the smallest group has, or the sparsest end of the range."""
        return len(x) * _shares_alike(x @ self.direction, self.knots).min()

    def times(self, factor: float) -> "LocalSpread":
        return self._replace(logs=self.logs + np.log(factor))


def local_spread(x: np.ndarray, residuals: np.ndarray) -> LocalSpread | None:
    """The spread relative to the usual one, or None unless it clearly changes a lot."""
    sizes = np.abs(residuals)
    logs = np.log(np.maximum(sizes, _FLOOR * np.median(sizes) + np.finfo(float).tiny))
    logs -= logs.mean()
    spreads = x.std(axis=0)
    varies = np.ptp(x, axis=0) > 0
    if not varies.any():
        return None
    standard = (x - x.mean(axis=0))[:, varies] / spreads[varies]
    slopes, _, rank, _ = np.linalg.lstsq(standard, logs)
    explained = standard @ slopes
    if special.chdtrc(rank, explained @ explained / logs.var()) > _LEVEL:
        return None
    direction = np.zeros(x.shape[1])
    direction[varies] = slopes / spreads[varies]
    index = x @ direction
    distinct, bins = np.unique(np.round(index, 9), return_inverse=True)
    if len(distinct) > _MOST_BINS:
        bins = _merged(bins)
    counts = np.bincount(bins)
    knots, by_bin = np.bincount(bins, index) / counts, np.bincount(bins, logs) / counts
    by_bin -= np.log(_shares_alike(index, knots)) / 3  # a bandwidth goes as its rows to the −1/3
    return LocalSpread(direction, knots, by_bin) if np.ptp(by_bin) > np.log(_LEAST_RATIO) else None


def _shares_alike(index: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The share of the rows that inform the fit at each knot, from its leverage.

    With two groups that is each one's own share.
    """
    return 1 / (1 + (knots - index.mean()) ** 2 / index.var())


def _merged(places: np.ndarray) -> np.ndarray:
    """Each row's bin, from its place among the distinct values. The bins are about equally full."""
    count = np.clip(len(places) // _FEWEST_IN_BIN, 2, _MOST_BINS)
    rows_below = np.cumsum(np.bincount(places)) - np.bincount(places)
    return np.unique(rows_below * count // len(places), return_inverse=True)[1][places]
