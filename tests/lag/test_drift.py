"""The drift estimator. Its tables are small, so that they all share their programs."""

import pickle
import re

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import erfcx, log_ndtr, ndtr

import seqbias_jax as sb
from seqbias_jax.engine._programs._program_names import program_name
from seqbias_jax.equations._drift import log_probit
from seqbias_jax.lag.estimators.drift import _state
from seqbias_jax.lag.fitting import Options
from tests.lag import drift_by_hand
from tests.lag.tables import CALL, before, fit_and_warnings, summary_text, table
from tests.tools import assert_same, cases, quietly

DRIFT = CALL | {"estimator": "drift"}


def simulated(panels=60, jobs=20, level=0.6, drift=0.6, effect=0.0, lingering=0.0, seed=0):
    """Arrays of panels × jobs. The last two decisions move the next one and its outcome."""
    rng = np.random.default_rng(seed)
    x, a = rng.normal(size=(panels, jobs)), np.zeros((panels, jobs + 2))
    state = drift * rng.normal(size=x.shape)
    for k in range(1, jobs):
        state[:, k] = 0.9 * state[:, k - 1] + np.sqrt(0.19) * state[:, k]
    state += level * rng.normal(size=(panels, 1))
    for k in range(jobs):
        recent = effect * (a[:, k + 1] - 0.5) + lingering * (a[:, k] - 0.5)
        a[:, k + 2] = rng.random(panels) < ndtr(x[:, k] / 2 + state[:, k] + recent)
    a = a[:, 2:]
    return {"a": a, "x": x, "y": x + state + before(a) + rng.normal(size=x.shape)}


FRAME = table(**simulated())


@pytest.fixture(scope="module")
def plain():
    return sb.lag_effect(FRAME, **DRIFT)


@pytest.mark.parametrize(("folder", "case"), cases(["drift"]))
@pytest.mark.thorough
def test_reference_cases(folder, case):
    with quietly():
        fit = sb.lag_effect(sb.read_table(folder / case["data"]), **case["call"])
    assert fit.nobs == case["nobs"]
    assert (np.abs(fit.params - case["estimate"]) < case["rtol"] * fit.bse).all()
    np.testing.assert_allclose(fit.bse, case["std_error"], rtol=case["rtol"])
    found = fit.diagnostics().drift[["level", "walk", "drift", "half_life"]]
    np.testing.assert_allclose(found, case["level_walk_drift_half_life"], rtol=case["rtol"])


@pytest.mark.essential
@pytest.mark.parametrize("lag", [0, 3])
def test_it_is_its_definition_with_missing_values_and_jobs_that_are_set_aside(lag):
    columns, rng = simulated(), np.random.default_rng(1)
    for values in columns.values():
        values[rng.random(values.shape) < 0.05] = np.nan
    columns["y"][:8] = np.nan  # these panels have no pair, and still inform step 1
    aside = rng.random(columns["a"].shape) < 0.05
    frame = table(**columns | {"a": np.where(aside, 2, columns["a"])})
    columns["a"][aside] = np.nan
    with quietly():
        fit = sb.lag_effect(frame, **DRIFT, lag=lag, treated=1, untreated=0)
    beta, state = drift_by_hand.estimate(**columns, lag=lag)
    assert abs(fit.params.iloc[0] - beta) < 1e-4 * fit.bse.iloc[0]
    np.testing.assert_allclose(fit.diagnostics().drift, state, rtol=1e-4)
    assert (fit.n_panels, fit.n_clusters) == (52, 60)


def test_the_probits_derivatives_are_right_far_into_both_tails():
    z = np.array([-500, -40, -30.001, -29.999, -5, 0, 5, 40.0])
    ratio = np.sqrt(2 / np.pi) / erfcx(-z / np.sqrt(2))
    with jax.enable_x64(True):
        value, slope = jax.jit(jax.vmap(jax.value_and_grad(log_probit)))(z)
        bend = jax.jit(jax.vmap(jax.grad(jax.grad(log_probit))))(z)
    np.testing.assert_allclose(value, log_ndtr(z), rtol=1e-8, atol=1e-300)
    np.testing.assert_allclose(slope, ratio, rtol=1e-9, atol=1e-300)
    np.testing.assert_allclose(bend, -ratio * (ratio + z), rtol=1e-6, atol=1e-300)


