"""Linear combinations of parameters, in the forms that users write them."""

import ast
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from seqbias_jax._errors import SpecificationError, suggestion

# Text, coefficients by a parameter's label (a tuple in a grid), a list of these, or a matrix.
Hypothesis = str | Mapping[Any, float] | Sequence[str | Mapping[Any, float]] | ArrayLike


def restrictions(given: Hypothesis | None, names: Sequence[Hashable]) -> np.ndarray:
    """Rows of coefficients on the parameters, each followed by a constant to be added."""
    count = len(names)
    if given is None:
        return np.eye(count, count + 1)
    if isinstance(given, str):
        return _from_text(given, names)
    if isinstance(given, Mapping):
        terms = (weight * _named(name, names) for name, weight in given.items())
        return sum(terms, np.zeros((1, count + 1)))
    if isinstance(given, list | tuple) and given and isinstance(given[0], str | Mapping):
        return np.vstack([restrictions(item, names) for item in given])
    matrix = np.atleast_2d(np.asarray(given, float))
    if matrix.ndim != 2 or matrix.shape[1] != count or not len(matrix):
        raise SpecificationError(
            f"A matrix of restrictions needs {count} columns, one for each parameter."
        )
    return np.pad(matrix, [(0, 0), (0, 1)])


def _named(name: Hashable, names: Sequence[Hashable]) -> np.ndarray:
    if name not in names:
        raise SpecificationError(f"There is no parameter {name!r}.{suggestion(name, names)}")
    return np.eye(1, len(names) + 1, list(names).index(name))[0]


def _is_column_of(term: str, name: str) -> bool:
    """Whether `name` is the term with a level after each factor, as in `band[T.[0, 5)]:x`."""
    level = r"(?:\[(?:(?!\]:).)*\])?"
    pattern = ":".join(re.escape(factor) + level for factor in term.split(":"))
    return bool(re.fullmatch(pattern, name)) or term == re.sub(r"\[.*?\]", "", name)


def _from_text(text: str, names: Sequence[Hashable]) -> np.ndarray:
    """A name, a term with several columns, or equations such as `a - 2*b = 1, c = 0`."""
    labels = [str(name) for name in names]
    if columns := [name for name in labels if _is_column_of(text.strip(), name)]:
        return np.array([_named(name, labels) for name in columns])
    # Each parameter's name becomes _0, _1 and so on, which Python can parse.
    longest = "|".join(map(re.escape, sorted(labels, key=len, reverse=True)))
    plain = re.sub(rf"(?<![\w.])({longest})(?!\w)", lambda m: f" _{labels.index(m[0])} ", text)
    fault = SpecificationError(
        f"Cannot read {text!r} as linear in the parameters, like 'a - 2*b = 1'."
        + suggestion(text, labels)
    )

    def value(node: ast.expr) -> np.ndarray:
        match node:
            case ast.Name(id=name) if re.fullmatch(r"_\d+", name) and int(name[1:]) < len(labels):
                return _named(labels[int(name[1:])], labels)
            case ast.Constant(value=int() | float() as number):
                return np.append(np.zeros(len(labels)), number)
            case ast.UnaryOp(op=ast.USub()):
                return -value(node.operand)
            case ast.BinOp(op=ast.Add()):
                return value(node.left) + value(node.right)
            case ast.BinOp(op=ast.Sub()):
                return value(node.left) - value(node.right)
            case ast.Compare(ops=[ast.Eq()]):
                return value(node.left) - value(node.comparators[0])
            case ast.BinOp(op=ast.Mult() | ast.Div() as operator):
                left, right = value(node.left), value(node.right)
                if not right[:-1].any() and right[-1]:
                    return left * right[-1] if isinstance(operator, ast.Mult) else left / right[-1]
                if not left[:-1].any() and isinstance(operator, ast.Mult):
                    return left[-1] * right
        raise fault

    try:
        parts = ast.parse(f"[{re.sub('=+', '==', plain)}]", mode="eval").body
    except SyntaxError as error:
        raise fault from error
    if not isinstance(parts, ast.List) or not parts.elts:
        raise fault
    return np.array([value(part) for part in parts.elts])
