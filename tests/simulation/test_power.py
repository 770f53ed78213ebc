"""The search for a sample size."""

import pytest

import seqbias_jax as sb
from seqbias_jax import simulation as sim
from seqbias_jax.simulation import _power

STRONG = sim.judge(effect=-0.15)
RUNS = {"runs": 60, "seed": 0}


@pytest.mark.thorough
def test_few_panels_are_planned_under_the_estimators_own_correction():
    with pytest.warns(sb.SeqbiasWarning, match="only 1. independent units.*'correction'"):
        plain = sim.panels_needed(STRONG, power=0.9, **RUNS)
    corrected = {"correction": "mancl-derouen"}
    found = sim.panels_needed(STRONG, power=0.9, estimator=corrected, **RUNS)
    assert found.panels > plain.panels
    row = sim.study(STRONG, panels=found.panels, estimators={"own": corrected}, **RUNS).iloc[0]
    assert (found.power, found.power_mc) == pytest.approx((row["power"], row["power_mc"]))
    assert min(found.power, plain.power) >= 0.9


@pytest.mark.thorough
def test_the_search_goes_on_when_the_first_size_falls_short():
    """A stated effect larger than the system's gives a first size with about half the power."""
    system = sim.judge(effect=-0.04)
    with pytest.warns(sb.SeqbiasWarning, match="The estimator tends to"):
        found = sim.panels_needed(system, truth=-0.06, runs=100, seed=0)
    # A yes/no outcome and decision, each near one half, give 39 pairs of variance about 1.
    assert found.panels == pytest.approx((2.8 / 0.04) ** 2 / 39, rel=0.3)
    assert found.power >= 0.8


@pytest.mark.thorough
def test_a_search_that_cannot_reach_the_power_says_so(monkeypatch):
    monkeypatch.setattr(_power, "_MOST_CONFIRMED", 150)
    with pytest.warns(sb.SeqbiasWarning) as caught:
        found = sim.panels_needed(sim.judge(effect=0), truth=-0.05, **RUNS)
    assert "stopped at 150 panels" in str(caught[-1].message)
    assert found.power < 0.2


@pytest.mark.thorough
def test_a_run_that_fails_detects_nothing(monkeypatch):
    def failing(*arguments, **keywords):
        return sim.study(*arguments, **keywords).assign(power=1.0, failures=6)

    monkeypatch.setattr(_power, "study", failing)
    with pytest.warns(sb.SeqbiasWarning, match="failed in 6 of 60 runs"):
        assert sim.panels_needed(sim.judge(effect=-0.05), **RUNS).power == pytest.approx(0.9)
