"""Models of the decision. Each is solved alone, so that fits share its root and its programs."""

from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import jax
import numpy as np

from seqbias_jax._errors import DataError
from seqbias_jax._runtime.processes import total
from seqbias_jax._types import NamedBlocks
from seqbias_jax.design import Matrix, Pairs
from seqbias_jax.engine import (
    Chunk,
    Constants,
    InitialJacobian,
    Placement,
    Problem,
    Root,
    Theta,
    Traced,
    TracedSystem,
    Unsolved,
    by_row_at,
    compiled,
    finalise_rows,
    find_roots,
    running,
    trace,
)
from seqbias_jax.equations import LagEquations, Pair, constant_model
from seqbias_jax.lag.fitting._estimator import SolvedBlock
from seqbias_jax.lag.fitting._faults import Role, separation
from seqbias_jax.lag.fitting._links import ProbabilityLink
from seqbias_jax.lag.fitting._options import Options
from seqbias_jax.lag.fitting._tracing import sharing_programs

# On whitened columns. It keeps the coefficients finite, and moves p in its seventh digit.
_RIDGE = 1e-7
_NEARLY_ONE = 1 - 1e-9  # a fitted probability that is 1 but for rounding

_constant_model = compiled(static=1)(constant_model)


@dataclass(frozen=True, eq=False)
class Propensity:
    """A fitted model of the decision."""

    link: ProbabilityLink
    problem: Problem
    root: Root

    @cached_property
    def p(self) -> np.ndarray:
        """At each pair."""
        [p] = by_row_at(self.problem, self.root, (_probabilities, self.link.model))
        return p

    @property
    def block(self) -> SolvedBlock:
        return SolvedBlock(self.root.theta[0], self.root.inverses[0])


def fit_propensity(
    options: Options, pairs: Pairs, r: Matrix, role: Role = "propensity"
) -> Propensity:
    """The decision's model in the columns `r`, which fits share. Errors name it by its `role`."""
    return pairs.once(("propensity", r.basis.keys), partial(_fit, options, pairs, r, role, 0.0))


def limiting_propensities(options: Options, pairs: Pairs, r: Matrix) -> np.ndarray:
    """p at each pair. A level that always gets one decision is no error, and has p near 0 or 1."""
    return _fit(options, pairs, r, "propensity", _RIDGE).p


def constant_fit(link: ProbabilityLink, pairs: Pairs, matrix: Matrix) -> np.ndarray:
    """The coefficients that give every pair the overall rate."""
    index, _ = _at_the_rate(link, pairs.rate)
    return index * matrix.basis.means


def check_probabilities(
    link: ProbabilityLink,
    pairs: Pairs,
    matrix: Matrix,
    coefficients: np.ndarray,
    role: Role,
    kept: slice | np.ndarray = slice(None),
) -> None:
    """Raise if these coefficients give any of the `kept` pairs a probability of 1 or more."""
    if not link.can_exceed_one:
        return
    problem = _problem(link, pairs, matrix, Placement(), 0.0)
    p = Propensity(link, problem, Root([coefficients], None, ())).p
    if beyond := total(np.count_nonzero(p[kept] > _NEARLY_ONE)):
        raise DataError(
            f"Under the log link, `{role}=` fits a probability of 1 or more to {beyond:,} of "
            "the pairs, so positivity fails. Set `propensity_link=` to 'logit', or remove terms."
        )


def _fit(options: Options, pairs: Pairs, r: Matrix, role: Role, ridge: float) -> Propensity:
    link = options.probability_link
    problem = _problem(link, pairs, r, options.placement, ridge)
    # At the start, on orthonormal columns, the Jacobian is a multiple of the identity.
    size, information = len(r.basis.columns), pairs.count * _at_the_rate(link, pairs.rate)[1]
    standard_error = np.sqrt(pairs.count * pairs.rate * (1 - pairs.rate)) / information
    initial = InitialJacobian(-np.eye(size) / information, np.full(size, standard_error))
    try:
        [root] = find_roots(
            problem, [constant_fit(link, pairs, r)], initial_jacobians={(0,): initial}
        )
    except Unsolved as failure:
        raise separation(options, pairs, r.basis, failure.theta[0], role) from None
    check_probabilities(link, pairs, r, root.theta[0], role)
    return Propensity(link, problem, root)


def _problem(
    link: ProbabilityLink, pairs: Pairs, r: Matrix, placement: Placement, ridge: float
) -> Problem:
    rows = finalise_rows({"a": pairs.decision, "r": r.values}, pairs.unit)
    start = {"eta": np.zeros(len(r.basis.columns))}

    def system_for(theta: NamedBlocks, *_: object) -> tuple[TracedSystem, Constants]:
        return _system(link, len(theta["eta"]), ridge)

    problem = Problem(*system_for(start), [rows], len(pairs.unit_ids), placement, r.basis.names)
    return sharing_programs(problem, start, lambda _: ["r"], system_for)


@lru_cache(maxsize=64)
def _at_the_rate(link: ProbabilityLink, rate: float) -> tuple[float, float]:
    """`constant_model` for this share of treated pairs. Every start in a grid asks for it."""
    with running():
        index, information = _constant_model(link.model, np.float64(rate))
    return float(index), float(information)


def _probabilities(model: LagEquations, _: Traced, chunk: Chunk, theta: Theta) -> jax.Array:
    return jax.vmap(partial(model.p, {"eta": theta[0]}))(chunk.data)


@lru_cache(maxsize=64)
def _system(link: ProbabilityLink, size: int, ridge: float) -> tuple[TracedSystem, Constants]:
    """M alone, for `size` columns."""

    def score(theta: NamedBlocks, job: Pair, _: object) -> NamedBlocks:
        plain = link.model.M(theta, job)
        return {"eta": plain["eta"] - ridge * theta["eta"]} if ridge else plain

    with jax.enable_x64(True):
        job = {"a": np.zeros(()), "r": np.zeros(size)}
        traced, constants = trace(score, {"eta": np.zeros(size)}, [job])
    return TracedSystem(traced, traced.stages(), traced.blocks), constants
