"""A solved problem, and how its targets map to the parameters that the user sees."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from seqbias_jax.engine import (
    Advance,
    Problem,
    ReplicateWeights,
    Replicator,
    Root,
    SolvedBatches,
    Stage,
    Theta,
)

_TOLERANCE = 2e-5  # standard errors, for a bootstrap replicate


@dataclass(frozen=True)
class Solution:
    """A root, with the problem that it solves."""

    problem: Problem
    root: Root
    to_user: np.ndarray  # user's parameters × targets
    units: np.ndarray  # the place of each of its units among the result's

    def estimate(self, theta: Theta) -> np.ndarray:
        """The user's parameters from θ, which may have a leading axis of replicates."""
        targets = self.problem.system.targets
        first = theta[targets[0]]
        lead = np.shape(first)[: np.ndim(first) - np.ndim(self.root.theta[targets[0]])]
        flat = np.concatenate([np.reshape(theta[b], (*lead, -1)) for b in targets], axis=-1)
        return flat @ self.to_user.T

    @property
    def shared_stages(self) -> Mapping[Stage, Hashable]:
        """A name for each stage that other fits may have too. One name means the same equations."""
        return {}


def replicate(
    solutions: Sequence[Solution], weights: ReplicateWeights, count: int, advance: Advance
) -> tuple[np.ndarray, Callable[[Advance], np.ndarray]]:
    """Each replicate's estimates (NaN if it failed), and a way to get their standard errors."""
    batches_by_name: dict[Hashable, SolvedBatches] = defaultdict(dict)
    draws: dict[int, np.ndarray] = {}
    covariances: dict[int, Callable[[Advance], np.ndarray]] = {}
    for members in _solved_together(solutions):
        first = solutions[members[0]]
        shared = {stage: batches_by_name[name] for stage, name in first.shared_stages.items()}
        roots = [solutions[i].root for i in members]
        replicator = Replicator(first.problem, roots, _TOLERANCE, shared)
        of_its_units = partial(_weights_of, first.units, weights)
        for which, batch in enumerate(replicator.solve(of_its_units, count, advance)):
            i = members[which]
            finite = [np.nan_to_num(block, posinf=0, neginf=0) for block in batch.theta]
            with np.errstate(over="ignore", invalid="ignore"):
                draws[i] = np.where(batch.solved[:, None], solutions[i].estimate(finite), np.nan)
            covariances[i] = partial(replicator.covariances, which, of_its_units, batch)

    def errors(advance: Advance) -> np.ndarray:
        variances = [
            np.einsum("ij,rjk,ik->ri", each.to_user, covariances[i](advance), each.to_user)
            for i, each in enumerate(solutions)
        ]
        return np.sqrt(np.maximum(np.hstack(variances), 0))

    return np.hstack([draws[i] for i in range(len(solutions))]), errors


def _solved_together(solutions: Sequence[Solution]) -> list[list[int]]:
    """The solutions' places, in groups whose roots differ only in a linear last stage."""
    groups: dict[Hashable, list[int]] = {}
    for i, solution in enumerate(solutions):
        system = solution.problem.system
        *earlier, last = system.stages
        key: Hashable = i
        if system.targets[0] in last and system.traced.is_affine(last):
            # Outcomes share a problem, but an earlier stage that reads one is that outcome's own.
            values = (solution.root.theta[b] for stage in earlier for b in stage)
            key = solution.problem, *(np.asarray(value).tobytes() for value in values)
        groups.setdefault(key, []).append(i)
    return list(groups.values())


def _weights_of(units: np.ndarray, weights: ReplicateWeights, number: int) -> np.ndarray:
    return weights(number)[units]
