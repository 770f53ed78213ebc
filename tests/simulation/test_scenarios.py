"""The scenarios' documented laws, checked with statsmodels."""

from typing import get_args

import numpy as np
import pytest
import statsmodels.formula.api as smf

from seqbias_jax import SpecificationError
from seqbias_jax.simulation import (
    early_closing,
    emergency_department,
    judge,
    potential_outcomes,
    randomized_trial,
    scenario,
    simulate,
)
from seqbias_jax.simulation._scenarios import SCENARIOS, ScenarioName


def paired(system, panels):
    table = simulate(system, panels=panels, seed=0)
    later = table.groupby(system.panel_column).shift(-1).add_prefix("next_")
    return table.join(later).dropna()


def assert_recovers(fit, expected):
    expected = np.array([expected.get(term, 0.0) for term in fit.params.index])
    assert (np.abs(fit.params - expected) < 4 * fit.bse).all(), fit.params


def test_the_department_has_the_case_studys_shape(visits):
    table = simulate("emergency-department", panels=690, seed=0)
    assert list(table) == ["day", "k", "arrival", *visits.columns[2:]]
    assert 27_000 < len(table) < 29_000
    assert table["day"].nunique() == 690
    assert (table.groupby("day")["arrival"].diff().dropna() > 0).all()
    assert table["arrival"].max() < 720
    assert (table["minutes"] > 0).all()
    for column in ("race", "complaint"):
        assert set(table[column]) == set(visits[column])


def test_routing_moves_the_census_and_the_number_of_visits():
    beds, vertical = (
        potential_outcomes(
            "emergency-department", dict.fromkeys(range(1, 200), a), panels=100, seed=0
        )
        for a in (0, 1)
    )
    assert beds["census"].mean() > vertical["census"].mean() + 5
    assert len(vertical) > 1.15 * len(beds)


def test_the_departments_effects_are_as_stated():
    system = emergency_department(
        effect=20, tests_effect=0.4, admission_effect=0.1, routing_effect=0.15
    )
    pairs = paired(system, 1500)
    adjusted = "vertical + next_age + next_hcc + next_chf + next_census + next_complaint"
    for outcome, effect in {"minutes": 20, "tests": 0.4, "admitted": 0.1, "vertical": 0.15}.items():
        own = "" if outcome == "vertical" else "+ next_vertical"
        fit = smf.ols(f"next_{outcome} ~ {adjusted} {own}", pairs).fit(cov_type="HC0")
        assert abs(fit.params["vertical"] - effect) < 4 * fit.bse["vertical"] < effect / 4


def test_leniency_looks_like_an_effect():
    def slope(system):
        fit = smf.ols("next_granted ~ granted + merit + next_merit", paired(system, 1500)).fit()
        return fit.params["granted"], fit.bse["granted"]

    estimate, error = slope(judge(effect=-0.1))
    assert abs(estimate + 0.1) < 4 * error
    estimate, error = slope(judge(effect=0, leniency=1))
    assert estimate > 10 * error


def test_the_trials_probabilities_are_its_propensity():
    pairs = paired(randomized_trial(), 1500)
    fit = smf.ols("treated ~ probability + x + next_x + k", pairs).fit(cov_type="HC0")
    assert_recovers(fit, {"probability": 1})


def test_early_closings_working_models():
    system = early_closing(
        moderation=0.4, curvature=-1, variance_slope=2, closing=0.8, carryover=0.7
    )
    pairs = paired(system, 5000).eval("square = severity ** 2")
    idle = "load + k + next_severity + next_major"
    propensity = smf.logit(f"treated ~ severity + square + major + next_load + {idle}", pairs)
    assert_recovers(
        propensity.fit(disp=False),
        {
            "Intercept": -0.5 - 0.7**2 / 2,
            "severity": 0.5,
            "square": 1.5,
            "major": -0.8,
            "next_load": 0.7,
        },
    )
    outcome = smf.ols(f"next_y ~ treated * (severity + square) + next_load + {idle}", pairs)
    outcome = outcome.fit(cov_type="HC0")
    effects = {"treated": 0.5, "treated:severity": 0.4, "treated:square": -1}
    assert_recovers(outcome, {"severity": 1, "square": 2, "next_load": 1, **effects})
    assert list(system.truth.values()) == list(effects.values())
    variance = smf.ols(
        "spread ~ next_severity + treated", pairs.assign(spread=np.log(outcome.resid**2))
    )
    assert_recovers(variance.fit(), {"Intercept": -np.euler_gamma - np.log(2), "next_severity": 2})


def test_early_closing_shortens_treated_shifts():
    never, always = (
        potential_outcomes("early-closing", dict.fromkeys(range(1, 61), a), panels=2000, seed=0)
        .groupby("shift")
        .size()
        for a in (0, 1)
    )
    assert (never == 60).all()
    hazard = 0.1 * (1 - np.exp(-0.5))
    assert abs(always.mean() - (1 - (1 - hazard) ** 60) / hazard) < 4 * always.sem()


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("judge", {"effect": 0.3}, "from -0.2 to 0.2"),
        ("judge", {"reversion": 0.1}, "`drift=`"),
        ("judge", {"effect": "big"}, "finite number"),
        ("early-closing", {"effect": np.nan}, "finite number"),
        ("judge", {"lenency": 1}, "Did you mean 'leniency'"),
    ],
)
def test_parameters_that_would_falsify_the_truth_are_refused(name, parameters, message):
    with pytest.raises(SpecificationError, match=message):
        scenario(name, **parameters)


def test_the_type_lists_the_scenarios():
    assert set(get_args(ScenarioName)) == set(SCENARIOS)


def test_a_reverting_leniency_is_stationary_and_fades_at_its_rate():
    """Rulings k cases apart have a covariance that is nearly in proportion to 0.8^k."""
    system = judge(effect=0, drift=0.6, reversion=0.2, jobs=30)
    cases = simulate(system, panels=20_000, seed=0)
    surprise = cases.granted - np.polyval(np.polyfit(cases.merit, cases.granted, 5), cases.merit)
    products = {k: surprise * surprise.groupby(cases.sitting).shift(-k) for k in (1, 4)}
    assert products[4].mean() / products[1].mean() == pytest.approx(0.8**3, abs=0.05)
    assert products[1][cases.k == 1].mean() == pytest.approx(products[1].mean(), rel=0.2)


def test_a_sitting_is_given_up_only_after_two_refusals():
    cases = simulate(judge(quitting=0.3, jobs=2000), panels=2000, seed=0)
    twice = (cases.granted == 0) & (cases.groupby("sitting").granted.shift() == 0)
    is_last = cases.sitting != cases.sitting.shift(-1)
    assert not is_last[~twice].any()
    assert is_last[twice].mean() == pytest.approx(0.3, abs=0.02)
