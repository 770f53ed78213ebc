"""Which jobs a term reads, and whether it may."""

import math
from collections.abc import Collection
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

from seqbias_jax._errors import SpecificationError, listing
from seqbias_jax.formulas._formula import Expression, Formula, label, terms_of
from seqbias_jax.formulas._named import NamedExpression, column_finder
from seqbias_jax.formulas._nodes import Node
from seqbias_jax.jobs import Table


class Reading(NamedTuple):
    """A column, and the first and last job at which it is read, counted from job k."""

    column: str
    first: float  # -inf for a summary, which reads back to the panel's start
    last: int


class _Reach(NamedTuple):
    """What a node asks of its panel."""

    furthest: int  # the last job that must exist, even if unread, as in future(past(x))
    read: tuple[Reading, ...]


class _Cell(NamedTuple):
    """A column at one job, counted from job k."""

    column: str
    job: int


class _Forbidden(NamedTuple):
    """Cells that a formula may not read all of, and why not."""

    cells: frozenset[_Cell]
    reason: str


class Timing(NamedTuple):
    """The labels of the terms that follow job k's decision, and two kinds among them."""

    following: tuple[str, ...] = ()
    results: tuple[str, ...] = ()  # read an outcome or other result, of job k or a later one
    decisions: tuple[str, ...] = ()  # read a later job's decision

    @classmethod
    def joined(cls, several: Collection["Timing"]) -> "Timing":
        """Each field's labels from all of them, without repeats."""
        by_field = zip(*several, strict=True)
        return cls(*(tuple(dict.fromkeys(chain.from_iterable(labels))) for labels in by_field))


def check_timing(
    item: Formula | Expression,
    *,
    table: Table,
    lag: int,
    decision: str,
    outcome: str | None,
    results: Collection[str],
    numbering: str | None = None,
) -> Timing:
    """Refuse a term that reads job k's decision, job k + lag's results or any later job.

    The names are resolved. One that is an expression is read when all its columns are. No decision
    can change the column `numbering`, which only numbers the jobs.
    """
    resolve = column_finder(table, item.role)
    late = list(dict.fromkeys([outcome, *results] if outcome else results))
    forbidden = _forbidden_reads(table, lag, decision, outcome, late)
    watched = frozenset().union(*map(table.sources, [decision, *late]))

    read: list[Reading] = []  # of the watched columns, by all the terms so far
    by_term: dict[str, list[Reading]] = {}
    for term in terms_of(item, resolve):
        reaches = [_reach(factor.node, lag) for factor in term]
        term_reads = [
            Reading(resolve(column), first, last)
            for reach in reaches
            for column, first, last in reach.read
        ]
        read += [reading for reading in term_reads if reading.column in watched]
        by_term[label(term)] = term_reads
        reasons = [rule.reason for rule in forbidden if _covers_all(read, rule.cells)]
        if (furthest := max(reach.furthest for reach in reaches)) > lag:
            reasons.append(
                f"looks at job k+{furthest}, which comes after the outcome's {_job(lag)}. "
                "Remove the term, or raise `lag=`"
            )
        if reasons:
            raise SpecificationError(f"The term '{label(term)}' in `{item.role}=` {reasons[0]}.")

    def terms_that_read(names: Collection[str], jobs: range) -> tuple[str, ...]:
        """Those with a part in a value that the formula as a whole reads."""
        values = (_cells(table, name, job) for name in names for job in jobs)
        cells = [cell for value in values if _covers_all(read, value) for cell in value]
        return tuple(
            term for term, reads in by_term.items() if any(_covers(reads, cell) for cell in cells)
        )

    read_results = terms_that_read([name for name in late if name != decision], range(lag))
    read_decisions = terms_that_read([decision], range(1, lag + 1))
    following = tuple(
        term
        for term, reads in by_term.items()
        if term in read_results or any(x.last > 0 and x.column != numbering for x in reads)
    )
    return Timing(following, read_results, read_decisions)


