"""A fit, its sandwich and its replicates see the same values of the equations.

Each threshold here lies exactly on many rows, so the last bit of one operation decides them. After
a division they must fall as in NumPy. Otherwise either side will do, if it is the same everywhere.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln

import seqbias_jax as sb
from seqbias_jax.engine._passes import _kernels
from tests.tools import SMALL

# These matter under full optimisation, so CI leaves them to its second pass.
pytestmark = [pytest.mark.essential, pytest.mark.thorough]

N = 300
RNG = np.random.default_rng(0)
ROWS = {
    "percent": RNG.integers(0, 21, N) * 5.0,
    "tenths": RNG.integers(0, 8, N) * 1.0,
    "parts": RNG.integers(0, 4, (N, 6)) / 10,
    "x": np.column_stack([np.ones(N), RNG.normal(size=N)]),
}
STEPS = {
    "a division": lambda job: job["percent"] / 100 > 0.35,
    "a product and a sum": lambda job: 0.1 * job["tenths"] - 0.6 > 1e-16,
    "a product of columns": lambda job: job["parts"][0] * job["tenths"] - job["parts"][1] > 0,
    "a sum": lambda job: job["parts"].sum() > 0.9,
    "a dot product": lambda job: job["parts"] @ np.array([0.1, 0.2, 0.3, 0.7, 0.9, 0.3]) > 0.4,
    "a logarithm": lambda job: jnp.exp(jnp.log(job["tenths"] + 1)) >= job["tenths"] + 1,
    "rounding": lambda job: jnp.floor(job["percent"] * 0.07 / 0.35) % 2,
}


@pytest.mark.parametrize("devices", [None, 1])
@pytest.mark.parametrize("step", STEPS.values(), ids=STEPS)
def test_a_share_has_the_errors_of_the_rows_that_its_estimate_counted(step, devices):
    """For a share p of n rows, both errors have closed forms. So has a bootstrap's variance."""

    @sb.per_job
    def equations(theta, job):
        # The product has another use, so a kernel may or may not fuse it with the step's sum.
        other = job["parts"][0] * job["tenths"] + 0.1 * job["tenths"]
        return {"share": step(job) - theta["share"], "other": other * jnp.exp(-theta["other"]) - 1}

    start = {"share": 0.0, "other": 0.0}
    plain = sb.solve(equations, start, ROWS, devices=devices)
    jackknife = sb.solve(equations, start, ROWS, correction="jackknife", devices=devices)
    p = plain.params["share"]
    assert 0 < p < 1
    assert p * N == pytest.approx(round(p * N))
    assert plain.bse["share"] == pytest.approx(np.sqrt(p * (1 - p) / N), rel=1e-9)
    assert jackknife.bse["share"] == pytest.approx(np.sqrt(p * (1 - p) / (N - 1)), rel=1e-6)


@pytest.mark.parametrize("step", STEPS.values(), ids=STEPS)
def test_batched_replicates_of_a_regression_see_the_fits_outcome(step):
    """A step is the outcome. The sandwich tells what the fit saw, and NumPy refits on that."""
    equations = sb.per_job(lambda b, job: (step(job) - job["x"] @ b) * job["x"])
    fit = sb.solve(equations, np.zeros(2), ROWS)
    x = ROWS["x"]
    y = fit.influence.to_numpy() @ (x.T @ x / N)[:, 0] + x @ fit.theta
    np.testing.assert_allclose(y, y.round(), atol=1e-9)
    np.testing.assert_allclose(fit.theta, np.linalg.lstsq(x, y)[0], rtol=1e-9)
    left_out = np.array(
        [np.linalg.lstsq(*(np.delete(v, i, 0) for v in (x, y)))[0] for i in range(N)]
    )
    jackknife = sb.solve(equations, np.zeros(2), ROWS, correction="jackknife")
    np.testing.assert_allclose(jackknife.bse, np.sqrt((N - 1) * left_out.var(axis=0)), rtol=1e-6)


@pytest.mark.parametrize("step", STEPS.values(), ids=STEPS)
def test_a_step_that_cannot_be_stored_is_right_or_told(step):
    """Inside a jitted function of θ, a step stays in every program."""
    hidden = sb.per_job(jax.jit(lambda share, job: step(job) - share))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit = sb.solve(hidden, 0.0, ROWS, correction="jackknife")
        except sb.SpecificationError as error:
            caught.append(error)
    if caught:
        assert all("exactly on a threshold" in str(each) for each in caught)
    else:
        assert fit.bse.iloc[0] == pytest.approx(np.sqrt(fit.theta * (1 - fit.theta) / (N - 1)))


