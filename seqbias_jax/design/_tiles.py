"""A design matrix that is built, and then transformed, in its own memory.

Columns are made one at a time, but the engine reads rows. So each tile of rows first holds its
columns end to end, and the product that transforms it also transposes it.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Protocol

import numpy as np

from seqbias_jax._runtime.threads import in_blocks
from seqbias_jax.engine import allocate, resized, stored_width

_TILE = 2**15  # numbers in a tile: 256 KiB, so that it stays in the cache while it is multiplied
_BUFFER = 2**21  # numbers that `blocks` holds at once: 16 MiB
# A wider design is made again for each pass. That costs little beside its products, and most of
# its columns may be empty cells, which then take no memory.
_MOST_STORED = 128


class Fillable(Protocol):
    """A column that writes its own values: a `Column`, or one that an estimator derives."""

    def fill(self, jobs: np.ndarray, out: np.ndarray, /) -> None:
        """Write the values at `jobs` into float64 `out`."""


class Tiles:
    """Columns at `pairs`, less `shift`. Methods take the blocks of rows that `in_blocks` makes."""

    def __init__(
        self,
        columns: Sequence[Fillable],
        pairs: np.ndarray,
        shift: np.ndarray,
        kept: np.ndarray | None,
    ) -> None:
        self.count = len(pairs)
        self._columns = columns
        self._pairs = pairs
        self._shift = shift  # (columns,)
        self._kept = kept  # (pairs,), which marks those that count; None if all do
        self._room = None  # the matrix's memory, unless it is made again for each pass
        if len(columns) <= _MOST_STORED:
            self._room = allocate(self.count, stored_width(self.count, len(columns)))

    def fill(self, rows: slice) -> None:
        """Store a block, before any other use of it."""
        if self._room is None:
            return
        body, tail = self._split(self._room[rows])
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
        room = self._room
        width = stored_width(self.count, matrix.shape[1])
        if room is None:
            out = allocate(self.count, width)
        else:
            out = room.reshape(-1)[: len(room) * width].reshape(len(room), width)
        columns, matrix = matrix.shape[1], resized(matrix, (len(matrix), width))

        def write(rows: slice) -> None:
            for tile_rows, tile in self._tiles(rows):
                # The product may overwrite the tile's own memory, so it reads a copy.
                np.matmul(tile.copy().T, matrix, out=out[tile_rows])

        # Narrower rows land on earlier tiles, which must have been read by then.
        in_blocks(write, self.count, ordered=room is not None and width < room.shape[1])
        return out[:, :columns]

    def _tiles(self, rows: slice) -> Iterator[tuple[slice, np.ndarray]]:
        """Each tile of a block, as columns × rows, and which rows those are."""
        tiles: Iterable[np.ndarray]
        if self._room is None:
            made = blocks(self._columns, self._pairs[rows])
            tiles = (tile - self._shift[:, None] for _, tile in made)
        else:
            body, tail = self._split(self._room[rows])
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


def blocks(columns: Sequence[Fillable], pairs: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """The raw columns, transposed, a bounded number of pairs at a time in one reused buffer."""
    size = max(1, min(len(pairs), _BUFFER // len(columns)))
    buffer = np.empty((len(columns), size))
    for first in range(0, len(pairs), size):
        jobs = pairs[first : first + size]
        for column, out in zip(columns, buffer, strict=True):
            column.fill(jobs, out[: len(jobs)])
        yield slice(first, first + len(jobs)), buffer[:, : len(jobs)]
