import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from seqbias_jax.simulation import System, simulate
from seqbias_jax.simulation._noise import child, noise_of, panel_keys
from seqbias_jax.simulation._tables import simulate_runs


class Draws(System):
    def arrival(self, clock, state, noise):
        return jnp.where(clock.k <= 20, clock.time + noise.uniform(), jnp.inf)

    def covariates(self, clock, state, noise):
        pair = noise.normal(2)
        return {
            "uniform": noise.uniform(),
            "normal": pair[0],
            "other": pair[1],
            "exponential": noise.exponential(),
            "keyed": jax.random.logistic(noise.key()),
            "level": noise.categorical([1, 0, 2, 5]),
        }

    def decision(self, x, state, noise):
        return noise.bernoulli(0.3)

    def outcome(self, x, a, state, noise):
        return {"y": noise.normal()}


@pytest.fixture(scope="module")
def draws():
    return simulate_runs(Draws(), panels=2000, seed=0, runs=[0, 1])[0]


def test_the_hash_is_splitmix64():
    state, expected = 1234567, []
    for _ in range(3):
        z = state = (state + 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        expected.append(z ^ z >> 31)
    assert expected[0] == 6457827717110365317
    assert child(np.uint64(1234567), np.arange(3, dtype=np.uint64)).tolist() == expected


@pytest.mark.parametrize(
    ("column", "law"),
    [("uniform", "uniform"), ("normal", "norm"), ("exponential", "expon"), ("keyed", "logistic")],
)
def test_continuous_laws(draws, column, law):
    assert stats.kstest(draws[column], law).pvalue > 1e-3


def test_discrete_laws(draws):
    counts = np.bincount(draws["level"])
    assert counts[1] == 0
    assert stats.chisquare(counts[[0, 2, 3]], np.array([1, 2, 5]) * len(draws) / 8).pvalue > 1e-3
    assert stats.binomtest(draws["decision"].sum(), len(draws), 0.3).pvalue > 1e-3


@pytest.mark.parametrize("mean", [0.0, 0.3, 7.0, 199.0, 201.0, 5000.0])
def test_poisson_is_the_quantile_of_its_uniform(mean):
    def both(key):
        return noise_of(key, 1, 0).uniform(), noise_of(key, 1, 0).poisson(mean)

    with jax.enable_x64(True):
        uniform, count = map(np.asarray, jax.jit(jax.vmap(both))(panel_keys(0, 0, 2000)))
    np.testing.assert_array_equal(count, stats.poisson.ppf(uniform, mean))


@pytest.mark.parametrize(
    "shift", [0, 1, 16, 20, 40_000], ids=["job", "next", "block", "panel", "run"]
)
def test_draws_are_uncorrelated(draws, shift):
    values = stats.zscore(draws.drop(columns=["panel", "k", "arrival"]).to_numpy(float))
    count = len(values) - shift
    correlation = values[shift:].T @ values[:count] / count
    if shift == 0:
        np.fill_diagonal(correlation, 0)
    assert np.abs(correlation).max() < 4.5 / np.sqrt(count)


def test_seeds_and_runs_share_no_draw():
    tables = [simulate(Draws(), panels=50, seed=s, run=r) for s in (0, 1, 2**70) for r in (0, 1)]
    values = np.concatenate([table["uniform"] for table in tables])
    assert len(np.unique(values)) == len(values)
