"""A node's value at every job, with the reason for each value that it lacks.

The terms that read other jobs are computed here: shifts, `past_mean`, `streak` and `row`. Their
arrays have an entry for each job. `position` counts the earlier jobs of its panel, and `remaining`
the later ones.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from seqbias_jax._runtime.processes import anywhere, concatenated
from seqbias_jax._types import UserFunctions
from seqbias_jax.formulas._elementwise import (
    Operand,
    call_function,
    compared_levels,
    is_logical,
    matches,
    numbers,
    operate,
    unknown_level,
)
from seqbias_jax.formulas._levels import all_levels, categorize, is_missing, present, with_level
from seqbias_jax.formulas._nodes import Constant, Node, is_along_panel, is_leaf, unshift, walk
from seqbias_jax.formulas._refusals import Misuse
from seqbias_jax.formulas._transforms import BASES, Transform, learn
from seqbias_jax.jobs import Categories, Jobs, Values, unarranged

EDGE = "start of panel"  # the cause of a value that would come from before it
_SUGGESTED = 200  # levels searched for the nearest to a misspelt one


@dataclass(frozen=True, eq=False)
class Fault:
    """Values that are invalid rather than missing."""

    what: str
    jobs: np.ndarray  # where they arose, in order
    offset: int = 0  # job k's value was spoilt at job k + offset, or at an earlier one

    def origin(self, job: int) -> int:
        """The job at which the fault that spoils `job` arose."""
        return int(self.jobs[np.searchsorted(self.jobs, job + self.offset, "right") - 1])


# A column's name, EDGE or a fault, and the jobs that it leaves without a value. Running off a
# panel's end has no entry: the timing rules keep that from happening to a pair.
Causes: TypeAlias = dict[str | Fault, np.ndarray]


class Computed(NamedTuple):
    """A node's value at every job, and why some jobs have none."""

    values: Values
    causes: Causes


def add_causes(causes: Causes, more: Causes) -> None:
    for cause, mask in more.items():
        if mask.any():
            causes[cause] = causes[cause] | mask if cause in causes else mask


def numeric_fill(fill: Constant) -> float:
    if isinstance(fill, str):
        raise Misuse(f"fills a numeric column with the text '{fill}'. Give a number, or use C().")
    return float(fill)


