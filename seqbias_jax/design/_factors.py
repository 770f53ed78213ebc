"""How a formula's factors become design columns.

A `FactorReader` reads a factor's values lazily at given jobs, and a `Column` is a product of such
values. A `Coding` has a factor's levels and contrasts, and `full_rank` applies formulaic's rule
for which columns to leave out.
"""

import threading
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from seqbias_jax._errors import listing, suggestion
from seqbias_jax._runtime.processes import anywhere
from seqbias_jax.formulas import (
    MAX_LEVELS,
    Fill,
    Level,
    Misuse,
    Node,
    NodeOptions,
    Transform,
    Unfit,
    all_levels,
    find_level,
    numeric_fill,
    present,
    unshift,
    with_level,
)
from seqbias_jax.jobs import Categories, Values

_LARGEST_KEPT = 2**22  # numbers of a basis's last chunk that a thread may keep: 32 MiB
_NO_CODE = -2  # of a level that only other processes have; -1 would match a missing value

# A column's value at each level at which it is not 0.
_LevelWeights: TypeAlias = tuple[tuple[Level, float], ...]


class ColumnPart(NamedTuple):
    """One column of one factor."""

    node: Node
    field: str = ""  # which of its columns, if the factor is a basis
    weights: _LevelWeights | None = None  # if it is categorical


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

    def _write_coded(self, weights: _LevelWeights, jobs: np.ndarray, out: np.ndarray) -> None:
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


# Of a column's levels, which are exchanged between processes to find their order. It may have many
# more than the pairs use.
_MOST_ORDERED = 10 * MAX_LEVELS


class _ScopedFactor(NamedTuple):
    """A factor as one product of columns takes it. The name is formulaic's."""

    number: int  # among the formula's factors
    reduced: bool  # whether it gives up a column, because other terms span that one


# A product of factors, which makes a column for each choice of one column from each.
ScopedTerm: TypeAlias = tuple[_ScopedFactor, ...]


class _NamedPart(NamedTuple):
    """One of a factor's columns."""

    suffix: str  # what its name adds to the factor's label, such as "[T.b]"
    part: ColumnPart


@dataclass(frozen=True)
class Coding:
    """The columns that a factor can make."""

    node: Node
    levels: tuple[Level, ...] | None = None  # if it is categorical
    fields: tuple[str, ...] = ("",)  # otherwise, the names of a basis's columns, or one with none

    @property
    def spans_intercept(self) -> bool:
        # A lone level keeps its constant column, so that the rank check names it.
        if self.levels is not None:
            return len(self.levels) > 1
        return bool(unshift(self.node).core.option("include_intercept"))

    def width(self, reduced: bool) -> int:
        count = len(self.fields if self.levels is None else self.levels)
        return count - 1 if reduced else count

    def parts(self, reduced: bool) -> list[_NamedPart]:
        """Each column. A reduced factor gives up its first, unless it has contrasts."""
        first = 1 if reduced else 0
        if self.levels is None:
            return [
                _NamedPart(f"[{field}]" if field else "", ColumnPart(self.node, field))
                for field in self.fields[first:]
            ]
        contrasts = unshift(self.node).core.option("contrasts")
        if reduced and contrasts is not None:
            return self._contrast(self.levels, *contrasts)
        prefix = "T." if reduced else ""
        return [
            _NamedPart(f"[{prefix}{level}]", ColumnPart(self.node, weights=((level, 1.0),)))
            for level in self.levels[first:]
        ]

    def _contrast(self, levels: Sequence[Level], kind: str, given: NodeOptions) -> list[_NamedPart]:
        from formulaic.transforms import ContrastsRegistry

        options = dict(given)
        if "base" in options:
            if (index := find_level(levels, options["base"])) < 0:
                raise Unfit(
                    f"has the reference level {options['base']!r}, which no pair has."
                    + suggestion(options["base"], levels)
                )
            options["base"] = levels[index]
        try:
            contrasts = getattr(ContrastsRegistry, kind)(**options)
            with np.errstate(divide="raise", invalid="raise", over="raise"):
                matrix = contrasts.get_coding_matrix(list(levels), reduced_rank=True)
        except (TypeError, ValueError, FloatingPointError) as error:
            raise Misuse(f"has contrasts that do not fit its levels: {error}") from None
        template = contrasts.get_factor_format(levels, reduced_rank=True)
        parts = []
        for name, column in zip(matrix.columns, matrix.to_numpy().T.tolist(), strict=True):
            by_level = zip(levels, column, strict=True)
            weights = tuple((level, weight) for level, weight in by_level if weight)
            suffix = template.format(name="", field=name)
            parts.append(_NamedPart(suffix, ColumnPart(self.node, weights=weights)))
        return parts


