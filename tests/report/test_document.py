"""The report states its conclusion, in the reader's words and in one unit."""

import html
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import seqbias_jax as sb
from seqbias_jax.cli import main
from seqbias_jax.report._labels import Labels
from tests.lag.tables import before, table
from tests.tools import REFERENCE, SMALL, VISITS, quietly

sim = sb.simulation
STUDY = f"""
format = 1
data = '{REFERENCE / "visits.csv"}'
panel = "day"
order = "k"
decision = "vertical"
outcomes = ["minutes", "k > 1000", "tests"]
baseline = "age"
shuffle = 0

[labels]
minutes = "Stay <b>& wait</b> $x$ (minutes)"
"""


def text_of(page):
    page = re.sub(r"<(style|svg)\b.*?</\1>", "", page, flags=re.DOTALL)
    return " ".join(html.unescape(re.sub("<[^>]+>", " ", page)).split())


def judged(**parameters):
    system = sim.judge(**parameters)
    return sb.lag_effect(sim.simulate(system, panels=250, seed=0), **system.analysis)


def findings_of(fit, **options):
    return text_of(sb.report.html(fit, **{"shuffle": 0} | options)).partition(" Data ")[0]


def test_a_false_effect_is_called_so_in_the_findings():
    fit = judged(effect=0.0, leniency=1.5)
    findings = findings_of(fit)
    assert f"is {100 * fit.params.iloc[0]:.1f} percentage points" in findings
    assert "A shared cause can explain the pooled estimate" in findings
    assert "Figure 1. The effect of granted = 1, by each estimator" in findings


@pytest.mark.parametrize("estimator", ["weighted", "within-panel", "drift"])
@pytest.mark.thorough
def test_an_estimate_that_does_not_apply_is_not_among_the_findings(estimator):
    system = sim.judge(effect=0.0, quitting=0.5)
    with quietly():
        cases = sim.simulate(system, panels=250, seed=0)
        fit = sb.lag_effect(cases, **system.analysis, estimator=estimator)
    findings, _, rest = findings_of(fit).partition(" Warnings ")
    assert "There is no clear effect" in findings
    assert "The within-panel estimate is not used: when a panel ends depends" in findings
    assert not re.search(r"within-panel estimate (of .*? )?is [−\d]", findings)
    assert len(re.findall("95% CI", findings)) == 2
    assert ("does not apply" in rest) == (estimator == "within-panel")


def test_the_methods_give_the_assumptions_of_each_estimate_that_is_shown():
    text = text_of(sb.report.html(judged(), shuffle=0))
    for name in ("pooled", "within-panel", "drift"):
        assert f"The {name} estimates also need these" in text


def test_a_known_propensity_needs_no_test_unless_the_data_contradict_it(trial):
    frame = trial.assign(coin=np.random.default_rng(0).integers(2, size=len(trial)))
    call = {"panel": "person", "order": "t", "decision": "coin", "outcome": "y", "baseline": "x"}
    with quietly():
        right, wrong = (sb.lag_effect(frame, **call, propensity=sb.Known(p)) for p in (0.5, 0.2))
    assert "No test for a shared cause is needed" in findings_of(right)
    assert "is needed" not in findings_of(wrong)
    assert "The data contradict the propensity" in findings_of(wrong)


def test_a_drift_fit_is_shuffled_only_on_request():
    system = sim.judge()
    fit = sb.lag_effect(
        sim.simulate(system, panels=60, seed=0), **system.analysis, estimator="drift"
    )
    assert "shuffled" not in sb.report.html(fit)
    assert "shuffled within their panels 2 times" in sb.report.html(fit, shuffle=2)


def test_the_report_uses_the_readers_nouns_and_leaves_their_names_alone(visits):
    frame = visits.rename(columns={"age": "job"})[visits.index % 50 > 0]
    call = SMALL | {"baseline": "job + hcc + future(job + hcc)"}
    nouns = {"job": "arrival", "panel": ["watch", "watches"]}
    page = sb.report.html(sb.lag_effect(frame, **call), nouns=nouns, shuffle=2)
    body = text_of(page).partition(" Record ")[0]
    assert "next arrival's job" in body
    assert "A pair is an arrival together with" in body
    assert "120 watches" in body
    assert not re.search(r"panel|jobs|(a|next|later) job|rater|busy day", body, re.IGNORECASE)
    # The advice about the gaps is a warning, and the data section states only the fact.
    warnings, _, rest = body.partition(" Warnings ")[2].partition(" Data ")
    assert "eligible" in warnings
    assert "gaps in k" in rest
    assert "eligible" not in rest


@pytest.mark.parametrize("nouns", ["foul", {"jobs": "foul"}, {"job": ["foul"]}, {"panel": 3}])
def test_nouns_are_checked(nouns):
    with pytest.raises(sb.SpecificationError, match="nouns="):
        sb.report.html(judged(), nouns=nouns)


@pytest.mark.thorough
def test_a_factor_has_a_number_for_each_level_and_names_its_reference():
    rng = np.random.default_rng(0)
    a, rare = rng.integers(2, size=(100, 50)), rng.random((100, 50)) < 0.3
    frame = table(a=a, rare=rare, y=20 * before(a * ~rare) + rng.normal(size=a.shape))
    frame["transition"] = np.where(frame.rare, "rare", "common")
    call = {"panel": "day", "decision": "a", "outcome": "y"}
    fit = sb.lag_effect(frame, **call, baseline="transition", effect="transition")
    text = text_of(sb.report.html(fit, shuffle=0))
    found = re.findall(r"(−?[\d.]+) \(95% CI [^)]*\) where transition is (\w+)", text)
    assert {level: round(float(x.replace("−", "-"))) for x, level in found} == {
        "common": 20,
        "rare": 0,
    }
    assert "transition: rare, against common" in text
    assert "Every panel has 50 jobs" in text
    assert re.search(r"Effect where transition is common +(19\.9|20\.0)", sb.report.table(fit))


