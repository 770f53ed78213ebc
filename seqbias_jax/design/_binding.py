"""Tying a formula's terms to one table and lag, with doubts on whether they mean what was meant."""

import re
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from seqbias_jax.formulas import (
    Expression,
    Factor,
    Formula,
    Interpreter,
    JobValues,
    Misuse,
    Node,
    Term,
    bind,
    blaming,
    column_finder,
    distinct,
    shifted_doubts,
    terms_of,
    two_parts,
    unshift,
    walk,
)
from seqbias_jax.jobs import Measure

_AS_IS = re.compile(r"\bI\(")  # I(x) is the same node as x, but says that a number is meant


class Bound(NamedTuple):
    """A formula or an expression, in the table's own names and at one lag."""

    terms: list[Term]
    doubts: list[str]  # warnings that it may not mean what its author did


class _BoundFactor(NamedTuple):
    """The same for one factor."""

    node: Node
    measure: Measure
    doubts: list[str]


class Binder:
    """Binds each formula and each factor once."""

    def __init__(self, values: JobValues, lag: int) -> None:
        self._values = values
        self._jobs = values.jobs
        self._lag = lag
        self._items: dict[Formula | Expression, Bound] = {}
        self._factors: dict[Node, _BoundFactor] = {}  # by the node as it was parsed

    def __call__(self, item: Formula | Expression) -> Bound:
        if item not in self._items:
            self._items[item] = self._bind(item)
        return self._items[item]

    def _bind(self, item: Formula | Expression) -> Bound:
        terms = []
        doubts = []
        for term in terms_of(item, self._resolver(item.role)):
            factors: dict[Node, Factor] = {}  # two spellings may turn out to be one factor
            for factor in term:
                bound = self._factor(factor, item.role)
                factors.setdefault(bound.node, factor._replace(node=bound.node))
                doubts += bound.doubts
                core, offset, _ = unshift(bound.node)
                if core.kind != "column":
                    continue
                if isinstance(item, Formula):
                    doubts += self._doubts_as_slope(core.name, bound.measure, factor.source)
                elif not item.role:
                    named = self._doubts_as_named(core.name, bound.measure)
                    doubts += shifted_doubts(named, offset, self._jobs)
            terms.append(tuple(factors.values()))
        if isinstance(item, Formula):
            doubts += self._doubts_as_squares(item)
        return Bound(distinct(terms), doubts)

    def _resolver(self, role: str) -> Callable[[str], str]:
        """An item with no role is the decision or an outcome, which may be an expression."""
        table = self._jobs.table
        return column_finder(table, role) if role else partial(table.resolve, role="column")

    def _factor(self, factor: Factor, role: str) -> _BoundFactor:
        if factor.node not in self._factors:
            node = bind(factor.node, self._resolver(role), self._lag)
            interpreter = Interpreter(self._values)
            with blaming(factor.label, role):
                for part in walk(node):
                    if part.kind == "function" and part.name not in self._values.functions:
                        raise Misuse(f"calls {part.name}(), which is not in `functions=`.")
                node, measure = interpreter.read(node)
            self._factors[factor.node] = _BoundFactor(node, measure, interpreter.doubts)
        return self._factors[factor.node]

    def _doubts_as_squares(self, formula: Formula) -> list[str]:
        return [
            f"A term crossed with itself stays as it is, so '{factor.label}' was not "
            f"squared. For its square, write I({factor.source}**2)."
            for factor in formula.squared
            if self._factor(factor, formula.role).measure.kind != "category"
        ]

    def _doubts_as_slope(self, name: str, measure: Measure, source: str) -> list[str]:
        """On a column that is a factor of a formula as it stands."""
        written = self._jobs.table.written(name)
        if not measure.like_codes:
            return [] if measure.time_of_day else two_parts(written, measure)
        if name in self._jobs.order or _AS_IS.search(source):
            return []
        return [
            f"'{name}' is text that {measure.like_codes}, but it reads as "
            f"{'times' if measure.is_temporal else 'numbers'}, so it was fitted as one slope. "
            f"Write C({written}) for categories, or I({written}) to keep the slope."
        ]

    def _doubts_as_named(self, name: str, measure: Measure) -> list[str]:
        """On the decision or an outcome, which an expression may define."""
        definition = self._jobs.table.definition(name)
        doubts = [] if definition is None else definition.doubts(self._jobs)
        return doubts + two_parts(self._jobs.table.written(name), measure)
