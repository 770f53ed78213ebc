"""Damped Newton for one stage of the equations.

Steps are measured in rough standard errors, so neither the stopping rule nor the line search
(Deuflhard's test that the next Newton step is shorter) depends on the data's units.

`linearised`, `trial` and `advanced` are functions of a `State` and of sums over the rows. They make
no pass themselves, so a compiled loop or the host can drive them.
"""

import enum
from typing import Any, NamedTuple

import seqbias_jax.engine._passes._kernels as kernels
from seqbias_jax.engine._passes._control import namespace
from seqbias_jax.engine._passes._linear import invert, times
from seqbias_jax.engine._passes._sample import Sample, sum_rows
from seqbias_jax.engine._passes._spare import pinned
from seqbias_jax.engine._reading._structure import Stage
from seqbias_jax.engine._reading._trace import Theta, Traced

TOLERANCE = 1e-6  # standard errors; the step that is this small is still taken
MOST_CONDITION = 1e12  # beyond it, under four digits of the inverse are right
MOST_STEPS = 250
EXACT = 1e-7  # of the numbers that cancel in an equation: a smaller spread counts as none
COLLAPSED = 1e8  # a condition, or a loss of slope since the start, that puts a root in doubt
_UNEVEN = 1e-6  # an equation's slope, beside the others', that may be rounding error
_CANCELLED = 1e-4  # of the root sum of squares of an equation's terms
_NARROW = 4  # parameters, up to which a Jacobian costs little more than a residual
_TO_BOUND = 0.9  # the share of the way to a bound that one step may go
_MOST_SURPRISE = 10  # the factor by which one of Broyden's updates may change a slope
RUNNING = -1


class Status(enum.IntEnum):
    """How a solve ended. Only `CONVERGED` comes with a root."""

    __module__ = "seqbias_jax.core"  # pickles then name its public place, which never moves

    CONVERGED = 0
    TOO_MANY_STEPS = 1
    STALLED = 2
    SINGULAR = 3
    NOT_FINITE = 4


class Solved(NamedTuple):
    theta: Theta
    inverse: Any  # of the stage's summed Jacobian, at the root
    status: Any
    doubtful: Any  # whether the root may be false, so that `false_root` must judge it


class Guide(NamedTuple):
    """What the full sample tells a replicate, in which some parameters may be unidentified."""

    ridge: Any  # a trace of the full sample's Jacobian; it holds such parameters still
    scale: Any


class Guess(NamedTuple):
    """A rough inverse Jacobian at the start, and rough standard errors. They save a pass."""

    inverse: Any
    scale: Any


class Search(NamedTuple):
    """What one stage's search is told besides its start."""

    guide: Guide | None = None
    guess: Guess | None = None
    bounds: tuple[Any, Any] | None = None
    most_steps: Any = MOST_STEPS


class State(NamedTuple):
    x: Any
    residual: Any
    step: Any
    inverse: Any
    computed: Any  # the same, before Broyden's corrections
    first: Any  # the first inverse's diagonal
    scale: Any
    damping: Any
    fresh: Any  # the Jacobian was computed at x
    renew: Any  # the Jacobian must be computed before the next step
    doubtful: Any
    count: Any
    status: Any


def broyden(inverse: Any, last: Any, residual: Any, scale: Any) -> Any:
    """The inverse, corrected by what its `last` full step led to. There may be a batch of them."""
    plain, metric = -times(inverse, residual), last / scale**2
    divisor, size = ((metric * x).sum(axis=-1)[..., None, None] for x in (last - plain, last))
    corrected = inverse + plain[..., None] * (metric[..., None, :] @ inverse) / divisor
    # Their ratio is the slope that was met over the one expected. Far from 1, the residual has
    # changed for some other reason, as when an earlier stage has moved, and says nothing of it.
    believable = (size / _MOST_SURPRISE < divisor) & (divisor < _MOST_SURPRISE * size)
    return namespace(residual).where(believable, corrected, inverse)


def length(step: Any, scale: Any) -> Any:
    """A step's size in units of `scale`; NaN if it is not finite."""
    xp = namespace(step)
    return xp.sqrt(xp.sum(xp.where(step == 0, 0.0, step / scale) ** 2))


def ill_posed(jacobian: Any, condition: Any) -> Any:
    """Whether rounding error may be all that keeps a Jacobian regular. NumPy arrays serve too."""
    slopes = abs(jacobian).max(axis=1)
    return (condition > COLLAPSED) | (slopes.min() < _UNEVEN * slopes.max(initial=1.0))


