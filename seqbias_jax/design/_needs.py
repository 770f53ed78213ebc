"""What a frame of new settings must give for a fitted formula, and under which names."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from seqbias_jax._runtime.processes import everywhere, extremes
from seqbias_jax.formulas import (
    Factor,
    JobValues,
    Node,
    all_levels,
    is_leaf,
    present,
    unshift,
    walk,
)
from seqbias_jax.jobs import NUMBER, Categories, Measure


class Leaf(NamedTuple):
    """A column or a summary at one job. A frame gives one value for it, however it is read."""

    node: Node  # with no options
    offset: int  # from job k

    @classmethod
    def of(cls, node: Node, offset: int) -> "Leaf":
        return cls(node._replace(options=()), offset)


class Need(NamedTuple):
    """What a new frame must give for one leaf."""

    spellings: tuple[str, ...]  # the names that it may have there; the first is its own
    plain: str  # the name that will do if no other input shares it
    categorical: bool
    range: tuple[Any, ...]  # among the pairs: its levels, or its least and greatest number
    two_valued: bool = False  # whether it is numeric, with no value between those two
    measure: Measure = NUMBER
    may_lack: bool = False  # whether the formula says what to do with a missing value


def find_needs(
    factors: Iterable[Factor], values: JobValues, pairs: np.ndarray, lag: int
) -> dict[Leaf, Need]:
    """What bound factors need. Every process must ask, since the ranges cover all their pairs."""
    needs: dict[Leaf, Need] = {}
    for factor in factors:
        may_lack = any(node.name in ("isna", "fillna") for node in walk(factor.node))
        for leaf, node in _leaves(factor.node):
            need = needs[leaf] if leaf in needs else _need(leaf, node, values, pairs, lag)
            if may_lack:
                need = need._replace(may_lack=True)
            if node == factor.node:  # the factor's own label names it too
                if leaf.node.kind == "summary" and node.option("fill") is None:
                    need = need._replace(spellings=(factor.label, *need.spellings))
                else:
                    need = need._replace(spellings=(*need.spellings, factor.label))
            needs[leaf] = need
    return needs


def _need(leaf: Leaf, node: Node, values: JobValues, pairs: np.ndarray, lag: int) -> Need:
    spellings, plain = _names(leaf, lag)
    measure = NUMBER
    if (core := unshift(node).core).kind == "column":
        measure = values.jobs.measure(core.name, **dict(core.options))
    at_jobs = values.compute(node).values
    if isinstance(at_jobs, Categories):
        levels = all_levels(present(Categories(at_jobs.codes[pairs], at_jobs.levels)))
        return Need(spellings, plain, categorical=True, range=tuple(levels), measure=measure)
    at_pairs = at_jobs[pairs]
    finite = at_pairs[np.isfinite(at_pairs)]
    ends = extremes(finite)
    two_valued = everywhere(np.isin(finite, ends).all())
    return Need(
        spellings, plain, categorical=False, range=ends, two_valued=two_valued, measure=measure
    )


def _leaves(node: Node, offset: int = 0) -> Iterator[tuple[Leaf, Node]]:
    """Each leaf that a node reads, with the node that gives its values at job k."""
    if is_leaf(node):
        options = tuple((key, value) for key, value in node.options if key != "wall_clock")
        yield Leaf.of(node, offset), node._replace(options=options)
    elif node.kind == "shift":
        step = node.option("offset")
        # A fill is a value of the input only if nothing but C() lies between them.
        direct = is_leaf(node.inputs[0]) or node.inputs[0].kind == "factor"
        options = (("offset", step), ("fill", node.option("fill") if direct else None))
        for leaf, inner in _leaves(node.inputs[0], offset + step):
            yield leaf, node._replace(inputs=(inner,), options=options)
    else:
        for child in node.inputs:
            yield from _leaves(child, offset)


def _names(leaf: Leaf, lag: int) -> tuple[tuple[str, ...], str]:
    """The names under which a frame may give a leaf, and its plain name."""
    node, offset = leaf
    text = _write(node, lag)
    plain = node.name if node.kind == "column" or node.name == "position" else text
    names = [_shifted(text, offset, lag)]
    if offset:
        names.append(f"{'future' if offset > 0 else 'past'}({text}, {abs(offset)})")
    elif not lag:
        names.append(f"future({text})")
    return tuple(names), plain


def _shifted(text: str, offset: int, lag: int) -> str:
    """The shortest way to write `text` at that offset."""
    if offset > 0:
        return f"future({text})" if offset == lag else f"future({text}, {offset})"
    if offset < 0:
        return f"past({text})" if offset == -1 else f"past({text}, {-offset})"
    return text


def _write(node: Node, lag: int) -> str:
    if node.kind in ("column", "constant"):
        return node.name or repr(node.option("value"))
    inputs = [_write(child, lag) for child in node.inputs]
    if node.kind == "row":  # its ids were not written with C()
        inputs = [_write(x.inputs[0] if x.kind == "factor" else x, lag) for x in node.inputs]
    if node.kind == "shift":
        return _shifted(inputs[0], node.option("offset"), lag)
    if node.kind in ("operation", "function", "transform"):
        inputs += [f"{key}={value!r}" for key, value in node.options]
    return f"{node.name or 'C'}({', '.join(inputs)})"
