"""New estimators on the lag effect's design, and learned nuisance models."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures
from sklearn.tree import DecisionTreeClassifier

import seqbias_jax as sb
from seqbias_jax import simulation as sim
from seqbias_jax.equations import LagEquations
from tests.lag import by_hand
from tests.tools import REFERENCE, SMALL, assert_same, quietly

FRAME = pd.read_csv(REFERENCE / "visits.csv")


class Probit(LagEquations):
    def p(self, theta, job):
        return jax.scipy.stats.norm.cdf(job["r"] @ theta["eta"])

    def M(self, theta, job):
        p, density = self.p(theta, job), jax.scipy.stats.norm.pdf(job["r"] @ theta["eta"])
        return {"eta": (job["a"] - p) * density / (p * (1 - p)) * job["r"]}


def test_the_built_in_equations_give_lag_effect():
    call = SMALL | {"effect": "1 + future(hcc)"}
    design, expected = sb.lag_design(FRAME, **call), sb.lag_effect(FRAME, **call)
    assert_same(design.fit(), expected, rtol=1e-6)
    whole = sb.solve(sb.per_job(LagEquations()), design.theta, design.panels)
    np.testing.assert_allclose(whole.theta["beta"], expected.params, rtol=1e-6)
    np.testing.assert_allclose(whole.bse.iloc[-2:], expected.bse, rtol=1e-6)


@pytest.mark.thorough
def test_a_probit_propensity():
    d, fit = by_hand.pairs(FRAME), sb.lag_design(FRAME, **SMALL).fit(Probit())
    probit, a, q = sm.Probit(d["a"], d["g"]).fit(disp=0), d["a"], d["a"].mean()
    w = np.where(a == 1, q / probit.predict(), (1 - q) / (1 - probit.predict()))
    expected = sm.WLS(d["y"], np.column_stack([d["g"], a]), w).fit().params[-1]
    assert fit.params["Intercept"] == pytest.approx(expected, rel=1e-7)
    loaded = pickle.loads(pickle.dumps(fit))
    np.testing.assert_allclose(loaded.stacked.theta["eta"], probit.params, rtol=1e-6)
    np.testing.assert_allclose(loaded.diagnostics().pairs["weight"], w, rtol=1e-6)


@pytest.mark.thorough
def test_an_effect_that_is_nonlinear_in_beta():
    class Exponential(LagEquations):
        def effect(self, theta, job):
            return jnp.exp(job["f"] @ theta["beta"])

    frame = FRAME.assign(minutes=FRAME.minutes + 20 * FRAME.vertical.shift(fill_value=0))
    call = SMALL | {"effect": "1 + future(female)"}
    fit, linear = sb.lag_design(frame, **call).fit(Exponential()), sb.lag_effect(frame, **call)
    settings = {"female": [0, 1]}  # a saturated effect is the same in any parameters
    pd.testing.assert_frame_equal(fit.effect_at(settings), linear.effect_at(settings), rtol=1e-6)


@pytest.mark.thorough
def test_weights_for_missing_outcomes():
    class Observed(LagEquations):
        def __call__(self, theta, job):
            residual = job["observed"] - jax.nn.sigmoid(job["z"] @ theta["seen"])
            return super().__call__(theta, job) | {"seen": residual * job["z"]}

        def weight(self, theta, job):
            chance = jax.nn.sigmoid(job["z"] @ theta["seen"])
            return super().weight(theta, job) * job["observed"] / chance

    seen = np.random.default_rng(0).random(len(FRAME)) < 0.9 - 0.4 * FRAME.female
    frame = FRAME.assign(minutes=FRAME.minutes.where(seen))
    design = sb.lag_design(frame, **SMALL, columns={"z": "future(female)"}, keep_missing=True)
    fit, d = design.fit(Observed(), theta={"seen": np.zeros(2)}), by_hand.pairs(frame)
    a, known = d["a"], np.isfinite(d["y"])
    p = sm.Logit(a, d["g"]).fit(disp=0).predict()
    chance = pd.Series(known).groupby(d["later"].female.to_numpy()).transform("mean")
    w = np.where(a == 1, a.mean() / p, (1 - a.mean()) / (1 - p)) / chance.to_numpy()
    expected = sm.WLS(d["y"][known], np.column_stack([d["g"], a])[known], w[known]).fit()
    assert fit.params["Intercept"] == pytest.approx(expected.params[-1], rel=1e-7)
    with pytest.raises(sb.SpecificationError, match="observed"):
        design.fit(Probit())


def test_options_are_not_silently_lost():
    with pytest.raises(sb.SpecificationError, match="which yours replace"):
        sb.lag_design(FRAME, **SMALL, link="log").fit(Probit())


def test_cross_fitting_holds_out_whole_units():
    """Learners that predict their training mean give a closed form when each unit is a fold."""
    frame = FRAME[FRAME.day <= 6]
    learners = {"propensity_learner": DummyClassifier(), "baseline_learner": DummyRegressor()}
    with quietly():
        fit = sb.cross_fit(frame, **SMALL, **learners, folds=6, seed=0)
    d = by_hand.pairs(frame)
    a, y, unit = d["a"], d["y"], d["unit"]
    p = np.array([a[unit != i].mean() for i in range(6)])[unit]
    mu = [np.array([y[(unit != i) & (a == k)].mean() for i in range(6)])[unit] for k in (0, 1)]
    score = mu[1] - mu[0] + a * (y - mu[1]) / p - (1 - a) * (y - mu[0]) / (1 - p)
    error = np.linalg.norm(np.bincount(unit, score - score.mean())) / len(a)
    np.testing.assert_allclose([fit.params.iloc[0], fit.bse.iloc[0]], [score.mean(), error])
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fit)).diagnostics().pairs.propensity, p)


WRONG = sim.early_closing().analysis | {
    "baseline": "severity + future(load)",
    "propensity": "severity + major + future(load)",
}


@pytest.mark.thorough
def test_cross_fitting_mends_two_wrong_models():
    learners = {
        "propensity_learner": make_pipeline(PolynomialFeatures(2), LogisticRegression()),
        "baseline_learner": make_pipeline(PolynomialFeatures(2), LinearRegression()),
    }
    frame = sim.simulate("early-closing", panels=200, seed=0)
    parametric = sb.lag_effect(frame, **WRONG)
    assert parametric.params.iloc[0] - 0.5 > 6 * parametric.bse.iloc[0]
    for chosen in learners, {}:
        fit = sb.cross_fit(frame, **WRONG, **chosen, folds=2, seed=0)
        assert abs(fit.params.iloc[0] - 0.5) < 3 * fit.bse.iloc[0] < 0.12


def test_a_learner_that_predicts_certainty_is_refused():
    learners = {
        "propensity_learner": DecisionTreeClassifier(),
        "baseline_learner": DummyRegressor(),
    }
    with pytest.raises(sb.DataError, match="Nothing is clipped"):
        sb.cross_fit(FRAME, **SMALL, **learners, seed=0)
