"""Solving a batch of replicates, one stage at a time.

A batch takes quasi-Newton steps together, so that each step is two matrix products. They
never look at the Jacobian again, so they are trusted only while the equations stay nearly linear.

In shapes, p is the number of the stage's parameters.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import seqbias_jax.engine._passes._kernels as kernels
from seqbias_jax._types import Array
from seqbias_jax.engine._passes._arithmetic import invert, namespace, times
from seqbias_jax.engine._passes._sample import (
    Sample,
    for_each,
    map_batch,
    map_passes,
    on_host_or_compiled,
    sum_rows,
    with_runtime_constants,
)
from seqbias_jax.engine._reading._structure import Stage
from seqbias_jax.engine._reading._trace import RuntimeConstants, Theta
from seqbias_jax.engine._roots._newton import ReplicateRidge, Status, broyden
from seqbias_jax.engine._roots._problem import (
    Root,
    TracedSystem,
    root_at,
    solve_stages,
    stage_jacobian,
)
from seqbias_jax.engine._uncertainty._sandwich import covariance, influence_by_shard

_MOST_STEPS = 12  # the whole batch waits for its slowest, which is then better solved alone
# In standard errors: how far a replicate may lie from the full sample's root, and from where the
# linear approximation puts it. Beyond them a small residual may only mean flat equations.
_MOST_FROM_ROOT = 6.0
_MOST_FROM_LINEAR = 1.5
# The limits on the rate at which steps are taken to shrink. One lucky step must not end a search,
# and at a rate of 1 the sum of the steps to come has no end.
_FASTEST_RATE = 0.1
_SLOWEST_RATE = 0.9
# A target is unidentified if the ridge accounts for more than this share of its standard error.
_MOST_FROM_RIDGE = 1e-3


class Base(NamedTuple):
    """One stage at the full sample's roots. Arrays over units may end in unused rows of zeros."""

    ridges: list[ReplicateRidge]  # for each root
    sums: list[Array]  # for each root, (units, p)
    jacobians: Array | None  # (units, p²), at the first root; None if that is too large


class Batch(NamedTuple):
    """Replicates' roots, each leaf with a leading axis."""

    theta: Theta
    runtime_constants: Any  # as in `Root`
    solved: np.ndarray  # (replicates,) bool; the others' values mean nothing


class Progress(NamedTuple):
    """What differs between replicates so far. A block is added once its stage is solved."""

    blocks: dict[int, Array]  # of θ, by number; each is (replicates, ...)
    runtime: RuntimeConstants  # those from `orthonormalise_batch`; each is (replicates, ...)
    weights: Array  # (replicates, unit slots)

    def whole(self, start: Theta, sample: Sample) -> tuple[Theta, Sample]:
        """The θ and the sample of one replicate, whose progress has no leading axis."""
        theta = [self.blocks.get(b, block) for b, block in enumerate(start)]
        if self.runtime:
            sample = with_runtime_constants(sample, sample.constants.runtime | self.runtime)
        return theta, sample._replace(weights=self.weights)

    def with_stage(self, start: Theta, stage: Stage, x: Array) -> "Progress":
        """With a stage's blocks read from x, (replicates, p). `start` gives their shapes."""
        theta = kernels.replaced(start, stage, x)
        return self._replace(blocks=self.blocks | {b: theta[b] for b in stage})


class StageEnd(NamedTuple):
    """Where a batch's steps ended, for one stage and one of the full sample's roots."""

    x: Array  # (replicates, p)
    solved: Array  # (replicates,) bool


class _Steps(NamedTuple):
    """A batch between two steps. With several roots, their replicates lie end to end."""

    x: Array  # (replicates, p)
    last: Array  # (replicates, p): the step that led to x
    inverse: Array  # (replicates, p, p): of each one's Jacobian, with Broyden's corrections
    done: Array  # (replicates,) bool: converged, or a target is unidentified; it moves no more
    taken: Array | int  # steps so far, not counting the first, which needs no pass
    linear: Array  # (replicates, p): the point that the linear approximation gives


def _loses_target(
    system: TracedSystem, stage: Stage, inverse: Array, ridge: ReplicateRidge
) -> Array:
    """Whether a target is determined by the ridge, and so is not identified by the data."""
    wanted = system.is_target(stage)
    from_ridge = inverse[..., wanted, :] @ (ridge.matrix * ridge.scale[None, :])
    batch_axes = (None,) * (inverse.ndim - 2)  # a user may have turned off JAX's rank promotion
    limit = _MOST_FROM_RIDGE * ridge.scale[wanted][batch_axes][..., None]
    return (namespace(from_ridge).abs(from_ridge) > limit).any(axis=(-2, -1))


def orthonormalise_batch(
    system: TracedSystem, progress: Progress, start: Theta, sample: Sample
) -> RuntimeConstants:
    """Each replicate's runtime constants for the stage whose basis depends on earlier ones."""
    assert system.orthonormalise is not None
    orthonormalise = partial(system.orthonormalise, sample=sample, like=start)
    return map_batch(sample, lambda one: orthonormalise(one.whole(start, sample)[0]), progress)


