"""Orthonormal columns, less those that are redundant, with no work on the host.

`design` has the same rule for a table, where it can choose its method and its shapes by the values.
Here the shapes are fixed, so a redundant column stays, as zeros.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from seqbias_jax.design import REDUNDANT, SHIFT_ROUNDING
from seqbias_jax.engine import Chunk, Constants, Rows, cross, map_rows, sum_chunks

# A squared residual under this share of the squares that cancel in it has too few digits to use.
_RESOLVED = 1e-8
_MOST_SWEEPS = 6  # each gains at least four digits on a residual, and `REDUNDANT` needs nine


class Whitened(NamedTuple):
    """k columns, of which the first is the constant."""

    values: jax.Array  # (rows, k): orthogonal, each with a mean square of 1 or else 0
    dropped: jax.Array  # (k,) bool: in the span of the columns before it
    to_raw: jax.Array  # (k, k), invertible: takes coefficients on `values` to the given columns'


class _Sweep(NamedTuple):
    """The state after some sweeps of Gram–Schmidt."""

    transform: jax.Array  # (k, k), upper triangular, with zeros for a column that is dropped
    settled: jax.Array  # () bool: every column is orthonormal or dropped
    sweeps: jax.Array  # () int


def whiten(parts: list[jax.Array], usable: jax.Array, counted: Rows) -> Whitened:
    """A constant and some columns, in a basis that is orthonormal on the `counted` rows.

    Each part is (rows, columns). Rows that are not `usable` may hold anything, and get zeros. The
    basis has no derivative, since no estimate depends on it. All work on the rows is in chunks,
    since whole intermediate arrays take longer to allocate than to compute.
    """
    rows, no_constants = replace(counted, data=(parts, usable)), Constants(())
    fixed = lax.stop_gradient(rows)
    size = 1 + sum(part.shape[1] for part in parts)

    def raw(chunk: Chunk) -> jax.Array:
        parts, usable = chunk.data
        columns = jnp.concatenate([jnp.ones((len(usable), 1)), *parts], axis=1)
        return jnp.where(usable[:, None], columns, 0.0)

    sums = sum_chunks(lambda chunk: chunk.weight @ raw(chunk), fixed, None, no_constants)
    n = sums[0]
    # A column that lies far from zero is nearly the constant, and the Gram matrix would lose it.
    shift = (sums / n).at[0].set(0.0)

    def values(transform: jax.Array | None, chunk: Chunk) -> jax.Array:
        columns = raw(chunk)
        centred = columns - columns[:, :1] * shift[None]
        return centred if transform is None else centred @ transform

    def mean_products(transform: jax.Array | None) -> jax.Array:
        def products(chunk: Chunk) -> jax.Array:
            columns = values(transform, chunk)
            return cross(chunk.weight[:, None] * columns, columns)

        return sum_chunks(products, fixed, None, no_constants) / n

    gram = mean_products(None)
    least = REDUNDANT * jnp.sqrt(jnp.diagonal(gram)) + SHIFT_ROUNDING * jnp.abs(shift)
    # One sweep settles ordinary columns. Nearly or wholly redundant ones need the rows again.
    transform, settled, _ = lax.while_loop(
        lambda state: ~state.settled & (state.sweeps < _MOST_SWEEPS),
        lambda state: _sweep(state, mean_products(state.transform), least),
        _sweep(_Sweep(jnp.eye(size), jnp.asarray(False), jnp.asarray(0)), gram, least),
    )
    transform = jnp.where(settled, transform, jnp.nan)
    dropped = jnp.diagonal(transform) == 0
    to_raw = (transform + jnp.diag(dropped.astype(float))).at[0].add(-shift @ transform)
    return Whitened(map_rows(partial(values, transform), rows, no_constants), dropped, to_raw)


def _sweep(state: _Sweep, gram: jax.Array, least: jax.Array) -> _Sweep:
    """Gram–Schmidt on the Gram matrix of the columns that `state` gives.

    A column is dropped if its residual, in its given units, is no more than `least`.
    """
    size = len(gram)

    def column(j: int, so_far: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        step, resolved = so_far
        basis = jnp.where(resolved[None], step, 0.0)
        residual = jnp.eye(size)[j] - basis @ (gram[j] @ basis)
        square = residual @ gram @ residual
        uncertain = _RESOLVED * (residual**2 @ jnp.diagonal(gram))
        at_most = jnp.sqrt(jnp.maximum(square, uncertain))
        is_redundant = at_most <= least[j] * state.transform[j, j]
        step = step.at[:, j].set(jnp.where(is_redundant, 0.0, residual / at_most))
        return step, resolved.at[j].set(is_redundant | (square > uncertain))

    start = jnp.zeros((size, size)), jnp.zeros(size, bool)
    step, resolved = lax.fori_loop(0, size, column, start)
    return _Sweep(state.transform @ step, resolved.all(), state.sweeps + 1)
