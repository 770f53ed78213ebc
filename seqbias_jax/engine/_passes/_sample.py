"""Passes over a sample, wherever its rows are: one device, a mesh, or the host's memory.

Everything above this module sees only `sum_rows` and its siblings, so Newton, the sandwich and
the bootstrap are each written once. If a sample's parts are `OnHost`, the host runs those
algorithms and only the passes are compiled. Otherwise they are traced, and compiled whole.

`for_each` and `map_passes` make many passes together, as far as the device allows.
`StageEquations` offers one stage's passes as plain functions of a NumPy vector.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial, reduce, wraps
from operator import itemgetter
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

import seqbias_jax.engine._passes._kernels as kernels
from seqbias_jax._runtime.threads import in_blocks, in_slow_blocks, quiet_blas
from seqbias_jax._types import Array
from seqbias_jax.engine._passes._arithmetic import COMPILED, ON_HOST, Control
from seqbias_jax.engine._passes._rows import (
    Chunk,
    Rows,
    lengthened,
    map_rows,
    of_unit,
    sum_by_unit,
    sum_chunks,
)
from seqbias_jax.engine._programs._compile import compiled
from seqbias_jax.engine._reading._structure import Stage
from seqbias_jax.engine._reading._trace import Constants, RuntimeConstants, Theta, Traced

P = ParamSpec("P")

AXIS = "shards"  # the name of a mesh's one axis
# When single units are summed, a whole chunk would be mostly other units' rows.
_CPU_UNIT_SPLIT = 32  # a CPU takes this many steps for the rows of one chunk
_ACCELERATOR_UNIT_CHUNK = 64  # rows of each unit a step, as it takes many units at once
_LOOPING_BLOCK = 4  # chunks that a thread takes at a time, where the equations have a loop

# A function and then its static arguments, to be called as function(*static, *others). Unlike a
# `partial`, equal ones hash alike, so it can key a program. A *kernel* is one whose other arguments
# start with a `Chunk`. It may give any pytree of arrays, which is why a pass returns `Any`.
StaticCall = tuple[Any, ...]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sharded:
    """Each device's rows, laid end to end; `start` and `stop` have an entry for each device."""

    rows: Rows
    mesh: Mesh = field(metadata={"static": True})


Part = Rows | Sharded  # rows of one shape, as one program reads them


@dataclass(frozen=True, eq=False)
class OnHost:
    """Rows that stay in the host's memory, are streamed to devices, or are a process's share."""

    blocks: Callable[[], Iterator[Part]]  # this process's rows, anew for each pass
    gather: Callable[[object], Sequence[object]]  # every process's sum, given this one's


class Sample(NamedTuple):
    """All that a pass reads besides its kernel's arguments."""

    parts: tuple[Part, ...] | OnHost  # a tuple has one for each row shape
    constants: Constants
    # (unit slots,), or (unit slots, replicates) for a batch: how many times each unit counts.
    weights: Array | None = None
    # (flat θ,): marks the parameters of padded columns, which stay at zero.
    padding: Array | None = None

    @property
    def control(self) -> Control:
        return ON_HOST if isinstance(self.parts, OnHost) else COMPILED


def with_runtime_constants(sample: Sample, runtime_constants: RuntimeConstants | None) -> Sample:
    return sample._replace(constants=sample.constants._replace(runtime=runtime_constants))


def _rows_of(part: Part) -> Rows:
    return part.rows if isinstance(part, Sharded) else part


@contextmanager
def running() -> Iterator[None]:
    """The context for any work on a sample. As under XLA, a NaN is a value and not a warning."""
    with jax.enable_x64(True), np.errstate(all="ignore"), quiet_blas():
        yield


