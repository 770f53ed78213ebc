"""True effects against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import optimize
from scipy.special import expit

from seqbias_jax import DataError, SpecificationError
from seqbias_jax.simulation import (
    System,
    early_closing,
    emergency_department,
    judge,
    randomized_trial,
    simulate,
    true_lag_effect,
    true_marginal_effect,
    true_projection,
    true_total_effect,
)

BENT = early_closing(moderation=0.4, curvature=3.0)


def assert_near(result, expected, within):
    """Within four Monte Carlo errors, which must themselves be small."""
    assert (np.abs(result["truth"] - expected) <= 4 * result["mc_error"] + 1e-10).all(), result
    assert (result["mc_error"] < within).all(), result


def test_the_lag_effect_at_each_pair():
    pairs = true_lag_effect(BENT, outcome="y", panels=20, seed=3, draws=5)
    s = pairs["severity"]
    np.testing.assert_allclose(pairs["truth"], 0.5 + 0.4 * s + 3 * s**2, atol=1e-12)
    np.testing.assert_allclose(pairs["mc_error"], 0, atol=1e-12)
    table = simulate(BENT, panels=20, seed=3)
    np.testing.assert_allclose(pairs["future(load)"], table.loc[table["k"] > 1, "load"], atol=1e-12)


def test_a_noisy_lag_effect_has_the_right_error():
    pairs = true_lag_effect(judge(effect=0.2), outcome="granted", panels=50, seed=0, draws=400)
    exact = np.sqrt(0.2 * 0.8 / 400)
    assert abs(pairs["truth"].mean() - 0.2) < 4 * exact / np.sqrt(len(pairs))
    assert pairs["mc_error"].mean() == pytest.approx(exact, rel=0.02)
    assert pairs["truth"].std() == pytest.approx(exact, rel=0.07)


@pytest.mark.parametrize(("lag", "exact"), [(0, 1.5), (1, 0.4), (3, 0.1)])
@pytest.mark.thorough
def test_without_mediators_the_total_effect_is_the_lag_effect(lag, exact):
    system = randomized_trial(effect=0.4, own_effect=1.5)
    for function in (true_marginal_effect, true_total_effect):
        assert_near(function(system, outcome="y", lag=lag, panels=20, seed=0), exact, 1e-12)


def test_the_total_effect_includes_the_path_through_a_covariate():
    system, call = (
        early_closing(effect=0.5, carryover=0.3),
        {"outcome": "y", "panels": 50, "seed": 0},
    )
    assert_near(true_marginal_effect(system, **call), 0.5, 1e-12)
    assert_near(true_total_effect(system, **call), 0.8, 1e-12)


def test_the_jobs_in_between_are_held():
    system, call = judge(effect=-0.2, leniency=1), {"outcome": "granted", "lag": 2, "seed": 0}
    assert_near(true_marginal_effect(system, **call), 0, 1e-12)
    assert_near(true_total_effect(system, **call), 0.2**2, 0.001)


def test_the_jobs_own_outcome_is_held():
    class Echo(System):
        def start(self, noise):
            return 0.0

        def arrival(self, clock, state, noise):
            return jnp.where(clock.k <= 4, clock.k, jnp.inf)

        def decision(self, x, state, noise):
            return noise.bernoulli(0.5)

        def outcome(self, x, a, state, noise):
            return {"y": 3 * a + state + noise.normal()}

        def update(self, state, x, a, y):
            return 0.5 * y["y"] + a

    assert_near(true_marginal_effect(Echo(), outcome="y", panels=9, seed=0), 1, 1e-12)
    assert_near(true_total_effect(Echo(), outcome="y", panels=9, seed=0), 2.5, 1e-12)


@pytest.mark.parametrize(
    ("outcome", "held", "exact"),
    [("minutes", True, 5), ("minutes", False, 5 - 30 * 0.02), ("vertical", True, 0.02)],
)
@pytest.mark.thorough
def test_the_departments_truth(outcome, held, exact):
    system = emergency_department()
    result = true_marginal_effect(system, outcome=outcome, hold_decision=held, panels=1000, seed=0)
    assert_near(result, exact, exact / 20)
    assert system.truth == {"Intercept": 5}
    assert system.analysis["outcome"] == "minutes"
    assert system.analysis["baseline"].endswith("+ vertical)")


@pytest.mark.thorough
def test_the_projection_against_quadrature():
    s, weight = np.polynomial.legendre.leggauss(60)
    rule = expit(-0.5 + 0.5 * s + 1.5 * s**2)
    # Among pairs: a treated job is followed by another unless it is major and closes the shift.
    treated, untreated = weight * rule * (0.9 + 0.1 * np.exp(-0.5)), weight * (1 - rule)
    mass, f = treated + untreated, np.stack([np.ones_like(s), s])
    q = expit(optimize.fsolve(lambda xi: f @ (treated - mass * expit(xi @ f)), [0, 0]) @ f)
    zeta, w = 0.5 + 0.4 * s + 3 * s**2, mass * q * (1 - q)

    result = true_projection(BENT, outcome="y", effect="1 + severity", panels=16_000, seed=0)
    assert list(result.index) == ["Intercept", "severity"]
    assert_near(result, np.linalg.solve((f * w) @ f.T, (f * w) @ zeta), 0.004)
    flat = true_projection(
        BENT, outcome="y", effect="1 + severity", numerator="1", panels=16_000, seed=0
    )
    assert_near(flat, np.linalg.solve((f * mass) @ f.T, (f * mass) @ zeta), 0.004)
    assert_near(true_marginal_effect(BENT, outcome="y", seed=0), mass @ zeta / mass.sum(), 0.004)


@pytest.mark.thorough
def test_the_projections_error_is_the_jackknifes():
    model = "severity + I(severity ** 2)"
    pairs = true_lag_effect(BENT, outcome="y", panels=150, seed=0, draws=5)
    pairs = pairs.merge(simulate(BENT, panels=150, seed=0)[["shift", "k", "treated"]])

    def project(pairs):
        q = smf.logit(f"treated ~ {model}", pairs).fit(disp=False).predict()
        return np.average(pairs["truth"], weights=q * (1 - q))

    left_out = [project(pairs[pairs["shift"] != shift]) for shift in range(1, 151)]
    result = true_projection(BENT, outcome="y", numerator=model, panels=150, seed=0).iloc[0]
    assert result["truth"] == pytest.approx(project(pairs), rel=1e-8)
    assert result["mc_error"] == pytest.approx(np.sqrt(149 * np.var(left_out)), rel=0.02)


def test_a_right_effect_model_is_its_own_projection():
    effect = BENT.analysis["effect"] + " + future(load) + position()"
    result = true_projection(BENT, outcome="y", effect=effect, panels=50, seed=0)["truth"]
    assert result.to_dict() == pytest.approx(BENT.truth | {"future(load)": 0, "position()": 0})


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (true_total_effect, {"outcome": "yy"}, "Did you mean 'y'"),
        (true_total_effect, {"outcome": "treated", "lag": 0}, "on itself"),
        (true_marginal_effect, {"lag": -1}, "`lag=`"),
        (true_marginal_effect, {"by": "treated"}, "not in R_k"),
        (true_marginal_effect, {"by": "severity"}, "continuous"),
        (true_projection, {"effect": "treated"}, "parts of R_k"),
        (true_projection, {"effect": "future(y)"}, "parts of R_k"),
        (true_projection, {"effect": "major + I(1 - major)"}, "redundant"),
    ],
)
def test_a_faulty_call_is_explained(function, arguments, message):
    with pytest.raises(SpecificationError, match=message):
        function(BENT, **{"outcome": "y", "panels": 100, "seed": 0} | arguments)


def test_a_lag_longer_than_every_panel_is_an_error():
    with pytest.raises(DataError, match="Lower `lag=`"):
        true_total_effect(judge(jobs=1), outcome="granted", lag=15, panels=5, seed=0)
