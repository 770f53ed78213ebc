"""The conclusion: its rules, and what it makes of tables whose truth is known."""

import numpy as np
import pytest
from scipy.special import ndtr

import seqbias_jax as sb
from seqbias_jax.lag import Comparison, Estimate
from tests.lag.tables import coin_flips, gives_up, table, until

pytestmark = pytest.mark.filterwarnings("ignore::seqbias_jax.SeqbiasWarning")

NEXT = {"panel": "day", "order": "k", "decision": "a", "outcome": "a", "baseline": "1"}


def comparison(pooled, within, drift, differ=(), **changes):
    """Each estimate is in standard errors, or None if it does not apply."""
    estimates = [
        Estimate(name, np.nan if z is None else z, 1.0, np.inf, "it is absent" if z is None else "")
        for name, z in {"pooled": pooled, "within-panel": within, "drift": drift}.items()
    ]
    p_values = [0.01 if name in differ else 0.5 for name in ("within", "drift", "between")]
    return Comparison(*estimates, *p_values, **{"tried_drift": True} | changes)


@pytest.mark.parametrize(
    ("found", "expected"),
    [
        (comparison(5, None, None), "unchecked"),
        (comparison(5, 3, 2), "supported"),
        (comparison(0, -3, -2, differ=["between"]), "supported"),
        (comparison(5, None, 2), "supported"),
        (comparison(None, 3, 2), "supported"),
        (comparison(5, 3, None, tried_drift=False), "unclear"),
        (comparison(5, 3, -3, differ=["between"]), "depends"),
        (comparison(5, 3, 1, differ=["between"]), "depends"),
        (comparison(5, 3, 1, differ=["between"], differ_level=0.005), "unclear"),
        (comparison(5, 3, 1, differ=["drift"]), "unclear"),
        (comparison(5, 1, -1, differ=["drift", "between"]), "shared-cause"),
        (comparison(5, None, 1, differ=["within"]), "unclear"),
        (comparison(5, 3, 2, differ=["within"], widening=2.0), "shared-cause"),
        (comparison(1, 1, -1, differ=["drift", "between"]), "no-effect"),
    ],
)
def test_the_rules(found, expected):
    assert found.conclusion == expected


def test_the_words_promise_only_what_was_checked():
    assert "reverses the sign" in comparison(5, -3, -2).headline
    assert "changes slowly" in comparison(5, 3, 2).headline
    assert "changes slowly" not in comparison(5, 3, None).headline
    assert "are 2 to 3 points" in comparison(5, 3, 2).explanation("{:g}".format, "points")[0]


def compared(frame, **changes):
    return sb.lag_effect(frame, **NEXT | changes).shared_cause_test()


@pytest.mark.parametrize(
    ("frame", "changes"),
    [(until(gives_up, 250), {}), (table(a=coin_flips(250, 60)), {"eligible": "past(a) == 1"})],
    ids=["endings", "selection"],
)
@pytest.mark.thorough
def test_coin_flips_do_not_overturn_a_right_pooled_estimate(frame, changes):
    test = compared(frame, **changes)
    row = test.tidy().iloc[0]
    assert abs(row.drift) < 3.5 * row.drift_std_error
    assert row.p_value == row.drift_p_value > 0.001
    assert "within-panel estimate is not used" in " ".join(repr(test).split())


def test_a_drifting_criterion_is_not_called_an_effect():
    rng, state = np.random.default_rng(1), np.zeros((250, 64))
    for k in range(1, 64):
        state[:, k] = 0.9 * state[:, k - 1] + 0.3 * rng.normal(size=250)
    test = compared(table(a=rng.random(state.shape) < ndtr(state)))
    assert test.conclusion.iloc[0] in ("shared-cause", "depends")


def test_a_large_effect_beside_a_small_shared_cause_is_supported():
    rng = np.random.default_rng(104)
    level = rng.normal(size=(250, 1))
    a = rng.random((250, 60)) < 0.5 + 0.05 * level
    y = rng.random(a.shape) < 0.5 + 0.08 * level + 0.18 * np.roll(a, 1, axis=1)
    assert compared(table(a=a, y=y), outcome="y").conclusion.iloc[0] == "supported"


def test_a_useless_check_clears_nothing():
    """Each panel switches on once, sooner if its level is high. The true effect is 0."""
    rng = np.random.default_rng(3)
    level = rng.normal(size=(120, 1))
    a = np.arange(16) >= 8 - 4 * level + rng.normal(size=level.shape)
    test = compared(table(a=a, y=level + rng.normal(size=a.shape)), outcome="y")
    assert test.drift is None
    assert test.conclusion.iloc[0] == "unchecked"
