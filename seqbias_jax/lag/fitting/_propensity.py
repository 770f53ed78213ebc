"""Models of the decision. Each is solved alone, so that fits share its root and its programs."""

from functools import lru_cache, partial
from typing import NamedTuple

import jax
import numpy as np

from seqbias_jax._runtime.threads import in_blocks
from seqbias_jax._types import NamedBlocks
from seqbias_jax.design import Matrix, Pairs
from seqbias_jax.engine import (
    Constants,
    InitialJacobian,
    Problem,
    Root,
    TracedSystem,
    Unsolved,
    finalise_rows,
    find_roots,
    trace,
)
from seqbias_jax.equations import LagEquations, Pair
from seqbias_jax.lag.fitting._estimator import SolvedBlock
from seqbias_jax.lag.fitting._faults import Role, separation
from seqbias_jax.lag.fitting._links import ProbabilityLink
from seqbias_jax.lag.fitting._options import Options

# On whitened columns. It keeps the coefficients finite, and moves p in its seventh digit.
_RIDGE = 1e-7


class Propensity(NamedTuple):
    """A fitted model of the decision."""

    problem: Problem
    root: Root
    p: np.ndarray  # at each pair

    @property
    def block(self) -> SolvedBlock:
        return SolvedBlock(self.root.theta[0], self.root.inverses[0])


def fit_propensity(
    options: Options, pairs: Pairs, r: Matrix, role: Role = "propensity"
) -> Propensity:
    """The decision's model in the columns `r`, which fits share. Errors name it by its `role`."""
    return pairs.once(("propensity", r.basis.given), partial(_fit, options, pairs, r, role, 0.0))


def limiting_propensities(options: Options, pairs: Pairs, r: Matrix) -> np.ndarray:
    """p at each pair. A level that always gets one decision is no error, and has p near 0 or 1."""
    return _fit(options, pairs, r, "propensity", _RIDGE).p


def _fit(options: Options, pairs: Pairs, r: Matrix, role: Role, ridge: float) -> Propensity:
    link = options.probability_link
    rows = finalise_rows({"a": pairs.decision, "r": r.values}, pairs.unit)
    system, constants = _system(link, len(r.basis.columns), ridge)
    units, labels = len(pairs.unit_ids), r.basis.names
    problem = Problem(system, constants, [rows], units, options.placement, labels)
    wide = r.values if r.wide is None else r.wide
    problem = problem.with_twin(*_system(link, wide.shape[1], ridge), rows.data | {"r": wide})
    start, guess = constant_fit(link, pairs, r), _constant_guess(link, pairs, r)
    try:
        [root] = find_roots(problem, [start], initial_jacobians={(0,): guess})
    except Unsolved as failure:
        raise separation(options, pairs, r.basis, failure.theta[0], role) from None
    return Propensity(problem, root, fitted_probabilities(link, pairs, r, root.theta[0], role))


def constant_fit(link: ProbabilityLink, pairs: Pairs, matrix: Matrix) -> np.ndarray:
    """The coefficients that give every pair the overall rate."""
    return link.index(pairs.rate) * matrix.basis.means


def _constant_guess(link: ProbabilityLink, pairs: Pairs, matrix: Matrix) -> InitialJacobian:
    """There, on orthonormal columns, the Jacobian is a multiple of the identity."""
    rate, size = pairs.rate, len(matrix.basis.columns)
    slope = pairs.count * link.slope(rate)
    standard_error = np.sqrt(pairs.count * rate * (1 - rate)) / slope
    return InitialJacobian(-np.eye(size) / slope, np.full(size, standard_error))


def fitted_probabilities(
    link: ProbabilityLink,
    pairs: Pairs,
    matrix: Matrix,
    coefficients: np.ndarray,
    role: str,
    kept: np.ndarray | None = None,
) -> np.ndarray:
    """At each pair. Raises if any of the `kept` ones is not a probability."""
    values = np.empty(len(pairs))

    def fill(rows: slice) -> None:
        with np.errstate(over="ignore"):
            values[rows] = link.probability(matrix.values[rows] @ coefficients)

    in_blocks(fill, len(values))
    link.check_fitted(values, True if kept is None else kept, role)
    return values


@lru_cache(maxsize=64)
def _system(link: ProbabilityLink, size: int, ridge: float) -> tuple[TracedSystem, Constants]:
    """M alone, for `size` columns."""
    equations = link.equations[0]() if link.equations else LagEquations()

    def score(theta: NamedBlocks, job: Pair, _: object) -> NamedBlocks:
        plain = equations.M(theta, job)
        return {"eta": plain["eta"] - ridge * theta["eta"]} if ridge else plain

    with jax.enable_x64(True):
        job = {"a": np.zeros(()), "r": np.zeros(size)}
        traced, constants = trace(score, {"eta": np.zeros(size)}, [job])
    return TracedSystem(traced, traced.stages(), traced.blocks), constants
