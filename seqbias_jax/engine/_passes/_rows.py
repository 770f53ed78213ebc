"""Rows of data in fixed-shape arrays, and the chunked loops over them.

A row is a job, or a whole padded panel. Rows are sorted by independent unit. Arrays are rounded
up to a few capacities and the loops stop at the last real row, so new data rarely compile again.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_ALIGNMENT = 64  # bytes; the CPU backend then uses a NumPy array without copying it
WORK_SPACE = 2**29  # bytes that the work on one chunk may take
_LONGEST = 2**17  # rows; enough to fill an accelerator


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rows:
    """Rows `start` to `stop` of `data`; None for both means all rows.

    Every slot that a chunk can reach holds a copy of a real row. Masking alone would not do:
    a zero under `log` makes the derivative NaN even where the value is discarded.
    """

    data: Any
    unit: Any  # -1 marks padding
    start: Any
    stop: Any
    chunk: int = field(metadata={"static": True})
    platform: str = field(default="cpu", metadata={"static": True})  # where they will be read

    def example(self) -> Any:
        """The shape of one row."""
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), self.data)


class Chunk(NamedTuple):
    data: Any
    weight: Any  # zero on padding; for a batch of replicates, rows × replicates
    constants: Any


Kernel = Callable[[Chunk], Any]


def capacity(count: int, least: int = 2048) -> int:
    """The array length for `count` rows: coarse while that is cheap, then within a quarter."""
    size = least
    while size < count:
        size += 3 * size if size < 2**17 else 2 ** (size.bit_length() - 3)
    return size


def chunk_size(slots: int, platform: str = "cpu") -> int:
    """Jobs a step: few enough to stay in a CPU's cache, or enough to fill an accelerator."""
    if platform == "cpu":
        # From about 1,024 rows XLA copies a chunk on two threads, which pays only from main memory.
        return 1024 if slots > 2**17 else min(512, max(256, slots // 8))
    return min(slots, _LONGEST)


def affordable(row_bytes: int) -> int:
    """The most rows, as a power of two, whose work fits the work space."""
    return 2 ** (max(1, WORK_SPACE // row_bytes).bit_length() - 1)


def fitted(rows: Rows, row_bytes: int, platform: str) -> Rows:
    """Sealed rows, in the chunks that suit a platform and equations that need `row_bytes` a row."""
    chunk = rows.chunk if platform == "cpu" else chunk_size(len(rows.unit), platform)
    data = jax.tree.map(_contiguous, rows.data)
    result = replace(rows, data=data, chunk=min(chunk, affordable(row_bytes)), platform=platform)
    if result.chunk > rows.chunk:
        _fill(result)
    return result


def _contiguous(array: np.ndarray) -> np.ndarray:
    """A view that leaves out spare columns is copied once here, and not by XLA at every pass."""
    if array.flags.c_contiguous:
        return array
    copy = _aligned(array.shape, array.dtype)
    copy[:] = array
    return copy


def lengthened(rows: Rows) -> Rows:
    """The same rows in the longest chunks that they allow, which suit a batch of replicates."""
    return replace(rows, chunk=max(rows.chunk, min(4 * rows.chunk, len(rows.unit) // 8, 2048)))


def _fill(rows: Rows) -> None:
    """Copy the last row into every later slot that a chunk can reach."""
    count = int(rows.stop)
    for leaf in jax.tree.leaves(rows.data):
        leaf[count : count + lengthened(rows).chunk] = leaf[count - 1]


def allocate(count: int, *shape: int, dtype: Any = np.float64, least: int = 2048) -> np.ndarray:
    """An aligned array with room for `count` rows. Pages never written take no memory."""
    return _aligned((capacity(count, least), *shape), dtype)


def _aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _ALIGNMENT, np.uint8)
    skip = -raw.ctypes.data % _ALIGNMENT
    return raw[skip : skip + size].view(dtype).reshape(shape)


def stored(values: np.ndarray, least: int = 2048) -> np.ndarray:
    """A copy of `values` in an array from `allocate`."""
    array = allocate(len(values), *values.shape[1:], dtype=values.dtype, least=least)
    array[: len(values)] = values
    return array


def seal(data: Any, unit: np.ndarray, jobs_per_row: int = 1) -> Rows:
    """Make `Rows` of arrays from `allocate` whose first `len(unit)` rows are filled."""
    count, slots = len(unit), len(jax.tree.leaves(data)[0])
    chunk = min(slots, max(1, chunk_size(slots * jobs_per_row) // jobs_per_row))
    units = _aligned((slots,), np.int32)
    units[:count], units[count:] = unit, unit[-1]
    rows = Rows(data, units, np.int64(0), np.int64(count), chunk)
    _fill(rows)
    return rows


def sum_chunks(kernel: Kernel, rows: Rows, weights: Any, constants: Any) -> Any:
    """Add up what `kernel` gives for each chunk."""
    return _fold(
        kernel,
        rows,
        weights,
        constants,
        lambda shape: shape,
        lambda total, value, begin, unit: total + value,
    )


def sum_by_unit(kernel: Kernel, rows: Rows, constants: Any, n_units: int) -> Any:
    """Add up what `kernel` gives for each row, unit by unit."""
    return _fold(
        kernel,
        rows,
        None,
        constants,
        lambda shape: (n_units, *shape[1:]),
        lambda total, value, begin, unit: total.at[unit].add(value, mode="clip"),
    )


def map_rows(kernel: Kernel, rows: Rows, constants: Any) -> Any:
    """What `kernel` gives for each row, in the rows' own slots."""
    return _fold(
        kernel,
        rows,
        None,
        constants,
        lambda shape: (len(rows.unit), *shape[1:]),
        lambda total, value, begin, unit: lax.dynamic_update_slice_in_dim(total, value, begin, 0),
    )


def of_unit(rows: Rows, unit: Any, chunk: int) -> Rows:
    """One unit's rows, in chunks small enough not to waste work on its neighbours."""
    edges = jnp.searchsorted(rows.unit, jnp.stack([unit, unit + 1]).astype(rows.unit.dtype))
    start, stop = jnp.clip(edges.astype(int), rows.start, rows.stop)
    return replace(rows, start=start, stop=stop, chunk=max(1, chunk))


def _fold(
    kernel: Kernel,
    rows: Rows,
    weights: Any,
    constants: Any,
    shaped: Callable[[tuple[int, ...]], tuple[int, ...]],
    merge: Callable[..., Any],
) -> Any:
    slots, size = len(rows.unit), rows.chunk
    start, stop = (0, slots) if rows.start is None else (rows.start, rows.stop)

    batched = weights is not None and weights.ndim > 1

    # Traced once, for both the shape of the total and the loop's body.
    body, shapes = jax.make_jaxpr(
        lambda data, weight: kernel(Chunk(data, weight, constants)), return_shape=True
    )(
        jax.tree.map(lambda x: jax.ShapeDtypeStruct((size, *x.shape[1:]), x.dtype), rows.data),
        jax.ShapeDtypeStruct((size, *jnp.shape(weights)[1:]) if batched else (size,), jnp.float64),
    )
    outputs, structure = jax.tree.flatten(shapes)

    def step(i: Any, totals: list[Any]) -> list[Any]:
        first = start + i * size
        begin = jnp.minimum(first, slots - size)
        *data, unit = (
            lax.dynamic_slice_in_dim(x, begin, size, allow_negative_indices=False)
            for x in (*jax.tree.leaves(rows.data), rows.unit)
        )
        index = begin + jnp.arange(size)
        live = (index >= first) & (index < stop) & (unit >= 0)
        live = live[:, None] if batched else live
        weight = jnp.where(live, 1.0 if weights is None else weights.at[unit].get(mode="clip"), 0.0)
        values = jax.core.eval_jaxpr(body.jaxpr, body.consts, *data, weight)
        return [merge(t, v, begin, unit) for t, v in zip(totals, values, strict=True)]

    zeros = [jnp.zeros(shaped(output.shape), output.dtype) for output in outputs]
    return jax.tree.unflatten(
        structure, lax.fori_loop(0, (stop - start + size - 1) // size, step, zeros)
    )
