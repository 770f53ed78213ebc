"""Exogenous noise, addressed by (seed, run, panel, job, variable, draw).

A draw is a hash of its address (SplitMix64; Steele, Lea and Flood 2014). No generator state passes
from job to job, so an intervention cannot shift the noise of anything that follows it.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_QUANTILES: dict[str, Callable[[jax.Array], jax.Array]] = {
    "uniform": lambda u: u,
    "normal": lambda u: math.sqrt(2) * jax.lax.erf_inv(2 * u - 1),
    "exponential": lambda u: -jnp.log(u),
}

Shape = int | tuple[int, ...]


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


def _draw(law: str, key: Any, k: Any, variable: Any, index: Any) -> jax.Array:
    """The draws at these addresses, which broadcast. Job 0 is the panel itself."""
    stream, index = (jnp.asarray(part).astype(jnp.uint64) for part in (4 * k + variable, index))
    # Filling the mantissa of a number in [1, 2) vectorises; converting an integer does not.
    bits = (child(child(key, stream), index) >> np.uint64(12)) | np.uint64(0x3FF0000000000001)
    return _QUANTILES[law](jax.lax.bitcast_convert_type(bits, jnp.float64) - 1.0)


def noise_of(key: Any, k: Any, variable: int) -> "Noise":
    """The noise of one of job k's four variables, in the panel with this key."""
    return Noise(lambda law, indices: _draw(law, key, k, variable, np.array(indices, int)))


class Plan:
    """The draws that one job needs, so that they can be made ahead of the loop over jobs.

    Inside the loop, XLA repeats a hash in each kernel that uses it and leaves quantiles scalar.
    """

    def __init__(self, job: Callable[[list["Noise"]], Any]) -> None:
        self._addresses: dict[str, list[tuple[int, int]]] = {}

        def note(variable: int, law: str, indices: range) -> jax.Array:
            self._addresses.setdefault(law, []).extend((variable, index) for index in indices)
            return jnp.zeros(len(indices))

        jax.eval_shape(lambda: job([Noise(partial(note, variable)) for variable in range(4)]))

    def draw(self, keys: jax.Array, k: jax.Array) -> dict[str, jax.Array]:
        """By law, slots × draws × panels, for job numbers `k` of shape slots × panels."""
        return {
            law: _draw(law, keys, k[:, None], *np.array(addresses, int).reshape(-1, 2).T[..., None])
            for law, addresses in self._addresses.items()
        }

    def noise(self, drawn: dict[str, jax.Array]) -> list["Noise"]:
        """The four variables' noise, from one slot of one panel of `draw`."""

        def read(variable: int, law: str, indices: range) -> jax.Array:
            first = self._addresses[law].index((variable, indices[0])) if indices else 0
            return drawn[law][first : first + len(indices)]

        return [Noise(partial(read, variable)) for variable in range(4)]


class Noise:
    """The noise of one structural function at one job. Every call gives new, independent draws.

    Draws are numbered as the Python code runs, so a call inside the body of a `jax.lax` loop
    repeats itself. Draw an array with `shape=` before the loop.
    """

    def __init__(self, source: Callable[[str, range], jax.Array]) -> None:
        self._source = source
        self._used = 0

    def _next(self, law: str, shape: Shape) -> jax.Array:
        first, self._used = self._used, self._used + int(np.prod(shape))
        return self._source(law, range(first, self._used)).reshape(shape)

    def uniform(self, shape: Shape = ()) -> jax.Array:
        """Uniform, strictly between 0 and 1."""
        return self._next("uniform", shape)

    def normal(self, shape: Shape = ()) -> jax.Array:
        """Standard normal."""
        return self._next("normal", shape)

    def exponential(self, shape: Shape = ()) -> jax.Array:
        """Exponential with mean 1."""
        return self._next("exponential", shape)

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
        # exp(-mean) can underflow, so a large mean starts nine deviations down, by Stirling.
        large = mean > 200
        n = jnp.floor(jnp.maximum(mean - 9 * jnp.sqrt(mean), 1.0))
        stirling = jnp.exp(n * jnp.log(mean / n) + n - mean - 1 / (12 * n) + 1 / (360 * n**3))
        count = jnp.where(large, n, 0.0)
        mass = jnp.where(large, stirling / jnp.sqrt(2 * math.pi * n), jnp.exp(-mean))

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
        words = (self.uniform(2) * 2.0**32).astype(jnp.uint32)
        return jax.random.wrap_key_data(words, impl="threefry2x32")
