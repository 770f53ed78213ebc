"""A smoothed quantile's bandwidth, and a start from which Newton can see the root.

Far from the data the smoothed equations are flat. But they are the gradient of a convex loss, so
the root can be followed from a bandwidth as wide as the data down to the one that is wanted.

One bandwidth cannot serve groups whose spreads differ a lot. It is so narrow for the wide group
that few of its rows lie near the quantile, and then its density, and so its error, is mere chance.
So the bandwidth follows the noise's spread from row to row.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from seqbias_jax._errors import DataError

# The path of bandwidths.
_SHRINK = 4  # from one bandwidth to the next, at most
_NEARLY = 0.9  # of the present bandwidth; a wanted one that is as wide ends the path
_MOST_BANDWIDTHS = 60
_ROUNDING = 1e-13  # of a typical |y|; a narrower bandwidth would smooth only rounding error
_FEWEST_TIES = 10  # that count as tied data, even if fewer would be most of the window
_LEAST_SINGULAR_VALUE = 1e-12  # of columns of length 1; a smaller one is a redundant direction

# Newton's method at one bandwidth. It need not be exact, since `solve` goes on from its answer.
_MOST_STEPS = 30
_TOLERANCE = 1e-3  # standard errors
_LINE_TOLERANCE = 0.01  # of the step's length
_LEAST_DENSITY = 1e-9  # keeps the Hessian invertible where every residual is far from 0


class LocalSpread(NamedTuple):
    """A row's spread is read off a curve, at one combination of its columns."""

    direction: np.ndarray  # (columns,): that combination
    knots: np.ndarray  # (bins,): its mean in each bin of rows
    logs: np.ndarray  # (bins,): the log of each bin's spread

    def of_rows(self, x: np.ndarray) -> np.ndarray:
        return np.exp(np.interp(x @ self.direction, self.knots, self.logs))

    def of_row(self, row: jax.Array) -> jax.Array:
        """One row's spread, inside the equations. It only tunes them, so it has no derivative."""
        index = jax.lax.stop_gradient(row) @ self.direction
        shares = jnp.clip((index - self.knots[:-1]) / np.diff(self.knots), 0, 1)
        return jnp.exp(jnp.asarray(self.logs)[0] + shares @ np.diff(self.logs))

    def fewest_alike(self, x: np.ndarray) -> float:
        """About how many rows the smallest group has, or the sparsest end of the range."""
        return len(x) * _shares_alike(x @ self.direction, self.knots).min()

    def times(self, factor: float) -> "LocalSpread":
        return self._replace(logs=self.logs + np.log(factor))


class Pilot(NamedTuple):
    """A start for a smoothed quantile regression, and the bandwidth that it is for."""

    coefficients: np.ndarray
    bandwidth: float
    spread: LocalSpread | None = None  # which multiplies the bandwidth, if it differs by row


def pilot_fit(x: np.ndarray, y: np.ndarray, level: float, bandwidth: float | None) -> Pilot:
    """The smoothed quantile regression, nearly, at `bandwidth` or at one from its residuals."""
    pilot = _follow(x, y, np.ones(len(y)), level, bandwidth)
    if bandwidth is not None:
        return pilot
    # The first bandwidth may have biased the narrowest group's residuals, so they are read twice.
    for _ in range(2):
        if (spread := local_spread(x, y - x @ pilot.coefficients)) is None:
            break
        pilot = _follow(x, y, spread.of_rows(x), level, None)._replace(spread=spread)
    return pilot


def fewest_near(x: np.ndarray, y: np.ndarray, pilot: Pilot) -> float:
    """The effective number of rows whose density decides a coefficient's error, at its least."""
    widths = pilot.bandwidth * (1 if pilot.spread is None else pilot.spread.of_rows(x))
    basis, to_columns = _orthonormal(x)
    density = (_density((y - x @ pilot.coefficients) / widths) + _LEAST_DENSITY) / widths
    hessian = basis.T @ (basis * density[:, None])
    shares = density[:, None] * (basis @ np.linalg.solve(hessian, to_columns.T)) ** 2
    shares = shares[:, shares.any(axis=0)]
    shares /= shares.sum(axis=0)
    return float(1 / (shares**2).sum(axis=0).max(initial=0))


