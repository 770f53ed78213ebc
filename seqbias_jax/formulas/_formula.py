"""Formulas and expressions, parsed and checked against the allow-list, apart from any table."""

import re
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache

from seqbias_jax._errors import SeqbiasError, SpecificationError, listing
from seqbias_jax.formulas._allow_list import RESERVED, is_basis, translate
from seqbias_jax.formulas._habits import for_text
from seqbias_jax.formulas._nodes import Node, shift
from seqbias_jax.formulas._syntax import Refusal, Unreadable, check_shape, python_tree, shorten
from seqbias_jax.formulas._terms import INTERCEPT, Factor, Term, distinct, expand, label

_MEANT_AS_EXPRESSION = re.compile(r"[=<>&|`(]|^!|%in%")


@dataclass(frozen=True)
class Formula:
    """The right-hand side of a model."""

    text: str
    role: str  # the keyword that gave it, for messages
    intercept: bool
    products: tuple[Term, ...]  # each term's factors, main effects first
    squared: tuple[Factor, ...] = ()  # crossed with themselves, which leaves them as they are

    @property
    def terms(self) -> tuple[str, ...]:
        return tuple(label(term) for term in self.products)

    def union(self, other: "Formula", role: str) -> "Formula":
        """An intercept, these terms, and then those of `other` that are new."""
        with _reading(f"{self.text} + {other.text}", role):
            products = tuple(distinct(self.products + other.products))
        text = " + ".join(":".join(factor.source for factor in term) for term in products)
        return Formula(text or "1", role, True, products, self.squared + other.squared)


@dataclass(frozen=True)
class Expression:
    """One value per job."""

    text: str
    role: str  # the keyword that gave it, or "" for the decision or an outcome
    node: Node
    typed: bool = False  # a user's text, which may be a column's name as a whole


def parse_formula(text: str, role: str, functions: Collection[str] = ()) -> Formula:
    """Parse the right-hand side of a formula. `functions` names the user's own."""
    _check_arguments(text, role, functions)
    return _parse_formula(text, role, frozenset(functions))


def parse_expression(text: str, role: str, functions: Collection[str] = ()) -> Expression:
    """Parse one expression, in which operators are arithmetic, or one column's name."""
    _check_arguments(text, role, functions)
    return _parse_expression(text.strip(), role, frozenset(functions))


def column_at(name: str, offset: int) -> Expression:
    """A column at job k + `offset`."""
    node = Node("column", name)
    return Expression(name, "", shift(node, offset) if offset else node)


def terms_of(item: Formula | Expression, resolve: Callable[[str], str]) -> tuple[Term, ...]:
    """A formula's terms, or an expression as a single term."""
    if isinstance(item, Formula):
        return item.products
    node = item.node
    if item.typed and node.kind != "column":
        with suppress(SeqbiasError):  # a column called "follow-up" is not a subtraction
            node = Node("column", resolve(item.text))
    return ((Factor(item.text, item.text, node),),)


@lru_cache(maxsize=256)
def _parse_formula(text: str, role: str, functions: frozenset[str]) -> Formula:
    with _reading(text, role):
        check_shape(text)
        squared: list[Factor] = []
        terms = expand(text, functions, squared)
    products = tuple(sorted((term for term in terms if term != INTERCEPT), key=len))
    return Formula(text, role, INTERCEPT in terms, products, tuple(squared))


@lru_cache(maxsize=256)
def _parse_expression(text: str, role: str, functions: frozenset[str]) -> Expression:
    with _reading(text, role):
        try:
            check_shape(text)
            node = translate(python_tree(text).tree, functions)
        except Unreadable:
            if _MEANT_AS_EXPRESSION.search(text):
                raise
            node = Node("column", text)  # such as "length of stay"
        if is_basis(node):
            raise Refusal("it is several columns, where one value per job is needed.")
    return Expression(text, role, node, typed=True)


def _check_arguments(text: object, role: str, functions: Collection[str]) -> None:
    if not isinstance(text, str) or not text.strip():
        raise SpecificationError(
            f"`{role}=` must be text that names columns, but it is {shorten(repr(text))}. "
            'A formula looks like "age + future(age)", or "1" for a constant alone.'
        )
    if taken := sorted(RESERVED.intersection(functions)):
        raise SpecificationError(
            f"`functions=` holds {listing(taken)}, which formulas already define. "
            "Choose another name."
        )


@contextmanager
def _reading(text: str, role: str) -> Iterator[None]:
    """Turn a `Refusal` into the package's error, with advice if it has none."""
    try:
        yield
    except Refusal as reason:
        advice = "" if " Write " in str(reason) else for_text(text)
        raise SpecificationError(
            f'Cannot use "{shorten(text)}" as `{role}=`: {reason}{advice}'
        ) from None
