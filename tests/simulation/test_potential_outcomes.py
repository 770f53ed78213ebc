"""The paper's propositions and its identification lemma."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from seqbias_jax import SpecificationError
from seqbias_jax.simulation import (
    System,
    potential_outcomes,
    simulate,
    true_marginal_effect,
    true_total_effect,
)

PANELS = 60_000
forcings = st.dictionaries(st.integers(1, 40), st.integers(0, 1), max_size=5)


def department(forced, seed=0):
    return potential_outcomes("emergency-department", forced, panels=30, seed=seed)


def identical(left, right):
    left, right = left.reset_index(drop=True), right.reset_index(drop=True)
    pd.testing.assert_frame_equal(left, right, check_exact=True)


def test_forcing_nothing_is_the_observed_table():
    world = department({})
    assert world.pop("natural_vertical").equals(world["vertical"])
    identical(world, simulate("emergency-department", panels=30, seed=0))


@settings(max_examples=8)
@given(forcings, st.integers(1, 30), st.integers(0, 1), st.integers(0, 99))
def test_consistency(others, k, a, seed):
    others.pop(k, None)
    free, forced = department(others, seed), department({**others, k: a}, seed)
    agrees = free.loc[(free["k"] == k) & (free["vertical"] == a), "day"]
    identical(forced[forced["day"].isin(agrees)], free[free["day"].isin(agrees)])
    assert (forced.loc[forced["k"] == k, "vertical"] == a).all()
    assert len(agrees) == (free["k"] == k).sum() or not forced.equals(free)


@settings(max_examples=8)
@given(forcings, st.integers(1, 30), st.integers(0, 1))
def test_causal_irrelevance(others, k, a):
    free, forced = department(others), department({**others, k: a})
    identical(forced[forced["k"] < k], free[free["k"] < k])
    before = slice("day", "natural_vertical")
    identical(forced.loc[forced["k"] <= k, before], free.loc[free["k"] <= k, before])


def test_a_decision_is_forced_in_one_panel_only():
    everywhere, flipped = department({20: 1}), department({20: 0})
    mixed = department({20: 1, (7, 20): 0, (30, 20): 0})
    special = [7, 30]
    identical(mixed[mixed["day"].isin(special)], flipped[flipped["day"].isin(special)])
    identical(mixed[~mixed["day"].isin(special)], everywhere[~everywhere["day"].isin(special)])


@pytest.mark.parametrize("forced", [{0: 1}, {1: 2}, {(31, 1): 1}, {"1": 1}, {(1, 2, 3): 0}, [1]])
def test_impossible_forcings_are_refused(forced):
    with pytest.raises(SpecificationError, match="`forced=`"):
        department(forced)


class TwoJobs(System):
    """A_1 is confounded by X_1, and moves X_2, A_2 and whether job 2 comes."""

    def start(self, noise):
        return {"x": 0, "a": 0}

    def arrival(self, clock, state, noise):
        comes = noise.uniform() < 1 - 0.5 * state["a"] * state["x"]
        return jnp.where(comes & (clock.k <= 2), clock.k, jnp.inf)

    def covariates(self, clock, state, noise):
        return {"x": noise.bernoulli(0.5 + 0.3 * state["a"])}

    def decision(self, x, state, noise):
        return noise.bernoulli(0.2 + 0.5 * x["x"] + 0.25 * state["a"])

    def outcome(self, x, a, state, noise):
        mean = 2 * state["x"] + x["x"] + 2 * a + state["a"] * (1 + state["x"] - x["x"] / 2)
        return {"y": mean + noise.normal()}

    def update(self, state, x, a, y):
        return {"x": x["x"], "a": a}


def pairs(forced):
    world = potential_outcomes(TwoJobs(), forced, panels=PANELS, seed=0)
    return world[world["k"] == 1].merge(world[world["k"] == 2], on="panel", suffixes=("1", "2"))


def gap(one, zero, strata):
    """The difference in the mean of Y_2 by stratum, and its error."""
    one, zero = one.groupby(strata)["y2"], zero.groupby(strata)["y2"]
    return (one.mean() - zero.mean()).to_numpy(), np.hypot(one.sem(), zero.sem()).to_numpy()


@pytest.mark.parametrize("a", [0, 1])
def test_sequential_ignorability(a):
    world = pairs({1: a})
    chose = world["natural_decision1"] == 1
    difference, error = gap(world[chose], world[~chose], ["x1", "x2"])
    assert (np.abs(difference) < 4 * error).all()
    difference, error = gap(world[chose], world[~chose], ["x2"])
    assert (difference > 20 * error).all()


@pytest.mark.parametrize("held", [True, False])
def test_identification(held):
    strata = ["x1", "x2", "decision2"][: 2 + held]
    by = ["x", "future(x)", "future(decision)"][: 2 + held]
    computed = true_marginal_effect(
        TwoJobs(), outcome="y", by=by, hold_decision=held, panels=10_000, seed=1
    )
    exact = 1 + computed["x"] - computed["future(x)"] / 2 + (0 if held else 2 * 0.25)
    assert (np.abs(computed["truth"] - exact) < 4 * computed["mc_error"] + 1e-12).all()

    seen = pairs({})
    defined = gap(pairs({1: 1}), pairs({1: 0}), strata)
    observed = gap(seen[seen["decision1"] == 1], seen[seen["decision1"] == 0], strata)
    for difference, error in (defined, observed):
        assert (np.abs(difference - exact) < 4 * error).all()


def test_the_total_effect_is_the_paired_difference():
    both = pairs({1: 1}).merge(pairs({1: 0}), on="panel")
    difference = both["y2_x"] - both["y2_y"]
    total = true_total_effect(TwoJobs(), outcome="y", panels=PANELS, seed=0).iloc[0]
    np.testing.assert_allclose(total, [difference.mean(), difference.sem(), len(both)], rtol=1e-10)
    # Job 2 comes under both decisions with X_1 = 1 a third of the time.
    exact = 0.3 + 2 * (0.5 * 0.3 + 0.25) + 1 + 1 / 3 - 0.8 / 2
    assert abs(total["truth"] - exact) < 4 * total["mc_error"]
