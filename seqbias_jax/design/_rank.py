"""Which columns of a design add to those before them."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from seqbias_jax._runtime.processes import concatenated, total
from seqbias_jax._runtime.threads import in_blocks
from seqbias_jax.design._tiles import Tiles

# A column is redundant if the part of it outside the span of earlier columns is no more than
# this share of its norm, plus this share of the shift that was taken from it and left its rounding.
REDUNDANT = 1e-9
SHIFT_ROUNDING = 1e-14
_WELL_CONDITIONED = 1e-3  # below this the Gram matrix has too few digits left, and QR takes over


class Independent(NamedTuple):
    """The k columns that add to those before them."""

    places: np.ndarray  # (k,), among all the columns
    triangle: np.ndarray  # (k, k): R in their QR decomposition


def independent(tiles: Tiles, gram: np.ndarray, removed: np.ndarray) -> Independent:
    """Tries the cheapest way first. `removed` is the norm of each column's shift."""
    if (triangle := _cholesky(gram)) is not None:
        return Independent(np.arange(len(gram)), triangle)
    floor = SHIFT_ROUNDING * removed
    return _plain_repeats(tiles, gram, floor) or _by_qr(tiles, floor)


def _cholesky(gram: np.ndarray) -> np.ndarray | None:
    """The upper triangular factor, or None unless every column stands well apart."""
    norms = np.sqrt(np.diag(gram))
    if not (norms > 0).all():
        return None
    try:
        triangle = np.linalg.cholesky(gram / np.outer(norms, norms)).T
    except np.linalg.LinAlgError:
        return None
    well_conditioned = np.abs(np.linalg.inv(triangle)).max() < 1 / _WELL_CONDITIONED
    return triangle * norms if well_conditioned else None


def _plain_repeats(tiles: Tiles, gram: np.ndarray, floor: np.ndarray) -> Independent | None:
    """The usual case, in which each column either stands well apart or repeats others exactly.

    The Gram matrix has too few digits to tell the second, so one pass over the rows confirms it.
    """
    if not np.isfinite(gram).all():
        return None
    # Cholesky's method, which leaves a row of zeros for a column that does not stand apart.
    upper = np.zeros_like(gram)
    for j in range(len(gram)):
        rest = gram[j, j:] - upper[:j, j] @ upper[:j, j:]
        if rest[0] > _WELL_CONDITIONED**2 * gram[j, j]:
            upper[j, j:] = rest / np.sqrt(rest[0])
    apart = np.flatnonzero(np.diag(upper))
    others = np.flatnonzero(np.diag(upper) == 0)
    if not len(apart) or (triangle := _cholesky(gram[np.ix_(apart, apart)])) is None:
        return None
    # Each row takes the columns to the residual of one of the others, on those that stand apart.
    to_residuals = np.eye(len(gram))[others]
    to_residuals[:, apart] = -np.linalg.solve(triangle, upper[np.ix_(apart, others)]).T

    def squares(rows: slice) -> np.ndarray:
        by_tile = (((to_residuals @ tile) ** 2).sum(axis=1) for tile in tiles.counted(rows))
        return sum(by_tile, np.zeros(len(others)))

    residual_norms = np.sqrt(total(sum(in_blocks(squares, tiles.count))))
    least = REDUNDANT * np.sqrt(np.diag(gram)) + floor
    return Independent(apart, triangle) if (residual_norms <= least[others]).all() else None


def _by_qr(tiles: Tiles, floor: np.ndarray) -> Independent:
    """The general case. R has the columns' lengths and angles, so the choice is made on R."""

    def triangle_of(pieces: Iterable[np.ndarray]) -> np.ndarray:
        """R of the pieces, one above another."""
        so_far: Any = np.zeros((0, len(floor)))  # NumPy's stubs mistake what mode="r" returns
        for piece in pieces:
            so_far = np.linalg.qr(np.vstack([so_far, piece]), mode="r")
        return so_far

    def of_block(rows: slice) -> np.ndarray:
        return triangle_of(tile.T for tile in tiles.counted(rows))

    of_process = triangle_of(in_blocks(of_block, tiles.count))
    triangle = triangle_of([concatenated(of_process)])
    least = REDUNDANT * np.linalg.norm(triangle, axis=0) + floor
    places: list[int] = []
    span = np.zeros((len(triangle), 0))  # orthonormal columns
    for j, column in enumerate(triangle.T):
        for _ in range(2):  # the second projection removes what rounding left of the first
            column = column - span @ (span.T @ column)
        if np.linalg.norm(column) > least[j]:
            places.append(j)
            span = np.column_stack([span, column / np.linalg.norm(column)])
    return Independent(np.array(places, int), np.triu(span.T @ triangle[:, places]))