def solve_batch(
    system: TracedSystem,
    stage: Stage,
    progress: Progress,
    roots: Sequence[Root],
    sample: Sample,
    base: Base,
    tolerance: float,
) -> list[StageEnd]:
    """One stage of each replicate, for each of `roots`.

    Several roots differ only in this stage and in their constants. They take their steps together,
    as one long batch, and the first one's Jacobian serves them all.
    """
    xp, traced = sample.control.xp, system.traced
    start = roots[0].theta

    def residuals(x: Array) -> Array:
        cases = [
            (
                root.runtime_constants,
                start,
                progress.with_stage(start, stage, root_x).blocks,
                progress.runtime,
            )
            for root, root_x in zip(roots, xp.split(x, len(roots)), strict=True)
        ]
        weighted = sample._replace(weights=progress.weights.T)
        return xp.concatenate(
            for_each(sum_rows, weighted, (kernels.residuals, traced, stage), cases)
        )

    def for_each_replicate(by_root: Sequence[Array]) -> Array:
        return xp.repeat(xp.stack(by_root), len(progress.weights), axis=0)

    def replicate_jacobian(sample: Sample, one: Progress) -> Array:
        return stage_jacobian(traced, stage, *one.whole(start, sample))

    # The first step is Newton's from the full sample's root, where the units' sums are known.
    weights = progress.weights[:, : len(base.sums[0])]
    matrix = base.ridges[0].matrix
    if base.jacobians is None:
        jacobians = map_passes(sample, replicate_jacobian, progress)
    else:
        jacobians = (weights @ base.jacobians).reshape(-1, *matrix.shape)
    inverse, _ = invert(jacobians + matrix[None])
    lost = xp.concatenate([_loses_target(system, stage, inverse, ridge) for ridge in base.ridges])
    step = xp.concatenate([-times(inverse, weights @ sums) for sums in base.sums])
    centre = for_each_replicate([kernels.flatten(root.theta, stage) for root in roots])
    scale = for_each_replicate([ridge.scale for ridge in base.ridges])
    first = _Steps(
        x=centre + step,
        last=step,
        inverse=xp.concatenate([inverse] * len(roots)),
        done=lost,
        taken=0,
        linear=centre + step,
    )

    # The first step leaves out how earlier stages have moved; the second makes up for it.
    linear_steps = 1 if traced.earlier(stage) else 0
    end = _iterate(sample, residuals, first, scale, tolerance, linear_steps)
    solved = end.done & ~lost
    if not traced.is_affine(stage):
        near = xp.abs(end.x - centre) <= _MOST_FROM_ROOT * scale
        straight = xp.abs(end.x - end.linear) <= _MOST_FROM_LINEAR * scale
        solved &= (near & straight).all(axis=1)
    return list(map(StageEnd, xp.split(end.x, len(roots)), xp.split(solved, len(roots))))


def _iterate(
    sample: Sample,
    residuals: Callable[[Array], Array],
    first: _Steps,
    scale: Array,
    tolerance: float,
    linear_steps: int,
) -> _Steps:
    """Quasi-Newton steps, of which the first `linear_steps` count as the linear approximation."""
    xp = sample.control.xp

    def take_step(state: _Steps) -> _Steps:
        residual = residuals(state.x)
        inverse = broyden(state.inverse, state.last, residual, scale)
        step = -times(inverse, residual)
        now = xp.abs(step / scale).max(axis=1)
        before = xp.abs(state.last / scale).max(axis=1)
        # What is left after this step, if steps keep shrinking at this rate.
        rate = xp.clip(now / before, _FASTEST_RATE, _SLOWEST_RATE)
        left = now * rate / (1 - rate)
        close = (left <= tolerance) | (now <= tolerance)
        x = xp.where(state.done[:, None], state.x, state.x + step)
        linear = xp.where(state.taken < linear_steps, x, state.linear)
        return _Steps(x, step, inverse, state.done | close, state.taken + 1, linear)

    def unfinished(state: _Steps) -> Array:
        moving = ~state.done & xp.isfinite(state.x).all(axis=1)
        return moving.any() & (state.taken < _MOST_STEPS)

    return sample.control.while_loop(unfinished, take_step, first)


@on_host_or_compiled(static=1)
def solve_alone(
    system: TracedSystem, weight: Array, start: Theta, sample: Sample, ridges: list[ReplicateRidge]
) -> tuple[Root, Array, Array]:
    """One replicate by Newton: its root, whether that converged, and which stages are doubtful."""
    root, status, doubtful = solve_stages(system, start, sample._replace(weights=weight), ridges)
    solved = status == Status.CONVERGED
    for stage, inverse, ridge in zip(system.stages, root.inverses, ridges, strict=True):
        solved &= ~_loses_target(system, stage, inverse, ridge)
    return root, solved, doubtful


def covariances(
    system: TracedSystem,
    batch: tuple[Array, Batch],
    sample: Sample,
    ridges: list[ReplicateRidge],
    is_data: Array,
) -> Array:
    """Each replicate's sandwich, (replicates, targets, targets), from its weights and its root.

    `is_data` marks the unit slots that are in the meat.
    """
    xp = sample.control.xp

    def one(sample: Sample, each: tuple[Array, Batch]) -> Array:
        weight, replicate = each
        sample = with_runtime_constants(sample, replicate.runtime_constants)
        weighted = sample._replace(weights=weight)
        root = root_at(system, replicate.theta, weighted, ridges)
        influence = influence_by_shard(system, len(weight), [root], weighted)[0].sum(axis=0)
        counted = xp.where((is_data & (weight > 0))[:, None], influence, 0.0)
        return covariance(counted, weight)

    return map_passes(sample, one, batch)
