"""A fit that has little to go on says so, and one that has enough stays quiet."""

import numpy as np
import pytest
from scipy.special import expit

import seqbias_jax as sb
from tests.lag.tables import CALL, before, fit_and_warnings, summary_text, table

HALF = {"propensity": sb.Known(0.5), "numerator": sb.Known(0.5), "baseline": "1"}


def doctors(days, moderated=0):
    rng, doctor = np.random.default_rng(0), np.arange(len(days)).repeat(days)[:, None]
    x = rng.normal(size=(len(doctor), 12))
    a = rng.random(x.shape) < expit(0.6 * x - 0.3)
    y = before(x + 0.3 * a) + rng.normal(size=x.shape)
    return table(x=x, a=a, y=y, doctor=doctor, m=doctor < moderated)


def test_effective_units_have_their_closed_form():
    """With equal weights, a unit's share of a mean is its share of the pairs."""
    days = np.array([79] + [2] * 59)
    frame = doctors(days, moderated=4).assign(a=lambda d: d.k % 2)
    fit, _ = fit_and_warnings(frame, **HALF, cluster="doctor", effect="0 + C(m)")
    expected = [56, days[:4].sum() ** 2 / (days[:4] @ days[:4])]
    np.testing.assert_allclose(fit.diagnostics().effective_units, expected)
    assert "Effective units 1.2 to 56, by term" in summary_text(fit)


@pytest.mark.parametrize("estimator", ["weighted", "within-panel"])
@pytest.mark.parametrize(
    ("frame", "effect", "term"),
    [(doctors([79] + [2] * 59), "1", "Intercept"), (doctors([3] * 60, moderated=3), "m", "m")],
)
@pytest.mark.thorough
def test_few_effective_units_are_warned_of_until_the_advice_is_taken(
    frame, effect, term, estimator
):
    call = {"cluster": "doctor", "effect": effect, "estimator": estimator}
    assert f"estimate of '{term}' rests on" in fit_and_warnings(frame, **call)[1]
    assert not fit_and_warnings(frame, **call, correction="bell-mccaffrey")[1]


def test_sixty_equal_units_are_enough():
    assert not fit_and_warnings(doctors([3] * 60), cluster="doctor")[1]


def test_each_decisions_counts(visits):
    call = {"panel": "day", "decision": "vertical", "outcome": "admitted", "baseline": "1"}
    arms = sb.lag_effect(visits, **call).diagnostics().arms
    later = visits.groupby("day").admitted.shift(-1).groupby(visits.vertical)
    np.testing.assert_allclose(arms.pairs, later.count())
    np.testing.assert_allclose(arms.effective_sample_size, later.count())
    np.testing.assert_allclose(arms.outcome_mean, later.mean())
    np.testing.assert_allclose(arms.events, later.sum())


def test_a_rare_decision():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100, 20))
    frame = table(x=x, a=rng.random(x.shape) < expit(0.8 * x - 4.4), y=rng.normal(size=x.shape))
    treated = frame.a[frame.k < 20].sum()
    assert f"Only {treated} of the pairs are treated" in fit_and_warnings(frame)[1]


@pytest.mark.parametrize(("events", "hopeless"), [(0, True), (7, False)])
@pytest.mark.parametrize("flipped", [False, True])
def test_few_events_under_one_decision(events, hopeless, flipped):
    frame = doctors([3] * 60)
    after_treated = frame.groupby("day").a.shift() == 1
    frame["y"] = 1.0 * (frame.y > 1) * ~after_treated
    frame.loc[frame.index[after_treated][: 50 * events : 50], "y"] = 1
    told = fit_and_warnings(frame.assign(y=abs(flipped - frame.y)), correction="bell-mccaffrey")[1]
    assert f"is {int(not flipped)} in {f'only {events}' if events else 'none'} of the" in told
    assert ("no correction helps" in told) == hopeless


def test_a_joint_test_warns_of_too_many_restrictions():
    frame = doctors([4] * 50).assign(band=lambda d: d.k % 5)
    call = CALL | {"effect": "C(band)"}
    fit = sb.lag_effect(frame, **call, cluster="doctor")
    with pytest.warns(sb.SeqbiasWarning, match="5 restrictions"):
        fit.wald_test()
    assert fit.wald_test("Intercept").df == 1
    assert sb.lag_effect(frame, **call).wald_test().df == 5
    assert (
        sb.lag_effect(frame, **call, cluster="doctor", correction="bell-mccaffrey")
        .wald_test()
        .df_denom
        < 46
    )


@pytest.mark.parametrize("chances", [(0.1, 0.1), (0.05, 0.3)])
def test_missingness_is_counted_by_decision_and_warned_of_if_it_differs(chances):
    rng = np.random.default_rng(0)
    a = rng.random((200, 12)) < 0.5
    gone = rng.random(a.shape) < np.where(before(a), chances[1], chances[0])
    frame = table(a=a, y=np.where(gone, np.nan, rng.normal(size=a.shape)))
    fit, said = fit_and_warnings(frame, baseline="1")
    expected = [gone[:, 1:][a[:, :-1] == arm].mean() for arm in (0, 1)]
    np.testing.assert_allclose(fit.diagnostics().arms["missing"], expected)
    assert ("not comparable" in said) == (chances[0] != chances[1])


@pytest.mark.parametrize("estimator", ["weighted", "within-panel"])
def test_no_correction_silences_a_term_that_rests_on_one_unit(estimator):
    call = {"effect": "m", "estimator": estimator, "correction": "bell-mccaffrey"}
    said = fit_and_warnings(doctors([3] * 60, moderated=1), cluster="doctor", **call)[1]
    assert said.count("one independent unit") == 1


def test_solve_names_a_parameter_that_rests_on_one_unit():
    frame = doctors([1] * 60, moderated=1).assign(one=1)
    columns = {"x": ["one", "m"], "y": "y"}
    panels = sb.Panels.from_frame(frame, panel="doctor", columns=columns)
    with pytest.warns(sb.SeqbiasWarning, match=r"of 'theta\[1\]' rests on one"):
        sb.solve(sb.equations.glm("x", "y"), np.zeros(2), panels, correction="bell-mccaffrey")


@pytest.mark.parametrize(("usual", "rare"), [(0, 1), (1, 2), (5, -1)])
def test_events_are_counted_however_they_are_coded(usual, rare):
    rng = np.random.default_rng(0)
    a = rng.random((200, 12)) < 0.5
    y = np.where((before(a) == 0) & (rng.random(a.shape) < 0.02), rare, usual)
    assert f"is {rare} in none of" in fit_and_warnings(table(a=a, y=y), baseline="1")[1]
