"""Means, variances and ratios, and the mean outcomes [E Y(0), E Y(1)] under each decision."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from seqbias_jax._errors import DataError
from seqbias_jax._types import Array, PyTree
from seqbias_jax.equations._blocks import Block, Input, Reader, public, read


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


@public
def ipw(a: Input, y: Input, *, propensity: Input) -> Block:
    """Each decision's mean outcome by inverse-probability weighting, 1{A = a}/P(A = a) · (y − θₐ).

    This is Hájek's form, in which the weights are normalised.

    Args:
        a: The decision, 0 or 1, as a key of the job or a function of `(theta, job)`.
        y: The outcome, given likewise.
        propensity: The chance that the decision is 1, given likewise.

    Returns:
        A block whose θ is [E Y(0), E Y(1)].
    """

    def equations(means: jax.Array, theta: PyTree, job: PyTree) -> jax.Array:
        return _inverse_weights(a, propensity, theta, job) * (read(y, theta, job) - means)

    return Block(equations, prepare=partial(check_decision, a))


@public
def g_formula(*, untreated: Input, treated: Input) -> Block:
    """Each decision's mean outcome by standardisation, μₐ − θₐ.

    Args:
        untreated: μ₀, the predicted outcome under the decision 0, as a key of the job or a function
            of `(theta, job)`.
        treated: μ₁, the predicted outcome under the decision 1, given likewise.

    Returns:
        A block whose θ is [E Y(0), E Y(1)].
    """
    return Block(lambda means, theta, job: _predicted(untreated, treated, theta, job) - means)


@public
def aipw(a: Input, y: Input, *, propensity: Input, untreated: Input, treated: Input) -> Block:
    """Each decision's mean outcome by augmented weighting, which is doubly robust.

    The equations are μₐ + 1{A = a}/P(A = a) · (y − μₐ) − θₐ.

    Args:
        a: The decision, 0 or 1, as a key of the job or a function of `(theta, job)`.
        y: The outcome, given likewise.
        propensity: The chance that the decision is 1, given likewise.
        untreated: μ₀, the predicted outcome under the decision 0, given likewise.
        treated: μ₁, the predicted outcome under the decision 1, given likewise.

    Returns:
        A block whose θ is [E Y(0), E Y(1)].
    """

    def equations(means: jax.Array, theta: PyTree, job: PyTree) -> jax.Array:
        mu = _predicted(untreated, treated, theta, job)
        return mu + _inverse_weights(a, propensity, theta, job) * (read(y, theta, job) - mu) - means

    return Block(equations, prepare=partial(check_decision, a))


def _inverse_weights(a: Input, propensity: Input, theta: PyTree, job: PyTree) -> jax.Array:
    """1{A = a}/P(A = a), for a = 0 and a = 1."""
    decision = read(a, theta, job)
    p = read(propensity, theta, job)
    # Where no check can run first, as in the core, another coding must still give no root.
    decision = jnp.where((decision == 0) | (decision == 1), decision, jnp.nan)
    return jnp.stack([1 - decision, decision]) / jnp.where(decision == 1, p, 1 - p)


def check_decision(a: Input, reader: Reader) -> None:
    decisions = reader.values(a)
    if (bad := np.argwhere((decisions != 0) & (decisions != 1))).size:
        subject = "The decision" if callable(a) else f"The decision {a!r}"
        raise DataError(
            f"{subject} must be 0 or 1, but is "
            f"{decisions[tuple(bad[0])]:g} for {reader.name_job(int(bad[0, 0]))}. Recode it, with "
            "1 for a treated job and 0 for an untreated one."
        )


def _predicted(untreated: Input, treated: Input, theta: PyTree, job: PyTree) -> jax.Array:
    """μ₀ and μ₁."""
    return jnp.stack([read(untreated, theta, job), read(treated, theta, job)])
