"""What is read from the traced equations: their arrays, indices, steps and derivatives."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm

import seqbias_jax as sb
from tests.models import MASK, X, Y, ols
from tests.tools import compilations

ROWS = {"x": X, "y": Y}
PENALTY = np.zeros(2)


@sb.per_job
def penalised(b, job):
    return ols(b, job) - PENALTY * b


@pytest.mark.parametrize("shape", [(), (2,)])
@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit])
def test_a_fit_keeps_the_arrays_that_it_closed_over(shape, wrap):
    penalty = np.full(shape, 0.5)
    shrink = wrap(lambda b: b * penalty)
    fit = sb.solve(sb.per_job(lambda b, job: ols(b, job) - shrink(b)), np.zeros(2), ROWS)
    penalty[...] = 9
    draws = fit.bootstrap(weights=np.ones((1, 200))).draws
    np.testing.assert_allclose(draws.iloc[0], np.linalg.solve(X.T @ X + 100 * np.eye(2), X.T @ Y))


def test_so_does_its_pickle():
    fit = sb.solve(penalised, np.zeros(2), ROWS)
    PENALTY[:] = 1
    try:
        draws = pickle.loads(pickle.dumps(fit)).bootstrap(weights=np.ones((1, 200))).draws
    finally:
        PENALTY[:] = 0
    np.testing.assert_allclose(draws.iloc[0], np.linalg.lstsq(X, Y)[0])


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (lambda x: x[2], "index 2 on an axis of length 2"),
        (lambda x: x[-3], "index -3 on"),
        (lambda x: x[np.array([0, 5])].sum(), "index 5 on"),
        (lambda x: jnp.outer(x, x)[:, 2].sum(), "index 2 on"),
        (jax.jit(lambda x: x[2]), "index 2 on"),
        (lambda x: x[x[0]], r"astype\(int\)"),
        (lambda x: x, "more conditions than parameters"),
    ],
)
def test_a_faulty_index_or_count(value, message):
    with pytest.raises(sb.SpecificationError, match=message):
        sb.solve(sb.per_job(lambda t, job: value(job["x"]) - t), 0.0, ROWS)


def test_indices_that_are_in_range_or_clipped_on_purpose():
    def value(x):
        return x[-1] + x[np.array([1, -1])].sum() + x.at[9].get(mode="clip") + jnp.roll(x, 3)[0]

    fit = sb.solve(sb.per_job(lambda t, job: value(job["x"]) - t), 0.0, ROWS)
    assert fit.theta == pytest.approx(5 * X[:, 1].mean())


@pytest.mark.parametrize(
    "step",
    [
        lambda y, m: jnp.argmax(jnp.stack([m, y])),
        lambda y, m: jnp.searchsorted(m[None], y),
        lambda y, m: (y - m + 10).astype(int),
        lambda y, m: jax.lax.cond(y < 99, lambda: 1.0 * (y > m), lambda: 1.0),
    ],
)
def test_a_step_is_noticed_however_it_is_written(step):
    @sb.per_job
    def share(t, job):
        return {"m": job["y"] - t["m"], "p": step(job["y"], t["m"]) - t["p"]}

    with pytest.warns(sb.SeqbiasWarning, match="jump with 'm'"):
        sb.solve(share, {"m": 0.0, "p": 0.0}, {"y": np.random.default_rng(0).normal(size=2000)})


def test_a_smooth_function_is_not_said_to_jump():
    data = sm.datasets.stackloss.load_pandas().data.to_numpy()
    x, y = sm.add_constant(data[:, 1:]), data[:, 0]

    @sb.per_job
    def biweight(b, job):
        r = job["y"] - job["x"] @ b
        return job["x"] * jnp.where(abs(r) <= 9, r * (1 - (r / 9) ** 2) ** 2, 0)

    with pytest.warns(sb.SeqbiasWarning, match="only 21") as seen:
        sb.solve(biweight, np.linalg.lstsq(x, y)[0], {"x": x, "y": y})
    assert len(seen) == 1


def test_the_refusal_of_a_step_points_to_the_smoothed_quantiles():
    with pytest.raises(sb.ConvergenceError, match=r"equations\.quantile or .*quantile_regression"):
        sb.solve(sb.per_job(lambda t, job: (job["y"] <= t) - 0.5), 1.0, ROWS)


def test_an_unmasked_term_that_is_zero_at_the_start():
    def half_masked(b, panel, mask):
        return jnp.sum(jnp.where(mask, panel["y"], 0) - b)

    with pytest.raises(sb.SpecificationError, match="ignores its mask"):
        sb.solve(half_masked, 0.0, sb.Panels({"y": np.resize(Y, MASK.shape)}, MASK))


def test_a_where_around_a_missing_value():
    @sb.per_job
    def bounded(t, job):
        residual = jnp.where(job["seen"], jnp.tanh(job["y"] - job["x"] @ t["b"]), 0.0)
        return {"b": job["x"] * residual, "square": residual**2 - t["square"]}

    seen, start = np.arange(200) % 5 > 0, {"b": np.zeros(2), "square": 0.0}
    filled, gappy = (
        sb.solve(bounded, start, {"x": X, "y": np.where(seen, Y, gap), "seen": seen})
        for gap in (0, np.nan)
    )
    np.testing.assert_allclose(gappy.tidy().iloc[:, 1:3], filled.tidy().iloc[:, 1:3])
    limits = [fit.bootstrap(40, seed=0).conf_int(method="studentized") for fit in (filled, gappy)]
    np.testing.assert_allclose(*limits)


def test_a_custom_derivative_compiles_once():
    @sb.per_job
    def probit(b, job):
        return job["x"] * (job["y"] - jnp.exp(jax.scipy.special.log_ndtr(job["x"] @ b)))

    rows = {"x": X, "y": 1.0 * (Y > 1)}
    sb.solve(probit, np.zeros(2), rows, devices=1)
    with compilations() as seen:
        sb.solve(probit, np.zeros(2), rows, devices=1)
    assert not seen


@pytest.mark.parametrize("kind", [float, lambda slope: np.full(1, slope)])
def test_two_derivative_rules_never_share_a_program(kind):
    for slope in (1.0, 2.0):
        same, factor = jax.custom_jvp(lambda x: x), kind(slope)
        same.defjvp(lambda x, dx, f=same, factor=factor: (f(*x), jnp.sum(factor * dx[0])))
        fit = sb.sandwich(sb.per_job(lambda t, job, f=same: job["y"] - f(t)), Y.mean(), ROWS)
        assert fit.bread.iloc[0, 0] == pytest.approx(-slope)
