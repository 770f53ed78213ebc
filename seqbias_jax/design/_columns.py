"""A formula's design columns on a set of pairs: named, counted, and not yet written."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from seqbias_jax._errors import SpecificationError
from seqbias_jax.design._factors import (
    INTERCEPT,
    Coding,
    Column,
    FactorReader,
    ScopedTerm,
    full_rank,
)
from seqbias_jax.design._new_settings import Encoder
from seqbias_jax.formulas import (
    MAX_COLUMNS,
    Node,
    Term,
    blaming,
    label,
    learns,
    learns_span,
    unshift,
    walk,
)


@dataclass(frozen=True, eq=False)
class Columns:
    """One formula's columns."""

    columns: tuple[Column, ...]
    intercept: bool
    learned: bool  # whether their span depends on the data, as with quantile knots
    make_encoder: Callable[[], Encoder] = field(repr=False)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.columns)

    @property
    def terms(self) -> tuple[str, ...]:
        return tuple(column.term for column in self.columns)

    @cached_property
    def encoder(self) -> Encoder:
        """Made on first use, for which every process must ask, or none."""
        return self.make_encoder()


def columns_of_terms(
    terms: Sequence[Term],
    intercept: bool,
    role: str,
    codings: Mapping[Node, Coding],
    readers: Mapping[Node, FactorReader],
) -> tuple[Column, ...]:
    """The columns of bound terms, in formulaic's order and with its names."""
    numbered = list(codings.values())
    number = {node: index for index, node in enumerate(codings)}
    layout = full_rank(
        tuple(tuple(number[factor.node] for factor in term) for term in terms),
        tuple(coding.spans_intercept for coding in numbered),
        intercept,
    )
    widths = [sum(_width(scoped, numbered) for scoped in of_term) for of_term in layout]
    columns = [INTERCEPT] if intercept else []
    if (count := len(columns) + sum(widths)) > MAX_COLUMNS:
        widest = terms[widths.index(max(widths))]
        raise SpecificationError(
            f"`{role}=` makes {count:,} columns, and the limit is {MAX_COLUMNS:,}. The term "
            f"'{label(widest)}' alone makes {max(widths):,}. An id column used as a factor is the "
            "usual cause. Remove terms, or group their levels."
        )
    for term, of_term in zip(terms, layout, strict=True):
        labels = {number[factor.node]: factor.label for factor in term}
        term_label = label(term)
        for scoped in of_term:
            with blaming(term_label, role):
                choices = [
                    [(labels[i] + suffix, part) for suffix, part in numbered[i].parts(reduced)]
                    for i, reduced in scoped
                ]
            for choice in itertools.product(*reversed(choices)):  # the first factor varies fastest
                names, parts = zip(*reversed(choice), strict=True)
                of_parts = tuple(readers[part.node] for part in parts)
                columns.append(Column(":".join(names), term_label, parts, of_parts))
    _refuse_shared_names([column.name for column in columns], role)
    return tuple(columns)


def _width(scoped: ScopedTerm, codings: Sequence[Coding]) -> int:
    return math.prod(codings[factor.number].width(factor.reduced) for factor in scoped)


def _refuse_shared_names(names: list[str], role: str) -> None:
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise SpecificationError(
            f"`{role}=` makes two different columns called '{twice}'. Rename the table's column."
        )


def span_is_learned(terms: Sequence[Term], intercept: bool) -> bool:
    """Centring and scaling keep the span only in a main effect that has an intercept beside it."""
    for term in terms:
        for factor in term:
            core, _, fills = unshift(factor.node)
            for node in walk(core):
                if node.kind == "transform" and learns(node):
                    harmless = intercept and len(term) == 1 and node is core and not fills
                    if not harmless or learns_span(node):
                        return True
    return False
