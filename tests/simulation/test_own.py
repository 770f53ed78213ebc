"""Studies of one's own generator and estimator."""

import json
import multiprocessing
import pickle
import shutil
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import seqbias_jax as sb
from seqbias_jax import core
from seqbias_jax import simulation as sim
from seqbias_jax.engine._passes import _traced_function
from seqbias_jax.simulation import _study
from tests.tools import ROOT, compilations

NUMBERS = ["estimate", "std_error", "conf_low", "conf_high"]


def normal(key, panels):
    """One job a panel, with mean 0.2 and variance 1."""
    return {"y": 0.2 + jax.random.normal(key, (panels, 1))}, jnp.ones((panels, 1), bool)


@sim.pure
def mean(data, mask):
    return data["y"].mean(), len(mask) ** -0.5


def decisions(key, panels):
    """Each decision adds 0.5 to the next outcome, and some jobs are not recorded."""
    x, noise, chance, seen = jax.random.normal(key, (4, panels, 10))
    a = (x / 2 + chance > 0).astype(int)
    y = x + 0.5 * jnp.roll(a, 1, axis=1) + noise
    return {"x": jnp.stack([x, x**2], axis=2), "decision": a, "y": y}, seen < 1.3


def lag_effect(data, mask):
    fit = core.lag_effect(data["decision"], data["y"], mask, baseline=data["x"])
    return fit.theta["beta"], fit.bse["beta"]


MEAN = {"estimators": {"mean": mean}, "truth": 0.2, "seed": 5, "panels": 100}


@pytest.mark.essential
def test_each_run_is_the_generator_at_its_documented_key():
    rows = sim.runs(normal, **MEAN, runs=50, alpha=0.1)
    with jax.enable_x64(True):
        keys = [jax.random.fold_in(jax.random.key(5), run) for run in range(50)]
        means = np.array([normal(key, 100)[0]["y"].mean() for key in keys])
    half = stats.norm.ppf(0.95) / 10
    labels = {"scenario": "normal", "estimator": "mean", "panels": 100, "run": range(50)}
    expected = pd.DataFrame(labels | {"term": "Intercept", "truth": 0.2, "estimate": means})
    expected = expected.assign(std_error=0.1, conf_low=means - half, conf_high=means + half)
    pd.testing.assert_frame_equal(rows, expected, rtol=1e-12)
    table = sim.study(normal, **MEAN, runs=50, alpha=0.1).iloc[0]
    assert table.bias == pytest.approx(means.mean() - 0.2)
    assert table.coverage == pytest.approx(np.mean(np.abs(means - 0.2) <= half))
    assert not jax.config.jax_enable_x64


@pytest.mark.thorough
def test_a_pure_estimator_keywords_and_a_function_see_the_same_runs():
    keywords = {"outcome": "y", "baseline": "x_0 + x_1"}
    columns = {"panel": "panel", "order": "k", "decision": "decision"}
    estimators = {
        "pure": sim.pure(lag_effect),
        "keywords": keywords,
        "function": lambda table: sb.lag_effect(table, **columns, **keywords),
    }
    rows = sim.runs(decisions, estimators=estimators, panels=60, runs=6, truth=0.5, seed=0)
    first, *others = rows[NUMBERS].to_numpy().reshape(3, 6, 4)
    np.testing.assert_allclose(others, [first, first], rtol=1e-6)


@pytest.mark.thorough
def test_a_pure_estimator_gets_a_systems_whole_tables():
    def totals(data, mask):
        columns = {name: x.sum() for name, x in data.items()} | {"jobs": mask.sum()}
        return columns, dict.fromkeys(columns, 1.0)

    system = sim.emergency_department()
    rows = sim.runs(system, estimators={"": sim.pure(totals)}, panels=30, runs=12, seed=1)
    for run, found in rows.groupby("run"):
        table = sim.simulate(system, panels=30, seed=1, run=run).assign(jobs=1)
        table = table.apply(
            lambda column: column.cat.codes if column.dtype == "category" else column
        )
        np.testing.assert_allclose(found.estimate, table.sum()[found.term])


@pytest.mark.thorough
def test_results_depend_on_neither_the_batch_nor_the_executor(monkeypatch):
    call = {"estimators": {"": sim.pure(lag_effect)}, "panels": 60, "truth": 0.5, "seed": 0}
    expected = sim.runs(decisions, **call, runs=90)[:11]
    monkeypatch.setattr(_study, "BATCH_PANELS", 200)
    with ThreadPoolExecutor(2) as pool, compilations() as seen:
        found = sim.runs(decisions, **call, runs=11, executor=pool)
    pd.testing.assert_frame_equal(found, expected, check_exact=True)
    assert not seen


def test_an_accelerators_plan_gives_the_same_runs(monkeypatch):
    expected = sim.runs(normal, **MEAN, runs=50)
    monkeypatch.setattr(
        _traced_function, "default_device", lambda: type("Gpu", (), {"platform": "gpu"})
    )
    pd.testing.assert_frame_equal(sim.runs(normal, **MEAN, runs=50), expected, rtol=1e-12)


