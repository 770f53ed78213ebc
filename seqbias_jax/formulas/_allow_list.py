"""The allow-list: from Python's syntax tree to a `Node`, refusing whatever is not listed."""

import ast
import math
from collections.abc import Collection
from typing import NamedTuple

from seqbias_jax._errors import misspelling, suggestion
from seqbias_jax.formulas._elementwise import NUMPY_FUNCTIONS
from seqbias_jax.formulas._nodes import (
    Argument,
    Constant,
    Node,
    NodeOptions,
    constant,
    is_along_panel,
    shift,
)
from seqbias_jax.formulas._refusals import MAX_HISTORY, MAX_OFFSET, Refusal
from seqbias_jax.formulas._syntax import advice_for_name, shorten
from seqbias_jax.formulas._transforms import BASES, PARAMETERS, check_transform_options
from seqbias_jax.jobs import CALENDAR, SECONDS_IN

_OPERATORS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.FloorDiv: "floor_divide",
    ast.Mod: "mod",
    ast.Pow: "power",
    ast.USub: "negative",
    ast.UAdd: "positive",
    ast.Not: "logical_not",
    ast.Invert: "logical_not",
    ast.And: "logical_and",
    ast.Or: "logical_or",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
}
# NumPy's functions that need no `np.` before them.
_WITHOUT_PREFIX = ("log", "log2", "log10", "log1p", "exp", "exp2", "sqrt", "abs")
_CONSTANTS = {"np.pi": math.pi, "np.e": math.e}
# What each takes after its first argument.
_SIGNATURES: dict[str, tuple[str, ...]] = {
    "future": ("i",),
    "past": ("i", "fill"),
    "history": ("n", "fill"),
    "past_mean": ("fill",),
    "streak": (),
    "I": (),
    "Q": (),
    "C": ("contrasts", "levels"),
    "np.round": ("decimals",),
    **PARAMETERS,
}
# Formulaic's registry name, and the keywords.
_CONTRASTS = {
    "contr.treatment": ("treatment", ("base",)),
    "contr.SAS": ("SAS", ("base",)),
    "contr.sum": ("sum", ()),
    "contr.helmert": ("helmert", ("reverse", "scale")),
    "contr.diff": ("diff", ("backward",)),
    "contr.poly": ("poly", ("scores",)),
    "Treatment": ("treatment", ("reference",)),
    "Sum": ("sum", ()),
    "Helmert": ("helmert", ("reverse", "scale")),
    "Diff": ("diff", ("backward",)),
    "Poly": ("poly", ("scores",)),
}
# The user's own functions cannot have these names.
RESERVED = frozenset({*_SIGNATURES, *_WITHOUT_PREFIX, "position"})
# They may have the names below, and then override the built-in function.
_SIGNATURES |= dict.fromkeys(CALENDAR, ()) | dict.fromkeys(SECONDS_IN, ("format",))
_SIGNATURES |= {"date": ("start",), "isna": (), "fillna": ("value",)}

_MOST_DECIMALS = 20  # of np.round(), on either side of the point
_TOO_LARGE = 1e308  # near the end of float64's range


class Step(NamedTuple):
    """One shift that a call of future, past or history stands for."""

    offset: int | None  # None stands for the lag
    fill: Constant | None


def translate(tree: ast.expr, functions: Collection[str]) -> Node:
    """The node of an expression. `functions` are the names of the user's own."""

    def operation(name: str, *operands: ast.expr) -> Node:
        return Node("operation", name, tuple(_single(operand, functions) for operand in operands))

    match tree:
        case ast.Name(name):
            return Node("column", name)
        case ast.Attribute() if _dotted(tree) in _CONSTANTS:
            return constant(_CONSTANTS[_dotted(tree)])
        case ast.Attribute() if _is_column_name(path := _dotted(tree)):
            return Node("column", path)
        case ast.Constant(value) if value is not None:
            return constant(_literal(tree))
        case ast.BinOp(op=ast.BitXor()):
            raise Refusal("'^' is not a power inside a function. Write '**'.")
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return operation(_OPERATORS[type(op)], left, right)
        case ast.UnaryOp(ast.USub(), ast.Constant(int() | float())):
            return constant(_literal(tree))
        case ast.UnaryOp(unary, operand):
            return operation(_OPERATORS[type(unary)], operand)
        case ast.BoolOp(logical, operands):
            return operation(_OPERATORS[type(logical)], *operands)
        case ast.Compare(left, ops, rights):
            chain = zip([left, *rights], ops, rights, strict=False)  # as in 1 < x < 5
            links = tuple(_comparison(*link, functions) for link in chain)
            return links[0] if len(links) == 1 else Node("operation", "logical_and", links)
        case ast.Call(function) if _dotted(function):
            return _call(_dotted(function), tree, functions)
    raise _not_allowed(tree)


