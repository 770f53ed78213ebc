"""Each built-in block against statsmodels, delicatessen or geepack."""

from typing import get_args

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from delicatessen import MEstimator
from delicatessen import estimating_equations as ee

import seqbias_jax as sb
from seqbias_jax import equations as eq
from seqbias_jax.equations import _gee, _regression
from tests.tools import REFERENCE, reference

pytestmark = pytest.mark.filterwarnings("ignore:There are only 40")
FRAME = pd.read_csv(REFERENCE / "trial.csv").assign(
    one=1.0, zero=0.0, positive=lambda f: np.exp(f.y / 3), row=lambda f: f.index
)
X = FRAME[["one", "x", "s"]].to_numpy()
XA, X0, X1 = (np.column_stack([X, a]) for a in (FRAME.a, FRAME.zero, FRAME.one))
COLUMNS = {name: name for name in ("y", "a", "event", "positive", "prob", "s")}
COLUMNS |= {"x": ["one", "x", "s"]}
COLUMNS |= {f"x{k}": ["one", "x", "s", a] for k, a in (("a", "a"), (0, "zero"), (1, "one"))}
PEOPLE = sb.Panels.from_frame(FRAME, panel="person", order="t", columns=COLUMNS)
ROWS = sb.Panels.from_frame(FRAME, panel="row", columns=COLUMNS)
Y, A = FRAME.y.to_numpy(), FRAME.a.to_numpy()


def check(fit, psi, start, ours=slice(None), theirs=slice(None)):
    peer = MEstimator(lambda theta: psi(theta), init=list(start))
    peer.estimate(solver="lm", deriv_method="exact", tolerance=1e-12)
    np.testing.assert_allclose(fit.params.to_numpy()[ours], peer.theta[theirs], rtol=1e-6)
    errors = np.sqrt(np.diag(peer.variance))[theirs]
    np.testing.assert_allclose(fit.bse.to_numpy()[ours], errors, rtol=1e-6)


def test_moments():
    weights = FRAME.prob.to_numpy()
    fit = sb.solve(eq.mean("y", weights="prob"), 0.0, ROWS)
    check(fit, lambda theta: ee.ee_mean(theta, Y, weights=weights), [0.0])
    fit = sb.solve(eq.variance("y"), np.zeros(2), ROWS)
    check(fit, lambda theta: ee.ee_mean_variance(theta, Y), [0.0, 1.0])

    def ratio(theta):
        return np.vstack([Y - theta[0], A - theta[1], 0 * Y + theta[0] / theta[1] - theta[2]])

    check(sb.solve(eq.ratio("y", "a"), 0.0, ROWS), ratio, [1.0, 0.5, 2.0], theirs=[2])


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize(
    ("name", "y", "family"),
    [
        ("gaussian", "y", sm.families.Gaussian()),
        ("logistic", "event", sm.families.Binomial()),
        ("poisson", "event", sm.families.Poisson()),
        ("gamma", "positive", sm.families.Gamma(sm.families.links.Log())),
    ],
)
def test_glm(name, y, family):
    fit = sb.solve(eq.glm("x", y, name, weights="prob", offset="a"), np.zeros(3), PEOPLE)
    peer = sm.GLM(FRAME[y], X, family, offset=A, var_weights=FRAME.prob).fit(
        method="newton",
        cov_type="cluster",
        cov_kwds={"groups": FRAME.person, "use_correction": False},
    )
    np.testing.assert_allclose(fit.theta, peer.params, rtol=1e-6)
    np.testing.assert_allclose(fit.bse, peer.bse, rtol=1e-6)


def test_huber():
    fit = sb.solve(eq.huber("x", "y", threshold=1.2), np.zeros(3), ROWS)
    check(fit, lambda t: ee.ee_robust_regression(t, X, Y, model="linear", k=1.2), np.zeros(3))


def test_exchangeable_gee_matches_geepack():
    expected = reference("engine")["gee_exchangeable"]
    start = {"beta": np.zeros(3), "scale": 1.0, "correlation": 0.0}
    fit = sb.solve(eq.gee("x", "y"), start, PEOPLE)
    np.testing.assert_allclose(fit.theta["beta"], expected["estimate"], rtol=1e-6)
    assert fit.theta["correlation"] == pytest.approx(expected["correlation"], rel=1e-5)
    known = sb.solve(eq.gee("x", "y", correlation=expected["correlation"]), np.zeros(3), PEOPLE)
    np.testing.assert_allclose(known.bse, expected["std_error"], rtol=1e-6)