class JobValues:
    """Computes bound nodes. Only what is asked for is kept, not the steps on the way to it.

    A shuffle leaves the order's columns in place, but the time from a job's arrival to its
    departure is the job's own, and moves with it. If `moves_whole`, so does whatever is computed
    from one job.
    """

    def __init__(self, jobs: Jobs, functions: UserFunctions, moves_whole: bool = False) -> None:
        self.jobs = jobs
        self.functions = functions
        self.transforms: dict[Node, Transform] = {}  # each as it was learned from all the jobs
        self._moves_whole = moves_whole
        whole = jobs.moved_whole()  # None unless the jobs are shuffled
        self._whole = None if whole is None else JobValues(whole, functions)
        self._kept: dict[Node, Computed] = {}

    def get(self, node: Node) -> Computed:
        """`compute`, with the result kept."""
        if node not in self._kept:
            self._kept[node] = self.compute(node)
        return self._kept[node]

    def causes(self, node: Node) -> Causes:
        """The causes alone, without making a shifted copy of the values."""
        if node.kind == "shift":
            return self._shift_causes(node, self.causes(node.inputs[0]))
        return self.get(node).causes

    def compute(self, node: Node) -> Computed:
        """A basis gives the values of its input, which `transforms[node]` expands."""
        if node in self._kept:
            return self._kept[node]
        if node.kind == "column":
            return self._kept.setdefault(node, self._column(node))
        if node.kind == "constant":
            return Computed(np.full(len(self.jobs), numbers(node.option("value"))), {})
        if node.kind == "summary":
            return self._summary(node)
        if node.kind == "row":
            return self._row(node)
        if node.kind in ("operation", "function"):
            if self._whole is not None and self._moves_with_job(node):
                return self._whole.compute(node)
            return self._elementwise(node)
        values, causes = self.compute(node.inputs[0])
        if node.kind == "shift":
            return Computed(self._shift(node, values), self._shift_causes(node, causes))
        if node.kind == "factor":
            logical = is_logical(unshift(node.inputs[0]).core)
            return Computed(categorize(values, logical, node.option("dates", False)), causes)
        return self._transform(node, numbers(values), dict(causes))

    def _moves_with_job(self, node: Node) -> bool:
        if not (self._moves_whole or node.option("elapsed")) or is_along_panel(node):
            return False
        return any(x.kind == "column" and x.name not in self.jobs.fixed for x in walk(node))

    def _column(self, node: Node) -> Computed:
        values = self.jobs.column(node.name, **dict(node.options))
        causes: Causes = {}
        if (definition := self.jobs.table.definition(node.name)) is not None:
            add_causes(causes, definition.causes(self.jobs))
            explained = _in_any(causes.values(), len(self.jobs))
            add_causes(causes, {node.name: is_missing(values) & ~explained})
        elif (absent := is_missing(values)).any():
            if isinstance(values, np.ndarray):
                _add_fault(causes, f"'{node.name}' is infinite", np.isinf(values))
                absent = np.isnan(values)
            add_causes(causes, {node.name: absent})
        return Computed(values, causes)

    def _row(self, node: Node) -> Computed:
        """Rows are counted in the whole table, so one that is no job still has its number."""
        table, rows = self.jobs.table, self.jobs.slot_rows
        in_table = JobValues(unarranged(table), self.functions)
        ids = [in_table.compute(child) for child in node.inputs]
        causes: Causes = {}
        for each in ids:
            named = ((x.what if isinstance(x, Fault) else x, y) for x, y in each.causes.items())
            add_causes(causes, {cause: mask[rows] for cause, mask in named})
        return Computed(_row_numbers([each.values for each in ids], len(table))[rows], causes)

    def _shifted(self, values: np.ndarray, offset: int, blank: float) -> np.ndarray:
        return shifted(values, offset, self.jobs.position, self.jobs.remaining, blank)

    def _shift(self, node: Node, values: Values) -> Values:
        offset = node.option("offset")
        fill = node.option("fill")
        if not isinstance(values, Categories):
            return self._shifted(values, offset, np.nan if fill is None else numeric_fill(fill))
        blank = -1
        if fill is not None:
            values, blank = with_level(values, fill)
        codes = self._shifted(values.codes.astype(np.int32), offset, blank)
        return Categories(codes, values.levels)

    def _shift_causes(self, node: Node, causes: Causes) -> Causes:
        offset = node.option("offset")
        moved: Causes = {}
        for cause, mask in causes.items():
            add_causes(moved, {_moved(cause, offset): self._shifted(mask, offset, False)})
        if offset < 0 and node.option("fill") is None:
            add_causes(moved, {EDGE: self.jobs.position < -offset})
        return moved

    def _summary(self, node: Node) -> Computed:
        if node.name == "position":
            return Computed(self.jobs.position + 1.0, {})
        values, inherited = self.compute(node.inputs[0])
        if node.name == "streak":
            return self._streak(values, inherited)
        return self._past_mean(numbers(values), inherited, node.option("fill"))

    def _streak(self, values: Values, inherited: Causes) -> Computed:
        position = self.jobs.position
        comparable = values.codes if isinstance(values, Categories) else values
        lengths = _streak(comparable, position)
        causes: Causes = {}
        for cause, mask in inherited.items():
            touched = _touches_streak(mask, lengths, position)
            add_causes(causes, {_moved(cause, -1): touched})
        unknown = _touches_streak(is_missing(values), lengths, position)
        return Computed(np.where(unknown, np.nan, lengths), causes)

    def _past_mean(self, values: np.ndarray, inherited: Causes, fill: float | None) -> Computed:
        position = self.jobs.position
        means = _past_mean(values, position)
        causes: Causes = {}
        for cause, mask in inherited.items():
            add_causes(causes, {_moved(cause, -1): _any_before(mask, position)})
        if fill is None:
            add_causes(causes, {EDGE: position == 0})
        else:
            means[position == 0] = fill
        complete = (position > 0) & ~_any_before(is_missing(values), position)
        _add_fault(causes, "past_mean() overflows", complete & ~np.isfinite(means))
        return Computed(means, causes)

    def _elementwise(self, node: Node) -> Computed:
        operands: list[Operand] = []
        inherited: Causes = {}
        for child in node.inputs:
            if child.kind == "constant":
                operands.append(child.option("value"))
            else:
                computed = self.compute(child)
                operands.append(computed.values)
                add_causes(inherited, computed.causes)
        if node.kind == "function":
            values = call_function(node, self.functions[node.name], operands, len(self.jobs))
        else:
            values = self._operate(node, operands, inherited)
        causes: Causes = {}
        if (absent := is_missing(values)).any():
            add_causes(causes, {cause: mask & absent for cause, mask in inherited.items()})
            # Where no operand is missing, the operation itself is at fault.
            for operand in operands:
                if isinstance(operand, np.ndarray | Categories):
                    absent &= ~is_missing(operand)
            _add_fault(causes, f"{node.name}() is infinite or undefined", absent, node)
        return Computed(values, causes)

    def _operate(self, node: Node, operands: list[Operand], inherited: Causes) -> Values:
        self._check_levels(node, operands)
        values = operate(node, operands)
        if isinstance(values, Categories):
            return values
        if not values.ndim:  # every operand is a constant
            values = np.full(len(self.jobs), values)
        if node.name in ("isna", "fillna"):  # an invalid value is not a missing one
            faults = [mask for cause, mask in inherited.items() if isinstance(cause, Fault)]
            values[_in_any(faults, len(self.jobs))] = np.nan
        return values

    def _check_levels(self, node: Node, operands: list[Operand]) -> None:
        """Refuse a level that no job has: a misspelt one would compare alike for every job."""
        if test := compared_levels(node, operands):
            for constant in test.constants:
                if not anywhere(bool(matches(test.values.levels, constant))):
                    raise unknown_level(constant, all_levels(present(test.values)[:_SUGGESTED]))

    def _transform(self, node: Node, values: np.ndarray, causes: Causes) -> Computed:
        known = np.isfinite(values)
        if node not in self.transforms:
            self.transforms[node] = learn(node, concatenated(values[known]))
        transform = self.transforms[node]
        if node.name in BASES:
            what = f"{node.name}() is given a value beyond its bounds"
            _add_fault(causes, what, known & transform.outside(values), node)
            if node.option("raw"):
                with np.errstate(over="ignore"):
                    highest_power = values ** node.option("degree", 1)
                _add_fault(causes, "poly() overflows", known & np.isinf(highest_power), node)
            return Computed(values, causes)
        result = transform(values)[""]
        _add_fault(
            causes, f"{node.name}() is infinite or undefined", known & is_missing(result), node
        )
        return Computed(result, causes)


