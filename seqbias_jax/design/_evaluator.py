"""Formulas and expressions on ordered jobs: their values, their gaps and their columns.

Each is first bound: its terms are tied to one table and lag, with a warning wherever they may not
mean what their author did.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from seqbias_jax._errors import SpecificationError
from seqbias_jax._types import UserFunctions
from seqbias_jax.design._columns import Columns, columns_of_terms, span_is_learned
from seqbias_jax.design._factors import Coding, Column, FactorReader, find_coding
from seqbias_jax.design._new_settings import Encoder, Recipe, find_needs
from seqbias_jax.formulas import (
    Causes,
    Expression,
    Factor,
    Fault,
    Formula,
    Interpreter,
    JobValues,
    Misuse,
    Node,
    Term,
    Unfit,
    add_causes,
    bind,
    blaming,
    column_finder,
    distinct,
    format_warnings,
    is_basis,
    label,
    needs_later_job,
    shifted_warnings,
    terms_of,
    truth,
    unshift,
    walk,
)
from seqbias_jax.jobs import Jobs, Measure, Values

_AS_IS = re.compile(r"\bI\(")  # I(x) is the same node as x, but says that a number is meant


class _Bound(NamedTuple):
    """A formula or an expression, in the table's own names and at one lag."""

    terms: list[Term]
    warnings: list[str]  # that it may not mean what its author did


class _BoundFactor(NamedTuple):
    """One factor, in the table's own names and at one lag."""

    node: Node
    measure: Measure
    warnings: list[str]


class _Binder:
    """Binds each formula and each factor once."""

    def __init__(self, values: JobValues, lag: int) -> None:
        self._values = values
        self._jobs = values.jobs
        self._lag = lag
        self._items: dict[Formula | Expression, _Bound] = {}
        self._factors: dict[Node, _BoundFactor] = {}  # by the node as it was parsed

    def __call__(self, item: Formula | Expression) -> _Bound:
        if item not in self._items:
            self._items[item] = self._bind(item)
        return self._items[item]

    def _bind(self, item: Formula | Expression) -> _Bound:
        terms = []
        warnings = []
        for term in terms_of(item, self._resolver(item.role)):
            factors: dict[Node, Factor] = {}  # two spellings may turn out to be one factor
            for factor in term:
                bound = self._factor(factor, item.role)
                factors.setdefault(bound.node, factor._replace(node=bound.node))
                warnings += bound.warnings
                core, offset, _ = unshift(bound.node)
                if core.kind != "column":
                    continue
                if isinstance(item, Formula):
                    warnings += self._warnings_on_slope(core.name, bound.measure, factor.source)
                elif not item.role:
                    named = self._warnings_on_named(core.name, bound.measure)
                    warnings += shifted_warnings(named, offset, self._jobs)
            terms.append(tuple(factors.values()))
        if isinstance(item, Formula):
            warnings += self._warnings_on_squares(item)
        return _Bound(distinct(terms), warnings)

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
            self._factors[factor.node] = _BoundFactor(node, measure, interpreter.warnings)
        return self._factors[factor.node]

    def _warnings_on_squares(self, formula: Formula) -> list[str]:
        return [
            f"A term crossed with itself stays as it is, so '{factor.label}' was not "
            f"squared. For its square, write I({factor.source}**2)."
            for factor in formula.squared
            if self._factor(factor, formula.role).measure.kind != "category"
        ]

    def _warnings_on_slope(self, name: str, measure: Measure, source: str) -> list[str]:
        """For a column that a formula uses untransformed, and that may not be meant as a number."""
        written = self._jobs.table.written(name)
        if not measure.like_codes:
            return [] if measure.time_of_day else format_warnings(written, measure)
        if name in self._jobs.order or _AS_IS.search(source):
            return []
        return [
            f"'{name}' is text that {measure.like_codes}, but it reads as "
            f"{'times' if measure.is_temporal else 'numbers'}, so it was fitted as one slope. "
            f"Write C({written}) for categories, or I({written}) to keep the slope."
        ]

    def _warnings_on_named(self, name: str, measure: Measure) -> list[str]:
        """For the decision or an outcome, which an expression may define."""
        definition = self._jobs.table.definition(name)
        warnings = [] if definition is None else definition.warnings(self._jobs)
        return warnings + format_warnings(self._jobs.table.written(name), measure)


