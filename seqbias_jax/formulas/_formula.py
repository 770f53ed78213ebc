"""From text to a `Formula` or an `Expression`, checked against the allow-list, with no table.

A formula is expanded to its terms, and `future`, `past` and `history` are distributed over theirs.
Formulaic parses the operators. They are expanded here, because its own expansion has no bound
and `future(a:b)` is not the Python that it expects in a call.
"""

import ast
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

from seqbias_jax._errors import SeqbiasError, SpecificationError, listing
from seqbias_jax.formulas._allow_list import RESERVED, Step, is_basis, steps, translate
from seqbias_jax.formulas._nodes import Node, numbers_jobs, shift, walk
from seqbias_jax.formulas._refusals import MAX_FACTORS, MAX_TERMS, Refusal, Unreadable
from seqbias_jax.formulas._syntax import (
    advice_for_text,
    blank_quotes,
    check_shape,
    outside_brackets,
    python_tree,
    shorten,
)


class Factor(NamedTuple):
    """One of the values that a term multiplies."""

    label: str  # its part in a column's name
    source: str  # how it is written inside a call, backticks included
    node: Node


Term: TypeAlias = tuple[Factor, ...]
_INTERCEPT: Term = ()

# A name, a quoted run, or the opening of a call or of braces. `%in%` is here to be passed over.
_ATOM = re.compile(r"%in%|`+|\{|[\w.]+(?:\s*\(|\[)?")
# A skeleton is a formula with _0, _1, ... for its names and calls. This one has no operator but +.
_PLAIN_SUM = re.compile(r"\s*(?:1|_\d+)\s*(?:\+\s*(?:1|_\d+)\s*)*")
_ARITHMETIC = "For arithmetic, write it inside I(), as in"

# Repeats are dropped later, so a step may make more terms than the limit. These bound its work.
_MOST_IN_ATOMS = 10 * MAX_TERMS
_MOST_IN_PRODUCT = 25 * MAX_TERMS


def label(term: Term) -> str:
    return ":".join(factor.label for factor in term)


def distinct(terms: Iterable[Term]) -> list[Term]:
    """The first of each term, whatever its spelling or the order of its factors."""
    by_identity: dict[frozenset[Node], Term] = {}
    for term in terms:
        by_identity.setdefault(_identity(term), term)
        if len(by_identity) > MAX_TERMS:
            raise _too_many()
    return list(by_identity.values())


def _expand(
    text: str, functions: Collection[str], squared: list[Factor], intercept: bool = True
) -> list[Term]:
    """The terms of a formula, in the order written. Adds any x in x:x or x*x to `squared`."""
    skeleton, atoms = _skeleton(text, functions, squared)
    if _PLAIN_SUM.fullmatch(skeleton):  # the usual case, which avoids importing formulaic
        terms = [_INTERCEPT] if intercept else []
        for token in map(str.strip, skeleton.split("+")):
            terms += [_INTERCEPT] if token == "1" else atoms[token]
        return distinct(terms)

    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    try:
        tree = DefaultFormulaParser(include_intercept=intercept).get_ast(skeleton)
        return _reduce(tree, atoms, squared)
    except (FormulaicError, RecursionError):
        raise Refusal(
            f"'{shorten(text)}' lacks an operator or a term. Join terms with '+', and put a column "
            "name that has spaces or punctuation in backticks."
        ) from None


def _skeleton(
    text: str, functions: Collection[str], squared: list[Factor]
) -> tuple[str, dict[str, list[Term]]]:
    """Replace each name and call with a placeholder, and give each placeholder's terms."""
    blanked = blank_quotes(text)
    atoms: dict[str, list[Term]] = {}
    skeleton = ""
    done = 0  # characters of the text
    term_count = 0
    while match := _ATOM.search(blanked, done):
        start, end = match.span()
        skeleton += text[done:start]
        if match[0][-1] in "([{":
            closing, _ = next(outside_brackets(blanked, end - 1))
            end = closing + 1
        atom = text[start:end]
        done = end
        if atom == "%in%" or atom.isdecimal():
            skeleton += f" {atom} "
            continue
        name = f"_{len(atoms)}"
        atoms[name] = _atom(atom, functions, squared)
        skeleton += f" {name} "
        term_count += len(atoms[name])
        if term_count > _MOST_IN_ATOMS:
            raise _too_many()
    skeleton += text[done:]
    _check_operators(skeleton)
    return skeleton, atoms


