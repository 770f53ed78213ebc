"""Where the within-panel estimator would be biased, it says so or is mended."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import seqbias_jax as sb
from tests.lag.tables import (
    before,
    coin_flips,
    fit_and_warnings,
    game_is_won,
    gives_up,
    summary_text,
    table,
    until,
)
from tests.tools import assert_same, in_processes

NEXT = {"outcome": "a", "baseline": "1", "estimator": "within-panel"}
RNG = np.random.default_rng(2)
COINS = table(a=coin_flips(300, 15), x=RNG.normal(size=(300, 15)), y=RNG.normal(size=(300, 15)))


@pytest.mark.parametrize("ends", [gives_up, game_is_won])
@pytest.mark.parametrize("options", [{}, {"cluster": "day % 12", "correction": "bell-mccaffrey"}])
def test_endings_that_depend_on_the_decisions(ends, options):
    _, said = fit_and_warnings(until(ends, 1000), **NEXT, **options)
    assert "when a panel ends depends on its values of 'a'" in said
    assert "'drift'" in said


def test_blank_rows_after_a_panels_end_do_not_hide_it():
    wide = until(gives_up, 1000).set_index(["day", "k"]).unstack()
    fit, said = fit_and_warnings(wide.stack(future_stack=True).reset_index(), **NEXT)
    assert "when a panel ends" in said
    assert "unreliable" in sb.report.table(fit)


def test_an_outcome_that_each_first_job_lacks_is_no_trouble():
    assert not fit_and_warnings(COINS, **NEXT | {"outcome": "x > past(x)"})[1]


def test_endings_that_depend_on_the_outcome():
    frame = until(gives_up, 1000).rename(columns={"a": "y"})
    frame["a"] = coin_flips(1, len(frame), seed=5)[0]
    frame["y"] = frame.y.where(frame.index % 11 > 0)
    assert "its values of 'y'" in fit_and_warnings(frame, **NEXT | {"outcome": "y"})[1]


def test_lengths_that_depend_only_on_the_level_are_sound():
    rng = np.random.default_rng(3)
    level = rng.uniform(0.2, 0.8, (1000, 1))
    frame = table(a=rng.random((1000, 40)) < level, length=4 + rng.poisson(25 * level))
    assert not fit_and_warnings(frame[frame.k <= frame.length], **NEXT)[1]


def test_processes_agree_on_the_endings():
    from seqbias_jax.lag.estimators.within._limits import why_inapplicable
    from seqbias_jax.lag.fitting import Options

    frame = until(gives_up, 300)
    options = Options.of({"panel": "day", "decision": "a", "baseline": "1"})
    shares = [frame[frame.day < 3], frame[frame.day >= 3]]
    reasons = in_processes(lambda x: why_inapplicable(options, options.arrange(x), "a"), shares)
    assert reasons == ["when a panel ends depends on its values of 'a'"] * 2


@pytest.mark.parametrize(
    ("changes", "is_sound"),
    [
        ({"eligible": "past(a) == 1"}, False),
        ({"eligible": "past(Y, 2) > 0", "outcome": "y"}, False),
        ({"eligible": "past(y) > 0", "after_decision": "y"}, False),
        ({"decision": "a + past(a)", "treated": 2, "untreated": 0}, False),
        ({"eligible": "x >= -0.5"}, True),
        ({"decision": "a + (x > 1)", "treated": 1, "untreated": 0, "outcome": "y"}, True),
    ],
)
def test_selection_by_earlier_results(changes, is_sound):
    assert ("does not apply" not in fit_and_warnings(COINS, **NEXT | changes)[1]) == is_sound


@pytest.mark.parametrize("baseline", ["tally", "I(tally / 10) + x", "past(tally, fill=0)"])
def test_a_stored_tally_is_treated_as_if_it_were_in_after_decision(baseline):
    a = coin_flips(340, 15)
    frame = table(
        a=a, x=COINS.x.sample(a.size, replace=True, random_state=0).values.reshape(a.shape)
    )
    frame["tally"] = before(np.cumsum(2 * a - 1, axis=1)).ravel()
    fit, said = fit_and_warnings(frame, **NEXT | {"baseline": baseline})
    declared, also = fit_and_warnings(
        frame, **NEXT | {"baseline": baseline}, after_decision="tally"
    )
    assert_same(fit, declared)
    assert ("weak" in said) == ("weak" in also)


def test_a_tally_of_one_outcome_is_still_a_step_for_another_in_the_grid():
    rng = np.random.default_rng(4)
    y, other = rng.normal(size=(2, 200, 30))
    frame = table(a=coin_flips(200, 30), y=y, other=other, total=before(y.cumsum(axis=1)))
    call = {"panel": "day", "decision": "a", "baseline": "total", "estimator": "within-panel"}
    grid = sb.lag_effects(frame, **call, outcomes=["other", "y"])
    for name in ("other", "y"):
        assert_same(grid.cell(name), sb.lag_effect(frame, **call, outcome=name))
        assert ("change as a step" in summary_text(grid.cell(name))) == (name == "other")


def test_a_step_that_moves_the_decision_is_no_tally():
    rng = np.random.default_rng(5)
    late = np.arange(30) >= rng.integers(8, 22, (1000, 1))
    frame = table(a=rng.random(late.shape) < 0.3 + 0.4 * late, late=late)
    fit, said = fit_and_warnings(frame, **NEXT | {"baseline": "late"})
    assert not said
    assert "'late' change as a step" in summary_text(fit)


def test_a_level_gives_no_false_moderator():
    """Leniency changes a panel's slope in x, on the scale of probabilities."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(900, 40))
    a = -1.5 + rng.normal(size=(900, 1)) + 1.5 * x + rng.logistic(size=x.shape) > 0
    call = NEXT | {"baseline": "x + future(x)", "effect": "1 + future(x)"}
    fit, _ = fit_and_warnings(table(a=a, x=x), **call)
    assert abs(fit.params.iloc[1]) < 3 * fit.bse.iloc[1]


def test_a_stored_moderated_fit_keeps_its_numbers_and_asks_to_be_fitted_again():
    """Release 203f254 wrote the file: the fit, its test for a shared cause, and their numbers."""
    path = Path(__file__).parents[1] / "stored" / "within-moderator-2.pickle"
    stored = pickle.loads(path.read_bytes())
    fit, test = stored["fit"], stored["test"]
    assert fit.params.tolist() == stored["params"]
    assert fit.effect_at({"hcc": [1.0]}).estimate[0] == pytest.approx(sum(stored["params"]))
    assert "Effect where" in sb.report.table(fit)
    needing_a_fit = (
        fit.diagnostics,
        lambda: fit.stacked,
        lambda: fit.bootstrap(5, seed=0),
        lambda: fit.shuffle_test(5, seed=0),
    )
    for call in needing_a_fit:
        with pytest.raises(sb.SeqbiasError, match="Fit again"):
            call()
    assert test.p_value.tolist() == pytest.approx(stored["p_value"])
    assert test.drift is None
    assert set(test.conclusion) == {"unchecked"}
