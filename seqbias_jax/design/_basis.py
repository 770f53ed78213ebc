"""Design columns in an orthonormal basis, less those that are redundant.

In that basis nothing depends on a covariate's origin or units, and normal equations are safe.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from seqbias_jax._runtime.processes import concatenated, total, union
from seqbias_jax._runtime.threads import sum_blocks
from seqbias_jax.design._rank import independent
from seqbias_jax.design._tiles import Fillable, Tiles, blocks

_SAMPLED = 64  # pairs, at most, from which a column's typical value is taken
# A column is shifted if its typical value is this many mean deviations from zero. Left there, it
# would be nearly parallel to the intercept, and the Gram matrix would lose its digits.
_FAR = 2


@dataclass(frozen=True)
class Basis:
    """`(columns - shift) @ transform` is orthogonal, each column with a mean square of 1."""

    given: tuple[Hashable, ...]  # the key of every column, in order
    # These two hold whatever `whiten` was given: `Column`s, or those that an estimator derives.
    columns: tuple[Any, ...]  # the k that were kept
    dropped: tuple[Any, ...]  # each is in the span of the columns before it
    shift: np.ndarray  # (k,)
    transform: np.ndarray  # (k, k), upper triangular, so leading columns are a basis of their own
    means: np.ndarray  # (k,), of the new columns: the coefficients that come nearest to 1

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
        return Basis(
            given=self.given[: len(columns)],
            columns=self.columns[:k],
            dropped=tuple(column for column in self.dropped if column.key in keys),
            shift=self.shift[:k],
            transform=self.transform[:k, :k],
            means=self.means[:k],
        )


class Matrix(NamedTuple):
    """Whitened columns, with spare rows, as the engine takes them."""

    values: np.ndarray  # (pairs and spare rows, the basis's columns)
    basis: Basis


def whiten(columns: Sequence[Any], pairs: np.ndarray, kept: np.ndarray | None = None) -> Matrix:
    """The columns at `pairs`, in a basis that is orthonormal on the `kept` ones.

    Each column is `Fillable` and has a `key`. The first also has `parts`, of which an intercept
    has none.
    """
    has_intercept = not columns[0].parts
    shift = np.zeros(len(columns))
    if has_intercept and len(columns) > 1:
        shift = _centres(columns, pairs if kept is None else pairs[kept])
    tiles = Tiles(columns, pairs, shift, kept)

    def first_pass(rows: slice) -> tuple[np.ndarray, np.ndarray]:
        tiles.fill(rows)
        gram = np.zeros((len(columns), len(columns)))
        sums = np.zeros(len(columns))
        for tile in tiles.counted(rows):
            gram += tile @ tile.T
            if not has_intercept:
                sums += tile.sum(axis=1)
        return gram, sums

    gram, sums = map(total, sum_blocks(first_pass, len(pairs)))
    if has_intercept:
        sums = gram[0]  # each column's product with the intercept
    count = total(len(pairs) if kept is None else np.count_nonzero(kept))
    places, triangle = independent(tiles, gram, np.sqrt(count) * np.abs(shift))
    transform = np.triu(np.linalg.inv(triangle)) * np.sqrt(count)
    chosen = set(places.tolist())
    basis = Basis(
        given=tuple(column.key for column in columns),
        columns=tuple(column for j, column in enumerate(columns) if j in chosen),
        dropped=tuple(column for j, column in enumerate(columns) if j not in chosen),
        shift=shift[places],
        transform=transform,
        means=sums[places] @ transform / count,
    )
    from_all_columns = np.zeros((len(columns), len(places)))
    from_all_columns[places] = transform
    return Matrix(tiles.transformed(from_all_columns), basis)


def raw(columns: Sequence[Fillable], pairs: np.ndarray) -> np.ndarray:
    """The raw columns as pairs × columns."""
    matrix = np.empty((len(pairs), len(columns)))
    for rows, block in blocks(columns, pairs):
        matrix[rows] = block.T
    return matrix


def at_most_distinct(columns: Sequence[Fillable], pairs: np.ndarray, most: int) -> bool:
    """Whether the columns take no more than `most` different rows of values."""
    seen: set[bytes] = set()
    for _, block in blocks(columns, pairs):
        unmatched = np.ones(block.shape[1], bool)
        for _ in range(most + 1):
            if unmatched.any():
                row = block[:, unmatched.argmax()]
                seen.add((row + 0.0).tobytes())  # the sum gives -0.0 the bytes of 0.0
                unmatched &= (block != row[:, None]).any(axis=0)
        if len(seen) > most:
            break
    return len(union(seen)) <= most


def _centres(columns: Sequence[Fillable], pairs: np.ndarray) -> np.ndarray:
    """A typical value of each column that lies far from zero, such as a time in epoch seconds."""
    stride = 1 + len(pairs) // _SAMPLED
    sample = concatenated(raw(columns, pairs[::stride]))
    centre = np.sort(sample, axis=0)[len(sample) // 2]
    far = np.abs(centre) > _FAR * np.abs(sample - centre).mean(axis=0)
    far[0] = False  # the intercept
    return np.where(far, centre, 0.0)
