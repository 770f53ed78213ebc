"""The mean outcomes under each decision. For each estimator θ is [E Y(0), E Y(1)]."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from seqbias_jax._errors import DataError
from seqbias_jax._types import PyTree
from seqbias_jax.equations._blocks import Block, public
from seqbias_jax.equations._inputs import Input, Reader, read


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
