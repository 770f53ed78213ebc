"""The commands, run in this process."""

import contextlib
import hashlib
import io
import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest

import seqbias_jax as sb
from seqbias_jax.cli import main
from seqbias_jax.cli._study_file import read_study
from tests.tools import REFERENCE, SMALL, cases, flags

VISITS = str(REFERENCE / "visits.csv")


@pytest.mark.parametrize(("folder", "case"), cases())
@pytest.mark.thorough
def test_fit_gives_the_reference_values(capsys, folder, case):
    assert main(["fit", str(folder / case["data"]), *flags(case["call"]), "--format", "json"]) == 0
    found = json.loads(capsys.readouterr().out)
    table = pd.DataFrame(found["estimates"])
    assert found["nobs"] == case["nobs"]
    np.testing.assert_allclose(table.estimate, case["estimate"], rtol=case["rtol"])
    np.testing.assert_allclose(table.std_error, case["std_error"], rtol=case["rtol"])


def test_csv_is_tidy_and_warnings_go_to_standard_error(capsys, tmp_path, visits):
    frame = visits[visits.day <= 30].assign(vertical=lambda v: v.vertical + 1)
    frame.to_csv(tmp_path / "v.csv", sep=";", decimal=",", index=False)
    call = ["fit", str(tmp_path / "v.csv"), *flags(SMALL), "--format", "csv"]
    assert main(call) == 2
    assert "--treated" in capsys.readouterr().err
    assert main([*call, "--treated", "2", "--trim", "0", "1", "--shuffle", "3"]) == 0
    out, err = capsys.readouterr()
    with pytest.warns(sb.SeqbiasWarning):
        expected = sb.lag_effect(frame, **SMALL, treated=2).tidy()
    table = pd.read_csv(io.StringIO(out))
    pd.testing.assert_frame_equal(table.iloc[:, :-2], expected)
    assert list(table.columns[-2:]) == ["null_mean", "shuffle_p_value"]
    assert re.search("warning: There are only 30 .* --correction", err)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "absent.csv", *flags(SMALL)], "absent.csv"),
        (["fit", VISITS, *flags(SMALL | {"outcome": "minuts"})], "Did you mean 'minutes'"),
        (["fit", VISITS, *flags(SMALL | {"baseline": "__import__('os').getcwd()"})], "--baseline"),
        (["simulate", "juge"], "Did you mean 'judge'"),
        (["simulate", "judge", "--set", "effect"], "--set takes"),
        (["simulate", "judge", "--out", "x.xlsx"], "CSV"),
        (["run", "absent.toml", "--out", "x"], "Cannot read"),
    ],
)
def test_a_fault_exits_2_with_one_line(capsys, arguments, message):
    assert main(arguments) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n"), err[:7]) == ("", 1, "error: ")
    assert message in err


def test_the_demo_covers_the_truth(capsys):
    assert main(["demo"]) == 0
    out, err = capsys.readouterr()
    low, high = map(float, re.search(r"interval (\S+) to (\S+)\)", out).groups())
    assert low < 5 < high
    assert re.search(r"simulated .* 2[6-9],\d{3} visits on 690 days", out)
    assert "True effect: 5.00" in out
    assert not err


def test_simulate(tmp_path):
    path = tmp_path / "cases.csv"
    assert main(["simulate", "judge", *flags({"panels": 5, "set": "jobs=9", "out": path})]) == 0
    expected = sb.simulation.simulate(sb.simulation.judge(jobs=9), panels=5, seed=0)
    pd.testing.assert_frame_equal(pd.read_csv(path), expected, check_dtype=False)


STUDY = """format = 1
title = "<script>alert(1)</script>"
data = "visits.csv"
panel = "day"
order = "k"
decision = "vertical"
outcomes = ["minutes", "vertical"]
effects = ["1", "1 + future(hcc)"]
lags = [1, 2]
baseline = "age + hcc + future(age + hcc)"
candidates = ["future(minutes)", "age + hcc + future(age + hcc)"]
shuffle = 9
"""


def run(folder, text):
    shutil.copy(VISITS, folder)
    (folder / "study.toml").write_text(text)
    return main(["run", str(folder / "study.toml"), "--out", str(folder / "out")])


@pytest.mark.thorough
def test_run_writes_tables_and_a_self_contained_report(tmp_path, visits):
    assert run(tmp_path, STUDY) == 0
    out = tmp_path / "out"
    assert len(list(out.iterdir())) == 8
    first = pd.read_csv(out / "estimates.csv").iloc[0]
    assert first.estimate == pytest.approx(sb.lag_effect(visits, **SMALL).params.iloc[0])
    assert first.simultaneous_conf_high > first.conf_high
    assert "known only after" in pd.read_csv(out / "selection.csv").error[1]
    call = SMALL | {"outcomes": ["minutes", "vertical"], "lags": [1, 2]}
    del call["outcome"]
    shuffled = sb.lag_effects(visits, **call).shuffle_test(9, seed=0).tidy()
    found = pd.read_csv(out / "shuffle.csv", dtype={"effect": str})
    pd.testing.assert_frame_equal(found, shuffled)
    page = (out / "report.html").read_text()
    assert hashlib.sha256((tmp_path / "visits.csv").read_bytes()).hexdigest() in page
    assert all(text in page for text in (sb.__version__, "shuffle test", "Nothing unrecorded"))
    assert "<script" not in page
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"}