def begin(x: Any, search: Search) -> State:
    xp = namespace(x)
    inverse, scale = search.guess or (xp.zeros((len(x), len(x))), xp.ones_like(x))
    return State(
        x=x,
        residual=xp.zeros_like(x),
        step=xp.zeros_like(x),
        inverse=inverse,
        computed=inverse,
        first=xp.diagonal(inverse),
        scale=scale,
        damping=xp.float64(1),
        fresh=xp.asarray(False),
        renew=xp.asarray(search.guess is None),
        doubtful=xp.asarray(False),
        count=xp.int32(0),
        status=xp.int32(RUNNING),
    )


def linearised(
    state: State, search: Search, residual: Any, jacobian: Any, squares: Any, rounding: Any = 0.0
) -> State:
    """The state with the Jacobian at x, which alone can confirm a root."""
    xp = namespace(residual)
    guide = search.guide
    inverse, condition = invert(jacobian if guide is None else jacobian + guide.ridge)
    # This keeps the tolerance above rounding error when the fit is perfect.
    floor = (EXACT * (xp.abs(jacobian) @ xp.abs(state.x) + rounding)) ** 2
    spread = squares + floor
    variance, least = inverse**2 @ spread, inverse**2 @ floor
    scale = xp.sqrt(variance) if guide is None else xp.maximum(guide.scale, xp.sqrt(least))
    step = -inverse @ residual
    # Under separation the residual vanishes as θ runs off, but the variance keeps growing.
    settled = xp.all(variance <= 4 * state.computed**2 @ spread)
    # A rough scale overstates the errors when B is ill-conditioned, so terms must cancel too.
    # Those that a ridge holds still need not.
    slack = 0.0 if guide is None else (xp.abs(guide.ridge) @ guide.scale) ** 2
    cancelled = xp.all(residual**2 <= _CANCELLED**2 * spread + slack)
    done = settled & cancelled & (length(step, scale) <= _tolerance(search))
    finite = xp.all(xp.isfinite(residual)) & xp.all(xp.isfinite(jacobian))
    first = xp.where(state.count == 0, xp.diagonal(inverse), state.first)
    doubtful = xp.any(variance <= 2 * least)
    if guide is None:  # a replicate's ridge shows by itself where the equations are flat
        collapsed = xp.any(xp.abs(xp.diagonal(inverse)) > COLLAPSED * xp.abs(first))
        doubtful |= collapsed | ill_posed(jacobian, condition)
    return state._replace(
        residual=residual,
        step=step,
        inverse=inverse,
        computed=inverse,
        first=first,
        scale=scale,
        fresh=xp.asarray(True),
        renew=xp.asarray(False),
        doubtful=doubtful,
        status=_verdict(finite, condition, xp.where(done, int(Status.CONVERGED), RUNNING)),
    )


def trial(state: State, search: Search) -> Any:
    """The point whose residual `advanced` needs."""
    return state.x + _damping(state, search) * state.step


def advanced(state: State, search: Search, residual: Any) -> State:
    """The state after a step to the trial point, or with a shorter step to try."""
    xp = namespace(residual)
    tolerance, taken, point = _tolerance(search), _damping(state, search), trial(state, search)
    before, after = (length(x, state.scale) for x in (state.step, state.inverse @ residual))
    unmoved = before == 0
    accept = unmoved | (after <= tolerance) | (after <= (1 - taken / 4) * before)
    spent = state.count >= search.most_steps
    accept &= ~spent
    full = accept & (taken == 1)
    inverse = broyden(state.inverse, xp.where(full, state.step, 0), residual, state.scale)
    step = -inverse @ residual
    # Whether what is left after the next step, at this rate, is small.
    small = after * xp.where(unmoved, 1, xp.minimum(1, 3 * after / before)) <= tolerance
    # The Jacobian is kept while steps shrink fast enough for what a new one would cost.
    keep = unmoved | (after <= (0.5 if len(step) > _NARROW else 0.1) * before)
    shorten = ~accept & state.fresh
    damping = xp.where(shorten, taken * xp.where(after < 1e3 * before, 0.5, 0.1), 1.0)
    status = xp.where(spent, int(Status.TOO_MANY_STEPS), RUNNING)
    return state._replace(
        x=xp.where(accept, xp.where(small, _moved(point, step, search), point), state.x),
        residual=xp.where(accept, residual, state.residual),
        step=xp.where(accept, step, state.step),
        inverse=inverse,
        damping=damping,
        fresh=shorten,
        renew=~shorten & (small | ~keep),
        count=state.count + 1,
        status=xp.where(taken < 1e-30, int(Status.STALLED), status).astype(xp.int32),
    )


def _tolerance(search: Search) -> float:
    # A replicate's ridge amplifies rounding in the directions that it holds still.
    return TOLERANCE if search.guide is None else 10 * TOLERANCE


