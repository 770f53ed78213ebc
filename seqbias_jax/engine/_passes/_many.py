"""Many passes over one sample, made together as far as its device allows."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from seqbias_jax._types import Array
from seqbias_jax.engine._passes._rows import Chunk, Rows
from seqbias_jax.engine._passes._sample import (
    OnHost,
    Sample,
    StaticCall,
    rows_of,
    with_runtime_constants,
)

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

    A CPU takes them in turn, since a batch would leave its cache. An accelerator drives such a
    loop from the host, so it takes them together, in chunks that share one work space.
    """
    if isinstance(sample.parts, OnHost):
        return map_batch(sample, partial(function, sample), items)
    if rows_of(sample.parts[0]).platform == "cpu":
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
    """A pass for each case, which is the given constants and then the kernel's arguments.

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
