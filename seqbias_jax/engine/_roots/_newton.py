"""Damped Newton for one stage of the equations.

Steps are measured in rough standard errors, so neither the stopping rule nor the line search
(Deuflhard's test that the next Newton step is shorter) depends on the data's units.

`_after_jacobian`, `_trial_point` and `_after_trial` are functions of a `State` and of sums over the
rows. They make no pass themselves, so they serve a compiled loop and the host alike.

In shapes, p is the number of the stage's parameters, and () is a scalar.
"""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

import seqbias_jax.engine._passes._kernels as kernels
from seqbias_jax._types import Array
from seqbias_jax.engine._passes._arithmetic import invert, namespace, times
from seqbias_jax.engine._passes._padding import pinned
from seqbias_jax.engine._passes._sample import Sample, sum_rows
from seqbias_jax.engine._reading._structure import Stage
from seqbias_jax.engine._reading._trace import Theta, Traced

# When to stop.
TOLERANCE = 1e-6  # standard errors; the step that is this small is still taken
# A replicate's ridge amplifies rounding in the directions that only the ridge determines.
_REPLICATE_TOLERANCE = 10 * TOLERANCE
_CANCELLED = 1e-4  # the most that a residual may be, of the root sum of squares of its terms
_MOST_VARIANCE_GROWTH = 4  # from one Jacobian to the next, so no standard error may double
EXACT = 1e-7  # of the numbers that cancel in an equation: a smaller spread counts as none

# When to give up.
MOST_CONDITION = 1e12  # beyond it, under four digits of the inverse are right
MOST_STEPS = 250
_LEAST_DAMPING = 1e-30  # a search that is cut to a smaller share of its step has stalled

# When to doubt a root.
COLLAPSED = 1e8  # a condition number, or the factor by which a slope has shrunk since the start
_UNEVEN = 1e-6  # a slope under this share of the largest may be rounding error
_NEAR_FLOOR = 2  # a variance within this factor of its floor is at least half rounding error

# How far to step. Were the equations linear, taking a share t of a step would shorten the next one
# by that share. A trial is accepted if it does so by t / _LENIENCY.
_LENIENCY = 4
_CUT = 0.5  # multiplies the share after a refused trial
_OVERSHOT = 1e3  # the growth of the next step beyond which halving would waste many trials
_DEEP_CUT = 0.1  # multiplies the share after such a trial
_TO_BOUND = 0.9  # the share of the way to a bound that one step may go

# When to compute the Jacobian again. It is kept while each step is at most some share of the last.
_NARROW = 4  # parameters, up to which a Jacobian costs little more than a residual
_KEEP_NARROW = 0.1
_KEEP_WIDE = 0.5
_RATE_MARGIN = 3  # the next step may shrink this many times less than the last one did
_MOST_SURPRISE = 10  # the factor by which one of Broyden's updates may change a slope

# A linear stage's step loses about log₁₀(condition) digits. Iterative refinement wins them back.
_REFINED_FROM = 1e4  # a condition number
_REFINEMENTS = 3

RUNNING = -1  # in place of a `Status`, until the search ends

Bounds = tuple[np.ndarray, np.ndarray]  # the lower and the upper; a root lies strictly between


class Status(enum.IntEnum):
    """How a solve ended. Only `CONVERGED` comes with a root.

    Attributes:
        CONVERGED: Newton's method found a root.
        TOO_MANY_STEPS: It ran out of steps.
        STALLED: No step helped, however much it was shortened.
        SINGULAR: The Jacobian is singular, or too nearly so to invert.
        NOT_FINITE: The equations or their derivatives are NaN or infinite.
        INVALID_DATA: The data are such as `solve` or `lag_effect` would refuse, as when there are
            too few independent units for a standard error.
    """

    __module__ = "seqbias_jax.core"  # pickles then name its public place, which never moves

    CONVERGED = 0
    TOO_MANY_STEPS = 1
    STALLED = 2
    SINGULAR = 3
    NOT_FINITE = 4
    INVALID_DATA = 5


class Solved(NamedTuple):
    """Where one stage's search ended."""

    theta: Theta  # all of it, with this stage's blocks at the root or at the last point
    inverse: Array  # (p, p): of the stage's summed Jacobian, at the root
    status: Array  # () int32: a `Status`
    doubtful: Array  # () bool: the root may be false, so `false_root` must judge it


class ReplicateRidge(NamedTuple):
    """Keeps a replicate's Jacobian invertible when its units leave some parameter unidentified."""

    matrix: Array  # (p, p): a tiny multiple of the full sample's Jacobian, added to its own
    scale: Array  # (p,): the full sample's standard errors


