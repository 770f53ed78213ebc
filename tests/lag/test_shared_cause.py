"""The test that compares the pooled estimate with the two that allow for a shared cause."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import seqbias_jax as sb
from tests.tools import SMALL, VISITS, assert_same, quietly

HISTORY = " + history(vertical, 6, fill=0)"


def test_the_difference_has_the_variance_of_the_units_influences(visits):
    frame = visits[(visits.k <= 3) | (visits.day % 4 > 0)]  # some days have no within-panel pair
    pooled = sb.lag_effect(frame, **SMALL)
    test = pooled.shared_cause_test(window=6)
    call = SMALL | {"baseline": SMALL["baseline"] + HISTORY, "window": 6}
    within = sb.lag_effect(frame, **call, estimator="within-panel")
    assert_same(test.within, within)
    assert (pooled.n_clusters, within.n_clusters) == (120, 90)
    one, other = (fit.diagnostics().influence["Intercept"] for fit in (pooled, within))
    error, difference = np.linalg.norm(one.sub(other, fill_value=0)), pooled.params - within.params
    p = 2 * stats.norm.sf(abs(difference.iloc[0]) / error)
    row = test.tidy().iloc[0]
    assert list(row.index) == [
        "term",
        "pooled",
        "within_panel",
        "difference",
        "std_error",
        "p_value",
        "drift",
        "drift_std_error",
        "drift_p_value",
        "conclusion",
    ]
    assert list(row[1:6]) == pytest.approx([*pooled.params, *within.params, *difference, error, p])
    drift = sb.lag_effect(frame, **SMALL, estimator="drift")
    error = np.linalg.norm(one - drift.diagnostics().influence["Intercept"])
    p = 2 * stats.norm.sf(abs(pooled.params - drift.params).iloc[0] / error)
    assert list(row[6:9]) == pytest.approx([*drift.params, *drift.bse, p])
    assert repr(pickle.loads(pickle.dumps(test))) == repr(test)


@pytest.mark.parametrize(
    ("jobs", "call", "baseline"),
    [
        (5, {}, "age"),
        (12, {}, "age + history(vertical, 2, fill=0)"),
        (
            18,
            {"propensity": "hcc + past(vertical, 2)"},
            "age + hcc + past(vertical, 2) + past(vertical, fill=0) + past(vertical, 3, fill=0)",
        ),
    ],
)
def test_the_within_panel_fit_has_both_models_terms_and_some_history(visits, jobs, call, baseline):
    frame, shared = visits[visits.k <= jobs], VISITS | {"outcome": "minutes"}
    test = sb.lag_effect(frame, **shared, baseline="age", **call).shared_cause_test(drift=False)
    expected = sb.lag_effect(frame, **shared, baseline=baseline, estimator="within-panel")
    assert_same(test.within, expected)


@pytest.mark.thorough
def test_a_grids_rows_are_its_cells_tests(visits):
    shared = VISITS | {"baseline": SMALL["baseline"]}
    grid = sb.lag_effects(visits, **shared, outcomes=["minutes", "tests"], lags=[1, 2])
    found = grid.shared_cause_test().tidy().set_index(["outcome", "lag", "effect"])
    own = grid.cell("tests", 2).shared_cause_test().tidy()
    pd.testing.assert_frame_equal(found.iloc[-1:].reset_index(drop=True), own)


def test_a_cross_fitted_result_is_compared_with_the_fit_of_its_formulas(visits):
    from sklearn.linear_model import LinearRegression, LogisticRegression

    learners = {"propensity_learner": LogisticRegression(), "baseline_learner": LinearRegression()}
    learned = sb.cross_fit(visits, **SMALL, **learners, folds=2, seed=0)
    expected = sb.lag_effect(visits, **SMALL).shared_cause_test(drift=False)
    assert_same(learned.shared_cause_test(drift=False).within, expected.within)


@pytest.mark.parametrize(
    "fit",
    [
        lambda visits: sb.lag_effect(
            visits, **SMALL | {"baseline": "1"}, propensity=sb.Known(0.31)
        ),
        lambda visits: sb.lag_design(visits, **SMALL).fit(),
    ],
)
def test_where_it_does_not_apply(visits, fit):
    with pytest.raises(sb.SpecificationError, match="does not apply"):
        fit(visits).shared_cause_test()


@pytest.mark.parametrize(
    "main", [{"estimator": "within-panel"}, {"estimator": "drift"}, {"link": "log"}], ids=str
)
@pytest.mark.thorough
def test_any_main_fit_gives_the_test_of_the_default_one(visits, main):
    call = SMALL | {"cluster": "day // 2"}
    expected = sb.lag_effect(visits, **call).shared_cause_test()
    test = sb.lag_effect(visits, **call, **main).shared_cause_test()
    pd.testing.assert_frame_equal(test.tidy(), expected.tidy())
    assert ("compared as differences" in " ".join(repr(test).split())) == ("link" in main)


def test_the_fits_share_the_correction(visits):
    test = sb.lag_effect(visits, **SMALL, correction="fay-graubard").shared_cause_test(drift=False)
    assert test.within.df == 119
    assert test.drift is None


def test_a_missing_earlier_decision_is_filled_and_costs_no_pair(visits):
    frame = visits.assign(vertical=visits.vertical.where(visits.index % 4 > 0))
    with quietly():
        test = sb.lag_effect(frame, **SMALL).shared_cause_test(drift=False)
        filled = frame.assign(known=frame.vertical.fillna(0))
        call = SMALL | {"baseline": SMALL["baseline"] + " + history(known, 6, fill=0)"}
        assert_same(test.within, sb.lag_effect(filled, **call, estimator="within-panel"))


def test_a_cell_that_one_estimator_cannot_fit_does_not_stop_the_others(visits):
    """Panels of eight are too short for the within-panel estimator at lag 3."""
    call = VISITS | {"baseline": SMALL["baseline"], "outcomes": "minutes"}
    grid = sb.lag_effects(visits[visits.k <= 8], **call, lags=[1, 3])
    test = grid.shared_cause_test(drift=False)
    assert list(test.within.failures.lag) == [3]
    assert test.tidy().iloc[1][["within_panel", "difference", "p_value"]].isna().all()
    assert test.conclusion.iloc[1] == "unchecked"
    alone = grid.cell(lag=1).shared_cause_test(drift=False)
    assert test.p_value.iloc[0] == pytest.approx(alone.p_value.iloc[0])
    short = grid.cell(lag=3).shared_cause_test(drift=False)
    assert short.within is None
    assert "too short" in repr(short)
