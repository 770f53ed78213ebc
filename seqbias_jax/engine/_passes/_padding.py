"""Spare columns, which let models of different widths share their compiled programs.

Compiling a fit takes far longer than running it on a table of ordinary size. So a matrix may be
stored with columns of zeros after its own, up to one of a few widths, and a `Problem` may have a
`wide` twin that reads them. The twin's extra parameters are *spare*: they are held at zero and
their equations are ignored, so it has the same root and the same deviations.

The twin serves only a plain solve and its sandwich. Replicates, which repay a program of their own,
and all that looks into a doubt or a failure use the problem itself, and never meet a spare
parameter.

A spare column need not be zero. A second problem can then use it, and share the first one's arrays.
"""

from collections.abc import Sequence

import numpy as np

from seqbias_jax._types import Array
from seqbias_jax.engine._passes._control import namespace

# Each width costs about a second of compiling. The worst padding, 17 columns to 40, costs a fit of
# 30,000 rows about a hundredth of one.
_WIDTHS = (16, 40, 64, 80, 96)
_MOST_ROWS = 2**17  # beyond this, spare columns cost too much time and memory


def shared_width(rows: int, columns: int) -> int:
    """The width in which to store a matrix."""
    if rows > _MOST_ROWS:
        return columns
    return next((width for width in _WIDTHS if width >= columns), columns)


def resized(array: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """The array cut, or filled with zeros, at the end of each axis."""
    if np.shape(array) == tuple(shape):
        return array
    common = tuple(slice(min(sizes)) for sizes in zip(array.shape, shape, strict=True))
    result = np.zeros(shape)
    result[common] = array[common]
    return result


def pinned(spare: Array, sums: Sequence[Array]) -> tuple[Array, ...]:
    """A residual, its Jacobian and any measures of its spread, with each `spare` parameter held.

    The equation that holds it gets the largest slope and spread of the real ones, so that it
    raises no doubt.
    """
    xp = namespace(spare, *sums)
    residual, jacobian, *spreads = sums
    jacobian = xp.where(spare | spare[:, None], 0.0, jacobian)
    jacobian = xp.where(xp.diag(spare), -xp.abs(jacobian).max(), jacobian)
    spreads = [xp.where(spare, xp.where(spare, 0.0, x).max(), x) for x in spreads]
    return xp.where(spare, 0.0, residual), jacobian, *spreads
