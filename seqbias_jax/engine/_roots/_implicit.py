"""A root that can be differentiated, by the implicit function theorem."""

from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jax import lax

import seqbias_jax.engine._passes._kernels as kernels
from seqbias_jax._types import Array
from seqbias_jax.engine._passes._linear import invert
from seqbias_jax.engine._passes._sample import Sample, sum_rows, with_runtime_constants
from seqbias_jax.engine._reading._structure import Stage
from seqbias_jax.engine._reading._trace import Theta
from seqbias_jax.engine._roots._newton import InitialJacobian, Status
from seqbias_jax.engine._roots._problem import Attempt, TracedSystem, solve_stages


def implicit_root(
    system: TracedSystem,
    start: Theta,
    sample: Sample,
    careful: bool = True,
    initial_jacobians: Mapping[Stage, InitialJacobian] | None = None,
) -> Attempt:
    """`solve_stages`, with a θ that has derivatives, and is NaN unless Newton converged."""
    traced, blocks = system.traced, system.traced.blocks
    # The search's steps are no part of the root's derivative, and nor is the basis that it chose.
    fixed_start, fixed, initial_jacobians = lax.stop_gradient((start, sample, initial_jacobians))
    root, status, doubts = solve_stages(
        system, fixed_start, fixed, None, careful, initial_jacobians
    )
    sample = with_runtime_constants(sample, root.runtime_constants)

    def residual(flat: jax.Array) -> jax.Array:
        theta = kernels.replaced(root.theta, blocks, flat)
        sums = sum_rows(sample, (kernels.residual, traced, blocks), theta)
        return sums if sample.padding is None else jnp.where(sample.padding, flat, sums)

    def solve_linear(linear: Callable[[jax.Array], jax.Array], right: jax.Array) -> Array:
        if traced.allows_forward:
            return invert(jax.jacfwd(linear)(jnp.zeros(right.shape)))[0] @ right
        [rows] = jax.vmap(jax.linear_transpose(linear, right))(jnp.eye(len(right)))
        return invert(rows)[0] @ right

    end = jnp.where(status == Status.CONVERGED, kernels.flatten(root.theta, blocks), jnp.nan)
    flat = lax.custom_root(residual, end, lambda _, solved: solved, solve_linear)
    return Attempt(root._replace(theta=kernels.replaced(root.theta, blocks, flat)), status, doubts)
