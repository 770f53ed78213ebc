"""What users have stored still opens, and what they store now opens anywhere."""

import copy
import datetime as dt
import io
import json
import pickle
import re
import shutil
import subprocess
import sys
from collections import Counter
from operator import attrgetter

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import seqbias_jax as sb
from seqbias_jax import _stored
from seqbias_jax.cli._study_file import read_study
from tests.tools import ROOT, SMALL, reference

STORED = ROOT / "tests" / "stored"

needs_pandas_3 = pytest.mark.skipif(
    pd.__version__.startswith("2."), reason="format 1 holds the objects of pandas 3"
)


@pytest.mark.essential
@pytest.mark.parametrize("version", [pytest.param(1, marks=needs_pandas_3), 2])
def test_stored_results_open_whole(version):
    content = (STORED / f"results-{version}.pickle").read_bytes()
    assert set(re.findall(rb"seqbias_jax\.[a-z_.]+", content)) == {b"seqbias_jax._stored"}
    loaded = pickle.loads(content)
    [case] = [case for case in reference("cases") if case["name"] == "wcls-mancl-derouen"]
    for name in ("effect", "grid", "extended"):
        np.testing.assert_allclose(loaded[name].params, case["estimate"], rtol=1e-6)
        np.testing.assert_allclose(loaded[name].bse, case["std_error"], rtol=1e-6)
    for fit in (loaded["effect"], loaded["grid"].cell(), loaded["extended"], loaded["learned"]):
        np.testing.assert_allclose(fit.stacked.theta["beta"], fit.params, rtol=1e-6)
    draws = loaded["bootstrap"].draws
    np.testing.assert_allclose(loaded["effect"].bootstrap(len(draws), seed=0).draws, draws, 1e-4)
    expected = reference("engine")["logistic"]["estimate"]
    np.testing.assert_allclose(loaded["fit"].bootstrap(weights=np.ones(40)).draws, [expected], 1e-5)
    assert {name: repr(item) for name, item in loaded.items() if name in loaded["text"]} == loaded[
        "text"
    ]


def classes(version):
    """One object of each class, from the release that wrote that format."""
    return pickle.loads((STORED / f"classes-{version}.pickle").read_bytes())


@pytest.mark.parametrize("version", [pytest.param(1, marks=needs_pandas_3), 2])
def test_every_public_class_that_a_release_stored_opens(version):
    stored = classes(version)
    loaded = {name: pickle.loads(content) for name, content in stored["pickles"].items()}
    pinned = (ROOT / "tests" / "public.txt").read_text()
    released = re.findall(r"^sb\.((?:\w+\.)?[A-Z]\w+)$", pinned, re.MULTILINE)
    # A LagDesign holds locks, and could never be pickled. The others came after that release.
    absent = {"LagDesign", "GroupEffects", "core.Solution"}
    if version == 1:
        absent.add("SharedCauseTest")
    assert set(released) - set(loaded) <= absent
    for name, item in loaded.items():
        if name in released:
            assert type(item) is attrgetter(name)(sb)
        if name in stored["text"]:
            assert numbers_in(stored["text"][name]) <= numbers_in(repr(item)), name
    predictions = loaded["Network"].predict(np.linspace(-2, 2, 50)[:, None])
    np.testing.assert_allclose(predictions, stored["predictions"], rtol=1e-9)
    for name, rows in stored["tables"].items():
        table = sb.simulation.simulate(loaded[name], panels=2, seed=0)
        assert table.to_numpy(object).tolist() == [pytest.approx(row) for row in rows]
    for fit in (item for name, item in loaded.items() if name.startswith("LagEffect,")):
        np.testing.assert_allclose(fit.stacked.theta["beta"], fit.params, rtol=1e-6)


def numbers_in(text):
    """The wording of a summary may improve, but none of its numbers may go."""
    return Counter(re.findall(r"-?\d[\d,.]*\d", text))


def test_a_newer_format_is_refused():
    with pytest.raises(sb.SeqbiasError, match="Upgrade"):
        _stored.restore("LagEffect", _stored.FORMAT + 1, {})


@pytest.mark.parametrize("name", ["checkpoint-1.json", "checkpoint-2.json"])
def test_a_checkpoint_of_each_format_resumes(tmp_path, name):
    path = shutil.copy(STORED / name, tmp_path)
    [batch] = json.loads((STORED / name).read_text())["batches"].values()
    stored = np.array(batch["default"]["terms"]["Intercept"])
    table = sb.simulation.study("judge", panels=60, runs=4, seed=0, checkpoint=path)
    assert table.bias[0] == pytest.approx(stored[:, 0].mean() + 0.05)


