import bz2
import datetime as dt
import gzip
import io
import lzma
import sys
import zipfile

import openpyxl
import pandas as pd
import pyreadstat
import pytest
import xlwt

from seqbias_jax._errors import DataError, SeqbiasError, SeqbiasWarning, SpecificationError
from seqbias_jax.files import read_table
from seqbias_jax.jobs._arrange import arrange
from seqbias_jax.jobs._table import Table

FRAME = pd.DataFrame({"id": ["007", "7", "7"], "n": [0, 1, 2], "x": [0.0, None, 1.234]})
TEXT = FRAME.to_csv(index=False).encode()


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name in members:
            archive.writestr(name, TEXT)
    return buffer.getvalue()


def write_xls(path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("s")
    for r, row in enumerate([FRAME.columns, *FRAME.to_numpy()]):
        for c, cell in enumerate(row):
            if pd.notna(cell):
                sheet.write(r, c, cell)
    book.save(path)


WRITERS = {
    "gz": lambda path: path.write_bytes(gzip.compress(TEXT)),
    "bz2": lambda path: path.write_bytes(bz2.compress(TEXT)),
    "xz": lambda path: path.write_bytes(lzma.compress(TEXT)),
    "zip": lambda path: path.write_bytes(zipped(["a.csv", "__MACOSX/._a.csv", "README.txt"])),
    "xlsx": lambda path: FRAME.to_excel(path, index=False),
    "xls": write_xls,
    "parquet": FRAME.to_parquet,
    "feather": FRAME.to_feather,
    "dta": lambda path: FRAME.to_stata(path, write_index=False),
    "118.dta": lambda path: FRAME.to_stata(path, write_index=False, version=118),
    "sav": lambda path: pyreadstat.write_sav(FRAME, path),
    "xpt": lambda path: pyreadstat.write_xport(FRAME, path),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_each_format_from_a_file_and_from_standard_input(tmp_path, monkeypatch, suffix):
    path = tmp_path / f"t.{suffix}"
    WRITERS[suffix](path)
    pd.testing.assert_frame_equal(read_table(path), FRAME, check_dtype=False)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(path.read_bytes())))
    pd.testing.assert_frame_equal(read_table("-"), FRAME, check_dtype=False)


