"""Covariances for few independent units. Each gives deviations, as the plain sandwich does."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from seqbias_jax._errors import DataError
from seqbias_jax._progress import progress_bar
from seqbias_jax.engine._roots._problem import Problem, Root
from seqbias_jax.engine._uncertainty._leverage import Leverage, bell_mccaffrey
from seqbias_jax.engine._uncertainty._replicates import Replicator
from seqbias_jax.engine._uncertainty._sandwich import pieces
from seqbias_jax.engine._uncertainty._units import unit_jacobians

CORRECTIONS = ("bell-mccaffrey", "mancl-derouen", "fay-graubard", "jackknife")
_RIDGE = 1e-10  # lets B − Bᵢ be solved when unit i alone informs a nuisance parameter
_MOST_LEVERAGE = 0.75  # Fay and Graubard's bound


class Corrected(NamedTuple):
    deviations: np.ndarray
    leverage: Leverage | None = None  # if the degrees of freedom follow from it
    lone: np.ndarray | None = None  # whether each target rests on one unit, if that is not refused


def correct(correction: str, problem: Problem, root: Root, units: Sequence[Any]) -> Corrected:
    """The targets' corrected deviations. `units` names the units in messages."""
    if correction == "bell-mccaffrey":
        return Corrected(*bell_mccaffrey(problem, root))
    if correction == "jackknife":
        return Corrected(_jackknife(problem, root, units))
    traced = problem.system.traced
    targets = traced.index(problem.system.targets)
    whole, sums, inverse, _ = pieces(problem, root.theta, root.given)
    scale = np.linalg.norm(sums @ inverse.T, axis=0) + np.finfo(float).tiny
    result = np.empty((problem.n_units, len(targets)))
    for which, own in unit_jacobians(problem, root, traced.blocks):
        if correction == "fay-graubard":
            leverage = np.minimum(_MOST_LEVERAGE, np.einsum("ijk,kj->ij", own, inverse))
            result[which] = -(sums[which] / np.sqrt(1 - leverage)) @ inverse[targets].T
            continue
        # (B − Bᵢ)⁻¹ = (I − B⁻¹Bᵢ)⁻¹B⁻¹, and the first factor is free of the equations' units.
        rest = np.linalg.inv(np.eye(len(whole)) - (1 - _RIDGE) * inverse @ own)[:, targets]
        lost = (_RIDGE * np.abs(rest) * scale > 1e-3 * scale[targets, None]).any(axis=(1, 2))
        if lost.any():
            raise _indispensable(correction, units[which.start + lost.argmax()])
        result[which] = -np.einsum("ijk,ik->ij", rest, sums[which] @ inverse.T)
    return Corrected(result)


def _jackknife(problem: Problem, root: Root, units: Sequence[Any]) -> np.ndarray:
    n = problem.n_units
    with progress_bar(n, "Jackknife") as bar:
        [refits] = Replicator(problem, [root], 1e-8).solve(
            lambda i: np.arange(n) != i, n, bar.update
        )
    if not refits.solved.all():
        raise _indispensable("jackknife", units[refits.solved.argmin()])
    estimates = np.hstack([refits.theta[b].reshape(n, -1) for b in problem.system.targets])
    return np.sqrt((n - 1) / n) * (estimates.mean(axis=0) - estimates)


def _indispensable(correction: str, unit: Any) -> DataError:
    return DataError(
        f"The {correction} correction leaves out each independent unit in turn, and without "
        f"{unit} the model cannot be estimated: a term rests on that unit alone, or separates "
        "without it. Remove or merge the rarest terms, or use `correction=` 'bell-mccaffrey'."
    )