def find_coding(node: Node, reader: FactorReader, pairs: np.ndarray) -> Coding:
    """A factor's columns on `pairs`, on which every process agrees."""
    if reader.basis is not None:
        return Coding(node, fields=reader.basis.fields())
    if not anywhere(reader.levels is not None):
        return Coding(node)
    if reader.levels is None and len(pairs):
        raise Unfit("is text in one process and numeric in another. Give the column one type.")
    core, _, fills = unshift(node)
    used = _used_levels(reader, pairs)
    candidates = (reader.levels or ())[:_MOST_ORDERED]
    order = all_levels(_without_added(candidates, [fill.value for fill in fills]))
    in_order = [level for level in order if level in used]
    levels = list(dict.fromkeys([*in_order, *used]))
    if (listed := core.option("levels")) is not None:
        levels = _as_listed(levels, listed)
    return Coding(node, tuple(levels))


def _used_levels(reader: FactorReader, pairs: np.ndarray) -> dict[Level, None]:
    """The levels among every process's pairs, as a set that keeps their order."""
    values = reader.values(pairs)
    local = present(values) if isinstance(values, Categories) else []
    used = dict.fromkeys(all_levels(local[: MAX_LEVELS + 1]))
    if (count := max(len(used), len(local))) > MAX_LEVELS:
        raise Unfit(
            f"has {count:,} levels, and the limit is {MAX_LEVELS:,}. An id column used as a factor "
            "is the usual cause. Remove the term, or group its levels."
        )
    return used


def _without_added(levels: Sequence[Level], fills: Sequence[Level]) -> Sequence[Level]:
    """The levels but for a last one that is a fill, which would spoil their sorted order."""
    return levels[:-1] if levels and levels[-1] in fills else levels


def _as_listed(levels: list[Level], listed: Sequence[Level]) -> list[Level]:
    """The levels in the order of C()'s own list, which must hold them all."""
    chosen = [levels[i] for level in listed if (i := find_level(levels, level)) >= 0]
    if others := [level for level in levels if level not in chosen]:
        raise Unfit(f"has the values {listing(others)}, which its levels omit. Add them.")
    return list(dict.fromkeys(chosen))


@lru_cache(maxsize=256)
def full_rank(
    terms: tuple[tuple[int, ...], ...], spanning: tuple[bool, ...], intercept: bool
) -> tuple[tuple[ScopedTerm, ...], ...]:
    """Each term's products, such that no column is redundant by construction.

    `terms` give their factors by number, and `spanning` says which factors span the intercept.
    """
    if any(len(term) > 1 and any(spanning[factor] for factor in term) for term in terms):
        return _full_rank_by_formulaic(terms, spanning, intercept)
    # Only main effects span the intercept, so each gives up a column once it is spanned.
    spanned = intercept
    layout = []
    for term in terms:
        scoped = tuple(_ScopedFactor(factor, spanned and spanning[factor]) for factor in term)
        layout.append((scoped,))
        spanned = spanned or spanning[term[0]]
    return tuple(layout)


def _full_rank_by_formulaic(
    terms: tuple[tuple[int, ...], ...], spanning: tuple[bool, ...], intercept: bool
) -> tuple[tuple[ScopedTerm, ...], ...]:
    """Formulaic decides, on a two-row table whose factors are of the same kinds."""
    import pandas as pd
    from formulaic import Formula

    table = {
        f"f{factor}": pd.Categorical(["a", "b"]) if spans else [0, 1]
        for factor, spans in enumerate(spanning)
    }
    written = [":".join(f"f{factor}" for factor in term) for term in terms]
    formula: Any = Formula(["1", *written] if intercept else written, _ordering="none")
    structure = formula.get_model_matrix(pd.DataFrame(table), output="numpy").model_spec.structure
    if intercept:
        structure = structure[1:]
    return tuple(
        tuple(
            tuple(
                _ScopedFactor(int(scoped.factor.expr.removeprefix("f")), scoped.reduced)
                for scoped in scoped_term.factors
            )
            for scoped_term in row.scoped_terms
        )
        for row in structure
    )