@pytest.mark.parametrize("suffix", [s for s in WRITERS if s != "xpt"])
def test_a_file_cut_short_is_an_error(tmp_path, suffix):
    path = tmp_path / f"t.{suffix}"
    WRITERS[suffix](path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 6 // 10])
    with pytest.raises(DataError, match="cut short"):
        read_table(path)


@pytest.mark.parametrize(
    ("suffix", "module", "package"),
    [
        ("xlsx", "python_calamine", "python-calamine"),
        ("parquet", "pyarrow.parquet", "pyarrow"),
        ("sav", "pyreadstat", "pyreadstat"),
    ],
)
def test_a_missing_extra_names_its_command(tmp_path, monkeypatch, suffix, module, package):
    WRITERS[suffix](tmp_path / f"t.{suffix}")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(SeqbiasError, match=f"pip install {package}"):
        read_table(tmp_path / f"t.{suffix}")


def test_paths_that_hold_no_single_table(tmp_path):
    (tmp_path / "two.zip").write_bytes(zipped(["a.csv", "b.csv"]))
    for name, message in [("two.zip", "'a.csv', 'b.csv'"), ("absent", "no file")]:
        with pytest.raises(DataError, match=message):
            read_table(tmp_path / name)


def test_parquet_keeps_long_integers_and_a_named_index(tmp_path):
    ids = pd.array([2**62 + 1, None], dtype="Int64")
    pd.DataFrame({"id": ids, "day": [5, 3]}).set_index("day").to_parquet(tmp_path / "t")
    assert read_table(tmp_path / "t").to_dict("list") == {"id": [2**62 + 1, None], "day": [5, 3]}


def workbook(path, merge=None, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        if merge:
            sheet.merge_cells(merge)
    book.save(path)
    return path


def test_sheets(tmp_path):
    path = workbook(tmp_path / "t.xlsx", May=[["x"], [5]], June=[["x"], [6]])
    with pytest.warns(SeqbiasWarning, match="only 'May'.*`sheet=`.*'June'"):
        assert read_table(path)["x"].tolist() == [5]
    for sheet in ("june", 3, "3"):
        assert read_table(path, sheet=sheet)["x"].tolist() == [6]
    with pytest.raises(SpecificationError, match="Did you mean 'June'"):
        read_table(path, sheet="Jun")


def test_a_cover_sheet_is_passed_over(tmp_path):
    path = workbook(tmp_path / "t.xlsx", Cover=[["Exported in May"]], Log=[["x", "y"], [5, 6]])
    with pytest.warns(SeqbiasWarning, match="only 'Log'"):
        assert read_table(path)["x"].tolist() == [5]


def test_a_sheet_with_no_header(tmp_path):
    path = workbook(tmp_path / "t.xlsx", s=[["a", 1], ["b", 2]])
    assert read_table(path, names=["x", "y"]).to_dict("list") == {"x": ["a", "b"], "y": [1, 2]}


def test_a_sheet_as_people_keep_it(tmp_path):
    rows = [
        ["Night shifts"],
        [],
        ["day", "date", "clock", "x", "a", "age"],
        [1, dt.datetime(1970, 1, 2), dt.timedelta(hours=25), 1.234, True, 40],
        [None, dt.datetime(1970, 1, 2, 1), dt.time(23, 5), "2,5", False, 50],
        [],
        [2, None, "9:05", "n/a", None, ">89"],
    ]
    with pytest.warns(SeqbiasWarning, match="row 3"):
        frame = read_table(workbook(tmp_path / "t.xlsx", merge="A4:A5", s=rows))
    jobs = arrange(Table(frame), panel="day", order="clock", decision="a")
    assert jobs.rows.tolist() == [1, 0, 2]
    assert jobs.column("clock").tolist() == [83100, 90000, 32700]
    for name, expected in {"date": [90000, 86400], "x": [2.5, 1.234], "a": [0, 1]}.items():
        assert jobs.column(name)[:2].tolist() == expected and pd.isna(jobs.column(name)[2])
    with pytest.raises(DataError, match="row 7 of the file holds '>89'"):
        jobs.column("age")


def test_one_far_cell_is_refused_before_the_grid_is_allocated(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["Z100000"] = "x", 1
    book.save(tmp_path / "t.xlsx")
    monkeypatch.setattr("seqbias_jax.files._read.size_limit", lambda: 2**20)
    with pytest.raises(DataError, match="as far as Z100000"):
        read_table(tmp_path / "t.xlsx")


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_value_labels(tmp_path, suffix):
    frame = pd.DataFrame({"p": 1, "a": [0, 1, 0], "race": [2, 1, 2], "age": [40, 99, 50]})
    labels = {"a": {0: "bed", 1: "vertical"}, "race": {1: "z", 2: "b"}, "age": {99: "refused"}}
    path = tmp_path / f"t.{suffix}"
    if suffix == "dta":
        frame.to_stata(path, value_labels=labels, write_index=False)
    else:
        pyreadstat.write_sav(frame, path, variable_value_labels=labels)
    with pytest.warns(SeqbiasWarning, match="99 for 'refused'"):
        assert read_table(path)["age"].tolist() == [40, 99, 50]
    for mark in (99, "refused"):
        table = Table(read_table(path, na_values=mark))
        assert pd.isna(table.values("age")).tolist() == [False, True, False]
    assert table.values("race").levels == ("z", "b")
    assert table.values("race").codes.tolist() == [1, 0, 1]
    for treated, expected in [(None, [0, 1, 0]), ("bed", [1, 0, 1])]:
        jobs = arrange(table, panel="p", order=None, decision="a", treated=treated)
        assert jobs.column("a").tolist() == expected


def test_values_that_spss_declares_missing(tmp_path):
    frame = pd.DataFrame({"age": [40, 99]})
    pyreadstat.write_sav(frame, tmp_path / "t.sav", missing_ranges={"age": [99]})
    assert read_table(tmp_path / "t.sav")["age"].isna().tolist() == [False, True]
