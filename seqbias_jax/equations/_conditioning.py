"""What Newton needs to solve `LagEquations`: a start, and a well-conditioned basis for q·f.

The columns q·f lie nearly in the span of the rest of g, and in directions that swing with ξ. So
once ξ is known, in every fit and replicate, they are orthonormalised against g and each other.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from seqbias_jax._types import Array, NamedBlocks, PyTree
from seqbias_jax.engine import (
    Chunk,
    Sample,
    Theta,
    Traced,
    TracedSystem,
    cross,
    inverse_of,
    sum_rows,
)
from seqbias_jax.equations._baseline import Pair
from seqbias_jax.equations._blocks import block_keys
from seqbias_jax.equations._lag import LagEquations

# The share of a combination of the columns q·f that lies outside the span of the others. Under
# the first, it is dropped. Under the second, its derivative in ξ is mostly rounding error, which
# grows as the share's inverse square; it is then held fixed, at a cost of about 1e-4 in the errors.
_REDUNDANT, _UNSTABLE = 1e-10, 3e-7
_MOST_ROUNDS = 5  # a column is projected until a round removes next to nothing, usually twice
_NEXT_TO_NOTHING = 1e-4  # of the column's square
_RIDGE = 1e-12  # of g's mean square; it keeps g′g regular if a column is all zeros
_START_STEPS = 40  # of Newton's; far from the root, each moves the log odds by about 1

# Makes what the equations read of one pair, from a stored row and the constants that all share.
PairReader = Callable[[PyTree, Pair], Pair]


def constant_model(equations: LagEquations, rate: Array) -> tuple[jax.Array, jax.Array]:
    """The index at which p is `rate`, and one pair's information about it, from M itself."""

    def score(index: jax.Array) -> jax.Array:
        return equations.M({"eta": index[None]}, {"a": jnp.asarray(rate), "r": jnp.ones(1)})["eta"][
            0
        ]

    slope = jax.grad(score)
    index = jax.lax.fori_loop(0, _START_STEPS, lambda _, x: x - score(x) / slope(x), jnp.zeros(()))
    return index, -slope(index)


def unconditioned(n_g: int, n_f: int, n_qf: int) -> dict[str, np.ndarray]:
    """The basis before it is fitted. `n_qf` is 0 where q·f is always redundant.

    Its columns are g @ from_g + q·f @ from_qf. "idle" is 1 for each that is dropped, and "held" is
    1 if B treats them as fixed. Users' equations see these keys, so they keep their names.
    """
    basis = {"from_g": np.zeros((n_g, n_qf)), "from_qf": np.eye(n_f, n_qf)}
    return basis | {"idle": np.zeros(n_qf), "held": np.zeros(())}


@dataclass(frozen=True)
class Conditioned:
    """`LagEquations` on a design's pairs, with the basis among their constants."""

    equations: LagEquations

    def with_g(self, pair: Pair) -> Pair:
        """Where g has no array of its own, it is the leading columns of r."""
        n_g = len(pair["from_g"])
        return pair if "g" in pair or not n_g else pair | {"g": pair["r"][:n_g]}

    def __call__(self, theta: NamedBlocks, pair: Pair) -> NamedBlocks:
        dropped = pair["idle"]
        result = dict(self.equations(theta, self.with_g(pair)))
        if dropped.size and "alpha_qf" in result:
            # A dropped column is all zeros; this pins its coefficient, and keeps the shapes.
            result["alpha_qf"] -= dropped * theta["alpha_qf"]
        return result


class _Columns(NamedTuple):
    """A chunk's rows of what the basis is made from."""

    g: jax.Array
    q: jax.Array
    f: jax.Array
    live: jax.Array  # 0 for a row that is padding or trimmed, and otherwise 1


class _Projection(NamedTuple):
    """One column of q·f, as g and the earlier columns are taken out of it."""

    column: Array  # its coefficients on g, and then on q·f
    square: Array  # its sum of squares before the last round
    removed: Array  # how much of that the round took out
    agreement: Array  # its products with the full sample's basis
    rounds: Array | int