class InitialJacobian(NamedTuple):
    """What a caller knows of a stage at its start. It saves the first Jacobian's pass."""

    inverse: Array  # (p, p): roughly the summed Jacobian's
    scale: Array  # (p,): rough standard errors


class Search(NamedTuple):
    """What one stage's search is told besides its start."""

    ridge: ReplicateRidge | None = None  # only for a replicate
    initial_jacobian: InitialJacobian | None = None
    bounds: Bounds | None = None  # each (p,)
    most_steps: int = MOST_STEPS  # of trials, refused ones included; it is traced, not static
    # Whether a penalty keeps the root finite. Separation is then impossible, so the first Jacobian
    # may confirm a root, with no second one to show that the variance has stopped growing.
    penalised: bool = False


class State(NamedTuple):
    """The search between two steps. A compiled loop carries it, so all fields are arrays."""

    x: Array  # (p,): the last point that was accepted
    # (p,): the equations' sum at x, and the full step from there, −inverse @ residual. While
    # `renew` is set they may be out of date.
    residual: Array
    step: Array
    inverse: Array  # (p, p): of the summed Jacobian, with Broyden's corrections
    computed_inverse: Array  # (p, p): the inverse as last computed, with no corrections
    first_diagonal: Array  # (p,): of the inverse at the start, to show a loss of slope since
    scale: Array  # (p,): rough standard errors, in which steps are measured
    damping: Array  # (): the share of the step to try next, unless a bound is nearer
    fresh: Array  # () bool: the Jacobian was computed at x
    renew: Array  # () bool: the Jacobian must be computed before the next trial
    doubtful: Array  # () bool: as in `Solved`, by the last Jacobian
    trials: Array  # () int32: how many have been made
    status: Array  # () int32: `RUNNING`, or a `Status`


def broyden(inverse: Array, last_step: Array, residual: Array, scale: Array) -> Array:
    """Broyden's update of the inverse, from the residual after a full step. It may be a batch."""
    next_step = -times(inverse, residual)
    metric = last_step / scale**2
    # The inverse times the change in the residual. With an exact inverse it would equal the step.
    change = last_step - next_step
    observed = (metric * change).sum(axis=-1)[..., None, None]
    expected = (metric * last_step).sum(axis=-1)[..., None, None]
    corrected = inverse + next_step[..., None] * (metric[..., None, :] @ inverse) / observed
    # Far from the slope that was expected, the residual has changed for some other reason, as when
    # an earlier stage has moved, and says nothing of the slope.
    believable = (expected / _MOST_SURPRISE < observed) & (observed < _MOST_SURPRISE * expected)
    return namespace(residual).where(believable, corrected, inverse)


def _length(step: Array, scale: Array) -> Array:
    """A step's size in units of `scale`; NaN if it is not finite."""
    xp = namespace(step)
    return xp.sqrt(xp.sum(xp.where(step == 0, 0.0, step / scale) ** 2))


def ill_posed(jacobian: Array, condition: Array) -> Array:
    """Whether rounding error may be all that keeps a Jacobian regular."""
    slopes = namespace(jacobian).abs(jacobian).max(axis=1)
    return (condition > COLLAPSED) | (slopes.min() < _UNEVEN * slopes.max(initial=1.0))


def first_state(x: Array, search: Search) -> State:
    """Given an initial Jacobian, the first trial is a zero step, which only gets the residual."""
    xp = namespace(x)
    inverse, scale = search.initial_jacobian or (xp.zeros((len(x), len(x))), xp.ones_like(x))
    return State(
        x=x,
        residual=xp.zeros_like(x),
        step=xp.zeros_like(x),
        inverse=inverse,
        computed_inverse=inverse,
        first_diagonal=xp.diagonal(inverse),
        scale=scale,
        damping=xp.float64(1),
        fresh=xp.asarray(False),
        renew=xp.asarray(search.initial_jacobian is None),
        doubtful=xp.asarray(False),
        trials=xp.int32(0),
        status=xp.int32(RUNNING),
    )


