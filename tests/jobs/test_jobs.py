import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from seqbias_jax._errors import DataError, SpecificationError
from seqbias_jax.jobs._arrange import arrange
from seqbias_jax.jobs._table import Table
from tests.tools import in_processes


def jobs_of(columns, **keywords):
    keywords = {"panel": "p", "order": "t" if "t" in columns else None} | keywords
    return arrange(Table(pd.DataFrame(columns)), **keywords)


cell = st.one_of(st.integers(0, 4), st.integers(0, 4), st.integers(0, 4), st.none())


@given(st.lists(st.tuples(cell, cell), max_size=20), st.booleans(), st.booleans())
def test_against_a_plain_loop(pairs, as_text, clustered):
    pairs = [*pairs, (10, 0)]
    broken = {p for p, t in pairs if t is None}
    expected = sorted(
        (p % 3 if clustered else p, p, t, row)
        for row, (p, t) in enumerate(pairs)
        if p is not None and p not in broken
    )
    frame = pd.DataFrame(pairs, columns=["p", "t"], dtype="Int64").assign(c=lambda f: f.p % 3)
    jobs = jobs_of(frame.astype("string") if as_text else frame, cluster="c" if clustered else None)
    assert jobs.rows.tolist() == [row for *_, row in expected]
    assert len(jobs) + sum(jobs.excluded.values()) == len(pairs)
    panels = [p for _, p, _, _ in expected]
    for job, (unit, p, t, _) in enumerate(expected):
        number = jobs.panel[job]
        assert int(jobs.panel_ids[number]) == p
        assert int(jobs.unit_ids[jobs.unit_of_panel[number]]) == unit
        assert jobs.position[job] == panels[:job].count(p) == job - jobs.starts[number]
        assert jobs.remaining[job] == panels[job + 1 :].count(p)
        assert jobs.column("t")[job] == t


@pytest.mark.parametrize(
    ("ids", "rows", "sizes"),
    [
        (list("bbaa"), [2, 3, 0, 1], [2, 2]),
        ([1, 2, 1, 2], [0, 2, 1, 3], [2, 2]),
        ([10**12, 0, 1], [1, 2, 0], [1, 1, 1]),
        (["7", "007", " 7"], [1, 0, 2], [1, 2]),
        (["10", "9", "NA"], [1, 0], [1, 1]),
        (["a", "nan", "", None], [0], [1]),
        ([1, "1", 1.0], [0, 1, 2], [3]),
        (pd.Categorical([10, 9], [10, 3, 9]), [1, 0], [1, 1]),
        (pd.to_datetime(["2024-02-01", None, "2024-01-01"], utc=True), [2, 0], [1, 1]),
    ],
)
def test_ids(ids, rows, sizes):
    jobs = jobs_of({"p": ids})
    assert (jobs.rows.tolist(), np.diff(jobs.starts).tolist()) == (rows, sizes)


@pytest.mark.parametrize(
    "make", [pl.DataFrame, pa.table, lambda c: pd.DataFrame(c, dtype="int64[pyarrow]")]
)
def test_long_ids_with_a_gap_are_not_rounded(make):
    jobs = arrange(Table(make({"p": [2**62 + 1, None, 2**62]})), panel="p", order=None)
    assert jobs.panel_ids.tolist() == [2**62, 2**62 + 1]


@pytest.mark.parametrize(
    ("ids", "note"),
    [([2.0**62], "rounded"), (["Ann", "ann"], "letter case"), (["a", "None"], "taken for an id")],
)
def test_doubtful_ids_are_noted(ids, note):
    assert note in jobs_of({"p": ids}).notes[0]


def test_many_interleaved_panels():
    ids = np.tile(np.arange(70_000)[::-1], 2)
    assert (jobs_of({"p": ids}).rows == np.argsort(ids, kind="stable")).all()


def test_several_id_columns():
    jobs = jobs_of({"a": ["y", "x", "x", "x"], "b": [1, 10, 9, None]}, panel=["a", "b"])
    assert jobs.panel_ids.tolist() == [("x", 9), ("x", 10), ("y", 1)]
    assert jobs.excluded == {"no panel id": 1}


def test_rows_without_a_place_are_counted_or_refused():
    columns = {"p": [1, 1, 2, None], "t": ["1", "", "1", "Total"], "x": ["1", "?!", "2", "sum"]}
    jobs = jobs_of(columns)
    assert jobs.excluded == {"no panel id": 1, "panel with a missing order": 2}
    assert "row 3" in jobs.notes[0] and "row 1" in jobs.notes[1]
    assert jobs.column("x").tolist() == [2]
    with pytest.raises(DataError, match=r"panel id.*row 3"):
        jobs_of(columns, missing="raise")
    with pytest.raises(DataError, match=r"order.*row 1"):
        jobs_of({"p": [1, 1], "t": [1, None]}, missing="raise")


