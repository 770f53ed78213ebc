"""Generalized linear models and Huber regression."""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from seqbias_jax._errors import DataError, SpecificationError, choice
from seqbias_jax._types import PyTree
from seqbias_jax.equations._blocks import Block, Input, Reader, public, read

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
    """A generalized linear model, from w·(y − μ)·μ′/V(μ)·x.

    μ is the inverse link of x′β + offset, μ′ is its derivative, and V is the variance function.

    Args:
        x: The vector of regressors, as a key of the job or a function of `(theta, job)`. No
            intercept is added.
        y: The outcome, given likewise.
        family: "gaussian", "logistic", "poisson" or "gamma". The last two use the log link. A
            logistic model needs y from 0 to 1.
        weights: The weight w, given as `x` is. The default is 1.
        offset: What is added to x′β, given as `x` is. The default is 0.

    Returns:
        A block whose θ is the vector β.

    Raises:
        SpecificationError: If `family` is unknown.

    Example:
        At β = 0 a logistic model has μ = ½, so a job with y = 1 gives x/2.

        >>> import numpy as np, seqbias_jax as sb
        >>> logistic = sb.equations.glm("x", "y", "logistic")
        >>> logistic(np.zeros(2), {"x": np.array([1.0, 4.0]), "y": 1.0}).tolist()
        [0.5, 2.0]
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
    """Huber's robust regression, from w·clip(y − x′β, ±threshold)·x.

    Start near the answer, for instance from least squares, because a clipped residual's derivative
    is zero.

    Args:
        x: The vector of regressors, as a key of the job or a function of `(theta, job)`. No
            intercept is added.
        y: The outcome, given likewise.
        threshold: A positive number, in the units of y. It is usually 1.345 standard deviations of
            the residuals.
        weights: The weight w, given as `x` is. The default is 1.

    Returns:
        A block whose θ is the vector β.

    Raises:
        SpecificationError: If `threshold` is not positive.
    """
    if not threshold > 0:
        raise SpecificationError(f"`threshold=` must be positive, not {threshold!r}.")

    def equations(beta: jax.Array, theta: PyTree, job: PyTree) -> jax.Array:
        row = jnp.atleast_1d(read(x, theta, job))
        clipped = jnp.clip(read(y, theta, job) - row @ beta, -threshold, threshold)
        return read(weights, theta, job) * clipped * row

    return Block(equations)
