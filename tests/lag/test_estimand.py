"""A summary says what was estimated, and the data are heard when they contradict the call."""

import numpy as np
import pytest
from scipy.special import expit

import seqbias_jax as sb
from tests.lag.tables import CALL, before, fit_and_warnings, summary_text, table

RNG = np.random.default_rng(0)
X, NOISE, OTHER = RNG.normal(size=(3, 400, 20))
UNIFORM = RNG.random(X.shape)
A = expit(0.6 * X - 0.3) > UNIFORM
PLAIN = table(x=X, a=A, y=before(X + 0.3 * A) + NOISE, p=expit(0.6 * X - 0.3))


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ({}, "averaged over all usable pairs."),
        ({"estimator": "overlap"}, "more weight on those that could have had either decision"),
        ({"estimator": "efficient"}, "taken to follow the effect model in all usable pairs"),
        ({"trim": (0.2, 0.8)}, "over the pairs whose propensity is from 0.2 to 0.8."),
    ],
)
def test_the_lead_names_the_population(option, words):
    assert words in summary_text(sb.lag_effect(PLAIN, **CALL, **option))


@pytest.mark.parametrize("numerator", ["x", sb.Known("p")])
@pytest.mark.thorough
def test_a_numerator_that_reads_more_than_the_effect(numerator):
    fit, told = fit_and_warnings(PLAIN, numerator=numerator)
    assert "`numerator=` reads columns that `effect=` does not" in told
    assert "more weight where the numerator is near one half" in summary_text(fit)
    assert not fit_and_warnings(PLAIN, numerator=numerator, effect="x")[1]


@pytest.mark.parametrize("wrong", [0.5, "1 - p", "0.43 + (p - 0.43) / 3"])
def test_a_known_probability_that_the_decisions_contradict(wrong):
    assert "contradict the known" in fit_and_warnings(PLAIN, propensity=sb.Known(wrong))[1]


def test_a_known_probability_with_a_term_that_the_decision_moves():
    frame, known = PLAIN.assign(m=(before(A) + OTHER).ravel()), sb.Known("p")
    assert (
        "predicts 'future(m)'" in fit_and_warnings(frame, baseline="future(m)", propensity=known)[1]
    )
    assert not fit_and_warnings(frame, baseline="m + future(x)", propensity=known)[1]


def test_earlier_decisions_that_matter_are_pointed_out_until_they_are_added():
    a = np.full((400, 22), 0.5)
    for k in range(2, 22):
        a[:, k] = UNIFORM[:, k - 2] < 0.5 - 0.15 * (a[:, k - 1] - 0.5) - 0.3 * (a[:, k - 2] - 0.5)
    frame, advice = table(a=a[:, 2:]), "history(a, 1, fill=0)"
    assert advice in summary_text(sb.lag_effect(frame, **CALL | {"outcome": "a", "baseline": "1"}))
    fit = sb.lag_effect(frame, **CALL | {"outcome": "a", "baseline": advice})
    assert "Earlier decisions" not in summary_text(fit)
    assert abs(fit.params.iloc[0] + 0.15) < 3 * fit.bse.iloc[0]


def test_earlier_decisions_that_reach_only_the_outcome_are_no_concern():
    frame = PLAIN.assign(y=PLAIN.y + before(A, 2).ravel())
    assert "Earlier decisions" not in summary_text(sb.lag_effect(frame, **CALL))


def test_confounding_of_a_moderator_multiplies_its_column():
    """Taking c·m·(A − p) off the outcome takes about c off the interaction."""
    frame = PLAIN.assign(
        m=1.0 * (OTHER > 0).ravel(), y=(before(X + 0.4 * A * (OTHER > 0)) + NOISE).ravel()
    )
    fit = sb.lag_effect(frame, **CALL, effect="m")
    curve = fit.sensitivity(term="m")
    np.testing.assert_allclose(curve.tidy().slope, -1, rtol=0.01)
    assert curve.null_point == pytest.approx(fit.params["m"], rel=0.01)


@pytest.mark.parametrize(
    ("call", "warned", "noted"),
    [
        ({"baseline": "y"}, True, "direct effect"),
        ({"baseline": "1", "eligible": "y > 0"}, True, "direct effect"),
        ({"baseline": "future(y, 1)", "lag": 2}, True, "direct effect"),
        ({"baseline": "x", "after_decision": "x"}, True, "direct effect"),
        ({"baseline": "future(a)"}, False, "A later job's decision is held fixed"),
        ({"baseline": "past(y)"}, False, None),
        ({"baseline": "1", "estimator": "efficient", "variance": "y + future(x)"}, False, None),
    ],
)
@pytest.mark.thorough
def test_what_follows_the_decision_is_told_by_its_kind(call, warned, noted):
    rng = np.random.default_rng(0)
    x, y, noise = rng.normal(size=(3, 100, 20))
    fit, said = fit_and_warnings(table(a=noise > 0, x=x, y=y), **call)
    assert ("creates an effect where there is none" in said) == warned
    assert noted in summary_text(fit) if noted else "direct effect" not in summary_text(fit)


def test_a_known_probability_that_ignores_an_adjusted_term():
    frame = table(x=X, a=expit(X) > UNIFORM, y=NOISE)
    assert "also depend on 'x'" in fit_and_warnings(frame, propensity=sb.Known(0.5))[1]


@pytest.mark.parametrize(("baseline", "noted"), [("x", True), ("x + past(a, fill=0)", False)])
def test_a_within_panel_fit_notes_an_earlier_decision_that_matters(baseline, noted):
    a = UNIFORM < 0.5
    frame = table(x=X, a=a, y=0.5 * before(a) + NOISE + OTHER[:, :1])
    fit, _ = fit_and_warnings(frame, lag=0, baseline=baseline, estimator="within-panel")
    assert ("Consider adding history(a" in summary_text(fit)) == noted