def test_ar1_gee_matches_statsmodels():
    start = {"beta": np.zeros(3), "scale": 1.0, "correlation": 0.0}
    fit = sb.solve(eq.gee("x", "y", structure="ar1"), start, PEOPLE)
    residual = pd.Series(Y - X @ fit.theta["beta"])
    rho = (residual * residual.groupby(FRAME.person).shift()).mean() / (residual**2).mean()
    assert fit.theta["correlation"] == pytest.approx(rho)
    structure = sm.cov_struct.Autoregressive(grid=True)
    structure.dep_params, structure.update = rho, lambda params: None
    peer = sm.GEE(Y, X, FRAME.person, cov_struct=structure).fit(ctol=1e-10)
    known = sb.solve(eq.gee("x", "y", structure="ar1", correlation=rho), np.zeros(3), PEOPLE)
    np.testing.assert_allclose([fit.theta["beta"], known.theta], [peer.params] * 2, rtol=1e-6)
    np.testing.assert_allclose(known.bse, peer.bse, rtol=1e-6)


def propensity(theta, job):
    return jax.nn.sigmoid(job["x"] @ theta["treatment"])


PREDICTED = {
    "untreated": lambda theta, job: job["x0"] @ theta["outcome"],
    "treated": lambda theta, job: job["x1"] @ theta["outcome"],
}


def causal(means):
    blocks = {"treatment": eq.glm("x", "a", "logistic"), "outcome": eq.glm("xa", "y")}
    start = {"means": np.zeros(2), "treatment": np.zeros(3), "outcome": np.zeros(4)}
    return sb.solve(eq.stack(means=means, **blocks), start, ROWS)


def test_causal_estimators():
    fit = causal(eq.g_formula(**PREDICTED))
    check(fit, lambda t: ee.ee_gformula(t, Y, XA, X1, X0), np.zeros(7), [0, 1], [2, 1])
    fit = causal(eq.aipw("a", "y", propensity=propensity, **PREDICTED))
    check(fit, lambda t: ee.ee_aipw(t, Y, A, X, XA, X1, X0), np.zeros(10), [0, 1], [2, 1])
    fit, arms = causal(eq.ipw("a", "y", propensity=propensity)), np.column_stack([1 - A, A])
    check(
        fit,
        lambda t: ee.ee_ipw_msm(t, Y, A, X, arms, "normal", "identity"),
        np.zeros(5),
        [0, 1],
        [0, 1],
    )


def test_per_job_and_whole_panel_blocks_stack():
    centred = eq.gee("x", lambda theta, job: job["y"] - theta["mean"], correlation=0.0)
    start = {"gee": np.zeros(3), "mean": 0.0}
    fit = sb.solve(eq.stack(gee=centred, mean=eq.mean("y")), start, PEOPLE)
    np.testing.assert_allclose(fit.theta["gee"], np.linalg.lstsq(X, Y - Y.mean())[0])


def test_the_types_list_the_choices():
    assert set(get_args(_regression.FamilyName)) == set(_regression._FAMILIES)
    assert set(get_args(_gee.Structure)) == set(_gee._WORKING)


@pytest.mark.parametrize("intercept", [1, 10, 1000])
@pytest.mark.thorough
def test_ar1_gee_has_no_false_root_at_a_correlation_of_one(intercept):
    rng, mask = np.random.default_rng(15), np.ones((100, 6), bool)
    x = np.stack([np.ones(mask.shape), rng.normal(size=mask.shape)], axis=-1)
    data = {"x": x, "y": x @ [intercept, 2] + rng.normal(size=mask.shape)}
    gee, start = (
        eq.gee("x", "y", structure="ar1"),
        {"beta": np.zeros(2), "scale": 1.0, "correlation": 0.0},
    )
    alone = sb.solve(gee, start, sb.Panels(data, mask)).theta
    stacked = sb.solve(eq.stack(gee=gee), {"gee": start}, sb.Panels(data, mask)).theta["gee"]
    # The jobs are independent, so the estimate is nearly that of least squares.
    expected = np.linalg.lstsq(x[mask], data["y"][mask])[0]
    np.testing.assert_allclose([alone["beta"], stacked["beta"]], [expected] * 2, atol=0.02)
    with jax.enable_x64(True):
        from_afar = sb.core.root(gee, start, data, mask)[0]["beta"]
        assert np.isnan(from_afar).all() or np.allclose(from_afar, alone["beta"])
        from_near = sb.core.root(gee, start | {"beta": expected}, data, mask)[0]["beta"]
        np.testing.assert_allclose(from_near, alone["beta"])
