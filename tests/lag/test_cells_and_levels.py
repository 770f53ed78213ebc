import numpy as np
import pandas as pd
import pytest

import seqbias_jax as sb
from seqbias_jax.inference._wald import restrictions
from tests.design.log_tools import CALL, LOG
from tests.tools import quietly


@pytest.mark.parametrize("levels", [("(0, 5]", "(5, 9]"), ("[0, 5)", "[5, 9)"), ("[a]", "b[1]")])
def test_a_term_is_found_whatever_brackets_its_levels_hold(levels):
    factor = "C(g, levels=[1, 2])"
    names = ["Intercept", *(f"band[T.{x}]" for x in levels), f"{factor}[T.2]"]
    names += [f"band[T.{x}]:{factor}[T.2]" for x in levels[:1]]
    for term, rows in {"band": [1, 2], factor: [3], f"band:{factor}": [4]}.items():
        np.testing.assert_array_equal(restrictions(term, names), np.eye(5, 6)[rows])


def test_a_shuffle_that_fails_in_one_cell_still_counts_in_the_others():
    frame = LOG.assign(rare=0, sparse=LOG.y.where(LOG.index % 4 == 1))
    usable = frame[frame.index % 4 == 0]
    frame.loc[usable.groupby("a").head(7).index, "rare"] = 1
    call = {key: value for key, value in CALL.items() if key != "outcome"} | {"baseline": "rare"}
    with quietly():
        grid = sb.lag_effects(frame, **call, outcomes=["y", "sparse"], progress=False)
        alone = [grid.cell(y).shuffle_test(15, seed=0, progress=False) for y in ("y", "sparse")]
    with pytest.warns(sb.SeqbiasWarning, match="left out of the cells in which they did"):
        both = grid.shuffle_test(15, seed=0, progress=False)
    assert alone[0].failed == 0 < alone[1].failed == both.failed
    expected = pd.concat([test.tidy() for test in alone], ignore_index=True)
    pd.testing.assert_frame_equal(both.tidy()[expected.columns], expected)
