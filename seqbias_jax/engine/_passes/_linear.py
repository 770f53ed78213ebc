"""Matrix inverses, on the host or in a compiled program. A leading axis holds several matrices."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from seqbias_jax._types import Array
from seqbias_jax.engine._passes._control import namespace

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
    """It is not finite where a matrix is singular."""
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
        scales = lax.stop_gradient(scales)  # they cancel
    inverse = 1 / matrix if matrix.shape[-1] == 1 else inverse_of(matrix * scales) * scales.mT
    condition = xp.abs(inverse * matrix.mT).sum(axis=-1).max(axis=-1)
    return inverse, xp.where(xp.isfinite(condition), condition, xp.inf)


def times(matrix: Array, vector: Array) -> Array:
    """Each matrix times its own vector."""
    return (matrix @ vector[..., None])[..., 0]
