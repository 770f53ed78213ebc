import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from seqbias_jax._errors import DataError, SpecificationError
from tests.design.log_tools import LOG, columns_of, computed, pairs_of, told

# Nine hours apart, from February through both changes of the clocks.
LOCAL = pd.Series(pd.date_range("2024-02-20", periods=len(LOG), freq="9h", tz="America/New_York"))
WALL = LOCAL.dt.tz_localize(None)
FORMS = {
    "naive": LOG.assign(t=WALL),
    "zoned": LOG.assign(t=LOCAL),
    "text": LOG.assign(t=WALL.dt.strftime("%d/%m/%Y %H:%M")),
    "zoned categories": LOG.assign(t=LOCAL.astype("category")),
    "text categories": LOG.assign(t=WALL.astype(str).astype("category")),
    "text with offsets": LOG.assign(t=[time.isoformat() for time in LOCAL]),
}
EPOCH = pd.Timestamp("1970-01-01")


@pytest.mark.parametrize("form", [*FORMS, "polars"])
def test_the_calendar_is_pandas_own_in_the_columns_zone(form):
    frame = FORMS.get(form)
    if frame is None:
        times = pl.Series(LOCAL.dt.tz_convert(None).to_numpy("datetime64[us]"))
        times = times.dt.replace_time_zone("UTC").dt.convert_time_zone("America/New_York")
        frame = pl.DataFrame(
            {x: LOG[x].to_numpy() for x in ("day", "k", "a", "x", "y")} | {"t": times}
        )
    for part in ("hour", "month", "year"):
        assert_array_equal(computed(f"{part}(t)", frame), getattr(WALL.dt, part))
    assert_array_equal(computed("weekday(t)", frame), WALL.dt.day_of_week)
    day = (WALL - pd.Timedelta(hours=7)).dt.normalize()
    assert_array_equal(computed("date(t, start=7)", frame), (day - EPOCH).dt.total_seconds())
    assert_array_equal(computed("t >= '2024-03-11 02:00'", frame), WALL >= "2024-03-11 02:00")
    among = WALL.dt.normalize().isin(pd.to_datetime(["2024-03-10", "2024-07-01"]))
    assert_array_equal(computed("date(t) in ['2024-03-10', '2024-07-01']", frame), among)


@given(st.integers(-(2**32), 2**33))
def test_the_calendar_before_and_after_1970(seconds):
    time = EPOCH + pd.Timedelta(seconds=seconds)
    jobs = pairs_of(LOG.head(24).assign(t=time)).jobs
    found = [jobs.column(f"{part}(t)")[0] for part in ("hour", "weekday", "month", "year")]
    assert found == [time.hour, time.weekday(), time.month, time.year]


@pytest.mark.parametrize("form", ["zoned", "text with offsets"])
def test_elapsed_time_ignores_a_change_of_the_clocks(form):
    hours = computed("hours(t - past(t))", FORMS[form])
    assert set(hours[LOG.k > 1]) == {9}
    instant = "2024-03-11 02:00+09:00"
    assert_array_equal(computed(f"'{instant}' < t", FORMS[form]), pd.Timestamp(instant) < LOCAL)


@pytest.mark.parametrize(
    ("outcome", "unit", "minutes"),
    [
        ("departure - arrival", "seconds", 60),
        ("minutes(departure - arrival)", "minutes", 1),
        ("hours(stay)", "hours", 1 / 60),
        ("days(written)", "days", 1 / 1440),
        ("written", "seconds", 60),
        ("clock", "seconds", 60),
        ("abs(minutes(stay) + 0)", "minutes", 1),
        ("stay / 60", "", 1),
        ("minutes(lap, format='m:ss')", "minutes", 1),
        ("hours(lap, format='h:mm')", "hours", 1),
    ],
)
def test_durations_and_their_units(outcome, unit, minutes):
    stay, whole = LOG.departure - LOG.arrival, (60 * LOG.y).round().astype(int)
    lap = [f"{s // 60}:{s % 60:02d}" for s in whole]
    frame = LOG.assign(stay=stay, written=stay.astype(str), lap=lap, minutes=0)
    frame["clock"] = "0:" + frame.lap.str.zfill(5)
    pairs = pairs_of(frame, outcome=outcome)
    assert_allclose(pairs.jobs.column(outcome), LOG.y * minutes)
    assert (pairs.jobs.unit_of(outcome), pairs.notes) == (unit, ())


@pytest.mark.parametrize("outcome", ["lap", "minutes(lap)"])
def test_text_that_may_be_minutes_and_seconds_is_questioned(outcome):
    frame = LOG.assign(lap=[f"{int(y)}:{i % 60:02d}" for i, y in enumerate(LOG.y)])
    assert "minutes(lap, format='m:ss')" in told(frame, outcome=outcome)


