"""The sandwich of M-estimation, as it is defined. The engine must give the same, only faster."""

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from numpy.typing import ArrayLike

from seqbias_jax._types import PyTree
from seqbias_jax.core._fit import checked
from seqbias_jax.core._padded import Padded
from seqbias_jax.equations import Equations, is_per_job


def _unit_sums(equations: Equations, theta: PyTree, padded: Padded) -> jax.Array:
    """Uᵢ, as (units, equations): `vmap` over the panels, and a sum within each cluster."""

    def values(*data: PyTree) -> jax.Array:
        return ravel_pytree(equations(theta, *data))[0]

    if is_per_job(equations):
        by_job = jax.vmap(jax.vmap(values))(padded.jobs())
        weights = padded.mask if padded.weights is None else padded.job_weights
        by_panel = jnp.einsum("ik,ikp->ip", jnp.asarray(weights, float), by_job)
    else:
        panels, masks, weights = padded.panels()
        weights = jnp.where(padded.mask.any(axis=1), 1.0 if weights is None else weights, 0.0)
        by_panel = weights[:, None] * jax.vmap(values)(panels, masks)
    return jax.ops.segment_sum(by_panel, padded.cluster, len(by_panel))


def _bread(equations: Equations, theta: PyTree, padded: Padded) -> jax.Array:
    """B = ∂/∂θ (Σ Uᵢ / n)."""
    flat, unravel = ravel_pytree(theta)

    def mean(flat: jax.Array) -> jax.Array:
        return _unit_sums(equations, unravel(flat), padded).sum(axis=0) / padded.n_units

    return jax.jacfwd(mean)(flat)


def _meat(equations: Equations, theta: PyTree, padded: Padded) -> jax.Array:
    """C = Σ UᵢUᵢ′ / n."""
    sums = _unit_sums(equations, theta, padded)
    return sums.T @ sums / padded.n_units


def bread(
    equations: Equations,
    theta: PyTree,
    data: PyTree,
    mask: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
) -> jax.Array:
    """B, by its definition: `jax.jacfwd` of the mean over units of the equations' sums.

    It holds a number for each slot, equation and parameter. `fit` gives the same in far less time
    and memory.

    Args:
        equations: An estimating function, in any form that `fit` takes.
        theta: Where to evaluate it, as a pytree of numbers and arrays.
        data: A pytree of arrays shaped (panels, slots, ...).
        mask: An array (panels, slots) that is true for real jobs and false for padding.
        weights: What multiplies each panel's or each job's equations, as in `fit`.
        cluster: Each panel's independent unit, as in `fit`. An empty unit is not counted.

    Returns:
        A JAX array (equations, parameters), with no minus sign, in the order of
        `jax.flatten_util.ravel_pytree`.

    Raises:
        SpecificationError: For any reason that `fit` has.

    Example:
        >>> import jax, numpy as np, seqbias_jax as sb
        >>> mean = sb.per_job(lambda mu, y: y - mu)
        >>> with jax.enable_x64(True):
        ...     sb.core.bread(mean, 0.0, np.ones((2, 3)), np.ones((2, 3), bool)).tolist()
        [[-3.0]]
    """
    call = checked(equations, theta, data, mask, weights, cluster)
    return _bread(equations, call.theta, call.padded)


def meat(
    equations: Equations,
    theta: PyTree,
    data: PyTree,
    mask: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
) -> jax.Array:
    """C, by its definition: the mean outer product of the units' sums, by `jax.vmap` over panels.

    Args:
        equations: An estimating function, in any form that `fit` takes.
        theta: Where to evaluate it, as a pytree of numbers and arrays.
        data: A pytree of arrays shaped (panels, slots, ...).
        mask: An array (panels, slots) that is true for real jobs and false for padding.
        weights: What multiplies each panel's or each job's equations, as in `fit`.
        cluster: Each panel's independent unit, as in `fit`. An empty unit is not counted.

    Returns:
        A JAX array (equations, equations), in the order of `jax.flatten_util.ravel_pytree`.

    Raises:
        SpecificationError: For any reason that `fit` has.
    """
    call = checked(equations, theta, data, mask, weights, cluster)
    return _meat(equations, call.theta, call.padded)