def on_host_or_compiled(static: int) -> Callable[[Callable[P, object]], Callable[P, Any]]:
    """Run a function of a sample on the host if its parts are `OnHost`, and otherwise compile it.

    Its arguments go by position, and the first `static` are static. Either way, it returns what the
    function does, with NumPy's arrays in place of JAX's.
    """

    def decorate(function: Callable[..., object]) -> Callable[..., object]:
        program = compiled(static)(function)

        @wraps(function)
        def run(*arguments: object) -> object:
            sample = next(each for each in arguments if isinstance(each, Sample))
            with running():
                if isinstance(sample.parts, OnHost):
                    return function(*arguments)
                return jax.device_get(program(*arguments))

        run.program = program.program  # type: ignore[attr-defined]
        return run

    return decorate


def sum_rows(sample: Sample, kernel: StaticCall, *args: object) -> Any:
    """The weighted sum of a kernel over all chunks."""
    return _added(sample, (_sum, kernel), args)


def by_unit(n_units: int, sample: Sample, kernel: StaticCall, *args: object) -> Any:
    """Each unit's sum of a kernel's per-row values, on a leading axis of shards to be added."""
    return _added(sample, (_by_unit, kernel, n_units), args)


def by_chosen_unit(sample: Sample, units: Array, kernel: StaticCall, *args: object) -> Any:
    """`sum_rows` for each of a few units alone, on a leading axis of shards to be added."""
    return _added(sample, (_by_chosen_unit, kernel), (units, *args))


def by_row(sample: Sample, kernel: StaticCall, *args: object) -> Any:
    """A kernel's value for each of this process's rows, on the host."""
    pieces = []
    for part in sample.parts.blocks() if isinstance(sample.parts, OnHost) else sample.parts:
        rows = _rows_of(part)
        values = _on_host((_by_row, kernel), part, sample._replace(weights=None), args)
        ranges = zip(np.atleast_1d(rows.start), np.atleast_1d(rows.stop), strict=True)
        for shard, (start, stop) in enumerate(ranges):
            pieces.append(jax.tree.map(itemgetter((shard, slice(start, stop))), values))
    return pieces[0] if len(pieces) == 1 else jax.tree.map(lambda *x: np.concatenate(x), *pieces)


def _bound(kernel: StaticCall, args: Sequence[object]) -> Callable[[Chunk], object]:
    function, *static = kernel
    return lambda chunk: function(*static, chunk, *args)


# The four loops that `_on_part` can run. After its static arguments, each takes one device's rows,
# the weights, the constants and the kernel's arguments.


def _sum(
    kernel: StaticCall,
    rows: Rows,
    weights: Array | None,
    constants: Constants,
    args: Sequence[object],
) -> object:
    return sum_chunks(_bound(kernel, args), rows, weights, constants)


def _by_unit(
    kernel: StaticCall,
    n_units: int,
    rows: Rows,
    _: object,
    constants: Constants,
    args: Sequence[object],
) -> object:
    return sum_by_unit(_bound(kernel, args), rows, constants, n_units)


