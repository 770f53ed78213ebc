"""The tuned engine, held to `jacfwd` and `vmap` for every built-in estimator and block."""

import jax
import numpy as np
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree
from sklearn.linear_model import LinearRegression, LogisticRegression

import seqbias_jax as sb
from seqbias_jax import core
from seqbias_jax import equations as eq
from seqbias_jax.engine import whole_sandwich
from seqbias_jax.lag.estimators import ESTIMATORS
from seqbias_jax.lag.fitting import pair_of
from tests.models import ols
from tests.tools import REFERENCE, SMALL

pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.filterwarnings("ignore::seqbias_jax.SeqbiasWarning"),
]

TRIAL = pd.read_csv(REFERENCE / "trial.csv").assign(one=1.0, positive=lambda f: np.exp(f.y / 3))
COLUMNS = {name: name for name in ("y", "a", "event", "positive", "prob")} | {"x": ["one", "x"]}
PANELS = sb.Panels.from_frame(TRIAL, panel="person", cluster="person // 2", columns=COLUMNS)


def definitions(equations, theta, data, mask, cluster):
    def both(theta, data):
        parts = core.bread, core.meat
        return [part(equations, theta, data, mask, cluster=cluster) for part in parts]

    return jax.jit(both)(theta, data)


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-9 * np.abs(expected).max())


def test_least_squares_has_its_closed_form_with_weights_clusters_and_empty_panels():
    rng = np.random.default_rng(0)
    x, y, weights = rng.normal(size=(9, 4, 2)), rng.normal(size=(9, 4)), rng.random((9, 4))
    mask = (rng.random((9, 4)) < 0.7) & (np.arange(9) < 7)[:, None]
    cluster, theta = np.array([0, 0, 5, 5, 5, 2, 8, 1, 99]), np.array([0.3, -1])
    w = np.where(mask, weights, 0)
    sums = np.einsum("ik,ikp->ip", w * (y - x @ theta), x)
    sums = np.array([sums[cluster == unit].sum(axis=0) for unit in (0, 2, 5, 8)])
    data = {"x": x, "y": np.where(mask, y, np.nan)}
    more = {"weights": np.where(mask, weights, np.nan), "cluster": cluster}
    assert_close(core.bread(ols, theta, data, mask, **more), -np.einsum("ik,ikp,ikq", w, x, x) / 4)
    assert_close(core.meat(ols, theta, data, mask, **more), sums.T @ sums / 4)


def causal(means):
    models = {"model": eq.glm("x", "a", "logistic"), "outcome": eq.glm("x", "y")}
    return eq.stack(means=means, **models), dict.fromkeys(("means", *models), np.zeros(2))


PROPENSITY = {"propensity": lambda theta, job: jax.nn.sigmoid(job["x"] @ theta["model"])}
PREDICTED = {
    "untreated": lambda theta, job: job["x"] @ theta["outcome"],
    "treated": lambda theta, job: 2 * job["x"] @ theta["outcome"],
}
GEE = {"beta": np.zeros(2), "correlation": 0.0, "scale": 1.0}  # every dict here is in JAX's order
BLOCKS = {
    "mean": (eq.mean("y", weights="prob"), 0.0),
    "variance": (eq.variance("y"), np.zeros(2)),
    "ratio": (eq.ratio("y", "a"), 0.0),
    "glm, gaussian": (eq.glm("x", "y"), np.zeros(2)),
    "glm, logistic": (eq.glm("x", "event", "logistic"), np.zeros(2)),
    "glm, poisson": (eq.glm("x", "event", "poisson", offset="a"), np.zeros(2)),
    "glm, gamma": (eq.glm("x", "positive", "gamma"), np.zeros(2)),
    "huber": (eq.huber("x", "y", threshold=1.2), np.zeros(2)),
    "quantile": (eq.quantile("y", 0.3, bandwidth=0.4), 0.0),
    "quantile_regression": (eq.quantile_regression("x", "y", 0.6, bandwidth=0.4), np.zeros(2)),
    "gee, exchangeable": (eq.gee("x", "y"), GEE),
    "gee, ar1": (eq.gee("x", "event", "logistic", structure="ar1"), GEE),
    "ipw": causal(eq.ipw("a", "y", **PROPENSITY)),
    "g_formula": causal(eq.g_formula(**PREDICTED)),
    "aipw": causal(eq.aipw("a", "y", **PROPENSITY, **PREDICTED)),
}


def test_no_block_is_left_out():
    assert {name.split(",")[0] for name in BLOCKS} == set(eq.__all__) - {"stack", "LagEquations"}


@pytest.mark.parametrize(("equations", "start"), BLOCKS.values(), ids=BLOCKS)
@pytest.mark.thorough
def test_a_block(equations, start):
    fit = sb.solve(equations, start, PANELS)
    bread, meat = definitions(equations, fit.theta, *PANELS.padded(), PANELS.clusters)
    assert_close(fit.bread, bread)
    assert_close(fit.meat, meat)


def assert_is_its_definition(fit):
    """Each of the engine's rows, be it a pair or a padded panel, is a job of its unit."""
    solution = fit._cell.solution
    problem, given, n = solution.problem, solution.root.runtime_constants, solution.problem.n_units
    [rows] = problem.buckets
    data = {key: x[: rows.stop, None] for key, x in rows.data.items()}
    unit = rows.unit[: rows.stop]
    of_row = solution.model.estimator.equations(solution.design)
    equations = sb.per_job(lambda theta, row: of_row(theta, pair_of(row, given)))

    @jax.jit
    def summed(theta, data):
        is_data = unit < n  # a penalty is one more unit, which only the bread counts
        bread = core.bread(equations, theta, data, np.ones((len(unit), 1)), cluster=unit)
        meat = core.meat(equations, theta, data, is_data[:, None], cluster=unit)
        return bread * problem.n_counted, meat * n

    bread, meat = map(np.asarray, summed(solution.theta, data))
    whole = whole_sandwich(problem, solution.root.theta, given)
    assert_close(whole.jacobian, bread)
    assert_close(whole.sums.T @ whole.sums, meat)
    # The fit itself forms only β's rows of B⁻¹.
    is_beta = ravel_pytree({k: np.full(x.size, k == "beta") for k, x in solution.theta.items()})[0]
    to_beta = solution.to_user @ np.linalg.inv(bread)[np.asarray(is_beta)]
    np.testing.assert_allclose(fit.cov_params(), to_beta @ meat @ to_beta.T, rtol=1e-5)


VARIANTS = [
    *({"estimator": name} for name in ESTIMATORS),
    {"link": "log"},
    {"link": "logit", "outcome": "minutes > 200"},
    {"propensity_link": "log"},
    {"propensity": sb.Known(0.3)},
    {"trim": (0.15, 0.9)},
]


@pytest.mark.parametrize("options", VARIANTS, ids=str)
@pytest.mark.thorough
def test_an_estimator(visits, options):
    call = SMALL | {"effect": "1 + future(hcc)", "cluster": "day // 2"} | options
    assert_is_its_definition(sb.lag_effect(visits[visits.day <= 40], **call))


@pytest.mark.thorough
def test_the_cross_fitted_estimator(visits):
    learners = {"propensity_learner": LogisticRegression(), "baseline_learner": LinearRegression()}
    assert_is_its_definition(sb.cross_fit(visits, **SMALL, **learners, seed=0))
