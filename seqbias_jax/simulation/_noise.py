"""Exogenous noise, addressed by (seed, run, panel, job, variable, draw).

A draw is a hash of its address (SplitMix64; Steele, Lea and Flood 2014). No generator state passes
from job to job, so an intervention cannot shift the noise of anything that follows it.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from seqbias_jax._types import Array

Law: TypeAlias = Literal["uniform", "normal", "exponential"]
Shape: TypeAlias = int | tuple[int, ...]
Draws: TypeAlias = dict[Law, jax.Array]

# A job's variables, each with noise of its own. The numbers are part of every address.
VARIABLES = range(4)
ARRIVAL, COVARIATES, DECISION, OUTCOME = VARIABLES

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # SplitMix64's increment
_SIGN_AND_EXPONENT_BITS = np.uint64(12)  # of a float64
# The bits of 1.0, with the last one set so that no uniform is 0, where a quantile is infinite.
_JUST_OVER_ONE = np.uint64(0x3FF0000000000001)
_QUANTILES: dict[Law, Callable[[jax.Array], jax.Array]] = {
    "uniform": lambda u: u,
    "normal": lambda u: math.sqrt(2) * jax.lax.erf_inv(2 * u - 1),
    "exponential": lambda u: -jnp.log(u),
}

# A Poisson count is sought upward from 0, whose mass exp(-mean) underflows if the mean is large.
# So a large mean starts some standard deviations below itself. Less than exp(-9² / 2) of the mass
# lies under that, which is too little for a uniform of 52 bits to pick.
_LARGE_MEAN = 200
_DEVIATIONS_BELOW = 9


def child(key: Array, index: Array) -> Array:
    """Output `index` of the SplitMix64 stream that starts at `key`. All three are uint64."""
    z = key + (index + np.uint64(1)) * _GOLDEN
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def panel_keys(seed: int, run: int, panels: int) -> np.ndarray:
    """One key for each of a run's first `panels` panels."""
    run_key = np.random.SeedSequence(seed, spawn_key=(run,)).generate_state(1, np.uint64)
    return np.asarray(child(run_key, np.arange(panels, dtype=np.uint64)))


def _draw(law: Law, key: Array, k: Array | int, variable: Array | int, index: Array) -> jax.Array:
    """The draws at these addresses, which broadcast. Job 0 is the panel itself."""
    stream = jnp.asarray(len(VARIABLES) * k + variable).astype(jnp.uint64)
    index = jnp.asarray(index).astype(jnp.uint64)
    # Filling the mantissa of a number in [1, 2) vectorises; converting an integer does not.
    bits = (child(child(key, stream), index) >> _SIGN_AND_EXPONENT_BITS) | _JUST_OVER_ONE
    return _QUANTILES[law](jax.lax.bitcast_convert_type(bits, jnp.float64) - 1.0)


def noise_of(key: Array, k: Array | int, variable: int) -> "Noise":
    """The noise of one of job k's four variables, in the panel with this key."""
    return Noise(lambda law, indices: _draw(law, key, k, variable, np.array(indices, int)))


class Plan:
    """The draws that one job needs, so that they can be made ahead of the loop over jobs.

    Inside the loop, XLA repeats a hash in each kernel that uses it and leaves quantiles scalar.
    """

    def __init__(self, job: Callable[[list["Noise"]], object]) -> None:
        """`job` takes each variable's noise. It is traced once, to see what it asks for."""
        self._addresses: dict[Law, list[tuple[int, int]]] = {}  # (variable, index), as asked for

        def note(variable: int, law: Law, indices: range) -> jax.Array:
            self._addresses.setdefault(law, []).extend((variable, index) for index in indices)
            return jnp.zeros(len(indices))

        jax.eval_shape(lambda: job([Noise(partial(note, variable)) for variable in VARIABLES]))

    def draw(self, keys: Array, k: Array) -> Draws:
        """By law, slots × draws × panels, for job numbers `k` of shape slots × panels."""
        drawn = {}
        for law, addresses in self._addresses.items():
            variables, indices = np.array(addresses, int).reshape(-1, 2).T
            drawn[law] = _draw(law, keys, k[:, None], variables[:, None], indices[:, None])
        return drawn

    def noise(self, drawn: Draws) -> list["Noise"]:
        """The four variables' noise, from one slot of one panel of `draw`."""

        def read(variable: int, law: Law, indices: range) -> jax.Array:
            first = self._addresses[law].index((variable, indices[0])) if indices else 0
            return drawn[law][first : first + len(indices)]

        return [Noise(partial(read, variable)) for variable in VARIABLES]


