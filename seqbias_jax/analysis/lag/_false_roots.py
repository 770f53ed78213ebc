"""Refusing a root that only rounding has made.

Whitened columns leak about 1e-16 of a rare level into every other row. So where a coefficient
should run off to infinity, the equations can have a root near ±35, which Newton confirms. The
Jacobian there is all but singular in that basis. That is free to see, and a rank check decides.
"""

from typing import Any

import numpy as np

from seqbias_jax.analysis.lag._faults import inseparable_effect, no_events, redundant, separation
from seqbias_jax.analysis.lag._matrices import Matrices, Matrix
from seqbias_jax.design._basis import Basis

_NEGLIGIBLE = 1e-8


def check_probability(
    matrices: Matrices,
    matrix: Matrix,
    coefficients: np.ndarray,
    inverse: np.ndarray,
    role: str,
    kept: np.ndarray | None = None,
) -> None:
    """Raise if some direction of a model rests only on pairs that it predicts perfectly."""
    if not _collapsed(matrices, inverse, 1.0):
        return
    index = matrix.values[: len(matrices)] @ coefficients
    if matrices.spec.propensity_link == "logit":
        index = -np.abs(index)
    uncertain = (index > np.log(_NEGLIGIBLE)) & (True if kept is None else kept)
    if redundant(matrices, matrix.basis.columns, uncertain):
        used = slice(None) if kept is None else kept
        raise separation(matrices, matrix.basis, coefficients, role, used)


def check_outcome(
    matrices: Matrices, g: Basis, f: Basis, y: np.ndarray, inverse: np.ndarray, used: Any
) -> None:
    """Raise if the effect is not identified, or a log-link model has a level with no events."""
    log = matrices.spec.link == "log"
    usual = matrices.total(y.sum()) / matrices.pairs.count if log else 1.0
    if not _collapsed(matrices, inverse, usual):
        return
    if error := inseparable_effect(matrices, g, f, used):
        raise error
    if not log:
        return
    informative = np.zeros(len(y), bool)
    informative[used] = (y[used] > 0) & (matrices.decision[: len(y)][used] == 0)
    if redundant(matrices, g.columns, informative):
        raise no_events()


def _collapsed(matrices: Matrices, inverse: np.ndarray, usual: float) -> bool:
    """Whether some direction holds a negligible share of the `usual` information in a pair."""
    return bool(np.linalg.norm(inverse) * matrices.pairs.count * usual * _NEGLIGIBLE > 1)