@settings(max_examples=5)
@given(st.floats(1e-3, 1e3), st.floats(-1e4, 1e4), st.integers(0, 2**32))
def test_units_origins_and_the_order_of_rows_change_nothing(plain, scale, origin, seed):
    moved = FRAME.assign(x=scale * FRAME.x + origin, y=FRAME.y + origin)
    shuffled = moved.sample(frac=1, random_state=np.random.default_rng(seed))
    assert_same(sb.lag_effect(shuffled, **DRIFT, order="k"), plain, rtol=1e-5)


def test_naming_the_other_decision_treated_changes_only_the_sign(plain):
    assert_same(sb.lag_effect(FRAME.assign(y=-FRAME.y), **DRIFT, treated=0), plain, rtol=1e-5)


def test_a_grid_solves_step_one_once_and_its_cells_are_the_single_fits(plain, monkeypatch):
    solved = []
    monkeypatch.setattr(_state, "_fit", lambda *x, fit=_state._fit: solved.append(1) or fit(*x))
    call = {key: DRIFT[key] for key in ("panel", "decision", "baseline", "estimator")}
    grid = sb.lag_effects(FRAME, **call, outcomes="y", lags=[2, 1])
    grid.shared_cause_test()
    assert len(solved) == 1
    assert_same(grid.cell(lag=1), plain)


def test_the_stack_is_at_its_root_and_labels_step_one(plain):
    stacked = plain.stacked
    assert stacked.bse["beta[Intercept]"] == pytest.approx(plain.bse.iloc[0], rel=1e-7)
    assert np.exp(stacked.params["state[log(drift)]"]) == plain.diagnostics().drift["drift"]
    assert {"eta[x]", "eta[previous decision]", "gamma[level]"} <= set(stacked.params.index)
    # The penalty is not in the meat, so the units' sums for the state balance its pull.
    sums = -stacked.influence.sum().to_numpy() @ stacked.bread.to_numpy().T
    state = stacked.params.filter(like="state[")
    pull = (state - drift_by_hand.TYPICAL) / 1.5**2
    np.testing.assert_allclose(pd.Series(sums, stacked.params.index)[state.index], pull, atol=1e-5)


@pytest.mark.thorough
def test_a_replicate_is_the_fit_of_its_panels():
    """With no covariate, only the weak penalty on η depends on which panels were drawn."""
    call = DRIFT | {"baseline": "1"}
    frame = FRAME[FRAME.day < 12]
    fit = sb.lag_effect(frame, **call, correction="jackknife")
    with quietly():
        refits = [sb.lag_effect(frame[frame.day != i], **call) for i in range(12)]
    spread = np.std([each.params.iloc[0] for each in refits]) * np.sqrt(11)
    assert fit.bse.iloc[0] == pytest.approx(spread, rel=2e-3)


def test_rare_levels_and_a_factor_that_is_constant_in_each_panel_do_not_stop_it(plain):
    frame = FRAME.assign(kind="usual", ward=FRAME.day % 3)
    frame.loc[FRAME.index[FRAME.a == 1][[5, 200]], "kind"] = "always treated"
    frame.loc[FRAME.k.idxmax(), "kind"] = "only at a last job"
    fit, said = fit_and_warnings(frame, estimator="drift", baseline="x + kind + C(ward)")
    assert not said
    assert abs(fit.params.iloc[0] - plain.params.iloc[0]) < 0.5 * plain.bse.iloc[0]


def test_a_term_may_be_undefined_where_no_pair_is_eligible():
    frame = FRAME.assign(size=np.exp(FRAME.x).where(FRAME.k != 7, 0))
    fit = sb.lag_effect(frame, **DRIFT | {"baseline": "log(size)"}, eligible="size > 0")
    with quietly():
        assert_same(fit, sb.lag_effect(FRAME.assign(x=FRAME.x.where(FRAME.k != 7)), **DRIFT), 1e-6)


