"""Several files as one table."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from seqbias_jax._errors import DataError, SeqbiasWarning, SpecificationError
from seqbias_jax.files import read_table


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(text.encode() if isinstance(text, str) else text)
    return folder


def test_a_folder_a_pattern_and_a_list_give_the_same_table(tmp_path):
    clutter = dict.fromkeys(["README.txt", ".hidden.csv", "~$s2.xlsx", "plan.pdf"], "Notes")
    files = {"s10.csv": "k,y\n3,30\n", "s2.csv": "y;k\n10;1\n20;2\n", "s3.csv": "k,y\n"}
    write(tmp_path, files | clutter)
    expected = pd.DataFrame({"y": [10, 20, 30], "k": [1, 2, 3], "f": ["s2.csv"] * 2 + ["s10.csv"]})
    for path in (tmp_path, tmp_path / "*.csv", [tmp_path / "s2.csv", f"{tmp_path}/s1?.csv"]):
        pd.testing.assert_frame_equal(read_table(path, source="f"), expected)
    assert read_table([tmp_path / "s10.csv", tmp_path / "s2.csv"]).k.tolist() == [3, 1, 2]


def test_files_of_one_name_are_told_apart_by_their_folders(tmp_path):
    write(tmp_path, {"ann/log.csv": "k,y\n1,1\n", "bob/log.csv": "k,y\n1,2\n"})
    for path in (tmp_path, tmp_path / "*/log.csv", tmp_path / "**", tmp_path.glob("*/*")):
        assert sorted(read_table(path, source="who").who) == ["ann/log.csv", "bob/log.csv"]


def test_a_name_with_brackets_is_not_a_pattern(tmp_path):
    write(tmp_path, {"t[1].csv": "k,y\n1,1\n", "t1.csv": "k,y\n1,2\n"})
    assert read_table(tmp_path / "t[1].csv", source="f").values.tolist() == [[1, 1, "t[1].csv"]]


def test_a_parquet_data_set_keeps_its_partitions(tmp_path):
    frame = pd.DataFrame({"y": [1.5, 2.5, 3.5], "site": ["007", "8", "a/b"], "year": [2023, 9, 9]})
    frame.to_parquet(tmp_path / "set", partition_cols=["site", "year"])
    write(tmp_path, {"set/_SUCCESS": ""})
    pd.testing.assert_frame_equal(read_table(tmp_path / "set"), frame)


CELLS = st.sampled_from(["007", "7", "1.10", "1.1", "2", "", "NA", "TRUE", "x", str(2**62 + 1)])


@given(st.lists(st.lists(CELLS, min_size=1, max_size=3), min_size=2, max_size=3))
def test_files_give_what_one_long_file_gives(tmp_path_factory, files):
    bodies = [[f"{i},{x}\n" for x in cells] for i, cells in enumerate(files)]
    folder = tmp_path_factory.mktemp("parts")
    write(folder, {f"parts/{i}.csv": "".join(["i,x\n", *rows]) for i, rows in enumerate(bodies)})
    write(folder, {"whole.csv": "i,x\n" + "".join(map("".join, bodies))})
    pd.testing.assert_frame_equal(read_table(folder / "parts"), read_table(folder / "whole.csv"))


def test_a_long_file_and_a_short_one(tmp_path):
    long = "id,x\n" + "".join(f"{i},{i}.5\n" for i in range(1000))
    frame = read_table(write(tmp_path, {"1.csv": long, "2.csv": "id,x\n007,\n\n7,NA\n"}))
    assert frame["id"].tolist() == [*map(str, range(1000)), "007", "7"]
    np.testing.assert_array_equal(frame["x"], [*np.arange(1000) + 0.5, np.nan, np.nan])


def test_one_file_settles_the_numbers_of_another(tmp_path):
    write(tmp_path, {"1.csv": "k;x\n1;1.234\n", "2.csv": "k;x\n1;0,5\n"})
    assert read_table(tmp_path).x.tolist() == [1234, 0.5]


def test_stored_types_meet_without_loss(tmp_path):
    when = pd.to_datetime(["2024-01-05"])
    pd.DataFrame({"id": [2**62 + 1], "t": when, "a": True}).to_parquet(tmp_path / "1.parquet")
    pd.DataFrame({"id": [None], "t": None, "a": 0}).to_parquet(tmp_path / "2.parquet")
    expected = {"id": [2**62 + 1, None], "t": [when[0], pd.NaT], "a": [1, 0]}
    assert read_table(tmp_path).to_dict("list") == expected
    pd.DataFrame({"id": [1], "t": 5, "a": 0}).to_parquet(tmp_path / "3.parquet")
    with pytest.raises(DataError, match=r"'t' holds numbers in .*3.parquet' but times"):
        read_table(tmp_path)


def test_value_labels_are_shared_or_refused(tmp_path):
    def save(name, codes, labels):
        frame = pd.DataFrame({"x": codes})
        frame.to_stata(tmp_path / name, value_labels={"x": labels}, write_index=False)

    save("1.dta", [0, 1], {0: "low", 1: "mid"})
    save("2.dta", [2, 1], {1: "mid", 2: "high"})
    assert read_table(tmp_path).x.tolist() == ["low", "mid", "high", "mid"]
    save("3.dta", [1], {1: "high"})
    with pytest.raises(DataError, match="code column 'x' differently"):
        read_table(tmp_path)


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ("k,x\n1,2\n", "k,z\n1,2\n", r"unlike .*1.csv', .*2.csv' lacks 'x' and has 'z'"),
        ("k;x\n1;1.5\n", "k;x\n1;2,5\n", r"1.csv' has '1.5' in column 'x', but .* has '2,5'"),
        ("k,x\n1,1.234\n", "k;x\n1;2,5\n", "write numbers differently"),
        ("k,x\n1,1.5\n", "k;x\n1;1.234\n", "could be 1.234 or 1234"),
    ],
)
def test_files_that_disagree(tmp_path, first, second, message):
    with pytest.raises(DataError, match=message):
        read_table(write(tmp_path, {"1.csv": first, "2.csv": second}))


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"t (1).csv": "k,x\n1,2\n"}, "is a copy of"),
        ({"old/t.csv": "k,x\n3,4\n", "u.txt": "k,x\n5,6\n"}, "'old/t.csv', 'u.txt'.* not read"),
        ({f"{i}.csv": f"Title\nk,x\n{i},0\n" for i in range(3)}, "above.* 2 more of the files"),
    ],
)
def test_a_doubt_about_a_folder_is_told_once(tmp_path, files, message):
    with pytest.warns(SeqbiasWarning, match=message) as said:
        read_table(write(tmp_path, {"t.csv": "k,x\n1,2\n"} | files))
    assert len(said) == 1


def test_paths_and_names_that_cannot_work(tmp_path):
    with pytest.raises(DataError, match="holds no file"):
        read_table(tmp_path)
    write(tmp_path, {"t.csv": "k,x\n1,2\n"})
    faults = {"no file that matches": tmp_path / "*.tsv", "is empty": []}
    for message, path in (faults | {"named twice": [tmp_path, tmp_path / "t.csv"]}).items():
        with pytest.raises(DataError, match=message):
            read_table(path)
    with pytest.raises(SpecificationError, match="`source=` another name"):
        read_table(tmp_path, source="x")
    with pytest.raises(SpecificationError, match="not DataFrame"):
        read_table(pd.DataFrame({"t.csv": []}))


def test_the_size_limit_is_on_all_the_files(tmp_path, monkeypatch):
    monkeypatch.setattr("seqbias_jax.files._read.size_limit", lambda: 12)
    with pytest.raises(DataError, match="memory"):
        read_table(write(tmp_path, {"1.csv": "k,x\n1,2\n", "2.csv": "k,x\n3,4\n"}))
