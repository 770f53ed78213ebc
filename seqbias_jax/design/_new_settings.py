"""A fitted formula's columns at new settings, each row on its own.

`find_needs` says what a frame of settings must give, and under which names. An `Encoder` reads
such a frame, with any times read as the fitted column's were, and gives its design matrix.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from seqbias_jax._errors import DataError, listing, suggestion
from seqbias_jax._runtime.processes import everywhere, extremes
from seqbias_jax._types import UserFunctions
from seqbias_jax.design._factors import Column, ColumnPart, FactorReader
from seqbias_jax.formulas import (
    Factor,
    JobValues,
    Level,
    Node,
    Operand,
    Transform,
    Unfit,
    all_levels,
    blaming,
    call_function,
    categorize,
    is_basis,
    is_leaf,
    is_missing,
    level_number,
    matches,
    numbers,
    operate,
    present,
    unshift,
    walk,
)
from seqbias_jax.jobs import (
    NUMBER,
    Categories,
    Measure,
    Table,
    Values,
    as_typed,
    from_wall_clock,
    narrow_float,
    to_wall_clock,
    unarranged,
)


class _Leaf(NamedTuple):
    """A column or a summary at one job. A frame gives one value for it, however it is read."""

    node: Node  # with no options
    offset: int  # from job k

    @classmethod
    def of(cls, node: Node, offset: int) -> "_Leaf":
        return cls(node._replace(options=()), offset)


class _Need(NamedTuple):
    """What a new frame must give for one leaf."""

    spellings: tuple[str, ...]  # the names that it may have there; the first is preferred
    plain: str  # the name that will do if no other input shares it
    categorical: bool
    range: tuple[Any, ...]  # among the pairs: its levels, or its least and greatest number
    two_valued: bool = False  # whether it is numeric, with no value between those two
    measure: Measure = NUMBER
    may_lack: bool = False  # whether the formula says what to do with a missing value


def find_needs(
    factors: Iterable[Factor], values: JobValues, pairs: np.ndarray, lag: int
) -> dict[_Leaf, _Need]:
    """What bound factors need. Every process must ask, since the ranges cover all their pairs."""
    needs: dict[_Leaf, _Need] = {}
    for factor in factors:
        may_lack = any(node.name in ("isna", "fillna") for node in walk(factor.node))
        for leaf, node in _leaves(factor.node):
            need = needs[leaf] if leaf in needs else _need(leaf, node, values, pairs, lag)
            if may_lack:
                need = need._replace(may_lack=True)
            if node == factor.node:  # the factor's own label names it too
                if leaf.node.kind == "summary" and node.option("fill") is None:
                    need = need._replace(spellings=(factor.label, *need.spellings))
                else:
                    need = need._replace(spellings=(*need.spellings, factor.label))
            needs[leaf] = need
    return needs


def _need(leaf: _Leaf, node: Node, values: JobValues, pairs: np.ndarray, lag: int) -> _Need:
    spellings, plain = _names(leaf, lag)
    measure = NUMBER
    if (core := unshift(node).core).kind == "column":
        measure = values.jobs.measure(core.name, **dict(core.options))
    at_jobs = values.compute(node).values
    if isinstance(at_jobs, Categories):
        levels = all_levels(present(Categories(at_jobs.codes[pairs], at_jobs.levels)))
        return _Need(spellings, plain, categorical=True, range=tuple(levels), measure=measure)
    at_pairs = at_jobs[pairs]
    finite = at_pairs[np.isfinite(at_pairs)]
    ends = extremes(finite)
    two_valued = everywhere(np.isin(finite, ends).all())
    return _Need(
        spellings, plain, categorical=False, range=ends, two_valued=two_valued, measure=measure
    )


def _leaves(node: Node, offset: int = 0) -> Iterator[tuple[_Leaf, Node]]:
    """Each leaf that a node reads, with the node that gives its values at job k."""
    if is_leaf(node):
        options = tuple((key, value) for key, value in node.options if key != "wall_clock")
        yield _Leaf.of(node, offset), node._replace(options=options)
    elif node.kind == "shift":
        step = node.option("offset")
        # A fill is a value of the input only if nothing but C() lies between them.
        direct = is_leaf(node.inputs[0]) or node.inputs[0].kind == "factor"
        options = (("offset", step), ("fill", node.option("fill") if direct else None))
        for leaf, inner in _leaves(node.inputs[0], offset + step):
            yield leaf, node._replace(inputs=(inner,), options=options)
    else:
        for child in node.inputs:
            yield from _leaves(child, offset)


def _names(leaf: _Leaf, lag: int) -> tuple[tuple[str, ...], str]:
    """The names under which a frame may give a leaf, and its plain name."""
    node, offset = leaf
    text = _write(node, lag)
    plain = node.name if node.kind == "column" or node.name == "position" else text
    names = [_shifted(text, offset, lag)]
    if offset:
        names.append(f"{'future' if offset > 0 else 'past'}({text}, {abs(offset)})")
    elif not lag:
        names.append(f"future({text})")
    return tuple(names), plain


def _shifted(text: str, offset: int, lag: int) -> str:
    """The shortest way to write `text` at that offset."""
    if offset > 0:
        return f"future({text})" if offset == lag else f"future({text}, {offset})"
    if offset < 0:
        return f"past({text})" if offset == -1 else f"past({text}, {-offset})"
    return text


def _write(node: Node, lag: int) -> str:
    if node.kind in ("column", "constant"):
        return node.name or repr(node.option("value"))
    inputs = [_write(child, lag) for child in node.inputs]
    if node.kind == "row":  # its ids were not written with C()
        inputs = [_write(x.inputs[0] if x.kind == "factor" else x, lag) for x in node.inputs]
    if node.kind == "shift":
        return _shifted(inputs[0], node.option("offset"), lag)
    if node.kind in ("operation", "function", "transform"):
        inputs += [f"{key}={value!r}" for key, value in node.options]
    return f"{node.name or 'C'}({', '.join(inputs)})"


_MOST_LISTED = 12  # inputs in a message


class Recipe(NamedTuple):
    """A `Column` without its data."""

    term: str
    parts: tuple[ColumnPart, ...]


class _Settings(NamedTuple):
    """What a frame gives for each leaf."""

    size: int  # its rows
    values: dict[_Leaf, Values]
    wall_clock: dict[_Leaf, np.ndarray]  # a second reading of the times, by their wall clock


@dataclass(frozen=True, eq=False)
class Encoder:
    """Holds the fitted knots, centring and levels, and none of the data."""

    role: str  # the keyword that gave the formula
    recipes: tuple[Recipe, ...]  # one for each column
    needs: Mapping[_Leaf, _Need]
    levels: Mapping[Node, tuple[Level, ...] | None]  # by factor; None if it is numeric
    transforms: Mapping[Node, Transform]
    functions: UserFunctions

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(need.spellings[0] for need in self.needs.values())

    @property
    def ranges(self) -> dict[str, tuple[Any, ...]]:
        """Each input's least and greatest value among the pairs, or its levels."""
        return {need.spellings[0]: need.range for need in self.needs.values()}

    @property
    def categorical(self) -> tuple[str, ...]:
        """The inputs whose `ranges` are levels."""
        return tuple(need.spellings[0] for need in self.needs.values() if need.categorical)

    @property
    def two_valued(self) -> tuple[str, ...]:
        """The numeric inputs that take no value between the ends of their range."""
        return tuple(need.spellings[0] for need in self.needs.values() if need.two_valued)

    def matrix(self, frame: object) -> np.ndarray:
        """The design at each row of a frame, or of a mapping from input to values."""
        settings = self._read_settings(_as_pandas(frame))
        rows = np.arange(settings.size)
        out = np.empty((len(self.recipes), settings.size))
        readers: dict[Node, FactorReader] = {}
        for (term, parts), column in zip(self.recipes, out, strict=True):
            with blaming(term, self.role):
                for part in parts:
                    if part.node not in readers:
                        readers[part.node] = self._reader(part.node, settings)
                of_parts = tuple(readers[part.node] for part in parts)
                Column(term, term, parts, of_parts).fill(rows, column)
                _require_values(column)
        return out.T

    def _read_settings(self, frame: pd.DataFrame) -> _Settings:
        settings = _Settings(len(frame), {}, {})
        for leaf, need in self.needs.items():
            series = frame.iloc[:, self._find(frame, need)]
            _refuse_missing(series, need)
            if need.measure.is_temporal:
                times = _read_new_times(series, need.measure)
                settings.values[leaf] = times.fitted
                settings.wall_clock[leaf] = times.wall
            else:
                settings.values[leaf] = _read(series, need)
        return settings

    def _find(self, frame: pd.DataFrame, need: _Need) -> int:
        """The place of the frame's column for a need."""
        shared = sum(other.plain == need.plain for other in self.needs.values()) > 1
        names = need.spellings if shared else (*need.spellings, need.plain)
        headers = [str(header) for header in frame.columns]
        for name in names:
            places = [i for i, header in enumerate(headers) if header == name]
            if not places:
                places = [i for i, header in enumerate(headers) if _loose(header) == _loose(name)]
            if len(places) > 1:
                raise DataError(f"The frame has more than one column '{name}'. Keep one.")
            if places:
                return places[0]
        raise DataError(
            f"The frame has no column '{need.spellings[0]}'. Each row is one setting of "
            f"`{self.role}=`, which needs {listing(self.inputs, _MOST_LISTED)}."
        )

    def _reader(self, node: Node, settings: _Settings) -> FactorReader:
        values = self._evaluate(node, 0, settings)
        assert isinstance(values, np.ndarray | Categories)  # a factor reads some column
        _require_values(values)
        core = unshift(node).core
        if (levels := self.levels[node]) is not None:
            values = categorize(values, dates=core.option("dates", False))
            cells = [values.levels[code] for code in values.codes]
            return FactorReader(_as_levels(cells, levels))
        return FactorReader(numbers(values), self.transforms[core] if is_basis(core) else None)

    def _evaluate(self, node: Node, offset: int, settings: _Settings) -> Operand:
        """A node at job k + `offset`. A shift moves nothing here: it says which leaf is read."""
        if is_leaf(node):
            leaf = _Leaf.of(node, offset)
            return settings.wall_clock[leaf] if node.option("wall_clock") else settings.values[leaf]
        if node.kind == "constant":
            return node.option("value")
        if node.kind == "shift":
            offset += node.option("offset")
        operands = [self._evaluate(child, offset, settings) for child in node.inputs]
        if node.kind == "operation":
            values = operate(node, operands)
            return (
                values if isinstance(values, Categories) else np.broadcast_to(values, settings.size)
            )
        if node.kind == "function":
            return call_function(node, self.functions[node.name], operands, settings.size)
        if node.kind == "transform":
            return self._transformed(node, numbers(operands[0]))
        return operands[0]

    def _transformed(self, node: Node, values: np.ndarray) -> np.ndarray:
        """A basis gives its input, which its reader expands."""
        transform = self.transforms[node]
        if (beyond := transform.outside(values)).any():
            raise Unfit(
                f"was fitted from {transform.domain[0]:g} to {transform.domain[1]:g}, and has no "
                f"value at {values[beyond][0]:g}. Stay within that range."
            )
        return values if is_basis(node) else transform(values)[""]


