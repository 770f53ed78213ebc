"""Generalized estimating equations (Liang and Zeger, 1986), as functions of a whole panel."""

from typing import Any

import jax
import jax.numpy as jnp

from seqbias_jax._arguments import choice
from seqbias_jax._errors import SpecificationError
from seqbias_jax.equations._blocks import Block, public
from seqbias_jax.equations._inputs import Input, read
from seqbias_jax.equations._regression import family_of


@public
def gee(
    x: Input,
    y: Input,
    family: str = "gaussian",
    *,
    structure: str = "exchangeable",
    correlation: float | None = None,
    offset: Input | None = None,
) -> Block:
    """D′V⁻¹(y − μ), with an "exchangeable" or "ar1" working correlation.

    θ is `{"beta": β, "scale": φ, "correlation": ρ}`: start them at 0, 1 and 0. φ is the mean
    square of the Pearson residuals, and ρφ their mean product over all pairs of a panel's jobs
    (exchangeable) or over neighbours (AR(1)). With a known `correlation`, θ is β alone.
    No panel × panel matrix is formed.
    """
    mean, slope, variance = family_of(family)
    working = _WORKING[choice("structure", structure, _WORKING)]

    def equations(own: Any, theta: Any, panel: Any, mask: Any) -> Any:
        estimated = correlation is None
        if estimated and not (
            isinstance(own, dict) and set(own) == {"beta", "scale", "correlation"}
        ):
            raise SpecificationError(
                'gee takes theta like {"beta": np.zeros(p), "scale": 1.0, "correlation": 0.0}, or '
                "beta alone with a known `correlation=`."
            )
        beta, rho = (own["beta"], own["correlation"]) if estimated else (own, correlation)

        def pearson(job: Any) -> tuple[Any, Any]:
            row = jnp.atleast_1d(read(x, theta, job))
            mu = mean(row @ beta + read(offset, theta, job, 0.0))
            spread = jnp.sqrt(variance(mu))
            return (read(y, theta, job) - mu) / spread, row * slope(mu) / spread

        e, d = jax.vmap(pearson)(panel)
        e, d = jnp.where(mask, e, 0.0), jnp.where(mask[:, None], d, 0.0)
        solved, products, count = working(e, mask, rho)
        if not estimated:
            return solved @ d
        return {
            "beta": solved @ d,
            "scale": e @ e - mask.astype(float).sum() * own["scale"],
            "correlation": products - count * rho * own["scale"],
        }

    return Block(equations, whole_panel=True)


def _exchangeable(e: Any, mask: Any, rho: Any) -> tuple[Any, Any, Any]:
    """R⁻¹e up to a constant factor, and the sum and number of the products that estimate ρ."""
    n = mask.astype(float).sum()
    solved = e - rho * e.sum() / (1 + (n - 1) * rho)
    return solved, (e.sum() ** 2 - e @ e) / 2, n * (n - 1) / 2


def _ar1(e: Any, mask: Any, rho: Any) -> tuple[Any, Any, Any]:
    def neighbours(values: Any) -> Any:
        return jnp.pad(values[1:], (0, 1)) + jnp.pad(values[:-1], (1, 0))

    solved = (1 + (neighbours(mask.astype(float)) - 1) * rho**2) * e - rho * neighbours(e)
    return solved, e[1:] @ e[:-1], (mask[1:] & mask[:-1]).astype(float).sum()


_WORKING = {"exchangeable": _exchangeable, "ar1": _ar1}
