"""The bootstrap of any equations, against closed forms and SciPy."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import seqbias_jax as sb
from seqbias_jax.engine._uncertainty import _replicates
from tests.models import logistic, whole_logistic

pytestmark = pytest.mark.filterwarnings("ignore:There are only 40")
Y = np.random.default_rng(0).lognormal(size=60)


@pytest.fixture(scope="module")
def mean():
    return sb.solve(sb.equations.mean("y"), 0.0, sb.Panels({"y": Y[:, None]}, np.ones((60, 1))))


@pytest.mark.parametrize("equations", [logistic, whole_logistic])
@pytest.mark.essential
def test_replicates_are_weighted_fits(panels, trial, equations):
    fit = sb.solve(equations, np.zeros(3), panels)
    weights = np.random.default_rng(0).exponential(size=(4, 40)) ** [[1], [1], [2], [4]]
    x = sm.add_constant(trial[["x", "s"]])
    for own, draw in zip(weights, fit.bootstrap(weights=weights).draws.to_numpy(), strict=True):
        model = sm.GLM(trial.event, x, sm.families.Binomial(), var_weights=own[trial.person - 1])
        assert (np.abs(draw - model.fit().params.to_numpy()) < 1e-4 * fit.bse).all()


def test_a_batch_reads_no_unfilled_row():
    """A batch takes longer chunks than a fit does, and the log of an unfilled row is −∞."""
    y = np.random.default_rng(0).lognormal(size=(40, 103, 2))
    equations = sb.per_job(lambda mu, job: jnp.exp(mu[0]) * (jnp.log(job) - mu))
    fit = sb.solve(equations, np.zeros(2), sb.Panels(y, np.ones((40, 103))))
    weights = np.random.default_rng(1).uniform(0.5, 2, (3, 40))
    expected = weights @ np.log(y).mean(axis=1) / weights.sum(axis=1, keepdims=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(_replicates, "solve_alone")  # it would mend a failed batch
        np.testing.assert_allclose(fit.bootstrap(weights=weights).draws, expected, atol=1e-5)


def test_a_seed_gives_the_same_draws_whatever_the_batch(panels, monkeypatch):
    fit = sb.solve(logistic, np.zeros(3), panels)
    draws = fit.bootstrap(70, seed=1).draws
    monkeypatch.setattr(_replicates, "_BATCH", 7)
    pd.testing.assert_frame_equal(fit.bootstrap(20, seed=1).draws, draws[:20], rtol=1e-9)
    assert not np.allclose(fit.bootstrap(20, seed=2).draws, draws[:20])


@pytest.mark.parametrize("method", ["panel", "bayesian", "multiplier"])
def test_the_spread_of_a_mean(mean, method):
    found = mean.bootstrap(4000, seed=0, method=method)
    assert found.bse.iloc[0] == pytest.approx(Y.std() / np.sqrt(60), rel=0.05)


@pytest.mark.parametrize("method", ["percentile", "basic", "bca"])
def test_intervals_match_scipy_on_the_same_draws(mean, method):
    found = mean.bootstrap(9999, seed=0)
    given = type("Result", (), {"bootstrap_distribution": found.draws.to_numpy()[:, 0]})
    expected = stats.bootstrap([Y], np.mean, n_resamples=0, bootstrap_result=given, method=method)
    np.testing.assert_allclose(
        found.conf_int(method=method).iloc[0], expected.confidence_interval, 2e-3
    )


def test_the_studentized_interval(mean):
    counts = np.random.default_rng(0).multinomial(60, np.full(60, 1 / 60), size=199)
    samples = [np.repeat(Y, own) for own in counts]
    t = np.sort([(sample.mean() - Y.mean()) / sample.std() for sample in samples])
    found = pickle.loads(pickle.dumps(mean.bootstrap(weights=counts)))
    expected = Y.mean() - Y.std() * t[[194, 4]]
    np.testing.assert_allclose(found.conf_int(method="studentized").iloc[0], expected, rtol=1e-6)


@pytest.mark.parametrize("method", ["panel", "multiplier"])
def test_the_scale_of_a_row_of_weights_does_not_matter(mean, method):
    shares = np.random.default_rng(0).dirichlet(np.ones(60), 199)
    one, other = (
        mean.bootstrap(weights=weights, method=method).conf_int(method="studentized")
        for weights in (60 * shares, shares * np.resize([1, 1e-9, 1e6], (199, 1)))
    )
    np.testing.assert_allclose(other, one)


@pytest.mark.parametrize(
    "call",
    [
        {},
        {"seed": 0, "method": "wild"},
        {"weights": np.ones((2, 59))},
        {"weights": -np.ones((2, 60))},
    ],
)
def test_a_faulty_call(mean, call):
    with pytest.raises(sb.SpecificationError):
        mean.bootstrap(**call)


@pytest.mark.parametrize("seed", range(3))
def test_a_unit_that_informs_only_an_earlier_stage_still_moves_a_later_one(seed):
    """Two samples: the first gives a mean, and the second its own excess over that."""
    y, first = np.random.default_rng(seed).normal(size=80), np.arange(80) < 40

    @sb.per_job
    def equations(theta, job):
        rest = job["y"] - theta["mean"]
        return {"mean": job["first"] * rest, "excess": ~job["first"] * (rest - theta["excess"])}

    rows = {"y": y, "first": first}
    fit = sb.solve(equations, {"mean": 0.0, "excess": 0.0}, rows, correction="jackknife")
    kept = ~np.eye(80, dtype=bool)
    excesses = [y[k & ~first].mean() - y[k & first].mean() for k in kept]
    assert fit.bse["excess"] == pytest.approx(np.sqrt(79 * np.var(excesses)), rel=1e-6)