@pytest.mark.parametrize(
    ("kernel", "told"), [("values_by_block", pytest.warns), ("residuals", pytest.raises)]
)
def test_passes_that_disagree_are_noticed(monkeypatch, kernel, told):
    """One kernel is made to see a tie on the other side, as a compiler may."""
    original = getattr(_kernels, kernel)

    def nudge(argument):
        if not isinstance(argument, _kernels.Chunk):
            return argument
        return argument._replace(data=jax.tree.map(lambda x: x + 1e-9, argument.data))

    def nudged(*arguments):
        return original(*map(nudge, arguments))

    monkeypatch.setattr(_kernels, kernel, nudged)
    hidden = sb.per_job(jax.jit(lambda share, job: (job["place"] / 2 > 70) - share))
    kind = sb.SeqbiasWarning if told is pytest.warns else sb.SpecificationError
    with told(kind, match="exactly on a threshold"):
        sb.solve(hidden, 0.0, {"place": np.arange(N) * 1.0}).bootstrap(5, seed=0)


HUNDRED = np.array([100.0])
DIVISIONS = {
    "by a number": lambda p: p / 100 > 0.35,
    "by an array": lambda p: (p / HUNDRED > 0.35)[0],
    "twice": lambda p: p / 7 / 5 >= 1,
    "and floor": lambda p: p * 49 / 49 // 5,
    "in a rounding": lambda p: (p * 0.01).round(2) > 0.35,
}
WRAPPINGS = {
    "plain": lambda f: f,
    "jit": jax.jit,
    "cond": lambda f: lambda theta, job: jax.lax.cond(theta < 99, f, f, theta, job),
}


@pytest.mark.parametrize("wrapping", WRAPPINGS.values(), ids=WRAPPINGS)
def test_a_quotient_on_a_threshold_falls_as_in_numpy(wrapping):
    """XLA would multiply by 0.01, and 35 times that exceeds 0.35."""

    def steps(percent):
        return [1.0 * step(percent) for step in DIVISIONS.values()]

    def equations(theta, job):
        return jnp.stack(steps(job["percent"])) @ places - theta

    places = 0.1 ** np.arange(len(DIVISIONS))  # so that no two errors can cancel
    expected = np.array([steps(percent) for percent in ROWS["percent"]]) @ places
    fit = sb.solve(sb.per_job(wrapping(equations)), 0.0, ROWS, correction="jackknife")
    assert fit.theta == pytest.approx(expected.mean(), rel=1e-10)
    assert fit.bse.iloc[0] == pytest.approx(expected.std(ddof=1) / np.sqrt(N), rel=1e-6)


def test_a_quotient_falls_so_while_jit_is_off():
    above = sb.per_job(lambda share, job: (job["percent"] / 100 > 0.35) - share)
    with jax.disable_jit():
        fit = sb.solve(above, 0.0, {"percent": np.array([30.0, 35.0, 40.0] * 20)})
    assert fit.theta == pytest.approx(1 / 3)


@pytest.mark.filterwarnings("ignore:The decisions contradict")
def test_a_quotient_falls_so_in_a_users_lag_equations(visits):
    class Subgroup(sb.equations.LagEquations):
        def weight(self, theta, job):
            return super().weight(theta, job) * (job["share"][0] / 100 > 0.35)

    frame = visits.assign(percent=np.resize([30, 35, 40, 45], len(visits)))
    call = SMALL | {"propensity": sb.Known(0.3), "numerator": sb.Known(0.3)}
    fit = sb.lag_design(frame, **call, columns={"share": "0 + percent"}).fit(Subgroup())
    np.testing.assert_allclose(
        fit.params, sb.lag_effect(frame, **call, eligible="percent > 35").params
    )


def test_a_whole_panels_steps_are_stored_bucket_by_bucket():
    sizes = np.repeat([2, 3, 700, 900], [3000, 3000, 6, 6])
    mask = np.arange(900) < sizes[:, None]
    quarters = np.random.default_rng(1).integers(0, 8, mask.shape) * 1.0

    def share(theta, panel, mask):
        return jnp.where(mask, (panel["q"] / 4 > 1) - theta, 0).sum()

    fit = sb.solve(share, 0.0, sb.Panels({"q": quarters}, mask))
    sums = np.where(mask, (quarters > 4) - (quarters[mask] > 4).mean(), 0).sum(axis=1)
    assert fit.theta == pytest.approx((quarters[mask] > 4).mean())
    assert fit.bse.iloc[0] == pytest.approx(np.linalg.norm(sums) / mask.sum())


