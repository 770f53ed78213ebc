"""Small-sample corrections of the sandwich, for few independent units.

They are Bell and McCaffrey's, Fay and Graubard's, Mancl and DeRouen's, and the jackknife. Each
gives a corrected `influence`, whose cross product is the covariance, as for the plain sandwich.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, get_args

import numpy as np

from seqbias_jax._errors import DataError
from seqbias_jax._runtime.progress import progress_bar
from seqbias_jax._types import Correction
from seqbias_jax.engine._reading._structure import Stage
from seqbias_jax.engine._roots._problem import Problem, Root
from seqbias_jax.engine._uncertainty._replicates import Replicator
from seqbias_jax.engine._uncertainty._sandwich import (
    Sandwich,
    standard_errors,
    unit_jacobians,
    whole_sandwich,
)

CORRECTIONS: tuple[Correction, ...] = get_args(Correction)
_RIDGE = 1e-10  # lets B − Bᵢ be solved when unit i alone informs a nuisance parameter
_MOST_LEVERAGE = 0.75  # Fay and Graubard's bound
# A target is unidentified if the ridge accounts for more than this share of its standard error.
_MOST_FROM_RIDGE = 1e-3
# In standard errors. Leaving out one of many units moves the root by only a small part of one.
_JACKKNIFE_TOLERANCE = 1e-8

_UnitNames = Sequence[object] | np.ndarray


class Leverage(NamedTuple):
    """The covariance of the units' adjusted influence, were all jobs independent and alike.

    It is `own[i]` for unit i, and `-shared[i].T @ shared[j]` between two units.
    """

    own: np.ndarray  # units × targets × targets
    shared: np.ndarray  # units × parameters × targets

    def mapped(self, matrix: np.ndarray) -> "Leverage":
        """The same for linear combinations of the targets."""
        return Leverage(matrix @ self.own @ matrix.T, self.shared @ matrix.T)


class Corrected(NamedTuple):
    """What a correction gives."""

    influence: np.ndarray  # (units, targets)
    leverage: Leverage | None = None  # if the degrees of freedom follow from it
    on_one_unit: np.ndarray | None = None  # whether each target rests on one, if that is allowed


def correct(
    correction: Correction,
    problem: Problem,
    root: Root,
    units: _UnitNames,
    one_residual: bool = False,
) -> Corrected:
    """The targets' corrected influence. `units` names the independent units in messages.

    `one_residual` says that each stage is one residual times whitened columns, so that its Jacobian
    can serve as a metric even if it is not symmetric.
    """
    if correction == "bell-mccaffrey":
        return Corrected(*_bell_mccaffrey(problem, root, one_residual))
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
    """−(B − Bᵢ)⁻¹Uᵢ: each unit's influence, with the Jacobian of the other units alone."""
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
        from_ridge = _RIDGE * np.abs(inflation) * errors
        lost = (from_ridge > _MOST_FROM_RIDGE * errors[targets, None]).any(axis=(1, 2))
        if lost.any():
            raise _indispensable("mancl-derouen", units[which.start + lost.argmax()])
        influence[which] = np.einsum("ijk,ik->ij", inflation, whole.influence[which])
    return influence


def _jackknife(problem: Problem, root: Root, units: _UnitNames) -> np.ndarray:
    """Each unit's influence, from a refit without it."""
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


# For `_bell_mccaffrey`.
_WHOLE = 1e-8  # a leverage this near 1 marks a direction that the unit alone informs
_MOST_IF_ASYMMETRIC = 0.9  # the cap on a leverage if Bᵢ is not symmetric, when it can exceed 1
# A target rests on one unit if its variance in the directions that one unit alone informs exceeds
# this share of the rest.
_MUCH_HIDDEN = 0.25
_SYMMETRIC = 1e-8  # on a diagonal of ones, a smaller asymmetry is taken for rounding error

# For `_most_symmetric_metric`.
_MOST_STEPS = 200  # each about halves the imbalance
_BALANCED = 1e-11  # a step this near the identity is the last
# As a share of the leverages' size. It stops steps in directions in which they are all alike.
_DAMPING = 1e-6


def _bell_mccaffrey(
    problem: Problem, root: Root, one_residual: bool
) -> tuple[np.ndarray, Leverage, np.ndarray]:
    """Bell and McCaffrey's CR2 adjustment, for any stack of estimating equations.

    Fitting shrinks a unit's sum Uᵢ by its leverage Lᵢ = B⁻¹Bᵢ, so each stage's sum is multiplied by
    (I − Lᵢ)^(−½). The full B⁻¹ then carries every stage into the targets. For least squares this is
    exactly CR2. Where Bᵢ is not symmetric, Lᵢ's symmetric part stands in for it, in the coordinates
    in which that loses least.

    It gives the fields of `Corrected`. A unit that is fitted exactly leaves no residual, so the
    variance that it causes is hidden. The last field marks the targets for which that is large.
    """
    whole = whole_sandwich(problem, root.theta, root.runtime_constants)
    n_targets = len(problem.system.traced.index(problem.system.targets))
    influence = np.zeros((problem.n_units, n_targets))
    within = np.zeros((problem.n_units, n_targets, n_targets))
    hidden = np.zeros(n_targets)
    shared = []
    for stage in problem.system.stages:
        part = _adjusted_stage(problem, root, whole, stage, one_residual)
        influence -= part.sums @ part.to_targets
        dispersion = np.sum(part.sums**2) / len(part.to_targets)  # puts the stages on one scale
        within += dispersion * part.leverage.own
        hidden += dispersion * part.hidden
        shared.append(np.sqrt(dispersion) * part.leverage.shared)
    on_one_unit = hidden > _MUCH_HIDDEN * np.einsum("ijj->j", within)
    return influence, Leverage(within, np.concatenate(shared, axis=1)), on_one_unit