def by_day(folder, visits):
    """A file with no header for each day. Returns the names of the columns."""
    (folder / "days").mkdir()
    for day, rows in visits.groupby("day"):
        rows.drop(columns="day").to_csv(folder / "days" / f"{day}.csv", header=False, index=False)
    return [name for name in visits if name != "day"]


@pytest.mark.thorough
def test_fit_takes_several_files(capsys, tmp_path, visits):
    names = by_day(tmp_path, visits)
    expected = sb.lag_effect(visits, **SMALL).tidy()
    files = sorted(map(str, (tmp_path / "days").iterdir()))
    for paths, spelled in [(files, names), ([str(tmp_path / "days")], [",".join(names)])]:
        reading = ["--source", "day", "--names", *spelled]
        assert main(["fit", *paths, *reading, *flags(SMALL), "--format", "csv"]) == 0
        pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(capsys.readouterr().out)), expected)


@pytest.mark.thorough
def test_run_takes_a_pattern(tmp_path, visits):
    folder = tmp_path / "study [2]"
    folder.mkdir()
    reading = f"[read]\nsource = 'day'\nnames = {by_day(folder, visits)}"
    assert run(folder, STUDY.replace('"visits.csv"', '["days/*.csv"]') + reading) == 0
    first = pd.read_csv(folder / "out" / "estimates.csv").iloc[0]
    assert first.estimate == pytest.approx(sb.lag_effect(visits, **SMALL).params.iloc[0])
    files = sorted((folder / "days").iterdir(), key=lambda path: int(path.stem))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()
    assert digest in (folder / "out" / "report.html").read_text()


@pytest.mark.thorough
def test_commands_take_expressions_and_several_levels(capsys, tmp_path, visits):
    areas = np.where(visits.vertical, np.where(visits.k % 2, "chair", "bay"), "bed")
    raw = visits.assign(area=np.where(visits.k == 3, "left", areas), start=100.0)
    raw.assign(end=raw.start + raw.minutes).to_csv(tmp_path / "raw.csv", index=False)
    marked = visits.assign(vertical=visits.vertical * (visits.k != 3))
    expected = sb.lag_effect(marked, **SMALL, eligible="k != 3").params.iloc[0]
    levels = {"treated": ["chair", "bay"], "untreated": ["bed"]}
    call = SMALL | levels | {"decision": "area", "outcome": "end - start"}
    assert main(["fit", str(tmp_path / "raw.csv"), *flags(call), "--format", "json"]) == 0
    assert json.loads(capsys.readouterr().out)["estimates"][0]["estimate"] == pytest.approx(
        expected
    )
    call |= {"data": "raw.csv", "outcomes": call["outcome"], "candidates": [SMALL["baseline"]]}
    lines = [f"{key} = {json.dumps(value)}" for key, value in call.items() if key != "outcome"]
    assert run(tmp_path, "\n".join(["format = 1", "shuffle = 0", *lines])) == 0
    assert pd.read_csv(tmp_path / "out" / "estimates.csv").estimate[0] == pytest.approx(expected)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_study_file_opens_in_any_encoding(tmp_path, encoding):
    text = STUDY.replace("<script>alert(1)</script>", "Café").replace("\n", "\r\n")
    (tmp_path / "s.toml").write_bytes(text.encode(encoding))
    guessed = pytest.warns(sb.SeqbiasWarning, match="cp1252.*save it as UTF-8")
    with guessed if encoding == "cp1252" else contextlib.nullcontext():
        assert read_study(tmp_path / "s.toml").title == "Café"


def test_a_study_file_pasted_from_a_document(tmp_path):
    (tmp_path / "s.toml").write_text(STUDY.replace('= "day"', "=\u00a0“day”"), "utf-8")
    assert read_study(tmp_path / "s.toml").keywords["panel"] == "day"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("lags", "lagz", "unknown key 'lagz'. Did you mean 'lags'"),
        ("format = 1", "", "format = 1"),
        ("format = 1", "format = 2", "reads format 1"),
        ("format = 1", "format = '1'", "a whole number for 'format'"),
        ('"visits.csv"', r'"C:\Users\visits.csv"', "Windows path"),
        ("shuffle = 9", "shuffle = '9'", "a whole number for 'shuffle'"),
        ("shuffle = 9", "sheet = 2", "under [read]"),
        ("shuffle = 9", "propensity = 'age'", "Keep one"),
        ('panel = "day"', "", "lacks the key 'panel'"),
        ('panel = "day"', "panel = day", "line 4"),
        ('baseline = "', "baseline = \"open('x', 'w') + ", "`baseline`"),
        ('"visits.csv"', '"out/table.csv"', "also an input"),
    ],
)
def test_a_faulty_study_file(tmp_path, capsys, old, new, message):
    (tmp_path / "out").mkdir()
    shutil.copy(VISITS, tmp_path / "out" / "table.csv")
    assert run(tmp_path, STUDY.replace(old, new)) == 2
    assert message in capsys.readouterr().err
    assert len(list((tmp_path / "out").iterdir())) == 1


@pytest.mark.thorough
def test_shared_cause_puts_both_estimates_side_by_side(capsys, visits):
    assert main(["fit", VISITS, *flags(SMALL), "--shared-cause", "--format", "json"]) == 0
    [row] = json.loads(capsys.readouterr().out)["estimates"]
    test = sb.lag_effect(visits, **SMALL).shared_cause_test()
    assert row["within_panel"] == pytest.approx(test.within.params.iloc[0])
    assert row["shared_cause_p_value"] == pytest.approx(test.p_value.iloc[0])
