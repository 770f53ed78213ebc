"""Ids, codes and times that could be read as something else. Each is right, or the user is told."""

import numpy as np
import pandas as pd
import pytest

import seqbias_jax as sb
from tests.tools import assert_same

CALL = {"panel": "p", "order": "k", "decision": "a", "outcome": "stay", "baseline": "x"}


def simulated():
    """Evenings of 12 arrivals, 25 minutes apart from 20:00, with stays of about an hour."""
    rng = np.random.default_rng(0)
    p, k = np.divmod(np.arange(1200), 12)
    start = pd.Timestamp("2024-02-01 20:00") + pd.to_timedelta(p * 1440 + k * 25, "min")
    jobs = pd.DataFrame({"p": p, "k": k, "x": rng.normal(size=1200), "start": start})
    jobs["a"], jobs["stay"] = rng.integers(2, size=1200), rng.integers(40, 80, 1200)
    jobs["doctor"], jobs["week"] = np.divmod(p, 10)
    return jobs.assign(end=start + pd.to_timedelta(jobs.stay, "min"))


JOBS = simulated()


def fit(data=JOBS, **changes):
    return sb.lag_effect(data, **CALL | changes)


def warned(match):
    return pytest.warns(sb.SeqbiasWarning, match=match)


@pytest.mark.parametrize("keyword", ["panel", "cluster", "after_decision"])
@pytest.mark.parametrize("text", ["doctor + week", "doctor * week", "doctor/week", "name + week"])
def test_ids_that_arithmetic_merges_are_refused(keyword, text):
    with pytest.raises(sb.SpecificationError, match=r'give a list, \["\w+", "week"\]'):
        fit(JOBS.assign(name="dr " + JOBS.doctor.astype(str)), **{keyword: text})


def test_arithmetic_that_makes_a_sound_id_is_kept():
    assert_same(fit(panel="10 * doctor + week"), fit())
    assert_same(fit(JOBS.assign(tens=10 * JOBS.doctor), panel="tens + week"), fit())
    assert fit(cluster="I(doctor + week)", correction="jackknife").n_clusters == 19
    with pytest.raises(sb.SpecificationError, match="different combinations one value"):
        fit(panel="5 * doctor + week")


