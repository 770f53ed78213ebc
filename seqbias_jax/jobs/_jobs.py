"""Jobs in order within their panels, and their columns, each converted when it is first used."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypedDict, TypeVar, Unpack

import numpy as np
import pandas as pd

from seqbias_jax._errors import DataError, SpecificationError
from seqbias_jax._runtime.processes import everywhere
from seqbias_jax._runtime.threads import Memory
from seqbias_jax.jobs._column_kinds import Categories, ColumnForm, Values, convert, with_codes
from seqbias_jax.jobs._decision import Decision, code_decision
from seqbias_jax.jobs._measure import CATEGORY, NUMBER, Measure, TwoParts
from seqbias_jax.jobs._order_checks import Numbering
from seqbias_jax.jobs._raw_column import RawColumn, spread
from seqbias_jax.jobs._table import Table

T = TypeVar("T")


class Sides(NamedTuple):
    """The values that `treated=` and `untreated=` list, as the decision's column holds them."""

    treated: tuple[object, ...] | None = None
    untreated: tuple[object, ...] | None = None


class _FormKeywords(TypedDict, total=False):
    """The fields of a `ColumnForm`."""

    categorical: bool
    times: bool
    wall_clock: bool
    two_parts: TwoParts


class _Origin(NamedTuple):
    """Where permuted jobs came from, so that their columns need not be converted again."""

    parent: "Jobs"
    permutation: np.ndarray  # (jobs,): the parent's job in each place


@dataclass
class _Converted:
    """What has been read from the table so far."""

    decision: Decision | None = None
    columns: dict[tuple[str, ColumnForm], tuple[Values, Measure]] = field(default_factory=dict)
    memory: Memory = field(default_factory=Memory)  # what fits have computed from these jobs


