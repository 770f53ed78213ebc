"""Simulation studies, and the paper's theorems as a quick one."""

import json
import subprocess
import sys
import warnings
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import seqbias_jax as sb
from seqbias_jax import simulation as sim
from seqbias_jax.simulation import _runs
from tests.tools import quietly

WRONG_P = {"propensity": "severity + major + future(load)"}
WRONG_G = {"baseline": "severity + future(load)"}
JUDGE = {"panels": 500, "runs": 24, "seed": 0}


def test_the_measures_are_those_of_ordinary_fits():
    system = sim.early_closing(moderation=0.3)
    table = sim.study(system, panels=60, runs=12, seed=3).set_index("term")
    tables = (sim.simulate(system, panels=60, seed=3, run=run) for run in range(12))
    fits = [sb.lag_effect(frame, **system.analysis).tidy().iloc[1] for frame in tables]
    fits, row = pd.DataFrame(fits), table.loc["severity"]
    expected = {
        "bias": fits.estimate.mean() - 0.3,
        "bias_mc": fits.estimate.sem(),
        "spread": fits.estimate.std(),
        "mean_std_error": fits.std_error.mean(),
        "rmse": np.sqrt(((fits.estimate - 0.3) ** 2).mean()),
        "coverage": ((fits.conf_low < 0.3) & (fits.conf_high > 0.3)).mean(),
        "power": (fits.p_value < 0.05).mean(),
    }
    assert row[list(expected)].to_dict() == pytest.approx(expected, rel=1e-6)


@pytest.mark.thorough
def test_failures_are_those_of_ordinary_fits():
    system = sim.randomized_trial(jobs=3)
    call = system.analysis | {"propensity": None}
    estimators = {"compiled": call, "alone": lambda frame: sb.lag_effect(frame, **call)}
    with pytest.warns(sb.SeqbiasWarning, match="failed"):
        table = sim.study(system, estimators=estimators, panels=4, runs=30, seed=0)
    assert 0 < table.failures[0] == table.failures[1] < 30
    assert table.bias[0] == pytest.approx(table.bias[1], rel=1e-5)


@pytest.mark.thorough
def test_double_robustness_coverage_and_the_rate():
    estimators = {"p right": WRONG_G, "g right": WRONG_P, "neither": WRONG_G | WRONG_P}
    table = sim.study("early-closing", estimators=estimators, panels=[50, 200], runs=200, seed=0)
    table = table.set_index(["panels", "estimator"])
    right, wrong = table.loc[200].iloc[:2], table.loc[200].iloc[2]
    assert (right.bias.abs() < 3 * right.bias_mc).all()
    assert (np.abs(right.coverage - 0.95) < 3 * np.sqrt(0.95 * 0.05 / 200)).all()
    assert wrong.bias > 10 * wrong.bias_mc
    ratios = table.loc[50].mean_std_error / table.loc[200].mean_std_error
    np.testing.assert_allclose(ratios, 2, rtol=0.05)


@pytest.mark.thorough
def test_a_wrong_effect_model_converges_to_the_projection():
    system = sim.early_closing(curvature=2)
    limit = sim.true_projection(system, outcome="y", seed=1)
    constant = {"constant": {"effect": "1", "truth": limit}}
    row = sim.study(system, estimators=constant, panels=200, runs=100, seed=0).iloc[0]
    assert abs(row.bias) < 3 * np.hypot(row.bias_mc, limit.mc_error.iloc[0]) < 0.03


@pytest.mark.thorough
def test_the_efficient_estimator_gains_under_unequal_variances():
    both = {"weighted": {}, "efficient": {"estimator": "efficient", "variance": "future(severity)"}}
    table = sim.study(
        sim.early_closing(variance_slope=2), estimators=both, panels=50, runs=160, seed=0
    )
    assert table.spread[1] ** 2 < 0.6 * table.spread[0] ** 2
    assert (table.bias.abs() < 3 * table.bias_mc).all()


