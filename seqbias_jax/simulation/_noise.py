"""Exogenous noise, addressed by (seed, run, panel, job, variable, draw).

A draw is a hash of its address (SplitMix64; Steele, Lea and Flood 2014). No generator state passes
from job to job, so an intervention cannot shift the noise of anything that follows it.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, xlogy

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def child(key: Any, index: Any) -> Any:
    """Output `index` of the SplitMix64 stream that starts at `key`; NumPy or JAX uint64 arrays."""
    z = key + (index + np.uint64(1)) * _GOLDEN
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def panel_keys(seed: int, run: int, panels: int) -> np.ndarray:
    """One key for each of a run's first `panels` panels."""
    root = np.random.SeedSequence(seed, spawn_key=(run,)).generate_state(1, np.uint64)
    return child(root, np.arange(panels, dtype=np.uint64))


class Noise:
    """The noise of one structural function at one job. Every call gives new, independent draws.

    Draws are numbered as the Python code runs, so a call inside the body of a `jax.lax` loop
    repeats itself. Draw an array with `shape=` before the loop.
    """

    def __init__(self, key: jax.Array) -> None:
        self._key = key
        self._used = 0

    def _bits(self, shape: tuple[int, ...]) -> jax.Array:
        first, self._used = self._used, self._used + math.prod(shape)
        index = jnp.asarray(np.arange(first, self._used, dtype=np.uint64).reshape(shape))
        return child(jnp.broadcast_to(self._key, shape), index)

    def uniform(self, shape: tuple[int, ...] = ()) -> jax.Array:
        """Uniform, strictly between 0 and 1."""
        # Filling the mantissa of a number in [1, 2) vectorises; converting an integer does not.
        bits = (self._bits(shape) >> np.uint64(12)) | np.uint64(0x3FF0000000000001)
        return jax.lax.bitcast_convert_type(bits, jnp.float64) - 1.0

    def normal(self, shape: tuple[int, ...] = ()) -> jax.Array:
        """Standard normal."""
        return math.sqrt(2) * jax.lax.erf_inv(2 * self.uniform(shape) - 1)

    def exponential(self, shape: tuple[int, ...] = ()) -> jax.Array:
        """Exponential with mean 1."""
        return -jnp.log(self.uniform(shape))

    def bernoulli(self, probability: Any) -> jax.Array:
        """1 with this probability, clipped to [0, 1], and otherwise 0."""
        return (self.uniform(jnp.shape(probability)) < probability).astype(int)

    def categorical(self, weights: Any) -> jax.Array:
        """An index from 0, with probabilities proportional to the vector `weights`."""
        edges = [weights[0]]
        for index in range(1, len(weights)):
            edges.append(edges[-1] + weights[index])
        point = self.uniform() * edges[-1]
        return sum(((point > edge).astype(int) for edge in edges[:-1]), jnp.zeros((), int))

    def poisson(self, mean: Any) -> jax.Array:
        """A Poisson count. It inverts one uniform, so a larger mean never gives a smaller count."""
        mean = jnp.maximum(jnp.asarray(mean, float), 0.0)
        point = self.uniform(mean.shape)
        # Less than 1e-17 of the mass lies below this start, whose own mass never underflows.
        count = jnp.floor(jnp.maximum(mean - 9 * jnp.sqrt(mean), 0.0))
        mass = jnp.exp(xlogy(count, mean) - mean - gammaln(count + 1))

        def short(search: tuple[jax.Array, ...]) -> jax.Array:
            _, mass, left = search
            return (left > 0) & (mass > 0)

        def advance(search: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            count, mass, left = search
            mass = mass * mean / (count + 1)
            return count + short(search), mass, left - mass

        start: tuple[jax.Array, ...] = (count, mass, point - mass)
        return jax.lax.while_loop(lambda s: short(s).any(), advance, start)[0].astype(int)

    def key(self) -> jax.Array:
        """A key for any sampler in `jax.random`, which is slower than the methods here."""
        return jax.random.wrap_key_data(self._bits((2,)).astype(jnp.uint32), impl="threefry2x32")