def _as_pandas(frame: object) -> pd.DataFrame:
    if isinstance(frame, pd.DataFrame):
        return frame
    try:
        if hasattr(frame, "to_pandas"):
            return frame.to_pandas()
        if isinstance(frame, Mapping) and frame and all(np.ndim(v) == 0 for v in frame.values()):
            frame = [frame]  # one setting
        return pd.DataFrame(frame)
    except (TypeError, ValueError) as error:
        raise DataError(f"The settings must be a frame with a row for each: {error}") from None


def _refuse_missing(series: pd.Series, need: _Need) -> None:
    if not need.may_lack and (absent := series.isna().to_numpy()).any():
        raise DataError(
            f"The frame's column '{series.name}' is missing in row {series.index[absent][0]}. "
            "Give it a value."
        )


def _read(series: pd.Series, need: _Need) -> Values:
    subject = f"The frame's column '{series.name}'"
    cells = _cells(series)
    if need.categorical:
        try:
            return _as_levels(cells, need.range)
        except Unfit as reason:
            raise DataError(f"{subject} {reason}") from None
    values = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        if cell is None:
            continue
        try:
            values[row] = float(cell) if (number := level_number(cell)) is None else number
        except (TypeError, ValueError):
            raise DataError(
                f"{subject} holds '{cell}', where the fit had numbers. The decision is 1 or 0."
            ) from None
    return values