def _by_chosen_unit(
    kernel: StaticCall, rows: Rows, _: object, constants: Constants, args: Sequence[Any]
) -> object:
    units, *kernel_args = args

    def one(chunk: int, unit: jax.Array) -> object:
        return _sum(kernel, of_unit(rows, unit, chunk), None, constants, kernel_args)

    if rows.platform == "cpu":
        return lax.map(partial(one, rows.chunk // _CPU_UNIT_SPLIT), units)
    return jax.vmap(partial(one, min(_ACCELERATOR_UNIT_CHUNK, rows.chunk // len(units))))(units)


def _by_row(
    kernel: StaticCall, rows: Rows, _: object, constants: Constants, args: Sequence[object]
) -> object:
    return map_rows(_bound(kernel, args), rows, constants)


def _on_part(loop: StaticCall, part: Part, *shared: object) -> object:
    """Run a loop on each shard. Only plain sums cross devices; other results stay stacked."""
    function, *static = loop
    summed = function is _sum

    def local(rows: Rows, *shared: object) -> object:
        result = function(*static, rows, *shared)
        return result if summed else jax.tree.map(lambda x: x[None], result)

    if isinstance(part, Rows):
        return local(part, *shared)

    def shard(rows: Rows, *shared: object) -> object:
        result = local(replace(rows, start=rows.start[0], stop=rows.stop[0]), *shared)
        return lax.psum(result, AXIS) if summed else result

    split, whole = PartitionSpec(AXIS), PartitionSpec()
    return jax.shard_map(
        shard,
        mesh=part.mesh,
        in_specs=(split, *[whole] * len(shared)),
        out_specs=whole if summed else split,
        check_vma=False,
    )(part.rows, *shared)


_compiled = compiled(static=1)(_on_part)
_compiled_quickly = compiled(static=1, quickly=True)(_on_part)


def _on_host(loop: StaticCall, part: Part, sample: Sample, args: Sequence[object]) -> object:
    """`_on_part` as a program of its own, with its result in NumPy's arrays."""
    # A problem is padded to save compiling time, so its passes are compiled quickly too.
    program = _compiled if sample.padding is None else _compiled_quickly
    # Fetching each result also keeps a second block from being queued on the device.
    return jax.tree.map(np.asarray, program(loop, part, sample.weights, sample.constants, args))


def _added(sample: Sample, loop: StaticCall, args: Sequence[object]) -> object:
    """A loop's results, added over the parts and over the processes."""
    add = partial(jax.tree.map, sample.control.xp.add)
    if not isinstance(sample.parts, OnHost):
        shared = sample.weights, sample.constants, args
        return reduce(add, [_on_part(loop, part, *shared) for part in sample.parts])
    sums = (each for part in sample.parts.blocks() for each in _on_cores(loop, part, sample, args))
    return reduce(add, sample.parts.gather(reduce(add, sums)))


def _on_cores(loop: StaticCall, part: Part, sample: Sample, args: Sequence[object]) -> list[object]:
    """A part's sum, in pieces. One program keeps to about one core, so many rows get threads."""
    in_memory = isinstance(part, Rows) and isinstance(part.unit, np.ndarray)
    # Replicates have threads of their own, and the other loops' results are too large to repeat.
    if not in_memory or sample.weights is not None or loop[0] is not _sum:
        return [_on_host(loop, part, sample, args)]
    assert isinstance(part, Rows)
    if part.looping and loop[1][0] is kernels.residual:
        part = lengthened(part)  # with no derivatives to hold, more rows fit in the cache

    def piece(rows: slice) -> object:
        some = replace(part, start=part.start + rows.start, stop=part.start + rows.stop)
        with jax.enable_x64(True):  # each thread has its own setting
            return _on_host(loop, some, sample, args)

    count = int(part.stop - part.start)
    if part.looping:
        return in_slow_blocks(piece, count, _LOOPING_BLOCK * part.chunk)
    return in_blocks(piece, count)


# Pytrees of arrays. A batch of them is the same pytree, with a leading axis on each leaf.
Item = TypeVar("Item")
Result = TypeVar("Result")


def _count(batch: object) -> int:
    return len(jax.tree.leaves(batch)[0])


def select(batch: Item, index: int | np.ndarray) -> Item:
    """One item of a batch, or a batch of some."""
    return jax.tree.map(itemgetter(index), batch)


def map_batch(sample: Sample, function: Callable[[Item], Result], items: Item) -> Result:
    """`vmap`, or a loop if the host runs it."""
    if not isinstance(sample.parts, OnHost):
        return jax.vmap(function)(items)
    results = [function(select(items, i)) for i in range(_count(items))]
    return jax.tree.map(lambda *x: np.stack(x), *results)


def map_passes(sample: Sample, function: Callable[[Sample, Item], Result], items: Item) -> Result:
    """`function(sample, item)` for each item, where each call makes Jacobian passes of its own.

    A CPU takes them in turn, since a batch would not fit in its cache. On an accelerator each step
    of a loop waits for the host, so it takes them together, in chunks that share one work space.
    """
    if isinstance(sample.parts, OnHost):
        return map_batch(sample, partial(function, sample), items)
    if _rows_of(sample.parts[0]).platform == "cpu":
        return lax.map(partial(function, sample), items)
    count = _count(items)
    narrow = rechunked(sample, lambda rows: replace(rows, chunk=max(1, rows.chunk // count)))
    return jax.vmap(partial(function, narrow))(items)


def rechunked(sample: Sample, change: Callable[[Rows], Rows]) -> Sample:
    """The sample with `change` applied to each part's rows."""
    assert not isinstance(sample.parts, OnHost)
    parts = [
        change(part) if isinstance(part, Rows) else replace(part, rows=change(part.rows))
        for part in sample.parts
    ]
    return sample._replace(parts=tuple(parts))


def for_each(
    over_rows: Callable[..., Result],
    sample: Sample,
    kernel: StaticCall,
    cases: Sequence[tuple[Any, ...]],
) -> list[Result]:
    """A pass for each case, which is the runtime constants and then the kernel's arguments.

    They are made together, and what depends only on arrays that they share is computed once. To
    be shared, an array must be the same object in each. `over_rows` is a pass such as `sum_rows`.
    """

    def stacked_unless_shared(*leaves: Array) -> Array | None:
        is_shared = all(leaf is leaves[0] for leaf in leaves)
        return None if is_shared else sample.control.xp.stack(leaves)

    runtime_constants, *args = cases[0]
    differing = jax.tree.map(stacked_unless_shared, *cases)
    sample = with_runtime_constants(sample, runtime_constants)
    if not jax.tree.leaves(differing):
        return [over_rows(sample, kernel, *args)] * len(cases)
    results = over_rows(sample, (_each_case, kernel), args, differing)
    return [jax.tree.map(itemgetter((..., i)), results) for i in range(len(cases))]


def _each_case(
    kernel: StaticCall, chunk: Chunk, args: Sequence[object], differing: object
) -> object:
    """The kernel's results, with the cases on a last axis. `differing` is None where they agree."""
    function, *static = kernel

    def one(case: object) -> Any:
        shared = chunk.constants.runtime, *args
        runtime_constants, *case_args = jax.tree.map(
            lambda x, common: common if x is None else x, case, shared, is_leaf=lambda x: x is None
        )
        constants = chunk.constants._replace(runtime=runtime_constants)
        return function(*static, chunk._replace(constants=constants), *case_args)

    if chunk.weight.ndim == 1:
        return jax.vmap(one, out_axes=-1)(differing)
    # Each case is already a batch. One more axis would turn its matrix products into transposes.
    return jnp.stack([one(select(differing, i)) for i in range(_count(differing))], axis=-1)


@on_host_or_compiled(static=3)
def _sum_kernel(
    kernel: Callable[..., object], traced: Traced, stage: Stage, theta: Theta, sample: Sample
) -> object:
    return sum_rows(sample, (kernel, traced, stage), theta)


@dataclass(frozen=True, eq=False)
class StageEquations:
    """One stage's equations as functions of a flat vector, for searches that the host steps.

    In each method, x is the stage's own parameters as one vector. Each sum costs a pass.
    """

    traced: Traced
    stage: Stage
    theta: Theta  # for the other blocks, and the start of this stage's
    sample: Sample

    @property
    def start(self) -> np.ndarray:
        return self.flat(self.theta)

    @property
    def is_affine(self) -> bool:
        return self.traced.is_affine(self.stage)

    def flat(self, theta: Theta) -> np.ndarray:
        """The x in a θ."""
        return np.concatenate([np.ravel(theta[b]) for b in self.stage])

    def whole(self, x: np.ndarray) -> Theta:
        """The θ that holds x."""
        return kernels.replaced(self.theta, self.stage, x)

    def sum_rows(self, kernel: Callable[..., object], x: np.ndarray) -> Any:
        """The sum of `kernel(traced, stage, chunk, theta)`."""
        return _sum_kernel(kernel, self.traced, self.stage, self.whole(x), self.sample)

    def residual(self, x: np.ndarray) -> np.ndarray:
        return self.sum_rows(kernels.residual, x)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """It reuses Newton's pass, which is compiled already if Newton ran on the host."""
        return self.linearised(x)[1]

    def linearised(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The residual, the Jacobian and the sum of the squared terms."""
        return self.sum_rows(kernels.linearised, x)
