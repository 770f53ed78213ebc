import pickle
import subprocess
import sys
from dataclasses import replace

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from seqbias_jax import SpecificationError
from seqbias_jax.simulation import System, _batches, _process, emergency_department, simulate
from seqbias_jax.simulation._system import SystemPytree
from seqbias_jax.simulation._tables import keys_for, simulate_runs


class Counter(System):
    """Exactly `jobs` jobs, whose outcome counts the earlier decisions."""

    jobs: float = 5.0

    def start(self, noise):
        return {"total": 0}

    def arrival(self, clock, state, noise):
        return jnp.where(clock.k <= self.jobs, clock.k, jnp.inf)

    def covariates(self, clock, state, noise):
        return {"x": noise.normal()}

    def decision(self, x, state, noise):
        return x["x"] > 0

    def outcome(self, x, a, state, noise):
        return {"y": state["total"], "b": a == 1}

    def update(self, state, x, a, y):
        state["total"] += a / 3
        return state


def identical(left, right):
    left, right = left.reset_index(drop=True), right.reset_index(drop=True)
    pd.testing.assert_frame_equal(left, right, check_exact=True)


@pytest.mark.parametrize("jobs", [0, 1, 15, 16, 17, 300])
def test_no_panel_is_cut_and_state_keeps_float64(jobs):
    table = simulate(Counter(jobs=jobs), panels=130, seed=0)
    assert list(table) == ["panel", "k", "arrival", "x", "decision", "y", "b"]
    assert table["k"].tolist() == list(range(1, jobs + 1)) * 130
    earlier = table.groupby("panel")["decision"].cumsum() - table["decision"]
    np.testing.assert_allclose(table["y"], earlier / 3, rtol=1e-13)
    assert not jax.config.jax_enable_x64


def test_max_jobs_is_reached_but_not_passed():
    class Short(Counter):
        max_jobs = 32

    assert len(simulate(Short(jobs=32), panels=1, seed=0)) == 32
    with pytest.raises(SpecificationError, match="more than 32 jobs"):
        simulate(Short(jobs=33), panels=1, seed=0)


@given(
    st.integers(0, 2**40), st.integers(1, 40), st.lists(st.integers(0, 999), min_size=1, max_size=4)
)
def test_a_panel_depends_only_on_seed_run_and_number(seed, panels, runs):
    pooled, offsets = simulate_runs("early-closing", panels=panels, seed=seed, runs=runs)
    assert pooled["shift"].nunique() == panels * len(runs)
    last = pooled.iloc[offsets[-2] : offsets[-1]].copy()
    last["shift"] -= panels * (len(runs) - 1)
    alone = simulate("early-closing", panels=panels + 7, seed=seed, run=runs[-1])
    identical(last, alone[alone["shift"] <= panels])


def test_blocks_and_batches_do_not_matter(monkeypatch):
    whole = simulate("early-closing", panels=5000, seed=1)
    monkeypatch.setattr(_batches, "_BATCH", 1700)
    identical(simulate("early-closing", panels=5000, seed=1), whole)
    monkeypatch.setattr(_batches, "SLOTS", 5)
    monkeypatch.setattr(_batches, "CPU_LANES", 64)
    other = simulate("early-closing", panels=5000, seed=1)
    pd.testing.assert_frame_equal(other, whole, rtol=1e-12, atol=1e-12)


def test_poisson_arrivals_give_poisson_panel_sizes():
    class Arrivals(Counter):
        def arrival(self, clock, state, noise):
            time = clock.time + noise.exponential()
            return jnp.where(time < 15, time, jnp.inf)

    sizes = simulate(Arrivals(), panels=4000, seed=0).groupby("panel").size()
    expected = np.diff([0, *stats.poisson.cdf(np.arange(8, 22), 15), 1]) * 4000
    assert stats.chisquare(np.bincount(sizes.clip(8, 22) - 8), expected).pvalue > 1e-3


