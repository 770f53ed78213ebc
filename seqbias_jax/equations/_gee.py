"""Generalized estimating equations (Liang and Zeger, 1986), as functions of a whole panel."""

from functools import partial
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from seqbias_jax._errors import SpecificationError, choice
from seqbias_jax._types import PyTree
from seqbias_jax.equations._blocks import Block, Input, public, read
from seqbias_jax.equations._regression import FamilyName, family_of

Structure: TypeAlias = Literal["exchangeable", "ar1"]

_MOST_CORRELATION = 1 - 1e-7


class _Correlated(NamedTuple):
    """What a working correlation R makes of a panel's Pearson residuals e."""

    solved: jax.Array  # R⁻¹e up to a constant factor, for each slot
    products: jax.Array  # the sum of the products of residuals that estimate ρφ
    n_products: jax.Array


@public
def gee(
    x: Input,
    y: Input,
    family: FamilyName = "gaussian",
    *,
    structure: Structure = "exchangeable",
    correlation: float | None = None,
    offset: Input | None = None,
) -> Block:
    """Generalized estimating equations, D′V⁻¹(y − μ), for each whole panel.

    The scale φ is the mean square of the Pearson residuals. With the working correlation ρ, ρφ is
    their mean product over all pairs of a panel's jobs (exchangeable) or over neighbours (AR(1)).
    Under AR(1), jobs with a gap in the mask between them are taken as uncorrelated. No matrix of
    jobs × jobs is formed.

    Args:
        x: The vector of regressors, as a key of the job or a function of `(theta, job)`. No
            intercept is added.
        y: The outcome, given likewise.
        family: "gaussian", "logistic", "poisson" or "gamma", as in `glm`.
        structure: The working correlation, "exchangeable" or "ar1".
        correlation: A known value of ρ. By default it is estimated.
        offset: What is added to x′β, given as `x` is. The default is 0.

    Returns:
        A block whose θ is a dict of "beta", "scale" and "correlation". Start them at zeros, 1 and
        0. The core, unlike `solve`, needs β to start near `glm`'s root. With a known
        `correlation`, θ is the vector β alone.

    Raises:
        SpecificationError: If `family` or `structure` is unknown.
    """
    mean, slope, variance = family_of(family)
    working = _WORKING[choice("structure", structure, _WORKING)]

    def equations(
        part: PyTree, theta: PyTree, panel: PyTree, mask: jax.Array, independent: bool = False
    ) -> PyTree:
        if correlation is None:
            _check_keys(part)
            beta, rho = part["beta"], part["correlation"]
        else:
            beta, rho = part, correlation

        def pearson(job: PyTree) -> tuple[jax.Array, jax.Array]:
            """The job's residual and its row of D, each over its standard deviation."""
            row = jnp.atleast_1d(read(x, theta, job))
            mu = mean(row @ beta + read(offset, theta, job, 0.0))
            spread = jnp.sqrt(variance(mu))
            return (read(y, theta, job) - mu) / spread, row * slope(mu) / spread

        e, d = jax.vmap(pearson)(panel)
        e = jnp.where(mask, e, 0.0)
        d = jnp.where(mask[:, None], d, 0.0)
        solved, products, n_products = working(e, mask, 0.0 if independent else rho)
        if correlation is not None:
            return solved @ d
        # At ρ = 1 the intercept's equation is zero whatever β is, which makes a false root. This is
        # NaN from just short of there, and otherwise 0.
        out_of_range = 0 * jnp.log(_MOST_CORRELATION - rho)
        return {
            "beta": solved @ d,
            "scale": e @ e - mask.astype(float).sum() * part["scale"],
            "correlation": products - n_products * rho * part["scale"] + out_of_range,
        }

    if correlation is not None:
        return Block(equations, whole_panel=True)
    # Far from the root all residuals are alike, so ρ nears 1 and Newton loses its way.
    independence = Block(partial(equations, independent=True), whole_panel=True)
    return Block(equations, whole_panel=True, starter=independence)


def _check_keys(part: object) -> None:
    if not (isinstance(part, dict) and set(part) == {"beta", "scale", "correlation"}):
        raise SpecificationError(
            'gee takes theta like {"beta": np.zeros(p), "scale": 1.0, "correlation": 0.0}, or '
            "beta alone with a known `correlation=`."
        )


def _exchangeable(e: jax.Array, mask: jax.Array, rho: jax.Array | float) -> _Correlated:
    """(1 − ρ)R⁻¹ = I − ρ11′/(1 + (n − 1)ρ), and every pair of jobs gives a product."""
    n = mask.astype(float).sum()
    solved = e - rho * e.sum() / (1 + (n - 1) * rho)
    return _Correlated(solved, (e.sum() ** 2 - e @ e) / 2, n * (n - 1) / 2)


def _ar1(e: jax.Array, mask: jax.Array, rho: jax.Array | float) -> _Correlated:
    """(1 − ρ²)R⁻¹ has 1 + (m − 1)ρ² for a job with m neighbours, and −ρ between neighbours."""

    def neighbours(values: jax.Array) -> jax.Array:
        return jnp.pad(values[1:], (0, 1)) + jnp.pad(values[:-1], (1, 0))

    solved = (1 + (neighbours(mask.astype(float)) - 1) * rho**2) * e - rho * neighbours(e)
    return _Correlated(solved, e[1:] @ e[:-1], (mask[1:] & mask[:-1]).astype(float).sum())


_WORKING = {"exchangeable": _exchangeable, "ar1": _ar1}
