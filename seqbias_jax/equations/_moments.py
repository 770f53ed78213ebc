"""Means, variances and ratios."""

import jax
import jax.numpy as jnp

from seqbias_jax._types import Array, PyTree
from seqbias_jax.equations._blocks import Block, public
from seqbias_jax.equations._inputs import Input, read


@public
def mean(y: Input, *, weights: Input | None = None) -> Block:
    """A mean, from w·(y − μ).

    Args:
        y: The outcome, as a key of the job or a function of `(theta, job)`.
        weights: The weight w, given likewise. The default is 1.

    Returns:
        A block whose θ is μ, with the shape of y.
    """
    return Block(lambda mu, theta, job: read(weights, theta, job) * (read(y, theta, job) - mu))


@public
def variance(y: Input, *, weights: Input | None = None) -> Block:
    """A mean and a variance, from w·(y − μ) and w·((y − μ)² − σ²).

    Args:
        y: The outcome, as a key of the job or a function of `(theta, job)`.
        weights: The weight w, given likewise. The default is 1.

    Returns:
        A block whose θ is [μ, σ²]. Without weights, σ² has the divisor n and not n − 1.
    """

    def equations(moments: jax.Array, theta: PyTree, job: PyTree) -> Array:
        deviation = read(y, theta, job) - moments[0]
        return read(weights, theta, job) * jnp.stack([deviation, deviation**2 - moments[1]])

    return Block(equations)


@public
def ratio(numerator: Input, denominator: Input, *, weights: Input | None = None) -> Block:
    """The ratio of two means, from w·(numerator − ρ·denominator).

    Args:
        numerator: A key of the job, or a function of `(theta, job)`.
        denominator: The value whose mean divides the numerator's, given likewise.
        weights: The weight w, given likewise. The default is 1.

    Returns:
        A block whose θ is the ratio ρ.
    """

    def equations(rho: jax.Array, theta: PyTree, job: PyTree) -> Array:
        difference = read(numerator, theta, job) - rho * read(denominator, theta, job)
        return read(weights, theta, job) * difference

    return Block(equations)
