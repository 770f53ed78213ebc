"""Means, variances and ratios."""

from typing import Any

import jax.numpy as jnp

from seqbias_jax.equations._blocks import Block, public
from seqbias_jax.equations._inputs import Input, read


@public
def mean(y: Input, *, weights: Input | None = None) -> Block:
    """w·(y − μ). θ is μ."""
    return Block(lambda mu, theta, job: read(weights, theta, job) * (read(y, theta, job) - mu))


@public
def variance(y: Input, *, weights: Input | None = None) -> Block:
    """w·(y − μ) and w·((y − μ)² − σ²). θ is [μ, σ²]."""

    def equations(own: Any, theta: Any, job: Any) -> Any:
        deviation = read(y, theta, job) - own[0]
        return read(weights, theta, job) * jnp.stack([deviation, deviation**2 - own[1]])

    return Block(equations)


@public
def ratio(numerator: Input, denominator: Input, *, weights: Input | None = None) -> Block:
    """w·(numerator − ρ·denominator). θ is ρ, the ratio of their means."""

    def equations(rho: Any, theta: Any, job: Any) -> Any:
        difference = read(numerator, theta, job) - rho * read(denominator, theta, job)
        return read(weights, theta, job) * difference

    return Block(equations)
