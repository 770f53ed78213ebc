"""Means, variances and ratios."""

import jax
import jax.numpy as jnp

from seqbias_jax._arrays import Array
from seqbias_jax._types import PyTree
from seqbias_jax.equations._blocks import Block, public
from seqbias_jax.equations._inputs import Input, read


@public
def mean(y: Input, *, weights: Input | None = None) -> Block:
    """w·(y − μ). θ is μ."""
    return Block(lambda mu, theta, job: read(weights, theta, job) * (read(y, theta, job) - mu))


@public
def variance(y: Input, *, weights: Input | None = None) -> Block:
    """w·(y − μ) and w·((y − μ)² − σ²). θ is [μ, σ²]."""

    def equations(moments: jax.Array, theta: PyTree, job: PyTree) -> Array:
        deviation = read(y, theta, job) - moments[0]
        return read(weights, theta, job) * jnp.stack([deviation, deviation**2 - moments[1]])

    return Block(equations)


@public
def ratio(numerator: Input, denominator: Input, *, weights: Input | None = None) -> Block:
    """w·(numerator − ρ·denominator). θ is ρ, the ratio of their means."""

    def equations(rho: jax.Array, theta: PyTree, job: PyTree) -> Array:
        difference = read(numerator, theta, job) - rho * read(denominator, theta, job)
        return read(weights, theta, job) * difference

    return Block(equations)