def _inside(x: Any, bounds: tuple[Any, Any]) -> Any:
    return ((bounds[0] < x) & (x < bounds[1])).all()


def _moved(x: Any, step: Any, search: Search) -> Any:
    if search.bounds is None:
        return x + step
    return namespace(x).where(_inside(x + step, search.bounds), x + step, x)


def _damping(state: State, search: Search) -> Any:
    """The share of the step to take."""
    if search.bounds is None:
        return state.damping
    xp = namespace(state.x)
    room = xp.where(state.step < 0, *search.bounds) - state.x
    damping = xp.minimum(state.damping, _TO_BOUND * xp.min(xp.abs(room / state.step)))
    return xp.where(_inside(state.x + damping * state.step, search.bounds), damping, 0.0)


def _verdict(finite: Any, condition: Any, otherwise: Any) -> Any:
    xp = namespace(condition)
    singular = xp.where(condition > MOST_CONDITION, int(Status.SINGULAR), otherwise)
    return xp.where(finite, singular, int(Status.NOT_FINITE)).astype(xp.int32)


def _with_spare_pinned(traced: Traced, stage: Stage, sample: Sample, sums: Any) -> Any:
    spare = None if sample.spare is None else sample.spare[traced.index(stage)]
    return sums if spare is None or not spare.any() else pinned(spare, sums)


def _residual(traced: Traced, stage: Stage, theta: Theta, sample: Sample) -> Any:
    residual = sum_rows(sample, (kernels.residual, traced, stage), theta)
    return residual if sample.spare is None else residual * ~sample.spare[traced.index(stage)]


def iterate(
    traced: Traced,
    stage: Stage,
    careful: bool,
    theta: Theta,
    sample: Sample,
    search: Search,
    state: State,
) -> State:
    """One step, with its passes over the rows."""

    def linearise(state: State) -> State:
        kernel = kernels.linearised_with_rounding if careful else kernels.linearised
        at = kernels.replaced(theta, stage, state.x)
        sums = sum_rows(sample, (kernel, traced, stage), at)
        return linearised(state, search, *_with_spare_pinned(traced, stage, sample, sums))

    def advance(state: State) -> State:
        at = kernels.replaced(theta, stage, trial(state, search))
        return advanced(state, search, _residual(traced, stage, at, sample))

    state = sample.control.cond(state.renew, linearise, lambda s: s, state)
    return sample.control.cond(state.status == RUNNING, advance, lambda s: s, state)


def solve_stage(
    traced: Traced, stage: Stage, careful: bool, theta: Theta, sample: Sample, search: Search
) -> Solved:
    """If `careful`, it also measures the equations' rounding error, and asks for no more digits.

    That costs a longer program, and only an equation whose terms have no spread needs it.
    """
    if traced.is_affine(stage):
        sums = sum_rows(sample, (kernels.affine, traced, stage), theta)
        return solve_affine(traced, stage, theta, sample, search.guide, sums)
    end = sample.control.while_loop(
        lambda state: state.status == RUNNING,
        lambda state: iterate(traced, stage, careful, theta, sample, search, state),
        begin(kernels.flatten(theta, stage), search),
    )
    x = sample.control.xp.where(
        end.status == Status.CONVERGED, _moved(end.x, end.step, search), end.x
    )
    return Solved(kernels.replaced(theta, stage, x), end.inverse, end.status, end.doubtful)


def solve_affine(
    traced: Traced, stage: Stage, theta: Theta, sample: Sample, guide: Guide | None, sums: Any
) -> Solved:
    """From the `sums` that `kernels.affine` gave at `theta`."""
    xp = sample.control.xp
    residual, jacobian = _with_spare_pinned(traced, stage, sample, sums)
    inverse, condition = invert(jacobian if guide is None else jacobian + guide.ridge)
    usable = condition <= MOST_CONDITION

    def step(_: Any, x: Any) -> Any:
        at = kernels.replaced(theta, stage, x)
        return x - inverse @ _residual(traced, stage, at, sample)

    # Further steps win back the digits that an ill-conditioned first one loses.
    steps = xp.where(usable & (condition >= 1e4), 3, 0)
    x = sample.control.fori_loop(
        0, steps, step, kernels.flatten(theta, stage) - xp.where(usable, inverse @ residual, 0)
    )
    finite = xp.all(xp.isfinite(jacobian)) & xp.all(xp.isfinite(x + residual))
    status = _verdict(finite, condition, int(Status.CONVERGED))
    doubtful = ill_posed(jacobian, condition) if guide is None else xp.asarray(False)
    return Solved(kernels.replaced(theta, stage, x), inverse, status, doubtful)