class Evaluator:
    """Evaluates each factor once, for all the formulas of one lag.

    Arrays that it returns may be shared, and are not to be written to.
    """

    def __init__(self, jobs: Jobs, *, lag: int, functions: UserFunctions | None = None) -> None:
        self._jobs = jobs
        self._lag = lag
        self._functions = dict(functions or {})
        for name, function in self._functions.items():
            if not callable(function):
                raise SpecificationError(
                    f"`functions=` maps names to functions, but '{name}' is not one."
                )
        self._values = JobValues(jobs, self._functions)
        self._bind = _Binder(self._values, lag)
        self._readers: dict[Node, FactorReader] = {}

    def values(self, expression: Expression) -> Values:
        """One value per job, missing beyond the panel's edge. See `require_finite`."""
        with blaming(expression.text, expression.role):
            return self._values.compute(self._node(expression)).values

    def condition(self, expression: Expression) -> np.ndarray:
        """1, 0 or NaN for each job."""
        with blaming(expression.text, expression.role):
            values, causes = self._values.get(self._node(expression))
            flags = truth(values)
        # A fault matters only at a job that could otherwise start a pair.
        needed = self._jobs.remaining >= self._lag
        for cause, mask in causes.items():
            if not isinstance(cause, Fault):
                needed &= ~mask
        self.require_finite(expression, np.flatnonzero(needed))
        return flags

    def gaps(self, item: Formula | Expression) -> dict[str, np.ndarray]:
        """The jobs that lack a value, by the column that is missing or by `EDGE`."""
        gaps: Causes = {}
        for term in self._bind(item).terms:
            with blaming(label(term), item.role):
                for factor in term:
                    add_causes(gaps, self._values.causes(factor.node))
        return {cause: mask for cause, mask in gaps.items() if isinstance(cause, str)}

    def warnings(self, item: Formula | Expression) -> list[str]:
        """Warnings that an item may not mean what its author did."""
        return self._bind(item).warnings

    def require_finite(self, item: Formula | Expression, pairs: np.ndarray) -> None:
        """Refuse a value among the pairs that is infinite, or that a transform left undefined."""
        for term in self._bind(item).terms:
            with blaming(label(term), item.role):
                for factor in term:
                    for cause, mask in self._values.causes(factor.node).items():
                        if isinstance(cause, Fault) and (hit := mask[pairs]).any():
                            row = self._jobs.row_label(cause.origin(pairs[np.argmax(hit)]))
                            raise _not_finite(f"{cause.what} at {row}")

    def columns(
        self, formula: Formula, pairs: np.ndarray, seen: dict[Node, Coding] | None = None
    ) -> Columns:
        """The design columns on `pairs`, which are sorted job numbers that have no gaps.

        `seen` keeps the factors' codings for other formulas on the same pairs.
        """
        self.require_finite(formula, pairs)
        terms = self._bind(formula).terms
        codings = self._codings(terms, formula.role, pairs, {} if seen is None else seen)
        columns = columns_of_terms(terms, formula.intercept, formula.role, codings, self._readers)
        make_encoder = partial(self._encoder, formula.role, terms, codings, columns, pairs)
        learned = span_is_learned(terms, formula.intercept)
        return Columns(columns, formula.intercept, learned, make_encoder)

    # For an estimator that also models the jobs that start no pair.

    def terms_through_job(self, formula: Formula) -> list[Term]:
        """The formula's bound terms that read no job after k."""
        terms = self._bind(formula).terms
        return [term for term in terms if not any(needs_later_job(x.node) for x in term)]

    def complete(self, terms: Sequence[Term]) -> np.ndarray:
        """Which jobs have a finite value of every one of these bound terms."""
        complete = np.ones(len(self._jobs), bool)
        for term in terms:
            for factor in term:
                for lacking in self._values.causes(factor.node).values():
                    complete &= ~lacking
        return complete

    def columns_of(self, terms: Sequence[Term], role: str, jobs: np.ndarray) -> tuple[Column, ...]:
        """An intercept and the columns of bound terms, with the levels that these `jobs` have."""
        codings = self._codings(terms, role, jobs, {})
        return columns_of_terms(terms, True, role, codings, self._readers)

    def _codings(
        self, terms: Sequence[Term], role: str, pairs: np.ndarray, seen: dict[Node, Coding]
    ) -> dict[Node, Coding]:
        codings: dict[Node, Coding] = {}
        for term in terms:
            for factor in term:
                if (node := factor.node) not in seen:
                    with blaming(factor.label, role):
                        seen[node] = find_coding(node, self._reader(node), pairs)
                codings[node] = seen[node]
        self._check_products(terms, codings, pairs, role)
        return codings

    def _node(self, expression: Expression) -> Node:
        [[factor]] = self._bind(expression).terms
        return factor.node

    def _reader(self, node: Node) -> FactorReader:
        if node not in self._readers:
            core, offset, fills = unshift(node)
            values = self._values.get(core).values
            basis = self._values.transforms[core] if is_basis(core) else None
            self._readers[node] = FactorReader(values, basis, offset, fills, self._jobs.position)
        return self._readers[node]

    def _check_products(
        self, terms: Sequence[Term], codings: Mapping[Node, Coding], pairs: np.ndarray, role: str
    ) -> None:
        """Finite factors can still have an infinite product."""
        for term in terms:
            nodes = (factor.node for factor in term)
            plain = [node for node in nodes if codings[node] == Coding(node)]  # one numeric column
            if len(plain) > 1:
                product = np.ones(len(pairs))
                with np.errstate(over="ignore", invalid="ignore"):
                    for node in plain:
                        product *= np.asarray(self._readers[node].values(pairs))
                if (hit := ~np.isfinite(product)).any():
                    row = self._jobs.row_label(pairs[np.argmax(hit)])
                    with blaming(label(term), role):
                        raise _not_finite(f"the product overflows at {row}")

    def _encoder(
        self,
        role: str,
        terms: Sequence[Term],
        codings: Mapping[Node, Coding],
        columns: Sequence[Column],
        pairs: np.ndarray,
    ) -> Encoder:
        factors = (factor for term in terms for factor in term)
        used = [node for factor in codings for node in walk(factor)]
        return Encoder(
            role=role,
            recipes=tuple(Recipe(column.term, column.parts) for column in columns),
            needs=find_needs(factors, self._values, pairs, self._lag),
            levels={node: coding.levels for node, coding in codings.items()},
            transforms={
                node: self._values.transforms[node] for node in used if node.kind == "transform"
            },
            functions={
                node.name: self._functions[node.name] for node in used if node.kind == "function"
            },
        )


def _not_finite(what: str) -> Unfit:
    return Unfit(
        f"has no finite value: {what}. Correct the value or make it missing, or change the term "
        "so that it is defined there."
    )