def test_a_true_effect_is_not_doubted(tmp_path):
    page = sb.report.html(judged(effect=-0.1), tmp_path / "report.html", shuffle=9)
    assert (tmp_path / "report.html").read_text(encoding="utf-8") == page
    text = text_of(page)
    assert "The effect survives a shared cause that changes slowly" in text
    assert "0.200 (the smallest possible)" in text
    assert "The estimate is zero at" not in text
    assert not re.search("Warnings|Intercept|`", text)
    for kind in ("Table", "Figure"):
        numbers = [int(number) for number in re.findall(rf"{kind} (\d+)\.", text)]
        assert numbers == list(range(1, len(numbers) + 1))
        assert numbers


def test_a_diagnostic_past_its_limit_is_flagged_and_its_warning_is_a_sentence(visits):
    with quietly():
        fit = sb.lag_effect(visits.assign(ward=visits.day.clip(upper=55)), **SMALL, cluster="ward")
    text = text_of(sb.report.html(fit, shuffle=0))
    assert "Read this with care" in text
    assert text.count("⚠") > 1  # the caption has one
    assert "effective ones" in text
    assert "`" not in text


def test_a_within_panel_fit_has_a_report_too(visits):
    text = text_of(
        sb.report.html(sb.lag_effect(visits, **SMALL, estimator="within-panel"), shuffle=0)
    )
    assert "within-panel" in text
    assert "Largest weight" not in text


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("Intercept", "Average effect"),
        ("future(age)", "next job's age"),
        ("future(hcc):past(x, 2)", "next job's Complexity × x 2 jobs earlier"),
        ("C(race)[T.a:b]", "race: a:b"),
        ("future(`wait time`)", "next job's wait time"),
    ],
)
def test_terms_are_put_in_words(term, words):
    assert Labels({"hcc": "Complexity"}).term(term) == words


def test_a_failing_cell_does_not_end_the_run_and_labels_stay_text(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    assert main(["run", str(tmp_path / "study.toml"), "--out", str(tmp_path)]) == 1
    assert list(pd.read_csv(tmp_path / "estimates.csv").outcome) == ["minutes", "tests"]
    assert list(pd.read_csv(tmp_path / "failures.csv").outcome) == ["k > 1000"]
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<b>& wait" not in page
    assert "Stay <b>& wait</b> $x$ (minutes)" in text_of(page)
    assert "Not fitted. The outcome 'k > 1000' is 0 in every pair" in text_of(page)
    assert "not fitted" in (tmp_path / "table.txt").read_text(encoding="utf-8")
    assert r"\& wait" in (tmp_path / "table.tex").read_text(encoding="utf-8")


def test_a_grid_can_skip_a_cell(visits):
    call = VISITS | {"baseline": SMALL["baseline"], "outcomes": ["k > 1000", "minutes"]}
    with pytest.raises(sb.DataError, match="in every pair"):
        sb.lag_effects(visits, **call)
    with pytest.warns(sb.SeqbiasWarning, match="could not be fitted"):
        grid = sb.lag_effects(visits, **call, lags=[1, 500], on_error="skip")
    assert len(grid.failures) == 3
    assert grid.params.iloc[0] == pytest.approx(sb.lag_effect(visits, **SMALL).params.iloc[0])
    with pytest.raises(sb.SpecificationError, match="in every pair"):
        grid.cell("k > 1000", 1)
    with pytest.raises(sb.DataError, match="no usable pairs"):
        sb.lag_effects(visits, **call, lags=500, on_error="skip")


def test_the_plot_of_a_shared_cause_has_each_estimate():
    fit = judged(leniency=1.0)
    test = fit.shared_cause_test()
    ax = sb.report.plot_shared_cause(test)
    drawn = [x for line in ax.lines for x in line.get_xdata()]
    plt.close(ax.figure)
    for own in (fit, test.within, test.drift):
        assert pytest.approx(100 * own.params.iloc[0]) in drawn


@pytest.mark.thorough
def test_the_plot_keeps_a_moderated_fits_intercept(visits):
    axes = sb.report.plot_shared_cause(
        sb.lag_effect(visits, **SMALL, effect="hcc").shared_cause_test()
    )
    plt.close(axes[0].figure)
    assert len(axes) == 2


@pytest.mark.thorough
def test_an_effect_that_varies_is_not_blamed_on_a_shared_cause():
    """The treated are few where the effect is negative, so the two averages differ."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 20))
    a = rng.random(x.shape) < expit(x - 1.5)
    frame = table(x=x, a=a, y=before(a * x) + rng.normal(size=x.shape))
    call = {"panel": "day", "decision": "a", "baseline": "x", "outcomes": "y"}
    with quietly():
        text = text_of(sb.report.html(sb.lag_effects(frame, **call, effects=["1", "x"]), shuffle=0))
    assert "The estimate varies with x, and the estimators weight the pairs differently" in text
    assert "A shared cause can explain" not in text


@pytest.mark.thorough
def test_models_with_no_average_effect_get_no_false_verdict(visits):
    text = text_of(
        sb.report.html(sb.lag_effect(visits, **SMALL, effect="0 + C(female)"), shuffle=0)
    )
    assert "There is no clear effect" in text
    assert "No moderator changes" not in text


def test_a_misspelt_label_is_pointed_out(visits):
    labels = {"minuets": "Stay", "tests": "Tests", "elsewhere": "Other"}
    text = text_of(sb.report.html(sb.lag_effect(visits, **SMALL), labels=labels, shuffle=0))
    assert re.findall("a label for '(.*?)'", text) == ["minuets"]