@pytest.mark.parametrize(
    ("level", "drift", "words"),
    [
        (0.0, 0.0, ["too small to measure", "none that can be measured"]),
        (0.8, 0.8, ["panels differ by about", "which halve in"]),
    ],
)
def test_the_summary_says_what_step_one_found(level, drift, words):
    fit = sb.lag_effect(table(**simulated(250, 60, level, drift)), **DRIFT)
    for expected in (*words, "not doubly robust", "addition to the paper"):
        assert expected in summary_text(fit)
    assert summary_text(pickle.loads(pickle.dumps(fit))) == summary_text(fit)
    assert abs(fit.params.iloc[0] - 1) < 3 * fit.bse.iloc[0]


def test_a_lingering_effect_is_noted_until_it_is_in_the_baseline():
    frame, call = table(**simulated(250, 40, lingering=-0.6)), DRIFT | {"outcome": "a"}
    assert "history(a, 1, fill=0)" in summary_text(sb.lag_effect(frame, **call))
    followed = sb.lag_effect(frame, **call | {"baseline": "x + history(a, 2, fill=0)"})
    assert "in no formula" not in summary_text(followed)


def test_it_does_not_apply_beside_a_running_tally():
    steps = 2 * FRAME.a - 1
    frame = FRAME.assign(tally=steps.groupby(FRAME.day).cumsum() - steps)
    _, said = fit_and_warnings(frame, estimator="drift", baseline="tally")
    assert "does not apply" in said
    assert "running tally" in said


def own_effect(size):
    """A decision moves only its own job's outcome, and a level moves both."""
    rng = np.random.default_rng(0)
    level, x = rng.normal(size=(250, 1)), rng.normal(size=(250, 40))
    a = x + level / 2 + rng.normal(size=x.shape) > 0
    y = size * a + level + rng.normal(size=x.shape) / 2
    return table(a=a, x=x, y=y, last_y=before(y))


@pytest.mark.parametrize("term", ["past(y)", "last_y"])
@pytest.mark.parametrize("size", [0, 2])
@pytest.mark.thorough
def test_it_does_not_apply_if_running_means_carry_earlier_decisions(term, size):
    """With a size of 2 the estimate is ten standard errors from the true 0."""
    _, said = fit_and_warnings(own_effect(size), estimator="drift", baseline=f"x + {term}")
    assert (f"running means of '{term}'" in said) == bool(size)


def test_pairs_that_are_chosen_by_their_own_result_support_nothing():
    with quietly():
        test = sb.lag_effect(own_effect(2), **CALL, eligible="y < 1").shared_cause_test()
    assert test.conclusion.iloc[0] == "unchecked"


def test_an_outlier_does_not_change_the_level_in_points():
    frame = table(**simulated(250, 60, 0.8, 0.8))
    lines = [
        re.search(r"differ by about (\d+) points", summary_text(sb.lag_effect(each, **DRIFT)))
        for each in (frame, frame.assign(x=frame.x.mask(frame.index == frame.a.idxmax(), 9999)))
    ]
    assert abs(int(lines[0][1]) - int(lines[1][1])) <= 1


def test_it_does_not_apply_to_a_decision_that_is_a_streak():
    call = {"decision": "a + past(a)", "treated": 2, "untreated": 0}
    _, said = fit_and_warnings(FRAME, estimator="drift", **call)
    assert "does not apply" in said


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (FRAME[FRAME.k <= 2], "nothing to compare"),
        (FRAME.assign(a=FRAME.k > FRAME.day % 9), "never switches from treated to untreated"),
        (FRAME.assign(a=FRAME.k < FRAME.day % 9), "never switches from untreated to treated"),
    ],
)
def test_data_that_it_cannot_use(frame, message):
    with pytest.raises(sb.DataError, match=message):
        sb.lag_effect(frame, **DRIFT)


@pytest.mark.parametrize("option", [{"window": 3}, {"propensity": "x"}, {"link": "log"}])
def test_keywords_that_it_refuses(option):
    with pytest.raises(sb.SpecificationError, match=next(iter(option))):
        sb.lag_effect(FRAME, **DRIFT, **option)


def test_it_refuses_several_processes():
    options = Options.of({k: v for k, v in DRIFT.items() if k != "outcome"} | {"distributed": True})
    with pytest.raises(sb.SpecificationError, match="one process"):
        sb.lag.estimators.Drift(options)


def test_its_programs_can_be_kept_on_disk(plain):
    assert program_name(plain._cell.solution.problem.padded.system.traced) is not None
