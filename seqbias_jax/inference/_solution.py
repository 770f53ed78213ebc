"""A solved problem, and how its targets map to the parameters that the user sees."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from seqbias_jax.engine import Advance, Problem, ReplicateWeights, Replicator, Root, Stage

_TOLERANCE = 2e-5  # standard errors, for a bootstrap replicate


@dataclass(frozen=True)
class Solution:
    problem: Problem
    root: Root
    to_user: np.ndarray  # user's parameters × targets
    units: np.ndarray  # the place of each of its units among the result's

    def estimate(self, theta: Any) -> np.ndarray:
        """The user's parameters from θ, which may have a leading axis of replicates."""
        targets = self.problem.system.targets
        lead = np.shape(theta[targets[0]])[: np.ndim(theta[targets[0]]) - self._rank]
        flat = np.concatenate([np.reshape(theta[b], (*lead, -1)) for b in targets], axis=-1)
        return flat @ self.to_user.T

    @property
    def _rank(self) -> int:
        return np.ndim(self.root.theta[self.problem.system.targets[0]])

    @property
    def shared_stages(self) -> Mapping[Stage, Hashable]:
        """A name for each stage that other fits may have too. One name means the same equations."""
        return {}


def replicate(
    solutions: Sequence[Solution], weights: ReplicateWeights, count: int, advance: Advance
) -> tuple[np.ndarray, Callable[[Advance], np.ndarray]]:
    """Each replicate's estimates (NaN if it failed), and a way to get their standard errors."""
    groups: dict[Any, list[int]] = {}
    for i, solution in enumerate(solutions):
        system = solution.problem.system
        together = system.targets[0] in system.stages[-1] and system.traced.is_affine(
            system.stages[-1]
        )
        groups.setdefault(solution.problem if together else i, []).append(i)
    kept: dict[Hashable, dict[Any, Any]] = defaultdict(dict)
    parts: dict[int, tuple[np.ndarray, Any]] = {}
    for members in groups.values():
        first = solutions[members[0]]
        shared = {stage: kept[name] for stage, name in first.shared_stages.items()}
        replicator = Replicator(
            first.problem, [solutions[i].root for i in members], _TOLERANCE, shared
        )
        own = partial(_weights_of, first.units, weights)
        for which, found in enumerate(replicator.solve(own, count, advance)):
            solution = solutions[members[which]]
            usable = [np.nan_to_num(block, posinf=0, neginf=0) for block in found.theta]
            with np.errstate(over="ignore", invalid="ignore"):
                draws = np.where(found.solved[:, None], solution.estimate(usable), np.nan)
            parts[members[which]] = draws, partial(replicator.covariances, which, own, found)

    def errors(advance: Advance) -> np.ndarray:
        variances = [
            np.einsum("ij,rjk,ik->ri", each.to_user, parts[i][1](advance), each.to_user)
            for i, each in enumerate(solutions)
        ]
        return np.sqrt(np.maximum(np.hstack(variances), 0))

    return np.hstack([parts[i][0] for i in range(len(solutions))]), errors


def _weights_of(units: np.ndarray, weights: ReplicateWeights, number: int) -> np.ndarray:
    return weights(number)[units]
