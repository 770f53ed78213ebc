"""`link="logit"`."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

import seqbias_jax as sb

CALL = {"panel": "panel", "order": "k", "decision": "a", "outcome": "y", "lag": 0, "link": "logit"}


def simulated():
    rng = np.random.default_rng(0)
    panel, k = np.divmod(np.arange(1200), 15)
    x, z, s = rng.normal(size=1200), rng.normal(size=1200), rng.integers(2, size=1200)
    a = (rng.random(1200) < expit(x / 2)).astype(int)
    y = (rng.random(1200) < expit(x + 0.7 * a)).astype(int)
    site = rng.choice(["east", "north", "west"], 1200)
    return pd.DataFrame(
        {"panel": panel, "k": k, "x": x, "z": z, "s": s, "a": a, "y": y, "site": site}
    )


JOBS = simulated()


@pytest.mark.parametrize("outcome", [JOBS.y, (JOBS.y + JOBS.s) / 2], ids=["0/1", "shares"])
def test_overlap_is_logistic_regression_with_the_propensity_as_a_term(outcome):
    fit = sb.lag_effect(JOBS.assign(y=outcome), **CALL, baseline="x", estimator="overlap")
    g = sm.add_constant(JOBS[["x"]])
    columns = g.assign(p=sm.Logit(JOBS.a, g).fit(disp=0).predict(), a=JOBS.a)
    expected = sm.GLM(outcome, columns, sm.families.Binomial()).fit(tol=1e-12).params["a"]
    assert fit.params.iloc[0] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("y", "changes", "named"),
    [
        (JOBS.y * (JOBS.site != "west"), {"baseline": "x + site"}, "`baseline=`: the term 'site'"),
        (JOBS.y * (JOBS.site != "east"), {"baseline": "x + site"}, "a level of the term 'site'"),
        (JOBS.z > 0, {"baseline": "x + z"}, "the term 'z'"),
        (JOBS.x + JOBS.z > 0, {"baseline": "x + z"}, "'[xz]', '[xz]' together"),
        (JOBS.y * JOBS.a, {}, "the decision 'a'"),
        (JOBS.y * (JOBS.a + JOBS.s > 0), {"effect": "s"}, "among the untreated, the term 's'"),
        (JOBS.y | (JOBS.a & JOBS.s), {"effect": "s"}, "among the treated, the term 's'"),
    ],
)
@pytest.mark.thorough
def test_separation_of_the_outcome_names_the_term(y, changes, named):
    with pytest.raises(sb.DataError, match=f"Separation.*{named}.*the outcome 'y'"):
        sb.lag_effect(JOBS.assign(y=y), **CALL | {"baseline": "x"} | changes)


def test_the_outcome_lies_between_0_and_1():
    with pytest.raises(sb.DataError, match="runs from 1 to 2"):
        sb.lag_effect(JOBS.assign(y=JOBS.y + 1), **CALL, baseline="x")


def test_readers_get_odds_ratios_and_no_claim_of_double_robustness():
    fit = sb.lag_effect(JOBS, **CALL, baseline="x")
    ratio, low, high = np.exp(fit.tidy().loc[0, ["estimate", "conf_low", "conf_high"]].to_list())
    assert f"{ratio:.2f} ({low:.2f}, {high:.2f})" in sb.report.table(fit)
    assert "not doubly robust" in " ".join(fit.summary().split())
    page = sb.report.html(fit)
    assert f"an odds ratio of {ratio:.2f} (95% CI {low:.2f} to {high:.2f};" in page
    assert "compared as differences" in page
    assert not re.search("(?<!not )doubly robust", page)
    odds = JOBS.groupby("a").y.mean().pipe(lambda mean: mean / (1 - mean))
    assert f">{odds[1] / odds[0]:.2f}<" in page
    ax = sb.report.plot_forest(fit)
    assert ax.get_xscale() == "log" and ax.lines[0].get_xdata()[0] == pytest.approx(ratio)
    with pytest.raises(sb.SpecificationError, match="no sensitivity analysis for odds ratios"):
        fit.sensitivity()


@pytest.mark.parametrize("origin", [-1e5, 1e5])
def test_an_intercept_far_outside_the_data_is_not_written_out(origin):
    fit = sb.lag_effect(JOBS.assign(year=JOBS.s + origin), **CALL, baseline="x", effect="year")
    for text in (sb.report.table(fit), fit.summary()):
        assert "<0.000001" in text and ">1,000,000" in text
