"""Agreement with independent software, and with a separate derivation."""

import numpy as np
import pytest
import statsmodels.api as sm

import seqbias_jax as sb
from tests.lag import by_hand
from tests.tools import REAL, SMALL, VISITS, cases, keywords, quietly, reference


@pytest.mark.parametrize(("folder", "case"), cases())
@pytest.mark.essential
def test_reference_cases(folder, case):
    with quietly():
        fit = sb.lag_effect(sb.read_table(folder / case["data"]), **keywords(case))
    assert fit.nobs == case["nobs"]
    np.testing.assert_allclose(fit.params, case["estimate"], rtol=case["rtol"])
    np.testing.assert_allclose(fit.bse, case["std_error"], rtol=case["rtol"])


def check(fit, expected):
    np.testing.assert_allclose(fit.params, expected[0], rtol=1e-7)
    np.testing.assert_allclose(fit.bse, expected[1], rtol=1e-6)


@pytest.mark.parametrize("moderator", [None, "female"])
def test_overlap_and_efficient(visits, moderator):
    d = by_hand.pairs(visits, moderator=moderator)
    call = SMALL | {"effect": f"1 + future({moderator})" if moderator else "1"}
    check(sb.lag_effect(visits, **call, estimator="overlap"), by_hand.overlap(d))
    fit = sb.lag_effect(visits, **call, estimator="efficient", variance="future(hcc)")
    check(fit, by_hand.overlap(d, d["g"][:, [0, 4]]))


def test_trimmed(visits):
    d = by_hand.pairs(visits, moderator="female")
    fit = sb.lag_effect(visits, **SMALL, effect="1 + future(female)", trim=(0.2, 0.35))
    check(fit, by_hand.weighted(d, trim=(0.2, 0.35)))
    p = sm.Logit(d["a"], d["g"]).fit(disp=0).predict()
    assert fit.nobs == ((p >= 0.2) & (p <= 0.35)).sum() < 4000
    assert f"trimmed: {4564 - fit.nobs:,}" in fit.summary()


@pytest.mark.parametrize("slope", [1e-2, 3e-3, 2e-3, 1e-4, 1e-8])
def test_a_moderator_that_barely_predicts_the_decision(visits, slope):
    """As ξ₁ → 0, q·f comes to span x² and x³, until x³ is lost to rounding."""
    before = visits.groupby("day").vertical.shift()
    e = (before - before.mean()).fillna(0)
    frame = visits.assign(hcc=visits.hcc - ((e @ visits.hcc) / (e @ e) - slope) * e)
    fit = sb.lag_effect(frame, **SMALL, effect="1 + future(hcc)")
    d = by_hand.pairs(frame, moderator="hcc")
    powers = d["f"][:, 1:] ** np.array([2, 3] if slope > 1e-3 else [2])
    beta, errors = by_hand.weighted(d, extra=powers)
    assert (np.abs(fit.params - beta) < 1e-3 * errors).all()
    np.testing.assert_allclose(fit.bse, errors, rtol=1e-3)


def test_log_links(visits):
    fit = sb.lag_effect(visits, **SMALL, propensity_link="log")
    check(fit, by_hand.weighted(by_hand.pairs(visits), mean=np.exp))
    fit = sb.lag_effect(visits, **SMALL | {"outcome": "tests"}, link="log")
    check(fit, by_hand.weighted(by_hand.pairs(visits, "tests"), log=True))


def test_the_stack_is_in_the_users_columns(visits):
    d, fit = by_hand.pairs(visits), sb.lag_effect(visits, **SMALL)
    logit = sm.Logit(d["a"], d["g"]).fit(disp=0)
    stacked, p = fit.stacked, logit.predict()
    assert list(stacked.theta) == ["xi", "eta", "alpha", "beta"]
    np.testing.assert_allclose(stacked.theta["eta"], logit.params, rtol=1e-7)
    eta = [name for name in stacked.params.index if name.startswith("eta")]
    information = d["g"].T @ (d["g"] * (p * (1 - p))[:, None]) / 120
    np.testing.assert_allclose(stacked.bread.loc[eta, eta], -information, rtol=1e-7)
    inverse = np.linalg.inv(stacked.bread)
    covariance = inverse @ stacked.meat.to_numpy() @ inverse.T / 120
    np.testing.assert_allclose(np.sqrt(np.diag(covariance)), stacked.bse, rtol=1e-7)
    assert stacked.bse["beta[Intercept]"] == pytest.approx(by_hand.weighted(d)[1][0], rel=1e-7)


def test_selection_matches_geepack(visits):
    expected = reference("selection")
    candidates = [row["propensity"] for row in expected][::-1]
    ranked = sb.select_propensity(visits, **VISITS, candidates=candidates)
    assert ranked["propensity"].tolist() == candidates[::-1][:3] + [
        row["propensity"] for row in sorted(expected[3:], key=lambda row: row["qicu"])
    ]
    found = ranked.set_index("propensity").loc[candidates[::-1]]
    np.testing.assert_allclose(found["qicu"], [row["qicu"] for row in expected], rtol=1e-9)
    np.testing.assert_allclose(found["qic"], [row["qic"] for row in expected], atol=0.04)


@pytest.mark.skipif(not REAL.exists(), reason="no real data")
def test_hartford_stops_are_mostly_a_shared_cause():
    with quietly():
        fit = sb.lag_effect(
            sb.read_table(REAL / "hartford_stops.csv"),
            panel=["officer_id_hash", "date"],
            order="time",
            decision="citation_issued",
            outcome="citation_issued",
            baseline="subject_age + subject_sex + future(subject_age + subject_sex)",
        )
    assert "shared_cause_test" in fit.summary()
    test = fit.shuffle_test(60, seed=0)
    assert test.null_mean["Intercept"] == pytest.approx(0.587, abs=0.003)
    assert test.p_value["Intercept"] == pytest.approx(2 / 61)
