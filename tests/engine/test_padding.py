"""Models of different widths share their programs, and give what their own widths would."""

import numpy as np
import pytest

import seqbias_jax as sb
from seqbias_jax.engine._passes import _padding
from tests.tools import SMALL, assert_same, compilations, quietly

MODELS = [
    {},
    {"effect": "1 + future(hcc)", "correction": "bell-mccaffrey"},
    {"propensity": "age + hcc + future(age + hcc) + history(vertical, 2, fill=0)"},
    {"propensity": "census", "effect": "1 + future(hcc)"},
    {"propensity": sb.Known(0.3)},
    {"estimator": "overlap", "correction": "mancl-derouen"},
    {"estimator": "efficient", "variance": "age"},
    {"estimator": "within-panel"},
    {"link": "log", "trim": (0.15, 0.9)},
]


@pytest.mark.parametrize("options", MODELS, ids=str)
@pytest.mark.thorough
def test_a_fit_with_padded_columns_equals_the_one_compiled_whole_without_them(visits, options):
    with quietly():
        fit, whole = (sb.lag_effect(visits, **SMALL | options, devices=x) for x in (None, 1))
    assert_same(fit, whole)
    assert fit.stacked.params.index.equals(whole.stacked.params.index)
    np.testing.assert_allclose(fit.stacked.bse, whole.stacked.bse, rtol=1e-5)


@pytest.mark.essential
@pytest.mark.parametrize("options", MODELS, ids=str)
@pytest.mark.thorough
def test_another_formula_of_like_width_compiles_nothing(visits, options):
    call = SMALL | options | {"correction": None}
    with quietly():
        sb.lag_effect(visits, **call)
        with compilations() as seen:
            other = {"baseline": "bs(age, df=5) + hcc + future(age + hcc)"}
            if "history" in str(options):
                other["propensity"] = other["baseline"] + " + past(vertical, fill=0)"
            sb.lag_effect(visits[visits.day > 3], **call | other)
    assert not seen


def test_a_table_that_is_too_long_or_too_wide_gets_no_padded_columns():
    assert [_padding.shared_width(30_000, n) for n in (1, 16, 17, 97)] == [16, 16, 40, 97]
    assert _padding.shared_width(_padding._MOST_ROWS + 1, 17) == 17
