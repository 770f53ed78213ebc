"""Generalized linear models and Huber regression."""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from seqbias_jax._arguments import choice
from seqbias_jax._errors import DataError, SpecificationError
from seqbias_jax._types import PyTree
from seqbias_jax.equations._blocks import Block, public
from seqbias_jax.equations._inputs import Input, Reader, read

FamilyName: TypeAlias = Literal["gaussian", "logistic", "poisson", "gamma"]


class Family(NamedTuple):
    """A generalized linear model's link and variance function."""

    mean: Callable[[jax.Array], jax.Array]  # the inverse link
    slope: Callable[[jax.Array], jax.Array]  # its derivative, from the mean
    variance: Callable[[jax.Array], jax.Array]  # from the mean; under a canonical link, `slope`


def _binomial(mu: jax.Array) -> jax.Array:
    return mu * (1 - mu)


def _same(mu: jax.Array) -> jax.Array:
    return mu


_FAMILIES = {
    "gaussian": Family(_same, jnp.ones_like, jnp.ones_like),
    "logistic": Family(jax.nn.sigmoid, _binomial, _binomial),
    "poisson": Family(jnp.exp, _same, _same),
    "gamma": Family(jnp.exp, _same, jnp.square),
}


def family_of(name: FamilyName) -> Family:
    return _FAMILIES[choice("family", name, _FAMILIES)]


@public
def glm(
    x: Input,
    y: Input,
    family: FamilyName = "gaussian",
    *,
    weights: Input | None = None,
    offset: Input | None = None,
) -> Block:
    """w·(y − μ)·μ′/V(μ)·x, where μ is the inverse link of x′β + offset. θ is β.

    `family` is "gaussian", "logistic", "poisson" or "gamma"; the last two use the log link.
    """
    mean, slope, variance = family_of(family)

    def equations(beta: jax.Array, theta: PyTree, job: PyTree) -> jax.Array:
        row = jnp.atleast_1d(read(x, theta, job))
        mu = mean(row @ beta + read(offset, theta, job, 0.0))
        residual = read(y, theta, job) - mu
        if slope is not variance:  # they cancel under a canonical link, even where both are 0
            residual *= slope(mu) / variance(mu)
        return read(weights, theta, job) * residual * row

    if family == "logistic":
        return Block(equations, prepare=partial(_check_proportion, y, weights))
    return Block(equations)


def _check_proportion(y: Input, weights: Input | None, reader: Reader) -> None:
    if callable(y) or callable(weights):
        return  # they may depend on θ, of which only the start is known
    values = reader.values(y)
    counted = True if weights is None else reader.values(weights) != 0
    if (bad := np.argwhere(((values < 0) | (values > 1)) & counted)).size:
        raise DataError(
            f"A logistic model needs {y!r} to be from 0 to 1, but it is {values[tuple(bad[0])]:g} "
            f"for {reader.name_job(int(bad[0, 0]))}. Recode it."
        )


@public
def huber(x: Input, y: Input, *, threshold: float, weights: Input | None = None) -> Block:
    """w·clip(y − x′β, ±threshold)·x. θ is β.

    `threshold` is in the units of y: 1.345 residual standard deviations is usual. Start near the
    answer, for instance from least squares, because clipped residuals have no derivative.
    """
    if not threshold > 0:
        raise SpecificationError(f"`threshold=` must be positive, not {threshold!r}.")

    def equations(beta: jax.Array, theta: PyTree, job: PyTree) -> jax.Array:
        row = jnp.atleast_1d(read(x, theta, job))
        clipped = jnp.clip(read(y, theta, job) - row @ beta, -threshold, threshold)
        return read(weights, theta, job) * clipped * row

    return Block(equations)
