"""Grids of fits, and the choice of a propensity model."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import seqbias_jax as sb
from seqbias_jax.lag.fitting import _propensity
from tests.tools import REFERENCE, SMALL, VISITS, assert_same, quietly

FRAME = pd.read_csv(REFERENCE / "visits.csv")
SHARED = VISITS | {"baseline": SMALL["baseline"]}


def test_each_cell_equals_its_own_call_when_outcomes_are_missing_on_different_rows():
    frame = FRAME.assign(tests=FRAME.tests.where((FRAME.index % 9 > 0) & (FRAME.day != 3)))
    axes = {"outcomes": ["minutes", "tests", "vertical"], "effects": ["1", "1 + future(hcc)"]}
    with quietly():
        grid = sb.lag_effects(frame, **SHARED, **axes, lags=[1, 2])
        table = grid.tidy()
        assert list(table.columns[:5]) == ["outcome", "lag", "effect", "term", "estimate"]
        assert len(table) == 18
        for (outcome, lag, effect), rows in table.groupby(["outcome", "lag", "effect"]):
            own = sb.lag_effect(frame, **SHARED, outcome=outcome, lag=lag, effect=effect)
            np.testing.assert_allclose(rows.estimate, own.params, rtol=1e-7)
            np.testing.assert_allclose(rows.std_error, own.bse, rtol=1e-7)
            assert grid.cell(outcome, lag, effect).nobs == own.nobs
    loaded = pickle.loads(pickle.dumps(grid))
    assert_same(loaded.cell("tests", 2, "1").stacked, grid.cell("tests", 2, "1").stacked)
    with pytest.raises(sb.SpecificationError, match="4 cells match"):
        grid.cell("tests")


@pytest.mark.parametrize("options", [{"link": "log"}, {"correction": "fay-graubard"}])
@pytest.mark.thorough
def test_cells_equal_their_own_calls_under_options(options):
    grid = sb.lag_effects(FRAME, **SHARED, **options, outcomes=["minutes", "tests"])
    assert_same(grid.cell("tests"), sb.lag_effect(FRAME, **SHARED, **options, outcome="tests"))


def test_the_joint_covariance_gives_the_error_of_a_sum():
    grid = sb.lag_effects(FRAME, **SHARED, outcomes=["minutes", "tests"])
    both = sb.lag_effect(FRAME.assign(y=FRAME.minutes + 30 * FRAME.tests), **SHARED, outcome="y")
    weights = np.array([1, 30])
    assert weights @ grid.cov_params() @ weights == pytest.approx(both.bse.iloc[0] ** 2)


def test_simultaneous_inference_matches_the_multivariate_normal():
    frame = FRAME.assign(near=FRAME.minutes + 20 * FRAME.tests)
    grid = sb.lag_effects(frame, **SHARED, outcomes=["minutes", "near", "tests"])
    table, errors = grid.tidy(simultaneous=True), grid.bse.to_numpy()
    normal = stats.multivariate_normal(
        cov=grid.cov_params() / np.outer(errors, errors), allow_singular=True, seed=0
    )

    def within(limit):
        return normal.cdf(np.full(3, limit), lower_limit=np.full(3, -limit))

    assert within((table.conf_high - table.estimate)[0] / errors[0]) == pytest.approx(
        0.95, abs=3e-3
    )
    expected = [1 - within(abs(z)) for z in table.statistic]
    np.testing.assert_allclose(table.p_value, expected, atol=5e-3)


def test_the_propensity_is_fitted_once_for_each_lag(monkeypatch):
    widths, real = [], _propensity.find_roots

    def counted(problem, *arguments, **keywords):
        widths.append(len(problem.labels))
        return real(problem, *arguments, **keywords)

    monkeypatch.setattr(_propensity, "find_roots", counted)
    effects = ["1", "1 + future(hcc)", "1 + future(age)"]
    sb.lag_effects(FRAME, **SHARED, outcomes=["minutes", "tests"], effects=effects, lags=[1, 2])
    assert sum(width > 2 for width in widths) == 2  # the others are numerators


def test_a_grids_other_outcomes_may_not_be_read():
    call = VISITS | {"baseline": "future(tests)", "outcomes": ["minutes", "tests"]}
    with pytest.raises(sb.SpecificationError, match=r"another outcome.*For minutes at lag 1"):
        sb.lag_effects(FRAME, **call)
    with pytest.raises(sb.SpecificationError, match="Did you mean 'cluster'"):
        sb.lag_effects(FRAME, **call, clusters="day")


def test_candidates_are_compared_on_shared_pairs_and_failures_cost_them_none():
    frame = FRAME.assign(leak=FRAME.vertical.where(FRAME.k > 10))
    good = ["age + hcc + census + k", "age + hcc + history(vertical, 2)"]
    with pytest.warns(sb.SeqbiasWarning, match="candidates failed"):
        ranked = sb.select_propensity(frame, **VISITS, candidates=["leak", "agee", *good])
    assert ranked["nobs"][:2].tolist() == [4564 - 2 * 120] * 2
    assert ranked["n_params"][:2].tolist() == [5, 5]
    errors = ranked.set_index("propensity")["error"]
    assert errors[good].isna().all()
    assert "positivity" in errors["leak"]
    assert "Did you mean 'age'" in errors["agee"]
    with pytest.raises(sb.DataError, match="No candidate"):
        sb.select_propensity(frame, **VISITS, candidates=["agee", "vertical"])