def steps(name: str, call: ast.Call) -> list[Step]:
    given = {key: _literal(value) for key, value in _keywords(name, call).items()}
    fill = given.get("fill")
    if isinstance(fill, tuple):
        raise Refusal(f"the fill of {name}() must be one number or one level.")
    if name == "future" and given.get("i") is None:
        return [Step(None, None)]
    count = given.get("n") if name == "history" else given.get("i", 1)
    least = 0 if name == "future" else 1
    most = MAX_HISTORY if name == "history" else MAX_OFFSET
    if type(count) is not int or not least <= count <= most:
        raise Refusal(
            f"{name}() needs a whole number of jobs from {least} to the limit of {most:,}, as in "
            f"{name}(x, 2). Only future() looks ahead, and only past() and history() look back."
        )
    if name == "history":
        return [Step(-back, fill) for back in range(1, count + 1)]
    return [Step(count if name == "future" else -count, fill)]


def is_basis(node: Node) -> bool:
    """Whether a node stands for several numeric columns."""
    while node.kind == "shift":
        node = node.inputs[0]
    return node.kind == "transform" and node.name in BASES


def _call(name: str, call: ast.Call, functions: Collection[str]) -> Node:
    plain = name.removeprefix("np.")
    if name in functions:
        options = tuple((str(item.arg), _literal(item.value)) for item in call.keywords)
        if any(item.arg is None for item in call.keywords):
            raise _not_allowed(call)
        return Node("function", name, tuple(_single(x, functions) for x in call.args), options)
    if name in _WITHOUT_PREFIX or (name != plain and plain in NUMPY_FUNCTIONS):
        if call.keywords or len(call.args) != NUMPY_FUNCTIONS[plain]:
            raise Refusal(f"{name}() takes {NUMPY_FUNCTIONS[plain]} argument(s) and no keywords.")
        return Node("operation", plain, tuple(_single(x, functions) for x in call.args))
    if name == "position":
        if call.args or call.keywords:
            raise Refusal("position() takes no arguments.")
        return Node("summary", name)
    if name == "row":
        return _row(call, functions)
    if name == "lag":
        raise Refusal("lag() would reach across panels. Use past(x) or past(x, i).")
    if name not in _SIGNATURES:
        raise _unknown_function(name, functions)
    if not call.args:
        raise Refusal(f"{name}() needs a column as its first argument.")
    return _built_in(name, call, functions)


def _row(call: ast.Call, functions: Collection[str]) -> Node:
    ids = tuple(_single(x, functions) for x in call.args)
    if call.keywords or any(x.kind == "constant" or is_along_panel(x) for x in ids):
        raise Refusal("row() takes nothing, or a job's own ids, as in row(subject).")
    # As categories, so that ids such as 007 and 7, or long ones, stay apart.
    return Node("row", "row", tuple(_categorical(x, {}) if x.kind == "column" else x for x in ids))


def _unknown_function(name: str, functions: Collection[str]) -> Refusal:
    if advice := advice_for_name(name, called=True):
        return Refusal(f"{shorten(name)}() is not an allowed function.{advice}")
    known = [*_SIGNATURES, *_WITHOUT_PREFIX, "position", "row", *functions]
    known += [f"np.{item}" for item in NUMPY_FUNCTIONS]
    return Refusal(
        f"{shorten(name)}() is not an allowed function.{misspelling(name, known)} Pass a "
        "function of your own in `functions=`, and put a column name in backticks."
    )


def _built_in(name: str, call: ast.Call, functions: Collection[str]) -> Node:
    """The node of a call of one of `_SIGNATURES`."""
    if name == "history":
        raise Refusal("history() is several terms, so it cannot go inside a function. Use past().")
    if name in ("future", "past"):
        moved = translate(call.args[0], functions)
        [step] = steps(name, call)
        return shift(moved, step.offset, step.fill)
    given = _keywords(name, call)
    if name == "I":
        return translate(call.args[0], functions)
    if name == "Q":
        return Node("column", str(_literal(call.args[0])))
    operand = _single(call.args[0], functions)
    if name == "fillna":
        if "value" not in given:
            raise Refusal("fillna() needs a value to fill with, as in fillna(x, 0).")
        return Node("operation", name, (operand, _single(given["value"], functions)))
    if name == "C":
        return _categorical(operand, given)
    return _with_options(name, operand, _options(given))


def _options(given: dict[str, ast.expr]) -> dict[str, Argument]:
    """Sorted and without None, so that two spellings of a call make the same node."""
    options = {key: _literal(value) for key, value in sorted(given.items())}
    return {key: value for key, value in options.items() if value is not None}


def _categorical(operand: Node, given: dict[str, ast.expr]) -> Node:
    contrasts = _contrasts(given.pop("contrasts")) if "contrasts" in given else None
    options = _options(given)
    if not isinstance(options.get("levels", ()), tuple):
        raise Refusal("the levels of C() must be a list.")
    return Node("factor", "", (operand,), (("contrasts", contrasts), *options.items()))


