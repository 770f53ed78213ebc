import csv
import io
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from seqbias_jax._errors import DataError, SeqbiasWarning, SpecificationError
from seqbias_jax.files import read_table
from seqbias_jax.jobs._table import Table

CLEAN = "day,who,x\n1,José,1.5\n2,Zoë,-2.25\n"
EXPECTED = {"day": [1, 2], "who": ["José", "Zoë"], "x": [1.5, -2.25]}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "table.csv"

    def read(content, **keywords):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **keywords)

    return read


def cells(column):
    return [None if pd.isna(cell) else cell for cell in column]


def test_a_plain_file_reads_as_in_pandas(read, visits):
    pd.testing.assert_frame_equal(read(visits.to_csv(index=False)), visits, check_exact=True)
    continental = visits.to_csv(index=False, sep=";", decimal=",")
    pd.testing.assert_frame_equal(read(continental), visits, check_exact=True)


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", ",\n", "\n,,\n")),
        *(CLEAN.replace(",", mark) for mark in (";", "\t", "|", " , ")),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "\n\n" + CLEAN.rstrip(),
        CLEAN.replace("5\n", "5,\n"),
        CLEAN + "\x1a",
    ],
)
def test_ordinary_spellings_give_the_same_table_in_silence(read, content):
    frame = read(content)
    assert frame.to_dict("list") == EXPECTED
    assert frame["day"].dtype == np.int64


@pytest.mark.parametrize(
    ("content", "message", "override"),
    [
        (CLEAN.encode("cp1252"), "read as cp1252.*José", {"encoding": "cp1252"}),
        ("Visits, by day\n\n" + CLEAN, "row 3 was taken", {"header_row": 3}),
        ("Visits,,\nPrinted,2024-01-05,\n" + CLEAN, "row 3 was taken", {"header_row": 3}),
        (CLEAN.replace(",", " "), "at its spaces", {"delimiter": "space"}),
        ('day,who,x\n1,José,"1,5"\n2,Zoë,"-2,25"\n', "decimal commas", {"decimal": ","}),
    ],
)
def test_unusual_guesses_are_reported_unless_given(read, content, message, override):
    with pytest.warns(SeqbiasWarning, match=message):
        assert read(content).to_dict("list") == EXPECTED
    assert read(content, **override).to_dict("list") == EXPECTED


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1251", ["боль в груди", "одышка и кашель", "высокая температура"]),
        ("cp932", ["胸の痛みがあります", "息切れとせき", "熱が高いです"]),
    ],
)
def test_other_code_pages(read, encoding, words):
    with pytest.warns(SeqbiasWarning, match="`encoding=`"):
        frame = read(("n,x\n" + "".join(f"1,{word}\n" for word in words)).encode(encoding))
    assert frame["x"].tolist() == words


def test_a_footnote_is_left_out(read):
    with pytest.warns(SeqbiasWarning, match="2 rows affected"):
        assert read(CLEAN + "\n(2 rows affected)\n").to_dict("list") == EXPECTED


@pytest.mark.parametrize(
    "content",
    [
        "1,2,3\n4,5,6\n",
        "Ward-1,injury,1.5\nWard-2,fever,2.5\n",
        "ann,yes,left\nann,no,left\n",
        "ann,2024-01-05T08:00Z,NA\nbob,2024-01-05T09:00Z,1\n",
    ],
)
def test_a_file_with_no_header_is_reported_and_names_mend_it(read, content):
    with pytest.warns(SeqbiasWarning, match="look like data.*`names=`"):
        read(content)
    named = read(content, names=["a", "b", "c"])
    pd.testing.assert_frame_equal(named, read("a,b,c\n" + content))


def test_names_for_a_file_that_has_a_header(read):
    assert read(CLEAN, names=["day", "who", "x"]).to_dict("list") == EXPECTED
    other = CLEAN.replace("day,who,x", "a,b,c")
    with pytest.warns(SeqbiasWarning, match="looks like column names.*`header_row=` to 1"):
        read(other, names=list(EXPECTED))
    assert read(other, names=list(EXPECTED), header_row=1).to_dict("list") == EXPECTED
    for names in ("ab", "abcd"):
        with pytest.raises(DataError, match=r"but .* has 3 columns"):
            read("1,2,3\n", names=list(names))


def test_the_first_cell_of_a_long_file_with_no_header_keeps_its_zeros(read):
    rows = "007,1\n" + "".join(f"{i},1\n" for i in range(1500))
    assert read(rows, names=["id", "y"])["id"][[0, 8]].tolist() == ["007", "7"]


