"""A factor's values read lazily at given jobs, and the design columns made from them."""

import threading
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from seqbias_jax.formulas import Fill, Level, Node, Transform, numeric_fill, with_level
from seqbias_jax.jobs import Categories, Values

_LARGEST_KEPT = 2**22  # numbers of a basis's last chunk that a thread may keep: 32 MiB
_NO_CODE = -2  # of a level that only other processes have; -1 would match a missing value

# A column's value at each level at which it is not 0.
LevelWeights: TypeAlias = tuple[tuple[Level, float], ...]


class ColumnPart(NamedTuple):
    """One column of one factor."""

    node: Node
    field: str = ""  # which of its columns, if the factor is a basis
    weights: LevelWeights | None = None  # if it is categorical


class _Chunk(NamedTuple):
    """A basis at some jobs."""

    inputs: np.ndarray
    columns: dict[str, np.ndarray]  # by field


class FactorReader:
    """Values at `offset` jobs from the ones asked for, with the fills that `unshift` gives."""

    def __init__(
        self,
        values: Values,
        basis: Transform | None = None,
        offset: int = 0,
        fills: Sequence[Fill] = (),
        position: np.ndarray | None = None,
    ) -> None:
        self.basis = basis  # which expands `values`, if the factor is several numeric columns
        self._offset = offset
        self._position = position  # of each job in its panel; only fills need it
        self._fills: list[Fill] = []  # each as a number, or as a level's code
        for below, fill in fills:
            if isinstance(values, Categories):
                values, fill = with_level(values, fill)
            self._fills.append(Fill(below, numeric_fill(fill)))
        self.levels = values.levels if isinstance(values, Categories) else None
        self._raw = values.codes if isinstance(values, Categories) else values
        self._codes: dict[Level, int] = {}  # made on first use
        self._last = threading.local()  # each thread's last `_Chunk`

    def values(self, jobs: np.ndarray) -> Values:
        """The factor at `jobs`. A basis gives its input."""
        taken = self._take(jobs)
        if self.levels is None:
            return self._fill(jobs, taken)
        return Categories(self._fill(jobs, taken.astype(np.intp, copy=False)), self.levels)

    def write(self, part: ColumnPart, jobs: np.ndarray, out: np.ndarray) -> None:
        """Write one of the factor's columns at `jobs` into `out`."""
        if part.weights is not None:
            self._write_coded(part.weights, jobs, out)
            return
        if self.basis is None:
            self._take(jobs, out)
        else:
            out[:] = self._expand(self.basis, self._take(jobs))[part.field]
        self._fill(jobs, out)

    def _write_coded(self, weights: LevelWeights, jobs: np.ndarray, out: np.ndarray) -> None:
        if not self._codes:
            self._codes = {level: code for code, level in enumerate(self.levels or ())}
        codes = self._take(jobs)
        if self._fills:
            codes = self._fill(jobs, codes.astype(np.intp))
        if len(weights) == 1:
            [(level, weight)] = weights
            if weight == 1:  # an indicator
                out[:] = codes == self._codes.get(level, _NO_CODE)
                return
        table = np.zeros(len(self._codes) + 1)  # the last slot takes other processes' levels
        for level, weight in weights:
            table[self._codes.get(level, -1)] = weight
        table.take(codes, out=out, mode="clip")

    def _take(self, jobs: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        # Only a job that is about to be filled is ever clipped.
        if 0 <= self._offset < len(self._raw):
            return self._raw[self._offset :].take(jobs, out=out, mode="clip")
        return self._raw.take(np.add(jobs, self._offset, dtype=np.intp), out=out, mode="clip")

    def _fill(self, jobs: np.ndarray, out: np.ndarray) -> np.ndarray:
        if self._fills and self._position is not None:
            position = self._position.take(jobs, mode="clip")
            for below, fill in self._fills:
                out[position < below] = fill
        return out

    def _expand(self, basis: Transform, values: np.ndarray) -> dict[str, np.ndarray]:
        """A basis's columns come all at once, so the last chunk's are kept for the next column."""
        if self._fills:  # a job that is about to be filled may hold anything
            values = np.clip(np.nan_to_num(values), *basis.domain)
        chunk: _Chunk | None = getattr(self._last, "chunk", None)
        if chunk is None or not np.array_equal(chunk.inputs, values):
            chunk = _Chunk(values, basis(values))
            self._last.chunk = chunk if len(values) * len(chunk.columns) <= _LARGEST_KEPT else None
        return chunk.columns


@dataclass(frozen=True, eq=False)
class Column:
    """A design column: the product of its `parts`. The intercept has none."""

    name: str
    term: str  # the label of the term that makes it
    parts: tuple[ColumnPart, ...]
    readers: tuple[FactorReader, ...] = field(repr=False)  # one for each part

    @cached_property
    def key(self) -> Hashable:
        """Equal for two columns of one evaluator only if their values are equal."""
        return frozenset(self.parts)

    def fill(self, jobs: np.ndarray, out: np.ndarray) -> None:
        """Write the values at `jobs`, which are among the pairs, into float64 `out`."""
        if not self.parts:
            out.fill(1.0)
            return
        self.readers[0].write(self.parts[0], jobs, out)
        for reader, part in zip(self.readers[1:], self.parts[1:], strict=True):
            factor = np.empty(len(out))
            reader.write(part, jobs, factor)
            with np.errstate(over="ignore", invalid="ignore"):
                out *= factor


INTERCEPT = Column("Intercept", "Intercept", (), ())
