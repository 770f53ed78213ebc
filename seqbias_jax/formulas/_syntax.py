"""Quotes and brackets in formula text, and the way from text to Python's syntax tree."""

import ast
import re
from collections.abc import Iterator
from typing import NamedTuple

from seqbias_jax.formulas._refusals import MAX_DEPTH, MAX_LENGTH, MAX_NESTING

_QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


class Refusal(Exception):
    """Why a text is refused. The entry points add whose text it is."""


class Unreadable(Refusal):
    """The text is not well formed."""


class Parsed(NamedTuple):
    """An expression that Python has parsed."""

    tree: ast.expr
    written: str  # its text in formulaic's spelling, which names its columns


def blank_quotes(text: str) -> str:
    """The text at the same length, with whatever is quoted reduced to a run of backticks."""
    return re.sub(_QUOTED, lambda match: "`" * len(match[0]), text)


def check_shape(text: str) -> None:
    """Refuse text that is too long, too deeply nested or unbalanced."""
    if len(text) > MAX_LENGTH:
        raise Refusal(f"it has {len(text):,} characters, and the limit is {MAX_LENGTH:,}.")
    bare = re.sub(_QUOTED, " ", text)
    if stray := re.search(r"""[`"'#\\\x00]""", bare):
        raise Unreadable(f"it has a stray {stray[0]!r}. Put an unusual column name in backticks.")
    expected: list[str] = []
    for bracket in re.findall(r"[][(){}]", bare):
        if bracket in _CLOSERS:
            expected.append(_CLOSERS[bracket])
            if len(expected) > MAX_NESTING:
                raise Refusal(f"its brackets nest deeper than the limit of {MAX_NESTING}.")
        elif not expected or expected.pop() != bracket:
            raise Unreadable(f"its '{bracket}' closes nothing.")
    if expected:
        raise Unreadable(f"a closing '{expected[-1]}' is missing.")


def outside_brackets(blanked: str, start: int = 0) -> Iterator[tuple[int, str]]:
    """The characters from `start` that no bracket encloses, and each outermost closing bracket."""
    depth = 0
    for index in range(start, len(blanked)):
        character = blanked[index]
        if character in "([{":
            depth += 1
        elif character in ")]}":
            depth -= 1
        if not depth:
            yield index, character


def python_tree(text: str) -> Parsed:
    """Parse, never run, an expression."""
    # Python cannot read a name in backticks, so each gets an alias that the text does not hold.
    stem = "_quoted"
    while stem in text:
        stem += "_"
    quoted: dict[str, str] = {}

    def hide(match: re.Match[str]) -> str:
        if match[0][0] != "`":
            # Python would warn of an escape that it does not know; keep the backslash instead.
            return re.sub(r"\\(.)", lambda m: m[0] if m[1] in "\\'\"" else "\\" + m[0], match[0])
        alias = f"{stem}{len(quoted)}_"
        quoted[alias] = match[0][1:-1]
        return f" {alias} "

    hidden = re.sub(_QUOTED, hide, text)
    # In Python `a > 1 & b < 2` is `a > (1 & b) < 2`, which nobody means.
    words = {"&": " and ", "|": " or "}
    logical = re.sub(_QUOTED + r"|&&?|\|\|?", lambda m: words.get(m[0][0], m[0]), hidden)
    tree = _parse(logical, text)
    try:
        written = ast.unparse(tree if logical == hidden else _parse(hidden, text))
    except Unreadable:
        written = ast.unparse(tree)
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = quoted.get(node.id, node.id)
    return Parsed(tree, re.sub(rf"{stem}\d+_", lambda match: f"`{quoted[match[0]]}`", written))


def _parse(source: str, text: str) -> ast.expr:
    """The tree of `source`. A refusal quotes `text`, which is what the user wrote."""
    too_deep = Refusal(f"it chains more operations than the limit of {MAX_DEPTH}.")
    unreadable = Unreadable(
        f"'{shorten(text)}' is not a valid expression. Compare with ==, and put a column name "
        "that has spaces or punctuation in backticks."
    )
    # Python reads `1if` and `2or` with a warning of its own.
    if re.search(r"(?<![\w.])\d[\d.]*(?:and|else|for|i[fns]|not|or)", blank_quotes(source)):
        raise unreadable
    try:
        tree = ast.parse(f"({source}\n)", mode="eval").body
    except (SyntaxError, ValueError):
        raise unreadable from None
    except (RecursionError, MemoryError):
        raise too_deep from None
    level: list[ast.AST] = [tree]
    for _ in range(MAX_DEPTH + 2):  # beneath the last operation lie a name and its context
        level = [child for node in level for child in ast.iter_child_nodes(node)]
        if not level:
            return tree
    raise too_deep


def shorten(text: str, most: int = 80) -> str:
    return text if len(text) <= most else text[: most - 3] + "..."