def test_row_names_without_quotes_are_reported(read):
    with pytest.warns(SeqbiasWarning, match="taken for its name"):
        assert read("a\tb\n1\t2\t3\n2\t5\t6\n")[["a", "b"]].values.tolist() == [[2, 3], [5, 6]]
    with pytest.raises(DataError, match="has 3 cells"):  # R leaves the space in a time unquoted
        read('"t" "y"\n2024-01-01 08:00:00 1\n2024-01-02 08:00:00 2\n')


@pytest.mark.parametrize("content", ["a:b\n1:2\n", '"a,b"\n"1,x"\n', "Dear all\nthe log is lost\n"])
def test_a_file_is_never_silently_one_column(read, content):
    with pytest.warns(SeqbiasWarning, match="as one column.*`delimiter=`"):
        read(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"SQLite format 3\0", "an SQLite database"),
        (pickle.dumps({"a": [1]}), "a Python pickle"),
        (b"\x89HDF\r\n", "an HDF5 file"),
        (bytes(range(256)), "another format that is understood"),
    ],
)
def test_a_format_that_is_not_understood_is_not_called_damaged(read, content, message):
    with pytest.raises(DataError, match=message) as caught:
        read(content)
    assert "damaged" not in str(caught.value)


def test_a_wrong_file_format_is_not_blamed_on_the_file(read):
    with pytest.raises(DataError, match="It looks like csv"):
        read(CLEAN, file_format="parquet")


@pytest.mark.parametrize(
    ("content", "keywords", "expected"),
    [
        ("x;y\n1.234,5;1\n12;1\n", {}, [1234.5, 12]),
        ('x,y\n"1,234.5",1\n"1,23,456",1\n', {}, [1234.5, 123456]),
        ("x;y\n1\u202f234,5;1\n1'000;1\n", {}, [1234.5, 1000]),
        ("x;y\n1.234;0,5\n", {}, [1234]),
        ("x;y\n1,234;0,5\n", {}, [1.234]),
        ("x\ty\n1,234\t0.5\n", {}, [1234]),
        ("x,y\n1.234,1\n", {}, [1.234]),
        ("x;y\n1.234;1\n", {"decimal": "."}, [1.234]),
        ("x;y\n1.234;1\n", {"thousands": "."}, [1234]),
        ("x,y\n−1,1\n+2,1\n1e+05,1\n", {}, [-1, 2, 1e5]),
        ("x,y\n1,1\n1.0,1\n", {}, [1, 1]),
        ("x,y\n1,1\nNA,1\n.,1\n#N/A,1\nNone,1\n ,1\n", {}, [1, *[None] * 5]),
        ("x,y\n1,1\n-99.0,1\nunk,1\nNA,1\n", {"na_values": [-99, "unk"]}, [1, *[None] * 3]),
        ("x,y\n1,1\n-99,1\n", {"na_values": np.int64(-99)}, [1, None]),
        ("x,y\nTRUE,1\nfalse,1\nNA,1\n", {}, [True, False, None]),
        ("x,y\nNone,1\nNA,1\nmild,1\n", {}, ["None", None, "mild"]),
        ("x,y\nNA,1\nEU,1\n,1\n", {"na_values": []}, ["NA", "EU", None]),
        ("x;y\n1,46-;1\n(2,50);1\n3;1\n", {}, [-1.46, -2.5, 3]),
        ("x,y\n65-,1\n18-,1\n", {}, ["65-", "18-"]),
        ("x,y\n$0.50,1\n$10,1\n", {}, ["$0.50", "$10"]),
        ("x,y\n+,1\n-,1\n", {}, ["+", "-"]),
    ],
)
def test_cells(read, content, keywords, expected):
    assert cells(read(content, **keywords)["x"]) == expected


@pytest.mark.parametrize("content", ["x;y\n1.234;1\n", "x;y\n1,234;1\n", "x\ty\n1,234\t1\n"])
def test_an_ambiguous_number_is_an_error(read, content):
    with pytest.raises(DataError, match=r"'x'.*1\.234 or 1234.*`decimal=`"):
        read(content)


@pytest.mark.parametrize(
    ("spelling", "sign"), [("${}", 1), ("{} €", 1), ("{}-", -1), ("(${})", -1), ("-£{}", -1)]
)
def test_amounts_are_numbers(read, spelling, sign):
    amounts = np.arange(1000, 1030) + 0.5
    rows = "".join(spelling.format(f"{x:,.2f}") + "\t1\n" for x in amounts)
    assert read("x\ty\n" + rows)["x"].tolist() == list(sign * amounts)
    assert read(f"x\ty\n{rows}¥5\t1\n$5\t1\n")["x"][30] == "¥5"


