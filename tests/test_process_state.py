"""The package leaves the process as it found it, and works under the user's settings."""

import io
import os
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import jax
import numpy as np
import pandas as pd
import pytest
import threadpoolctl
from ipykernel.iostream import OutStream

import seqbias_jax as sb
from seqbias_jax import simulation as sim
from seqbias_jax._errors import warn
from seqbias_jax._runtime import progress
from seqbias_jax._runtime.threads import quiet_blas
from seqbias_jax.simulation import _batches

WAIT = 60  # seconds


def estimate_of(value):
    row = {"estimate": value, "std_error": 1.0, "conf_low": -1.0, "conf_high": 1.0}
    return pd.DataFrame([{"term": "Intercept", **row}])


def test_a_study_silences_its_own_threads_and_no_other():
    inside, heard = threading.Event(), threading.Event()

    def estimator(table):
        inside.set()
        assert heard.wait(WAIT)
        warn("This would be an error under the tests' filter.")
        return estimate_of(0.0)

    before = list(warnings.filters)
    with ThreadPoolExecutor(3) as pool:
        options = {"panels": [5, 6], "runs": 2, "seed": 0, "executor": pool}
        running = pool.submit(sim.study, "judge", estimators={"mine": estimator}, **options)
        try:
            assert inside.wait(WAIT)
            with pytest.raises(sb.SeqbiasWarning):
                warn("The user's own fit, meanwhile.")
        finally:
            heard.set()
        assert not running.result()["failures"].any()
    assert warnings.filters == before


def test_an_estimator_in_a_study_can_still_count_its_warnings():
    def counting(table):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            warn("Counted.")
        return estimate_of(len(caught))

    found = sim.study("judge", estimators={"mine": counting}, panels=5, runs=2, seed=0, truth=0)
    assert found["bias"][0] == 1


def blas_threads():
    pools = threadpoolctl.threadpool_info()
    return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}


@pytest.fixture
def usual():
    if (threads := blas_threads()) <= {1}:
        pytest.skip("BLAS has no threads to limit")
    return threads


@pytest.mark.parametrize("first_to_leave", [0, 1])
def test_overlapping_calls_on_threads_give_blas_its_threads_back(usual, first_to_leave):
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        calls = [(one, quiet_blas()), (other, quiet_blas())]
        for thread, call in calls:
            thread.submit(call.__enter__).result()
        assert one.submit(blas_threads).result() == {1}
        for thread, call in (calls[first_to_leave], calls[1 - first_to_leave]):
            thread.submit(call.__exit__, None, None, None).result()
        assert blas_threads() == one.submit(blas_threads).result() == usual


def test_the_users_own_limit_works_on_a_worker_after_a_call(usual):
    def limited():
        with threadpoolctl.threadpool_limits(1):
            return blas_threads()

    with pytest.raises(ZeroDivisionError), quiet_blas(), quiet_blas():
        raise ZeroDivisionError
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(limited).result() == {1}
    assert blas_threads() == usual


def test_a_limit_that_the_user_lifts_during_a_call_stays_lifted(usual):
    call = quiet_blas()
    with ThreadPoolExecutor(1) as pool:
        with threadpoolctl.threadpool_limits(1):
            pool.submit(call.__enter__).result()
        pool.submit(call.__exit__, None, None, None).result()
    assert blas_threads() == usual


@contextmanager
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield
        assert jax.config.jax_numpy_rank_promotion == "raise"


@pytest.mark.parametrize(
    "name", ["judge", "randomized-trial", "early-closing", "emergency-department"]
)
def test_strict_promotion_does_not_change_a_seeds_table(name):
    with strict():
        found = sim.simulate(name, panels=5, seed=0)
    pd.testing.assert_frame_equal(found, sim.simulate(name, panels=5, seed=0), check_exact=True)