def _check_operators(skeleton: str) -> None:
    if "~" in skeleton:
        raise Refusal("it has a '~'. Give the right-hand side only; the outcome is `outcome=`.")
    if "|" in skeleton:
        raise Refusal(
            "it has a '|', but there are no parts or random effects. Join terms with '+', name "
            "independent units in `cluster=`, and write a logical 'or' inside I()."
        )
    if stray := re.search(r"[^\w\s+\-*/:^()]", skeleton.replace("%in%", "")):
        raise Refusal(
            f"'{stray[0]}' is not a formula operator. Join terms with '+', write a comparison "
            "inside I(), and put a column name that has punctuation in backticks."
        )


def _atom(text: str, functions: Collection[str], squared: list[Factor]) -> list[Term]:
    """The terms of one name, call or pair of braces."""
    if text[0] in "'\"" or text == "``":
        raise Refusal(f"{shorten(text)} is not a term. Put a column name in backticks.")
    if text == ".":
        raise Refusal("'.' would take in the outcome and the ids. Name the columns.")
    if re.fullmatch(r"[\d.]+", text):
        raise _number(text)
    if text[0] == "`" or text[-1] not in ")]}":
        name = text[1:-1] if text[0] == "`" else text
        return [(Factor(name, text, Node("column", name)),)]
    if call := re.match(r"(future|past|history)\s*\(", text):
        arguments = text[call.end() : -1]
        if terms := _distribute(call[1], arguments, functions, squared):
            return terms
    braces = text[0] == "{"
    tree, written = python_tree(text[1:-1] if braces else text)
    node = translate(tree, functions)
    if not numbers_jobs(node) and not any(part.kind == "column" for part in walk(node)):
        raise Refusal(f"'{shorten(text)}' uses no column. The constant term is 1.")
    match tree:
        case ast.Call(ast.Name("past_mean" | "streak" as name), [ast.BinOp(op=ast.Add()), *_]):
            raise Refusal(
                f"'{shorten(text)}' could be one term or several. Write {name}(I(a + b)) or "
                f"{name}(a) + {name}(b)."
            )
    return [(Factor(written, f"I({written})" if braces else written, node),)]


def _distribute(
    name: str, arguments: str, functions: Collection[str], squared: list[Factor]
) -> list[Term]:
    """The terms of a call of future, past or history. There are none if it names nothing."""
    outer = list(outside_brackets(blank_quotes(arguments)))
    comma = next((index for index, character in outer if character == ","), len(arguments))
    inner = arguments[:comma].strip()
    if not inner:
        return []
    call, written = python_tree(f"{name}(x{arguments[comma:]})")
    assert isinstance(call, ast.Call)
    shifts = steps(name, call)
    if any(character in "<>=" for index, character in outer if index < comma):
        tree, source = python_tree(inner)  # a comparison can only be an expression
        terms: list[Term] = [(Factor(source, source, translate(tree, functions)),)]
    else:
        terms = _expand(inner, functions, squared, intercept=False)
    removes_intercept = re.search(r"-\s*1\s*$|\+\s*0\s*$", inner)
    if not terms or _INTERCEPT in terms or removes_intercept:
        raise Refusal(f"{name}() takes terms, not a constant. {_ARITHMETIC} {name}(I(x + 1)).")

    rest_of_call = written.removeprefix(f"{name}(x")

    def move(factor: Factor, step: Step) -> Factor:
        if name == "history":
            assert step.offset is not None
            filled = "" if step.fill is None else f", fill={step.fill!r}"
            text = f"past({factor.source}, {-step.offset}{filled})"
        else:
            text = f"{name}({factor.source}{rest_of_call}"
        return Factor(text, text, shift(factor.node, step.offset, step.fill))

    return distinct(
        tuple(move(factor, step) for factor in term) for term in terms for step in shifts
    )


