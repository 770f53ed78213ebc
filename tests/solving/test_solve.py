"""Roots and sandwiches against R and closed forms."""

import pickle
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import seqbias_jax as sb
from seqbias_jax.engine._roots import _search
from tests.models import logistic, whole_logistic
from tests.tools import assert_same, compilations, reference

pytestmark = pytest.mark.filterwarnings("ignore:There are only 40")
EXPECTED = reference("engine")["logistic"]
Y = np.random.default_rng(0).lognormal(size=(60, 3))
SIMPLE = sb.Panels({"y": Y}, np.ones((60, 3), bool))


@pytest.mark.parametrize("equations", [logistic, whole_logistic])
@pytest.mark.parametrize("correction", [None, "fay-graubard", "mancl-derouen", "jackknife"])
def test_logistic_regression_matches_r(panels, equations, correction):
    fit = sb.solve(equations, np.zeros(3), panels, correction=correction)
    key = "std_error" + (f"_{correction}".replace("-", "_") if correction else "")
    np.testing.assert_allclose(fit.theta, EXPECTED["estimate"], rtol=1e-7)
    np.testing.assert_allclose(fit.bse, EXPECTED[key], rtol=1e-6)
    assert fit.df == (39 if correction else np.inf)
    assert fit.theta.dtype == np.float64
    assert not jax.config.jax_enable_x64


def test_strict_promotion_changes_nothing(panels):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        fit = sb.solve(logistic, np.zeros(3), panels)
    np.testing.assert_allclose(fit.bse, EXPECTED["std_error"], rtol=1e-6)


def test_sandwich_takes_only_a_root(panels):
    fit = sb.sandwich(logistic, np.array(EXPECTED["estimate"]), panels)
    np.testing.assert_allclose(fit.bse, EXPECTED["std_error"], rtol=1e-6)
    with pytest.raises(sb.ConvergenceError, match="not a root"):
        sb.sandwich(logistic, np.zeros(3), panels)


def test_bread_meat_and_influence_follow_the_paper_and_the_users_order():
    @sb.per_job
    def equations(theta, job):
        return {"mu": job["y"] - theta["mu"], "log": jnp.log(theta["mu"]) - theta["log"]}

    fit = sb.solve(equations, {"mu": 1.0, "log": 0.0}, SIMPLE)
    mu, sums = Y.mean(), (Y - Y.mean()).sum(axis=1)
    assert list(fit.theta) == list(fit.bread.columns) == ["mu", "log"]
    np.testing.assert_allclose(fit.bread, [[-3, 0], [3 / mu, -3]], atol=1e-12)
    np.testing.assert_allclose(fit.meat, [[np.mean(sums**2), 0], [0, 0]], atol=1e-12)
    np.testing.assert_allclose(fit.influence, np.outer(sums / 3, [1, 1 / mu]), atol=1e-12)
    assert fit.delta(lambda theta: jnp.log(theta["mu"])).std_error[0] == pytest.approx(
        fit.bse["log"]
    )


@settings(max_examples=10)
@given(st.integers(0, 300), st.sampled_from([0.0, -1.0, np.nan, np.inf]))
def test_padding_never_reaches_a_result(extra, filler):
    @sb.per_job
    def geometric(theta, job):
        return jnp.log(job["y"] / theta)

    mask = np.arange(3 + extra) < 1 + np.arange(60)[:, None] % 3
    y = np.where(mask, np.pad(Y, [(0, 0), (0, extra)]), filler)
    fit = sb.solve(geometric, 1.0, sb.Panels({"y": y}, mask))
    logs = np.where(mask[:, :3], np.log(Y) - np.log(y[mask]).mean(), 0)
    root = np.exp(np.log(y[mask]).mean())
    assert fit.theta == pytest.approx(root)
    assert fit.bse.iloc[0] == pytest.approx(root * np.linalg.norm(logs.sum(axis=1)) / mask.sum())


@settings(max_examples=12)
@given(st.sampled_from([1e-10, 1.0, 1e9]), st.sampled_from([1e-12, 1.0, 1e12]))
def test_the_stopping_rule_ignores_units(panels, column, equation):
    data, mask = panels.padded()
    scaled = sb.Panels({**data, "x": data["x"] * [1, column, 1]}, mask)
    factor = np.array(equation)
    fit = sb.solve(sb.per_job(lambda t, job: factor * logistic(t, job)), np.zeros(3), scaled)
    np.testing.assert_allclose(fit.theta * [1, column, 1], EXPECTED["estimate"], rtol=1e-7)


