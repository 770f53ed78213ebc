"""The within-panel estimator. Its reference cases run with the others."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import seqbias_jax as sb
from seqbias_jax import simulation as sim
from tests.lag.tables import CALL, before, fit_and_warnings, summary_text, table
from tests.tools import REFERENCE, SMALL, VISITS, assert_same, in_processes, quietly, repeated

WITHIN = SMALL | {"estimator": "within-panel"}
FRAME = pd.read_csv(REFERENCE / "visits.csv")


@pytest.fixture(scope="module")
def plain():
    return sb.lag_effect(FRAME, **WITHIN)


def by_loops(frame, lag, window):
    """The definition, a pair at a time, for the baseline "age" and the outcome "minutes"."""
    rows, gap = [], max(lag, 1)
    for day, jobs in frame.groupby("day"):
        values = np.column_stack([jobs.age, jobs.vertical, jobs.minutes.shift(-lag)])
        usable = np.flatnonzero(np.isfinite(values).all(axis=1))
        for k in usable:
            earlier = values[usable[(usable <= k - gap) & (usable > k - gap - window)]]
            later = values[usable[(usable >= k + gap) & (usable < k + gap + window)]]
            if (b := len(earlier)) and (m := len(later)):
                z = (values[k] - earlier.mean(axis=0))[:2] * b / (b + 1) * m / (m + 1)
                rows.append([day, *z, *(values[k] - later.mean(axis=0))])
    day, z, x, y = np.split(np.array(rows), [1, 3, 5], axis=1)
    theta = np.linalg.solve(z.T @ x, z.T @ y)
    sums = pd.DataFrame(z * (y - x @ theta)).groupby(day[:, 0]).sum()
    return len(rows), theta[1, 0], np.linalg.norm(np.linalg.solve(z.T @ x, sums.T)[1])


@pytest.mark.parametrize(("lag", "window"), [(0, 2), (1, 1), (3, 10**12)])
def test_it_is_its_definition_with_missing_values_and_short_panels(lag, window):
    frame = FRAME[FRAME.k <= 1 + FRAME.day % 23].copy()
    frame.loc[frame.index[::7], "minutes"] = np.nan
    with quietly():
        fit = sb.lag_effect(frame, **WITHIN | {"baseline": "age"}, lag=lag, window=window)
    expected = by_loops(frame, lag, window)
    np.testing.assert_allclose([fit.nobs, *fit.params, *fit.bse], expected, rtol=1e-9)


@given(st.integers(0, 2**32), st.sampled_from([1.0, 1e3, 1e8]))
def test_a_constant_added_to_each_panels_outcomes_changes_nothing(plain, seed, size):
    levels = size * np.random.default_rng(seed).normal(size=121)
    moved = FRAME.assign(minutes=FRAME.minutes + levels[FRAME.day])
    assert_same(sb.lag_effect(moved, **WITHIN), plain, rtol=1e-7)


def test_what_is_constant_in_each_panel_is_absorbed_quietly(plain):
    frame = FRAME.assign(level=np.sqrt(FRAME.day) * (FRAME.k * 0.1) / FRAME.k)  # up to rounding
    call = WITHIN | {"baseline": WITHIN["baseline"] + " + level + C(day % 3)"}
    assert_same(sb.lag_effect(frame, **call), plain)


def test_a_repeated_column_is_named(plain):
    call = WITHIN | {"baseline": WITHIN["baseline"] + " + I(age + day)"}
    with pytest.warns(sb.SeqbiasWarning, match=r"Dropped 'I\(age \+ day\)'"):
        assert_same(sb.lag_effect(FRAME, **call), plain)


def test_a_panel_level_moderator_splits_the_panels():
    call = WITHIN | {"baseline": "1"}
    fit = sb.lag_effect(FRAME, **call, effect="I(day > 60)")
    halves = [
        sb.lag_effect(FRAME[own], **call).params.iloc[0]
        for own in (FRAME.day <= 60, FRAME.day > 60)
    ]
    np.testing.assert_allclose(fit.effect_at({"day": [1, 100]}).estimate, halves)


def test_a_step_is_its_own_instrument_and_the_summary_says_so(plain):
    fit = sb.lag_effect(FRAME, **WITHIN | {"baseline": WITHIN["baseline"] + " + C(k // 12)"})
    assert fit.bse.iloc[0] == pytest.approx(plain.bse.iloc[0], rel=0.05)
    assert "'C(k // 12)' change as a step" in summary_text(fit)
    assert "step" not in summary_text(plain)


def test_the_summary_and_diagnostics_give_what_applies(plain):
    text, found = summary_text(plain), plain.diagnostics()
    assert "no neighbour on one side: 240" in text  # each day's first and last pair
    assert "not doubly robust" in text
    assert found.arms.pairs.sum() == len(found.pairs) == plain.nobs
    assert len(found.influence) == 120
    assert "Propensity" not in repr(found) + text
    for call in (
        plain.sensitivity,
        lambda: found.overlap,
        lambda: sb.report.plot_overlap(plain),
        lambda: sb.report.plot_balance(plain),
    ):
        with pytest.raises(sb.SpecificationError, match="'weighted'"):
            call()


@pytest.mark.parametrize(
    "option",
    [
        {"propensity": "age"},
        {"numerator": "1"},
        {"variance": "age"},
        {"trim": (0.1, 0.9)},
        {"link": "log"},
        {"propensity_link": "log"},
        {"window": 0},
        {"window": 3, "estimator": "overlap"},
    ],
    ids=str,
)
def test_an_option_with_no_meaning_is_refused(option):
    with pytest.raises(sb.SpecificationError, match=f"`{next(iter(option))}=`"):
        sb.lag_effect(FRAME, **WITHIN | option)


@pytest.mark.parametrize(
    ("frame", "change", "message"),
    [
        (FRAME[FRAME.k <= 3], {}, "too short.*at least 4 jobs"),
        (FRAME.assign(vertical=FRAME.day % 2), {}, "decision 'vertical' never varies within"),
        (FRAME.assign(minutes=FRAME.day / 7), {}, "outcome 'minutes' never varies within"),
        (
            FRAME.assign(copy=FRAME.vertical + FRAME.day),
            {"baseline": "copy"},
            "The effect cannot be",
        ),
        (FRAME[FRAME.k <= 4], {"baseline": "history(vertical, 2, fill=0)"}, "that much history"),
    ],
)
def test_data_that_cannot_answer_say_why(frame, change, message):
    with pytest.raises(sb.DataError, match=message):
        sb.lag_effect(frame, **WITHIN | {"baseline": "1"} | change)


def test_weak_instruments_are_named():
    """A decision that nearly always switches just once in a panel is all but a step."""
    rng = np.random.default_rng(0)
    a = (np.arange(12) >= rng.integers(2, 10, (200, 1))) ^ (rng.random((200, 12)) < 0.002)
    frame = table(a=a, x=rng.normal(size=a.shape), y=rng.normal(size=a.shape))
    told = fit_and_warnings(frame, estimator="within-panel")[1]
    assert "estimate of 'Intercept' is unreliable" in told


def test_replicates_and_the_jackknife_are_refits(plain):
    counts = np.random.default_rng(0).integers(0, 3, 120)
    draws = plain.bootstrap(weights=[counts]).draws
    expected = sb.lag_effect(repeated(FRAME, "day", counts), **WITHIN).params
    np.testing.assert_allclose(draws.iloc[0], expected, rtol=1e-6)
    few = FRAME[FRAME.day <= 8]
    with quietly():
        refits = [
            sb.lag_effect(few[few.day != day], **WITHIN).params.iloc[0] for day in range(1, 9)
        ]
        fit = sb.lag_effect(few, **WITHIN, correction="jackknife")
    assert fit.bse.iloc[0] == pytest.approx(np.std(refits) * np.sqrt(7))


def test_grids_pickles_and_streaming_agree(plain):
    shared = VISITS | {"baseline": WITHIN["baseline"], "estimator": "within-panel"}
    grid = sb.lag_effects(FRAME, **shared, outcomes=["minutes", "tests"], lags=[1, 2])
    assert_same(grid.cell("minutes", 1), plain)
    assert_same(grid.cell("tests", 2), sb.lag_effect(FRAME, **shared, outcome="tests", lag=2))
    assert_same(sb.lag_effect(FRAME, **WITHIN, device_memory=2e5), plain)
    loaded = pickle.loads(pickle.dumps(plain))
    assert loaded.summary() == plain.summary()
    np.testing.assert_allclose(loaded.stacked.bse["beta[Intercept]"], plain.bse.iloc[0])


def test_processes_build_the_design_of_one():
    keywords = WITHIN | {"baseline": "age + I(k > 15) + I(k * (day % 2))", "window": 4}
    estimator, estimand = sb.lag.check_keywords(keywords)

    def estimate(*designs):
        x, z = ([np.hstack([d.real(p + k) for k in "gf"]) for d in designs] for p in ("", "z_"))
        x, z, y = map(
            np.vstack, (x, z, [design.y_by_outcome[: len(design.pairs)] for design in designs])
        )
        return designs[0].bases["f"].to_raw @ np.linalg.solve(z.T @ x, z.T @ y)[-1]

    def design(frame):
        chosen = sb.lag.fitting.choose_pairs(
            estimator, estimator.options.arrange(frame), [estimand]
        )
        return sb.lag.fitting.build_design(estimator, chosen)

    shares = in_processes(design, [FRAME[FRAME.day % 2 == rank] for rank in (0, 1)])
    np.testing.assert_allclose(estimate(*shares), sb.lag_effect(FRAME, **keywords).params)


@pytest.mark.parametrize(
    "system",
    [sim.judge(leniency=1.0, drift=0.2), sim.emergency_department(daily_load=10.0)],
    ids=["judge", "department"],
)
def test_it_finds_the_truth_that_a_shared_cause_hides(system):
    pooled = sb.lag_effect(sim.simulate(system, panels=700, seed=0), **system.analysis)
    test = pooled.shared_cause_test(drift=False)
    assert pooled.params.iloc[0] > system.effect + 4 * pooled.bse.iloc[0]
    assert abs(test.within.params.iloc[0] - system.effect) < 3 * test.within.bse.iloc[0]
    assert test.p_value.iloc[0] < 0.001
    assert "drift could have caused that" in " ".join(repr(test).split())
    assert "shared_cause_test()" in summary_text(pooled)


def test_a_study_drops_the_options_that_it_would_inherit():
    own = {
        "within": {
            "estimator": "within-panel",
            "baseline": "x + future(x) + history(treated, 3, fill=0)",
        }
    }
    row = sim.study("randomized-trial", estimators=own, panels=60, runs=10, seed=0).iloc[0]
    assert row.failures == 0
    assert abs(row.bias) < 4 * row.bias_mc


def test_no_hint_comes_when_only_the_outcome_differs_between_panels():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 12))
    a = rng.random(x.shape) < expit(x)
    y = before(a) + rng.normal(size=(200, 1)) + rng.normal(size=x.shape)
    assert "shared_cause" not in summary_text(sb.lag_effect(table(x=x, a=a, y=y), **CALL))