def _after_jacobian(
    state: State,
    search: Search,
    residual: Array,
    jacobian: Array,
    squares: Array,
    rounding: Array | float = 0.0,
) -> State:
    """The state with the sums of `kernels.linearised` at x, which alone can confirm a root."""
    xp = namespace(residual)
    ridge = search.ridge
    inverse, condition = invert(jacobian if ridge is None else jacobian + ridge.matrix)

    # Rough variances. The floor keeps the tolerance above rounding error when the fit is perfect.
    floor = (EXACT * (xp.abs(jacobian) @ xp.abs(state.x) + rounding)) ** 2
    spread = squares + floor
    variance = inverse**2 @ spread
    least_variance = inverse**2 @ floor
    scale = xp.sqrt(variance) if ridge is None else xp.maximum(ridge.scale, xp.sqrt(least_variance))
    step = -inverse @ residual

    # Under separation the residual vanishes as θ goes to infinity, but the variance keeps growing.
    settled = xp.all(variance <= _MOST_VARIANCE_GROWTH * state.computed_inverse**2 @ spread)
    settled |= search.penalised
    # A rough scale overstates the errors when B is ill-conditioned, so a short step is not enough:
    # each equation's terms must cancel too, up to what a replicate's ridge leaves.
    slack = 0.0 if ridge is None else (xp.abs(ridge.matrix) @ ridge.scale) ** 2
    cancelled = xp.all(residual**2 <= _CANCELLED**2 * spread + slack)
    done = settled & cancelled & (_length(step, scale) <= _tolerance(search))
    finite = xp.all(xp.isfinite(residual)) & xp.all(xp.isfinite(jacobian))

    first_diagonal = xp.where(state.trials == 0, xp.diagonal(inverse), state.first_diagonal)
    doubtful = xp.any(variance <= _NEAR_FLOOR * least_variance)
    if ridge is None:  # in a replicate, `_loses_target` finds flat equations
        collapsed = xp.any(xp.abs(xp.diagonal(inverse)) > COLLAPSED * xp.abs(first_diagonal))
        doubtful |= collapsed | ill_posed(jacobian, condition)
    return state._replace(
        residual=residual,
        step=step,
        inverse=inverse,
        computed_inverse=inverse,
        first_diagonal=first_diagonal,
        scale=scale,
        fresh=xp.asarray(True),
        renew=xp.asarray(False),
        doubtful=doubtful,
        status=_status(finite, condition, xp.where(done, int(Status.CONVERGED), RUNNING)),
    )


def _trial_point(state: State, search: Search) -> Array:
    """The point whose residual `_after_trial` needs."""
    return state.x + _damping(state, search) * state.step


def _after_trial(state: State, search: Search, residual: Array) -> State:
    """The state at the trial point, or else at x with a shorter step or a new Jacobian to try."""
    xp = namespace(residual)
    tolerance = _tolerance(search)
    share = _damping(state, search)
    point = _trial_point(state, search)

    # The lengths of the full steps from x and from the trial point, by the same inverse.
    onward = state.inverse @ residual
    before = _length(state.step, state.scale)
    after = _length(onward, state.scale)
    unmoved = before == 0
    accept = unmoved | (after <= tolerance) | (after <= (1 - share / _LENIENCY) * before)
    spent = state.trials >= search.most_steps
    accept &= ~spent

    full = accept & (share == 1)
    inverse = broyden(state.inverse, xp.where(full, state.step, 0), residual, state.scale)
    step = -inverse @ residual
    # If the next step should reach the root, take it with no trial and confirm with a Jacobian.
    left = after * xp.where(unmoved, 1, xp.minimum(1, _RATE_MARGIN * after / before))
    nearly_done = left <= tolerance
    # The Jacobian is kept while steps shrink fast enough for what a new one would cost.
    keep = unmoved | (after <= (_KEEP_WIDE if len(step) > _NARROW else _KEEP_NARROW) * before)

    # A refusal is blamed on the step's length only if the Jacobian cannot be at fault.
    shorten = ~accept & state.fresh
    cut = xp.where(after < _OVERSHOT * before, _CUT, _DEEP_CUT)
    damping = xp.where(shorten, share * cut, 1.0)
    status = xp.where(spent, int(Status.TOO_MANY_STEPS), RUNNING)
    return state._replace(
        x=xp.where(accept, xp.where(nearly_done, _moved(point, step, search), point), state.x),
        residual=xp.where(accept, residual, state.residual),
        step=xp.where(accept, step, state.step),
        inverse=inverse,
        damping=damping,
        fresh=shorten,
        renew=~shorten & (nearly_done | ~keep),
        trials=state.trials + 1,
        status=xp.where(share < _LEAST_DAMPING, int(Status.STALLED), status).astype(xp.int32),
    )


def _tolerance(search: Search) -> float:
    return TOLERANCE if search.ridge is None else _REPLICATE_TOLERANCE


def _inside(x: Array, bounds: Bounds) -> Array:
    lower, upper = bounds
    return namespace(x).all((lower < x) & (x < upper))


def _moved(x: Array, step: Array, search: Search) -> Array:
    """x after the whole step, or as it was if that would cross a bound."""
    if search.bounds is None:
        return x + step
    return namespace(x).where(_inside(x + step, search.bounds), x + step, x)


