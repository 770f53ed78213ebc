"""Damped Newton for one stage of the equations.

Steps are measured in rough standard errors, so neither the stopping rule nor the line search
(Deuflhard's test that the next Newton step is shorter) depends on the data's units.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from seqbias_jax.engine import _kernels as kernels
from seqbias_jax.engine._linear import invert
from seqbias_jax.engine._sample import Sample, total
from seqbias_jax.engine._structure import Stage
from seqbias_jax.engine._trace import Theta, Traced

TOLERANCE = 1e-7  # standard errors; the step that is this small is still taken
MOST_CONDITION = 1e12  # beyond it, under four digits of the inverse are right
_CANCELLED = 1e-4  # of the root sum of squares of an equation's terms
_MOST_STEPS = 250
_REUSE = 0.1  # a Jacobian is kept while each step is this much shorter than the last
_RUNNING = -1


class Status(enum.IntEnum):
    """How a solve ended. Only `CONVERGED` comes with a root."""

    CONVERGED = 0
    TOO_MANY_STEPS = 1
    STALLED = 2
    SINGULAR = 3
    NOT_FINITE = 4


class Solved(NamedTuple):
    theta: Theta
    inverse: Any  # of the stage's summed Jacobian, at the root
    status: Any


class Guide(NamedTuple):
    """What the full sample tells a replicate, in which some parameters may be unidentified."""

    ridge: Any  # a trace of the full sample's Jacobian; it holds such parameters still
    scale: Any


def length(step: jax.Array, scale: jax.Array) -> jax.Array:
    """A step's size in units of `scale`; NaN if it is not finite."""
    return jnp.sqrt(jnp.sum(jnp.where(step == 0, 0.0, step / scale) ** 2))


def solve_stage(
    traced: Traced, stage: Stage, theta: Theta, sample: Sample, guide: Guide | None = None
) -> Solved:
    solver = _solve_affine if traced.is_affine(stage) else _solve_nonlinear
    return solver(traced, stage, theta, sample, guide)


def _verdict(finite: Any, condition: Any, otherwise: Any) -> jax.Array:
    singular = jnp.where(condition > MOST_CONDITION, int(Status.SINGULAR), otherwise)
    return jnp.where(finite, singular, int(Status.NOT_FINITE)).astype(jnp.int32)


def _solve_affine(
    traced: Traced, stage: Stage, theta: Theta, sample: Sample, guide: Guide | None
) -> Solved:
    jacobian = total(sample, (kernels.jacobian, traced, stage, stage), theta)
    inverse, condition = invert(jacobian if guide is None else jacobian + guide.ridge)
    usable = condition <= MOST_CONDITION

    def step(_: Any, x: jax.Array) -> jax.Array:
        at = kernels.replaced(theta, stage, x)
        return x - inverse @ total(sample, (kernels.residual, traced, stage), at)

    # Further steps win back the digits that an ill-conditioned first one loses.
    steps = jnp.where(usable, jnp.where(condition < 1e4, 1, 4), 0)
    x = lax.fori_loop(0, steps, step, kernels.flatten(theta, stage))
    finite = jnp.all(jnp.isfinite(jacobian)) & jnp.all(jnp.isfinite(x))
    status = _verdict(finite, condition, int(Status.CONVERGED))
    return Solved(kernels.replaced(theta, stage, x), inverse, status)


class _State(NamedTuple):
    x: Any
    step: Any
    inverse: Any
    scale: Any
    damping: Any
    fresh: Any  # the Jacobian was computed at x
    renew: Any  # the Jacobian must be computed before the next step
    count: Any
    status: Any


def _solve_nonlinear(
    traced: Traced, stage: Stage, theta: Theta, sample: Sample, guide: Guide | None
) -> Solved:
    # A replicate's ridge amplifies rounding in the directions that it holds still.
    tolerance = TOLERANCE if guide is None else 10 * TOLERANCE

    def linearise(state: _State) -> _State:
        at = kernels.replaced(theta, stage, state.x)
        residual, jacobian, squares = total(sample, (kernels.linearised, traced, stage), at)
        inverse, condition = invert(jacobian if guide is None else jacobian + guide.ridge)
        # The second term keeps the tolerance above rounding error when the fit is perfect.
        spread = squares + (1e-7 * jnp.abs(jacobian) @ jnp.abs(state.x)) ** 2
        variance = inverse**2 @ spread
        scale = jnp.sqrt(variance) if guide is None else guide.scale
        step = -inverse @ residual
        # Under separation the residual vanishes as θ runs off, but the variance keeps growing.
        settled = jnp.all(variance <= 2 * state.inverse**2 @ spread)
        # `scale` overstates the errors when B is ill-conditioned, so the terms must cancel too.
        cancelled = jnp.all(residual**2 <= _CANCELLED**2 * spread)
        done = settled & cancelled & (length(step, scale) <= tolerance)
        finite = jnp.all(jnp.isfinite(residual)) & jnp.all(jnp.isfinite(jacobian))
        status = _verdict(finite, condition, jnp.where(done, int(Status.CONVERGED), _RUNNING))
        yes = jnp.asarray(True)
        return state._replace(
            step=step, inverse=inverse, scale=scale, fresh=yes, renew=~yes, status=status
        )

    def advance(state: _State) -> _State:
        trial = state.x + state.damping * state.step
        at = kernels.replaced(theta, stage, trial)
        step = -state.inverse @ total(sample, (kernels.residual, traced, stage), at)
        before, after = length(state.step, state.scale), length(step, state.scale)
        small = after <= tolerance
        accept = small | (after <= (1 - state.damping / 4) * before)
        shorten = ~accept & state.fresh
        damping = jnp.where(shorten, state.damping * jnp.where(after < 1e3 * before, 0.5, 0.1), 1.0)
        status = jnp.where(state.count >= _MOST_STEPS, int(Status.TOO_MANY_STEPS), _RUNNING)
        return state._replace(
            x=jnp.where(accept, jnp.where(small, trial + step, trial), state.x),
            step=jnp.where(accept, step, state.step),
            damping=damping,
            fresh=shorten,
            renew=~shorten & (small | ~(after <= _REUSE * before)),
            count=state.count + 1,
            status=jnp.where(damping < 1e-30, int(Status.STALLED), status).astype(jnp.int32),
        )

    def iterate(state: _State) -> _State:
        state = lax.cond(state.renew, linearise, lambda s: s, state)
        return lax.cond(state.status == _RUNNING, advance, lambda s: s, state)

    x = kernels.flatten(theta, stage)
    start = _State(
        x=x,
        step=jnp.zeros_like(x),
        inverse=jnp.zeros((len(x), len(x))),
        scale=jnp.ones_like(x),
        damping=jnp.float64(1),
        fresh=jnp.asarray(False),
        renew=jnp.asarray(True),
        count=jnp.int32(0),
        status=jnp.int32(_RUNNING),
    )
    end = lax.while_loop(lambda state: state.status == _RUNNING, iterate, start)
    x = jnp.where(end.status == Status.CONVERGED, end.x + end.step, end.x)
    return Solved(kernels.replaced(theta, stage, x), end.inverse, end.status)