def _follow(
    x: np.ndarray, y: np.ndarray, spreads: np.ndarray, level: float, bandwidth: float | None
) -> Pilot:
    """Follow the root down the bandwidths. Each row's is its own spread times the common one."""
    basis, to_columns = _orthonormal(x)
    point = basis.T @ y  # least squares
    width = max(float(np.std((y - basis @ point) / spreads)), bandwidth or 0.0)
    for _ in range(_MOST_BANDWIDTHS):
        if width <= _ROUNDING * np.median(np.abs(y) / spreads):
            break
        point = _minimum(basis, y, level, width * spreads, point)
        residuals = (y - basis @ point) / spreads
        low, middle, high = _window(residuals, level)
        # Half the harmonic mean of the window's sides: skew, which biases the root, narrows it.
        suggested = (middle - low) / (high - low) * (high - middle) if high > low else 0.0
        wanted = bandwidth or suggested
        if wanted >= _NEARLY * width:
            if bandwidth is None and _mostly_ties(y[(low <= residuals) & (residuals <= high)]):
                break
            point = _minimum(basis, y, level, wanted * spreads, point)
            return Pilot(to_columns @ point, float(wanted))
        width = max(wanted, width / _SHRINK)
    if bandwidth is not None:
        return Pilot(to_columns @ point, bandwidth)
    raise DataError(
        f"Most values near the {level:g} quantile are tied, as counts or rounded values are, so it "
        "has no standard error. Set `bandwidth=` to about the gap between neighbouring values, "
        "for the quantile of the outcome with that much normal noise added."
    )


def _window(residuals: np.ndarray, level: float) -> np.ndarray:
    """The residuals' quantile at `level`, between those at the ends of Hall and Sheather's span."""
    z = special.ndtri(level)
    # Their rule for a 95% interval, with the normal density as the reference.
    reach = (1.96**2 * 1.5 * _density(z) ** 2 / (2 * z**2 + 1) / len(residuals)) ** (1 / 3)
    return np.quantile(residuals, np.clip([level - reach, level, level + reach], 0, 1))


def _mostly_ties(values: np.ndarray) -> bool:
    _, counts = np.unique(values, return_counts=True)
    most = counts.max(initial=0)
    return most >= _FEWEST_TIES and 2 * most > len(values)


def _density(z: np.ndarray) -> np.ndarray:
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


def _orthonormal(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A basis of the columns' span, and the matrix that takes its coefficients to theirs."""
    norms = np.linalg.norm(x, axis=0)
    norms[norms == 0] = 1
    basis, sizes, rotation = np.linalg.svd(x / norms, full_matrices=False)
    kept = sizes > _LEAST_SINGULAR_VALUE
    return basis[:, kept], rotation[kept].T / sizes[kept] / norms[:, None]


def _minimum(
    basis: np.ndarray, y: np.ndarray, level: float, widths: np.ndarray, point: np.ndarray
) -> np.ndarray:
    """Newton's method on the smoothed loss, never stepping past its lowest point on the line."""
    from scipy import optimize  # slow to import, and a lag effect has no use for it

    def downhill(length: float, z: np.ndarray, move: np.ndarray) -> float:
        """How fast the loss is falling, once the fitted values have gone `length` along `move`."""
        return move @ (level - special.ndtr(length * move / widths - z))

    for _ in range(_MOST_STEPS):
        z = (y - basis @ point) / widths
        score = basis.T @ (level - special.ndtr(-z))
        if np.linalg.norm(score) < _TOLERANCE * np.sqrt(level * (1 - level)):
            break
        hessian = basis.T @ (basis * ((_density(z) + _LEAST_DENSITY) / widths)[:, None])
        step = np.linalg.solve(hessian, score)
        move = basis @ step
        length = 1.0
        if downhill(length, z, move) < 0:
            length = optimize.brentq(downhill, 0, 1, (z, move), rtol=_LINE_TOLERANCE, disp=False)
        point = point + length * step
    return point


_LEAST_RATIO = 4.0  # of the widest spread to the narrowest; under it one bandwidth does as well
_LEVEL = 1e-3  # of the test that the spread changes with the columns at all
_FLOOR = 1e-6  # of the median residual's size, since a log cannot take a zero
_MOST_BINS = 20
_FEWEST_IN_BIN = 40  # rows, where the columns give no groups of their own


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
