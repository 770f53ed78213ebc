"""How well instruments z follow columns x, and which columns may be their own instruments.

One that earlier decisions or outcomes move may not, since that would bring the bias back.
"""

from collections.abc import Iterable, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from seqbias_jax._runtime.processes import total
from seqbias_jax.design import Basis, Column, Pairs, raw
from seqbias_jax.formulas import numbers, readings
from seqbias_jax.lag.checks import association
from seqbias_jax.lag.estimators.within._limits import by_position
from seqbias_jax.lag.fitting import Options, read_by, reads_column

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
    paired = canonical(span.T @ zz @ span, span.T @ zx @ span, np.eye(span.shape[1]))
    weak = paired.correlations < _LEAST_CORRELATION
    if not weak.any():
        return np.eye(size), np.zeros((size, size))
    from_z = raw / np.linalg.norm(raw, axis=0)
    from_z[:, exogenous] = span @ paired.of_z * ~weak
    from_x = np.zeros((size, size))
    from_x[:, exogenous] = span @ paired.of_x * weak
    return from_z, from_x


def is_singular(paired: Canonical) -> bool:
    return bool(paired.correlations.min() ** 2 <= _NEGLIGIBLE)


def weak_directions(paired: Canonical, count: int) -> np.ndarray:
    """Those whose first-stage F statistic, on `count` pairs, is too small."""
    return count * paired.correlations**2 < _WEAK


def weakly_identified(paired: Canonical, count: int, terms: np.ndarray) -> np.ndarray:
    """Which of the `terms`, each a combination of the coefficients, owe much to weak directions."""
    variances = (terms @ paired.of_x / paired.correlations) ** 2
    return variances @ weak_directions(paired, count) > _MOST_FROM_WEAK * variances.sum(axis=1)


def main_columns(directions: np.ndarray, raw: np.ndarray) -> np.ndarray:
    """Which original columns make up most of some combinations of x."""
    shares = np.abs(np.linalg.solve(raw / np.linalg.norm(raw, axis=0), directions))
    return (shares > shares.max(axis=0) / _MINOR).any(axis=1)


# A normal score. It is strict, since a step that is wrongly taken for a tally has no instrument.
_PREDICTED = 4.0


class Steps(NamedTuple):
    """The instruments of g, as `z @ from_z + x @ from_x`."""

    exogenous: tuple[bool, ...]  # for each column, whether it was free to be its own instrument
    from_z: np.ndarray
    from_x: np.ndarray
    columns: np.ndarray  # a mask of those that mainly make up the steps


def find_steps(
    options: Options, pairs: Pairs, outcome: str, basis: Basis, zz: np.ndarray, zx: np.ndarray
) -> Steps | None:
    """From the mean cross products of z and of orthonormal x. None if z serves every column."""
    jobs, columns = pairs.jobs, basis.columns
    results = [str(jobs.decision), outcome, *options.later_columns(jobs)]
    exogenous = np.array(
        [not any(reads_column(jobs, x, name) for name in results) for x in columns]
    )
    in_x = np.linalg.inv(basis.transform)
    while exogenous.any():
        from_z, from_x = own_instruments(zz, zx, in_x, exogenous)
        if not from_x.any():
            break
        main = main_columns(from_x[:, from_x.any(axis=0)], in_x) & exogenous
        # Only these are tested. For any other column the answer would change nothing.
        slow = list(compress(columns, main))
        tallies = [x for x in slow if _is_tally(pairs, x, slow, dict.fromkeys(results[:2]))]
        if not tallies:
            return Steps(tuple(exogenous), from_z, from_x, main)
        moved = [read_by(x) for x in tallies]
        exogenous &= [not any(read <= read_by(x) for read in moved) for x in columns]
    return None


def _is_tally(pairs: Pairs, column: Column, slow: Sequence[Column], results: Iterable[str]) -> bool:
    """Whether the column's step from one job to the next is predicted by that job's results."""
    jobs = pairs.jobs
    read = [reading for part in column.parts for reading in readings(part.node, 0)]
    if not read:  # it depends on the job's position alone
        return False
    # The job whose results the step could hold. A summary's newest job is the one before its own.
    offset = max(reading.last + (reading.first == -np.inf) for reading in read)
    followed_by_pair = np.diff(pairs.first) == 1
    k = pairs.first[:-1][followed_by_pair]
    k = k[(jobs.remaining[k] > 0) & (jobs.position[k] + offset >= 0)]
    step = (raw([column], k + 1) - raw([column], k))[:, 0]
    # A slow column that moves the decision, and then returns to its mean, is no tally.
    adjusted_for = np.column_stack([np.ones(len(k)), raw(slow, k)])
    for name in results:
        values = numbers(jobs.column(name))[k + offset]
        known = np.isfinite(values)
        # Centred so, a step that every panel takes at the same job is none at all.
        surprise = by_position(step[known], jobs.position[k[known]])
        residual = _residual(values[known], adjusted_for[known])
        if abs(association(surprise, residual, jobs.panel[k[known]])) > _PREDICTED:
            return True
    return False


def _residual(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Of least squares. The first column is 1, and the others are standardised for the solve."""
    count = max(total(len(values)), 1)
    others = columns[:, 1:] - total(columns[:, 1:].sum(axis=0)) / count
    spreads = np.sqrt(total((others**2).sum(axis=0)) / count)
    x = np.column_stack([columns[:, 0], others / np.where(spreads > 0, spreads, 1)])
    return values - x @ np.linalg.lstsq(total(x.T @ x), total(x.T @ values))[0]