def test_several_cluster_columns_are_said_not_to_be_two_way():
    with warned("95 units of 100 panels"):
        fit(
            JOBS.assign(doctor=JOBS.p % 95 // 10, week=JOBS.p % 95 % 10), cluster=["doctor", "week"]
        )
    coarse = fit(cluster=["doctor", "week // 2"], correction="bell-mccaffrey")
    assert "each combination of 'doctor', 'week // 2'" in coarse.summary()


ON_ONE_DATE = JOBS.assign(
    **{x: pd.to_datetime(JOBS[x].dt.strftime("%H:%M"), format="%H:%M") for x in ("start", "end")}
)
SOME = JOBS.index % 15 == 3


@pytest.mark.parametrize(
    ("data", "outcome"),
    [
        (ON_ONE_DATE, "minutes(end - start)"),
        (JOBS.assign(end=JOBS.end.mask(SOME, pd.Timestamp("1900"))), "end - start > '1:00:00'"),
        (JOBS.assign(end=JOBS.end.mask(SOME, JOBS.start.dt.normalize())), "end - start"),
        (JOBS.assign(took=pd.to_timedelta(JOBS.stay.mask(SOME, -1), "min")), "took"),
    ],
)
def test_negative_durations_are_counted(data, outcome):
    with warned(r"is negative for \d+ of the jobs, as in row \d+"):
        fit(data, outcome=outcome)


def test_a_mended_or_signed_duration_is_quiet():
    assert_same(fit(ON_ONE_DATE, outcome="minutes((end - start) % 86400)"), fit())
    kept = fit(ON_ONE_DATE, outcome="minutes(end - start)", eligible="future(k) < 7")
    assert_same(kept, fit(eligible="future(k) < 7"))
    for due in (45, 60, 75, 200):
        data = JOBS.assign(due=JOBS.start + pd.Timedelta(minutes=due))
        assert_same(fit(data, outcome="minutes(end - due)"), fit())


@pytest.mark.parametrize(
    ("code", "others"), [("0414", ["414", "428"]), ("250.10", ["250.1", "3"]), ("R", ["r", "L"])]
)
def test_codes_that_the_table_keeps_apart_stay_apart(code, others):
    data = JOBS.assign(code=np.where(JOBS.a, code, np.resize(others, len(JOBS))))
    assert_same(fit(data, decision="code", treated=code), fit())
    assert_same(fit(data, decision=f"code == '{code}'"), fit())


def test_a_streak_tells_such_codes_apart():
    data = JOBS.assign(side=JOBS.x > 0, code=np.where(JOBS.x > 0, "0414", "414"))
    assert_same(fit(data, baseline="streak(code)"), fit(data, baseline="streak(side)"))


def test_other_spellings_of_a_level_still_match():
    data = JOBS.assign(code=np.where(JOBS.a, np.resize(["Admit", "ADMIT"], len(JOBS)), "Home"))
    assert_same(fit(data, decision="code", treated="admit"), fit())
    assert_same(fit(JOBS.assign(a=JOBS.a.map({1: "01", 0: "02"})), treated=1), fit())
    with warned("both 'ICU' and 'icu'"):
        fit(data.replace({"Admit": "ICU", "ADMIT": "icu"}), decision="code", treated="ICU")


STOPWATCH = JOBS.assign(took=[f"1:{m - 60:02}:00" if m >= 60 else f"{m}:00" for m in JOBS.stay])


@pytest.mark.parametrize(
    "changes",
    [{"outcome": "minutes(took)"}, {"eligible": "past(took) > '1:00:00'"}, {"baseline": "took"}],
)
def test_hours_that_are_left_out_are_asked_about(changes):
    with warned("format='m:ss'"):
        fit(STOPWATCH, **changes)


def test_a_format_reads_only_the_cells_of_two_parts():
    took = "minutes(took, format='m:ss')"
    assert_same(fit(STOPWATCH, outcome=took), fit())
    found = fit(STOPWATCH, outcome="x", baseline="1", effect=took)
    expected = fit(outcome="x", baseline="1", effect="stay").effect_at({"stay": [58, 62]})
    pd.testing.assert_frame_equal(found.effect_at({"took": ["58:00", "1:02:00"]}), expected)


def test_signed_durations_and_fractions_of_a_second():
    late = [f"{'-' if m < 60 else ''}0:{abs(m - 60):02}:00" for m in JOBS.stay]
    assert_same(fit(JOBS.assign(late=late), outcome="minutes(late)"), fit())
    laps = JOBS.assign(lap=[f"{s // 60}:{s % 60:02}.5" for s in JOBS.stay])
    assert_same(fit(laps, outcome="seconds(lap)"), fit())
    assert_same(fit(laps, outcome="lap > '1:05'"), fit(outcome="stay >= 65"))


def test_years_of_two_digits_are_doubted_only_if_they_land_in_the_future():
    born = pd.Timestamp("1960") + pd.to_timedelta(JOBS.index * 9, "D")
    with warned("from 2000 to 2068"):
        fit(JOBS.assign(born=born.strftime("%d/%m/%y")), baseline="year(born)")
    assert_same(
        fit(JOBS.assign(start=JOBS.start.dt.strftime("%d/%m/%y %H:%M")), order="start"), fit()
    )


@pytest.mark.parametrize(
    "rule",
    [
        "end - start > k",
        "start + stay < end or k > 0",
        "start + 30 < end",
        "np.maximum(end - start, k) > k",
        "minutes(end - start) > hours(end - start)",
    ],
)
def test_a_number_with_no_unit_beside_a_time_is_doubted(rule):
    with warned("taken for seconds|in one unit"):
        fit(outcome="x", baseline="1", eligible=rule)


def test_a_number_whose_unit_is_shown_is_quiet():
    fit(outcome="x", baseline="1", eligible="start + 60 * stay >= end and start - 3600 < end")
    fit(outcome="x", baseline="1", eligible="seconds(end - start) > k")


@pytest.mark.parametrize("zoned", ["typed", "text"])
def test_the_time_of_day_in_a_zone_is_by_its_clocks(zoned):
    """These evenings span the start of summer time."""
    start = JOBS.start.dt.tz_localize("America/New_York")
    data = JOBS.assign(start=start if zoned == "typed" else start.astype(str))
    clock = JOBS.assign(clock=JOBS.start.dt.hour + JOBS.start.dt.minute / 60)
    found = fit(data, effect="hours(start - date(start))")
    np.testing.assert_allclose(found.params, fit(clock, effect="clock").params)
    late = fit(data, eligible="start > date(start) + 21 * 3600")
    assert_same(late, fit(clock, eligible="clock > 21"))