class _PoissonSearch(NamedTuple):
    """A walk up the Poisson distribution function, to a uniform draw. Each has the mean's shape."""

    reached: jax.Array  # the count so far
    mass: jax.Array  # its probability
    left: jax.Array  # the draw, less the probability of all the counts so far

    def is_short(self) -> jax.Array:
        # Rounding may leave a little that no count uses up, so stop when the mass underflows.
        return (self.left > 0) & (self.mass > 0)


class Noise:
    """The noise of one method of a `System` at one job. Every call gives new, independent draws.

    The simulator makes it and passes it in. Draws are numbered as the Python code runs, so a call
    inside the body of a `jax.lax` loop repeats itself. Draw an array with `shape=` before the loop.
    """

    def __init__(self, source: Callable[[Law, range], jax.Array]) -> None:
        self._source = source  # gives the draws that have these numbers
        self._used = 0

    def _next(self, law: Law, shape: Shape) -> jax.Array:
        first = self._used
        self._used += int(np.prod(shape))
        return self._source(law, range(first, self._used)).reshape(shape)

    def uniform(self, shape: Shape = ()) -> jax.Array:
        """Uniform draws, strictly between 0 and 1.

        Args:
            shape: A length or a tuple of lengths. The default gives a scalar.

        Returns:
            A JAX array of floats, with that shape.
        """
        return self._next("uniform", shape)

    def normal(self, shape: Shape = ()) -> jax.Array:
        """Standard normal draws.

        Args:
            shape: A length or a tuple of lengths. The default gives a scalar.

        Returns:
            A JAX array of floats, with that shape.
        """
        return self._next("normal", shape)

    def exponential(self, shape: Shape = ()) -> jax.Array:
        """Exponential draws with mean 1.

        Args:
            shape: A length or a tuple of lengths. The default gives a scalar.

        Returns:
            A JAX array of floats, with that shape.
        """
        return self._next("exponential", shape)

    def bernoulli(self, probability: ArrayLike) -> jax.Array:
        """Draws that are 1 with this probability, and otherwise 0.

        Args:
            probability: A number or an array. It is clipped to [0, 1].

        Returns:
            A JAX array of integers, with the shape of `probability`.
        """
        return (self.uniform(jnp.shape(probability)) < probability).astype(int)

    def categorical(self, weights: Array | Sequence[Any]) -> jax.Array:
        """One draw of an index, with probabilities proportional to `weights`.

        Args:
            weights: A list or vector of numbers that are not negative. They need not sum to 1.

        Returns:
            An integer JAX scalar, from 0.
        """
        edges = [weights[0]]
        for index in range(1, len(weights)):
            edges.append(edges[-1] + weights[index])
        point = self.uniform() * edges[-1]
        return sum(((point > edge).astype(int) for edge in edges[:-1]), jnp.zeros((), int))

    def poisson(self, mean: ArrayLike | Sequence[ArrayLike]) -> jax.Array:
        """Poisson counts. Each inverts one uniform, so a larger mean never gives a smaller count.

        Args:
            mean: A number, a list or an array. A negative mean counts as 0.

        Returns:
            A JAX array of integers, with the shape of `mean`.
        """
        mean = jnp.maximum(jnp.asarray(mean, float), 0.0)
        point = self.uniform(mean.shape)
        large = mean > _LARGE_MEAN
        # Where a large mean starts, and the mass there by Stirling's series.
        n = jnp.floor(jnp.maximum(mean - _DEVIATIONS_BELOW * jnp.sqrt(mean), 1.0))
        stirling = jnp.exp(n * jnp.log(mean / n) + n - mean - 1 / (12 * n) + 1 / (360 * n**3))
        count = jnp.where(large, n, 0.0)
        mass = jnp.where(large, stirling / jnp.sqrt(2 * math.pi * n), jnp.exp(-mean))

        def count_up(search: _PoissonSearch) -> _PoissonSearch:
            mass = search.mass * mean / (search.reached + 1)
            return _PoissonSearch(search.reached + search.is_short(), mass, search.left - mass)

        start = _PoissonSearch(count, mass, point - mass)
        end = jax.lax.while_loop(lambda search: search.is_short().any(), count_up, start)
        return end.reached.astype(int)

    def key(self) -> jax.Array:
        """A key for any sampler in `jax.random`, which is slower than the methods here.

        Returns:
            A new typed key, like one from `jax.random.key`.
        """
        words = (self.uniform(2) * 2.0**32).astype(jnp.uint32)
        return jax.random.wrap_key_data(words, impl="threefry2x32")
