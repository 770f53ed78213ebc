"""Ways to write equations that plain JAX allows, and that reading their trace must not spoil."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.experimental.ode import odeint
from scipy import optimize

import seqbias_jax as sb

RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(200), RNG.normal(size=200)])
Y = RNG.gamma(4, np.exp(X @ [1, 0.5]) / 4)
SIDE = RNG.integers(2, size=200)
# Each row's outcome is in one of two slots, and the other is NaN.
ROWS = {"x": X, "y": Y, "side": SIDE, "slots": np.where(np.eye(2)[SIDE], Y[:, None], np.nan)}
ROWS["first"] = np.column_stack([Y, np.full(200, np.nan)])
ROOT = optimize.root(lambda b: X.T @ (Y * np.exp(-X @ b) - 1), [1, 0.5], tol=1e-12).x


def solved(equations, start=(0.0, 0.0), **options):
    return sb.solve(sb.per_job(equations), np.array(start), ROWS, **options)


@pytest.mark.parametrize(
    ("key", "pick"),
    [
        ("slots", lambda r, side: jnp.where(side, r[1], r[0])),
        ("slots", lambda r, side: r[side]),
        ("slots", lambda r, side: jnp.nansum(r)),
        ("first", lambda r, side: r[0]),
    ],
)
def test_a_nan_may_be_dropped(key, pick):
    fit = solved(lambda b, job: job["x"] * pick(job[key] * jnp.exp(-job["x"] @ b) - 1, job["side"]))
    np.testing.assert_allclose(fit.theta, ROOT, rtol=1e-6)


def scaled_exp(scale, u):
    return scale * jnp.exp(u)


REVERSE_ONLY = jax.custom_vjp(scaled_exp, nondiff_argnums=(0,))
REVERSE_ONLY.defvjp(lambda scale, u: (scaled_exp(scale, u),) * 2, lambda _, value, g: (value * g,))


def test_a_rule_for_reverse_mode_alone():
    def gamma(b, job):
        return job["x"] * REVERSE_ONLY(1.0, -job["x"] @ b) * job["y"] - job["x"]

    fit, plain = solved(gamma), solved(lambda b, j: j["x"] * (j["y"] * jnp.exp(-j["x"] @ b) - 1))
    np.testing.assert_allclose(fit.theta, ROOT, rtol=1e-6)
    np.testing.assert_allclose(fit.bse, plain.bse, rtol=1e-6)
    alone = solved(lambda b, job: job["y"] - REVERSE_ONLY(2.0, b), 0.0)
    assert alone.theta == pytest.approx(np.log(Y.mean() / 2))
    vector = solved(lambda b, job: job["y"] * np.array([1, 3]) - REVERSE_ONLY(2.0, b))
    np.testing.assert_allclose(vector.theta, np.log(Y.mean() / 2 * np.array([1, 3])))


def test_the_core_takes_such_a_rule():
    mean = sb.per_job(lambda b, job: job["y"] - REVERSE_ONLY(1.0, b))
    with jax.enable_x64(True):
        root, _ = sb.core.root(mean, 0.0, {"y": Y[:, None]}, np.ones((len(Y), 1), bool))
        assert root == pytest.approx(np.log(Y.mean()))


@pytest.mark.thorough
def test_such_a_rule_beside_a_dropped_nan_is_explained():
    with pytest.raises(sb.ConvergenceError, match="taken in reverse mode"):
        solved(lambda b, job: (job["first"] * REVERSE_ONLY(1.0, -b) - 1)[0], 0.0)


@pytest.mark.thorough
def test_an_ode():
    def growth(rate, job):
        return job["y"] - odeint(lambda c, t, rate: rate * c, 1.0, jnp.array([0.0, 2.0]), rate)[1]

    assert solved(growth, 0.3).theta == pytest.approx(np.log(Y.mean()) / 2, rel=1e-6)


def test_equations_with_a_part_for_each_mode_are_explained():
    def both(b, job):
        looped = jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] * 2), (0, b))[1]
        return job["y"] - REVERSE_ONLY(1.0, looped)

    with pytest.raises(sb.SpecificationError, match="only in reverse mode"):
        solved(both, 0.0)


def test_a_mutable_array_is_refused():
    def difference(b, job):
        total = jax.new_ref(job["y"])
        total[...] -= 1
        return total[...] - b

    with pytest.raises(sb.SpecificationError, match="mutable array"):
        solved(difference, 0.0)


def test_masks_and_indices_that_jax_drops():
    def means(b, job):
        place = jnp.arange(2)
        second = (place < 2).astype(float) - (place < 1).astype(float)
        summed = jax.ops.segment_sum(jnp.array([job["y"], 2.0, 9.0]), np.array([0, 1, -1]), 2)
        return summed.at[5].add(1.0) + second - b

    np.testing.assert_allclose(solved(means).theta, [Y.mean(), 3])


@pytest.mark.parametrize(
    "bounds",
    [
        ({"b": [None, 0.0]}, None),
        ({"b": 0.0}, {"a": 99.0}),
        ({"a": None, "b": {"spread": 0.0}}, {}),
    ],
)
def test_what_a_bound_leaves_out_is_free(bounds):
    def moments(theta, job):
        mean, spread = theta["b"]
        return {
            "a": -job["y"] - theta["a"],
            "b": jnp.array([job["y"] - mean, (job["y"] - mean) ** 2 - spread**2]),
        }

    start = {"a": 0.0, "b": pd.Series({"mean": 1.0, "spread": 1.0})}
    fit = sb.solve(sb.per_job(moments), start, ROWS, bounds=bounds)
    np.testing.assert_allclose(fit.params, [-Y.mean(), Y.mean(), Y.std()])
    with pytest.raises(sb.SpecificationError, match="names 'c', which theta lacks"):
        sb.solve(sb.per_job(moments), start, ROWS, bounds=({"c": 0.0}, None))
