"""The bootstrap, the corrections and the shuffle test, on lag effects."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import seqbias_jax as sb
from seqbias_jax import simulation as sim
from tests.tools import REFERENCE, SMALL, VISITS, keywords, quietly, reference, repeated

FRAME = pd.read_csv(REFERENCE / "visits.csv")
COUNTS = np.random.default_rng(0).multinomial(120, np.full(120, 1 / 120), size=3)


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"effect": "1 + future(female)"},
        pytest.param({"effect": "1 + future(hcc)"}, marks=pytest.mark.thorough),
        pytest.param({"estimator": "efficient"}, marks=pytest.mark.thorough),
        pytest.param({"trim": (0.2, 0.35)}, marks=pytest.mark.thorough),
    ],
    ids=str,
)
def test_a_replicate_equals_a_fit_on_duplicated_panels(change):
    fit = sb.lag_effect(FRAME, **SMALL | change)
    draws = fit.bootstrap(weights=COUNTS).draws
    for counts, (_, draw) in zip(COUNTS, draws.iterrows(), strict=True):
        fresh = sb.lag_effect(repeated(FRAME, "day", counts), **SMALL | change)
        assert (np.abs(draw - fresh.params) < 1e-4 * fit.bse).all()


@pytest.mark.thorough
def test_strict_promotion_changes_nothing():
    def draws():
        fit = sb.lag_effect(FRAME, **SMALL, effect="1 + future(hcc)")
        return fit.bootstrap(weights=COUNTS).draws

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        strict = draws()
    pd.testing.assert_frame_equal(strict, draws())


@pytest.mark.thorough
def test_a_replicate_in_which_a_column_of_qf_vanishes():
    """With days 1 to 60 alone, the moderator does not predict the decision at all."""
    before = FRAME.groupby("day").vertical.shift().where(FRAME.day <= 60)
    e = (before - before.mean()).fillna(0)
    frame = FRAME.assign(hcc=FRAME.hcc - (e @ FRAME.hcc) / (e @ e) * e)
    call = SMALL | {"effect": "1 + future(hcc)", "link": "log"}
    fit, fresh = sb.lag_effect(frame, **call), sb.lag_effect(frame[frame.day <= 60], **call)
    [draw] = fit.bootstrap(weights=[np.arange(120) < 60]).draws.to_numpy()
    assert (np.abs(draw - fresh.params) < 1e-4 * fit.bse).all()


def test_clusters_are_what_is_resampled():
    frame = FRAME.assign(week=FRAME.day % 60)
    fit = sb.lag_effect(frame, **SMALL, cluster="week")
    [draw] = fit.bootstrap(weights=[COUNTS[0, :60]]).draws["Intercept"]
    fresh = sb.lag_effect(
        repeated(frame, "week", COUNTS[0, :60]), **SMALL | {"panel": ["week", "day"]}
    )
    assert draw == pytest.approx(fresh.params.iloc[0], abs=1e-4 * fit.bse.iloc[0])


def test_a_lost_baseline_level_is_solved_and_a_lost_effect_level_is_counted():
    frame = FRAME.assign(rare=FRAME.day.isin([1, 2]) * 1)
    weights = np.ones((2, 120), int)
    weights[0, :2] = 0
    fit = sb.lag_effect(frame, **SMALL | {"baseline": SMALL["baseline"] + " + rare"})
    found = fit.bootstrap(weights=weights)
    fresh = sb.lag_effect(frame[frame.day > 2], **SMALL)
    assert found.failed == 0
    assert found.draws.iloc[0, 0] == pytest.approx(fresh.params.iloc[0], abs=1e-4 * fit.bse.iloc[0])
    with pytest.warns(sb.SeqbiasWarning, match="effective ones"):
        fit = sb.lag_effect(frame, **SMALL, effect="1 + rare")
    with pytest.warns(sb.SeqbiasWarning, match="1 of 2 bootstrap replicates failed"):
        found = fit.bootstrap(weights=weights)
    assert (found.failed, found.draws.index.tolist()) == (1, [1])


def test_a_replicate_that_separates_is_counted():
    rare = (FRAME.day == 1) & (FRAME.vertical == 1) | (FRAME.day == 2) & (FRAME.vertical == 0)
    fit = sb.lag_effect(
        FRAME.assign(rare=rare), **SMALL | {"baseline": SMALL["baseline"] + " + rare"}
    )
    with pytest.warns(sb.SeqbiasWarning, match="2 of 3 bootstrap replicates failed"):
        assert fit.bootstrap(weights=1 - np.eye(3, 120)).draws.index.tolist() == [2]


def test_a_grids_replicates_are_its_cells():
    frame = FRAME.assign(tests=FRAME.tests.where(FRAME.day != 1))
    with quietly():
        grid = sb.lag_effects(
            frame, **VISITS, baseline=SMALL["baseline"], outcomes=["minutes", "tests"]
        )
    draws = grid.bootstrap(weights=COUNTS).draws
    own = grid.cell("tests").bootstrap(weights=COUNTS[:, 1:]).draws
    np.testing.assert_allclose(draws.iloc[:, 1], own.iloc[:, 0])
    band = grid.bootstrap(2000, seed=0, method="multiplier").conf_int(simultaneous=True)
    widths = [np.diff(limits, axis=1) for limits in (band, grid.conf_int(simultaneous=True))]
    np.testing.assert_allclose(*widths, rtol=0.06)


@pytest.mark.thorough
def test_the_corrections_stay_near_the_jackknife_with_a_continuous_moderator():
    [case] = [case for case in reference("cases") if case["name"] == "minutes-hcc-lag1"]
    for correction, rtol in {"jackknife": 2e-3, "mancl-derouen": 0.1, "fay-graubard": 0.1}.items():
        fit = sb.lag_effect(FRAME, **keywords(case), correction=correction)
        np.testing.assert_allclose(fit.bse, [3.63, 3.12], rtol=rtol)
    assert fit.df == 118
    assert fit.pvalues.iloc[0] == pytest.approx(2 * stats.t.sf(fit.tidy().statistic[0], 118))
    assert fit.df_resid == 118
    assert fit.tvalues.iloc[0] == pytest.approx(fit.params.iloc[0] / fit.bse.iloc[0])


def test_the_jackknife_is_the_spread_of_refits():
    frame = FRAME[FRAME.day <= 12]
    fit = sb.lag_effect(frame, **SMALL, correction="jackknife")
    with quietly():
        refits = [sb.lag_effect(frame[frame.day != day], **SMALL).params for day in range(1, 13)]
    assert fit.bse.iloc[0] == pytest.approx(np.sqrt(11) * np.std(refits), rel=1e-6)


def test_a_shuffle_is_a_refit_on_permuted_jobs():
    """With two jobs a panel and one such panel free to move, there are only two orders."""
    copies = FRAME[FRAME.k == 1].loc[lambda f: f.index.repeat(2)].assign(k=[1, 2] * 120)
    free = FRAME.head(2).assign(day=0, vertical=[1, 0])
    frame, call = pd.concat([copies, free]), SMALL | {"baseline": "age"}
    swapped = pd.concat([copies, free.assign(k=[2, 1])])
    expected = sorted(sb.lag_effect(f, **call).params.iloc[0] for f in (frame, swapped))
    test = sb.lag_effect(frame, **call).shuffle_test(30, seed=0)
    np.testing.assert_allclose(np.unique(test.draws.round(9)), expected, atol=1e-8)
    ties = np.isclose(test.draws.iloc[:, 0], test.tidy().estimate[0]).sum()
    assert test.p_value.iloc[0] == pytest.approx(min(1, 2 * (1 + ties) / 31))
    assert repr(pickle.loads(pickle.dumps(test))) == repr(test)


@pytest.mark.thorough
def test_the_shuffle_test_holds_its_level_under_a_shared_cause_and_finds_an_effect():
    def run(number, effect):
        judge = sim.judge(effect=effect, leniency=1.0, jobs=20)
        fit = sb.lag_effect(sim.simulate(judge, panels=80, seed=0, run=number), **judge.analysis)
        return fit.pvalues.iloc[0], fit.shuffle_test(19, seed=number).p_value.iloc[0], fit

    naive, shuffled, fits = zip(*(run(number, 0.0) for number in range(40)), strict=True)
    assert np.mean(np.array(naive) <= 0.1) > 0.7
    assert np.sum(np.array(shuffled) <= 0.1) <= stats.binom.ppf(0.995, 40, 0.1)
    assert all("shared_cause_test" in fit.summary() for fit in fits)
    assert all(run(number, 0.2)[1] <= 0.1 for number in range(5))


def test_the_shuffle_test_needs_a_lag():
    with pytest.raises(sb.SpecificationError, match="1 or more"):
        sb.lag_effect(FRAME, **SMALL | {"baseline": "age"}, lag=0).shuffle_test(seed=0)


@pytest.mark.thorough
def test_a_grids_bootstrap_equals_each_cells_own(visits):
    call = {key: value for key, value in SMALL.items() if key != "outcome"}
    grid = sb.lag_effects(visits, **call, outcomes=["minutes", "tests"], effects=["1", "hcc"])
    together = grid.bootstrap(70, seed=1).draws
    for outcome, lag, effect in together.columns.droplevel("term").unique():
        fit = sb.lag_effect(visits, **call, outcome=outcome, effect=effect, devices=1)
        own = together.xs((outcome, lag, effect), axis=1)
        assert (abs(own - fit.bootstrap(70, seed=1).draws) < 2e-3 * fit.bse).all(axis=None)
