"""Each independent unit's own sum and Jacobian."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import seqbias_jax.engine._passes._kernels as kernels
from seqbias_jax.engine._passes._sample import Sample, by_unit, driven, total_of_units
from seqbias_jax.engine._reading._structure import Stage
from seqbias_jax.engine._reading._trace import Theta, Traced
from seqbias_jax.engine._roots._problem import Problem, Root

_MEMORY = 2**25  # bytes of Jacobians at a time


@driven(static=2)
def _sums(traced: Traced, slots: int, theta: Theta, sample: Sample) -> Any:
    return by_unit(slots, sample, (kernels.values, traced, traced.blocks), theta)


@driven(static=2)
def _jacobians(traced: Traced, blocks: Stage, units: Any, theta: Theta, sample: Sample) -> Any:
    return total_of_units(sample, units, (kernels.jacobian, traced, blocks, blocks), theta)


def unit_sums(problem: Problem, root: Root) -> np.ndarray:
    """Uᵢ, as units × equations."""
    sample = problem.sample(root.given)
    sums = _sums(problem.system.traced, problem.unit_slots, root.theta, sample)
    return sums[:, : problem.n_units].sum(axis=0)


def unit_jacobians(
    problem: Problem, root: Root, blocks: Stage
) -> Iterator[tuple[slice, np.ndarray]]:
    """Bᵢ for some blocks, a bounded number of units at a time."""
    traced, sample = problem.system.traced, problem.sample(root.given)
    most = 256 if problem.placement.platform == "cpu" else min(4096, problem.unit_slots)
    width = int(np.clip(_MEMORY // (8 * len(traced.index(blocks)) ** 2), 1, most))
    for first in range(0, problem.n_units, width):
        found = _jacobians(traced, blocks, np.arange(first, first + width), root.theta, sample)
        last = min(first + width, problem.n_units)
        yield slice(first, last), found[:, : last - first].sum(axis=0)
