"""Rows of data in fixed-shape arrays, and the chunked loops over them.

A row is a job, or a whole padded panel. Rows are sorted by independent unit. An array's length is
rounded up to one of a few capacities, and the loops stop at the last real row, so new data rarely
compile again. The rows after that one are *unused rows*, and `slots` counts both kinds.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import DTypeLike

from seqbias_jax._types import Array, PyTree
from seqbias_jax.engine._reading._trace import Constants

_ALIGNMENT = 64  # bytes; the CPU backend then uses a NumPy array without copying it
WORK_SPACE = 2**29  # bytes that the work on one chunk may take
LEAST_CAPACITY = 2048  # slots; all smaller samples share their programs
_CHEAP_CAPACITY = 2**17  # slots, up to which unused rows cost little

# Rows in a chunk.
_ACCELERATOR_CHUNK = 2**17  # enough to keep an accelerator busy
_LEAST_CPU_CHUNK = 256
_MOST_CPU_CHUNK = 512
# From about 1,024 rows XLA copies a chunk on two threads. That pays only for rows in main memory.
_MAIN_MEMORY_CHUNK = 1024
_MAIN_MEMORY_SLOTS = 2**17  # beyond this, the rows are assumed not to fit in the cache
_LOOPING_CHUNK = 32  # with fewer rows, a loop's steps cost more to start than to compute
_MOST_BATCH_CHUNK = 2048
_BATCH_GROWTH = 4  # how many times longer a chunk may be for a batch of replicates
_FEWEST_CHUNKS = 8  # in an array's slots, since the last chunk does a whole chunk's work


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rows:
    """Rows `start` to `stop` of `data`, whose arrays may go on with unused rows.

    Every unused row that a chunk can reach is a copy of a real row. Masking alone would not do:
    a zero under `log` makes the derivative NaN even where the value is discarded.
    """

    data: PyTree  # each leaf is (slots, ...)
    unit: Array  # (slots,): each row's independent unit; -1 marks a row that is masked out
    # Integer scalars, or (devices,) in a `Sharded`. None for both means all slots: the loop's
    # length is then static, as reverse mode needs.
    start: Any
    stop: Any
    chunk: int = field(metadata={"static": True})  # rows in each step of a loop
    platform: str = field(default="cpu", metadata={"static": True})  # where they will be read
    # Whether the equations loop over each row, which makes a few rows worth a thread.
    looping: bool = field(default=False, metadata={"static": True})

    def example(self) -> PyTree:
        """The shape of one row."""
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), self.data)


class Chunk(NamedTuple):
    """The rows that a kernel sees in one step of a pass."""

    data: PyTree  # each leaf is (rows, ...)
    # (rows,), or (rows, replicates) for a batch: how many times each counts. It is zero on a row
    # that is unused or masked out, and on one that an earlier chunk has counted.
    weight: jax.Array
    constants: Constants


T = TypeVar("T")  # an array, or any pytree of them


def capacity(count: int, least: int = LEAST_CAPACITY) -> int:
    """The array length for `count` rows. Short lengths rise fourfold, long ones by a quarter."""
    size = least
    while size < count:
        if size < _CHEAP_CAPACITY:
            size *= 4
        else:
            power_of_two = 2 ** (size.bit_length() - 1)
            size += power_of_two // 4
    return size


def chunk_size(slots: int, platform: str = "cpu") -> int:
    """Jobs in a chunk: few enough to stay in a CPU's cache, or enough to fill an accelerator."""
    if platform != "cpu":
        return min(slots, _ACCELERATOR_CHUNK)
    if slots > _MAIN_MEMORY_SLOTS:
        return _MAIN_MEMORY_CHUNK
    return min(_MOST_CPU_CHUNK, max(_LEAST_CPU_CHUNK, slots // _FEWEST_CHUNKS))


def affordable(row_bytes: int) -> int:
    """The most rows, as a power of two, whose work fits the work space."""
    return 2 ** (max(1, WORK_SPACE // row_bytes).bit_length() - 1)


def chunked_for(rows: Rows, row_bytes: int, platform: str, looping: bool = False) -> Rows:
    """Finalised rows, in the chunks that suit a platform and equations that need `row_bytes` a row.

    `looping` is whether the equations have a loop, such as a scan over a panel's jobs.
    """
    chunk = rows.chunk if platform == "cpu" else chunk_size(len(rows.unit), platform)
    if looping:
        chunk = max(chunk, min(_LOOPING_CHUNK, len(rows.unit) // _FEWEST_CHUNKS))
    data = jax.tree.map(_contiguous, rows.data)
    chunk = min(chunk, affordable(row_bytes))
    result = replace(rows, data=data, chunk=chunk, platform=platform, looping=looping)
    if result.chunk > rows.chunk:
        _fill(result)
    return result


def _contiguous(array: np.ndarray) -> np.ndarray:
    """A view of an array's leading columns is copied once here, and not by XLA at every pass."""
    if array.flags.c_contiguous:
        return array
    copy = _aligned(array.shape, array.dtype)
    copy[:] = array
    return copy


def lengthened(rows: Rows) -> Rows:
    """The same rows in the longest chunks that they allow, which suit a batch of replicates."""
    longest = min(_BATCH_GROWTH * rows.chunk, len(rows.unit) // _FEWEST_CHUNKS, _MOST_BATCH_CHUNK)
    return replace(rows, chunk=max(rows.chunk, longest))


def _fill(rows: Rows) -> None:
    """Copy the last row into every unused row that a chunk can reach."""
    count = int(rows.stop)
    for leaf in jax.tree.leaves(rows.data):
        leaf[count : count + lengthened(rows).chunk] = leaf[count - 1]


def allocate(
    count: int, *shape: int, dtype: DTypeLike = np.float64, least: int = LEAST_CAPACITY
) -> np.ndarray:
    """Aligned zeros, for `count` rows and then unused rows. Unwritten pages take no memory."""
    return _aligned((capacity(count, least), *shape), dtype)


def _aligned(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _ALIGNMENT, np.uint8)
    skip = -raw.ctypes.data % _ALIGNMENT
    return raw[skip : skip + size].view(dtype).reshape(shape)


def stored(values: np.ndarray, least: int = LEAST_CAPACITY) -> np.ndarray:
    """A copy of `values` in an array from `allocate`."""
    array = allocate(len(values), *values.shape[1:], dtype=values.dtype, least=least)
    array[: len(values)] = values
    return array


def finalise_rows(data: PyTree, unit: Array, jobs_per_row: int = 1) -> Rows:
    """Make `Rows` of arrays from `allocate` whose first `len(unit)` rows are filled."""
    count = len(unit)
    slots = len(jax.tree.leaves(data)[0])
    chunk = min(slots, max(1, chunk_size(slots * jobs_per_row) // jobs_per_row))
    units = _aligned((slots,), np.int32)
    units[:count] = unit
    units[count:] = unit[-1]  # so that they stay sorted
    rows = Rows(data, units, np.int64(0), np.int64(count), chunk)
    _fill(rows)
    return rows


def sum_chunks(
    kernel: Callable[[Chunk], T], rows: Rows, weights: Array | None, constants: Constants
) -> T:
    """Add up what `kernel` gives for each chunk. `weights` are as in a `Sample`."""
    return _fold(
        kernel,
        rows,
        weights,
        constants,
        total_shape=lambda shape: shape,
        merge=lambda total, value, slot, unit: total + value,
    )


def sum_by_unit(kernel: Callable[[Chunk], T], rows: Rows, constants: Constants, n_units: int) -> T:
    """Add up what `kernel` gives for each row, unit by unit."""
    return _fold(
        kernel,
        rows,
        None,
        constants,
        total_shape=lambda shape: (n_units, *shape[1:]),
        merge=lambda total, value, slot, unit: total.at[unit].add(value, mode="clip"),
    )


def map_rows(kernel: Callable[[Chunk], T], rows: Rows, constants: Constants) -> T:
    """What `kernel` gives for each row, in arrays as long as the data's."""
    return _fold(
        kernel,
        rows,
        None,
        constants,
        total_shape=lambda shape: (len(rows.unit), *shape[1:]),
        merge=lambda total, value, slot, _: lax.dynamic_update_slice_in_dim(total, value, slot, 0),
    )


def of_unit(rows: Rows, unit: jax.Array, chunk: int) -> Rows:
    """One unit's rows, in chunks small enough not to waste work on its neighbours."""
    edges = jnp.searchsorted(rows.unit, jnp.stack([unit, unit + 1]).astype(rows.unit.dtype))
    start, stop = jnp.clip(edges.astype(int), rows.start, rows.stop)
    return replace(rows, start=start, stop=stop, chunk=max(1, chunk))


def _fold(
    kernel: Callable[[Chunk], T],
    rows: Rows,
    weights: Array | None,
    constants: Constants,
    total_shape: Callable[[tuple[int, ...]], tuple[int, ...]],
    merge: Callable[[jax.Array, jax.Array, jax.Array, jax.Array], jax.Array],
) -> T:
    """The one loop over chunks.

    Each of the kernel's results has a total, which starts as zeros of `total_shape(its shape)`.
    `merge` takes that total, a chunk's result, the chunk's first slot and its rows' units.
    """
    slots, size = len(rows.unit), rows.chunk
    start, stop = (0, slots) if rows.start is None else (rows.start, rows.stop)
    replicates = () if weights is None else weights.shape[1:]

    # Traced once, for both the shape of the total and the loop's body.
    body, shapes = jax.make_jaxpr(
        lambda data, weight: kernel(Chunk(data, weight, constants)), return_shape=True
    )(
        jax.tree.map(lambda x: jax.ShapeDtypeStruct((size, *x.shape[1:]), x.dtype), rows.data),
        jax.ShapeDtypeStruct((size, *replicates), jnp.float64),
    )
    outputs, structure = jax.tree.flatten(shapes)

    def step(i: jax.Array, totals: list[jax.Array]) -> list[jax.Array]:
        first_row = start + i * size
        # A chunk that would pass the arrays' end is moved back, over rows already counted.
        first_slot = jnp.minimum(first_row, slots - size)
        *data, unit = (
            lax.dynamic_slice_in_dim(x, first_slot, size, allow_negative_indices=False)
            for x in (*jax.tree.leaves(rows.data), rows.unit)
        )
        index = first_slot + jnp.arange(size)
        live = (index >= first_row) & (index < stop) & (unit >= 0)
        if replicates:
            live = live[:, None]
        counts = 1.0 if weights is None else jnp.asarray(weights).at[unit].get(mode="clip")
        values = jax.core.eval_jaxpr(body.jaxpr, body.consts, *data, jnp.where(live, counts, 0.0))
        return [merge(t, v, first_slot, unit) for t, v in zip(totals, values, strict=True)]

    zeros = [jnp.zeros(total_shape(output.shape), output.dtype) for output in outputs]
    n_chunks = (stop - start + size - 1) // size
    return jax.tree.unflatten(structure, lax.fori_loop(0, n_chunks, step, zeros))
