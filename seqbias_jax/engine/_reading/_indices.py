"""Refusing a constant index past an array's end, which JAX would clamp in silence.

Only what is certain is refused: a read at an index that is written out. JAX documents that a write
past the end is dropped, and an index that is computed may be masked afterwards.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from seqbias_jax._errors import SpecificationError
from seqbias_jax._types import Array
from seqbias_jax.engine._reading._jaxprs import aval, inner_jaxprs, is_literal

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr, JaxprEqn


class _Slices(NamedTuple):
    """What an operation reads along one axis of its first argument."""

    axis: int
    starts: np.ndarray
    width: int


def _broadcast(
    x: np.ndarray, *, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: object
) -> np.ndarray:
    new = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, new), shape)


# What JAX does to a written index on its way to the array. NumPy repeats it.
_FOLDED: dict[str, Callable[..., np.ndarray]] = {
    "add": lambda x, y, **_: x + y,
    "lt": lambda x, y, **_: x < y,
    "select_n": lambda which, *cases, **_: np.choose(which.astype(int), cases),
    "convert_element_type": lambda x, *, new_dtype, **_: x.astype(new_dtype),
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *x, dimension, **_: np.concatenate(x, dimension),
}


def check_indices(jaxpr: "Jaxpr", consts: Sequence[Array] = ()) -> None:
    """Follow the integers that are known before any data, and check each that is an index."""
    known = {
        var: value
        for var, value in zip(jaxpr.constvars, consts, strict=False)
        if isinstance(value, np.ndarray)
    }
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        inputs = [np.asarray(x.val) if is_literal(x) else known.get(x) for x in eqn.invars]
        if name in _FOLDED and all(x is not None and x.dtype.kind in "biu" for x in inputs):
            known[eqn.outvars[0]] = np.asarray(_FOLDED[name](*inputs, **eqn.params))
        for slices in _known_slices(eqn, inputs):
            _check_inside(slices, aval(eqn.invars[0]).shape)
        for inner in inner_jaxprs(eqn):
            check_indices(inner)


def _check_inside(slices: _Slices, shape: tuple[int, ...]) -> None:
    starts, length = slices.starts, shape[slices.axis]
    outside = starts[(starts < 0) | (starts + slices.width > length)]
    if not outside.size:
        return
    # JAX has already added the length to an index that the user wrote as negative.
    written = outside[0] - length if outside[0] < 0 else outside[0]
    raise SpecificationError(
        f"The estimating function uses the index {written} on an axis of length "
        f"{length}, in an array of shape {shape}. Indices count from 0. Check "
        "that one, and the lengths of theta and of the data's vectors."
    )


def _known_slices(eqn: "JaxprEqn", inputs: Sequence[np.ndarray | None]) -> Iterator[_Slices]:
    """`inputs` has the value of each of the operation's arguments, or None if it is not known."""
    name, params = eqn.primitive.name, eqn.params
    if name == "dynamic_slice":
        for axis, (start, width) in enumerate(zip(inputs[1:], params["slice_sizes"], strict=True)):
            if start is not None:
                yield _Slices(axis, start, width)
        return
    if len(inputs) < 2 or (indices := inputs[1]) is None:
        return
    # With `mode=`, the user has said what an index past the end should give.
    if name == "gather" and params["mode"].name == "PROMISE_IN_BOUNDS":
        for i, axis in enumerate(params["dimension_numbers"].start_index_map):
            yield _Slices(axis, indices[..., i], params["slice_sizes"][axis])
