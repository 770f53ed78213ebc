"""Smoothed quantiles, against statsmodels, NumPy and their large-sample errors."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import seqbias_jax as sb
from seqbias_jax import equations as eq

N = 2000
RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(N), RNG.uniform(0, 2, N)])
NOISE = RNG.normal(size=N)
Y = X @ [1, 2] + (1 + X[:, 1]) * NOISE


def rows(**columns):
    columns = {name: np.asarray(values)[:, None] for name, values in columns.items()}
    return sb.Panels(columns, np.ones((len(columns["y"]), 1), bool))


def regression(x=X, y=Y, level=0.75, bandwidth=None):
    block = eq.quantile_regression("x", "y", level, bandwidth)
    return sb.solve(block, np.zeros(2), rows(x=x, y=y))


@pytest.mark.parametrize("level", [0.1, 0.5, 0.75])
def test_a_regression_agrees_with_statsmodels(level):
    """It does not smooth its estimate, and its errors assume noise of one spread throughout."""
    y = X @ [1, 2] + NOISE
    fit, peer = regression(y=y, level=level), sm.QuantReg(y, X).fit(level)
    assert (abs(fit.theta - peer.params) < 0.5 * peer.bse).all()
    np.testing.assert_allclose(fit.bse, peer.bse, rtol=0.25)


def test_errors_allow_for_a_spread_that_varies():
    n, level = 50_000, 0.75
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(n), rng.uniform(0, 2, n)])
    fit = regression(x, (1 + x[:, 1]) * rng.normal(size=n), level)
    density = stats.norm.pdf(stats.norm.ppf(level)) / (1 + x[:, 1])
    inverse = np.linalg.inv(x.T @ (x * density[:, None]))
    variance = level * (1 - level) * inverse @ x.T @ x @ inverse
    np.testing.assert_allclose(fit.bse, np.sqrt(np.diag(variance)), rtol=0.1)


@pytest.mark.parametrize("ratio", [10, 100])
def test_groups_with_very_different_spreads_have_their_textbook_errors(ratio):
    group, law = np.arange(N) % 2, stats.lognorm(1)
    error = np.sqrt(0.25 / (N / 2)) / law.pdf(1)
    for seed in range(5):
        y = law.rvs(size=N, random_state=seed) * np.where(group, ratio, 1)
        fit = regression(np.column_stack([np.ones(N), group]), y, 0.5)
        np.testing.assert_allclose(fit.bse, [error, error * np.hypot(1, ratio)], rtol=0.3)
    draws = pickle.loads(pickle.dumps(fit)).bootstrap(200, seed=0)
    np.testing.assert_allclose(draws.bse, fit.bse, rtol=0.3)


def test_a_small_group_with_a_wide_spread_is_warned_of():
    group = np.arange(N) % 50 == 0
    with pytest.warns(sb.SeqbiasWarning, match="jobs of the smallest group"):
        regression(np.column_stack([np.ones(N), group]), NOISE * np.where(group, 50, 1), 0.9)


@pytest.mark.parametrize("law", [stats.norm, stats.lognorm(1), stats.cauchy])
def test_a_quantile_has_the_textbook_error(law):
    n, level = 50_000, 0.8
    y = law.rvs(size=n, random_state=0)
    fit = sb.solve(eq.quantile("y", level), 0.0, rows(y=y))
    error = np.sqrt(level * (1 - level) / n) / law.pdf(law.ppf(level))
    assert fit.bse.iloc[0] == pytest.approx(error, rel=0.1)
    assert abs(fit.theta - np.quantile(y, level)) < error / 2


@pytest.mark.parametrize("bandwidth", [0.02, 50.0])
def test_a_given_bandwidth_is_used(bandwidth):
    y = 1e4 + Y
    fit = sb.solve(eq.quantile("y", 0.3, bandwidth), 0.0, rows(y=y))
    root = optimize.brentq(lambda q: stats.norm.cdf(q, y, bandwidth).mean() - 0.3, 0, 2e4)
    assert float(fit.theta) == pytest.approx(root, abs=1e-6)


@given(st.integers(-9, 9), st.integers(-6, 6), st.sampled_from([0, -300, 1e6]))
def test_zeros_are_a_start_in_any_units(y_power, x_power, shift):
    usual, units = regression(), 10.0**y_power / np.array([1, 10.0**x_power])
    fit = regression(X * [1, 10.0**x_power], (Y + shift) * 10.0**y_power)
    np.testing.assert_allclose(fit.theta / units - [shift, 0], usual.theta, atol=1e-4)
    np.testing.assert_allclose(fit.bse / units, usual.bse, rtol=1e-3)


def test_the_size_of_an_outlier_does_not_matter():
    near, far = (regression(y=np.append(Y[:-1], size)) for size in (100, 1e12))
    np.testing.assert_allclose(far.theta, near.theta, atol=0.02 * near.bse.min())


def test_a_quantile_may_read_other_blocks():
    """The median absolute deviation, and a median of residuals that are far smaller than y."""
    y = 5e4 + 1e3 * X[:, 1] + NOISE

    def residual(theta, job):
        return job["y"] - job["x"] @ theta["line"]

    blocks = eq.stack(
        spread=eq.quantile(lambda theta, job: jnp.abs(residual(theta, job) - theta["middle"]), 0.5),
        middle=eq.quantile(residual, 0.5),
        line=eq.glm("x", "y"),
    )
    fit = sb.solve(blocks, {"spread": 0.0, "middle": 0.0, "line": np.zeros(2)}, rows(x=X, y=y))
    residuals = sm.OLS(y, X).fit().resid
    assert float(fit.theta["middle"]) == pytest.approx(np.median(residuals), abs=0.01)
    expected = stats.median_abs_deviation(residuals)
    assert float(fit.theta["spread"]) == pytest.approx(expected, abs=0.01)
    error = 0.25 / np.sqrt(N) / stats.norm.pdf(stats.norm.ppf(0.75))
    assert fit.bse["spread"] == pytest.approx(error, rel=0.15)


def test_the_bandwidth_stays_with_the_fit():
    blocks, data = eq.stack(low=eq.quantile("y", 0.25), high=eq.quantile("y", 0.75)), rows(y=Y)
    fit = sb.solve(blocks, {"low": 0.0, "high": 0.0}, data)
    np.testing.assert_allclose(sb.sandwich(blocks, fit.theta, data).bse, fit.bse)
    draws = pickle.loads(pickle.dumps(fit)).bootstrap(300, seed=0)
    np.testing.assert_allclose(draws.bse, fit.bse, rtol=0.2)


@pytest.mark.parametrize("y", [np.round(NOISE), np.maximum(NOISE - 1, 0), np.full(N, 7.0)])
def test_ties_are_refused_and_the_advice_works(y):
    for block, start in (eq.quantile("y", 0.5), 0.0), (eq.quantile_regression("x", "y", 0.5), X[0]):
        with pytest.raises(sb.DataError, match=r"tied.*`bandwidth=`"):
            sb.solve(block, start, rows(x=X, y=y))
    if np.ptp(y):
        assert abs(sb.solve(eq.quantile("y", 0.5, 1.0), 0.0, rows(y=y)).theta) < 0.1


def test_light_rounding_is_accepted():
    fit = sb.solve(eq.quantile("y", 0.5), 0.0, rows(y=np.round(120 + 40 * NOISE).astype(int)))
    assert abs(fit.theta - 120 - 40 * np.median(NOISE)) < fit.bse.iloc[0] / 2


def test_a_level_with_few_jobs_beyond_it_is_warned_of():
    with pytest.warns(sb.SeqbiasWarning, match="Only about 10 jobs lie beyond the 0.995"):
        fit = sb.solve(eq.quantile("y", 0.995), 0.0, rows(y=Y))
    assert "Only about 10" in str(fit)


def test_a_frame_and_a_list_will_do():
    frame = pd.DataFrame({"y": Y, "unused": "text"})
    fit = sb.solve(eq.stack(median=eq.quantile("y", 0.5)), {"median": 0.0}, frame)
    assert abs(fit.theta["median"] - np.median(Y)) < fit.bse.iloc[0] / 2
    listed = sb.solve(eq.quantile_regression("x", "y", 0.75), [0, 0], {"x": X, "y": Y})
    np.testing.assert_allclose(listed.params, regression().params)


def test_the_search_does_not_start_outside_its_bounds():
    with pytest.raises(sb.ConvergenceError):
        sb.solve(eq.quantile("y", 0.5), 0.0, rows(y=Y), bounds=(-1, 1))


def test_refusals():
    with pytest.raises(sb.SpecificationError, match="`level=`"):
        eq.quantile("y", 50)
    with pytest.raises(sb.SpecificationError, match="`bandwidth=` must be a positive"):
        eq.quantile("y", 0.5, 0)
    with pytest.raises(sb.DataError, match="`y=` is missing or infinite for row 1999"):
        regression(y=np.append(Y[:-1], np.nan))
    inside = sb.per_job(lambda theta, job: eq.quantile("y", 0.5)(theta, job))
    with pytest.raises(sb.SpecificationError, match="Here, set `bandwidth=`"):
        sb.solve(inside, 0.0, rows(y=Y))
    with pytest.raises(sb.SeqbiasError, match="singular"):
        regression(x=np.ones((N, 2)))
