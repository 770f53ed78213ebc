import csv
import io
import os

import pandas as pd
import pytest

from seqbias_jax._errors import SeqbiasError
from seqbias_jax._runtime.output import csv_text, refuse_input, write_whole


def test_a_file_is_replaced_and_keeps_its_mode(tmp_path):
    path = tmp_path / "out"
    write_whole(path, b"old")
    path.chmod(0o600)
    write_whole(path, "β\n")
    assert path.read_bytes() == "β\n".encode()
    assert path.stat().st_mode & 0o777 == 0o600
    assert os.listdir(tmp_path) == ["out"]


@pytest.mark.parametrize("link", [None, os.symlink, os.link])
def test_an_input_is_never_overwritten(tmp_path, link):
    source = target = tmp_path / "in"
    source.write_text("data")
    if link:
        link(source, target := tmp_path / "out")
    with pytest.raises(SeqbiasError, match="also an input"):
        refuse_input(target, [tmp_path / "absent", source])


@pytest.mark.parametrize(
    ("fault", "seen"),
    [(OSError(28, "No space"), SeqbiasError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch, fault, seen):
    def fail(descriptor):
        raise fault

    (tmp_path / "out").write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(seen):
        write_whole(tmp_path / "out", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("name", ["absent/out", ""])
def test_an_impossible_path_is_the_packages_error(tmp_path, name):
    with pytest.raises(SeqbiasError, match="Cannot write"):
        write_whole(tmp_path / name, "x")


@pytest.mark.parametrize("dtype", [object, "str", "category"])
def test_csv_text_is_inert_and_numbers_are_exact(dtype):
    texts = ["=1+1", " @a", "-a", "a;+b", "a\r=b", "a - b", "-1"]
    frame = pd.DataFrame({"=t": pd.Series(texts, dtype=dtype), "x": -1 / 3, "n": -2})
    header, *rows = csv.reader(io.StringIO(csv_text(frame)))
    assert header == ["'=t", "x", "n"]
    assert [row[0] for row in rows] == ["'=1+1", "' @a", "'-a", "a;'+b", "a\n'=b", "a - b", "-1"]
    assert {(float(x), n) for _, x, n in rows} == {(-1 / 3, "-2")}
    assert frame["=t"].tolist() == texts