def _damping(state: State, search: Search) -> Array:
    """The share of the step to take. It is zero once rounding would put the point on a bound."""
    if search.bounds is None:
        return state.damping
    xp = namespace(state.x)
    to_bound = xp.where(state.step < 0, *search.bounds) - state.x
    damping = xp.minimum(state.damping, _TO_BOUND * xp.min(xp.abs(to_bound / state.step)))
    return xp.where(_inside(state.x + damping * state.step, search.bounds), damping, 0.0)


def _status(finite: Array, condition: Array, otherwise: Array | int) -> Array:
    """`NOT_FINITE` or `SINGULAR` if the Jacobian cannot be used, and else `otherwise`."""
    xp = namespace(condition)
    singular = xp.where(condition > MOST_CONDITION, int(Status.SINGULAR), otherwise)
    return xp.where(finite, singular, int(Status.NOT_FINITE)).astype(xp.int32)


def _with_padding_pinned(
    traced: Traced, stage: Stage, sample: Sample, sums: Sequence[Array]
) -> Sequence[Array]:
    return sums if sample.padding is None else pinned(sample.padding[traced.index(stage)], sums)


def _residual(traced: Traced, stage: Stage, theta: Theta, sample: Sample) -> Array:
    residual = sum_rows(sample, (kernels.residual, traced, stage), theta)
    return residual if sample.padding is None else residual * ~sample.padding[traced.index(stage)]


def iterate(
    traced: Traced,
    stage: Stage,
    careful: bool,
    theta: Theta,
    sample: Sample,
    search: Search,
    state: State,
) -> State:
    """One step: a pass for the Jacobian if that is due, and one for a trial unless it has ended."""

    def renew_jacobian(state: State) -> State:
        kernel = kernels.linearised_with_rounding if careful else kernels.linearised
        at = kernels.replaced(theta, stage, state.x)
        sums = sum_rows(sample, (kernel, traced, stage), at)
        return _after_jacobian(state, search, *_with_padding_pinned(traced, stage, sample, sums))

    def try_step(state: State) -> State:
        at = kernels.replaced(theta, stage, _trial_point(state, search))
        return _after_trial(state, search, _residual(traced, stage, at, sample))

    state = sample.control.cond(state.renew, renew_jacobian, lambda s: s, state)
    return sample.control.cond(state.status == RUNNING, try_step, lambda s: s, state)


def solve_stage(
    traced: Traced, stage: Stage, careful: bool, theta: Theta, sample: Sample, search: Search
) -> Solved:
    """One stage's root by Newton's method, from its blocks in `theta`.

    If `careful`, it also measures the equations' rounding error, and asks for no more digits than
    that leaves. It costs a longer program, and only equations whose terms have no spread need it.
    """
    if traced.is_affine(stage):
        sums = sum_rows(sample, (kernels.affine, traced, stage), theta)
        return solve_affine(traced, stage, theta, sample, search.ridge, sums)
    end = sample.control.while_loop(
        lambda state: state.status == RUNNING,
        lambda state: iterate(traced, stage, careful, theta, sample, search, state),
        first_state(kernels.flatten(theta, stage), search),
    )
    x = sample.control.xp.where(
        end.status == Status.CONVERGED, _moved(end.x, end.step, search), end.x
    )
    return Solved(kernels.replaced(theta, stage, x), end.inverse, end.status, end.doubtful)


def solve_affine(
    traced: Traced,
    stage: Stage,
    theta: Theta,
    sample: Sample,
    ridge: ReplicateRidge | None,
    sums: Sequence[Array],
) -> Solved:
    """A linear stage's root, from the `sums` that `kernels.affine` gave at `theta`."""
    xp = sample.control.xp
    residual, jacobian = _with_padding_pinned(traced, stage, sample, sums)
    inverse, condition = invert(jacobian if ridge is None else jacobian + ridge.matrix)
    usable = condition <= MOST_CONDITION

    def refine(_: int, x: Array) -> Array:
        at = kernels.replaced(theta, stage, x)
        return x - inverse @ _residual(traced, stage, at, sample)

    refinements = xp.where(usable & (condition >= _REFINED_FROM), _REFINEMENTS, 0)
    x = kernels.flatten(theta, stage) - xp.where(usable, inverse @ residual, 0)
    x = sample.control.fori_loop(0, refinements, refine, x)
    finite = xp.all(xp.isfinite(jacobian)) & xp.all(xp.isfinite(x + residual))
    status = _status(finite, condition, int(Status.CONVERGED))
    doubtful = ill_posed(jacobian, condition) if ridge is None else xp.asarray(False)
    return Solved(kernels.replaced(theta, stage, x), inverse, status, doubtful)
