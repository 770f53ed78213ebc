"""A pytree of parameters, with labels in the order in which the user wrote it."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from numbers import Real
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
import pandas as pd

from seqbias_jax._errors import SpecificationError, listing, suggestion
from seqbias_jax._types import Array, PyTree
from seqbias_jax.engine import Bounds, Stage, Theta

T = TypeVar("T")
# What `stages=` takes: θ's keys, in groups that are solved one after another.
DeclaredStages: TypeAlias = Sequence[Sequence[str]]
# JAX's keys from the top of a pytree to a leaf. Each kind of node has a class of key.
_Path: TypeAlias = tuple[Any, ...]


def flattened(theta: Theta) -> np.ndarray:
    """θ's blocks as one vector, in JAX's order."""
    return np.concatenate([np.ravel(block) for block in theta])


class Parameters:
    """A user's θ, in two orders: JAX's, which sorts a dict's keys, and the one that they wrote.

    A *block* is a leaf of θ, and is numbered in JAX's order.
    """

    structure: jax.tree_util.PyTreeDef
    shapes: list[tuple[int, ...]]  # of each block
    order: np.ndarray  # `flat[order]` takes a flat θ from JAX's order to the user's
    flat_labels: list[str]  # in JAX's order
    labels: list[str]  # in the user's

    def __init__(self, theta: PyTree) -> None:
        self._written = theta
        leaves, self.structure = jax.tree.flatten_with_path(theta)
        self._paths: list[_Path] = [path for path, _ in leaves]
        self._leaves = [leaf for _, leaf in leaves]
        self.shapes = [np.shape(leaf) for leaf in self._leaves]
        ends = np.cumsum([0, *(int(np.prod(shape)) for shape in self.shapes)])
        if not ends[-1]:
            raise SpecificationError("theta holds no parameters.")
        self._spans = [slice(first, end) for first, end in pairwise(ends)]  # in the flat θ
        places = np.arange(ends[-1])
        written = [self._paths.index(path) for path in _walk(theta, ())]
        self.order = np.concatenate([places[self._spans[block]] for block in written])
        self.flat_labels = [label for block in range(len(leaves)) for label in self._labels(block)]
        self.labels = [self.flat_labels[place] for place in self.order]

    def start(self) -> PyTree:
        """θ with float64 arrays for leaves."""
        try:
            leaves = [np.array(leaf, np.float64) for leaf in self._leaves]
        except (TypeError, ValueError) as error:
            raise SpecificationError("theta must be a pytree of numbers and arrays.") from error
        if not all(np.isfinite(leaf).all() for leaf in leaves):
            raise SpecificationError("theta must be finite.")
        return jax.tree.unflatten(self.structure, leaves)

    def tree(self, values: Array) -> PyTree:
        """Values in the user's order, in the shape of θ."""
        flat = values[np.argsort(self.order)]
        leaves = [
            flat[span].reshape(shape) for span, shape in zip(self._spans, self.shapes, strict=True)
        ]
        return _as_written(jax.tree.unflatten(self.structure, leaves), self._written)

    def bounds(self, bounds: tuple[PyTree, PyTree] | None) -> Bounds | None:
        """The user's `bounds=` as two flat vectors, in JAX's order."""
        if bounds is None:
            return None
        try:
            low, high = bounds
            low = self._flat_bound(low, -np.inf)
            high = self._flat_bound(high, np.inf)
        except SpecificationError:
            raise
        except (TypeError, ValueError) as error:
            raise SpecificationError(
                "`bounds=` must be (low, high), each a number or of the same structure as theta."
            ) from error
        start = flattened(jax.tree.leaves(self.start()))
        outside = ~((low < start) & (start < high))
        if outside.any():
            raise SpecificationError(
                "theta must start strictly inside `bounds=`, and it does not in "
                f"{listing(np.array(self.flat_labels)[outside])}. Change the start or the bounds."
            )
        return low, high

    def _flat_bound(self, bound: PyTree, absent: float) -> np.ndarray:
        """One side's bound on each parameter. `absent` stands wherever the user gave none."""
        parts = zip(_bounds_by_leaf(self._written, bound), self.shapes, strict=True)
        flat = flattened([np.broadcast_to(np.asarray(x, float), shape) for x, shape in parts])
        return np.where(np.isnan(flat), absent, flat)  # NumPy turns None into NaN

    def blocks(self, stages: DeclaredStages | None) -> list[Stage] | None:
        """The blocks of each declared stage."""
        if stages is None:
            return None
        if not isinstance(self._written, dict):
            raise SpecificationError("`stages=` names the keys of theta, which must be a dict.")
        groups = [[stage] if isinstance(stage, str) else list(stage) for stage in stages]
        named = [key for group in groups for key in group]
        for key in named:
            if key not in self._written:
                raise SpecificationError(
                    f"`stages=` names {key!r}, which theta lacks.{suggestion(key, self._written)}"
                )
        if wrong := [key for key in self._written if named.count(key) != 1]:
            raise SpecificationError(f"`stages=` must name {listing(wrong)} exactly once.")
        return [
            tuple(block for block, path in enumerate(self._paths) if path[0].key in group)
            for group in groups
        ]

    def name(self, block: int) -> str:
        """The block's path, such as "beta", "model.slopes[0]" or "theta[1]"."""
        text = ""
        for key in self._paths[block]:
            if hasattr(key, "idx"):
                text += f"[{key.idx}]"
            else:
                text += "." + jax.tree_util.keystr((key,), simple=True)
        return text[1:] if text.startswith(".") else "theta" + text

    def _labels(self, block: int) -> list[str]:
        name = self.name(block)
        leaf = self._leaves[block]
        if isinstance(leaf, pd.Series):
            is_all_of_theta = not self._paths[block]
            return [str(item) if is_all_of_theta else f"{name}[{item}]" for item in leaf.index]
        if not self.shapes[block]:
            return [name]
        return [f"{name}[{','.join(map(str, at))}]" for at in np.ndindex(self.shapes[block])]


