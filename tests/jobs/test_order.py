import datetime as dt

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from seqbias_jax._errors import DataError
from seqbias_jax.jobs._arrange import arrange
from seqbias_jax.jobs._table import Table


def ordered(cells, panel=1, **more):
    table = Table(pd.DataFrame({"p": panel, "t": cells, **more}))
    return arrange(table, panel="p", order=["t", *more])


@pytest.mark.parametrize(
    "ascending",
    [
        ["2", "10", "100.5"],
        ["9:05", "10:05", "10:05:30"],
        ["9 AM", "11:59 a.m.", "12:10 PM", "1:10PM"],
        ["12:05 AM", "1:00 AM"],
        ["9h05", "10h00"],
        ["23:50", "24:10", "25:00"],
        ["31/01/2024", "1/2/2024", "1/1/2025"],
        ["1/31/24 9:05 AM", "1/31/24 1:05 PM", "2/1/24"],
        ["31.01.2024 09:00", "01.02.2024 08:00"],
        ["Jan 5, 2024", "Thursday, February 1st, 2024", "3 Apr 2024", "1-Sept-24"],
        ["31JAN2024:09:05:00", "01feb2024 08:00:00"],
        ["2024/1/9", "2024-01-10 9:00", "20240110T10:00"],
        ["2024-01", "2024-02", "2024-10"],
        ["Dec 2023", "Jan 2024"],
        ["2024-10-27T02:30+02:00", "2024-10-27T02:10+01:00", "2024-10-27T01:20Z"],
        ["2024-11-03 01:30 EDT", "2024-11-03 01:10 EST"],
        [str(2**70), str(2**70 + 1)],
        [2**62, 2**62 + 1],
        [dt.time(9, 5), dt.time(10, 5), dt.time(10, 5, 0, 1)],
        [dt.date(2024, 1, 9), dt.datetime(2024, 1, 9, 1), dt.date(2024, 2, 1)],
        [pd.Timestamp("2024-01-01 12:00+05:00"), pd.Timestamp("2024-01-01 08:00+00:00")],
        pd.to_datetime([17 * 10**17, 17 * 10**17 + 1], utc=True),
        pd.period_range("2024Q3", periods=3, freq="Q"),
        pd.Categorical(["early", "noon", "late"], ["early", "noon", "late"], ordered=True),
        pd.Categorical(["2", "10"]),
    ],
    ids=lambda cells: str(cells[0]),
)
def test_order_is_by_value_and_never_by_alphabet(ascending):
    jobs = ordered(ascending[::-1])
    assert jobs.rows.tolist() == list(range(len(ascending)))[::-1]
    assert jobs.notes == ()


@given(
    st.lists(st.integers(0, 10**6), min_size=1, max_size=12, unique=True),
    st.sampled_from(["%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d %b %Y %H:%M", "%Y-%m-%dT%H:%M"]),
)
def test_formatted_times_sort_as_the_times_do(minutes, spelling):
    start = dt.datetime(2023, 1, 31)
    minutes = [*minutes, 0.5 - 1440]  # the 30th settles day against month
    cells = [(start + dt.timedelta(minutes=m)).strftime(spelling) for m in minutes]
    assert ordered(cells).rows.tolist() == np.argsort(minutes).tolist()


def test_separate_date_and_time_columns():
    jobs = ordered(["1/2/2024", "31/1/2024", "31/1/2024"], clock=["0:10", "23:50", "9:00"])
    assert (jobs.rows.tolist(), jobs.notes) == ([2, 1, 0], ())


def test_day_and_month_matter_only_where_they_change_the_order():
    assert ordered(["01/02/2024 10:00", "01/02/2024 9:00"]).rows.tolist() == [1, 0]
    assert len(ordered(["01/02/2024", "02/01/2024"], panel=[1, 2])) == 2
    for cells in (["01/02/2024", "02/01/2024"], ["24-01-15", "24-02-01"]):
        with pytest.raises(DataError, match="day or the month first"):
            ordered(cells)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["first", "second"], "'first' in row 0"),
        (["1", "2", "2b"], "'2b' in row 2"),
        (["9:05", "9:10", "9:75"], "'9:75' in row 2"),
        (["2024-01-01 9:00", "2024-01-01 9:30", "10:00"], "'10:00' in row 2"),
        (["2024-01-01 9:00Z", "2024-01-01 9:30Z", "2024-01-01 9:10"], "row 2"),
        (["13/01/2024", "14/01/2024", "01/15/2024"], "'01/15/2024' in row 2"),
        ([1, np.inf], "infinite in row 1"),
        (["1", "-inf"], "infinite in row 1"),
    ],
)
def test_an_unreadable_order_is_an_error(cells, message):
    with pytest.raises(DataError, match=message):
        ordered(cells)


@pytest.mark.parametrize(
    ("cells", "crosses"),
    [
        (["00:10", "22:00", "23:30"], True),
        (["08:00", "15:00", "23:00", "02:00", "06:00"], True),
        (["11:00", "12:30", "1:15", "2:00"], True),
        (["00:10", "06:00", "12:00", "18:00", "23:50"], False),
        (["12:00", "08:00", "16:00"], False),
    ],
)
def test_clock_times_that_seem_to_cross_midnight(cells, crosses):
    assert any("cross midnight" in note for note in ordered(cells).notes) == crosses


def test_ties_keep_row_order_and_are_counted():
    jobs = ordered([2, 1, 2, 2, 2], panel=[1, 1, 1, 1, 2])
    assert jobs.rows.tolist() == [1, 0, 2, 3, 4]
    assert jobs.notes[0].startswith("2 of the jobs tie")
