"""Passes over a sample, wherever its rows are: one device, a mesh, or the host's memory.

Everything above this module sees only `sum_rows` and its siblings, so Newton, the sandwich and
the bootstrap are each written once. On a `Hosted` sample the host runs them, and only the passes
are programs. On any other they are traced, and compiled whole.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial, reduce, wraps
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from seqbias_jax._threads import in_blocks, quiet_blas
from seqbias_jax.engine._passes._control import COMPILED, ON_HOST, Control
from seqbias_jax.engine._passes._rows import Chunk, Rows, map_rows, of_unit, sum_by_unit, sum_chunks
from seqbias_jax.engine._programs._compile import compiled

AXIS = "shards"
_UNIT_CHUNK = 64  # rows of each unit a step, when an accelerator takes many units at once

# A function and its static arguments. It is called as function(*static, chunk, *args).
Pass = tuple[Any, ...]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sharded:
    """Each device's rows, laid end to end; `start` and `stop` have an entry for each device."""

    rows: Rows
    mesh: Mesh = field(metadata={"static": True})


@dataclass(frozen=True, eq=False)
class Hosted:
    """Rows that stay in the host's memory, are streamed to devices, or are a process's share."""

    blocks: Callable[[], Iterator[Rows | Sharded]]
    gather: Callable[[Any], list[Any]]


class Sample(NamedTuple):
    parts: Any  # a tuple of Rows or Sharded, one for each row shape; or Hosted
    constants: Any
    weights: Any = None  # how many times each unit counts
    spare: np.ndarray | None = None  # which of the flat θ only fill a shared width

    @property
    def control(self) -> Control:
        return ON_HOST if isinstance(self.parts, Hosted) else COMPILED


@contextmanager
def running() -> Iterator[None]:
    """The context for any work on a sample. As under XLA, a NaN is a value and not a warning."""
    with jax.enable_x64(True), np.errstate(all="ignore"), quiet_blas():
        yield


