"""Expressions in the place of columns, and decisions of several values."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import seqbias_jax as sb
from tests.design.log_tools import CALL, LOG, pairs_of, told
from tests.tools import assert_same, in_processes

STAY = "minutes(departure - arrival)"
RAW = LOG[["x", "disposition", "arrival", "departure"]].astype({"arrival": str, "departure": str})
AS_SAVED = CALL | {
    "panel": "date(arrival, start=12)",
    "order": "arrival",
    "decision": "disposition",
    "treated": ["admit", "icu"],
    "outcome": STAY,
}


def draws(result):
    return result.shuffle_test(3, seed=0, progress=False).draws.to_numpy()


@pytest.mark.parametrize(
    "change", [{}, {"decision": "disposition in ['admit', 'icu']", "treated": None}]
)
def test_a_raw_log_gives_what_its_prepared_table_does(change):
    prepared = sb.lag_effect(LOG, **CALL)
    fit = sb.lag_effect(RAW.sample(frac=1, random_state=0), **AS_SAVED | change)
    assert_same(fit, prepared)
    assert "in minutes" in " ".join(str(fit.summary()).split())
    # A stay moves with its job, though the arrival stays in its slot.
    assert_allclose(draws(pickle.loads(pickle.dumps(fit))), draws(prepared), atol=1e-7)


def test_the_other_calls_take_expressions():
    from sklearn.linear_model import LinearRegression, LogisticRegression

    assert_same(sb.lag_design(RAW, **AS_SAVED).fit(), sb.lag_effect(LOG, **CALL))
    learners = {"propensity_learner": LogisticRegression(), "baseline_learner": LinearRegression()}
    ranked, learned = [], []
    for frame, call in ((RAW, AS_SAVED), (LOG, CALL)):
        learned.append(sb.cross_fit(frame, **call, **learners, seed=0, progress=False))
        call = {key: call[key] for key in call.keys() - {"outcome", "baseline"}} | {
            "after_decision": call["outcome"]
        }
        ranked.append(sb.select_propensity(frame, **call, candidates=["x"], progress=False))
    assert_same(*learned)
    pd.testing.assert_frame_equal(*ranked)
    assert ranked[0].error.isna().all()


def test_a_grid_names_each_expression_once():
    call = {key: value for key, value in AS_SAVED.items() if key != "outcome"}
    grid = sb.lag_effects(
        RAW, **call, outcomes=[STAY, "minutes( departure-arrival )"], progress=False
    )
    assert grid.tidy().outcome.tolist() == [STAY]
    assert_same(grid.cell(STAY), sb.lag_effect(LOG, **CALL))


def test_a_shuffle_computes_an_expression_again():
    keywords = {"decision": "(x > 0) != past(x > 0)", "outcome": "a == past(a)", "baseline": "1"}
    jobs = pairs_of(**keywords).jobs
    permutation = np.lexsort([np.random.default_rng(0).random(len(LOG)), LOG.day])
    shuffled, frame = jobs.permuted(permutation), LOG.iloc[permutation]
    later = LOG.k.to_numpy() > 1
    assert_array_equal(shuffled.column("a == past(a)")[later], (frame.a.diff() == 0)[later])
    assert_array_equal(shuffled.decisions[later], (np.sign(frame.x).diff() != 0)[later])
    assert np.isnan(shuffled.decisions[~later]).all()


def test_a_jobs_own_stay_moves_with_it_in_a_formula():
    call = CALL | {"order": "arrival", "outcome": "x"}
    one, other = (
        sb.lag_effect(LOG, **call | {"baseline": f"past({y}, fill=0)"}) for y in ("y", STAY)
    )
    assert_allclose(draws(one), draws(other), atol=1e-7)


def test_a_column_of_exactly_that_name_wins():
    frame = LOG.assign(**{"y - x": LOG.k})
    assert_array_equal(pairs_of(frame, outcome="y - x").jobs.column("y - x"), LOG.k)


def test_pairs_are_dropped_for_the_column_that_is_missing():
    frame = LOG.assign(departure=LOG.departure.mask(LOG.k == 5))
    assert pairs_of(frame, outcome=STAY).dropped == {"missing departure": 60}
    at_the_edge = pairs_of(outcome="y - past(y, 2)")
    assert (at_the_edge.dropped, at_the_edge.notes) == ({"start of panel": 60}, ())


def test_an_undefined_value_is_refused_and_not_dropped():
    with pytest.raises(sb.DataError, match=r"log\(\) is infinite or undefined at row 1\b"):
        sb.lag_effect(LOG, **CALL | {"outcome": "log(x)"})
    with pytest.raises(sb.DataError, match=r"log\(\) is infinite or undefined at row 1\b"):
        pairs_of(decision="log(x) > 0", baseline="1")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"decision": "x > 0"}, r"'x', which makes .* past\(I\(x > 0\)\)"),
        ({"decision": "x > k", "baseline": "k + I(x**2)"}, r"I\(x \*\* 2\).* the very decision"),
        ({"outcome": STAY, "baseline": "future(arrival + departure)"}, "the outcome itself"),
        ({"outcome": STAY, "eligible": f"future({STAY}) < 20"}, "the outcome itself"),
        ({"outcome": "a == past(a)", "baseline": "future(a)"}, "the outcome itself"),
        ({"outcome": "y - past(y)", "baseline": "future(y)"}, "the outcome itself"),
        ({"outcome": "y * past(a)", "baseline": "future(y)"}, "the outcome itself"),
        ({"after_decision": "I(x + k)", "baseline": "future(x*k)"}, "known only after"),
        ({"outcome": "past(a)"}, "its own outcome"),
        ({"outcome": "future(y)"}, "raise `lag=`"),
        ({"decision": "future(x) > 0"}, "cannot hold future"),
        ({"panel": "past(day)"}, "terms along a panel"),
        ({"order": "k + position()"}, "terms along a panel"),
        ({"cluster": "streak(day)"}, "terms along a panel"),
        ({"panel": ["day", "a * 2"]}, "'a' is the decision"),
        ({"outcome": "__import__('os')"}, "not an allowed function"),
        ({"outcome": "bs(y, df=4)"}, "several columns"),
        ({"outcome": "minutes(departur - arrival)"}, "Did you mean 'departure'"),
        ({"outcome": "wait (mins)"}, r"Did you mean 'wait \(min\)'"),
        ({"outcome": "follow-up"}, "no column 'follow-up'"),
        ({"outcome": "cost ($)"}, r"no column 'cost \(\$\)'"),
        ({"outcome": "5"}, "no column '5'"),
    ],
    ids=str,
)
def test_refusals(keywords, message):
    with pytest.raises(sb.SpecificationError, match=message):
        pairs_of(LOG.assign(**{"wait (min)": 1}), **keywords)


def test_part_of_an_expression_and_its_history_may_be_read():
    assert not pairs_of(decision="x > 0", baseline="past(I(x > 0)) + past(x)").timing.following
    pairs = pairs_of(outcome=STAY, baseline=f"hour(future(arrival)) + {STAY} + x")
    assert pairs.timing.following == ("hour(future(arrival))", STAY)
    assert not pairs_of(outcome=STAY, baseline="hour(arrival)").timing.following


def test_a_job_on_neither_side_keeps_its_place_and_starts_no_pair():
    sides = {"treated": np.array(["admit", "icu"]), "untreated": "home"}
    pairs = pairs_of(decision="disposition", outcome="disposition", **sides)
    aside = LOG.disposition.isin(["transfer", "left"])
    assert_array_equal(pairs.first, np.flatnonzero(~aside & (LOG.k < 12)))
    assert_array_equal(pairs.outcomes(("disposition",))[: len(pairs), 0], LOG.a[pairs.first + 1])
    assert pairs.dropped == {"neither treated nor untreated": (aside & (LOG.k < 12)).sum()}
    assert (pairs.jobs.treated, pairs.notes) == ("admit or icu", ())
    [(_, sides)] = pairs.jobs.facts(pairs.first, 1)
    assert sides.endswith("untreated: 'home'; neither: 'left', 'transfer'")
    moved = pairs.jobs.permuted(np.arange(len(LOG)).reshape(-1, 12)[:, ::-1].ravel())
    assert_array_equal(moved.coded_decision.set_aside[:12], aside[11::-1])


def test_either_side_alone_leaves_the_rest_to_the_other():
    for sides in ({"treated": {"ICU", "admit"}}, {"untreated": ["home", "left", "transfer"]}):
        assert_array_equal(pairs_of(decision="disposition", **sides).jobs.decisions, LOG.a)
    frame = LOG.replace({"disposition": {"home": "none", "left": "NA"}})
    expected = (LOG.disposition == "icu").where(LOG.disposition != "left").astype(float)
    assert_array_equal(
        pairs_of(frame, decision="disposition", treated="icu").jobs.decisions, expected
    )


@pytest.mark.parametrize(
    ("sides", "message"),
    [
        ({}, "5 values.*`treated=`"),
        ({"treated": ["admit", "ward"]}, "`treated=` holds 'ward'"),
        ({"treated": "icu", "untreated": ["home", "icu"]}, "both hold 'icu'"),
        ({"treated": []}, "is empty"),
        ({"untreated": list(set(LOG.disposition))}, "every value"),
    ],
    ids=["none", "unknown", "overlap", "empty", "all"],
)
def test_sides_that_make_no_comparison_are_refused(sides, message):
    with pytest.raises(sb.SeqbiasError, match=message):
        pairs_of(decision="disposition", **sides)


def test_a_stray_code_in_a_yes_or_no_decision_is_questioned():
    frame = LOG.assign(a=LOG.a.mask(LOG.k == 3, 9))
    assert "yes or no but for '9'" in told(frame, treated=1)
    assert not told(frame, treated=1, untreated=[0, 9])


def test_a_comparison_with_the_decisions_own_values_is_questioned():
    frame = LOG.assign(a=LOG.index % 7 % 4)
    for outcome in ("a == 3", "a == past(a)"):
        assert "not the column's own values" in told(frame, treated=[2, 3], outcome=outcome)
        assert not told(frame, decision="a in [2, 3]", outcome=outcome)


def test_processes_agree_on_expressions():
    def work(share):
        pairs = pairs_of(share, **AS_SAVED | {"untreated": "home", "baseline": "hour(arrival)"})
        return pairs.count, pairs.jobs.facts(pairs.first, 1), pairs.jobs.unit_of(STAY)

    one = RAW[:360].replace({"disposition": {"icu": "admit"}})
    assert in_processes(work, [one, RAW[360:]]) == [work(RAW)] * 2
