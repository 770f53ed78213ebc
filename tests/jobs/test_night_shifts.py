import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import seqbias_jax as sb
from tests.design.log_tools import LOG, pairs_of, told
from tests.tools import REAL


def with_clocks(frame, time):
    since = time - time.dt.normalize()
    return frame.assign(
        clock=time.dt.strftime("%H:%M"),
        hhmm=time.dt.hour * 100 + time.dt.minute,
        hhmm_text=time.dt.strftime("%H%M"),
        hhmmss=time.dt.strftime("%H%M%S").astype(int),
        decimal=since.dt.total_seconds() / 3600,
        minute=time.dt.hour * 60 + time.dt.minute,
        since=since,
    )


CLOCKS = ["clock", "hhmm", "hhmm_text", "hhmmss", "decimal", "minute", "since"]
# A third of the shifts are at night.
MIXED = with_clocks(LOG, LOG.arrival - pd.to_timedelta(LOG.day % 3 * 7, "h"))
MIXED["shift_date"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(LOG.day, "D")


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize(
    "order", [*([clock] for clock in CLOCKS), ["shift_date", "clock"]], ids=str
)
def test_a_night_shift_gets_advice_that_works(order, shuffled):
    frame = MIXED.sample(frac=1, random_state=0) if shuffled else MIXED
    warning = told(frame, order=order)
    assert "20 of the panels seem to cross midnight" in warning
    assert ("leave out `order=`" in warning) != shuffled
    jobs = pairs_of(frame, order=[*order[:-1], re.search('"(.*)"', warning)[1]]).jobs
    assert_array_equal(frame.index[jobs.rows], LOG.index)
    assert not jobs.notes


def test_night_shifts_within_a_longer_panel_are_seen_by_the_rows_order():
    frame = MIXED.assign(doctor=LOG.day % 5)
    assert "cross midnight" in told(frame, panel="doctor", order=["shift_date", "clock"])
    frame = with_clocks(frame, LOG.arrival).assign(date=LOG.arrival.dt.date)
    assert not told(frame, panel="doctor", order=["date", "clock"])


@pytest.mark.parametrize("rows", [slice(None), slice(None, None, -1), "shuffled"])
def test_day_shifts_and_numbered_jobs_raise_no_alarm(rows):
    frame = with_clocks(LOG, LOG.arrival - pd.Timedelta(hours=12)).assign(odd=2 * LOG.k - 1)
    frame = frame.sample(frac=1, random_state=0) if isinstance(rows, str) else frame[rows]
    assert not any(told(frame, order=order) for order in [*CLOCKS, "k", "odd"])


def test_a_table_that_starts_in_the_middle_of_a_panel_is_no_night_shift():
    frame = LOG.assign(day=LOG.index // 24, k=LOG.index % 24 + 1)
    assert not told(pd.concat([frame[5:], frame[:5]]))


@pytest.mark.skipif(not REAL.exists(), reason="no real data")
@pytest.mark.parametrize("in_order", [False, True])
def test_calendar_days_of_real_traffic_stops_raise_no_alarm(in_order):
    stops = sb.read_table(REAL / "hartford_stops.csv").dropna(subset="date")
    time = pd.to_datetime(stops.date.astype(str) + " " + stops.time.astype(str))
    stops = with_clocks(stops, time).assign(a=stops.citation_issued, x=0, y=0)
    stops = stops.loc[time.sort_values().index] if in_order else stops
    for order in ["time", *CLOCKS]:
        assert "midnight" not in told(stops, panel=["officer_id_hash", "date"], order=order)


@pytest.mark.parametrize("as_text", [False, True])
def test_the_hour_when_clocks_go_back(as_text):
    utc = pd.Timestamp("2024-11-03 04:50Z") + pd.to_timedelta(LOG.day * 1440 + LOG.k * 13, "min")
    local = utc.dt.tz_convert("America/New_York")
    times = {"naive": local.dt.tz_localize(None), "local": local}
    frame = LOG.assign(**{name: x.astype(str) if as_text else x for name, x in times.items()})
    assert "In 1 of the panels, the times in 'naive' step back" in told(frame, order="naive")
    assert not told(frame.sample(frac=1, random_state=0), order="naive")
    for order in (None, "local"):
        jobs = pairs_of(frame, order=order).jobs
        assert (jobs.rows.tolist(), jobs.notes) == (LOG.index.tolist(), ())


@pytest.mark.parametrize("name", ["k", "trial no"])
def test_gaps_in_job_numbers_are_counted_with_the_rule_that_skips_them(name):
    frame = LOG[np.random.default_rng(0).random(len(LOG)) > 0.3]
    steps = frame.groupby("day").k.diff()
    frame = frame.rename(columns={"k": name})
    pairs = pairs_of(frame, order=name)
    [(_, text)] = pairs.jobs.facts(pairs.first, 1)
    assert text.startswith(f"{(steps > 1).sum()} gaps")
    rule = re.search('"(.*)"', text)[1]
    assert pairs_of(frame, order=name, eligible=rule).count == (steps == 1).sum()


def test_times_and_whole_runs_have_no_gaps():
    for order in ("k", "arrival", "minute", "10 * k"):
        pairs = pairs_of(MIXED[MIXED.day % 3 > 0], order=order)
        assert not pairs.jobs.facts(pairs.first, 1)