@pytest.mark.parametrize(
    "truth", [sim.true_total_effect, sim.true_marginal_effect, sim.true_projection]
)
def test_true_effects_are_found_under_strict_promotion(truth):
    with strict():
        found = truth(sim.randomized_trial(effect=0.2), outcome="y", panels=20, seed=0)
    assert found["truth"].iloc[0] == pytest.approx(0.2)


def test_strict_promotion_does_not_change_a_network():
    x = np.random.default_rng(0).normal(size=(300, 2))
    network = sb.Network([8], steps=200)
    with strict():
        found = network.fit(x, x[:, 0] > 0).predict(x)
    np.testing.assert_array_equal(found, network.fit(x, x[:, 0] > 0).predict(x))


def test_the_simulator_sizes_its_work_for_the_device_in_use(monkeypatch):
    lanes, blocks = set(), _batches._blocks
    monkeypatch.setattr(_batches, "_blocks", lambda panels, n: lanes.add(n) or blocks(panels, n))
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with jax.default_device(jax.devices("cpu")[0]):
        sim.simulate("judge", panels=5, seed=0)
    assert lanes == {_batches.CPU_LANES}


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = OutStream.__module__


@pytest.mark.parametrize(
    ("kind", "show", "shown"),
    [
        (Terminal, True, True),
        (Notebook, True, True),
        (io.StringIO, True, False),
        (Terminal, False, False),
    ],
)
def test_a_bar_shows_only_where_someone_watches(monkeypatch, kind, show, shown):
    monkeypatch.setattr(progress, "_DELAY", 0)
    monkeypatch.setattr(sys, "stderr", stream := kind())
    with progress.progress_bar(2, "Working", show) as bar:
        bar.update()
    assert ("Working" in stream.getvalue()) == shown


def compile_for(stream, seconds, programs=1):
    """Whether the wait was mentioned while it lasted."""
    for _ in range(programs):
        with progress.compiling():
            time.sleep(seconds)
            mentioned = "ompiling" in stream.getvalue().rstrip("\r").rsplit("\r", 1)[-1]
    return mentioned


@pytest.fixture
def notice(monkeypatch):
    monkeypatch.setattr(progress, "_DELAY", 0.3)
    monkeypatch.setattr(progress, "_notice", progress._CompilingNotice())


@pytest.mark.parametrize(
    ("kind", "shown"), [(Terminal, True), (Notebook, True), (io.StringIO, False)]
)
@pytest.mark.thorough
def test_a_long_wait_for_several_short_programs_is_mentioned(monkeypatch, notice, kind, shown):
    monkeypatch.setattr(sys, "stderr", stream := kind())
    assert compile_for(stream, 0.25, programs=4) == shown
    assert not stream.getvalue().rstrip("\r").rsplit("\r", 1)[-1].strip()


def test_a_short_wait_is_not_mentioned(monkeypatch, notice):
    monkeypatch.setattr(progress, "_DELAY", WAIT)
    monkeypatch.setattr(sys, "stderr", stream := Terminal())
    compile_for(stream, 0.1)
    assert not stream.getvalue()


@pytest.mark.parametrize("show", [True, False])
@pytest.mark.thorough
def test_a_loops_bar_carries_the_notice_or_hides_it(monkeypatch, notice, show):
    monkeypatch.setattr(sys, "stderr", stream := Terminal())
    with progress.progress_bar(2, "Working", show):
        assert compile_for(stream, 1) == show
    assert ("Working" in stream.getvalue()) == show
    assert "\n" not in stream.getvalue()


def test_a_bar_obeys_tqdm_disable():
    script = """
import io, sys
from seqbias_jax._runtime.progress import progress_bar
sys.stderr = type("Terminal", (io.StringIO,), {"isatty": lambda self: True})()
print(progress_bar(2, "Working").disable)
"""
    variables = os.environ | {"TQDM_DISABLE": "1"}
    done = subprocess.run([sys.executable, "-c", script], env=variables, capture_output=True)
    assert done.stdout.strip() == b"True"