def test_newtons_residual_and_jacobian_agree_on_a_step():
    rng = np.random.default_rng(0)
    percent = rng.integers(0, 21, N) * 5.0
    y = rng.poisson(np.exp(0.5 + 0.8 * (percent > 35)) * rng.gamma(2, 0.5, N))

    def log_likelihood(theta, job):
        m = jnp.exp(theta[0] + theta[1] * (job["percent"] / 100 > 0.35))
        r, y = jnp.exp(theta[2]), job["y"]
        return gammaln(y + r) - gammaln(r) + r * jnp.log(r / (r + m)) + y * jnp.log(m / (r + m))

    rows = {"percent": percent, "y": y}
    fit = sb.solve(sb.per_job(jax.grad(log_likelihood)), np.full(3, 0.5), rows)
    # With one binary term, the fitted means are the two groups' own.
    ratios = [np.log(y[high].mean() / y[~high].mean()) for high in (percent > 35, percent >= 35)]
    assert np.abs(fit.theta[1] - np.array(ratios)).min() < 1e-7


def test_a_truth_value_times_a_missing_value_is_the_same_everywhere():
    x, seen = ROWS["x"], ROWS["tenths"] > 1
    y = x @ [1, 0.5] + ROWS["percent"] / 50
    rows = {"x": x, "y": np.where(seen, y, np.nan), "seen": seen}
    ols = sb.per_job(lambda b, job: job["seen"] * (job["y"] - job["x"] @ b) * job["x"])
    filled = sb.solve(ols, np.zeros(2), rows | {"y": y}, correction="jackknife")
    np.testing.assert_allclose(filled.theta, np.linalg.lstsq(x[seen], y[seen])[0])
    for devices in (None, 1):
        fit = sb.solve(ols, np.zeros(2), rows, correction="jackknife", devices=devices)
        np.testing.assert_allclose([fit.theta, fit.bse], [filled.theta, filled.bse], rtol=1e-6)


def test_an_array_in_a_derivative_rule_is_copied():
    x = ROWS["parts"][:, :2] + 3

    def equations(scale):
        scaled = jax.custom_jvp(lambda theta: scale * theta)
        scaled.defjvp(lambda primals, tangents: (scale * primals[0], scale * tangents[0]))
        return sb.per_job(lambda theta, job: job["x"] - scaled(theta))

    scale = np.array([1.0, 3.0])
    first = sb.solve(equations(scale), np.zeros(2), {"x": x})
    scale[:] = 1.5
    # The programs for replicates are compiled only now.
    after_the_change = first.bootstrap(20, seed=0).draws
    means = sb.solve(sb.per_job(lambda theta, job: job["x"] - theta), np.zeros(2), {"x": x})
    np.testing.assert_allclose(after_the_change, means.bootstrap(20, seed=0).draws / [1, 3])
    again = sb.solve(equations(np.array([1.0, 3.0])), np.zeros(2), {"x": x}, correction="jackknife")
    np.testing.assert_allclose(again.bse, x.std(axis=0, ddof=1) / np.sqrt(N) / [1, 3], rtol=1e-6)


def test_a_jitted_function_may_close_over_a_random_key():
    key, y = jax.random.key(0), np.exp(ROWS["x"][:, 1])
    simulated = jax.jit(lambda mu: jnp.exp(mu + jax.random.normal(key, (50,))).mean())
    fit = sb.solve(sb.per_job(lambda mu, job: job["y"] - simulated(mu)), 0.0, {"y": y})
    with jax.enable_x64(True):
        assert fit.theta == pytest.approx(np.log(y.mean() / simulated(0.0)))


@pytest.mark.parametrize("rate", [0.1, 0.2, 0.3, 0.4])
@pytest.mark.parametrize("devices", [None, 1])
def test_a_fitted_propensity_on_the_edge_of_the_trimming_is_kept(visits, rate, devices):
    """One group's share treated is exactly the lower limit, so nothing may be trimmed."""
    jobs = visits[:4000].assign(group=np.arange(4000) // 100 % 2)
    place = np.arange(4000) % 100
    jobs["vertical"] = 1 * (place * 37 % 100 < np.where(jobs.group, 50, round(100 * rate)))
    call = SMALL | {"baseline": "group", "lag": 0, "devices": devices}
    trimmed, whole = (sb.lag_effect(jobs, **call, trim=x) for x in ((rate, 0.5), None))
    assert trimmed.nobs == 4000
    np.testing.assert_allclose(trimmed.params, whole.params, rtol=1e-7)
    draws = [fit.bootstrap(5, seed=0, method="multiplier").draws for fit in (trimmed, whole)]
    np.testing.assert_allclose(*draws, rtol=1e-6)