def _cells(series: pd.Series) -> list[Any]:
    """Python's own values, with None for a missing one and no spaces around text."""
    if narrow := narrow_float(series.dtype):
        cells = as_typed(series.to_numpy(narrow, na_value=np.nan)).tolist()
    else:
        cells = series.tolist()
    stripped = [cell.strip() if isinstance(cell, str) else cell for cell in cells]
    return [None if absent else cell for cell, absent in zip(stripped, series.isna(), strict=True)]


def _as_levels(cells: Sequence[Level], levels: tuple[Level, ...]) -> Categories:
    codes: dict[Level, int] = {}
    for cell in dict.fromkeys(cells):
        if cell is None:
            continue
        if not (matching := matches(levels, cell)):
            raise Unfit(f"holds the level '{cell}', which no pair had.{suggestion(cell, levels)}")
        codes[cell] = matching[0]
    return Categories(np.array([codes.get(cell, -1) for cell in cells], np.intp), levels)


def _require_values(values: Values) -> None:
    if (absent := is_missing(values)).any():
        raise Unfit(f"is infinite or undefined at setting number {np.argmax(absent) + 1}.")


def _loose(name: str) -> str:
    return name.replace(" ", "").replace("`", "").casefold()


class _NewTimes(NamedTuple):
    """Each setting in seconds, in the two forms that a formula may read."""

    fitted: np.ndarray  # as the fitted column would hold it
    wall: np.ndarray  # by that column's wall clock


def _read_new_times(series: pd.Series, fitted: Measure) -> _NewTimes:
    """A time with no zone is in the fitted column's, and a number is in seconds."""
    name = str(series.name)
    rows = unarranged(Table(series.to_frame(name)))
    measure = rows.measure(name, times=True)
    alike = measure.is_temporal and (measure.kind == "time") == (fitted.kind == "time")
    if measure.kind != "number" and not alike:
        example = "2024-01-31 08:00" if fitted.kind == "time" else "08:00:00"
        raise DataError(
            f"The frame's column '{name}' holds '{series.iloc[0]}', where the fit had values such "
            f"as {example}."
        )
    values, wall = (
        np.asarray(rows.column(name, times=True, wall_clock=by_wall, two_parts=fitted.read_as))
        for by_wall in (False, True)
    )
    if fitted.zone is None:
        return _NewTimes(wall, wall)
    if measure.is_temporal and measure.zone is None:
        return _NewTimes(from_wall_clock(wall, fitted.zone), wall)
    if measure.is_temporal and fitted.own_offsets:
        return _NewTimes(values, wall)
    return _NewTimes(values, to_wall_clock(values, fitted.zone))
