"""A design matrix that is built, and then transformed, in its own memory.

Columns are made one at a time, but the engine reads rows. So each tile of rows first holds its
columns end to end, and the product that transforms it also transposes it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqbias_jax._threads import in_blocks

_TILE = 2**15  # numbers


@dataclass(frozen=True)
class Tiles:
    """The first `count` rows of `room`. Methods take the blocks of rows that `in_blocks` makes."""

    room: np.ndarray
    count: int
    kept: np.ndarray | None

    def fill(self, rows: slice, columns: Sequence[Any], jobs: np.ndarray, shift: Any) -> None:
        """Store the columns at `jobs`, less `shift`."""
        body, tail = self._split(rows)
        line, edge = np.empty(len(jobs)), len(jobs) - tail.shape[1]
        lined = line[:edge].reshape(len(body), body.shape[2])
        for j, column in enumerate(columns):
            column.fill(jobs, line)
            if shift[j]:
                line -= shift[j]
            body[:, j], tail[j] = lined, line[edge:]

    def counted(self, rows: slice) -> Iterator[np.ndarray]:
        """Each tile, as columns × its kept rows."""
        for own, tile in self._tiles(rows):
            yield tile if self.kept is None else tile[:, self.kept[own]]

    def transformed(self, matrix: np.ndarray) -> np.ndarray:
        """The room as rows × `matrix`'s columns, holding the product. This uses up the tiles."""
        shape = len(self.room), matrix.shape[1]
        out = self.room.reshape(-1)[: shape[0] * shape[1]].reshape(shape)

        def write(rows: slice) -> None:
            for own, tile in self._tiles(rows):
                np.matmul(tile.copy().T, matrix, out=out[own])

        # Narrower rows land on earlier tiles, which must have been read by then.
        in_blocks(write, self.count, ordered=shape != self.room.shape)
        return out

    def _split(self, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        """A block's whole tiles, and its last short one."""
        block, width = self.room[rows], self.room.shape[1]
        height = max(_TILE // width, width)
        whole, left = divmod(len(block), height)
        body, tail = block[: whole * height], block[whole * height :]
        return body.reshape(whole, width, height), tail.reshape(width, left)

    def _tiles(self, rows: slice) -> Iterator[tuple[slice, np.ndarray]]:
        body, tail = self._split(rows)
        first = rows.start
        for tile in (*body, tail):
            yield slice(first, first + tile.shape[1]), tile
            first += tile.shape[1]
