"""Trust-region searches on the host, which give Newton a new start when it has failed."""

from collections.abc import Iterator

import numpy as np

from seqbias_jax.engine._passes._stage_equations import StageEquations
from seqbias_jax.engine._roots._newton import Bounds

# Evaluations of the residual, in one search. The reflective method gets fewer, since it computes a
# Jacobian at each of its steps.
_MOST_DOGLEG = 200
_MOST_REFLECTIVE = _MOST_DOGLEG // 3
_HUGE = 1e100  # stands for a residual that is not finite


def restarts(equations: StageEquations, bounds: Bounds | None) -> Iterator[np.ndarray]:
    """Points with a smaller residual. Each may be a mere minimum: only Newton confirms a root."""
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
