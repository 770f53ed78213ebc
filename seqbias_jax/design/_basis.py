"""Design columns in an orthonormal basis, less those that are redundant.

In that basis nothing depends on a covariate's origin or units, and normal equations are safe.
`whiten` is the entry point. It builds the matrix in tiles, finds the columns that add to those
before them, and transforms the matrix in place.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from seqbias_jax._runtime.processes import concatenated, total, union
from seqbias_jax._runtime.threads import in_blocks, sum_blocks
from seqbias_jax.engine import allocate, resized, stored_width

_TILE = 2**15  # numbers in a tile: 256 KiB, so that it stays in the cache while it is multiplied
_BUFFER = 2**21  # numbers that `blocks` holds at once: 16 MiB
# A wider design is made again for each pass. That costs little beside its products, and most of
# its columns may be empty cells, which then take no memory.
_MOST_STORED = 128


class _Fillable(Protocol):
    """A column that writes its own values: a `Column`, or one that an estimator derives."""

    def fill(self, jobs: np.ndarray, out: np.ndarray, /) -> None:
        """Write the values at `jobs` into float64 `out`."""


class _Tiles:
    """The columns at `pairs`, less `shift`: a matrix that is built and transformed in place.

    Columns are made one at a time, but the engine reads rows. So each tile of rows first holds its
    columns end to end, and the product that transforms it also transposes it.

    Methods take the blocks of rows that `in_blocks` makes.
    """

    def __init__(
        self,
        columns: Sequence[_Fillable],
        pairs: np.ndarray,
        shift: np.ndarray,
        kept: np.ndarray | None,
    ) -> None:
        self.count = len(pairs)
        self._columns = columns
        self._pairs = pairs
        self._shift = shift  # (columns,)
        self._kept = kept  # (pairs,), which marks those that count; None if all do
        self._storage = None  # the matrix's memory, unless it is made again for each pass
        if len(columns) <= _MOST_STORED:
            self._storage = allocate(self.count, stored_width(self.count, len(columns)))

    def fill(self, rows: slice) -> None:
        """Store a block, before any other use of it."""
        if self._storage is None:
            return
        body, tail = self._split(self._storage[rows])
        jobs = self._pairs[rows]
        line = np.empty(len(jobs))  # one column at a time, with a view of each of its two parts
        edge = len(jobs) - tail.shape[1]
        line_in_body = line[:edge].reshape(len(body), body.shape[2])
        line_in_tail = line[edge:]
        for j, column in enumerate(self._columns):
            column.fill(jobs, line)
            if self._shift[j]:
                line -= self._shift[j]
            body[:, j] = line_in_body
            tail[j] = line_in_tail

    def counted(self, rows: slice) -> Iterator[np.ndarray]:
        """Each tile, as columns × its kept rows."""
        for tile_rows, tile in self._tiles(rows):
            yield tile if self._kept is None else tile[:, self._kept[tile_rows]]

    def transformed(self, matrix: np.ndarray) -> np.ndarray:
        """The rows times `matrix`, as the engine takes them. This uses up the tiles."""
        storage = self._storage
        width = stored_width(self.count, matrix.shape[1])
        if storage is None:
            out = allocate(self.count, width)
        else:
            out = storage.reshape(-1)[: len(storage) * width].reshape(len(storage), width)
        columns, matrix = matrix.shape[1], resized(matrix, (len(matrix), width))

        def write(rows: slice) -> None:
            for tile_rows, tile in self._tiles(rows):
                # The product may overwrite the tile's own memory, so it reads a copy.
                np.matmul(tile.copy().T, matrix, out=out[tile_rows])

        # Narrower rows land on earlier tiles, which must have been read by then.
        in_blocks(write, self.count, ordered=storage is not None and width < storage.shape[1])
        return out[:, :columns]

    def _tiles(self, rows: slice) -> Iterator[tuple[slice, np.ndarray]]:
        """Each tile of a block, as columns × rows, and which rows those are."""
        tiles: Iterable[np.ndarray]
        if self._storage is None:
            made = blocks(self._columns, self._pairs[rows])
            tiles = (tile - self._shift[:, None] for _, tile in made)
        else:
            body, tail = self._split(self._storage[rows])
            tiles = *body, tail
        first = rows.start
        for tile in tiles:
            yield slice(first, first + tile.shape[1]), tile
            first += tile.shape[1]

    def _split(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A block's memory as its whole tiles (tiles × columns × rows), and its last short one."""
        width = block.shape[1]
        used = len(self._columns)
        height = max(1, _TILE // width)
        whole, left = divmod(len(block), height)
        body = block[: whole * height].reshape(whole, width, height)
        tail = block[whole * height :].reshape(width, left)
        return body[:, :used], tail[:used]


def blocks(columns: Sequence[_Fillable], pairs: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """The raw columns, transposed, a bounded number of pairs at a time in one reused buffer."""
    size = max(1, min(len(pairs), _BUFFER // len(columns)))
    buffer = np.empty((len(columns), size))
    for first in range(0, len(pairs), size):
        jobs = pairs[first : first + size]
        for column, out in zip(columns, buffer, strict=True):
            column.fill(jobs, out[: len(jobs)])
        yield slice(first, first + len(jobs)), buffer[:, : len(jobs)]


# A column is redundant if its part outside the span of earlier columns is no more than `REDUNDANT`
# times its norm, plus `SHIFT_ROUNDING` times its shift's norm, for the shift's rounding error.
REDUNDANT = 1e-9
SHIFT_ROUNDING = 1e-14
_WELL_CONDITIONED = 1e-3  # below this the Gram matrix has too few digits left, and QR takes over


class _Independent(NamedTuple):
    """The k columns that add to those before them."""

    places: np.ndarray  # (k,), among all the columns
    triangle: np.ndarray  # (k, k): R in their QR decomposition


def _independent(tiles: _Tiles, gram: np.ndarray, removed: np.ndarray) -> _Independent:
    """The rank check, by the cheapest way that works. `removed` is each column's shift's norm."""
    if (triangle := _cholesky(gram)) is not None:
        return _Independent(np.arange(len(gram)), triangle)
    floor = SHIFT_ROUNDING * removed
    return _exact_repeats(tiles, gram, floor) or _by_qr(tiles, floor)


def _cholesky(gram: np.ndarray) -> np.ndarray | None:
    """The upper triangular factor, or None if any column is near the span of the others."""
    norms = np.sqrt(np.diag(gram))
    if not (norms > 0).all():
        return None
    try:
        triangle = np.linalg.cholesky(gram / np.outer(norms, norms)).T
    except np.linalg.LinAlgError:
        return None
    well_conditioned = np.abs(np.linalg.inv(triangle)).max() < 1 / _WELL_CONDITIONED
    return triangle * norms if well_conditioned else None


def _exact_repeats(tiles: _Tiles, gram: np.ndarray, floor: np.ndarray) -> _Independent | None:
    """The usual case, in which each column is either far from earlier ones' span or exactly in it.

    The Gram matrix has too few digits to tell the second, so one pass over the rows confirms it.
    """
    if not np.isfinite(gram).all():
        return None
    # Cholesky's method, which leaves a row of zeros for a column near the span of earlier ones.
    upper = np.zeros_like(gram)
    for j in range(len(gram)):
        rest = gram[j, j:] - upper[:j, j] @ upper[:j, j:]
        if rest[0] > _WELL_CONDITIONED**2 * gram[j, j]:
            upper[j, j:] = rest / np.sqrt(rest[0])
    apart = np.flatnonzero(np.diag(upper))
    others = np.flatnonzero(np.diag(upper) == 0)
    if not len(apart) or (triangle := _cholesky(gram[np.ix_(apart, apart)])) is None:
        return None
    # Each row takes the columns to the residual of one of the others, on the columns in `apart`.
    to_residuals = np.eye(len(gram))[others]
    to_residuals[:, apart] = -np.linalg.solve(triangle, upper[np.ix_(apart, others)]).T

    def squares(rows: slice) -> np.ndarray:
        by_tile = (((to_residuals @ tile) ** 2).sum(axis=1) for tile in tiles.counted(rows))
        return sum(by_tile, np.zeros(len(others)))

    residual_norms = np.sqrt(total(sum(in_blocks(squares, tiles.count))))
    least = REDUNDANT * np.sqrt(np.diag(gram)) + floor
    return _Independent(apart, triangle) if (residual_norms <= least[others]).all() else None


def _by_qr(tiles: _Tiles, floor: np.ndarray) -> _Independent:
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
    return _Independent(np.array(places, int), np.triu(span.T @ triangle[:, places]))


_SAMPLED = 64  # pairs, at most, from which a column's typical value is taken
# A column is shifted if its typical value is this many mean deviations from zero. Left there, it
# would be nearly parallel to the intercept, and the Gram matrix would lose its digits.
_FAR = 2


@dataclass(frozen=True)
class Basis:
    """`(columns - shift) @ transform` is orthogonal, each column with a mean square of 1."""

    keys: tuple[Hashable, ...]  # the key of every column, in order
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
            keys=self.keys[: len(columns)],
            columns=self.columns[:k],
            dropped=tuple(column for column in self.dropped if column.key in keys),
            shift=self.shift[:k],
            transform=self.transform[:k, :k],
            means=self.means[:k],
        )


class Matrix(NamedTuple):
    """Whitened columns, with unused rows, as the engine takes them."""

    values: np.ndarray  # (pairs and unused rows, the basis's columns)
    basis: Basis


def whiten(columns: Sequence[Any], pairs: np.ndarray, kept: np.ndarray | None = None) -> Matrix:
    """The columns at `pairs`, in a basis that is orthonormal on the `kept` ones.

    Each column is `_Fillable` and has a `key`. The first also has `parts`, of which an intercept
    has none.
    """
    has_intercept = not columns[0].parts
    shift = np.zeros(len(columns))
    if has_intercept and len(columns) > 1:
        shift = _centres(columns, pairs if kept is None else pairs[kept])
    tiles = _Tiles(columns, pairs, shift, kept)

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
    places, triangle = _independent(tiles, gram, np.sqrt(count) * np.abs(shift))
    transform = np.triu(np.linalg.inv(triangle)) * np.sqrt(count)
    chosen = set(places.tolist())
    basis = Basis(
        keys=tuple(column.key for column in columns),
        columns=tuple(column for j, column in enumerate(columns) if j in chosen),
        dropped=tuple(column for j, column in enumerate(columns) if j not in chosen),
        shift=shift[places],
        transform=transform,
        means=sums[places] @ transform / count,
    )
    from_all_columns = np.zeros((len(columns), len(places)))
    from_all_columns[places] = transform
    return Matrix(tiles.transformed(from_all_columns), basis)


def raw(columns: Sequence[_Fillable], pairs: np.ndarray) -> np.ndarray:
    """The raw columns as pairs × columns."""
    matrix = np.empty((len(pairs), len(columns)))
    for rows, block in blocks(columns, pairs):
        matrix[rows] = block.T
    return matrix


def at_most_distinct(columns: Sequence[_Fillable], pairs: np.ndarray, most: int) -> bool:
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


def _centres(columns: Sequence[_Fillable], pairs: np.ndarray) -> np.ndarray:
    """A typical value of each column that lies far from zero, such as a time in epoch seconds."""
    stride = 1 + len(pairs) // _SAMPLED
    sample = concatenated(raw(columns, pairs[::stride]))
    centre = np.sort(sample, axis=0)[len(sample) // 2]
    far = np.abs(centre) > _FAR * np.abs(sample - centre).mean(axis=0)
    far[0] = False  # the intercept
    return np.where(far, centre, 0.0)