@dataclass(frozen=True)
class Orthonormaliser:
    """Gram–Schmidt on q·f, column by column, in passes over the rows."""

    model: Conditioned
    pair_of: PairReader
    structure: PyTreeDef  # of θ
    traced: Traced  # keys the compiled program, in case the equations' behaviour has changed

    def columns(self, chunk: Chunk, theta: Theta, in_g: Array) -> _Columns:
        """`in_g` is 0 for each column of g that is padding, and otherwise 1."""
        equations, named = self.model.equations, self.structure.unflatten(theta)

        def of_row(row: PyTree) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array | float]:
            job = self.model.with_g(self.pair_of(row, chunk.constants.runtime))
            kept = equations.kept(named, job) if hasattr(equations, "kept") else 1.0
            return job["g"] * in_g, equations.q(named, job), job["f"], kept

        g, q, f, kept = jax.vmap(of_row)(chunk.data)
        return _Columns(g, q, f, kept * chunk.weight)

    def __call__(self, theta: Theta, sample: Sample, like: Theta | None = None) -> dict[str, Array]:
        """The constants that `unconditioned` describes, at θ."""
        # Any good basis will do, so a replicate's weights are ignored and g′g is shared.
        sample = sample._replace(weights=None)
        control, xp = sample.control, sample.control.xp
        n_g, n_qf = sample.constants.runtime["from_g"].shape
        in_g = xp.ones(n_g)
        if sample.padding is not None:
            alpha = block_keys(self.structure.unflatten(theta)).index("alpha")
            in_g = in_g * ~sample.padding[self.traced.index([alpha])]
        gram, norms, count = sum_rows(sample, (_gram, self), theta, in_g)
        inverse = inverse_of(gram + _RIDGE * count * xp.eye(n_g))

        def project(state: _Projection, basis: Array) -> _Projection:
            kernel = _products, self
            products, square, agreement = sum_rows(sample, kernel, theta, in_g, state.column, like)
            on_g = inverse @ products[:n_g]
            on_basis = basis.T @ products / count
            column = state.column - xp.concatenate([on_g, xp.zeros(n_qf)]) - basis @ on_basis
            removed = on_g @ products[:n_g] + count * on_basis @ on_basis
            return _Projection(column, square, removed, agreement, state.rounds + 1)

        def share_left(column: Array, square: Array) -> Array:
            return xp.sqrt(square / (column[..., n_g:] ** 2 @ norms))

        def unsettled(state: _Projection) -> Array:
            is_left = share_left(state.column, state.square) > _REDUNDANT
            is_shrinking = state.removed > _NEXT_TO_NOTHING * state.square
            return (state.rounds == 0) | (is_left & is_shrinking & (state.rounds < _MOST_ROUNDS))

        def add_column(j: int, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
            basis, dropped = so_far
            column = xp.eye(n_g + n_qf)[n_g + j]
            first = _Projection(column, xp.zeros(()), xp.zeros(()), xp.zeros(n_qf), 0)
            end = control.while_loop(unsettled, lambda state: project(state, basis), first)
            redundant = ~(share_left(end.column, end.square) > _REDUNDANT)  # or NaN
            # The span hardly moves with ξ, but signs do. With them matched, the full sample's
            # Jacobian still serves a replicate.
            factor = xp.where(end.agreement[j] < 0, -1.0, 1.0) * xp.sqrt(count / end.square)
            normalised = xp.where(redundant, 0.0, factor * end.column)
            here = xp.arange(n_qf) == j
            basis = xp.where(here[None], normalised[:, None], basis)
            return basis, xp.where(here, redundant.astype(float), dropped)

        empty = xp.zeros((n_g + n_qf, n_qf)), xp.zeros(n_qf)
        basis, dropped = control.fori_loop(0, n_qf, add_column, empty)
        fixed = xp.any(share_left(basis.T, count) < _UNSTABLE).astype(float)
        return {"from_g": basis[:n_g], "from_qf": basis[n_g:], "idle": dropped, "held": fixed}


def with_orthonormal_qf(
    system: TracedSystem, model: Conditioned, pair_of: PairReader, theta: NamedBlocks
) -> TracedSystem:
    """The system, told to make the basis just before the stage that uses it."""
    if not np.size(theta.get("alpha_qf", ())):
        return system
    block = block_keys(theta).index("alpha_qf")
    number = next(i for i, stage in enumerate(system.stages) if block in stage)
    orthonormalise = Orthonormaliser(model, pair_of, jax.tree.structure(theta), system.traced)
    return system._replace(orthonormalise=orthonormalise, orthonormalised_stage=number)


def _gram(
    orthonormalise: Orthonormaliser, chunk: Chunk, theta: Theta, in_g: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """g′g, the sum of squares of each column of q·f, and the number of rows."""
    g, q, f, live = orthonormalise.columns(chunk, theta, in_g)
    return cross(live[:, None] * g, g), (live * q**2) @ f**2, live.sum()


def _products(
    orthonormalise: Orthonormaliser,
    chunk: Chunk,
    theta: Theta,
    in_g: jax.Array,
    column: jax.Array,
    like: Theta | None,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A column's products with g and q·f, with itself, and with the basis at `like`."""
    g, q, f, live = orthonormalise.columns(chunk, theta, in_g)
    runtime_constants, n_g = chunk.constants.runtime, g.shape[1]
    g, f = live[:, None] * g, live[:, None] * f  # cheaper than masking a batch of values
    values = g @ column[:n_g] + q * (f @ column[n_g:])
    agreement = jnp.zeros(f.shape[1])
    if like is not None:
        q_like = orthonormalise.columns(chunk, like, in_g).q
        agreement = values @ (
            g @ runtime_constants["from_g"] + q_like[:, None] * (f @ runtime_constants["from_qf"])
        )
    return jnp.concatenate([values @ g, (values * q) @ f]), values**2 @ live, agreement
