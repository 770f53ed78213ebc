"""Random estimating functions, against plain `vmap`, `jacfwd` and Newton."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree

import seqbias_jax as sb

PANELS, SLOTS = 60, 4

# Each rises with its argument, so that the equations have one root.
MEANS = [
    lambda u: u,
    lambda u: u + jnp.tanh(u),
    lambda u: jnp.exp(u / 3),
    lambda u: u + jax.nn.softplus(u),
    lambda u: jnp.where(u > 0, u + u**2 / 4, u),
    lambda u: jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, u + s[1] / 3), (0, u))[1],
    # Each of these drops a NaN, or has an operation that the engine does not know.
    lambda u: (u * np.array([1.0, np.nan]))[0],
    lambda u: jnp.sort(jnp.sqrt(jnp.array([9.0, -9.0]) + u))[0] * 6 - 18,
    lambda u: jnp.fmax(u * np.nan, u) + jnp.linalg.solve(jnp.eye(2) * 4, jnp.array([u, u]))[1],
    lambda u: jax.lax.scan(lambda s, w: (u + w * jnp.tanh(s), s), u, np.array([0.2, 0.3]))[0],
    lambda u: jax.lax.cond(u > 50, lambda: jnp.log(u - 50), lambda: u),
]
# Ways to write a block of equations, which the engine takes apart in different ways.
FORMS = [
    lambda residual, x, b: residual(b) * x,
    lambda residual, x, b: x * residual(b) / (1 + x[1] ** 2) - b / 10,
    lambda residual, x, b: -jax.jacfwd(lambda b: residual(b) ** 2)(b),
    lambda residual, x, b: jnp.stack([residual(b), residual(b) * x[1] - b[1] / 5]),
    lambda residual, x, b: jnp.concatenate([residual(b) * x[:1], -(x[1:] * -residual(b))]),
    lambda residual, x, b: residual(b) * (x @ np.array([[1, 0.3], [0.2, 1]]) + jnp.sin(b) / 20),
]
BLOCK = st.tuples(
    st.sampled_from(MEANS), st.sampled_from(FORMS), st.sets(st.sampled_from("abc"), max_size=2)
)


def stacked(blocks):
    def equations(theta, job):
        def block(name, mean, form, reads):
            shift = sum(jnp.sin(theta[other] @ job["x"]) / 5 for other in sorted(reads - {name}))
            return form(lambda b: job["y"] - mean(job["x"] @ b + shift), job["x"], theta[name])

        return {name: block(name, *parts) for name, parts in zip("abc", blocks, strict=True)}

    return equations


def plainly(equations, start, data, mask):
    """A function from the panels' weights to the root, the summed Jacobian and the panels' sums."""
    first, unravel = ravel_pytree(start)

    def sums(x):
        values = jax.vmap(jax.vmap(lambda job: ravel_pytree(equations(unravel(x), job))[0]))(data)
        return jnp.where(mask[..., None], values, 0).sum(axis=1)

    parts = jax.jit(lambda x, weights: (jax.jacfwd(lambda x: weights @ sums(x))(x), sums(x)))

    def newton(weights):
        x = np.asarray(first)
        for _ in range(25):
            jacobian, each = map(np.asarray, parts(x, weights))
            x = x - np.linalg.solve(jacobian, weights @ each)
        assert np.abs(weights @ each).max() < 1e-9
        return x, jacobian, each

    return newton


@settings(max_examples=4)
@example(
    tuple(zip(MEANS[6:9], FORMS[:2] + FORMS[4:5], [{"b"}, set(), {"a"}], strict=True)), False, 0
)
@example(tuple(zip(MEANS[8:], FORMS[3:], [set(), {"a"}, {"b"}], strict=True)), True, 1)
@given(st.tuples(BLOCK, BLOCK, BLOCK), st.booleans(), st.integers(0, 99))
@pytest.mark.filterwarnings("error")
@pytest.mark.thorough
def test_the_root_bread_meat_and_a_replicate(blocks, whole, seed):
    rng = np.random.default_rng(seed)
    x = np.stack([np.ones((PANELS, SLOTS)), rng.uniform(-1, 1, (PANELS, SLOTS))], axis=-1)
    data = {"x": x, "y": x @ [1.2, 0.3] + rng.normal(0, 0.3, (PANELS, SLOTS))}
    mask = np.arange(SLOTS) < rng.integers(1, SLOTS + 1, (PANELS, 1))
    weights = rng.exponential(size=PANELS)
    equations, start = stacked(blocks), dict.fromkeys("abc", np.array([0.5, 0.0]))

    def by_panel(theta, panel, mask):
        values = jax.vmap(equations, (None, 0))(theta, panel)
        return jax.tree.map(lambda each: (1.0 * mask) @ each, values)

    fit = sb.solve(by_panel if whole else sb.per_job(equations), start, sb.Panels(data, mask))
    with jax.enable_x64(True):
        newton = plainly(equations, start, data, mask)
        (root, jacobian, sums), (replicate, *_) = newton(np.ones(PANELS)), newton(weights)
    np.testing.assert_allclose(fit.params, root, atol=1e-8)
    np.testing.assert_allclose(fit.bread, jacobian / PANELS, atol=1e-7)
    np.testing.assert_allclose(fit.meat, sums.T @ sums / PANELS, atol=1e-7)
    draw = fit.bootstrap(weights=[weights], progress=False).draws.iloc[0]
    assert (np.abs(draw - replicate) < 1e-3 * fit.bse).all()