def test_a_study_file_of_format_1_opens():
    study = read_study(STORED / "study-1.toml")
    assert study.keywords["trim"] == [0.01, 0.99]
    assert (study.read["na_values"], study.shuffle, study.data[0].name) == ([-99], 9, "visits.csv")


class WithoutPandas(pickle.Unpickler):
    def find_class(self, module, name):
        assert module.partition(".")[0] in ("seqbias_jax", "numpy", "builtins", "datetime")
        return super().find_class(module, name)


def reopened(item):
    return WithoutPandas(io.BytesIO(pickle.dumps(item))).load()


def holding(value):
    return _stored.restore("Known", _stored.FORMAT, {"held": value})


def every_kind_of_column():
    """The table in tables-2.pickle."""
    times = pd.DatetimeIndex(["2024-11-03 05:30", None, "2024-11-03 06:30"]).as_unit("us")
    columns = {
        "float32": np.float32([0.1, np.nan, 0.7]),
        "text": ["007", np.nan, "Łódź"],
        "string": pd.array(["a", None, "a"], dtype="string"),
        "objects": pd.Series([pd.NA, pd.Timestamp(0), (1, "a")], dtype=object).to_numpy(),
        "long": pd.array([2**62 + 1, None, 0], dtype="Int64"),
        "flags": pd.array([True, None, False], dtype="boolean"),
        "ordered": pd.Categorical(["low", None, "high"], ["low", "mid", "high"], ordered=True),
        "bands": pd.cut([1, np.nan, 3], [0, 2, 4]),
        "naive": times,
        "zoned": times.tz_localize("UTC").tz_convert("America/New_York"),
        "offset": times.tz_localize(dt.timezone(dt.timedelta(hours=5.5))),
        "durations": times - times[0],
        "months": times.to_period("M"),
    }
    index = pd.MultiIndex.from_arrays([["a", "a", "b"], [1, 1, 2]], names=["day", None])
    frame = pd.DataFrame(columns).set_axis(index)
    frame.attrs = {"value_labels": {"ordered": {"low": 1.0}}}
    return frame


def test_a_table_stored_in_format_2_opens():
    frame = pickle.loads((STORED / "tables-2.pickle").read_bytes()).held
    pd.testing.assert_frame_equal(frame, every_kind_of_column(), check_exact=True)
    assert frame.attrs == every_kind_of_column().attrs


def test_frames_series_and_indexes_come_back_from_plain_data():
    frame = every_kind_of_column()
    for table in (frame, frame[:0], frame[[]], frame[["text", "text"]].reset_index(drop=True)):
        pd.testing.assert_frame_equal(reopened(holding(table)).held, table, check_exact=True)
    for _, column in frame.items():
        series, index = reopened(holding((column, pd.Index(column)))).held
        pd.testing.assert_series_equal(series, column, check_exact=True)
        pd.testing.assert_index_equal(index, pd.Index(column), exact=True)


def test_scalars_come_back_at_any_depth():
    moment = pd.Timestamp("2024-01-01 00:00:00.000000001", tz="Europe/Zurich")
    scalars = [moment, pd.Timedelta(1), pd.Period("2024Q1"), pd.Interval(0, 1), pd.NA, pd.NaT]
    value = {"a": [(scalars, {moment: {moment}})], "b": sb.WaldTest(moment, 1, 2, 3)}
    found = reopened(holding(value)).held
    assert found == value
    assert type(found["b"]) is sb.WaldTest


def test_arrow_columns_come_back_in_the_types_of_pandas():
    ids = pd.Series([2**62 + 1, None], dtype=pd.ArrowDtype(pa.int64()))
    pd.testing.assert_series_equal(reopened(holding(ids)).held, ids.astype("Int64"))


def test_a_shared_table_is_stored_once():
    frame = every_kind_of_column()
    first, second = reopened([holding(frame), holding(frame)])
    assert first.held is second.held


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copy_holds_real_tables(duplicate):
    frame = every_kind_of_column()
    pd.testing.assert_frame_equal(duplicate(holding(frame)).held, frame)


@pytest.mark.thorough
def test_a_new_result_opens_without_pyarrow(visits):
    fit = sb.lag_effect(visits.assign(day="day " + visits.day.astype(str)), **SMALL)
    pd.testing.assert_frame_equal(reopened(fit).tidy(), fit.tidy())
    code = "import pickle, sys; sys.modules['pyarrow'] = None; print(pickle.load(sys.stdin.buffer))"
    command = [sys.executable, "-X", "utf8", "-c", code]
    done = subprocess.run(command, input=pickle.dumps(fit), capture_output=True, check=True)
    assert done.stdout.decode().strip() == str(fit).strip()
