"""How well instruments z follow columns x, by their canonical correlations."""

from typing import NamedTuple

import numpy as np

_LEAST_CORRELATION = 0.1  # below it, a column that no decision moves is its own instrument
_NEGLIGIBLE = 1e-12  # of x's mean square, which is 1; or a squared correlation
_WEAK = 10  # the usual limit for a first-stage F statistic
_MOST_FROM_WEAK = 0.25  # of a term's variance
_MINOR = 3  # a column's part in a direction is minor if the largest is this many times as large


class Canonical(NamedTuple):
    """Paired combinations, each with a mean square of 1. Beyond z's rank, those of z are zero."""

    correlations: np.ndarray  # of each direction, the largest first
    of_z: np.ndarray  # columns × directions
    of_x: np.ndarray  # the same


def canonical(zz: np.ndarray, zx: np.ndarray, xx: np.ndarray) -> Canonical:
    """From the mean cross products of well-scaled columns."""
    left, right = _inverse_root(zz), _inverse_root(xx)
    u, correlations, vt = np.linalg.svd(left @ zx @ right)
    return Canonical(correlations, left @ u, right @ vt.T)


def _inverse_root(gram: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(gram)
    return (vectors / np.sqrt(np.where(values > _NEGLIGIBLE, values, np.inf))) @ vectors.T


def own_instruments(
    zz: np.ndarray, zx: np.ndarray, raw: np.ndarray, exogenous: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """New instruments, as combinations of z and of orthonormal x, for steps and random walks.

    `raw` has each original column in terms of x. Only the `exogenous` ones may be replaced.
    """
    size = len(zz)
    span = np.linalg.qr(raw[:, exogenous])[0]
    found = canonical(span.T @ zz @ span, span.T @ zx @ span, np.eye(span.shape[1]))
    weak = found.correlations < _LEAST_CORRELATION
    if not weak.any():
        return np.eye(size), np.zeros((size, size))
    from_z = raw / np.linalg.norm(raw, axis=0)
    from_z[:, exogenous] = span @ found.of_z * ~weak
    from_x = np.zeros((size, size))
    from_x[:, exogenous] = span @ found.of_x * weak
    return from_z, from_x


def is_singular(found: Canonical) -> bool:
    return bool(found.correlations.min() ** 2 <= _NEGLIGIBLE)


def weak_directions(found: Canonical, count: int) -> np.ndarray:
    """Those whose first-stage F statistic, on `count` pairs, is too small."""
    return count * found.correlations**2 < _WEAK


def weakly_identified(found: Canonical, count: int, terms: np.ndarray) -> np.ndarray:
    """Which of the `terms`, each a combination of the coefficients, owe much to weak directions."""
    variances = (terms @ found.of_x / found.correlations) ** 2
    return variances @ weak_directions(found, count) > _MOST_FROM_WEAK * variances.sum(axis=1)


def main_columns(directions: np.ndarray, raw: np.ndarray) -> np.ndarray:
    """Which original columns make up most of some combinations of x."""
    shares = np.abs(np.linalg.solve(raw / np.linalg.norm(raw, axis=0), directions))
    return (shares > shares.max(axis=0) / _MINOR).any(axis=1)
