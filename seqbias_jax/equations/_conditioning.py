"""A well-conditioned basis for the columns q·f.

They lie nearly in the span of the rest of g, and in directions that swing with ξ. So once ξ is
known, in every fit and every replicate, they are orthonormalised against g and each other.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from seqbias_jax.engine._rows import Chunk
from seqbias_jax.engine._sample import Sample, total
from seqbias_jax.equations._lag import LagEquations

REDUNDANT = 1e-10  # the share of a column's norm that must lie outside the span
_ROUNDS = 3  # two projections make a column orthogonal; the third measures it


def unconditioned(n_g: int, n_f: int, n_qf: int) -> dict[str, np.ndarray]:
    """The basis before it is fitted. `n_qf` is 0 where q·f is always redundant."""
    return {"from_g": np.zeros((n_g, n_qf)), "from_qf": np.eye(n_f, n_qf), "idle": np.zeros(n_qf)}


@dataclass(frozen=True)
class Conditioned:
    """`LagEquations` as the engine takes them: on stored rows, with the basis as a constant."""

    equations: LagEquations
    n_g: int  # when g has no array of its own, it is this many leading columns of r

    def job(self, row: Any, given: Any) -> dict[str, Any]:
        job = row | given
        if "g" not in job and self.n_g:
            job["g"] = row["r"][: self.n_g]
        if "outcome" in job:
            job["y"] = row["y"] @ job.pop("outcome")
        return job

    def __call__(self, theta: Any, row: Any, given: Any) -> Any:
        result = dict(self.equations(theta, self.job(row, given)))
        if given["idle"].size and "alpha_qf" in result:
            # A dropped column is all zeros; this pins its coefficient, and keeps the shapes.
            result["alpha_qf"] -= given["idle"] * theta["alpha_qf"]
        return result


@dataclass(frozen=True)
class Rebase:
    """Gram–Schmidt on q·f, column by column, in passes over the rows."""

    model: Conditioned
    structure: Any  # of θ
    traced: Any  # keys the compiled program, in case the equations' behaviour has changed

    def columns(self, chunk: Chunk, theta: Any) -> tuple[Any, Any, Any]:
        equations, theta = self.model.equations, self.structure.unflatten(theta)

        def one(row: Any) -> tuple[Any, Any, Any]:
            job = self.model.job(row, chunk.constants.given)
            kept = equations.kept(theta, job) if hasattr(equations, "kept") else 1.0
            return job["g"], equations.q(theta, job) * job["f"], kept

        g, qf, kept = jax.vmap(one)(chunk.data)
        # Any good basis will do, so a replicate's weights are ignored and g′g is shared.
        return g, qf, kept * chunk.weight

    def __call__(self, theta: Any, sample: Sample) -> dict[str, Any]:
        sample, given = sample._replace(weights=None), sample.constants.given
        n_g, n_qf = given["from_g"].shape
        gram, norms, count = total(sample, (_gram, self), theta)
        inverse = jnp.linalg.inv(gram + 1e-12 * count * jnp.eye(n_g))

        def project(i: Any, state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
            basis, column, idle = state
            j, last = i // _ROUNDS, i % _ROUNDS == _ROUNDS - 1
            column = jnp.where(i % _ROUNDS == 0, jnp.arange(n_g + n_qf) == n_g + j, column)
            products, square = total(sample, (_products, self), theta, column)
            column -= jnp.pad(inverse @ products[:n_g], (0, n_qf))
            column -= basis @ (basis.T @ products) / count
            redundant = square <= REDUNDANT**2 * norms[j]
            unit = jnp.where(last & ~redundant, column * jnp.sqrt(count / square), 0.0)
            return basis.at[:, j].set(unit), column, idle.at[j].set(redundant * 1.0)

        start = jnp.zeros((n_g + n_qf, n_qf)), jnp.zeros(n_g + n_qf), jnp.zeros(n_qf)
        basis, _, idle = lax.fori_loop(0, _ROUNDS * n_qf, project, start)
        return given | {"from_g": basis[:n_g], "from_qf": basis[n_g:], "idle": idle}


def _gram(rebase: Rebase, chunk: Chunk, theta: Any) -> tuple[Any, Any, Any]:
    g, qf, live = rebase.columns(chunk, theta)
    return g.T @ (live[:, None] * g), live @ qf**2, live.sum()


def _products(rebase: Rebase, chunk: Chunk, theta: Any, column: Any) -> tuple[Any, Any]:
    g, qf, live = rebase.columns(chunk, theta)
    values = live * (g @ column[: g.shape[1]] + qf @ column[g.shape[1] :])
    return jnp.concatenate([values @ g, values @ qf]), values @ values
