"""Solving a batch of replicates, one stage at a time.

A batch takes quasi-Newton steps together, so that each step is two matrix products. They
never look at the Jacobian again, so they are trusted only while the equations stay nearly linear.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import seqbias_jax.engine._passes._kernels as kernels
from seqbias_jax.engine._passes._linear import invert, times
from seqbias_jax.engine._passes._sample import (
    Sample,
    driven,
    for_each,
    map_batch,
    map_passes,
    sum_rows,
)
from seqbias_jax.engine._reading._structure import Stage
from seqbias_jax.engine._reading._trace import Theta
from seqbias_jax.engine._roots._newton import Guide, Status, broyden
from seqbias_jax.engine._roots._problem import (
    Root,
    TracedSystem,
    root_at,
    solve_stages,
    stage_jacobian,
    with_given,
)
from seqbias_jax.engine._uncertainty._sandwich import deviations_by_shard

_MOST_STEPS = 12
# In standard errors: how far a replicate may lie from the full sample's root, and from where the
# linear approximation puts it. Beyond them a small residual may only mean flat equations.
_FURTHEST, _MOST_BEND = 6.0, 1.5


class Base(NamedTuple):
    """One stage at the full sample's roots."""

    guides: list[Guide]
    sums: list[Any]  # units × parameters
    jacobians: Any  # units × parameters², or None if that is too large


class Batch(NamedTuple):
    """Replicates' roots, each leaf with a leading axis."""

    theta: Theta
    given: Any
    solved: Any


def _loses_target(system: TracedSystem, stage: Stage, inverse: Any, guide: Guide) -> Any:
    """Whether only the ridge holds a target still, so that the data do not identify it."""
    wanted = np.isin(system.traced.index(stage), system.traced.index(system.targets))
    held = inverse[..., wanted, :] @ (guide.ridge * guide.scale[None, :])
    limit = 1e-3 * guide.scale[wanted][(None,) * (inverse.ndim - 2)][..., None]
    return (abs(held) > limit).any(axis=(-2, -1))


class Progress(NamedTuple):
    """What each replicate has of its own. Blocks join as they are solved, so the rest is shared."""

    blocks: dict[int, Any]
    given: dict[str, Any]
    weights: Any

    def whole(self, start: Theta, sample: Sample) -> tuple[Theta, Sample]:
        """One replicate's θ and sample."""
        theta = [self.blocks.get(b, block) for b, block in enumerate(start)]
        if self.given:
            sample = with_given(sample, sample.constants.given | self.given)
        return theta, sample._replace(weights=self.weights)


def rebase_batch(
    system: TracedSystem, own: Progress, start: Theta, sample: Sample
) -> dict[str, Any]:
    """Each replicate's own constants for the rebased stage."""
    assert system.rebase is not None
    rebase = partial(system.rebase, sample=sample, like=start)
    return map_batch(sample, lambda one: rebase(one.whole(start, sample)[0]), own)


