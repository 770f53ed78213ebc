"""`row()`, for files with no trial or block column."""

import pickle

import numpy as np
import pandas as pd
import pytest

import seqbias_jax as sb
from tests.tools import SMALL, assert_same


def test_a_file_with_the_newest_row_first(visits):
    fit = sb.lag_effect(visits[::-1].drop(columns="k"), **SMALL | {"order": "-row()"})
    assert_same(fit, sb.lag_effect(visits, **SMALL))


def test_blocks_within_subjects_whose_rows_are_mixed(visits):
    """The ids differ only as text, and the index is not the rows' order."""
    ids = np.array(["7", "007", "07"])[np.arange(len(visits)) % 3]
    data = visits.assign(subject=ids).set_axis(visits.index[::-1])
    data["trial"] = data.groupby("subject").cumcount()
    by_hand = {"panel": ["subject", "trial // 20"], "order": "trial", "effect": "trial"}
    trial = "row(subject)"
    by_row = {"panel": ["subject", f"{trial} // 20"], "order": trial, "effect": trial}
    fit, expected = (sb.lag_effect(data, **SMALL | call) for call in (by_row, by_hand))
    np.testing.assert_allclose(fit.params, expected.params)
    loaded = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_frame_equal(
        loaded.effect_at({"row(subject)": [3]}), expected.effect_at({"trial": [3]})
    )
    # A row's number stays in its slot, as a column of the order does.
    draws = [each.shuffle_test(2, seed=0).draws for each in (loaded, expected)]
    np.testing.assert_allclose(*draws)


def test_a_row_with_no_id_has_no_number(visits):
    data = visits.assign(subject=np.where(visits.index == 5, None, "a"))
    with pytest.warns(sb.SeqbiasWarning, match="Dropped 1 of the rows for having no panel id"):
        sb.lag_effect(data, **SMALL | {"panel": "row(subject) // 40", "order": None})


def test_a_users_own_row_wins(visits):
    fit = sb.lag_effect(visits, **SMALL | {"order": "row(k)"}, functions={"row": np.negative})
    assert_same(fit, sb.lag_effect(visits, **SMALL | {"order": "-k"}))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"panel": "position() // 10"}, r"row\(\) for a row's number"),
        ({"outcome": "row()"}, "reads no column"),
        ({"panel": "row(past(day))"}, "a job's own ids"),
        ({"baseline": "row(vertical)"}, "the very decision"),
    ],
)
def test_refusals(visits, changes, message):
    with pytest.raises(sb.SpecificationError, match=message):
        sb.lag_effect(visits, **SMALL | changes)