@dataclass(frozen=True, eq=False, repr=False)
class Jobs:
    """Jobs sorted by unit, panel and order. `arrange` makes them."""

    table: Table
    rows: np.ndarray  # (jobs,): each job's row in the table
    starts: np.ndarray  # (panels + 1,): each panel's first job, then the number of jobs
    panel: np.ndarray  # (jobs,): indexes `panel_ids`
    position: np.ndarray  # (jobs,): in the panel, from 0
    remaining: np.ndarray  # (jobs,): later jobs in the same panel
    unit_of_panel: np.ndarray  # (panels,): indexes `unit_ids`
    panel_ids: pd.Index
    unit_ids: pd.Index  # of the clusters, or of the panels if there are none
    decision: str | None  # its resolved name
    notes: tuple[str, ...]  # warnings, for the caller to issue
    excluded: dict[str, int]  # rows left out, by cause
    order: frozenset[str]  # the table's columns that give the order
    fixed: frozenset[str]  # columns that a permutation leaves in place
    _in_row_order: bool  # whether `rows` is 0, 1, 2 and so on, so that no column need be gathered
    numbering: Numbering | None = None
    _sides: Sides = field(default_factory=Sides)
    _cache: _Converted = field(default_factory=_Converted)
    _origin: _Origin | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        """What `make` gives, which is kept under `key` for every fit on these jobs."""
        return self._cache.memory.once(key, make)

    def column(self, name: str, **form: Unpack[_FormKeywords]) -> Values:
        """A column or expression in job order and in a `ColumnForm`. Do not write to the result.

        The decision is 0/1.
        """
        values, _ = self._read(name, ColumnForm(**form))
        return values

    def measure(self, name: str, **form: Unpack[_FormKeywords]) -> Measure:
        """What the values of `column` stand for."""
        _, measure = self._read(name, ColumnForm(**form))
        return measure

    def unit_of(self, name: str) -> str:
        """The unit that a column's numbers are known to be in, such as "seconds", or ""."""
        return self.measure(name).unit

    @property
    def coded_decision(self) -> Decision:
        if self._cache.decision is None:
            self._cache.decision = self._code_decision()
        return self._cache.decision

    @property
    def decisions(self) -> np.ndarray:
        """Each job's decision as 0, 1 or NaN. One that is neither treated nor untreated is 0."""
        return self.coded_decision.values

    @property
    def treated(self) -> str | None:
        """The values that count as 1, in words."""
        return None if self.decision is None else " or ".join(self.coded_decision.treated)

    def facts(self, first: np.ndarray, lag: int) -> tuple[tuple[str, str], ...]:
        """Labelled lines for the summary of a fit, whose pairs start at the jobs `first`."""
        of_numbers = [] if self.numbering is None else self.numbering.facts(first, lag)
        return (*of_numbers, *self.coded_decision.facts())

    @property
    def slot_rows(self) -> np.ndarray:
        """`rows` before any permutation, since a row's number belongs to its place."""
        return self.rows if self._origin is None else self._origin.parent.slot_rows

    def row_label(self, job: int) -> str:
        """How a message names this job's row."""
        return self.table.row_label(int(self.rows[job]))

    def permuted(self, permutation: np.ndarray) -> "Jobs":
        """Give place i the columns of job `permutation[i]`, except panel, cluster and order."""
        origin = _Origin(self, permutation)
        return replace(self, rows=self.rows[permutation], _cache=_Converted(), _origin=origin)

    def moved_whole(self) -> "Jobs | None":
        """The same permutation with the `fixed` columns moved too, or None if none was held."""
        if self._origin is None or not self.fixed:
            return None
        return replace(self, fixed=frozenset(), _cache=_Converted())

    def _read(self, name: str, form: ColumnForm) -> tuple[Values, Measure]:
        key = (self.table.resolve(name, "column"), form)
        columns = self._cache.columns
        if key not in columns:
            columns[key] = self._convert(*key)
        return columns[key]

    def _cells(self, name: str) -> RawColumn:
        return self.table.column(name, None if self._in_row_order else self.rows)

    def _code_decision(self) -> Decision:
        assert self.decision is not None
        definition = self.table.definition(self.decision)
        if self._origin is not None and definition is None:
            parent, permutation = self._origin
            coded = parent.coded_decision
            aside = None if coded.set_aside is None else coded.set_aside[permutation]
            return coded._replace(values=coded.values[permutation], set_aside=aside)
        if definition is None:
            return code_decision(self._cells(self.decision), *self._sides)
        cells = RawColumn(self.decision, definition.cells(self), None, self.row_label)
        try:
            return code_decision(cells, *self._sides)
        except SpecificationError as error:
            if self._origin is None:
                raise
            raise DataError(str(error)) from None  # the shuffle removed a listed value

    def _convert(self, name: str, form: ColumnForm) -> tuple[Values, Measure]:
        if name == self.decision:
            if form.categorical:
                codes = np.nan_to_num(self.decisions, nan=-1).astype(np.int32)
                return Categories(codes, (0, 1)), CATEGORY
            return self.decisions, Measure(merged=self.coded_decision.merged)
        if (definition := self.table.definition(name)) is not None:
            return definition.values(self)
        if self._origin is not None:
            parent, permutation = self._origin
            values, measure = parent._read(name, form)
            if name in self.fixed:
                return values, measure
            if isinstance(values, Categories):
                return Categories(values.codes[permutation], values.levels), measure
            return values[permutation], measure
        values, measure = convert(self._cells(name), form)
        if isinstance(values, Categories):
            # A trial number stored as a categorical still takes part in `trial + 1`.
            numeric = all(isinstance(level, int | float) for level in values.levels)
            if name in self.order and not form.categorical and everywhere(numeric):
                return spread(values.codes, values.levels), NUMBER
            values = with_codes(values, self.table.value_labels(name))
        return values, measure


def unarranged(table: Table) -> Jobs:
    """All the rows as they come, as one panel, for an expression that helps to arrange them."""
    rows = np.arange(len(table))
    ids = pd.Index([0])
    return Jobs(
        table=table,
        rows=rows,
        starts=np.array([0, len(table)]),
        panel=np.zeros(len(table), np.int32),
        position=rows,
        remaining=rows[::-1],
        unit_of_panel=np.zeros(1, np.int32),
        panel_ids=ids,
        unit_ids=ids,
        decision=None,
        notes=(),
        excluded={},
        order=frozenset(),
        fixed=frozenset(),
        _in_row_order=True,
    )