def solve_batch(
    system: TracedSystem,
    stage: Stage,
    own: Progress,
    roots: Sequence[Root],
    sample: Sample,
    base: Base,
    tolerance: Any,
) -> list[tuple[Any, Any]]:
    """For each of `roots`, the stage's flat blocks in each replicate, and whether they were solved.

    Several roots differ only in this stage and in their constants. They take their steps together,
    as one long batch, and the first one's Jacobian serves them all.
    """
    xp, traced, start = sample.control.xp, system.traced, roots[0].theta

    def residuals(x: Any) -> Any:
        cases = []
        for root, flat in zip(roots, xp.split(x, len(roots)), strict=True):
            theta = kernels.replaced(start, stage, flat)
            cases.append((root.given, start, own.blocks | {b: theta[b] for b in stage}, own.given))
        weighted = sample._replace(weights=own.weights.T)
        return xp.concatenate(
            for_each(sum_rows, weighted, (kernels.residuals, traced, stage), cases)
        )

    def each(values: Sequence[Any]) -> Any:
        return xp.repeat(xp.stack(values), len(own.weights), axis=0)

    weights = own.weights[:, : len(base.sums[0])]
    if base.jacobians is None:
        jacobians = map_passes(
            sample, lambda rows, one: stage_jacobian(traced, stage, *one.whole(start, rows)), own
        )
    else:
        jacobians = (weights @ base.jacobians).reshape(-1, *base.guides[0].ridge.shape)
    inverse, _ = invert(jacobians + base.guides[0].ridge[None])
    loses = xp.concatenate([_loses_target(system, stage, inverse, x) for x in base.guides])
    step = xp.concatenate([-times(inverse, weights @ sums) for sums in base.sums])
    centre = each([kernels.flatten(root.theta, stage) for root in roots])
    scale = each([guide.scale for guide in base.guides])
    first = _Steps(
        centre + step, step, xp.concatenate([inverse] * len(roots)), loses, 0, centre + step
    )
    # The first step leaves out how earlier stages have moved; the second makes up for it.
    end = _iterate(sample, residuals, first, scale, tolerance, 1 if traced.earlier(stage) else 0)
    solved = end.done & ~loses
    if not traced.is_affine(stage):
        near = abs(end.x - centre) <= _FURTHEST * scale
        solved &= (near & (abs(end.x - end.linear) <= _MOST_BEND * scale)).all(axis=1)
    return list(zip(xp.split(end.x, len(roots)), xp.split(solved, len(roots)), strict=True))


class _Steps(NamedTuple):
    x: Any
    last: Any  # the step that led to x
    inverse: Any
    done: Any
    taken: Any
    linear: Any  # the point that the linear approximation gives


def _iterate(
    sample: Sample,
    residuals: Callable[[Any], Any],
    first: _Steps,
    scale: Any,
    tolerance: Any,
    linear_steps: int,
) -> _Steps:
    """Quasi-Newton steps, of which the first `linear_steps` count as the linear approximation."""
    xp = sample.control.xp

    def iterate(state: _Steps) -> _Steps:
        residual = residuals(state.x)
        inverse = broyden(state.inverse, state.last, residual, scale)
        step = -times(inverse, residual)
        now, before = (abs(move / scale).max(axis=1) for move in (step, state.last))
        # What is left after this step, if steps keep shrinking at this rate.
        rate = xp.clip(now / before, 0.1, 0.9)
        close = (now * rate / (1 - rate) <= tolerance) | (now <= tolerance)
        x = xp.where(state.done[:, None], state.x, state.x + step)
        linear = xp.where(state.taken < linear_steps, x, state.linear)
        return _Steps(x, step, inverse, state.done | close, state.taken + 1, linear)

    def unfinished(state: _Steps) -> Any:
        moving = ~state.done & xp.isfinite(state.x).all(axis=1)
        return moving.any() & (state.taken < _MOST_STEPS)

    return sample.control.while_loop(unfinished, iterate, first)


@driven(static=1)
def solve_alone(
    system: TracedSystem, weight: Any, start: Theta, sample: Sample, guides: list[Guide]
) -> tuple[Root, Any, Any]:
    """One replicate by Newton: its root, whether that converged, and each stage's doubt."""
    root, status, doubts = solve_stages(system, start, sample._replace(weights=weight), guides)
    solved = status == Status.CONVERGED
    for stage, inverse, guide in zip(system.stages, root.inverses, guides, strict=True):
        solved &= ~_loses_target(system, stage, inverse, guide)
    return root, solved, doubts


def covariances(system: TracedSystem, batch: Any, sample: Sample, guides: list[Guide]) -> Any:
    xp = sample.control.xp

    def one(sample: Sample, each: tuple[Any, Batch]) -> Any:
        weight, replicate = each
        weighted = with_given(sample, replicate.given)._replace(weights=weight)
        root = root_at(system, replicate.theta, weighted, guides)
        deviations = deviations_by_shard(system, len(weight), [root], weighted)[0].sum(axis=0)
        counted = xp.where(weight[:, None] > 0, deviations, 0.0)
        return counted.T @ (weight[:, None] * counted)

    return map_passes(sample, one, batch)
