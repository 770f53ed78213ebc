"""Rows that are in two files, cells that hold errors, and labels that are not in cells."""

import numpy as np
import pandas as pd
import pytest

import seqbias_jax as sb

RNG = np.random.default_rng(0)
TRIALS = pd.DataFrame({"trial": np.arange(120) % 40, "choice": RNG.integers(2, size=120)})
TIMED = TRIALS.assign(day=pd.Timestamp("2024-01-01"), time=RNG.exponential(size=120))


def write_sessions(folder, table):
    for number in range(3):
        table[40 * number : 40 * (number + 1)].to_csv(folder / f"s{number}.csv", index=False)


@pytest.mark.parametrize("table", [TRIALS, TIMED], ids=["choices alone", "with times"])
@pytest.mark.parametrize(
    ("name", "rows", "message"),
    [
        ("s1.xlsx", slice(40, 80), "s1.xlsx' is a copy of .*s1.csv'"),
        ("all.csv", slice(None), "s0.csv' has 40 rows that are also in .*all.csv'"),
    ],
)
def test_rows_that_are_in_two_files(tmp_path, table, name, rows, message):
    write_sessions(tmp_path, table)
    assert len(sb.read_table(tmp_path, source="file")) == 120
    write = table[rows].to_csv if name.endswith("csv") else table[rows].to_excel
    write(tmp_path / name, index=False)
    with pytest.warns(sb.SeqbiasWarning, match=message):
        sb.read_table(tmp_path, source="file")


def test_exports_that_overlap(tmp_path):
    TIMED[:80].to_csv(tmp_path / "a.csv", index=False)
    TIMED[74:].to_csv(tmp_path / "b.csv", index=False)
    with pytest.warns(sb.SeqbiasWarning, match="has 6 rows"):
        sb.read_table(tmp_path)


def test_subjects_who_saw_the_same_stimuli_are_no_repeats(tmp_path):
    stimuli = np.tile(RNG.normal(size=40), 3)
    write_sessions(tmp_path, TRIALS.assign(stimulus=stimuli, choice=RNG.random(120) < 0.8))
    assert len(sb.read_table(tmp_path)) == 120


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
def test_a_spreadsheets_errors_are_missing_and_counted(tmp_path, ending):
    table = pd.DataFrame({"k": range(4), "ratio": [1.5, "#DIV/0!", "#VALUE!", 2.5]})
    getattr(table, "to_csv" if ending == "csv" else "to_excel")(
        tmp_path / f"a.{ending}", index=False
    )
    with pytest.warns(sb.SeqbiasWarning, match="'ratio', 2 of the cells"):
        read = sb.read_table(tmp_path / f"a.{ending}")
    np.testing.assert_array_equal(read["ratio"], [1.5, np.nan, np.nan, 2.5])


@pytest.mark.parametrize("names", [["NA", "EU", None], ["NA", "1", None], ["null", "-", None]])
def test_a_partition_is_missing_only_by_its_own_mark(tmp_path, names):
    table = pd.DataFrame({"region": names, "y": [1.0, 2.0, 3.0]})
    table.to_parquet(tmp_path / "set", partition_cols=["region"])
    regions = sb.read_table(tmp_path / "set").sort_values("y")["region"]
    assert regions[:2].tolist() == names[:2] and pd.isna(regions.iloc[2])


@pytest.mark.parametrize("orient", ["columns", "index", "split"])
@pytest.mark.parametrize("index", [pd.date_range("2024", periods=3), ["ann", "bo", "cy"]])
def test_json_with_an_index_of_times_or_text(tmp_path, orient, index):
    table = pd.DataFrame({"a": [1, 0, 1], "b": [0.5, 1.5, 2.5], "c": list("xyz")}, index)
    table.to_json(tmp_path / "a.json", orient=orient, date_format="iso")
    read = sb.read_table(tmp_path / "a.json")
    assert read[["a", "b", "c"]].to_dict("list") == table.to_dict("list")
    assert [label[:10] for label in read["index"]] == list(table.index.astype(str))