def is_own_outcome(table: Table, decision: str, outcome: str, lag: int) -> bool:
    """Whether job k + lag's outcome is nothing but job k's decision."""
    return (outcome, lag) == (decision, 0) or all(
        (column, first + lag, last + lag) == (decision, 0, 0)
        for column, first, last in _made_of(table, outcome)
    )


def readings(node: Node, lag: int) -> tuple[Reading, ...]:
    """Each column that a node reads, with the first and last job at which it does."""
    return _reach(node, lag).read


def columns_read(expression: Expression, table: Table) -> set[str]:
    """The table's columns that an expression reads, at any job."""
    resolve = column_finder(table, expression.role)
    [[factor]] = terms_of(expression, resolve)
    return {resolve(reading.column) for reading in readings(factor.node, 0)}


def needs_later_job(node: Node) -> bool:
    """Whether a bound node has a value only if some job comes after job k."""
    return _reach(node, 0).furthest > 0


def _forbidden_reads(
    table: Table, lag: int, decision: str, outcome: str | None, late: list[str]
) -> list[_Forbidden]:
    """Job k's decision, and each of the `late` values of job k + lag."""
    forbidden = [
        _Forbidden(
            _cells(table, decision, 0),
            f"{_uses(table, decision)} at job k, the very decision whose effect is estimated. "
            f"Remove the term; earlier decisions are past({table.written(decision)})",
        )
    ]
    for name in late:
        what = (
            "which is the outcome itself"
            if name == outcome
            else "a result that is known only after that job's decision (it is in "
            "`after_decision=`, or is another outcome)"
        )
        # The model holds job k's decision, so no formula need read it to know it.
        cells = _cells(table, name, lag) - {_Cell(decision, 0)}
        reason = f"{_uses(table, name)} at {_job(lag)}, {what}. Remove the term"
        forbidden.append(_Forbidden(cells, reason))
    return forbidden


def _job(offset: int) -> str:
    return f"job k+{offset}" if offset else "job k"


def _covers(read: Collection[Reading], cell: _Cell) -> bool:
    return any(column == cell.column and first <= cell.job <= last for column, first, last in read)


def _covers_all(read: Collection[Reading], cells: Collection[_Cell]) -> bool:
    return bool(cells) and all(_covers(read, cell) for cell in cells)


def _made_of(table: Table, name: str) -> tuple[Reading, ...]:
    definition = table.definition(name)
    node = definition.node if isinstance(definition, NamedExpression) else Node("column", name)
    return readings(node, 0)


def _cells(table: Table, name: str, job: int) -> frozenset[_Cell]:
    """The cells that make a job's value: each column at the last job at which it is read."""
    in_order = sorted(_made_of(table, name), key=lambda reading: reading.last)
    latest = {reading.column: reading.last for reading in in_order}
    return frozenset(_Cell(column, job + last) for column, last in latest.items())


def _uses(table: Table, name: str) -> str:
    if table.definition(name) is None:
        return f"uses '{name}'"
    sources = sorted(table.sources(name))
    if len(sources) == 1:
        return f"uses '{sources[0]}', which makes \"{name}\""
    return f'makes the formula read all of {listing(sources)}, which make "{name}"'


@lru_cache(maxsize=4096)
def _reach(node: Node, lag: int) -> _Reach:
    if node.kind == "column":
        return _Reach(0, (Reading(node.name, 0, 0),))
    step = 0
    if node.kind == "shift":
        step = lag if node.option("offset") is None else node.option("offset")
    elif node.kind == "summary":
        step = -1
    furthest = 0
    read = []
    for child in node.inputs:
        inner = _reach(child, lag)
        furthest = max(furthest, inner.furthest + step)
        for column, first, last in inner.read:
            start = -math.inf if node.kind == "summary" else first + step
            read.append(Reading(column, start, last + step))
    return _Reach(furthest, tuple(read))