@pytest.mark.thorough
def test_a_decorated_estimator_goes_to_other_processes(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    assert pickle.loads(pickle.dumps(mean)).function is mean.function
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        found = sim.study(normal, **MEAN, runs=90, executor=pool)
    pd.testing.assert_frame_equal(found, sim.study(normal, **MEAN, runs=90), check_exact=True)


def test_a_later_study_sees_a_changed_global():
    settings = {"shift": 0.0}
    shifted = sim.pure(lambda data, mask: (data["y"].mean() + settings["shift"], 0.1))
    call = MEAN | {"estimators": {"": shifted}, "runs": 4}
    before = sim.study(normal, **call).bias.item()
    settings["shift"] = 1.0
    assert sim.study(normal, **call).bias.item() == pytest.approx(before + 1)


def test_nan_is_a_failure_of_its_own_run_and_terms_keep_their_order():
    def two(data, mask):
        y = data["y"].mean()
        return {"mean": y, "log": jnp.log(y - 0.2)}, {"log": 1.0, "mean": 0.1}

    call = MEAN | {
        "estimators": {"two": sim.pure(two)},
        "truth": {"mean": 0.2, "log": 0},
        "runs": 50,
    }
    low = sim.runs(normal, **MEAN, runs=50).estimate < 0.2
    with pytest.warns(sb.SeqbiasWarning, match="'two' failed.*not finite"):
        rows, table = sim.runs(normal, **call), sim.study(normal, **call)
    assert rows.estimate.isna().tolist() == low.repeat(2).tolist()
    assert table[["term", "failures"]].to_numpy().tolist() == [
        ["mean", low.sum()],
        ["log", low.sum()],
    ]


@pytest.mark.thorough
def test_a_run_that_needed_a_fit_of_its_own_keeps_its_number():
    system = sim.randomized_trial(jobs=3)
    call = system.analysis | {"propensity": None}
    estimators = {"compiled": call, "alone": lambda frame: sb.lag_effect(frame, **call)}
    with pytest.warns(sb.SeqbiasWarning, match="failed"):
        rows = sim.runs(system, estimators=estimators, panels=4, runs=30, seed=0)
    np.testing.assert_allclose(*rows.estimate.to_numpy().reshape(2, 30), rtol=1e-5)
    assert 0 < rows.estimate.isna().sum() < 60


def test_a_checkpoint_serves_both_calls_and_knows_its_generator(tmp_path, monkeypatch):
    path = tmp_path / "study.json"
    expected = sim.runs(normal, **MEAN, runs=90)
    sim.study(normal, **MEAN, runs=90, checkpoint=path)
    monkeypatch.setattr(_study, "run_batches", lambda batches: [1 / 0 for _ in batches])
    pd.testing.assert_frame_equal(sim.runs(normal, **MEAN, runs=90, checkpoint=path), expected)

    def edited(key, panels):
        data, mask = normal(key, panels)
        return {"y": -data["y"]}, mask

    edited.__qualname__ = "normal"
    with pytest.raises(sb.SpecificationError, match="belongs to a study"):
        sim.study(edited, **MEAN, runs=90, checkpoint=path)


def test_runs_fits_again_what_format_1_did_not_number(tmp_path):
    path = shutil.copy(ROOT / "tests" / "stored" / "checkpoint-1.json", tmp_path / "study.json")
    [batch] = json.loads(path.read_text())["batches"].values()
    rows = sim.runs("judge", panels=60, runs=4, seed=0, checkpoint=path)
    np.testing.assert_allclose(rows[NUMBERS], batch["default"]["terms"]["Intercept"], rtol=1e-6)


def test_panels_needed_matches_the_formula_for_a_mean():
    found = sim.panels_needed(normal, estimator=mean, truth=lambda _: 0.2, runs=400, seed=0)
    assert found.panels == pytest.approx(
        ((stats.norm.ppf(0.975) + stats.norm.ppf(0.8)) / 0.2) ** 2, rel=0.1
    )
    assert found.power >= 0.8


TRIAL = sim.randomized_trial()
SMALL_STUDY = {"panels": 60, "runs": 4, "seed": 0}


def changed(**change):
    return lambda table: sb.lag_effect(table.assign(z=table.y > 0), **TRIAL.analysis | change)


@pytest.mark.thorough
def test_panels_needed_takes_a_function_of_tables():
    with pytest.warns(sb.SeqbiasWarning, match="only .. independent units"):
        sizes = [sim.panels_needed(TRIAL, estimator=x, runs=16, seed=0) for x in (changed(), {})]
    assert sizes[0] == sizes[1]
    with pytest.raises(sb.SpecificationError, match="has the lag 2"):
        sim.panels_needed(TRIAL, estimator=changed(lag=2), runs=16, seed=0)


def one_cell_frame(table):
    call = {key: value for key, value in TRIAL.analysis.items() if key != "outcome"}
    return sb.lag_effects(table, **call, outcomes="y", lags=2).tidy()


@pytest.mark.parametrize(
    ("function", "shown"),
    [
        (changed(lag=2), "lag 2"),
        (changed(outcome="z"), "outcome 'z'"),
        (changed(effect="x"), "effect 'x'"),
        (lambda table: changed(link="log")(table.assign(y=np.exp(table.y / 9))), "link 'log'"),
        (one_cell_frame, "lag 2"),
    ],
)
@pytest.mark.thorough
def test_a_function_that_shows_another_target_needs_its_own_truth(tmp_path, function, shown):
    call = SMALL_STUDY | {"estimators": {"": function}, "checkpoint": tmp_path / "study.json"}
    assert sim.study(TRIAL, **call, truth={"Intercept": 0.1, "x": 0}).truth[0] == 0.1
    for checkpoint in call["checkpoint"], None:
        with pytest.raises(sb.SpecificationError, match=f"has the {shown}.*`truth=`"):
            sim.study(TRIAL, **call | {"checkpoint": checkpoint})


@pytest.mark.parametrize(
    "function",
    [
        changed(effect="1 + 1", baseline="future(x) + x"),
        lambda table: changed()(table).tidy(),
        lambda table: changed()(table).delta(lambda beta: beta[0]),
    ],
)
@pytest.mark.thorough
def test_any_other_function_keeps_the_scenarios_truth(function):
    rows = sim.study(TRIAL, estimators={"own": function, "usual": {}}, **SMALL_STUDY)
    assert rows.truth.tolist() == [0.2, 0.2]
    assert rows.bias[0] == pytest.approx(rows.bias[1])


def with_estimator(function):
    return {"estimators": {"": function}}


ONES = np.ones((100, 1), bool)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"truth": None}, "Give `truth=`"),
        ({"systems": sim.judge}, "Call it first"),
        (
            {"systems": lambda key, n: ({"y": np.random.default_rng().random((n, 1))}, ONES)},
            "use its key",
        ),
        ({"systems": lambda key, n: normal(key, 7)}, "panels = 100"),
        ({"systems": lambda key, n: normal(key, n)[0]}, r"return \(data, mask\)"),
        (with_estimator(mean.function), "simulation.pure"),
        (with_estimator(sim.pure(lambda data, mask: (data["y"][mask].mean(), 1))), r"x\[mask\]"),
        (with_estimator(sim.pure(lambda data, mask: data["y"].mean())), "must return"),
        (
            with_estimator(sim.pure(lambda data, mask: (jnp.ones(2), jnp.ones(2)))),
            "dicts of scalars",
        ),
        (with_estimator(lambda table: table.y.mean()), "must return a result"),
        (
            with_estimator(lambda table: pd.DataFrame(dict.fromkeys(["term", *NUMBERS], (1, 1)))),
            "several rows",
        ),
    ],
)
def test_a_mistake_is_explained(change, message):
    with pytest.raises(sb.SpecificationError, match=message):
        sim.study(**{"systems": normal, **MEAN, "runs": 2} | change)


