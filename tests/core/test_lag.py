"""`core.lag_effect` against the table's route, which R and MRTAnalysis vouch for."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import seqbias_jax as sb
from seqbias_jax import core
from seqbias_jax.core import Status
from tests.tools import quietly, repeated

pytestmark = pytest.mark.usefixtures("x64")

SHAPE = 80, 12
CALL = {"panel": "panel", "order": "k", "decision": "a", "outcome": "y"}


def simulated(seed=0):
    """`s` is yes or no, and `z` is continuous. Each predicts the decision and moderates it."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, *SHAPE))
    s = rng.integers(2, size=SHAPE).astype(float)
    a = (x / 2 + z / 2 + s / 2 + rng.logistic(size=SHAPE) > 0).astype(float)
    y = x + z**2 + np.roll(a * (1 + s + z / 2), 1, axis=1) + rng.normal(size=SHAPE)
    mask = np.arange(SHAPE[1]) < rng.integers(1, SHAPE[1] + 1, (SHAPE[0], 1))
    return {"x": x, "z": z, "s": s, "a": a, "y": y, "extra": x**2}, mask


DATA, MASK = simulated()


def table(data, mask, **by_panel):
    """A gap in the mask is a row of missing values."""
    panel, k = np.indices(SHAPE)
    columns = {name: np.where(mask, values, np.nan) for name, values in data.items()}
    columns |= {name: values[panel] for name, values in by_panel.items()}
    frame = pd.DataFrame(
        {name: x.ravel() for name, x in ({"panel": panel, "k": k} | columns).items()}
    )
    return frame[np.logical_or.accumulate(mask[:, ::-1], axis=1)[:, ::-1].ravel()]


def pure(data=DATA, mask=MASK, moderator="z", lag=1, **more):
    """The tests keep to these shapes, so that they share a few programs."""
    baseline = [data["x"], core.future(data["x"], mask, lag), data["extra"]]
    effect = None if moderator is None else data[moderator]
    return core.lag_effect(
        data["a"], data["y"], mask, baseline=baseline, effect=effect, lag=lag, **more
    )


def from_table(frame, moderator="z", lag=1, **more):
    baseline = "x + future(x) + extra" if lag else "x + extra"
    with quietly():
        return sb.lag_effect(
            frame, **CALL, baseline=baseline, effect=moderator or "1", lag=lag, **more
        )


def assert_agree(solution, fit):
    assert solution.status == Status.CONVERGED
    np.testing.assert_allclose(
        (solution.theta["beta"] - fit.params.to_numpy()) / fit.bse.to_numpy(), 0, atol=1e-6
    )
    np.testing.assert_allclose(solution.bse["beta"], fit.bse, rtol=1e-6)


def assert_failed(solution, status):
    assert solution.status == status
    assert all(np.isnan(x).all() for x in jax.tree.leaves(solution._replace(status=np.nan)))


@pytest.mark.parametrize("moderator", [None, "s", "z"])
@pytest.mark.parametrize("lag", range(4))
def test_lags_and_moderators(lag, moderator):
    frame = table(DATA, MASK)
    assert_agree(pure(moderator=moderator, lag=lag), from_table(frame, moderator, lag))


@pytest.mark.essential
@pytest.mark.parametrize("moderator", ["s", "z"])
def test_missing_values_gaps_and_clusters(moderator):
    rng = np.random.default_rng(1)
    data = {name: np.where(rng.random(SHAPE) < 0.04, np.nan, x) for name, x in DATA.items()}
    mask, ward = MASK & (rng.random(SHAPE) < 0.9), rng.integers(30, size=SHAPE[0])
    junk = {name: np.where(mask, x, np.inf) for name, x in data.items()}
    fit = from_table(table(data, mask, ward=ward), moderator, cluster="ward")
    assert_agree(pure(junk, mask, moderator, cluster=ward), fit)


X, Z = DATA["x"], DATA["z"]
AWKWARD = {
    "epoch seconds": {"x": 1.7e9 + 3600 * X, "extra": 1e-9 * X**2},
    "a moderator in years": {"z": 2020 + Z, "y": 1e6 * DATA["y"]},
    "a repeated column": {"extra": 3 * X - 7},
    "a column of zeros": {"extra": 0 * X},
    "a constant": {"extra": 0 * X + 0.1},
    "the moderator again": {"extra": Z},
    "a repeat that is far from zero": {"x": 1e9 + X, "extra": 0.3 * (1e9 + X)},
    "nearly a repeat": {"extra": X + 1e-6 * X**2},
    "an outlier": {"extra": np.where((np.indices(SHAPE) == 0).all(axis=0), 1e4, X**2)},
}


