"""The block M, solved alone, so that fits on the same pairs can share it."""

from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

from seqbias_jax._errors import DataError
from seqbias_jax._threads import in_blocks
from seqbias_jax.analysis.lag._false_roots import check_probability
from seqbias_jax.analysis.lag._faults import separation
from seqbias_jax.analysis.lag._matrices import Matrices, Matrix
from seqbias_jax.engine._newton import Guess
from seqbias_jax.engine._problem import Problem, Root, System, Unsolved, find_roots
from seqbias_jax.engine._rows import seal
from seqbias_jax.engine._trace import Constants, trace
from seqbias_jax.equations._variants import variant


class Propensity(NamedTuple):
    problem: Problem
    root: Root
    p: np.ndarray


def fit_propensity(matrices: Matrices, r: Matrix) -> Propensity:
    def fit() -> Propensity:
        link, pairs = matrices.spec.propensity_link, matrices.pairs
        rows = seal({"a": matrices.decision, "r": r.values}, pairs.unit)
        system, constants = _system(link, len(r.basis.columns))
        placement, labels = matrices.spec.placement, r.basis.names
        problem = Problem(system, constants, [rows], len(pairs.units), placement, labels)
        try:
            [root] = find_roots(
                problem, [constant_fit(matrices, r)], guesses={(0,): constant_guess(matrices, r)}
            )
        except Unsolved as failure:
            raise separation(matrices, r.basis, failure.theta[0], "propensity") from None
        check_probability(matrices, r, root.theta[0], root.inverses[0], "propensity")
        return Propensity(problem, root, fitted(matrices, r, root.theta[0], "propensity"))

    return matrices.once(("propensity", r.basis.given), fit)


def constant_fit(matrices: Matrices, matrix: Matrix) -> np.ndarray:
    """The coefficients that give every pair the overall rate."""
    link = np.log if matrices.spec.propensity_link == "log" else special.logit
    return link(matrices.rate) * matrix.basis.means


def constant_guess(matrices: Matrices, matrix: Matrix) -> Guess:
    """There, on orthonormal columns, the Jacobian is a multiple of the identity."""
    rate, ones = matrices.rate, np.ones(len(matrix.basis.columns))
    slope = (
        matrices.pairs.count * rate * (1 if matrices.spec.propensity_link == "log" else 1 - rate)
    )
    return Guess(
        -np.diag(ones) / slope, ones * np.sqrt(matrices.pairs.count * rate * (1 - rate)) / slope
    )


def fitted(
    matrices: Matrices, matrix: Matrix, coefficients: np.ndarray, role: str, kept: Any = True
) -> np.ndarray:
    """A model's fitted probabilities, which under the log link need not be probabilities."""
    logit, values = matrices.spec.propensity_link == "logit", np.empty(len(matrices))

    def fill(rows: slice) -> None:
        index = np.dot(matrix.values[rows], coefficients)
        with np.errstate(over="ignore"):
            # Written out, the logistic function is several times faster than SciPy's expit.
            values[rows] = 1 / (1 + np.exp(-index)) if logit else np.exp(index)

    in_blocks(fill, len(values))
    if logit:
        return values
    if beyond := matrices.total(np.count_nonzero((values > 1 - 1e-9) & kept)):
        raise DataError(
            f"Under the log link, `{role}=` fits a probability of 1 or more to {beyond:,} of the "
            "pairs, so positivity fails. Set `propensity_link=` to 'logit', or remove terms."
        )
    return values


@lru_cache(maxsize=64)
def _system(link: str, size: int) -> tuple[System, Constants]:
    equations = variant("weighted", "identity", link, False)
    with jax.enable_x64(True):
        traced, constants = trace(
            lambda theta, job, _: equations.M(theta, job),
            {"eta": np.zeros(size)},
            [{"a": np.zeros(()), "r": np.zeros(size)}],
        )
    return System(traced, traced.stages(), traced.blocks), constants
