"""Each pair's fitted probabilities and weight."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from seqbias_jax.analysis.lag._model import Model
from seqbias_jax.analysis.lag._propensity import fitted
from seqbias_jax.engine._problem import Root
from seqbias_jax.engine._rows import Chunk
from seqbias_jax.engine._sample import by_row, running
from seqbias_jax.equations._conditioning import Conditioned


class Weights(NamedTuple):
    """Over this process's pairs that U uses."""

    a: np.ndarray
    p: np.ndarray
    q: np.ndarray
    given: np.ndarray | None = None  # the weights, where they are not the built-in ones

    def part(self, rows: slice) -> "Weights":
        given = None if self.given is None else self.given[rows]
        return Weights(self.a[rows], self.p[rows], self.q[rows], given)

    @property
    def w(self) -> np.ndarray:
        return (
            _ratio(1 - self.a - self.q, 1 - self.a - self.p) if self.given is None else self.given
        )

    @property
    def unseen(self) -> np.ndarray:
        """The weight that each pair would have had under the other decision."""
        return _ratio(self.a - self.q, self.a - self.p)


def pair_weights(model: Model, root: Root) -> Weights:
    arrays, matrices = model.arrays, model.arrays.matrices
    a = arrays.real("a")[arrays.used]
    if model.start is not None:
        sample = model.problem.sample(root.given)
        with running(sample):
            kernel = _from_equations, Conditioned(model.equations, len(arrays.bases["g"].columns))
            return Weights(a, *(x[arrays.used] for x in by_row(sample, kernel, model.theta(root))))
    p = arrays.propensity()
    if matrices.spec.estimator != "weighted":
        q = p
    elif "s" in arrays.rows:
        kept = True if arrays.kept is None else arrays.kept
        q = fitted(matrices, arrays.matrix("s"), model.theta(root)["xi"], "numerator", kept)
    else:
        q = arrays.known("q")
    return Weights(a, p[arrays.used], q[arrays.used])


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.abs(above / below)
    ratio[above == below] = 1
    return ratio


def _from_equations(model: Conditioned, chunk: Chunk, theta: Any) -> tuple[Any, ...]:
    def one(row: Any) -> tuple[Any, ...]:
        job, equations = model.job(row, chunk.constants.given), model.equations
        methods = equations.p, equations.q, equations.weight
        return tuple(jnp.asarray(method(theta, job), float) for method in methods)

    return jax.vmap(one)(chunk.data)
