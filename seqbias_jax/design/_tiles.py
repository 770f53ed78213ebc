"""A design matrix that is built, and then transformed, in its own memory.

Columns are made one at a time, but the engine reads rows. So each tile of rows first holds its
columns end to end, and the product that transforms it also transposes it.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from seqbias_jax._threads import in_blocks
from seqbias_jax.engine import allocate, resized, shared_width

_TILE = 2**15  # numbers
_BUFFER = 2**21
# A wider design is made again for each pass. That costs little beside its products, and most of
# its columns may be empty cells, which then take no memory.
_MOST_STORED = 128


class Tiles:
    """Columns at `pairs`, less `shift`. Methods take the blocks of rows that `in_blocks` makes.

    If `wide`, the matrix gets spare columns, up to a width that other models share.
    """

    def __init__(
        self,
        columns: Sequence[Any],
        pairs: np.ndarray,
        shift: np.ndarray,
        kept: np.ndarray | None,
        wide: bool,
    ) -> None:
        self._columns, self._pairs, self._shift, self._kept = columns, pairs, shift, kept
        self._wide, self.count = wide, len(pairs)
        self._room = None
        if len(columns) <= _MOST_STORED:
            self._room = allocate(self.count, self._width(len(columns)))

    def _width(self, columns: int) -> int:
        return shared_width(self.count, columns) if self._wide else columns

    def fill(self, rows: slice) -> None:
        """Store a block, before any other use of it."""
        if self._room is None:
            return
        (body, tail), jobs = self._split(self._room[rows]), self._pairs[rows]
        line, edge = np.empty(len(jobs)), len(jobs) - tail.shape[1]
        lined = line[:edge].reshape(len(body), body.shape[2])
        for j, column in enumerate(self._columns):
            column.fill(jobs, line)
            if self._shift[j]:
                line -= self._shift[j]
            body[:, j], tail[j] = lined, line[edge:]

    def counted(self, rows: slice) -> Iterator[np.ndarray]:
        """Each tile, as columns × its kept rows."""
        for own, tile in self._tiles(rows):
            yield tile if self._kept is None else tile[:, self._kept[own]]

    def transformed(self, matrix: np.ndarray) -> np.ndarray:
        """The rows times `matrix`, as the engine takes them. This uses up the tiles."""
        room, width = self._room, self._width(matrix.shape[1])
        if room is None:
            out = allocate(self.count, width)
        else:
            out = room.reshape(-1)[: len(room) * width].reshape(len(room), width)
        matrix = resized(matrix, (len(matrix), width))

        def write(rows: slice) -> None:
            for own, tile in self._tiles(rows):
                np.matmul(tile.copy().T, matrix, out=out[own])

        # Narrower rows land on earlier tiles, which must have been read by then.
        in_blocks(write, self.count, ordered=room is not None and width < room.shape[1])
        return out

    def _tiles(self, rows: slice) -> Iterator[tuple[slice, np.ndarray]]:
        tiles: Any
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
        """A block's memory as its whole tiles, and its last short one."""
        width, used = block.shape[1], len(self._columns)
        height = max(1, _TILE // width)
        whole, left = divmod(len(block), height)
        body, tail = block[: whole * height], block[whole * height :]
        return body.reshape(whole, width, height)[:, :used], tail.reshape(width, left)[:used]


def blocks(columns: Sequence[Any], pairs: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """The raw columns, transposed, a bounded number of pairs at a time in one reused buffer."""
    size = max(1, min(len(pairs), _BUFFER // len(columns)))
    buffer = np.empty((len(columns), size))
    for first in range(0, len(pairs), size):
        jobs = pairs[first : first + size]
        for column, out in zip(columns, buffer, strict=True):
            column.fill(jobs, out[: len(jobs)])
        yield slice(first, first + len(jobs)), buffer[:, : len(jobs)]
