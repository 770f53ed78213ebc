"""Loops and linear algebra for code that is written once, and either compiled or run by the host.

The matrix functions take NumPy's arrays or JAX's, and a leading axis may hold several matrices.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from seqbias_jax._types import Array

S = TypeVar("S")  # a loop's state


class _WhileLoop(Protocol):
    """`state = body(state)`, for as long as `condition(state)`."""

    def __call__(
        self, condition: Callable[[S], object], body: Callable[[S], S], state: S, /
    ) -> S: ...


class _ForiLoop(Protocol):
    """`state = body(i, state)`, for each i from `start` up to `stop`."""

    def __call__(
        self, start: int | Array, stop: int | Array, body: Callable[[int, S], S], state: S, /
    ) -> S: ...


class _Cond(Protocol):
    """`yes(state)` if `which`, and otherwise `no(state)`."""

    def __call__(
        self, which: object, yes: Callable[[S], S], no: Callable[[S], S], state: S, /
    ) -> S: ...


class Control(NamedTuple):
    """The array functions and loops of a program, or of the host. The loops are as in `jax.lax`.

    Code that takes them must keep to a program's rules even on the host: no `if` on an array's
    value, and a state whose shapes and dtypes never change.
    """

    xp: ModuleType  # `jax.numpy` or NumPy
    while_loop: _WhileLoop
    fori_loop: _ForiLoop
    cond: _Cond


def _while_loop(condition: Callable[[S], object], body: Callable[[S], S], state: S) -> S:
    while condition(state):
        state = body(state)
    return state


def _fori_loop(start: int | Array, stop: int | Array, body: Callable[[int, S], S], state: S) -> S:
    for i in range(start, stop):
        state = body(i, state)
    return state


def _cond(which: object, yes: Callable[[S], S], no: Callable[[S], S], state: S) -> S:
    return yes(state) if which else no(state)


COMPILED = Control(jnp, lax.while_loop, lax.fori_loop, lax.cond)
ON_HOST = Control(np, _while_loop, _fori_loop, _cond)


def namespace(*arrays: object) -> ModuleType:
    """`jax.numpy` if any of the arrays is JAX's, and otherwise NumPy."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


# On a CPU, a batched LAPACK call waits for the thread pool that it is running on. Two at once
# deadlock a two-core machine, so a batch is inverted one matrix at a time.
_one_by_one = jax.custom_batching.sequential_vmap(jnp.linalg.inv)


@jax.custom_jvp
def _traced_inverse(matrix: jax.Array) -> jax.Array:
    return lax.platform_dependent(matrix, cpu=_one_by_one, default=jnp.linalg.inv)


@_traced_inverse.defjvp
def _inverse_jvp(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    inverse = _traced_inverse(*primals)
    return inverse, -inverse @ tangents[0] @ inverse


def inverse_of(matrix: Array) -> Array:
    """Each matrix's inverse. That of a singular matrix is not finite, and raises no error."""
    if namespace(matrix) is jnp:
        return _traced_inverse(matrix) if matrix.ndim == 2 else jax.vmap(_traced_inverse)(matrix)
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return matrix * np.nan if matrix.ndim == 2 else np.stack([*map(inverse_of, matrix)])


def invert(matrix: Array) -> tuple[Array, Array]:
    """The inverse, and a condition number that no rescaling of rows or columns changes."""
    xp = namespace(matrix)
    # Rows are brought to one size, so that the choice of pivots is free of the equations' units.
    scales = 1 / xp.abs(matrix).max(axis=-1, keepdims=True)
    if xp is jnp:
        scales = lax.stop_gradient(scales)  # they cancel in the inverse
    inverse = 1 / matrix if matrix.shape[-1] == 1 else inverse_of(matrix * scales) * scales.mT
    condition = xp.abs(inverse * matrix.mT).sum(axis=-1).max(axis=-1)
    return inverse, xp.where(xp.isfinite(condition), condition, xp.inf)


def times(matrix: Array, vector: Array) -> Array:
    """Each matrix times its own vector."""
    return (matrix @ vector[..., None])[..., 0]
