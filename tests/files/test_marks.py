"""Marks of a missing value for one column."""

import numpy as np
import pandas as pd
import pytest

import seqbias_jax as sb
from seqbias_jax.files import MarksFromFlags

ROWS = 1200  # enough for pandas to be trusted with the numbers
TABLE = pd.DataFrame(
    {
        "choice": np.arange(ROWS) % 3,
        "trial": np.arange(ROWS),
        "time": np.arange(ROWS) / 8,
        "Time": np.arange(ROWS) / 8,
        "note": ["x=0", "skip"] * (ROWS // 2),
    }
)
WRITERS = {"csv": "to_csv", "xlsx": "to_excel", "json": "to_json", "parquet": "to_parquet"}


def missing(path, marks):
    counts = sb.read_table(path, na_values=marks)[list(TABLE)].isna().sum()
    return counts[counts > 0].to_dict()


@pytest.fixture
def path(tmp_path):
    TABLE.to_csv(tmp_path / "table.csv", index=False)
    return tmp_path / "table.csv"


@pytest.mark.parametrize("ending", WRITERS)
def test_a_mark_touches_only_its_column(tmp_path, ending):
    getattr(TABLE, WRITERS[ending])(path := tmp_path / f"table.{ending}")
    marks = {"Choice": [0], "time": 0.5, "note": "skip"}
    assert missing(path, marks) == {"choice": 400, "time": 1, "note": 600}


@pytest.mark.parametrize("ending", ["xlsx", "parquet"])
def test_marks_among_dates_and_narrow_floats(tmp_path, ending):
    table = pd.DataFrame({"t": pd.to_datetime(["1970-01-01", "2024-01-01"]), "y": [-9.9, 1.5]})
    table = table.astype({"y": "float32" if ending == "parquet" else "float64"})
    getattr(table, WRITERS[ending])(path := tmp_path / f"table.{ending}", index=False)
    read = sb.read_table(path, na_values={"t": ["1970-01-01"], "y": [-9.9]})
    assert read.isna().to_numpy().tolist() == [[True, True], [False, False]]


def test_marks_that_are_joined_by_a_comma_are_doubted(path):
    with pytest.warns(sb.SeqbiasWarning, match="'0,1' was taken for one mark"):
        missing(path, MarksFromFlags(["choice=0,1"]))


def test_one_column_can_keep_its_text(tmp_path):
    (tmp_path / "a.csv").write_text("region,note\nNA,NA\nEU,late\n")
    table = sb.read_table(tmp_path / "a.csv", na_values={"region": []})
    assert table.isna().sum().tolist() == [0, 1]


def test_a_flag_is_for_one_column_only_if_it_names_one(path):
    flags = MarksFromFlags(["choice=0", "choice=2", "x=0", "1199"])
    assert missing(path, flags) == {"choice": 800, "trial": 1, "note": 600}


def test_a_misspelt_column_is_not_passed_over(path):
    with pytest.raises(sb.SpecificationError, match="Did you mean 'choice'"):
        missing(path, {"chioce": [0]})
    with pytest.warns(sb.SeqbiasWarning, match="Did you mean 'choice'"):
        missing(path, MarksFromFlags(["chioce=0"]))