@pytest.mark.essential
@pytest.mark.thorough
def test_a_truth_for_another_target_is_not_assumed():
    with pytest.warns(sb.SeqbiasWarning, match="truth is not known for 'later'"):
        table = sim.study("judge", estimators={"later": {"lag": 2}}, **JUDGE)
    assert table[["bias", "coverage"]].isna().all(axis=None)


KILLED = """
import os, sys
from seqbias_jax import simulation as sim
from seqbias_jax.simulation import _runs
real = _runs.run_batch
_runs.run_batch = lambda batch: os._exit(9) if batch.runs.start else real(batch)
sim.study("judge", panels=500, runs=24, seed=0, checkpoint=sys.argv[1])
"""


@pytest.mark.thorough
def test_a_killed_study_resumes_to_the_same_result(tmp_path, monkeypatch):
    path, expected = tmp_path / "study.json", sim.study("judge", **JUDGE)
    assert subprocess.run([sys.executable, "-c", KILLED, path], check=False).returncode == 9
    assert list(json.loads(path.read_text())["batches"]) == ["0"]
    started, real = [], _runs.run_batch
    monkeypatch.setattr(_runs, "run_batch", lambda b: started.append(b.runs.start) or real(b))
    pd.testing.assert_frame_equal(
        sim.study("judge", **JUDGE, checkpoint=path), expected, check_exact=True
    )
    assert sorted(started) == [8, 16]
    for other in ({"seed": 1}, {"runs": 25}, {"estimators": {"default": {"baseline": "1"}}}):
        with pytest.raises(sb.SpecificationError, match="belongs to a study"):
            sim.study("judge", **JUDGE | other, checkpoint=path)
    path.write_text("day,k")
    with pytest.raises(sb.DataError, match="not a readable checkpoint"):
        sim.study("judge", **JUDGE, checkpoint=path)
    assert path.read_text() == "day,k"


def test_threads_leave_the_warning_filters_alone(monkeypatch):
    """Overlapping `catch_warnings` could leave every later warning silenced."""
    entered, real = [], warnings.simplefilter
    monkeypatch.setattr(
        warnings, "simplefilter", lambda *x, **k: entered.extend(x) or real(*x, **k)
    )
    alone = {"clustered": {"cluster": "sitting"}}
    with ThreadPoolExecutor(2) as pool:
        found = sim.study("judge", estimators=alone, panels=50, runs=2, seed=0, executor=pool)
    assert found.failures[0] == 0
    assert sb.SeqbiasWarning not in entered


def test_a_fault_in_a_batch_cancels_the_rest():
    futures = []

    class Executor:
        def submit(self, function, batch):
            futures.append(Future())
            if len(futures) == 1:
                futures[0].set_exception(RuntimeError("lost"))
            return futures[-1]

    with pytest.raises(RuntimeError, match="lost"):
        sim.study("judge", **JUDGE, executor=Executor())
    assert [future.cancelled() for future in futures] == [False, True, True]


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
@pytest.mark.thorough
def test_a_dask_cluster_gives_the_same_result():
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    local |= {"worker_dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=2, **local) as cluster, Client(cluster) as client:
        found = sim.study("judge", **JUDGE, executor=client)
    pd.testing.assert_frame_equal(found, sim.study("judge", **JUDGE))


@pytest.mark.thorough
def test_panels_needed_matches_the_two_sample_formula():
    system = sim.randomized_trial(effect=0.05, own_effect=0, decay=0)
    found = sim.panels_needed(system, runs=200, seed=0)
    # With unit noise and weights q/p, a pair's variance is E[1/p + 1/(1 − p)]; a panel has 39.
    variance = np.mean([1 / (p * (1 - p)) for p in (0.7, 0.4)]) / 39
    expected = variance * ((stats.norm.ppf(0.975) + stats.norm.ppf(0.8)) / 0.05) ** 2
    assert found.panels == pytest.approx(expected, rel=0.07)
    assert abs(found.power - 0.8) < 3 * found.power_mc
    with quietly(), pytest.raises(sb.SpecificationError, match="no effect to detect"):
        sim.panels_needed(sim.randomized_trial(effect=0), seed=0)