def _reduce(tree: Any, atoms: dict[str, list[Term]], squared: list[Factor]) -> list[Term]:
    """Evaluate formulaic's syntax tree. A long sum nests to the left, so that side loops."""
    pending = []
    while len(getattr(tree, "args", ())) == 2:
        pending.append(tree)
        tree = tree.args[0]
    if hasattr(tree, "args"):  # a sign before a term
        terms = _reduce(tree.args[0], atoms, squared)
        terms = terms if tree.operator.symbol == "+" else _without([], terms)
    elif tree.token == "1":
        terms = [_INTERCEPT]
    elif tree.token in atoms:
        terms = atoms[tree.token]
    else:
        raise _number(tree.token)
    for node in reversed(pending):
        symbol = node.operator.symbol
        right = node.args[1]
        if symbol in ("**", "^"):
            terms = _power(terms, getattr(right, "token", ""))
        else:
            others = _reduce(right, atoms, squared)
            if symbol in (":", "*"):
                squared += _shared(terms, others)
            terms = _combine(symbol, terms, others)
    return terms


def _combine(symbol: str, left: list[Term], right: list[Term]) -> list[Term]:
    if symbol == "+":
        return distinct(left + right)
    if symbol == "-":
        return _without(left, right)
    if symbol == ":":
        return _product(left, right)
    if symbol == "*":
        return distinct(left + right + _product(left, right))
    # a/b and b %in% a both nest b within a.
    parents, nested = (left, right) if symbol == "/" else (right, left)
    common = _join(factor for term in parents for factor in term)
    return distinct(parents + _product([common], nested))


def _shared(left: list[Term], right: list[Term]) -> list[Factor]:
    """The factors crossed with themselves. Only a lone term counts: (a + b)*(a + b) is usual."""
    lone, other = sorted((left, right), key=len)
    if len(lone) != 1:
        return []
    nodes = {factor.node for term in other for factor in term}
    return [factor for factor in lone[0] if factor.node in nodes]


def _without(left: list[Term], right: list[Term]) -> list[Term]:
    present = {_identity(term) for term in left}
    removed = {_identity(term) for term in right}
    named = removed - {_identity(_INTERCEPT)}  # "- 1" is harmless where there is no intercept
    if named and not named & present:
        raise Refusal(
            f"'-' removes a term, and '{label(max(right, key=len))}' is not there to remove. "
            f"{_ARITHMETIC} I(a - b), and put a name with a hyphen in backticks."
        )
    return [term for term in left if _identity(term) not in removed]


def _power(terms: list[Term], exponent: str) -> list[Term]:
    if len(terms) == 1:
        raise Refusal(
            f"a power crosses terms, so it leaves '{label(terms[0])}' as it is. "
            f"{_ARITHMETIC} I(x**2)."
        )
    if exponent not in map(str, range(1, MAX_FACTORS + 1)):
        raise Refusal(f"a power of terms is a whole number from 1 to the limit of {MAX_FACTORS}.")
    crossed = terms
    for _ in range(int(exponent) - 1):
        crossed = _product(crossed, terms)
    return crossed


def _product(left: list[Term], right: list[Term]) -> list[Term]:
    if len(left) * len(right) > _MOST_IN_PRODUCT:
        raise _too_many()
    return distinct(_join(first + second) for first in left for second in right)


def _join(factors: Iterable[Factor]) -> Term:
    by_node: dict[Node, Factor] = {}
    for factor in factors:
        by_node.setdefault(factor.node, factor)
    if len(by_node) > MAX_FACTORS:
        raise Refusal(f"an interaction has more factors than the limit of {MAX_FACTORS}.")
    return tuple(by_node.values())


def _identity(term: Term) -> frozenset[Node]:
    return frozenset(factor.node for factor in term)


def _number(text: str) -> Refusal:
    return Refusal(f"the number {shorten(text)} is not a term. {_ARITHMETIC} I(2 * x).")


def _too_many() -> Refusal:
    return Refusal(f"it expands to more terms than the limit of {MAX_TERMS:,}. Cross fewer terms.")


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
        terms = _expand(text, functions, squared)
    products = tuple(sorted((term for term in terms if term != _INTERCEPT), key=len))
    return Formula(text, role, _INTERCEPT in terms, products, tuple(squared))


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
        advice = "" if " Write " in str(reason) else advice_for_text(text)
        raise SpecificationError(
            f'Cannot use "{shorten(text)}" as `{role}=`: {reason}{advice}'
        ) from None