def _in_any(masks: Iterable[np.ndarray], size: int) -> np.ndarray:
    return reduce(np.logical_or, masks, np.zeros(size, bool))


def _add_fault(causes: Causes, what: str, mask: np.ndarray, node: Node | None = None) -> None:
    """The fault is placed at the job that `node` reads, if it reads only one."""
    if mask.any():
        offsets = set() if node is None else _offsets(node)
        offset = offsets.pop() if len(offsets) == 1 else 0
        causes[Fault(what, np.flatnonzero(mask) + offset, offset)] = mask


def _offsets(node: Node) -> set[int]:
    """The jobs, counted from its own, at which a node reads its columns and summaries."""
    if is_leaf(node):
        return {0}
    step = node.option("offset") if node.kind == "shift" else 0
    return {step + offset for child in node.inputs for offset in _offsets(child)}


def _moved(cause: str | Fault, offset: int) -> str | Fault:
    return replace(cause, offset=cause.offset + offset) if isinstance(cause, Fault) else cause


def shifted(
    values: np.ndarray, offset: int, position: np.ndarray, remaining: np.ndarray, blank: object
) -> np.ndarray:
    """The value `offset` jobs later, and `blank` beyond the panel's edge."""
    moved = np.roll(values, -offset)
    beyond_edge = position < -offset if offset < 0 else remaining < offset
    moved[beyond_edge] = blank
    return moved


def _past_mean(values: np.ndarray, position: np.ndarray) -> np.ndarray:
    """The mean over earlier jobs: NaN at the first job, and after any value that is not finite."""
    import pandas as pd

    unknown = ~np.isfinite(values)
    # A compensated sum that restarts in each panel, so one's large values do not round another's.
    panel = np.cumsum(position == 0)
    sums = pd.Series(np.where(unknown, 0.0, values)).groupby(panel, sort=False).cumsum()
    means = np.roll(sums.to_numpy(), 1) / np.maximum(position, 1)
    means[(position == 0) | _any_before(unknown, position)] = np.nan
    return means


def _any_before(mask: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Whether an earlier job of the panel is marked."""
    marked_before = np.cumsum(mask) - mask
    panel_start = np.arange(len(mask)) - position
    return marked_before > marked_before[panel_start]


def _streak(values: np.ndarray, position: np.ndarray) -> np.ndarray:
    """The length of the run of equal values that ends at the previous job."""
    jobs = np.arange(len(values))
    begins = (position == 0) | (values != np.roll(values, 1))
    run_start = np.maximum.accumulate(np.where(begins, jobs, 0))
    lengths = jobs + 1 - run_start
    return np.where(position == 0, 0, np.roll(lengths, 1))


def _touches_streak(mask: np.ndarray, lengths: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Whether a marked job ends the run or comes just before it, so that its length is unknown."""
    job_before_run = np.maximum(np.arange(len(mask)) - lengths - 1, 0)
    ends_run = (position > 0) & np.roll(mask, 1)
    precedes_run = (lengths < position) & mask[job_before_run]
    return ends_run | precedes_run


def _row_numbers(ids: Sequence[Values], count: int) -> np.ndarray:
    """For each of the table's rows, how many earlier ones have its ids. NaN if it lacks one."""
    if not ids:
        return np.arange(count, dtype=np.float64)
    keys = [np.where(x.codes < 0, np.nan, x.codes) if isinstance(x, Categories) else x for x in ids]
    numbers = pd.Series(np.zeros(count)).groupby(keys, sort=False).cumcount()
    return numbers.to_numpy(np.float64)