@pytest.mark.parametrize("ids", [[], [None]])
@pytest.mark.parametrize("panel", ["p", ["p", "q"]])
def test_nothing_left(ids, panel):
    with pytest.raises(DataError, match="no usable rows"):
        jobs_of({"p": ids, "q": ids, "t": ids}, panel=panel)


def test_clusters():
    columns = {"p": [1, 1, 2, 3], "c": ["z", None, None, "a"]}
    jobs = jobs_of(columns, cluster="c")
    assert (jobs.rows.tolist(), jobs.unit_ids.tolist()) == ([3, 0, 1], ["a", "z"])
    assert jobs.excluded == {"panel with no cluster": 1}
    with pytest.raises(DataError, match=r"cluster.*row 1"):
        jobs_of(columns, cluster="c", missing="raise")
    with pytest.raises(DataError, match="Panel '1' lies in more than one cluster: 'a', 'b'"):
        jobs_of({"p": [1, 1], "c": ["a", "b"]}, cluster="c")


@pytest.mark.parametrize(
    "keywords", [{"panel": []}, {"panel": np.arange(2)}, {"missing": "omit"}, {"decision": "p"}]
)
def test_bad_arguments(keywords):
    with pytest.raises(SpecificationError, match=r"`(panel|missing)=`"):
        jobs_of({"p": [0, 1]}, **keywords)


def test_a_sorted_column_is_not_copied_and_the_frame_is_untouched(visits):
    before = visits.copy()
    jobs = arrange(Table(visits), panel="day", order="k", decision="vertical")
    # Before pandas 3, only a copy is safe from the user's later edits.
    shared = np.shares_memory(jobs.column("hcc"), visits["hcc"].to_numpy())
    assert shared == (not pd.__version__.startswith("2."))
    assert jobs.column("race") is jobs.column("RACE")
    pd.testing.assert_frame_equal(visits, before)


def test_a_categorical_order_is_still_a_number():
    assert jobs_of({"p": 1, "t": pd.Categorical([10, 9])}).column("t").tolist() == [9, 10]


def test_permuted_moves_all_but_the_slots():
    columns = {"p": 1, "t": [3, 1, 2], "a": ["y", "n", "n"], "s": list("cab")}
    jobs = jobs_of(columns, decision="a")
    moved = jobs.permuted(np.array([2, 0, 1]))
    assert moved.column("t").tolist() == [1, 2, 3]
    assert moved.column("a").tolist() == [1, 0, 0]
    assert moved.column("s").codes.tolist() == [2, 0, 1]
    assert moved.row_label(0) == "row 0"
    assert jobs.column("a").tolist() == [0, 0, 1]


def in_step(parts, then=lambda jobs: jobs, **keywords):
    return in_processes(lambda part: then(jobs_of(part, **keywords)), parts)


def test_processes_agree_on_the_decision_and_on_kinds():
    parts = [
        {"p": [1], "a": ["no"], "x": [7], "z": [np.nan]},
        {"p": 2, "a": ["Yes", "Yes"], "x": ["b", "c"], "z": ["1", "2"]},
        {"p": [], "a": [], "x": [], "z": []},
    ]
    found = in_step(parts, lambda jobs: [jobs.column(name) for name in "axz"], decision="a")
    assert [a.tolist() for a, _, _ in found] == [[0], [1, 1], []]
    assert [x.levels for _, x, _ in found] == [("7",), ("b", "c"), ()]
    assert np.isnan(found[0][2]).all() and found[1][2].tolist() == [1, 2]


def test_one_process_settles_day_and_month_for_all():
    parts = [{"p": 1, "t": ["01/02/2024", "02/01/2024"]}, {"p": 2, "t": ["13/01/2024"]}]
    assert in_step(parts)[0].rows.tolist() == [1, 0]


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"p": ["1"]}, "panel '1' is split"),
        ({"c": [1.0]}, "cluster '1' is split"),
        ({"t": [np.inf]}, "infinite"),
        ({"a": [3]}, "'0', '1', '3'"),
        ({"x": [">89"]}, "'>89'"),
    ],
)
def test_a_fault_in_one_process_stops_all(other, message):
    first = {"p": 1, "c": 1, "t": [1, 2], "a": [0, 1], "x": [40, 50]}
    second = {"p": [2], "c": [2], "t": [1], "a": [0], "x": [60]} | other
    for error in in_step([first, second], lambda j: j.column("x"), decision="a", cluster="c"):
        assert isinstance(error, DataError) and message in str(error)
