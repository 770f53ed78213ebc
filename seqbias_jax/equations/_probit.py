"""log Φ and its derivative φ/Φ, in a form that is cheap to differentiate again and again.

Through JAX's `log_ndtr`, each derivative takes several logarithms, which were half of a filter's
time. Here every derivative is a polynomial in z and φ/Φ.
"""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc, log_ndtr

_FAR_TAIL = -30.0  # φ and Φ underflow not far below, and here the series is right to ten digits


@jax.custom_jvp
def log_probit(z: jax.Array) -> jax.Array:
    """log Φ(z)."""
    return log_ndtr(z)


@log_probit.defjvp
def _log_probit_jvp(at: tuple[jax.Array], step: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    return log_probit(at[0]), inverse_mills(at[0]) * step[0]


@jax.custom_jvp
def inverse_mills(z: jax.Array) -> jax.Array:
    """φ(z)/Φ(z)."""
    near = jnp.maximum(z, _FAR_TAIL)
    ratio = jnp.exp(-(near**2) / 2) / erfc(-near / math.sqrt(2)) / math.sqrt(math.pi / 2)
    x = -jnp.minimum(z, _FAR_TAIL)
    return jnp.where(z > _FAR_TAIL, ratio, x + 1 / x - 2 / x**3 + 10 / x**5)


@inverse_mills.defjvp
def _inverse_mills_jvp(at: tuple[jax.Array], step: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    ratio = inverse_mills(at[0])
    return ratio, -ratio * (ratio + at[0]) * step[0]