def test_one_stray_byte_does_not_garble_the_rest(read):
    with pytest.warns(SeqbiasWarning, match="first on line 11"):
        frame = read(("n,x\n" + "1,Zürich\n" * 9).encode() + "1,Zürich\n".encode("cp1252"))
    assert set(frame["x"]) == {"Zürich"}


def test_doubtful_cells_are_reported(read):
    with pytest.warns(SeqbiasWarning, match="'1,234' was read as 1234"):
        assert read('x,y\n"1,234",1\n')["x"].tolist() == [1234]
    with pytest.warns(SeqbiasWarning, match="'NA' was read as missing.*`na_values=`"):
        read("who,y\nJS,1\nNA,1\nKL,1\nMB,1\n")


@pytest.mark.parametrize("before", [0, 1500])
@pytest.mark.parametrize("repeated", [False, True])
@pytest.mark.parametrize(
    "ids",
    [
        ["007", "7"],
        ["1.10", "1.1"],
        ["1e5", "100000"],
        ["1e999", "2e999"],
        ["1234567890123456789", "", "1234567890123456788"],
        ["99999999999999999999", "99999999999999999998"],
        ["123456789", "123456788"],
    ],
)
def test_ids_keep_their_identity_wherever_they_first_appear(read, ids, before, repeated):
    earlier = [str(10 + (0 if repeated else i)) for i in range(before)]
    column = read("id,y\n" + "".join(f"{x},1\n" for x in earlier + ids))["id"]
    assert ["" if x is None else str(x) for x in cells(column)] == earlier + ids


def test_a_late_stray_cell_is_named_by_its_row_in_the_file(read):
    rows = "".join(f"{i},25;1\n" for i in range(1500))
    table = Table(read(f"\nage;y\n\n{rows}>89;1\n"))
    with pytest.raises(DataError, match="row 1504 of the file holds '>89'"):
        table.values("age")


def test_repeated_and_blank_names(read):
    assert read(",x,x, y \n0,1,2,3\n").columns.tolist() == ["column_1", "x", "x", "y"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b,c\n1,2,3\n1,2,5,3\n", "Row 3 .* has 4 cells"),
        ("a,b\n1,2,3\n4,5,6\n", "Row 2 .* has 3 cells"),
        pytest.param("a,b\n" + "1,2\n" * 2000 + "1,2,3\n", "Row 2002 ", id="late"),
        ("a,b,c\n1,2,3\n1,2", "middle of row 3"),
        ('a,b\n1,"x\n2,y\n', "quotation mark"),
        ("", "is empty"),
        ("a,b\n", "no rows"),
        ("a,b\n1,2\n" + "\0" * 9, "zero bytes"),
        ("<html><table>", "web page"),
        (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
    ],
)
def test_damaged_files(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content)


def test_short_rows_are_reported(read):
    with pytest.warns(SeqbiasWarning, match="fewer cells.*row 3"):
        assert cells(read("a,b,c\n1,2,3\n1,2\n1,2,3\n")["c"]) == [3, None, 3]


@pytest.mark.parametrize(
    "keywords",
    [
        {"encoding": "klingon"},
        {"delimiter": "||"},
        {"decimal": ";"},
        {"thousands": ",", "decimal": ","},
        {"header_row": 0},
        {"file_format": "pdf"},
        {"sheet": "a"},
        {"names": "day"},
        {"names": ["a", "a", "b"]},
        {"source": 1},
    ],
)
def test_bad_options_are_named(read, keywords):
    with pytest.raises(SpecificationError, match=f"`{next(iter(keywords))}=`"):
        read(CLEAN, **keywords)


@given(
    st.lists(
        st.tuples(
            st.integers(-(2**62), 2**62),
            st.floats(allow_nan=False, allow_infinity=False),
            st.text('ab é,;|\t"\n', max_size=9).map(lambda text: f"x{text}x"),
        ),
        min_size=1,
        max_size=8,
    ),
    st.sampled_from(",;\t|"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_what_the_csv_module_writes_comes_back(read, rows, delimiter, encoding):
    rows = [*rows, (0, 0.5, "x")]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows([list("ijk"), *rows])
    frame = read(text.getvalue().encode(encoding))
    assert [(i, float(j), k) for i, j, k in frame.itertuples(index=False)] == rows
