"""The forms in which `solve` takes data and a start."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import seqbias_jax as sb
from seqbias_jax.solving import _problem
from tests.models import X, Y, ols

FRAME = pd.DataFrame({"one": 1, "x": X[:, 1], "y": Y, "site": np.arange(200) % 50})
UNTIDY = FRAME.assign(name="text", gap=np.nan)
EXPECTED = sm.OLS(Y, X).fit(cov_type="HC0")
COLUMNS = {"x": ["one", "x"], "y": "y"}
line = sb.per_job(lambda b, job: ols(b, {"x": jnp.array([1, job["x"]]), "y": job["y"]}))


@pytest.mark.parametrize(
    ("equations", "rows"),
    [
        (ols, {"x": X, "y": Y}),
        (ols, {"x": FRAME[["one", "x"]], "y": list(Y)}),
        (ols, sb.Panels.from_frame(FRAME, columns=COLUMNS)),
        (line, UNTIDY),
    ],
)
def test_independent_rows(equations, rows):
    fit = sb.solve(equations, np.zeros(2), panels=rows)
    np.testing.assert_allclose(fit.params, EXPECTED.params)
    np.testing.assert_allclose(fit.bse, EXPECTED.bse)
    np.testing.assert_allclose(sb.sandwich(equations, fit.theta, panels=rows).bse, EXPECTED.bse)


def test_rows_in_clusters():
    fit = sb.solve(ols, np.zeros(2), sb.Panels.from_frame(FRAME, columns=COLUMNS, cluster="site"))
    options = {"groups": FRAME.site, "use_correction": False}
    np.testing.assert_allclose(fit.bse, sm.OLS(Y, X).fit(cov_type="cluster", cov_kwds=options).bse)
    assert (fit.n_panels, fit.n_clusters) == (200, 50)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({"x": X[:, 1], "y": Y[:-1]}, "one entry for each row"),
        ({"x": X[:, 1], "y": 1.0}, "one entry for each row"),
        (X, "frame or a dict"),
        (FRAME.rename(columns={"y": "yy"}), "no column 'y'. Did you mean 'yy'"),
        (FRAME.assign(y=FRAME.y.where(FRAME.index != 7)), "'y' is missing .* row 7"),
    ],
)
def test_faulty_rows(rows, message):
    with pytest.raises(sb.SeqbiasError, match=message):
        sb.solve(line, np.zeros(2), rows)


def test_panels_of_one_length_are_not_padded():
    y, weights = Y[:150].reshape(50, 3), np.array([1.0, 2.0, 3.0])
    panels = sb.Panels({"y": y}, np.ones((50, 3), bool))
    fit = sb.solve(lambda mu, panel, mask: weights @ (panel["y"] - mu), 0.0, panels)
    assert fit.theta == pytest.approx((y @ weights).mean() / 6)


def test_a_list_is_a_vector_unless_the_equations_take_it_as_a_pytree():
    rows = {"x": X, "y": Y}
    np.testing.assert_allclose(sb.solve(ols, [0, 0], rows).theta, EXPECTED.params)
    nested = sb.per_job(lambda t, job: {"b": ols(t["b"], job)})
    np.testing.assert_allclose(sb.solve(nested, {"b": [0, 0]}, rows).theta["b"], EXPECTED.params)
    apart = sb.per_job(lambda t, job: [job["y"] - t[0], job["x"][1] - t[1]])
    assert isinstance(sb.solve(apart, [0.0, 0.0], rows).theta, list)


def neighbours(theta, y, mask):
    return jnp.where(mask[1:] & mask[:-1], (y[1:] - y[:-1]) ** 2 - theta, 0).sum()


def test_a_gap_in_a_mask_stays_a_gap():
    rng = np.random.default_rng(0)
    y, mask = rng.normal(size=(80, 12)).cumsum(axis=1), rng.random((80, 12)) < 0.7
    panels = pickle.loads(pickle.dumps(sb.Panels(np.where(mask, y, np.nan), mask)))
    squares = np.ma.array(np.diff(y) ** 2, mask=~(mask[:, 1:] & mask[:, :-1]))
    fit = sb.solve(neighbours, 0.0, panels)
    assert fit.theta == pytest.approx(squares.mean())
    halves = np.arange(80) < 40
    assert fit.bootstrap(weights=[halves]).draws.iloc[0, 0] == pytest.approx(squares[:40].mean())
    data, padded_mask = panels.padded()
    np.testing.assert_array_equal(padded_mask, mask)
    np.testing.assert_array_equal(data[mask], y[mask])


@pytest.mark.parametrize("few_slots", [2**17, 0], ids=["dense", "mostly padding"])
def test_a_whole_panel_function_sees_the_length_that_it_was_given(monkeypatch, few_slots):
    monkeypatch.setattr(_problem, "_FEW_SLOTS", few_slots)
    y = np.random.default_rng(0).normal(size=(60, 21))
    mask = np.arange(21) < np.resize([21, 21, *[2] * 18], 60)[:, None]
    panels, by_slot = sb.Panels(y, mask), np.ma.array(y, mask=~mask).mean(axis=0)
    each = sb.solve(lambda theta, y, mask: jnp.where(mask, y - theta, 0), np.zeros(21), panels)
    np.testing.assert_allclose(each.theta, by_slot)
    last = sb.solve(lambda theta, y, mask: jnp.where(mask[-1], y[-1] - theta, 0), 0.0, panels)
    assert last.theta == pytest.approx(by_slot[-1])
    with pytest.raises(sb.SpecificationError, match="ignores its mask"):
        sb.solve(lambda theta, y, mask: y - theta, np.zeros(21), panels)


def test_arrays_that_are_mostly_padding_are_still_grouped_by_length():
    y = np.random.default_rng(0).normal(size=(600, 500))
    mask = np.arange(500) < np.append(500, np.resize([3, 4], 599))[:, None]
    fit = sb.solve(neighbours, 0.0, sb.Panels(y, mask))
    assert fit.theta == pytest.approx((np.diff(y) ** 2)[mask[:, 1:]].mean())
    assert [rows.data[1].shape[1] for rows in fit._solutions()[0].problem.buckets] == [4, 512]
