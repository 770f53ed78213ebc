"""Padding a matrix with further columns, so that models of different widths share their programs.

Compiling a fit takes far longer than running it on a table of ordinary size. So a `Problem` may
have a padded copy, whose matrices have one of a few widths. The extra parameters stay at zero and
their equations are ignored, so the root and its influence function are the same.

Padding usually copies nothing: a matrix from `allocate_matrix` is a view of the leading columns of
a wider array. What that array holds after them does not matter, so long as it is finite. A model
that uses only the first columns of another's matrix therefore shares its memory too.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import as_strided

from seqbias_jax._types import Array
from seqbias_jax.engine._passes._arithmetic import namespace
from seqbias_jax.engine._passes._rows import allocate

# Each width costs about a second of compiling. The worst padding, 17 columns to 40, costs a fit of
# 30,000 rows about a hundredth of one.
_WIDTHS = (16, 40, 64, 80, 96)
_MOST_ROWS = 2**17  # beyond this, padding costs too much time and memory
# A matrix this narrow is stored in its own width. Most are never padded, and a copy is cheap.
_FEW_COLUMNS = 4


def shared_width(rows: int, columns: int) -> int:
    """The width to which a matrix is padded."""
    if rows > _MOST_ROWS:
        return columns
    return next((width for width in _WIDTHS if width >= columns), columns)


def stored_width(rows: int, columns: int) -> int:
    """The width of the array in which to store a matrix."""
    return columns if columns <= _FEW_COLUMNS else shared_width(rows, columns)


def allocate_matrix(rows: int, columns: int) -> np.ndarray:
    """`allocate`, for a matrix that can be padded with no copy."""
    return allocate(rows, stored_width(rows, columns))[:, :columns]


def whole_width(matrix: np.ndarray) -> np.ndarray:
    """The array of which a matrix, or a stack of them, is the leading columns."""
    if matrix.flags.c_contiguous:
        return matrix
    width = matrix.strides[-2] // matrix.itemsize
    return as_strided(matrix, (*matrix.shape[:-1], width), matrix.strides)


def padded_alike(matrices: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The matrices in one shared width. Only those that are stored in another are copied."""
    stored = [whole_width(matrix) for matrix in matrices]
    width = max(shared_width(math.prod(x.shape[:-1]), x.shape[-1]) for x in stored)

    def widened(array: np.ndarray) -> np.ndarray:
        copy = allocate(len(array), *array.shape[1:-1], width, least=len(array))
        copy[..., : array.shape[-1]] = array
        return copy

    return [array if array.shape[-1] == width else widened(array) for array in stored]


def resized(array: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """The array in a new shape, with each axis cut short or extended with zeros."""
    if np.shape(array) == tuple(shape):
        return array
    common = tuple(slice(min(sizes)) for sizes in zip(array.shape, shape, strict=True))
    result = np.zeros(shape)
    result[common] = array[common]
    return result


def pinned(padding: Array, sums: Sequence[Array]) -> tuple[Array, ...]:
    """A residual, its Jacobian and any measures of its spread, with `padding` fixed at zero.

    Each such parameter's equation gets the largest slope and spread of the real ones, so that
    Newton's checks of the root take no notice of it.
    """
    xp = namespace(padding, *sums)
    residual, jacobian, *spreads = sums
    jacobian = xp.where(padding | padding[:, None], 0.0, jacobian)
    jacobian = xp.where(xp.diag(padding), -xp.abs(jacobian).max(), jacobian)
    spreads = [xp.where(padding, xp.where(padding, 0.0, x).max(), x) for x in spreads]
    return xp.where(padding, 0.0, residual), jacobian, *spreads