def _bounds_by_leaf(node: PyTree, bound: PyTree) -> Iterator[object]:
    """The bound on each leaf under a node of θ, in JAX's order. One number serves a whole node."""
    if isinstance(node, dict | pd.Series) and isinstance(bound, dict | pd.Series):
        names = list(node.keys())
        for name in bound.keys():  # noqa: SIM118  (a Series would give its values)
            if name not in names:
                raise SpecificationError(
                    f"`bounds=` names {name!r}, which theta lacks.{suggestion(name, names)}"
                )
        by_name = {name: bound.get(name) for name in names}
        bound = list(by_name.values()) if isinstance(node, pd.Series) else type(node)(by_name)
    structure: Any  # JAX's declared type hides its methods
    children, structure = jax.tree.flatten(node, is_leaf=lambda x: x is not node)
    if len(children) == 1 and children[0] is node:  # it is a leaf
        yield bound
        return
    is_single = not isinstance(bound, list | tuple | dict) and np.ndim(bound) == 0
    is_single &= jax.tree_util.all_leaves([bound]) or bound is None
    parts = [bound] * len(children) if is_single else structure.flatten_up_to(bound)
    for child, part in zip(children, parts, strict=True):
        yield from _bounds_by_leaf(child, part)


def with_lists_as_needed(use: Callable[[PyTree], T], theta: PyTree) -> T:
    """A list in θ is a pytree of scalars wherever the equations take it so, and else a vector."""
    try:
        return use(theta)
    except (TypeError, AttributeError, SpecificationError):
        if (with_vectors := _lists_as_arrays(theta)) is None:
            raise
        return use(with_vectors)


def _lists_as_arrays(theta: PyTree) -> PyTree | None:
    """θ with each list of numbers as one array, or None if it has no such list."""
    if not any(map(_is_list_of_numbers, jax.tree.leaves(theta, is_leaf=_is_list_of_numbers))):
        return None
    changed = jax.tree.map(
        lambda node: np.array(node, float) if _is_list_of_numbers(node) else node,
        theta,
        is_leaf=_is_list_of_numbers,
    )
    return _as_written(changed, theta)


def _is_list_of_numbers(node: object) -> bool:
    """It may be nested, as a matrix is."""
    if not isinstance(node, list) or not node:
        return False
    return all(isinstance(item, Real) for item in node) or all(map(_is_list_of_numbers, node))


def _walk(node: PyTree, path: _Path) -> Iterator[_Path]:
    """The leaves' paths, dicts in their own order."""
    if type(node) is dict:
        for key, child in node.items():
            yield from _walk(child, (*path, jax.tree_util.DictKey(key)))
        return
    children, _ = jax.tree.flatten_with_path(node, is_leaf=lambda x: x is not node)
    for step, child in children:
        if not step:  # the node is itself a leaf
            yield path
        else:
            yield from _walk(child, (*path, *step))


def _as_written(tree: PyTree, written: PyTree) -> PyTree:
    """`tree`, with its dicts' keys in the order that they have in `written`."""
    if type(written) is dict:
        return {key: _as_written(tree[key], child) for key, child in written.items()}
    return tree