class _AdjustedStage(NamedTuple):
    """One stage's part, in coordinates in which its Jacobian is the identity."""

    sums: np.ndarray  # units × parameters: (I − Lᵢ)^(−½) Uᵢ
    to_targets: np.ndarray  # parameters × targets: carries a sum into the targets
    leverage: Leverage  # for a dispersion of 1
    hidden: np.ndarray  # each target's variance in the directions that one unit alone informs


def _adjusted_stage(
    problem: Problem, root: Root, whole: Sandwich[np.ndarray], stage: Stage, one_residual: bool
) -> _AdjustedStage:
    traced, n = problem.system.traced, problem.n_units
    index = traced.index(stage)
    jacobian = whole.jacobian[np.ix_(index, index)]
    metric, symmetric = _metric(jacobian)
    by_unit: Iterable[tuple[slice, np.ndarray]] = unit_jacobians(problem, root, stage)
    if not (symmetric or one_residual):
        by_unit = list(by_unit)
        jacobians = np.concatenate([each for _, each in by_unit])
        metric, symmetric = _most_symmetric_metric(jacobian, jacobians, whole.sums[:, index])
    forward = metric @ np.linalg.inv(jacobian)
    back = np.linalg.inv(metric)
    target_rows = whole.inverse[traced.index(problem.system.targets)]
    to_targets = (target_rows[:, index] @ jacobian @ back).T

    n_targets = len(target_rows)
    adjusted = np.empty((n, len(index)))
    within = np.empty((n, n_targets, n_targets))
    shared = np.empty((n, len(index), n_targets))
    hidden = np.zeros(n_targets)
    for which, jacobians in by_unit:
        leverage = forward @ jacobians @ back
        values, vectors = np.linalg.eigh((leverage + leverage.mT) / 2)
        alone = np.abs(1 - values) < _WHOLE
        capped = np.where(symmetric & (values < 1), values, np.fmin(values, _MOST_IF_ASYMMETRIC))
        # Where a unit is alone its sum is zero, and no factor could restore it.
        factor = np.where(alone, 0, 1 / np.sqrt(np.where(alone, 1, 1 - capped)))
        along = np.einsum("ijk,ij->ik", vectors, whole.sums[which][:, index] @ forward.T)
        adjusted[which] = np.einsum("ijk,ik->ij", vectors, factor * along)

        loadings = vectors.mT @ to_targets
        share = np.maximum(capped, 0)
        within[which] = loadings.mT @ (np.where(alone, 0, share)[..., None] * loadings)
        shared[which] = vectors @ ((share * factor)[..., None] * loadings)
        hidden += (loadings[alone] ** 2).sum(axis=0)
    return _AdjustedStage(adjusted, to_targets, Leverage(within, shared), hidden)


def _metric(jacobian: np.ndarray) -> tuple[np.ndarray, bool]:
    """M such that M′M is ±B if B is symmetric and definite, and whether B is symmetric."""
    diagonal = np.abs(np.diag(jacobian))
    scale = np.sqrt(np.where(diagonal > 0, diagonal, np.abs(jacobian).max(axis=0)))
    scaled = jacobian / np.outer(scale, scale)
    _, values, vectors = np.linalg.svd(scaled)
    symmetric = bool(np.abs(scaled - scaled.T).max() < _SYMMETRIC)
    return np.sqrt(values)[:, None] * vectors * scale, symmetric


def _most_symmetric_metric(
    jacobian: np.ndarray, by_unit: np.ndarray, sums: np.ndarray
) -> tuple[np.ndarray, bool]:
    """The M that makes the leverages M Lᵢ M⁻¹ most nearly symmetric, and whether they then are.

    B changes with an instrument's units or origin, and Lᵢ does not, so M must come from the Lᵢ.
    Their antisymmetric parts are least where Σ‖M Lᵢ M⁻¹‖² is, and there ΣL′L = ΣLL′. That is
    operator scaling, which extends the balancing of one matrix.
    """
    size = len(jacobian)
    # Start from each equation over its spread, which is free of units. The metric stays so in any
    # direction that the leverages do not determine.
    spread = np.linalg.norm(sums, axis=0)
    floor = _SYMMETRIC * np.abs(jacobian) @ standard_errors(sums @ np.linalg.inv(jacobian).T)
    spread = np.maximum(spread, floor)
    metric = jacobian / np.where(spread > 0, spread, np.abs(jacobian).max(axis=1))[:, None]
    leverages = metric @ np.linalg.solve(jacobian, by_unit) @ np.linalg.inv(metric)
    for _ in range(_MOST_STEPS):
        # A multiple of the identity is symmetric under any metric, and would only slow the search.
        varying = leverages - np.einsum("ijj->i", leverages)[:, None, None] / size * np.eye(size)
        damping = _DAMPING * np.sum(leverages**2) / size * np.eye(size)
        left = np.tensordot(varying, varying, ([0, 1], [0, 1])) + damping
        right = np.tensordot(varying, varying, ([0, 2], [0, 2])) + damping
        # The G with G·right·G = left would overshoot twofold, and M is a metric's square root.
        half, inverse_half = _power(right, 1 / 2), _power(right, -1 / 2)
        step = _power(inverse_half @ _power(half @ left @ half, 1 / 2) @ inverse_half, 1 / 4)
        metric, leverages = step @ metric, step @ leverages @ np.linalg.inv(step)
        if np.abs(step - np.eye(size)).max() < _BALANCED:
            break
    return metric, bool(np.abs(leverages - leverages.mT).max() < _SYMMETRIC)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    """A power of a symmetric matrix that is positive definite, but for rounding."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, np.finfo(float).eps * values[-1]) ** exponent @ vectors.T
