"""A root that can be differentiated, by the implicit function theorem."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

import seqbias_jax.engine._passes._kernels as kernels
from seqbias_jax._arrays import Array
from seqbias_jax.engine._passes._linear import invert
from seqbias_jax.engine._passes._sample import Sample, sum_rows
from seqbias_jax.engine._reading._trace import Theta
from seqbias_jax.engine._roots._newton import Status
from seqbias_jax.engine._roots._problem import TracedSystem, solve_stages


def implicit_root(system: TracedSystem, start: Theta, sample: Sample) -> tuple[Theta, jax.Array]:
    """The root, which is NaN unless the status is `CONVERGED`, and that status."""
    traced, blocks = system.traced, system.traced.blocks

    def residual(flat: jax.Array) -> jax.Array:
        theta = kernels.replaced(start, blocks, flat)
        return sum_rows(sample, (kernels.residual, traced, blocks), theta)

    def search(_: object, flat: jax.Array) -> tuple[jax.Array, jax.Array]:
        root, status, _ = solve_stages(system, kernels.replaced(start, blocks, flat), sample)
        end = jnp.where(status == Status.CONVERGED, kernels.flatten(root.theta, blocks), jnp.nan)
        # `custom_root` cannot pass an integer through `grad`.
        return end, jnp.astype(status, float)

    def solve_linear(linear: Callable[[jax.Array], jax.Array], right: jax.Array) -> Array:
        if traced.allows_forward:
            return invert(jax.jacfwd(linear)(jnp.zeros(right.shape)))[0] @ right
        [rows] = jax.vmap(jax.linear_transpose(linear, right))(jnp.eye(len(right)))
        return invert(rows)[0] @ right

    first = kernels.flatten(start, blocks)
    flat, status = lax.custom_root(residual, first, search, solve_linear, has_aux=True)
    return kernels.replaced(start, blocks, flat), lax.stop_gradient(status).astype(jnp.int32)
