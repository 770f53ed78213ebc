"""Better starting points for Newton, found on the host. Only Newton confirms a root.

`maximise` runs before Newton, for a stage whose equations are the gradient of an objective.
`restarts` runs after Newton has failed, and uses SciPy's trust-region searches.
"""

from collections.abc import Iterator

import numpy as np

from seqbias_jax._types import Array
from seqbias_jax.engine._passes._sample import StageEquations
from seqbias_jax.engine._roots._newton import Bounds

# BFGS stops at this squared length of a step, in standard errors for a log-likelihood. It is a
# little under Newton's tolerance, so that Newton usually needs only one Jacobian.
_TOLERANCE = 1e-14
_MOST_PASSES = 400  # Newton then goes on from the last point
_STEPS_PER_JACOBIAN = 60  # BFGS learns one direction a step, so its metric is reset this often
_LONGEST_STEP = 1.0  # in any parameter
_MOST_OVERSHOT = 0.5  # the downward slope at a step's end, over the upward one at its start
_LEAST_CUT = 0.1  # a refused step is shortened to no less than this share
_LEAST_CURVATURE = 0.2  # of the curvature that was expected along a step (Powell's damping)
_LEAST_EIGENVALUE = 1e-12  # as a share of the largest


def maximise(equations: StageEquations, inverse: Array) -> np.ndarray:
    """The stage's parameters near a local maximum of the objective whose gradient they solve.

    Newton takes any root, and where the objective is not concave it heads for a saddle or a
    minimum. So BFGS goes uphill first, and Newton then confirms the point. That also saves most
    Jacobians, which for equations that loop over a panel cost as much as twenty residuals each.

    The engine never sees the objective, which SciPy's optimisers would need. The slopes at the two
    ends of a step tell whether it rose (the approximate Wolfe test of Hager and Zhang).

    `inverse` is roughly that of the summed Jacobian. The parameters should be on scales on which 1
    is a long step.
    """
    x = equations.start
    gradient = equations.residual(x)
    metric = _positive(np.asarray(inverse))  # turns a gradient into a step
    share, steps = 1.0, 0
    for _ in range(_MOST_PASSES):
        direction = metric @ gradient
        slope = gradient @ direction
        if not slope > _TOLERANCE:
            break
        share = min(share, _LONGEST_STEP / np.abs(direction).max())
        ahead = equations.residual(x + share * direction)
        slope_ahead = ahead @ direction
        if not slope_ahead >= -_MOST_OVERSHOT * slope:
            # To where the slope would be zero if it fell evenly. `fmax` passes over a NaN.
            share *= np.fmax(_LEAST_CUT, slope / (slope - slope_ahead))
            continue
        metric = _updated(metric, share * direction, gradient - ahead, share * gradient)
        x, gradient = x + share * direction, ahead
        share, steps = 1.0, steps + 1
        if steps % _STEPS_PER_JACOBIAN == 0:
            metric = np.linalg.inv(_positive(equations.jacobian(x)))
    return x


def _positive(matrix: np.ndarray) -> np.ndarray:
    """Its symmetric part with each eigenvalue made positive, so that every step goes uphill."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    sizes = np.abs(values)
    return (vectors * np.maximum(sizes, _LEAST_EIGENVALUE * sizes.max())) @ vectors.T


def _updated(
    metric: np.ndarray, step: np.ndarray, fall: np.ndarray, expected: np.ndarray
) -> np.ndarray:
    """BFGS's update, from the gradient's `fall` over a step and the fall that was `expected`."""
    curvature, expected_curvature = step @ fall, step @ expected
    if curvature < _LEAST_CURVATURE * expected_curvature:
        # The objective is straight or convex here. Powell's damping keeps the metric positive.
        weight = (1 - _LEAST_CURVATURE) * expected_curvature / (expected_curvature - curvature)
        fall = weight * fall + (1 - weight) * expected
        curvature = step @ fall
    projection = np.eye(len(step)) - np.outer(step, fall) / curvature
    return projection @ metric @ projection.T + np.outer(step, step) / curvature


# Evaluations of the residual, in one search. The reflective method gets fewer, since it computes a
# Jacobian at each of its steps.
_MOST_DOGLEG = 200
_MOST_REFLECTIVE = _MOST_DOGLEG // 3
_HUGE = 1e100  # replaces a residual that is not finite


def restarts(equations: StageEquations, bounds: Bounds | None) -> Iterator[np.ndarray]:
    """The ends of trust-region searches. Each may be only a local minimum of the residual."""
    from scipy import optimize

    start = equations.start
    at_start, _, squares = equations.linearised(start)
    if not np.isfinite(at_start).all():
        return

    # `scales` multiply the equations.
    def residual(x: np.ndarray, scales: np.ndarray) -> np.ndarray:
        return scales * np.nan_to_num(equations.residual(x), nan=_HUGE).clip(-_HUGE, _HUGE)

    def jacobian(x: np.ndarray, scales: np.ndarray) -> np.ndarray:
        return scales[:, None] * np.nan_to_num(equations.jacobian(x)).clip(-_HUGE, _HUGE)

    def dogleg(scales: np.ndarray) -> np.ndarray:
        """MINPACK's hybrid method, which knows no bounds."""
        options = {"maxfev": _MOST_DOGLEG}
        return optimize.root(residual, start, (scales,), "hybr", jacobian, options=options).x

    def reflective(scales: np.ndarray) -> np.ndarray:
        box = bounds or (-np.inf, np.inf)
        limits = {"max_nfev": _MOST_REFLECTIVE, "gtol": None, "x_scale": "jac"}
        return optimize.least_squares(residual, start, jacobian, box, args=(scales,), **limits).x

    # The path depends on the equations' units, and neither choice of them always finds the root.
    spread = np.sqrt(np.where((squares > 0) & np.isfinite(squares), squares, 1.0))
    for method in (reflective,) if bounds else (dogleg, reflective):
        for scales in (np.ones(len(start)), 1 / spread):
            try:
                with np.errstate(all="ignore"):
                    end = method(scales)
            except ValueError:  # SciPy's own linear algebra overflowed
                continue
            if np.isfinite(end).all() and (end != start).any():
                yield end
