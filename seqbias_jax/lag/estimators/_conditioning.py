"""A well-conditioned basis for the columns q·f.

They lie nearly in the span of the rest of g, and in directions that swing with ξ. So once ξ is
known, in every fit and every replicate, they are orthonormalised against g and each other.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from seqbias_jax.engine import Chunk, Sample, TracedSystem, cross, inverse_of, sum_rows
from seqbias_jax.equations import LagEquations
from seqbias_jax.lag.fitting import Theta, block_keys

# The share of a combination of the columns q·f that lies outside the span of the others. Under
# the first, it is dropped. Under the second, its derivative in ξ is mostly rounding error, which
# grows as the share's inverse square; it is then held fixed, at a cost of about 1e-4 in the errors.
_REDUNDANT, _UNSTABLE = 1e-10, 3e-7
_MOST_ROUNDS = 5  # a column is projected until a round removes next to nothing, usually twice


def unconditioned(n_g: int, n_f: int, n_qf: int) -> dict[str, np.ndarray]:
    """The basis before it is fitted. `n_qf` is 0 where q·f is always redundant."""
    basis = {"from_g": np.zeros((n_g, n_qf)), "from_qf": np.eye(n_f, n_qf)}
    return basis | {"idle": np.zeros(n_qf), "held": np.zeros(())}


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

    def columns(self, chunk: Chunk, theta: Any) -> tuple[Any, ...]:
        equations, theta = self.model.equations, self.structure.unflatten(theta)

        def one(row: Any) -> tuple[Any, ...]:
            job = self.model.job(row, chunk.constants.given)
            kept = equations.kept(theta, job) if hasattr(equations, "kept") else 1.0
            # In a wide design g is all of r, and only the parameters say where it ends.
            g = job["g"] * job["in_g"] if "in_g" in job else job["g"]
            return g, equations.q(theta, job), job["f"], kept

        g, q, f, kept = jax.vmap(one)(chunk.data)
        # Any good basis will do, so a replicate's weights are ignored and g′g is shared.
        return g, q, f, kept * chunk.weight

    def __call__(self, theta: Any, sample: Sample, like: Any = None) -> dict[str, Any]:
        sample, given = sample._replace(weights=None), sample.constants.given
        xp, while_loop, fori_loop, _ = sample.control
        n_g, n_qf = given["from_g"].shape
        gram, norms, count = sum_rows(sample, (_gram, self), theta)
        inverse = inverse_of(gram + 1e-12 * count * xp.eye(n_g))

        def project(state: tuple[Any, ...], basis: Any) -> tuple[Any, ...]:
            products, square, agreement = sum_rows(sample, (_products, self), theta, state[0], like)
            on_g, on_basis = inverse @ products[:n_g], basis.T @ products / count
            column = state[0] - xp.concatenate([on_g, xp.zeros(n_qf)]) - basis @ on_basis
            removed = on_g @ products[:n_g] + count * on_basis @ on_basis
            return column, square, removed, agreement, state[4] + 1

        def share(column: Any, square: Any) -> Any:
            return xp.sqrt(square / (column[..., n_g:] ** 2 @ norms))

        def add(j: Any, found: tuple[Any, Any]) -> tuple[Any, Any]:
            def unsettled(state: tuple[Any, ...]) -> Any:
                column, square, removed, _, rounds = state
                large = share(column, square) > _REDUNDANT
                return (rounds == 0) | (large & (removed > 1e-4 * square) & (rounds < _MOST_ROUNDS))

            first = (
                xp.eye(n_g + n_qf)[n_g + j],
                xp.zeros(()),
                xp.zeros(()),
                xp.zeros(n_qf),
                0,
            )
            column, square, _, agreement, _ = while_loop(
                unsettled, lambda s: project(s, found[0]), first
            )
            redundant = ~(share(column, square) > _REDUNDANT)
            # The span hardly moves with ξ, but signs do. With them matched, the full sample's
            # Jacobian still serves a replicate.
            factor = xp.where(agreement[j] < 0, -1.0, 1.0) * xp.sqrt(count / square)
            unit = xp.where(redundant, 0.0, factor * column)
            here = xp.arange(n_qf) == j
            basis = xp.where(here[None], unit[:, None], found[0])
            return basis, xp.where(here, redundant.astype(float), found[1])

        basis, idle = fori_loop(0, n_qf, add, (xp.zeros((n_g + n_qf, n_qf)), xp.zeros(n_qf)))
        held = xp.any(share(basis.T, count) < _UNSTABLE).astype(float)
        return {"from_g": basis[:n_g], "from_qf": basis[n_g:], "idle": idle, "held": held}


def with_rebasing(system: TracedSystem, model: Conditioned, theta: Theta) -> TracedSystem:
    """The system, told to make the basis just before the stage that uses it."""
    if not np.size(theta.get("alpha_qf", ())):
        return system
    block = block_keys(theta).index("alpha_qf")
    stage = next(i for i, own in enumerate(system.stages) if block in own)
    rebase = Rebase(model, jax.tree.structure(theta), system.traced)
    return system._replace(rebase=rebase, rebased=stage)


def _gram(rebase: Rebase, chunk: Chunk, theta: Any) -> tuple[Any, ...]:
    g, q, f, live = rebase.columns(chunk, theta)
    return cross(live[:, None] * g, g), (live * q**2) @ f**2, live.sum()


def _products(rebase: Rebase, chunk: Chunk, theta: Any, column: Any, like: Any) -> tuple[Any, ...]:
    """A column's products with g and q·f, with itself, and with the basis at `like`."""
    g, q, f, live = rebase.columns(chunk, theta)
    given, n_g = chunk.constants.given, g.shape[1]
    g, f = live[:, None] * g, live[:, None] * f  # cheaper than masking a batch of values
    values = g @ column[:n_g] + q * (f @ column[n_g:])
    agreement = jnp.zeros(f.shape[1])
    if like is not None:
        q_like = rebase.columns(chunk, like)[1]
        agreement = values @ (g @ given["from_g"] + q_like[:, None] * (f @ given["from_qf"]))
    return jnp.concatenate([values @ g, (values * q) @ f]), values**2 @ live, agreement
