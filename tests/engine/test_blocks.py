"""A large table is handled in blocks on several threads. Here the blocks are made small."""

import numpy as np
import pytest

import seqbias_jax as sb
from seqbias_jax._runtime import threads
from tests.tools import REFERENCE, SMALL, assert_same, keywords, quietly, reference


def in_small_blocks(*arguments, **call):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(threads, "_BLOCK", 50)
        patch.setattr(threads, "cores", lambda: 4)
        return sb.lag_effect(*arguments, **call)


@pytest.mark.parametrize("case", reference("cases")[::3], ids=lambda case: case["name"])
def test_reference_cases(case):
    with quietly():
        fit = in_small_blocks(sb.read_table(REFERENCE / case["data"]), **keywords(case))
    np.testing.assert_allclose(fit.params, case["estimate"], rtol=case["rtol"])
    np.testing.assert_allclose(fit.bse, case["std_error"], rtol=case["rtol"])


@pytest.mark.parametrize(
    "change",
    [
        {"trim": (0.2, 0.35), "effect": "1 + future(female)"},
        {"baseline": "bs(age, df=4)"},
        {"baseline": "age + I(2 * age) + hcc + future(age + hcc)"},
    ],
)
@pytest.mark.thorough
def test_the_result_and_its_facts_are_those_of_one_block(visits, change):
    with quietly():
        whole, split = (fit(visits, **SMALL | change) for fit in (sb.lag_effect, in_small_blocks))
    assert_same(split, whole)
    assert str(split.summary()) == str(whole.summary())


def test_an_effect_that_rests_on_one_panel_is_still_noticed(visits):
    frame = visits.assign(rare=(visits.day == visits.day.max()) * 1)
    with pytest.warns(sb.SeqbiasWarning, match=rf"one independent unit \({visits.day.max()}\)"):
        in_small_blocks(frame, **SMALL, effect="1 + rare")


def test_a_fault_in_one_block_is_raised():
    def work(rows):
        if rows.start == 9 * threads._BLOCK:
            raise MemoryError

    with pytest.raises(MemoryError):
        threads.in_blocks(work, 20 * threads._BLOCK)
