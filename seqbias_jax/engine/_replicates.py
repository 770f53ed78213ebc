"""Solving the whole stack again under other unit weights: the bootstrap and the jackknife.

No data are copied. Replicates are solved in batches, and any that does not converge so is solved
alone by damped Newton.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from seqbias_jax.engine._batch import Base, Batch, covariances, solve_alone, solve_batch
from seqbias_jax.engine._compile import compiled
from seqbias_jax.engine._newton import Guide
from seqbias_jax.engine._problem import Problem, Root, System
from seqbias_jax.engine._rows import Rows, widened
from seqbias_jax.engine._sample import AXIS, Hosted, running
from seqbias_jax.engine._units import unit_jacobians, unit_sums

_RIDGE = 1e-8
_BATCH = 64
_MEMORY = 2**27  # bytes, for a batch's weights and for the stored unit Jacobians


class Replicator:
    """Solves replicates of one fit. `tolerance` is the error allowed, in standard errors."""

    def __init__(self, problem: Problem, root: Root, tolerance: float) -> None:
        self.root, self.tolerance = root, tolerance
        # Devices share out the replicates, so each needs all rows, unless they are streamed.
        placement = problem.placement
        self.mesh = placement.mesh if placement.memory is None else None
        if self.mesh is None or placement.distributed:
            self.problem, self.mesh, self.sample = problem, None, problem.sample(root.given)
        else:
            self.problem = replace(problem, placement=replace(placement, devices=()))
            self.sample = self.problem.sample(root.given)
        self.bases = self._bases()
        self.shards = 1 if self.mesh is None else self.mesh.size
        self.batch = int(np.clip(_MEMORY // (8 * problem.unit_slots), 1, _BATCH)) * self.shards
        if isinstance(self.sample.parts, Hosted):
            self.batch = 1
        else:
            parts = (widened(x) if isinstance(x, Rows) else x for x in self.sample.parts)
            self.sample = self.sample._replace(parts=tuple(parts))

    def _bases(self) -> list[Base]:
        problem, root, system = self.problem, self.root, self.problem.system
        sums, bases = unit_sums(problem, root), []
        for stage, inverse in zip(system.stages, root.inverses, strict=True):
            own = sums[:, system.traced.index(stage)]
            theta = np.concatenate([np.ravel(root.theta[b]) for b in stage])
            scale = np.linalg.norm(own @ inverse.T, axis=0) + 1e-8 * np.abs(theta)
            jacobians = None
            if 8 * problem.unit_slots * inverse.size <= _MEMORY:
                each = [block for _, block in unit_jacobians(problem, root, stage)]
                jacobians = self._padded(np.concatenate(each).reshape(problem.n_units, -1))
            guide = Guide(_RIDGE * np.linalg.inv(inverse), np.where(scale > 0, scale, 1.0))
            with jax.enable_x64(True):
                bases.append(jax.device_put(Base(guide, self._padded(own), jacobians)))
        return bases

    def _padded(self, by_unit: np.ndarray) -> np.ndarray:
        return np.pad(by_unit, [(0, self.problem.unit_slots - len(by_unit)), (0, 0)])

    def _batches(self, weights: Callable[[int], Any], count: int) -> Iterator[tuple[slice, Any]]:
        for first in range(0, count, self.batch):
            numbers = range(first, min(first + self.batch, count))
            batch = np.zeros((self.batch, self.problem.unit_slots))
            batch[:, : self.problem.n_units] = 1
            for i, number in enumerate(numbers):
                batch[i, : self.problem.n_units] = weights(number)
            yield slice(first, numbers.stop), batch

    def solve(
        self, weights: Callable[[int], np.ndarray], count: int, advance: Callable[[int], Any]
    ) -> Batch:
        """The roots under `weights(0)` to `weights(count - 1)`."""
        system, results = self.problem.system, []
        for numbers, batch in self._batches(weights, count):
            size = numbers.stop - numbers.start
            with running(self.sample):
                shared = self.root.theta, self.sample, self.bases, self.tolerance
                found = _spread(solve_batch, system, self.mesh, batch, shared)
                found = jax.tree.map(lambda x, size=size: np.array(x)[:size], found)
                for i in np.flatnonzero(~found.solved):
                    alone = solve_alone(system, batch[i], *shared[:3])
                    for whole, own in zip(*map(jax.tree.leaves, (found, alone)), strict=True):
                        whole[i] = own
            results.append(found)
            advance(size)
        return jax.tree.map(lambda *x: np.concatenate(x), *results)

    def covariances(
        self, weights: Callable[[int], np.ndarray], roots: Batch, advance: Callable[[int], Any]
    ) -> np.ndarray:
        """Each replicate's own sandwich covariance of the targets."""
        results = []
        for numbers, batch in self._batches(weights, len(roots.solved)):
            filled = np.minimum(numbers.start + np.arange(self.batch), numbers.stop - 1)
            own = batch, jax.tree.map(lambda x, i=filled: x[i], roots)
            with running(self.sample):
                shared = self.sample, self.bases
                found = _spread(covariances, self.problem.system, self.mesh, own, shared)
            results.append(np.asarray(found)[: numbers.stop - numbers.start])
            advance(len(results[-1]))
        return np.concatenate(results)


@compiled(static=3)
def _spread(function: Any, system: System, mesh: Mesh | None, batch: Any, shared: Any) -> Any:
    if mesh is None:
        return function(system, batch, *shared)
    split = PartitionSpec(AXIS)
    return jax.shard_map(
        lambda batch, shared: function(system, batch, *shared),
        mesh=mesh,
        in_specs=(split, PartitionSpec()),
        out_specs=split,
        check_vma=False,
    )(batch, shared)
