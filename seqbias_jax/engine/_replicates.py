"""Solving the whole stack again under other unit weights: the bootstrap and the jackknife.

No data are copied. A batch of replicates takes quasi-Newton steps together, so that each step
is two matrix products. Any that does not converge so is solved alone by damped Newton.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from seqbias_jax.engine import _kernels as kernels
from seqbias_jax.engine._compile import compiled
from seqbias_jax.engine._linear import invert
from seqbias_jax.engine._newton import Guide, Status, broyden
from seqbias_jax.engine._problem import Problem, Root, System, solve_stages, with_given
from seqbias_jax.engine._rows import Rows, widened
from seqbias_jax.engine._sample import AXIS, Hosted, Sample, map_batch, running, total
from seqbias_jax.engine._sandwich import deviations_by_shard
from seqbias_jax.engine._structure import Stage
from seqbias_jax.engine._trace import Theta
from seqbias_jax.engine._units import unit_jacobians, unit_sums

_RIDGE = 1e-8
_MOST_STEPS = 12
_BATCH = 64
_MEMORY = 2**27  # bytes, for a batch's weights and for the stored unit Jacobians


class _Base(NamedTuple):
    """One stage at the full sample's root."""

    guide: Guide
    sums: Any  # units × parameters
    jacobians: Any  # units × parameters², or None if that is too large


class Batch(NamedTuple):
    """Replicates' roots, each leaf with a leading axis."""

    theta: Theta
    given: Any
    solved: Any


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

    def _bases(self) -> list[_Base]:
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
                bases.append(jax.device_put(_Base(guide, self._padded(own), jacobians)))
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
                found = _spread(_solve_batch, system, self.mesh, batch, shared)
                found = jax.tree.map(lambda x, size=size: np.array(x)[:size], found)
                for i in np.flatnonzero(~found.solved):
                    alone = _solve_alone(system, batch[i], *shared[:3])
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
                found = _spread(_covariances, self.problem.system, self.mesh, own, shared)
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


def loses_target(system: System, stage: Stage, inverse: Any, guide: Guide) -> Any:
    """Whether only the ridge holds a target still, so that the data do not identify it."""
    wanted = np.isin(system.traced.index(stage), system.traced.index(system.targets))
    held = (inverse @ guide.ridge) * guide.scale[None, :] / guide.scale[:, None]
    return jnp.any(jnp.abs(held[wanted]) > 1e-3)


def _solve_batch(
    system: System, weights: Any, start: Theta, sample: Sample, bases: list[_Base], tolerance: Any
) -> Batch:
    # Blocks join the batch only as they are solved, so that shared work is not repeated.
    own: dict[int, Any] = {}
    given: dict[str, Any] = {}
    solved = jnp.ones(len(weights), bool)

    def whole(own: dict[int, Any], given: dict[str, Any]) -> tuple[Theta, Any]:
        theta = [own.get(b, block) for b, block in enumerate(start)]
        return theta, sample.constants.given | given if given else sample.constants.given

    for i, (stage, base) in enumerate(zip(system.stages, bases, strict=True)):
        if system.rebase is not None and i == system.rebased:
            rebase = partial(system.rebase, sample=sample, like=start)
            given = map_batch(sample, lambda own, _, f=rebase: f(whole(own, {})[0]), own, weights)

        def split(x: Any, stage: Stage = stage) -> dict[int, Any]:
            blocks = jax.vmap(lambda x: kernels.replaced(start, stage, x))(x)
            return {b: blocks[b] for b in stage}

        def residuals(x: Any, stage: Stage = stage, own: Any = own, given: Any = given) -> Any:
            kernel, weighted = (
                (kernels.residuals, system.traced, stage),
                sample._replace(weights=weights.T),
            )
            return total(weighted, kernel, start, own | split(x, stage), given)

        if base.jacobians is None:
            # One at a time: each is a matrix product already, and a batch would leave the cache.
            def jacobian(each: Any, stage: Stage = stage) -> Any:
                theta, constants = whole(*each[:2])
                weighted = with_given(sample, constants)._replace(weights=each[2])
                return total(weighted, (kernels.jacobian, system.traced, stage, stage), theta)

            jacobians = lax.map(jacobian, (own, given, weights))
        else:
            jacobians = (weights @ base.jacobians).reshape(-1, *base.guide.ridge.shape)
        inverse, _ = jax.vmap(invert)(jacobians + base.guide.ridge[None])
        step = -jnp.einsum("bij,bj->bi", inverse, weights @ base.sums)
        x = kernels.flatten(start, stage)[None] + step
        x, converged = _iterate(residuals, x, step, inverse, base.guide.scale, tolerance)
        own = own | split(x)
        loses = jax.vmap(lambda m, s=stage, g=base.guide: loses_target(system, s, m, g))(inverse)
        solved &= converged & ~loses
    return Batch(*jax.vmap(lambda own, given, _: whole(own, given))(own, given, weights), solved)


def _iterate(
    residuals: Callable[[Any], Any], x: Any, last: Any, inverse: Any, scale: Any, tolerance: Any
) -> tuple[Any, Any]:
    """Quasi-Newton steps for a batch that has just taken the step `last`, and which converged."""

    def update(x: Any, last: Any, inverse: Any, done: Any, residual: Any) -> tuple[Any, ...]:
        inverse = broyden(inverse, last, residual, scale)
        step = -inverse @ residual
        now, before = (jnp.max(jnp.abs(move / scale)) for move in (step, last))
        # What is left after this step, if steps keep shrinking at this rate.
        rate = jnp.clip(now / before, 0.1, 0.9)
        close = (now * rate / (1 - rate) <= tolerance) | (now <= tolerance)
        return jnp.where(done, x, x + step), step, inverse, done | close

    def iterate(state: tuple[Any, ...]) -> tuple[Any, ...]:
        x, last, inverse, done, count = state
        return *jax.vmap(update)(x, last, inverse, done, residuals(x)), count + 1

    def unfinished(state: tuple[Any, ...]) -> Any:
        moving = ~state[3] & jnp.all(jnp.isfinite(state[0]), axis=1)
        return jnp.any(moving) & (state[4] < _MOST_STEPS)

    x, _, _, done, _ = lax.while_loop(
        unfinished, iterate, (x, last, inverse, jnp.zeros(len(x), bool), 0)
    )
    return x, done


@compiled(static=1)
def _solve_alone(
    system: System, weight: Any, start: Theta, sample: Sample, bases: list[_Base]
) -> Batch:
    guides = [base.guide for base in bases]
    root, status = solve_stages(system, start, sample._replace(weights=weight), guides)
    solved = status == Status.CONVERGED
    for stage, inverse, guide in zip(system.stages, root.inverses, guides, strict=True):
        solved &= ~loses_target(system, stage, inverse, guide)
    return Batch(root.theta, root.given, solved)


def _covariances(system: System, batch: Any, sample: Sample, bases: list[_Base]) -> Any:
    def one(weight: Any, replicate: Batch) -> Any:
        weighted = with_given(sample, replicate.given)._replace(weights=weight)
        inverses = []
        for stage, base in zip(system.stages, bases, strict=True):
            kernel = (kernels.jacobian, system.traced, stage, stage)
            inverses.append(invert(total(weighted, kernel, replicate.theta) + base.guide.ridge)[0])
        root = Root(replicate.theta, replicate.given, tuple(inverses))
        deviations = deviations_by_shard(system, len(weight), root, weighted).sum(axis=0)
        counted = jnp.where(weight[:, None] > 0, deviations, 0.0)
        return counted.T @ (weight[:, None] * counted)

    return lax.map(lambda each: one(*each), batch)
