"""Refusing a constant index past an array's end, which JAX would clamp or drop in silence."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from seqbias_jax._errors import SpecificationError
from seqbias_jax.engine._reading._structure import inner_jaxprs, is_literal

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr


def _broadcast(x: Any, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> Any:
    new = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, new), shape)


# What JAX does to an index on its way to the array. NumPy repeats it without compiling.
_FOLDED: dict[str, Callable[..., Any]] = {
    "add": lambda x, y, **_: x + y,
    "sub": lambda x, y, **_: x - y,
    "lt": lambda x, y, **_: x < y,
    "select_n": lambda which, *cases, **_: np.choose(which.astype(int), cases),
    "convert_element_type": lambda x, **_: x,
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *x, dimension, **_: np.concatenate(x, dimension),
    "iota": lambda *, shape, dimension, **_: np.indices(shape)[dimension],
}


def check_indices(jaxpr: "Jaxpr", consts: Sequence[Any] = ()) -> None:
    known = {
        var: value
        for var, value in zip(jaxpr.constvars, consts, strict=False)
        if isinstance(value, np.ndarray)
    }
    eqn: Any
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        given = [np.asarray(x.val) if is_literal(x) else known.get(x) for x in eqn.invars]
        if name in _FOLDED and all(x is not None and x.dtype.kind in "biu" for x in given):
            known[eqn.outvars[0]] = np.asarray(_FOLDED[name](*given, **eqn.params))
        for axis, index, width in _reads(eqn, given):
            shape = eqn.invars[0].aval.shape
            if (outside := index[(index < 0) | (index + width > shape[axis])]).size:
                written = outside[0] - shape[axis] * (outside[0] < 0)
                raise SpecificationError(
                    f"The estimating function uses the index {written} on an axis of length "
                    f"{shape[axis]}, in an array of shape {shape}. Indices count from 0. Check "
                    "that one, and the lengths of theta and of the data's vectors."
                )
        for inner in inner_jaxprs(eqn):
            check_indices(inner)


def _reads(eqn: Any, given: list[Any]) -> list[tuple[int, np.ndarray, int]]:
    """The axis, the known starts and the width of each slice that an operation takes."""
    name, params = eqn.primitive.name, eqn.params
    if name == "dynamic_slice":
        found = enumerate(zip(given[1:], params["slice_sizes"], strict=True))
        return [(axis, start, width) for axis, (start, width) in found if start is not None]
    if len(given) < 2 or given[1] is None:
        return []
    # With `mode=`, the user has said what an index past the end should give.
    if name == "gather" and params["mode"].name == "PROMISE_IN_BOUNDS":
        axes = enumerate(params["dimension_numbers"].start_index_map)
        return [(axis, given[1][..., i], params["slice_sizes"][axis]) for i, axis in axes]
    if name.startswith("scatter") and params["mode"].name != "CLIP":
        axes = enumerate(params["dimension_numbers"].scatter_dims_to_operand_dims)
        return [(axis, given[1][..., i], 1) for i, axis in axes]
    return []