def test_clock_times_that_pass_midnight_between_them():
    clocks = {name: LOG[name].dt.strftime("%H:%M:%S") for name in ("arrival", "departure")}
    frame, advice = LOG.assign(**clocks), "(departure - arrival) % 86400"
    assert advice in told(frame, outcome="minutes(departure - arrival)")
    assert not told(frame, outcome=f"minutes({advice})")
    assert_allclose(computed(f"minutes({advice})", frame), LOG.y)
    assert_array_equal(computed("arrival < '07:00'", frame), LOG.arrival.dt.hour < 7)


@pytest.mark.parametrize(
    ("rule", "advice", "mended"),
    [
        (
            "future(arrival) - arrival < 4000",
            "seconds(d) < 4000",
            "seconds(future(arrival) - arrival) < 4000",
        ),
        ("arrival >= 20240201", "t >= '2024-01-31'", "arrival >= '2024-02-01'"),
        ("zoned > arrival", "only one has a time zone", "date(zoned) >= date(arrival)"),
    ],
)
def test_a_doubtful_comparison_of_times_is_questioned(rule, advice, mended):
    frame = LOG.assign(zoned=LOG.departure.dt.tz_localize("America/New_York"))
    assert advice in told(frame, eligible=rule)
    assert not told(frame, eligible=mended)


def test_a_duration_may_be_compared_with_zero():
    assert not told(eligible="departure - arrival > 0")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("hour(x) > 1", "plain numbers"),
        ("date(disposition) > 1", "categories"),
        ("minutes(arrival) > 1", r"minutes\(end - start\)"),
        ("minutes(x) > 1", "divide"),
        ("minutes(departure - arrival, format='m:ss') > 1", "only text"),
        ("arrival > '06/01/2024'", "'2024-01-31'"),
        ("arrival > '2024-13-01'", "'2024-01-31'"),
        ("arrival > '07:00'", r"hour\(t\) >= 7"),
        ("arrival > '2024-01-06 00:00Z'", "no zone"),
        ("date(arrival, start=25) > 1", "from 0 to under 24"),
        ("fillna(x) > 1", "needs a value"),
    ],
)
def test_misuse_is_refused(text, message):
    with pytest.raises(SpecificationError, match=message):
        pairs_of(eligible=text)


def test_a_function_of_the_users_own_keeps_its_name():
    assert_array_equal(computed("hour(x)", functions={"hour": np.sign}), np.sign(LOG.x))


def test_missing_values_are_found_and_filled():
    gap = LOG.k % 5 == 0
    frame = LOG.assign(z=LOG.x.mask(gap), s=LOG.disposition.mask(gap), t=LOG.arrival.mask(gap))
    for name in "zst":
        assert_array_equal(computed(f"isna({name})", frame), gap)
    assert_array_equal(computed("fillna(z, k)", frame), frame.z.fillna(LOG.k))
    assert_array_equal(computed("hour(fillna(t, arrival))", frame), LOG.arrival.dt.hour)
    assert_array_equal(computed("fillna(s, disposition) == disposition", frame), 1)
    assert_array_equal(computed("isna(past(x))"), LOG.k == 1)
    formula = "fillna(z, 0) + isna(z) + fillna(s, 'unknown')"
    columns, matrix, rows = columns_of(formula, frame)
    assert len(rows) == (LOG.k < 12).sum() and not told(frame, baseline=formula)
    assert_array_equal(matrix[:, -1], rows.s.isna())
    assert_array_equal(columns.encoder.matrix(rows), matrix)


@pytest.mark.parametrize("term", ["fillna(log(x), 0)", "isna(log(x))"])
def test_an_invalid_value_is_not_a_missing_one(term):
    with pytest.raises(DataError, match=r"log\(\) is infinite or undefined"):
        columns_of(term)


@pytest.mark.parametrize("form", FORMS)
def test_new_settings_take_times_as_the_table_holds_them(form):
    formula = "hour(t) + I(t > '2024-06-01') + C(month(t)) + minutes(departure - arrival)"
    formula += " + t" * ("categories" not in form)
    columns, matrix, rows = columns_of(formula, FORMS[form])
    assert_allclose(columns.encoder.matrix(rows), matrix)


def test_a_new_time_with_no_zone_is_in_the_columns():
    encoder = columns_of("t + hour(t) - 1", FORMS["zoned"])[0].encoder
    expected = [[pd.Timestamp("2024-07-01 12:00Z").timestamp(), 8]]
    for time in ("2024-07-01 08:00", pd.Timestamp("2024-07-01 14:00+02:00"), expected[0][0]):
        assert_array_equal(encoder.matrix({"t": time}), expected)
    with pytest.raises(DataError, match="holds 'noon'"):
        encoder.matrix({"t": "noon"})


def test_days_are_levels_by_their_date():
    columns, matrix, rows = columns_of("C(date(arrival, start=12))", LOG.head(36))
    assert columns.names[1].endswith("[T.2024-01-02]")
    assert_array_equal(columns.encoder.matrix(rows), matrix)


@pytest.mark.parametrize(("listed", "factor"), [("[1, 2]", 1), ("[2, 3]", 0)])
def test_a_constant_may_be_looked_for_in_a_list(listed, factor):
    assert_array_equal(computed(f"x * (1 in {listed})"), LOG.x * factor)
