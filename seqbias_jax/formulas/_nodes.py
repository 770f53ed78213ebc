"""The checked form of an expression: a tree of plain tuples that holds no code."""

from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple, TypeAlias

# A number or a quoted text, as a formula writes it.
Constant: TypeAlias = str | int | float
# What a formula may write as an argument: a constant, a list of them, or None.
Argument: TypeAlias = Constant | tuple["Argument", ...] | None

NodeKind: TypeAlias = Literal[
    "column", "constant", "shift", "summary", "row", "operation", "function", "transform", "factor"
]
# Pairs and not a dict, so that a node can be a key. A value's type depends on its name.
NodeOptions: TypeAlias = tuple[tuple[str, Any], ...]


class Node(NamedTuple):
    """One operation on `inputs`.

    | kind        | name           | options                                           |
    |-------------|----------------|---------------------------------------------------|
    | "column"    | the column     | categorical, times, wall_clock, two_parts         |
    | "constant"  |                | value                                             |
    | "shift"     |                | offset (None stands for the lag), fill            |
    | "summary"   | past_mean, streak or position | fill                               |
    | "row"       | row            |                                                   |
    | "operation" | its NumPy name | its keywords, and among (for "isin")              |
    | "function"  | the user's     | its keywords                                      |
    | "transform" | bs, scale, ... | its keywords                                      |
    | "factor"    |                | contrasts, levels                                 |

    An `Interpreter` adds precision to a comparison of narrow floats, elapsed to a difference of
    times, and dates to a factor of days.
    """

    kind: NodeKind
    name: str = ""
    inputs: tuple["Node", ...] = ()
    options: NodeOptions = ()

    def option(self, key: str, default: object = None) -> Any:
        for name, value in self.options:
            if name == key:
                return value
        return default


class Fill(NamedTuple):
    """What stands in for a shifted value that would come from before its panel's start."""

    below: int  # it applies to the jobs whose position is below this
    value: Constant


class Unshifted(NamedTuple):
    """A bound node, taken apart into its outer shifts and what they move."""

    core: Node
    offset: int  # of all the shifts together
    fills: tuple[Fill, ...]  # a later one takes precedence


def constant(value: Argument) -> Node:
    return Node("constant", options=(("value", value),))


def shift(node: Node, offset: int | None, fill: Constant | None = None) -> Node:
    """`node` at `offset` jobs later. None stands for the lag, until `bind` puts that in."""
    return Node("shift", "", (node,), (("offset", offset), ("fill", fill)))


def walk(node: Node) -> Iterator[Node]:
    """The node and all that are beneath it."""
    yield node
    for child in node.inputs:
        yield from walk(child)


def is_leaf(node: Node) -> bool:
    """Whether it is an input, which cannot be computed from one job's other values."""
    return node.kind in ("column", "summary", "row")


def numbers_jobs(node: Node) -> bool:
    """Whether it holds position() or row(), which vary without reading any column."""
    return any(x.kind == "row" or (x.kind, x.name) == ("summary", "position") for x in walk(node))


def is_along_panel(node: Node) -> bool:
    """Whether a job's value depends on its place or its neighbours."""
    return any(part.kind in ("shift", "summary") for part in walk(node))


def unshift(node: Node) -> Unshifted:
    offset = 0
    fills: list[Fill] = []
    while node.kind == "shift":
        offset += node.option("offset")
        if (fill := node.option("fill")) is not None:
            fills.insert(0, Fill(-offset, fill))
        node = node.inputs[0]
    return Unshifted(node, offset, tuple(fills))


def bind(node: Node, resolve: Callable[[str], str], lag: int) -> Node:
    """Put in the table's own names and the lag, so that two spellings of a value are equal."""
    if node.kind == "column":
        return Node("column", resolve(node.name))
    inputs = tuple(bind(child, resolve, lag) for child in node.inputs)
    if node.kind == "shift":
        offset = node.option("offset")
        offset = lag if offset is None else offset
        return shift(inputs[0], offset, node.option("fill")) if offset else inputs[0]
    if node.kind == "factor":
        return _factor(inputs[0], node.options)
    return node._replace(inputs=inputs)


def _factor(node: Node, options: NodeOptions) -> Node:
    """Move `C` beneath the shifts, where it meets the column and needs no shifted copy."""
    if node.kind == "shift":
        return node._replace(inputs=(_factor(node.inputs[0], options),))
    if node.kind == "column":
        node = node._replace(options=(("categorical", True),))
    return Node("factor", "", (node,), options)
