"""Covariances for few independent units. Each gives deviations, as the plain sandwich does."""

from collections.abc import Sequence
from typing import NamedTuple, get_args

import numpy as np

from seqbias_jax._errors import DataError
from seqbias_jax._runtime.progress import progress_bar
from seqbias_jax._types import Correction
from seqbias_jax.engine._roots._problem import Problem, Root
from seqbias_jax.engine._uncertainty._leverage import Leverage, bell_mccaffrey
from seqbias_jax.engine._uncertainty._replicates import Replicator
from seqbias_jax.engine._uncertainty._sandwich import standard_errors, whole_sandwich
from seqbias_jax.engine._uncertainty._units import unit_jacobians

CORRECTIONS: tuple[Correction, ...] = get_args(Correction)
_RIDGE = 1e-10  # lets B − Bᵢ be solved when unit i alone informs a nuisance parameter
_MOST_LEVERAGE = 0.75  # Fay and Graubard's bound
_MOST_HELD = 1e-3  # of a target's standard error: if the ridge decides more, it is not identified
# In standard errors. Leaving out one of many units moves the root by only a small part of one.
_JACKKNIFE_TOLERANCE = 1e-8

_UnitNames = Sequence[object] | np.ndarray


class Corrected(NamedTuple):
    """What a correction gives."""

    influence: np.ndarray  # (units, targets)
    leverage: Leverage | None = None  # if the degrees of freedom follow from it
    lone: np.ndarray | None = None  # whether each target rests on one unit, if that is not refused


def correct(
    correction: Correction,
    problem: Problem,
    root: Root,
    units: _UnitNames,
    one_residual: bool = False,
) -> Corrected:
    """The targets' corrected deviations. `units` names the independent units in messages.

    `one_residual` says that each stage is one residual times whitened columns, so that its Jacobian
    can serve as a metric even if it is not symmetric.
    """
    if correction == "bell-mccaffrey":
        return Corrected(*bell_mccaffrey(problem, root, one_residual))
    if correction == "jackknife":
        return Corrected(_jackknife(problem, root, units))
    if correction == "fay-graubard":
        return Corrected(_fay_graubard(problem, root))
    return Corrected(_mancl_derouen(problem, root, units))


def _fay_graubard(problem: Problem, root: Root) -> np.ndarray:
    """Each of a unit's sums is divided by √(1 − its leverage), from the diagonal of BᵢB⁻¹."""
    traced = problem.system.traced
    targets = traced.index(problem.system.targets)
    whole = whole_sandwich(problem, root.theta, root.runtime_constants)
    sums, inverse = whole.sums, whole.inverse
    influence = np.empty((problem.n_units, len(targets)))
    for which, jacobians in unit_jacobians(problem, root, traced.blocks):
        leverage = np.minimum(_MOST_LEVERAGE, np.einsum("ijk,kj->ij", jacobians, inverse))
        influence[which] = -(sums[which] / np.sqrt(1 - leverage)) @ inverse[targets].T
    return influence


def _mancl_derouen(problem: Problem, root: Root, units: _UnitNames) -> np.ndarray:
    """−(B − Bᵢ)⁻¹Uᵢ: each unit's deviation by the other units' Jacobian."""
    traced = problem.system.traced
    targets = traced.index(problem.system.targets)
    whole = whole_sandwich(problem, root.theta, root.runtime_constants)
    inverse = whole.inverse
    errors = standard_errors(whole.influence) + np.finfo(float).tiny
    influence = np.empty((problem.n_units, len(targets)))
    for which, jacobians in unit_jacobians(problem, root, traced.blocks):
        # (B − Bᵢ)⁻¹ = (I − B⁻¹Bᵢ)⁻¹B⁻¹, and the first factor is free of the equations' units.
        others = np.eye(len(inverse)) - (1 - _RIDGE) * inverse @ jacobians
        inflation = np.linalg.inv(others)[:, targets]
        held = _RIDGE * np.abs(inflation) * errors
        lost = (held > _MOST_HELD * errors[targets, None]).any(axis=(1, 2))
        if lost.any():
            raise _indispensable("mancl-derouen", units[which.start + lost.argmax()])
        influence[which] = np.einsum("ijk,ik->ij", inflation, whole.influence[which])
    return influence


def _jackknife(problem: Problem, root: Root, units: _UnitNames) -> np.ndarray:
    """From a refit without each unit."""
    n = problem.n_units
    with progress_bar(n, "Jackknife") as bar:
        replicator = Replicator(problem, [root], _JACKKNIFE_TOLERANCE)
        [refits] = replicator.solve(lambda i: np.arange(n) != i, n, bar.update)
    if not refits.solved.all():
        raise _indispensable("jackknife", units[int(np.argmin(refits.solved))])
    estimates = np.hstack([refits.theta[b].reshape(n, -1) for b in problem.system.targets])
    return np.sqrt((n - 1) / n) * (estimates.mean(axis=0) - estimates)


def _indispensable(correction: Correction, unit: object) -> DataError:
    return DataError(
        f"The {correction} correction leaves out each independent unit in turn, and without "
        f"{unit} the model cannot be estimated: a term rests on that unit alone, or separates "
        "without it. Remove or merge the rarest terms, or use `correction=` 'bell-mccaffrey'."
    )