@pytest.mark.parametrize("change", AWKWARD.values(), ids=AWKWARD)
def test_badly_scaled_and_redundant_columns(change):
    assert_agree(pure(DATA | change), from_table(table(DATA | change, MASK)))


@pytest.mark.thorough
def test_its_own_propensity_and_numerator_and_all_of_theta():
    earlier = core.past(DATA["a"], MASK, fill=0)
    models = {"propensity": [X, earlier], "numerator": DATA["s"], "effect": DATA["s"]}
    found = core.lag_effect(DATA["a"], DATA["y"], MASK, baseline=X, **models)
    formulas = {"propensity": "x + past(a, fill=0)", "numerator": "s", "effect": "s"}
    fit = sb.lag_effect(table(DATA, MASK), **CALL, baseline="x", **formulas)
    assert_agree(found, fit)
    # A yes/no moderator makes q·f redundant, so `stacked` has no such block.
    assert not found.theta["alpha_qf"].any()
    order = [
        name
        for block in ("alpha", "beta", "eta", "xi")
        for name in fit.stacked.params.index
        if name.startswith(f"{block}[")
    ]
    kept = np.r_[0:3, 5:12]
    np.testing.assert_allclose(
        np.concatenate(jax.tree.leaves(found.theta))[kept], fit.stacked.params[order], rtol=1e-6
    )
    for name in "bread", "meat":
        expected = getattr(fit.stacked, name).loc[order, order]
        np.testing.assert_allclose(getattr(found, name)[np.ix_(kept, kept)], expected, atol=1e-7)
    units = fit.stacked.influence
    np.testing.assert_allclose(found.influence[np.ix_(units.index, kept)], units[order], atol=1e-6)


@pytest.mark.thorough
def test_whole_number_weights_are_repeated_panels():
    counts = np.random.default_rng(2).integers(3, size=SHAPE[0])
    frame = repeated(table(DATA, MASK, source=np.arange(SHAPE[0])), "panel", counts)
    assert_agree(pure(weights=1e-9 * counts), from_table(frame, cluster="source"))


@pytest.mark.thorough
def test_a_level_that_the_weights_remove_is_dropped():
    first = np.arange(SHAPE[0]) < 5
    data = DATA | {"extra": np.broadcast_to(first[:, None], SHAPE).astype(float)}
    assert_agree(pure(data, weights=~first), from_table(table(data, MASK & ~first[:, None])))


@pytest.mark.thorough
def test_gradients_in_the_weights_and_the_data_match_finite_differences():
    @jax.jit
    def summary(weights, z):
        solution = pure(DATA | {"z": z, "extra": 2 * X}, weights=weights)
        return solution.theta["beta"][1] + solution.bse["beta"][0]

    rng = np.random.default_rng(3)
    at = np.where(rng.random(SHAPE) < 0.1, 0, rng.uniform(0.5, 2, SHAPE)), np.where(MASK, Z, np.nan)
    gradients = jax.jit(jax.grad(summary, (0, 1)))(*at)
    for which, gradient in enumerate(gradients):
        step = 1e-4 * rng.normal(size=SHAPE)
        ends = ([x + sign * step * (i == which) for i, x in enumerate(at)] for sign in (1, -1))
        ahead, behind = (summary(*end) for end in ends)
        assert np.vdot(gradient, step) == pytest.approx(float(ahead - behind) / 2, rel=1e-4)


@pytest.mark.thorough
def test_vmap_over_tables_gives_each_its_own_result():
    tables = [simulated(seed) for seed in range(3)]
    tables[1][0]["a"][:] = 1
    found = jax.jit(jax.vmap(pure))(*jax.tree.map(lambda *x: np.stack(x), *tables))
    each = [jax.tree.map(lambda x, i=i: x[i], found) for i in range(3)]
    assert_failed(each[1], Status.INVALID_DATA)
    for i in 0, 2:
        assert_agree(each[i], from_table(table(*tables[i])))


@pytest.mark.thorough
def test_it_lowers_for_cuda_and_never_calls_the_host():
    program = jax.jit(lambda data, mask, weights: pure(data, mask, weights=weights)[:3])
    text = jax.export.export(program, platforms=["cuda"])(DATA, MASK, X**2).mlir_module()
    assert "stablehlo.while" in text
    assert not any(word in text for word in ("callback", "lapack", "infeed", "outfeed"))