def test_damping_rescues_a_start_from_which_newton_diverges():
    fit = sb.solve(sb.per_job(lambda t, job: jnp.arctan(job["y"] - t)), 300.0, SIMPLE)
    assert fit.theta == pytest.approx(optimize.brentq(lambda t: np.arctan(Y - t).sum(), 0, 9))


def test_a_trust_region_rescues_a_start_with_a_singular_jacobian(monkeypatch):
    calls, real = [], _search.restarts
    monkeypatch.setattr(_search, "restarts", lambda *x: calls.append(1) or real(*x))

    @sb.per_job
    def product(theta, job):
        return jnp.stack([job["y"] - theta[0], job["y"] ** 2 - theta[0] * theta[1]])

    fit = sb.solve(product, np.zeros(2), SIMPLE)
    np.testing.assert_allclose(fit.theta, [Y.mean(), (Y**2).mean() / Y.mean()])
    assert calls


def test_stages_that_are_not_triangular_are_not_trusted():
    @sb.per_job
    def coupled(theta, job):
        return {"a": job["y"] - theta["a"] - theta["b"], "b": 2 * theta["a"] - theta["b"]}

    with pytest.warns(sb.SeqbiasWarning, match="'a' depend on 'b'"):
        fit = sb.solve(coupled, {"a": 0.0, "b": 0.0}, SIMPLE, stages=[["a"], ["b"]])
    np.testing.assert_allclose(fit.params, np.array([1, 2]) * Y.mean() / 3)


def test_a_changed_global_is_not_answered_from_an_old_program():
    power = [1.0]
    equations = sb.per_job(lambda theta, job: job["y"] ** power[0] - theta)
    assert sb.solve(equations, 0.0, SIMPLE).theta == pytest.approx(Y.mean())
    power[0] = 2.0
    assert sb.solve(equations, 0.0, SIMPLE).theta == pytest.approx((Y**2).mean())


def test_a_fresh_lambda_and_fresh_data_do_not_compile_again():
    def fit(y):
        mean = sb.per_job(lambda theta, job: job["y"] - theta)
        return sb.solve(mean, 0.0, sb.Panels({"y": y}, np.ones(y.shape, bool)), devices=1)

    fit(Y)
    with compilations() as seen:
        assert fit(2 * Y[:55]).theta == pytest.approx(2 * Y[:55].mean())
    assert not seen


def test_clusters_are_the_independent_units():
    cluster = np.arange(60) % 20
    mean = sb.per_job(lambda theta, job: job["y"] - theta)
    with pytest.warns(sb.SeqbiasWarning, match="only 20"):
        fit = sb.solve(mean, 0.0, sb.Panels({"y": Y}, np.ones((60, 3)), cluster=cluster))
    sums = np.bincount(cluster, (Y - Y.mean()).sum(axis=1))
    assert fit.bse.iloc[0] == pytest.approx(np.linalg.norm(sums) / Y.size)


@pytest.mark.parametrize("whole", [False, True])
def test_memory_follows_the_jobs_when_panels_are_skewed(whole):
    panel = np.r_[np.zeros(100_000, int), 1 + np.arange(100_000) // 2]
    frame = pd.DataFrame({"i": panel, "y": np.random.default_rng(0).normal(size=len(panel))})
    by_job = sb.per_job(lambda theta, job: job["y"] - theta)
    tracemalloc.start()
    fit = sb.solve(
        (lambda theta, panel, mask: mask @ (panel["y"] - theta)) if whole else by_job,
        0.0,
        sb.Panels.from_frame(frame, panel="i", columns={"y": "y"}),
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.theta == pytest.approx(frame.y.mean())
    assert peak < 60e6  # padding to the longest would take 40 GB


def test_a_pickled_fit_can_be_resampled(panels):
    fit = sb.solve(logistic, np.zeros(3), panels)
    loaded = pickle.loads(pickle.dumps(fit))
    assert_same(loaded, fit)
    pd.testing.assert_frame_equal(*(x.bootstrap(3, seed=0).draws for x in (loaded, fit)))
