"""Generalized linear models and Huber regression."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from seqbias_jax._arguments import choice
from seqbias_jax._errors import SpecificationError
from seqbias_jax.equations._blocks import Block, public
from seqbias_jax.equations._inputs import Input, read


class Family(NamedTuple):
    mean: Callable[[Any], Any]  # the inverse link
    slope: Callable[[Any], Any]  # its derivative, from the mean
    variance: Callable[[Any], Any]


def _binomial(mu: Any) -> Any:
    return mu * (1 - mu)


def _same(mu: Any) -> Any:
    return mu


_FAMILIES = {
    "gaussian": Family(_same, jnp.ones_like, jnp.ones_like),
    "logistic": Family(jax.nn.sigmoid, _binomial, _binomial),
    "poisson": Family(jnp.exp, _same, _same),
    "gamma": Family(jnp.exp, _same, jnp.square),
}


def family_of(name: str) -> Family:
    return _FAMILIES[choice("family", name, _FAMILIES)]


@public
def glm(
    x: Input,
    y: Input,
    family: str = "gaussian",
    *,
    weights: Input | None = None,
    offset: Input | None = None,
) -> Block:
    """w·(y − μ)·μ′/V(μ)·x, where μ is the inverse link of x′β + offset. θ is β.

    `family` is "gaussian", "logistic", "poisson" or "gamma"; the last two use the log link.
    """
    mean, slope, variance = family_of(family)

    def equations(beta: Any, theta: Any, job: Any) -> Any:
        row = jnp.atleast_1d(read(x, theta, job))
        mu = mean(row @ beta + read(offset, theta, job, 0.0))
        residual = read(y, theta, job) - mu
        if slope is not variance:  # they cancel under a canonical link, even where both are 0
            residual *= slope(mu) / variance(mu)
        return read(weights, theta, job) * residual * row

    return Block(equations)


@public
def huber(x: Input, y: Input, *, threshold: float, weights: Input | None = None) -> Block:
    """w·clip(y − x′β, ±threshold)·x. θ is β.

    `threshold` is in the units of y: 1.345 residual standard deviations is usual. Start near the
    answer, for instance from least squares, because clipped residuals have no derivative.
    """
    if not threshold > 0:
        raise SpecificationError(f"`threshold=` must be positive, not {threshold!r}.")

    def equations(beta: Any, theta: Any, job: Any) -> Any:
        row = jnp.atleast_1d(read(x, theta, job))
        clipped = jnp.clip(read(y, theta, job) - row @ beta, -threshold, threshold)
        return read(weights, theta, job) * clipped * row

    return Block(equations)
