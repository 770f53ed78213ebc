"""Each independent unit's own sum and Jacobian."""

from collections.abc import Iterator

import numpy as np

import seqbias_jax.engine._passes._kernels as kernels
from seqbias_jax._types import Array
from seqbias_jax.engine._passes._sample import Sample, by_chosen_unit, by_unit, on_host_or_compiled
from seqbias_jax.engine._reading._form import FLOAT_BYTES
from seqbias_jax.engine._reading._structure import Stage
from seqbias_jax.engine._reading._trace import Theta, Traced
from seqbias_jax.engine._roots._problem import Problem, Root

_MEMORY = 2**25  # bytes of Jacobians at a time
# Units at a time. A CPU takes them in turn, and an accelerator together.
_MOST_ON_CPU = 256
_MOST_ON_ACCELERATOR = 4096


@on_host_or_compiled(static=2)
def _sums(traced: Traced, slots: int, theta: Theta, sample: Sample) -> Array:
    return by_unit(slots, sample, (kernels.values, traced, traced.blocks), theta)


@on_host_or_compiled(static=2)
def _jacobians(traced: Traced, blocks: Stage, units: Array, theta: Theta, sample: Sample) -> Array:
    return by_chosen_unit(sample, units, (kernels.jacobian, traced, blocks, blocks), theta)


def unit_sums(problem: Problem, root: Root) -> np.ndarray:
    """Uᵢ, as units × equations."""
    sample = problem.sample(root.runtime_constants)
    sums = _sums(problem.system.traced, problem.unit_slots, root.theta, sample)
    return sums[:, : problem.n_units].sum(axis=0)


def unit_jacobians(
    problem: Problem, root: Root, blocks: Stage, with_penalty: bool = False
) -> Iterator[tuple[slice, np.ndarray]]:
    """Bᵢ for some blocks, a bounded number of units at a time: which, and their (units, p, p)."""
    count = problem.n_counted if with_penalty else problem.n_units
    traced, sample = problem.system.traced, problem.sample(root.runtime_constants)
    on_cpu = problem.placement.platform == "cpu"
    most = _MOST_ON_CPU if on_cpu else min(_MOST_ON_ACCELERATOR, problem.unit_slots)
    unit_bytes = FLOAT_BYTES * len(traced.index(blocks)) ** 2
    width = int(np.clip(_MEMORY // unit_bytes, 1, most))
    for first in range(0, count, width):
        by_shard = _jacobians(traced, blocks, np.arange(first, first + width), root.theta, sample)
        last = min(first + width, count)
        yield slice(first, last), by_shard[:, : last - first].sum(axis=0)
