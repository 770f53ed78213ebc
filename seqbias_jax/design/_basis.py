"""Design columns in an orthonormal basis, less those that are redundant.

In that basis nothing depends on a covariate's origin or units, and normal equations are safe.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from seqbias_jax._processes import (
    concatenated,
    total,
    union,
)
from seqbias_jax._threads import sum_blocks
from seqbias_jax.design._rank import independent
from seqbias_jax.design._tiles import Tiles, blocks


@dataclass(frozen=True)
class Basis:
    """`(columns - shift) @ transform` is orthogonal, each column with a mean square of 1."""

    given: tuple[Any, ...]  # the key of every column, in order
    columns: tuple[Any, ...]
    dropped: tuple[Any, ...]
    shift: np.ndarray
    transform: np.ndarray  # upper triangular, so leading columns are a basis of their own
    means: np.ndarray  # of the new columns: the coefficients that come nearest to a constant 1

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def to_raw(self) -> np.ndarray:
        """Takes coefficients on the new columns to coefficients on the old."""
        matrix = self.transform.copy()
        matrix[0] -= self.shift @ self.transform  # only a model with an intercept is shifted
        return matrix

    def leading(self, columns: Sequence[Any]) -> "Basis":
        """The basis of `columns`, which came first among this one's."""
        keys = {column.key for column in columns}
        k = sum(column.key in keys for column in self.columns)
        dropped = tuple(column for column in self.dropped if column.key in keys)
        kept = self.shift[:k], self.transform[:k, :k], self.means[:k]
        return Basis(self.given[: len(columns)], self.columns[:k], dropped, *kept)


class Matrix(NamedTuple):
    """Whitened columns, with spare rows, as the engine takes them."""

    values: np.ndarray
    basis: Basis
    wide: np.ndarray | None = None  # the same memory, with any spare columns too


def whiten(
    columns: Sequence[Any],
    pairs: np.ndarray,
    kept: np.ndarray | None = None,
    wide: bool = False,
) -> Matrix:
    """The columns at `pairs`, in a basis that is orthonormal on the `kept` ones.

    A matrix whose width changes from formula to formula should be `wide`.
    """
    intercept, shift = not columns[0].parts, np.zeros(len(columns))
    if intercept and len(columns) > 1:
        shift = _centres(columns, pairs if kept is None else pairs[kept])
    tiles = Tiles(columns, pairs, shift, kept, wide)

    def first_pass(rows: slice) -> tuple[Any, Any]:
        tiles.fill(rows)
        gram = sums = 0
        for tile in tiles.counted(rows):
            gram += tile @ tile.T
            sums += 0 if intercept else tile.sum(axis=1)
        return gram, sums

    own = sum_blocks(first_pass, len(pairs))
    gram, sums = map(total, own)
    count = total(len(pairs) if kept is None else np.count_nonzero(kept))
    chosen, triangle = independent(tiles, gram, np.sqrt(count) * np.abs(shift))
    transform = np.triu(np.linalg.inv(triangle)) * np.sqrt(count)
    places = set(chosen.tolist())
    basis = Basis(
        tuple(column.key for column in columns),
        tuple(column for j, column in enumerate(columns) if j in places),
        tuple(column for j, column in enumerate(columns) if j not in places),
        shift[chosen],
        transform,
        (gram[0] if intercept else sums)[chosen] @ transform / count,
    )
    full = np.zeros((len(columns), len(chosen)))
    full[chosen] = transform
    values = tiles.transformed(full)
    return Matrix(values[:, : len(chosen)], basis, values if wide else None)


def raw(columns: Sequence[Any], pairs: np.ndarray) -> np.ndarray:
    """The raw columns as pairs × columns."""
    matrix = np.empty((len(pairs), len(columns)))
    for rows, block in blocks(columns, pairs):
        matrix[rows] = block.T
    return matrix


def at_most_distinct(columns: Sequence[Any], pairs: np.ndarray, most: int) -> bool:
    """Whether the columns take no more than `most` different rows of values."""
    seen: set[bytes] = set()
    for _, block in blocks(columns, pairs):
        left = np.ones(block.shape[1], bool)
        for _ in range(most + 1):
            if left.any():
                row = block[:, left.argmax()]
                seen.add((row + 0.0).tobytes())
                left &= (block != row[:, None]).any(axis=0)
        if len(seen) > most:
            break
    return len(union(seen)) <= most


def _centres(columns: Sequence[Any], pairs: np.ndarray) -> np.ndarray:
    """A typical value of each column that lies far from zero, such as a time in epoch seconds."""
    sample = concatenated(raw(columns, pairs[:: 1 + len(pairs) // 64]))
    centre = np.sort(sample, axis=0)[len(sample) // 2]
    far = np.abs(centre) > 2 * np.abs(sample - centre).mean(axis=0)
    far[0] = False
    return np.where(far, centre, 0.0)
