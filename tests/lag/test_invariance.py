"""What must not change the answer."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import seqbias_jax as sb
from tests.lag import by_hand
from tests.tools import REFERENCE, SMALL, assert_same, compilations, quietly

FRAME = pd.read_csv(REFERENCE / "visits.csv")
MODERATED = SMALL | {"effect": "1 + future(hcc)"}
seeds = st.integers(0, 2**32 - 1)
scales = st.sampled_from([1e-8, 1e-3, -7.0, 1e6, 1e13])


@pytest.fixture(scope="module")
def plain():
    return sb.lag_effect(FRAME, **MODERATED)


@settings(max_examples=10)
@given(seeds)
def test_row_order_and_panel_labels(plain, seed):
    labels = np.random.default_rng(seed).permutation(121)
    frame = FRAME.assign(day=[f"d{labels[day]}" for day in FRAME.day])
    assert_same(sb.lag_effect(frame.sample(frac=1, random_state=seed), **MODERATED), plain)


@settings(max_examples=15)
@given(scales, st.sampled_from([0.0, -50.0, 1.7e9]))
def test_a_covariates_origin_and_units(plain, scale, shift):
    frame = FRAME.assign(age=(FRAME.age + shift) * scale)
    assert_same(sb.lag_effect(frame, **MODERATED), plain, rtol=1e-6)


@settings(max_examples=15)
@given(scales, st.sampled_from([0.0, 3.0, -1e4]))
def test_a_moderators_units_only_re_express_beta(plain, scale, shift):
    fit = sb.lag_effect(FRAME.assign(hcc=(FRAME.hcc + shift) * scale), **MODERATED)
    found = fit.effect_at({"hcc": (np.array([0.0, 1.0]) + shift) * scale})
    np.testing.assert_allclose(found.estimate, np.cumsum(plain.params), rtol=1e-6)
    assert fit.bse.iloc[1] * abs(scale) == pytest.approx(plain.bse.iloc[1], rel=1e-6)


@pytest.mark.parametrize("estimator", ["weighted", "efficient"])
@pytest.mark.parametrize("scale", [1e-9, 1e12])
def test_the_outcomes_units(estimator, scale):
    fit = sb.lag_effect(FRAME, **SMALL, estimator=estimator)
    other = sb.lag_effect(FRAME.assign(minutes=FRAME.minutes * scale), **SMALL, estimator=estimator)
    np.testing.assert_allclose(other.tidy().iloc[0, 1:3], scale * fit.tidy().iloc[0, 1:3], 1e-6)


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        pa.Table.from_pandas,
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
        lambda frame: frame.set_index(["day", "k"]),
        lambda frame: frame.set_axis([7] * len(frame)),
        lambda frame: frame.rename(columns=str.upper),
        lambda frame: frame.assign(vertical=frame.vertical.map({1: "Yes", 0: "no"})),
        lambda frame: frame.assign(vertical=frame.vertical == 1),
        lambda frame: frame.assign(day=pd.Categorical(frame.day, range(500))),
        lambda frame: frame.assign(day=frame.day * 10**12, k=frame.k.astype(str)),
        lambda frame: frame.assign(k=pd.to_datetime(frame.k, unit="h", utc=True)),
    ],
)
def test_the_kind_of_table(plain, convert):
    assert_same(sb.lag_effect(convert(FRAME), **MODERATED), plain)


def test_the_table_is_not_modified():
    frame = FRAME.sample(frac=1, random_state=0)
    before = frame.copy(deep=True)
    sb.lag_effect(frame, **SMALL)
    pd.testing.assert_frame_equal(frame, before)


def test_treated_recodes_the_decision_everywhere():
    call = SMALL | {"outcome": "vertical", "baseline": "age + hcc + future(age) + past(vertical)"}
    frame = FRAME.assign(vertical=FRAME.vertical.map({1: 1, 0: 2}))
    assert_same(sb.lag_effect(frame, **call, treated=1), sb.lag_effect(FRAME, **call))


def test_redundant_columns_are_dropped_by_name(plain):
    frame = FRAME.assign(years=FRAME.age, male=1 - FRAME.female)
    with pytest.warns(sb.SeqbiasWarning, match="Dropped 'years' from `baseline=`"):
        fit = sb.lag_effect(frame, **MODERATED | {"baseline": SMALL["baseline"] + " + years"})
    assert_same(fit, plain)
    with pytest.warns(sb.SeqbiasWarning, match="Dropped 'male' from `baseline=`"):
        fit = sb.lag_effect(frame, **SMALL | {"baseline": "age + hcc + k + female + male"})
    assert_same(fit, sb.lag_effect(frame, **SMALL | {"baseline": "age + hcc + k + female"}))


def test_a_missing_value_drops_only_the_pairs_that_need_it():
    frame = FRAME.copy()
    frame.loc[[5, 200], "minutes"] = frame.loc[70, "age"] = np.nan
    with pytest.warns(sb.SeqbiasWarning, match="Dropped 4 of 4,564 .* 'age' in 2, 'minutes' in 2"):
        fit = sb.lag_effect(frame, **SMALL)
    d = by_hand.pairs(frame)
    keep = np.isfinite(d["y"]) & np.isfinite(d["g"]).all(axis=1)
    expected = by_hand.weighted({key: value[keep] for key, value in d.items()})
    np.testing.assert_allclose([fit.params, fit.bse], expected, rtol=1e-7)
    with pytest.raises(sb.DataError, match=r"missing in 4 of the pairs.* row 4\b"):
        sb.lag_effect(frame, **SMALL, missing="raise")


def test_a_missing_category_is_not_the_reference_level():
    frame = FRAME.assign(race=FRAME.race.where(FRAME.index % 50 != 3))
    with quietly():
        fit = sb.lag_effect(frame, **SMALL | {"baseline": "race"})
    expected = sb.lag_effect(
        FRAME.assign(known=frame.race.notna()), **SMALL | {"baseline": "race"}, eligible="known"
    )
    assert fit.nobs < 4564
    assert_same(fit, expected)


def test_panels_without_pairs_are_counted(plain):
    single = FRAME.head(3).assign(day=[901, 902, 903])
    blank = FRAME.head(5).assign(day=904, minutes=np.nan)
    with pytest.warns(sb.SeqbiasWarning, match="'minutes' in 4"):
        fit = sb.lag_effect(pd.concat([single, FRAME, blank]), **MODERATED)
    assert_same(fit, plain)
    assert (fit.n_panels, fit.n_clusters) == (120, 120)
    assert "3 too short; 1 with every pair dropped" in fit.summary()


@pytest.mark.thorough
def test_memory_follows_the_jobs_when_one_panel_is_huge():
    rng, day = np.random.default_rng(0), np.r_[np.zeros(100_000, int), 1 + np.arange(100_000) // 2]
    a = rng.integers(2, size=len(day))
    frame = pd.DataFrame({"day": day, "a": a, "y": np.roll(a, 1) + rng.normal(size=len(day))})
    tracemalloc.start()
    with pytest.warns(sb.SeqbiasWarning, match="effective ones"):
        fit = sb.lag_effect(frame, panel="day", decision="a", outcome="y", baseline="1")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    pairs = np.flatnonzero(day[1:] == day[:-1])
    means = frame.y.iloc[pairs + 1].groupby(a[pairs]).mean()
    assert fit.params.iloc[0] == pytest.approx(means[1] - means[0])
    assert peak < 80e6  # padding to the longest would take 40 GB an array


@pytest.mark.thorough
def test_a_second_table_of_similar_size_does_not_compile_again():
    call = MODERATED | {"devices": 1}
    sb.lag_effect(FRAME, **call)
    with compilations() as seen, quietly():
        fit = sb.lag_effect(FRAME[FRAME.day <= 100].sample(frac=0.9, random_state=0), **call)
        fit.shuffle_test(3, seed=0)
    assert not seen
    with compilations() as seen:
        sb.lag_effect(FRAME, **SMALL | {"baseline": "bs(hcc, df=19)"}, devices=1)
    assert seen