def test_new_effects_sizes_and_seeds_do_not_compile_again():
    traces = []

    class Watched(Counter):
        def decision(self, x, state, noise):
            traces.append(1)
            return 1

    simulate(Watched(), panels=3, seed=0)
    first = len(traces)
    simulate(Watched(jobs=40), panels=3000, seed=1)
    simulate(replace(Watched(), jobs=np.float32(2.5)), panels=1, seed=2, run=3)
    assert len(traces) == first > 0


def test_a_subclass_may_change_a_default_without_an_annotation():
    class Longer(Counter):
        jobs = 9

    assert Longer().jobs == 9
    assert Longer(jobs=2).jobs == 2


@pytest.mark.thorough
def test_systems_pickle():
    system = emergency_department(effect=2.0)
    assert pickle.loads(pickle.dumps(system)) == system

    class Local(System):
        jobs: int = 2

        def arrival(self, clock, state, noise):
            return jnp.where(clock.k <= self.jobs, clock.k, jnp.inf)

        def decision(self, x, state, noise):
            return noise.bernoulli(0.5)

    script = (
        "import pickle, sys; from seqbias_jax.simulation import simulate; "
        "print(simulate(pickle.load(sys.stdin.buffer), panels=9, seed=0).decision.tolist())"
    )
    sent = cloudpickle.dumps(Local(jobs=4))
    done = subprocess.run(
        [sys.executable, "-c", script], input=sent, capture_output=True, check=True
    )
    here = simulate(Local(jobs=4), panels=9, seed=0)["decision"].tolist()
    assert done.stdout.decode().strip() == str(here)


def test_the_loop_lowers_for_cuda_and_stays_on_the_device():
    with jax.enable_x64(True):
        parameters = SystemPytree.of(emergency_department())
        past = _process.open_panels(parameters, keys_for(8, 0, [0]))
        leaves, tree = jax.tree.flatten((parameters, past, np.full((4, 8), -1, np.int8)))
        flat = jax.jit(lambda *x: jax.tree.leaves(_process.advance(None, *tree.unflatten(x))))
        program = jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()
    assert "stablehlo.while" in program
    assert "callback" not in program


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"arrival": lambda s, clock, state, noise: 1.0}, "job 2 .* not later than"),
        ({"arrival": lambda s, clock, state, noise: jnp.nan}, "job 1 .* NaN"),
        ({"arrival": lambda s, clock, state, noise: clock.k, "max_jobs": 400}, "never end"),
        ({"arrival": System.arrival}, "Define arrival"),
        ({"decision": lambda s, x, state, noise: 0.4}, "noise.bernoulli"),
        ({"decision": lambda s, x, state, noise: None}, "NoneType"),
        ({"decision": lambda s, x, state, noise: 1 if x["x"] > 0 else 0}, "jnp.where"),
        ({"outcome": lambda s, x, a, state, noise: 1.0}, "must return a dict"),
        ({"outcome": lambda s, x, a, state, noise: {"y": noise.normal(2)}}, r"shape \(2,\)"),
        ({"outcome": lambda s, x, a, state, noise: {"x": 1}}, "more than one column named 'x'"),
        ({"update": lambda s, state, x, a, y: {"sum": a}}, "same keys"),
        ({"categories": {"b": ["only"]}}, "from 0 to 0"),
        ({"categories": {"z": ["only"]}}, "not a covariate"),
    ],
)
def test_a_faulty_system_is_explained(members, message):
    with pytest.raises(SpecificationError, match=message):
        simulate(type("Faulty", (Counter,), members)(), panels=200, seed=0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"system": "juge"}, "Did you mean 'judge'"),
        ({"system": Counter}, "Call it first"),
        ({"system": Counter(jobs=[1])}, "a tuple"),
        ({"panels": 0}, "`panels=`"),
        ({"panels": 2.5}, "`panels=`"),
        ({"seed": None}, "`seed=`"),
        ({"run": -1}, "`run=`"),
    ],
)
def test_a_faulty_call_is_explained(arguments, message):
    with pytest.raises(SpecificationError, match=message):
        simulate(**{"system": Counter(), "panels": 2, "seed": 0} | arguments)
