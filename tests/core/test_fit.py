"""The pure core under jit, vmap and grad."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import seqbias_jax as sb
from seqbias_jax.core import Status
from seqbias_jax.equations import LagEquations
from tests.lag import by_hand
from tests.models import MASK, logistic, ols, whole_logistic
from tests.tools import SMALL, compilations, reference

EXPECTED = reference("engine")["logistic"]


@pytest.mark.parametrize("equations", [logistic, whole_logistic])
def test_eager_and_jit_agree_with_r_whatever_the_padding(panels, x64, equations):
    def fit(data, mask):
        theta, status = sb.core.root(equations, np.zeros(3), data, mask)
        return theta, sb.core.covariance(equations, theta, data, mask), status

    data, mask = panels.padded(70)
    data["x"][~mask] = np.nan
    eager = fit(data, mask)
    chex.assert_trees_all_close(eager, jax.jit(fit)(data, mask), rtol=1e-10)
    np.testing.assert_allclose(eager[0], EXPECTED["estimate"], rtol=1e-7)
    np.testing.assert_allclose(np.sqrt(np.diag(eager[1])), EXPECTED["std_error"], rtol=1e-6)
    assert eager[2] == sb.core.Status.CONVERGED


@pytest.mark.essential
def test_gradients_match_finite_differences(panels, x64):
    data, mask = panels.padded()

    @jax.jit
    def slope(ridge, scale):
        equations = sb.per_job(lambda theta, job: logistic(theta, job) - ridge * theta)
        scaled = {**data, "x": data["x"] + scale * data["x"] ** 2 * np.array([0, 1, 0])}
        return sb.core.root(equations, np.zeros(3), scaled, mask)[0][1]

    at, h = np.array([0.01, 0.2]), 1e-5
    numeric = [(slope(*at + step) - slope(*at - step)) / (2 * h) for step in h * np.eye(2)]
    np.testing.assert_allclose(jax.grad(slope, (0, 1))(*at), numeric, rtol=1e-6)


def test_vmap_gives_each_problem_its_own_status_and_traces_once(x64):
    chex.clear_trace_counter()

    @jax.jit
    @jax.vmap
    @chex.assert_max_traces(n=1)
    def log_mean(y):
        equations = sb.per_job(lambda theta, job: job - jnp.exp(theta))
        return sb.core.root(equations, 0.0, y, np.ones((4, 2), bool))

    for level in (2.0, 5.0):
        theta, status = log_mean(np.array([level, -1.0])[:, None, None] * np.ones((4, 2)))
        np.testing.assert_allclose(theta, [np.log(level), np.nan])
        assert (status == sb.core.Status.CONVERGED).tolist() == [True, False]


def test_the_core_needs_x64(panels):
    with pytest.raises(sb.SpecificationError, match="jax_enable_x64"):
        sb.core.root(logistic, np.zeros(3), *panels.padded())


def test_shapes_are_checked(panels, x64):
    data, mask = panels.padded()
    with pytest.raises(sb.SpecificationError, match=r"\(panels, slots\)"):
        sb.core.root(logistic, np.zeros(3), data, mask.T)


@pytest.mark.essential
@pytest.mark.filterwarnings("ignore:There are only")
@pytest.mark.parametrize("equations", [logistic, whole_logistic])
@pytest.mark.thorough
def test_fit_is_solve_with_clusters_and_added_panels(trial, x64, equations):
    columns = {"x": ["one", "x", "s"], "y": "event"}
    frame = trial.assign(one=1)
    panels = sb.Panels.from_frame(frame, panel="person", cluster="person % 13", columns=columns)
    expected = sb.solve(equations, np.zeros(3), panels)
    more = {"weights": np.resize(panels.weights, 50), "cluster": np.resize(panels.clusters, 50)}
    found = sb.core.fit(equations, np.zeros(3), *panels.padded(70, panels=50), **more)
    found = pickle.loads(pickle.dumps(found))
    for name in "theta", "bse", "bread", "meat":
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-7)
    np.testing.assert_allclose(found.covariance, expected.cov_params(), rtol=1e-7)
    np.testing.assert_allclose(found.influence[:13], expected.influence, rtol=1e-6)
    assert not found.influence[13:].any()


def regression(seed=0):
    rng = np.random.default_rng(seed)
    x = np.stack([np.ones(MASK.shape), rng.normal(size=MASK.shape)], axis=-1)
    return {"x": x, "y": x @ [1, 2] + rng.normal(size=MASK.shape)}


@pytest.mark.parametrize("shape", [MASK.shape, (len(MASK), 1)], ids=["by job", "by panel"])
def test_weights_and_clusters_give_statsmodels_numbers(x64, shape):
    data, weights = regression(), np.random.default_rng(1).uniform(0.2, 3, shape)
    cluster = np.arange(len(MASK)) % 25
    weight, group = (np.broadcast_to(x, MASK.shape)[MASK] for x in (weights, cluster[:, None]))
    model = sm.WLS(data["y"][MASK], data["x"][MASK], weight)
    peer = model.fit(cov_type="cluster", cov_kwds={"groups": group, "use_correction": False})
    call = ols, np.zeros(2), data, MASK
    found = sb.core.fit(*call, weights=weights.squeeze(), cluster=cluster)
    np.testing.assert_allclose([found.theta, found.bse], [peer.params, peer.bse])
    theta, _ = sb.core.root(*call, weights=weights.squeeze())
    covariance = sb.core.covariance(
        ols, theta, data, MASK, weights=weights.squeeze(), cluster=cluster
    )
    np.testing.assert_allclose(covariance, peer.cov_params())


def mean_of_means(theta, y, mask):
    return jnp.where(mask, y, 0).sum() / mask.sum() - theta


def test_the_slope_in_a_panels_weight_is_its_influence_even_at_zero(x64):
    y, weights = regression()["y"], (np.arange(len(MASK)) > 9).astype(float)
    slope = jax.grad(lambda w: sb.core.fit(mean_of_means, 0.0, y, MASK, weights=w).theta)(weights)
    means = np.ma.array(y, mask=~MASK).mean(axis=1).data
    np.testing.assert_allclose(slope, (means - means[10:].mean()) / 70)
    with pytest.raises(sb.SpecificationError, match="one weight for each panel"):
        sb.core.fit(mean_of_means, 0.0, y, MASK, weights=np.ones(MASK.shape))


@pytest.mark.parametrize(
    ("change", "status"),
    [
        ({"cluster": np.zeros(80, int)}, Status.INVALID_DATA),
        ({"cluster": np.arange(80) + 1}, Status.INVALID_DATA),
        ({"weights": np.eye(80)[0]}, Status.INVALID_DATA),
        ({"mask": np.zeros_like(MASK)}, Status.INVALID_DATA),
        ({"data": regression() | {"y": np.full(MASK.shape, np.nan)}}, Status.NOT_FINITE),
        ({"data": regression() | {"x": np.ones((*MASK.shape, 2))}}, Status.SINGULAR),
    ],
)
def test_a_failure_is_a_status_and_nan(x64, change, status):
    call = {"data": regression(), "mask": MASK} | change
    found = sb.core.fit(ols, np.zeros(2), **call)
    assert found.status == status
    assert all(np.isnan(x).all() for x in found._replace(status=np.nan))
    assert np.isnan(sb.core.covariance(ols, np.ones(2), **call)).all()


def test_a_second_call_outside_jit_compiles_nothing_and_sees_a_changed_constant(x64):
    y, shift = regression()["y"], np.zeros(1)
    mean = sb.per_job(lambda mu, y: y + shift - mu)
    first = sb.core.fit(mean, np.zeros(1), y, MASK)
    shift += 1
    with compilations() as seen:
        second = sb.core.fit(mean, np.zeros(1), y, MASK)
    assert not seen
    assert second.theta.item() == pytest.approx(first.theta.item() + 1)


def test_a_panel_is_padded_with_its_own_job(x64):
    size = np.repeat(np.random.default_rng(0).uniform(1, 5, (len(MASK), 1)), 6, axis=1)
    mask = MASK & (np.arange(6) != 0) & (np.arange(len(MASK)) != 3)[:, None]

    def mean_size(theta, size, mask):  # the same in every slot, so any slot will do
        return (size[0] + size[-1]) / 2 - theta

    found, _ = sb.core.root(mean_size, 0.0, np.where(mask, size, np.nan), mask)
    assert found.item() == pytest.approx(np.delete(size[:, 0], 3).mean())


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"effect": "1 + future(female)"},
        {"effect": "1 + future(hcc)", "cluster": "day // 2"},
        {"effect": "1 + future(hcc)", "estimator": "overlap"},
        {"effect": "1 + future(hcc)", "trim": (0.15, 0.9)},
    ],
    ids=str,
)
@pytest.mark.thorough
def test_a_lag_design_goes_to_the_core(visits, x64, options):
    design, expected = (
        sb.lag_design(visits, **SMALL, **options),
        sb.lag_effect(visits, **SMALL, **options),
    )
    panels = design.panels
    found = sb.core.fit(design.equations, design.theta, *panels.padded(), cluster=panels.clusters)
    np.testing.assert_allclose(found.theta["beta"], expected.params, rtol=1e-6)
    np.testing.assert_allclose(found.bse["beta"], expected.bse, rtol=1e-6)


@pytest.mark.parametrize("effect", ["1", "1 + future(female)", "1 + future(hcc)"])
def test_a_designs_panels_need_no_fit_of_the_propensity_or_the_outcome(visits, effect):
    frame = visits.assign(rule=visits.vertical)
    design = sb.lag_design(frame, **SMALL, effect=effect, propensity="rule")
    assert design.panels.n_jobs == len(visits) - visits.day.nunique()
    assert design.theta["alpha_qf"].size == (2 if "hcc" in effect else 0)
    with pytest.raises(sb.DataError, match="Separation"):
        design.fit()


@pytest.mark.parametrize("stacked", [False, True])
def test_lag_equations_take_a_job_in_the_papers_symbols_alone(visits, stacked):
    d = by_hand.pairs(visits)
    one = np.ones((len(d["a"]), 1))
    jobs = {"a": d["a"], "y": d["y"], "f": one, "s": one, "r": d["g"], "g": d["g"]}
    panels = sb.Panels(jax.tree.map(lambda x: x[:, None], jobs), one, cluster=d["unit"])
    theta = {"xi": np.zeros(1), "eta": np.zeros(5), "alpha": np.zeros(5), "beta": np.zeros(1)}
    if stacked:
        found = sb.solve(sb.equations.stack(lag=LagEquations()), {"lag": theta}, panels)
    else:
        found = sb.solve(LagEquations(), theta, panels)
    expected = sb.lag_effect(visits, **SMALL)
    np.testing.assert_allclose(
        found.tidy().iloc[-1, 1:3].astype(float), [*expected.params, *expected.bse]
    )


@pytest.mark.thorough
def test_subclasses_for_earlier_releases_still_work(visits):
    class ReadsEveryKey(LagEquations):
        def baseline(self, theta, job):
            on_g, on_qf = (job[key] @ theta["alpha_qf"] for key in ("from_g", "from_qf"))
            unread = 0 * job["held"] * job["observed"]
            return job["g"] @ (theta["alpha"] + on_g) + self.qf(theta, job, on_qf) + unread

    class OfAWholePanel(ReadsEveryKey):
        def __call__(self, theta, panel, mask):
            return sb.per_job(super().__call__)(theta, panel, mask)

    call = SMALL | {"effect": "1 + future(hcc)"}
    design, expected = sb.lag_design(visits, **call), sb.lag_effect(visits, **call).params
    np.testing.assert_allclose(design.fit(ReadsEveryKey()).params, expected, rtol=1e-6)
    for equations in sb.per_job(ReadsEveryKey()), OfAWholePanel():
        found = sb.solve(equations, design.theta, design.panels)
        np.testing.assert_allclose(found.theta["beta"], expected, rtol=1e-6)


@pytest.mark.parametrize("kind", [np.int8, np.uint8, np.float16, list, "Int8"])
def test_data_in_other_forms_and_a_mask_with_nan(x64, kind):
    y = np.random.default_rng(0).integers(50, 120, MASK.shape)
    square = sb.per_job(lambda theta, y: y * y - theta)
    if kind == "Int8":
        data = pd.DataFrame(y, dtype=kind).where(MASK)
    else:
        data = y.tolist() if kind is list else y.astype(kind)
        assert sb.solve(square, 0.0, sb.Panels(data, MASK)).theta == pytest.approx(
            np.mean(y[MASK] ** 2)
        )
    found = sb.core.fit(square, [0], data, np.where(MASK, 1, np.nan))
    assert found.theta.item() == pytest.approx(np.mean(y[MASK] ** 2))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"a": 2.0}, "must be 0 or 1"),
        ({"p": 30.0}, "'p' must lie"),
        ({"q": None}, "the number q"),
        ({"f": 1.0}, "vectors f and g"),
    ],
)
def test_pairs_that_were_made_wrongly_are_refused(change, message):
    job = {"a": 1.0, "y": 1.0, "p": 0.5, "q": 0.5, "f": [1.0], "g": [1.0]} | change
    rows = {key: np.array([value] * 60) for key, value in job.items() if value is not None}
    with pytest.raises(sb.SeqbiasError, match=message):
        sb.solve(LagEquations(), {"alpha": np.zeros(1), "beta": np.zeros(1)}, rows)
