"""The mean outcomes under each decision. For each estimator θ is [E Y(0), E Y(1)]."""

from typing import Any

import jax.numpy as jnp

from seqbias_jax.equations._blocks import Block, public
from seqbias_jax.equations._inputs import Input, read


@public
def ipw(a: Input, y: Input, *, propensity: Input) -> Block:
    """Inverse-probability weighting: 1{A = a}/P(A = a) · (y − θₐ), in Hájek's normalised form."""

    def equations(means: Any, theta: Any, job: Any) -> Any:
        return _inverse(a, propensity, theta, job) * (read(y, theta, job) - means)

    return Block(equations)


@public
def g_formula(*, untreated: Input, treated: Input) -> Block:
    """Standardisation: μₐ − θₐ, where `untreated` and `treated` predict the outcome."""
    return Block(lambda means, theta, job: _predicted(untreated, treated, theta, job) - means)


@public
def aipw(a: Input, y: Input, *, propensity: Input, untreated: Input, treated: Input) -> Block:
    """Augmented weighting, which is doubly robust: μₐ + 1{A = a}/P(A = a) · (y − μₐ) − θₐ."""

    def equations(means: Any, theta: Any, job: Any) -> Any:
        mu = _predicted(untreated, treated, theta, job)
        return mu + _inverse(a, propensity, theta, job) * (read(y, theta, job) - mu) - means

    return Block(equations)


def _inverse(a: Input, propensity: Input, theta: Any, job: Any) -> Any:
    decision, p = read(a, theta, job), read(propensity, theta, job)
    return jnp.stack([1 - decision, decision]) / jnp.where(decision == 1, p, 1 - p)


def _predicted(untreated: Input, treated: Input, theta: Any, job: Any) -> Any:
    return jnp.stack([read(untreated, theta, job), read(treated, theta, job)])
