"""Sound equations that are hard to solve, the limits on the search, and what a failure leaves."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from delicatessen.data import load_breast_cancer
from jax.scipy.special import digamma
from scipy import special, stats
from statsmodels.othermod.betareg import BetaModel

import seqbias_jax as sb
from tests.models import X, Y, logistic, ols

EVENTS = {"x": X, "y": 1.0 * (Y > 1)}


@pytest.mark.parametrize(("size", "correction"), [(2e-4, None), (1e-9, None), (1e-3, "jackknife")])
@pytest.mark.thorough
def test_a_contrast_near_zero(size, correction):
    a, y = np.arange(200) % 2 * 1.0, Y + 5
    y[a == 1] += y[a == 0].mean() * np.exp(size) - y[a == 1].mean()

    @sb.per_job
    def ratio(t, job):
        means = jnp.array([1 - job["a"], job["a"]]) * (job["y"] - t["means"])
        return {"means": means, "log": jnp.exp(t["log"]) * t["means"][0] - t["means"][1]}

    start = {"means": np.ones(2), "log": 0.0}
    fit = sb.solve(ratio, start, {"a": a, "y": y}, correction=correction)
    assert fit.theta["log"] == pytest.approx(size, abs=1e-13)
    error = np.hypot(*(stats.variation(y[a == arm]) / 10 for arm in (0, 1)))
    assert fit.bse["log"] == pytest.approx(error, rel=0.02 if correction else 1e-6)


def test_an_equation_of_constants_whose_root_is_near_zero():
    both = sb.per_job(lambda t, job: jnp.array([job["y"] - t[0], 3 * jnp.exp(t[1]) - 3.0000001]))
    assert sb.solve(both, np.zeros(2), {"y": Y}).theta[1] == pytest.approx(1e-7 / 3, rel=1e-6)


@pytest.mark.thorough
def test_a_gamma_regression_with_its_shape_from_zeros():
    data = sm.datasets.engel.load_pandas().data
    x, y = sm.add_constant(data.income.to_numpy()), data.foodexp.to_numpy()

    @sb.per_job
    def gamma(t, job):
        ratio, shape = job["y"] * jnp.exp(-job["x"] @ t[:2]), jnp.exp(t[2])
        score = 1 - ratio + jnp.log(shape * ratio) - digamma(shape)
        return jnp.append(job["x"] * (ratio - 1), score)

    glm = sm.GLM(y, x, sm.families.Gamma(sm.families.links.Log())).fit(tol=1e-12)
    shape = stats.gamma.fit(y / glm.mu, floc=0)[0]
    found = sb.solve(gamma, np.zeros(3), {"x": x, "y": y}).theta
    np.testing.assert_allclose(found, [*glm.params, np.log(shape)], rtol=1e-5)


@pytest.mark.parametrize("precision", [3, 200])
@pytest.mark.thorough
def test_a_beta_regression_from_zeros(precision):
    x = X * [1, 10] + [0, 50]
    mean = special.expit(x @ [-3, 0.04])
    y = np.random.default_rng(0).beta(mean * precision, (1 - mean) * precision)

    def density(t, job):
        mean, size = jax.nn.sigmoid(job["x"] @ t[:2]), jnp.exp(t[2])
        return jax.scipy.stats.beta.logpdf(job["y"], mean * size, (1 - mean) * size)

    found = sb.solve(sb.per_job(jax.grad(density)), np.zeros(3), {"x": x, "y": y}).theta
    expected = BetaModel(y, x).fit(disp=False).params
    np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize("bounds", [(0, np.inf), ([0, 0], None), (np.zeros(2), [5, 5])])
def test_bounds_keep_a_weibull_shape_positive(bounds):
    event, months, _ = load_breast_cancer().T
    years = months / 12

    @sb.per_job
    def weibull(p, job):
        d, t = job["d"], job["t"]
        return jnp.array([d / p[0] - t ** p[1], d / p[1] + (d - p[0] * t ** p[1]) * jnp.log(t)])

    with pytest.warns(sb.SeqbiasWarning, match="only 45"):
        fit = sb.solve(weibull, np.ones(2), {"d": 1.0 * event, "t": years}, bounds=bounds)
    censored = stats.CensoredData.right_censored(years, event == 0)
    shape, _, scale = stats.weibull_min.fit(censored, floc=0)
    np.testing.assert_allclose(fit.theta, [scale**-shape, shape], rtol=1e-3)


@pytest.mark.parametrize(("equations", "rows"), [(logistic, EVENTS), (ols, {"x": X, "y": Y})])
def test_a_bound_is_not_a_root(equations, rows):
    with pytest.raises(sb.ConvergenceError, match="`bounds=`") as caught:
        sb.solve(equations, np.zeros(2), rows, bounds=(-1, 1))
    if equations is logistic:
        assert (caught.value.history["theta[1]"] < 1).all()


@pytest.mark.parametrize(
    "keywords",
    [{"bounds": (0, 1)}, {"bounds": 3}, {"bounds": ([-1] * 3, 1)}, {"max_steps": 0}],
)
def test_faulty_limits(keywords):
    with pytest.raises(sb.SpecificationError, match=next(iter(keywords))):
        sb.solve(logistic, np.zeros(2), EVENTS, **keywords)


def test_a_failure_carries_the_last_iterate_and_the_history():
    named = sb.per_job(lambda t, job: {"z": job["y"] - t["z"], "b": logistic(t["b"], job)})
    start = {"z": 0.0, "b": np.zeros(2)}
    with pytest.raises(sb.ConvergenceError, match="`max_steps=`, which is 2") as caught:
        sb.solve(named, start, EVENTS, max_steps=2)
    error = pickle.loads(pickle.dumps(caught.value))
    assert list(error.theta) == ["z", "b"]
    assert list(error.history.index) == [1, 2]
    steps = error.history[["b[0]", "b[1]"]].to_numpy()
    np.testing.assert_allclose(steps[0], 4 * np.linalg.lstsq(X, EVENTS["y"] - 0.5)[0])
    np.testing.assert_allclose(steps[1], error.theta["b"])
    resumed = sb.solve(named, error.theta, EVENTS, max_steps=50)
    np.testing.assert_allclose(resumed.theta["b"], sm.Logit(EVENTS["y"], X).fit(disp=0).params)


def test_a_start_in_a_flat_tail_is_not_blamed_on_the_model():
    with pytest.raises(sb.ConvergenceError, match=r"No root was found.*Start nearer"):
        sb.solve(logistic, np.array([900.0, 0]), EVENTS)