@settings(max_examples=8)
@given(st.integers(0, 99), st.floats(-6, 6), st.floats(-1e3, 1e3))
def test_order_units_and_coding_change_nothing_but_the_sign(seed, power, origin):
    order, scale = np.random.default_rng(seed).permutation(SHAPE[0]), 10**power
    changed = DATA | {"x": scale * (X + origin), "a": 1 - DATA["a"], "y": scale * DATA["y"]}
    with jax.enable_x64(True):
        plain, other = pure(), pure({name: x[order] for name, x in changed.items()}, MASK[order])
        np.testing.assert_allclose(other.theta["beta"], -scale * plain.theta["beta"], rtol=1e-6)
        np.testing.assert_allclose(other.bse["beta"], scale * plain.bse["beta"], rtol=1e-6)


RARE = np.random.default_rng(4).random(SHAPE) < 0.03
FAULTS = {
    "a decision of 1 or 2": ({"a": DATA["a"] + 1}, Status.INVALID_DATA),
    "a probability for a decision": ({"a": 0.2 + DATA["a"] / 2}, Status.INVALID_DATA),
    "one decision": ({"a": 0 * X}, Status.INVALID_DATA),
    "one outcome": ({"y": 0 * X + 3}, Status.INVALID_DATA),
    "no outcome": ({"y": np.nan * X}, Status.INVALID_DATA),
    "an infinite column": ({"extra": np.where(RARE, np.inf, X)}, Status.INVALID_DATA),
    "an infinite outcome": ({"y": np.where(RARE, np.inf, X)}, Status.INVALID_DATA),
    "a constant moderator": ({"z": 0 * X + 1}, Status.SINGULAR),
    "separation": ({"extra": DATA["a"] + X**2 / 100}, Status.SINGULAR),
    "a level that is always treated": ({"extra": RARE * DATA["a"]}, Status.SINGULAR),
    "a level that is never treated": ({"extra": RARE * (1 - DATA["a"])}, Status.SINGULAR),
    "a moderator that is always treated": ({"z": RARE * DATA["a"]}, Status.SINGULAR),
}


@pytest.mark.parametrize(("change", "status"), FAULTS.values(), ids=FAULTS)
def test_what_a_table_refuses_is_a_status_and_nan(change, status):
    assert_failed(pure(DATA | change), status)
    with pytest.raises(sb.SeqbiasError):
        from_table(table(DATA | change, MASK))


@pytest.mark.parametrize(
    "cluster", [np.arange(80) + 1, np.arange(80) - 9, np.arange(80) % 2, np.arange(80) / 2]
)
def test_clusters_that_are_out_of_range_or_too_few(cluster):
    assert_failed(pure(mask=np.ones(SHAPE, bool), cluster=cluster), Status.INVALID_DATA)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"outcome": X[:, 1:]}, "`outcome` and `mask`"),
        ({"mask": MASK.T}, "`decision` and `mask`"),
        ({"baseline": np.stack([X, Z])}, r"`baseline=`.*\(2, 80, 12\)"),
        ({"baseline": "x + future(x)"}, "`baseline=`.*str"),
        ({"propensity": 0.5}, "`propensity=`"),
        ({"propensity": sb.Known(0.5)}, "`propensity=`.*Known"),
        ({"weights": np.ones(12)}, "`weights=`"),
        ({"cluster": np.zeros(SHAPE, int)}, "`cluster=`"),
        ({"cluster": np.array(["a"] * 80)}, "not labels"),
        ({"lag": -1}, "`lag=`"),
    ],
)
def test_wrong_shapes_are_errors(change, message):
    call = {"decision": DATA["a"], "outcome": DATA["y"], "mask": MASK, "baseline": X}
    with pytest.raises(sb.SpecificationError, match=message):
        jax.eval_shape(lambda: core.lag_effect(**call | change))


@pytest.mark.parametrize("lag", [0, 1, 3, 12, 30])
def test_future_and_past_are_shifts_within_a_panel(lag):
    mask = MASK & ~RARE
    slots = pd.DataFrame(np.where(mask, X, np.nan))
    np.testing.assert_array_equal(core.future(X, mask, lag), slots.shift(-lag, axis=1))
    np.testing.assert_array_equal(core.past(X, mask, lag), slots.shift(lag, axis=1))
    both = core.past(np.stack([X, Z], axis=2), mask, lag, fill=7)
    np.testing.assert_array_equal(both[..., 0], slots.shift(lag, axis=1).fillna(7))
