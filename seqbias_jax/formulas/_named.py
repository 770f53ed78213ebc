"""An expression in the place of a column's name, as in `outcome="minutes(end - start)"`."""

import difflib
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from seqbias_jax._errors import SpecificationError, suggestion
from seqbias_jax._types import UserFunctions
from seqbias_jax.cells import EXACT_IN_FLOAT
from seqbias_jax.formulas._elementwise import is_logical
from seqbias_jax.formulas._formula import parse_expression
from seqbias_jax.formulas._job_values import Causes, Computed, JobValues
from seqbias_jax.formulas._measures import Interpreter
from seqbias_jax.formulas._nodes import Node, bind, is_along_panel, numbers_jobs, unshift, walk
from seqbias_jax.formulas._refusals import blaming
from seqbias_jax.formulas._syntax import advice_for_name
from seqbias_jax.jobs import (
    CATEGORY,
    Categories,
    Jobs,
    Measure,
    Table,
    Values,
    as_times,
    unarranged,
)

_LIKE_A_NAME = re.compile(r"\w+(-\w+)+|[\w ]+ [(\[][^()]*[)\]]")
_PLACING = ("panel", "order", "cluster", "by")  # the keywords that say where a job belongs
_JOINS = {("operation", name) for name in ("add", "multiply", "divide")}
_NEAR_A_NAME = 0.85  # difflib's ratio, from which a text is taken for a misspelt column name


def open_table(data: object, functions: UserFunctions | None = None) -> Table:
    """The user's table, in which an expression may stand wherever a column is named."""
    return Table(data, partial(_define, functions or {}))


def column_finder(table: Table, role: str) -> Callable[[str], str]:
    """Gives the table's spelling of each name in the formula for the keyword `role`."""

    def find(name: str) -> str:
        if name not in table and (advice := advice_for_name(name, called=False)):
            raise SpecificationError(f"The table has no column '{name}' (`{role}=`).{advice}")
        return table.find(name, f"`{role}=`")

    return find


@dataclass(frozen=True)
class NamedExpression:
    """A `jobs.Definition`. Two spellings of one expression are equal."""

    node: Node  # bound
    text: str = field(compare=False)
    role: str = field(compare=False)
    table: Table = field(compare=False)
    functions: UserFunctions = field(compare=False)

    @property
    def sources(self) -> frozenset[str]:
        return frozenset(part.name for part in walk(self.node) if part.kind == "column")

    @property
    def along_panel(self) -> bool:
        return is_along_panel(self.node)

    def joined(self, scaled: bool) -> tuple[str, ...]:
        operands = ("column", "factor", "constant") if scaled else ("column", "factor")
        parts = list(walk(self.node))
        if not all(x.kind in operands or (x.kind, x.name) in _JOINS for x in parts):
            return ()
        columns = tuple(dict.fromkeys(part.name for part in parts if part.kind == "column"))
        return columns if len(columns) > 1 else ()

    def values(self, jobs: Jobs | None) -> tuple[Values, Measure]:
        computed, measure = self._compute(jobs)
        values = computed.values
        return values, CATEGORY if isinstance(values, Categories) else measure

    def causes(self, jobs: Jobs) -> Causes:
        """Why some jobs have no value."""
        computed, _ = self._compute(jobs)
        return computed.causes

    def cells(self, jobs: Jobs | None) -> pd.Series:
        values, measure = self.values(jobs)
        if isinstance(values, Categories):
            return pd.Series(np.array([*values.levels, None], object)[values.codes])
        values = np.where(np.isfinite(values), values, np.nan)
        if is_logical(unshift(self.node).core):
            return pd.Series(pd.arrays.BooleanArray(values == 1, np.isnan(values)))
        if measure.kind == "time":
            times = pd.Series(as_times(values))
            return times if measure.zone is None else times.dt.tz_localize("UTC")
        whole = (np.abs(values) < EXACT_IN_FLOAT).all() and (values % 1 == 0).all()
        return pd.Series(values.astype(np.int64) if whole else values)

    def warnings(self, jobs: Jobs | None) -> list[str]:
        interpreter = Interpreter(self._job_values(jobs))
        with blaming(self.text, self.role):
            interpreter.read(self.node)
        return interpreter.warnings

    def _job_values(self, jobs: Jobs | None) -> JobValues:
        jobs = unarranged(self.table) if jobs is None else jobs
        return JobValues(jobs, self.functions, moves_whole=True)

    def _compute(self, jobs: Jobs | None) -> tuple[Computed, Measure]:
        values = self._job_values(jobs)
        with blaming(self.text, self.role):
            node, measure = Interpreter(values).read(self.node)
            return values.compute(node), measure


def _define(functions: UserFunctions, table: Table, text: str, role: str) -> str | NamedExpression:
    """What a text that is no column's name stands for: a column after all, or an expression."""
    keyword = role.strip("`=")
    try:
        node = parse_expression(text, keyword, functions).node
        bound = bind(node, column_finder(table, keyword), lag=1)
    except SpecificationError:
        # A misspelt name such as "wait (min)" or "follow-up" must not be reported as an expression.
        names = map(str.casefold, table.names)
        close = difflib.get_close_matches(text.casefold(), names, n=1, cutoff=_NEAR_A_NAME)
        if close or _LIKE_A_NAME.fullmatch(text):
            hint = suggestion(text, table.names)
            raise SpecificationError(f"The table has no column '{text}' ({role}).{hint}") from None
        raise
    if bound.kind == "column":
        return bound.name
    expression = NamedExpression(bound, text, keyword, table, functions)
    if not expression.sources and not numbers_jobs(bound):
        return table.find(text, role)
    if not expression.sources and keyword not in _PLACING:
        raise SpecificationError(f'{role} cannot use "{text}", which reads no column.')
    if any(part.kind == "shift" and part.option("offset") > 0 for part in walk(bound)):
        raise SpecificationError(
            f'{role} cannot use "{text}": it must be known by the end of its own job, so it cannot '
            "hold future(). Write it with past(), and for a later job's outcome raise `lag=`."
        )
    return expression
