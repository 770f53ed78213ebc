"""Starting values for θ."""

from typing import Any

import numpy as np

from seqbias_jax._errors import DataError
from seqbias_jax.analysis.lag._arrays import Arrays
from seqbias_jax.analysis.lag._propensity import constant_fit

# The matrix that each block of θ multiplies, in the paper's order.
BASIS_OF = {"xi": "s", "eta": "r", "alpha": "g", "beta": "f", "gamma0": "v", "gamma1": "v"}


def starting_values(arrays: Arrays, outcome: int) -> dict[str, Any]:
    matrices, bases = arrays.matrices, arrays.bases
    y = np.ascontiguousarray(arrays.real("y")[arrays.used, outcome])
    _check_outcome(arrays, y, arrays.outcomes[outcome])
    theta = {
        block: constant_fit(matrices, arrays.matrix(BASIS_OF[block]))
        for block in ("xi", "eta")
        if BASIS_OF[block] in bases
    }
    if "g" in bases:
        theta["alpha"] = np.zeros(len(bases["g"].columns))
        theta["alpha_qf"] = np.zeros(len(arrays.given["idle"]))
    theta["beta"] = np.zeros(len(bases["f"].columns))
    if matrices.spec.link == "log":
        total, count = matrices.total(np.array([y.sum(), len(y)]))
        theta["alpha"] = np.log(total / count) * bases["g"].means
    if "v" in bases:
        theta |= _least_squares(arrays, y)
    return theta


def _check_outcome(arrays: Arrays, y: np.ndarray, name: str) -> None:
    matrices = arrays.matrices
    ranges = matrices.gather((y.min(initial=np.inf), y.max(initial=-np.inf)))
    low, high = min(low for low, _ in ranges), max(high for _, high in ranges)
    if low == high:
        raise DataError(
            f"The outcome '{name}' is {low:g} in every pair, so there is no effect to estimate. "
            "Check `outcome=` and `eligible=`."
        )
    if matrices.spec.link == "log" and low < 0:
        raise DataError(
            f"The outcome '{name}' goes down to {low:g}, and a ratio of means needs values that "
            "are not negative. Set `link=` to 'identity'."
        )


def _least_squares(arrays: Arrays, y: np.ndarray) -> dict[str, np.ndarray]:
    """The efficient score's variances must start on the scale of the residuals."""
    total, used = arrays.matrices.total, arrays.used
    g, treated = arrays.real("g")[used], (arrays.real("a")[:, None] * arrays.real("f"))[used]
    count = total(len(y))
    on_g = total(g.T @ np.column_stack([treated, y])) / count
    treated, y = treated - g @ on_g[:, :-1], y - g @ on_g[:, -1]
    beta = np.linalg.lstsq(total(treated.T @ treated), total(treated.T @ y))[0]
    residual = y - treated @ beta
    gamma = np.log(total(residual @ residual) / count + 1e-300) * arrays.bases["v"].means
    alpha = on_g[:, -1] - on_g[:, :-1] @ beta
    return {"alpha": alpha, "beta": beta, "gamma0": gamma, "gamma1": gamma}