def driven(static: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Have a function of a sample run by the host if it is hosted, and otherwise compiled whole."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        program = compiled(static)(function)

        @wraps(function)
        def run(*arguments: Any) -> Any:
            sample = next(each for each in arguments if isinstance(each, Sample))
            with running():
                if isinstance(sample.parts, Hosted):
                    return function(*arguments)
                return jax.device_get(program(*arguments))

        run.program = program.program  # type: ignore[attr-defined]
        return run

    return decorate


def sum_rows(sample: Sample, kernel: Pass, *args: Any) -> Any:
    """The weighted sum of a kernel over all chunks."""
    return _added(sample, (_sum, kernel), args)


def by_unit(n_units: int, sample: Sample, kernel: Pass, *args: Any) -> Any:
    """Each unit's sum of a kernel's per-row values, on a leading axis of shards to be added."""
    return _added(sample, (_by_unit, kernel, n_units), args)


def total_of_units(sample: Sample, units: Any, kernel: Pass, *args: Any) -> Any:
    """`sum_rows` for each of a few units alone, on a leading axis of shards to be added."""
    return _added(sample, (_of_units, kernel), (units, args))


def by_row(sample: Sample, kernel: Pass, *args: Any) -> Any:
    """A kernel's value for each of this process's rows, on the host."""
    pieces = []
    for part in sample.parts.blocks() if isinstance(sample.parts, Hosted) else sample.parts:
        rows = part.rows if isinstance(part, Sharded) else part
        values = _on_host((_by_row, kernel), part, sample._replace(weights=None), args)
        ranges = zip(np.atleast_1d(rows.start), np.atleast_1d(rows.stop), strict=True)
        for shard, (start, stop) in enumerate(ranges):
            pieces.append(jax.tree.map(lambda x, i=(shard, slice(start, stop)): x[i], values))
    return pieces[0] if len(pieces) == 1 else jax.tree.map(lambda *x: np.concatenate(x), *pieces)


def _bound(kernel: Pass, args: tuple[Any, ...]) -> Callable[[Any], Any]:
    return lambda chunk: kernel[0](*kernel[1:], chunk, *args)


def _sum(kernel: Pass, rows: Rows, weights: Any, constants: Any, args: Any) -> Any:
    return sum_chunks(_bound(kernel, args), rows, weights, constants)


def _by_unit(kernel: Pass, count: int, rows: Rows, _: Any, constants: Any, args: Any) -> Any:
    return sum_by_unit(_bound(kernel, args), rows, constants, count)


def _of_units(kernel: Pass, rows: Rows, _: Any, constants: Any, args: Any) -> Any:
    units, rest = args

    def one(chunk: int, unit: Any) -> Any:
        return _sum(kernel, of_unit(rows, unit, chunk), None, constants, rest)

    if rows.platform == "cpu":
        return lax.map(partial(one, rows.chunk // 32), units)
    return jax.vmap(partial(one, min(_UNIT_CHUNK, rows.chunk // len(units))))(units)


def _by_row(kernel: Pass, rows: Rows, _: Any, constants: Any, args: Any) -> Any:
    return map_rows(_bound(kernel, args), rows, constants)


def _on_part(loop: Pass, part: Rows | Sharded, *shared: Any) -> Any:
    """Run a loop on each shard. Only plain sums cross devices; other results stay stacked."""
    summed = loop[0] is _sum

    def local(rows: Rows, *shared: Any) -> Any:
        result = loop[0](*loop[1:], rows, *shared)
        return result if summed else jax.tree.map(lambda x: x[None], result)

    if isinstance(part, Rows):
        return local(part, *shared)

    def shard(rows: Rows, *shared: Any) -> Any:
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


def _on_host(loop: Pass, part: Rows | Sharded, sample: Sample, args: Any) -> Any:
    # Only a wide twin has `spare`, and it exists to shorten the wait for the compiler.
    program = _compiled if sample.spare is None else _compiled_quickly
    # Fetching each result also keeps a second block from being queued on the device.
    return jax.tree.map(np.asarray, program(loop, part, sample.weights, sample.constants, args))


def _added(sample: Sample, loop: Pass, args: Any) -> Any:
    add = partial(jax.tree.map, sample.control.xp.add)
    if not isinstance(sample.parts, Hosted):
        shared = sample.weights, sample.constants, args
        return reduce(add, [_on_part(loop, part, *shared) for part in sample.parts])
    sums = (each for part in sample.parts.blocks() for each in _on_cores(loop, part, sample, args))
    return reduce(add, sample.parts.gather(reduce(add, sums)))


def _on_cores(loop: Pass, part: Rows | Sharded, sample: Sample, args: Any) -> list[Any]:
    """A part's sum, in pieces. One program keeps to about one core, so many rows get threads."""
    in_memory = isinstance(part, Rows) and isinstance(part.unit, np.ndarray)
    # Replicates have threads of their own, and the other loops' results are too large to repeat.
    if not in_memory or sample.weights is not None or loop[0] is not _sum:
        return [_on_host(loop, part, sample, args)]
    assert isinstance(part, Rows)

    def piece(rows: slice) -> Any:
        some = replace(part, start=part.start + rows.start, stop=part.start + rows.stop)
        with jax.enable_x64(True):
            return _on_host(loop, some, sample, args)

    return in_blocks(piece, int(part.stop - part.start))


def map_batch(sample: Sample, function: Callable[..., Any], *batched: Any) -> Any:
    """`vmap`, or a loop if the host runs it."""
    if not isinstance(sample.parts, Hosted):
        return jax.vmap(function)(*batched)
    count = len(jax.tree.leaves(batched)[0])
    results = [function(*jax.tree.map(lambda x, i=i: x[i], batched)) for i in range(count)]
    return jax.tree.map(lambda *x: np.stack(x), *results)


def for_each(over_rows: Callable[..., Any], sample: Sample, kernel: Pass, cases: Any) -> list[Any]:
    """A pass for each case, which is the given constants and then the kernel's arguments.

    They are made together, and what depends only on arrays that they share is computed once.
    """

    def differing(*leaves: Any) -> Any:
        same = all(leaf is leaves[0] for leaf in leaves)
        return None if same else sample.control.xp.stack(leaves)

    (given, *args), own = cases[0], jax.tree.map(differing, *cases)
    sample = sample._replace(constants=sample.constants._replace(given=given))
    if not jax.tree.leaves(own):
        return [over_rows(sample, kernel, *args)] * len(cases)
    found = over_rows(sample, (_each_case, kernel), args, own)
    return [jax.tree.map(lambda x, i=i: x[..., i], found) for i in range(len(cases))]


def _each_case(kernel: Pass, chunk: Chunk, args: Any, own: Any) -> Any:
    def one(own: Any) -> Any:
        shared = chunk.constants.given, *args
        given, *rest = jax.tree.map(
            lambda x, common: common if x is None else x, own, shared, is_leaf=lambda x: x is None
        )
        constants = chunk.constants._replace(given=given)
        return kernel[0](*kernel[1:], chunk._replace(constants=constants), *rest)

    if chunk.weight.ndim == 1:
        return jax.vmap(one, out_axes=-1)(own)
    # Each case is already a batch. One more axis would turn its matrix products into transposes.
    count = len(jax.tree.leaves(own)[0])
    return jnp.stack([one(jax.tree.map(lambda x, i=i: x[i], own)) for i in range(count)], axis=-1)


def rechunked(sample: Sample, change: Callable[[Rows], Rows]) -> Sample:
    """The sample with `change` applied to each part's rows. It must not be hosted."""
    parts = [
        change(part) if isinstance(part, Rows) else replace(part, rows=change(part.rows))
        for part in sample.parts
    ]
    return sample._replace(parts=tuple(parts))


def map_passes(sample: Sample, function: Callable[[Sample, Any], Any], items: Any) -> Any:
    """`function(sample, item)` for each item, where each call makes Jacobian passes of its own.

    A CPU takes them in turn, since a batch would leave its cache. An accelerator drives such a
    loop from the host, so it takes them together, in chunks that share one work space.
    """
    if isinstance(sample.parts, Hosted):
        return map_batch(sample, partial(function, sample), items)
    if getattr(sample.parts[0], "rows", sample.parts[0]).platform == "cpu":
        return lax.map(partial(function, sample), items)
    count = len(jax.tree.leaves(items)[0])
    narrow = rechunked(sample, lambda rows: replace(rows, chunk=max(1, rows.chunk // count)))
    return jax.vmap(partial(function, narrow))(items)
