"""Bell and McCaffrey's CR2 adjustment, for any stack of estimating equations.

Fitting shrinks a unit's sum Uᵢ by its leverage Lᵢ = B⁻¹Bᵢ, so each stage's sum is multiplied by
(I − Lᵢ)^(−½). The full B⁻¹ then carries every stage into the targets. For least squares this is
exactly CR2. Where Bᵢ is not symmetric, Lᵢ's symmetric part stands in for it.
"""

from typing import NamedTuple

import numpy as np

from seqbias_jax.engine._roots._problem import Problem, Root
from seqbias_jax.engine._uncertainty._sandwich import pieces
from seqbias_jax.engine._uncertainty._units import unit_jacobians

_WHOLE = 1e-8  # a leverage this near 1 is a direction that the unit alone informs
_MOST_IF_ASYMMETRIC = 0.9  # such leverages can exceed 1
_MUCH_HIDDEN = 0.25  # of the variance that is seen


class Leverage(NamedTuple):
    """The covariance of the units' adjusted deviations, were all jobs independent and alike.

    It is `own[i]` for unit i, and `-shared[i].T @ shared[j]` between two units.
    """

    own: np.ndarray  # units × targets × targets
    shared: np.ndarray  # units × parameters × targets

    def mapped(self, matrix: np.ndarray) -> "Leverage":
        """The same for linear combinations of the targets."""
        return Leverage(matrix @ self.own @ matrix.T, self.shared @ matrix.T)


def bell_mccaffrey(problem: Problem, root: Root) -> tuple[np.ndarray, Leverage, np.ndarray]:
    """The targets' adjusted deviations, and what their degrees of freedom are found from.

    Last comes whether much of each one's variance is hidden, where a single unit is fitted exactly.
    """
    traced, n = problem.system.traced, problem.n_units
    whole, sums, inverse, _ = pieces(problem, root.theta, root.given)
    rows = inverse[traced.index(problem.system.targets)]
    deviations, own, shared = np.zeros((n, len(rows))), np.zeros((n, len(rows), len(rows))), []
    hidden = np.zeros(len(rows))
    for stage in problem.system.stages:
        index = traced.index(stage)
        jacobian = whole[np.ix_(index, index)]
        metric, symmetric = _metric(jacobian)
        # In these coordinates the stage's Jacobian is the identity.
        forward, back = metric @ np.linalg.inv(jacobian), np.linalg.inv(metric)
        targets = (rows[:, index] @ jacobian @ back).T
        adjusted, stage_hidden = np.empty((n, len(index))), np.zeros(len(rows))
        stage_own, stage_shared = np.empty_like(own), np.empty((n, *targets.shape))
        for which, each in unit_jacobians(problem, root, stage):
            leverage = forward @ each @ back
            values, vectors = np.linalg.eigh((leverage + leverage.mT) / 2)
            alone = np.abs(1 - values) < _WHOLE
            capped = np.where(
                symmetric & (values < 1), values, np.fmin(values, _MOST_IF_ASYMMETRIC)
            )
            factor = ~alone / np.sqrt(np.where(alone, 1, 1 - capped))
            along = np.einsum("ijk,ij->ik", vectors, sums[which][:, index] @ forward.T)
            adjusted[which] = np.einsum("ijk,ik->ij", vectors, factor * along)
            loadings, share = vectors.mT @ targets, np.maximum(capped, 0)
            stage_own[which] = loadings.mT @ ((share * ~alone)[..., None] * loadings)
            stage_hidden += (loadings[alone] ** 2).sum(axis=0)
            stage_shared[which] = vectors @ ((share * factor)[..., None] * loadings)
        deviations -= adjusted @ targets
        dispersion = np.sum(adjusted**2) / len(index)  # puts the stages on one scale
        own += dispersion * stage_own
        hidden += dispersion * stage_hidden
        shared.append(np.sqrt(dispersion) * stage_shared)
    lone = hidden > _MUCH_HIDDEN * np.einsum("ijj->j", own)
    return deviations, Leverage(own, np.concatenate(shared, axis=1)), lone


def _metric(jacobian: np.ndarray) -> tuple[np.ndarray, bool]:
    """M such that M′M is ±B if B is symmetric and definite, and whether B is symmetric."""
    diagonal = np.abs(np.diag(jacobian))
    scale = np.sqrt(np.where(diagonal > 0, diagonal, np.abs(jacobian).max(axis=0)))
    scaled = jacobian / np.outer(scale, scale)
    _, values, vectors = np.linalg.svd(scaled)
    return np.sqrt(values)[:, None] * vectors * scale, bool(np.abs(scaled - scaled.T).max() < 1e-8)
