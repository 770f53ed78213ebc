"""What the built-in blocks accept as data."""

import jax
import numpy as np
import pytest

import seqbias_jax as sb
from seqbias_jax import equations as eq

RNG = np.random.default_rng(0)
MASK = np.ones((100, 4), bool)
A = RNG.random(MASK.shape) < 0.5
DATA = {
    "a": A,
    "y": RNG.poisson(20 + 5 * A),
    "x": np.stack([np.ones_like(A), A], axis=-1).astype(int),
    "p": np.full(MASK.shape, 0.5),
}
PREDICTED = {"untreated": "p", "treated": "p"}
CAUSAL = [eq.ipw("a", "y", propensity="p"), eq.aipw("a", "y", propensity="p", **PREDICTED)]


@pytest.mark.parametrize("block", CAUSAL)
@pytest.mark.parametrize("a", [A + 1, 2 * A - 1, A / 2])
def test_a_decision_that_is_not_0_or_1_is_refused(block, a):
    panels = sb.Panels(DATA | {"a": a}, MASK)
    with pytest.raises(sb.DataError, match=r"decision 'a' must be 0 or 1, but is .* of panel"):
        sb.solve(block, np.zeros(2), panels)
    with pytest.raises(sb.DataError, match="must be 0 or 1"):
        sb.solve(eq.stack(means=block), {"means": np.zeros(2)}, panels)


def test_the_core_finds_no_root_for_such_a_decision():
    with jax.enable_x64(True):
        _, status = sb.core.root(CAUSAL[0], np.zeros(2), DATA | {"a": A + 1}, MASK)
    assert status == sb.core.Status.NOT_FINITE


def test_a_decision_may_be_recoded_by_a_function():
    block = eq.ipw(lambda theta, job: job["a"] == 2, "y", propensity="p")
    fit = sb.solve(block, np.zeros(2), sb.Panels(DATA | {"a": A + 1}, MASK))
    np.testing.assert_allclose(fit.theta, [DATA["y"][~A].mean(), DATA["y"][A].mean()])


@pytest.mark.parametrize(
    ("block", "start"),
    [
        (eq.variance("y", weights="a"), np.zeros(2)),
        (eq.glm("x", "y", "poisson"), np.zeros(2)),
        (eq.quantile_regression("x", "y", 0.5, 1.0), np.zeros(2)),
        (CAUSAL[1], np.zeros(2)),
        (eq.gee("x", "y"), {"beta": np.zeros(2), "scale": 1.0, "correlation": 0.0}),
    ],
)
@pytest.mark.thorough
def test_integers_and_booleans_work_under_strict_promotion(block, start):
    floats = sb.Panels({key: values * 1.0 for key, values in DATA.items()}, MASK)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        fit = sb.solve(block, start, sb.Panels(DATA, MASK))
    np.testing.assert_allclose(fit.params, sb.solve(block, start, floats).params, atol=1e-7)