def test_draw_has_the_systems_columns_and_law_and_extends():
    system = sim.randomized_trial(jobs=5, decay=0)
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(0), 2)
        large = jax.jit(jax.vmap(lambda key: sim.draw(system, key, panels=2000, slots=24)))(keys)
        small, small_mask = jax.device_get(sim.draw(system, keys[1], panels=7, slots=3))
    data, mask = jax.tree.map(lambda x: np.asarray(x)[1], large)
    assert set(small) == set(sim.simulate(system, panels=1, seed=0))
    np.testing.assert_array_equal(small_mask, mask[:7, :3])
    for name, values in small.items():
        np.testing.assert_allclose(values, data[name][:7, :3], rtol=1e-12)
        assert not data[name][~mask].any()
    # The jobs are Poisson, but for the first, which always comes.
    assert mask.sum(axis=1).mean() == pytest.approx(5 + np.exp(-5), abs=4 * np.sqrt(5 / 2000))
    noise = (
        data["y"]
        - data["x"]
        - data["treated"]
        - 0.2 * np.pad(data["treated"], [(0, 0), (1, 0)])[:, :-1]
    )
    assert stats.kstest(noise[mask], "norm").pvalue > 0.001


def test_no_estimate_comes_of_a_faulty_systems_draw():
    class Faulty(sim.System):
        def arrival(self, clock, state, noise):
            return clock.k

        def decision(self, x, state, noise):
            return jnp.where(noise.uniform() < 0.1, 2, 1)

    with pytest.raises(sb.SpecificationError, match="float64"):
        sim.draw(Faulty(), jax.random.key(0), panels=20, slots=5)
    with jax.enable_x64(True):
        assert not sim.draw(Faulty(), jax.random.key(0), panels=20, slots=5)[1].any()
