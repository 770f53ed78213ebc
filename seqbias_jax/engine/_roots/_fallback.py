"""Trust-region searches on the host, which give Newton a new start when it has failed."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from seqbias_jax.engine._passes._stage_passes import Passes

_MOST_PASSES = 200
_HUGE = 1e100  # stands for a residual that is not finite


def restarts(passes: Passes, bounds: tuple[Any, Any] | None) -> Iterator[np.ndarray]:
    """Points with a smaller residual. Each may be a mere minimum: only Newton confirms a root."""
    from scipy import optimize

    start = passes.flat(passes.theta)
    first, _, squares = passes.linearised(start)
    if not np.isfinite(first).all():
        return

    def residual(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return rows * np.nan_to_num(passes.residual(x), nan=_HUGE).clip(-_HUGE, _HUGE)

    def jacobian(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return rows[:, None] * np.nan_to_num(passes.linearised(x)[1]).clip(-_HUGE, _HUGE)

    def dogleg(rows: np.ndarray) -> np.ndarray:
        """MINPACK's hybrid method, which knows no bounds."""
        options = {"maxfev": _MOST_PASSES}
        return optimize.root(residual, start, (rows,), "hybr", jacobian, options=options).x

    def reflective(rows: np.ndarray) -> np.ndarray:
        box = bounds or (-np.inf, np.inf)
        limits = {"max_nfev": _MOST_PASSES // 3, "gtol": None, "x_scale": "jac"}
        return optimize.least_squares(residual, start, jacobian, box, args=(rows,), **limits).x

    # The path depends on the equations' units, and neither choice of them always finds the root.
    spread = np.sqrt(np.where((squares > 0) & np.isfinite(squares), squares, 1.0))
    for method in (reflective,) if bounds else (dogleg, reflective):
        for rows in (np.ones(len(start)), 1 / spread):
            try:
                with np.errstate(all="ignore"):
                    found = method(rows)
            except ValueError:  # SciPy's own linear algebra overflowed
                continue
            if np.isfinite(found).all() and (found != start).any():
                yield found