def _with_options(name: str, operand: Node, options: dict[str, Argument]) -> Node:
    """The node of a built-in whose further arguments are all written out, once they are checked."""
    inputs = (operand,)
    if name == "np.round":
        if options.get("decimals", 0) not in range(-_MOST_DECIMALS, _MOST_DECIMALS + 1):
            raise Refusal(
                "np.round() takes a whole number of decimals from "
                f"-{_MOST_DECIMALS} to {_MOST_DECIMALS}."
            )
        return Node("operation", "round", inputs, tuple(options.items()))
    if name in (*CALENDAR, *SECONDS_IN, "isna"):
        start = options.get("start", 0)
        if not isinstance(start, int | float) or not 0 <= start < 24:
            raise Refusal("the start of date() is an hour from 0 to under 24, such as 7 or 6.5.")
        if options.get("format", "h:mm") not in ("h:mm", "m:ss"):
            raise Refusal(f"the format of {name}() is 'h:mm' or 'm:ss'.")
        return Node("operation", name, inputs, tuple(options.items()))
    if name in PARAMETERS:
        checked = check_transform_options(name, options)
        return Node("transform", name, inputs, tuple(checked.items()))
    if isinstance(options.get("fill"), str | tuple):
        raise Refusal("the fill of past_mean() must be a number.")
    return Node("summary", name, inputs, tuple(options.items()))


def _single(tree: ast.expr, functions: Collection[str]) -> Node:
    """The node of an operand, which must be one column."""
    node = translate(tree, functions)
    if is_basis(node):
        raise Refusal(
            f"'{shorten(ast.unparse(tree))}' is several columns, so only future(), past() and "
            "history() can enclose it. Multiply it by another term with ':'."
        )
    return node


def _comparison(left: ast.expr, op: ast.cmpop, right: ast.expr, functions: Collection[str]) -> Node:
    first = _single(left, functions)
    if type(op) in _OPERATORS:
        return Node("operation", _OPERATORS[type(op)], (first, _single(right, functions)))
    if isinstance(op, ast.Is | ast.IsNot) or not isinstance(right, ast.List | ast.Tuple | ast.Set):
        raise Refusal("compare with ==, !=, <, <=, >, >= or with a list, as in x in [1, 2].")
    among = tuple(_literal(item) for item in right.elts)
    if not all(isinstance(item, str | int | float) for item in among):
        raise _not_allowed(right)
    node = Node("operation", "isin", (first,), (("among", among),))
    return node if isinstance(op, ast.In) else Node("operation", "logical_not", (node,))


def _contrasts(tree: ast.expr) -> tuple[str, NodeOptions]:
    """Formulaic's name for a contrast, and its keywords."""
    call = tree if isinstance(tree, ast.Call) else ast.Call(tree, [], [])
    name = _dotted(call.func)
    if name not in _CONTRASTS:
        written = shorten(ast.unparse(tree))
        raise Refusal(f"'{written}' is not a known contrast.{suggestion(name, _CONTRASTS)}")
    kind, parameters = _CONTRASTS[name]
    given = _match(name, parameters, call.args, call.keywords)
    return kind, tuple(
        ("base" if key == "reference" else key, _literal(value)) for key, value in given.items()
    )


def _keywords(name: str, call: ast.Call) -> dict[str, ast.expr]:
    """A built-in's arguments after the first, by their names."""
    return _match(name, _SIGNATURES[name], call.args[1:], call.keywords)


def _match(
    name: str, parameters: tuple[str, ...], arguments: list[ast.expr], keywords: list[ast.keyword]
) -> dict[str, ast.expr]:
    given = dict(zip(parameters, arguments, strict=False))
    given |= {item.arg: item.value for item in keywords if item.arg and item.arg in parameters}
    if len(given) != len(arguments) + len(keywords):
        options = f"Its options are {', '.join(parameters)}" if parameters else "It has no options"
        raise Refusal(f"{name}() was given an argument that it does not take. {options}.")
    return given


def _literal(tree: ast.expr) -> Argument:
    match tree:
        case ast.Constant(None | str() as text):
            return text
        case ast.Constant(int() | float() as number):
            return _representable(number)
        case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as number)):
            return -_representable(number)
        case ast.List(items) | ast.Tuple(items):
            return tuple(_literal(item) for item in items)
    raise Refusal(
        f"'{shorten(ast.unparse(tree))}' must be written out as a number, a quoted text or a list."
    )


def _representable(number: float) -> float:
    if not abs(number) < _TOO_LARGE:
        raise Refusal("it holds a number too large to represent.")
    return number


def _is_column_name(path: str) -> bool:
    """R's names have dots in them. Such a name is only text: nothing is looked up in it."""
    return bool(path) and "._" not in path and not path.startswith("np.")


def _dotted(tree: ast.expr) -> str:
    """`a.b.c` as text, or nothing if the tree is anything else."""
    if isinstance(tree, ast.Attribute) and (owner := _dotted(tree.value)):
        return f"{owner}.{tree.attr}"
    return tree.id if isinstance(tree, ast.Name) else ""


def _not_allowed(tree: ast.expr) -> Refusal:
    return Refusal(
        f"'{shorten(ast.unparse(tree))}' is not allowed. A formula is never run as Python: it "
        "holds columns, numbers, quoted text, operators and the documented functions."
    )
