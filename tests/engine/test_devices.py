"""What an accelerator needs, tried on the CPU: bounded work space, placement and batches."""

import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import seqbias_jax as sb
from seqbias_jax.engine import Placement
from seqbias_jax.engine._passes import _placement
from seqbias_jax.engine._passes._arithmetic import inverse_of
from seqbias_jax.engine._passes._rows import WORK_SPACE
from seqbias_jax.engine._reading._structure import inner_jaxprs, operations
from seqbias_jax.engine._roots import _search
from seqbias_jax.engine._roots._newton import Search
from seqbias_jax.engine._uncertainty import _many_samples, _replicates, _sandwich
from seqbias_jax.solving import Parameters
from seqbias_jax.solving._problem import build_problem
from tests.models import least_squares_of, logistic
from tests.tools import ROOT, quietly

SPARE_DEVICE = """
import jax, numpy as np, seqbias_jax as sb
from seqbias_jax.engine import Replicator

rows = {"y": np.random.default_rng(0).normal(size=100)}
weights = np.random.default_rng(1).exponential(size=(3, 100)) ** [[1], [1], [9]]
for devices in (jax.devices()[1:], jax.devices()[2:]):
    equations = sb.per_job(lambda t, job: job["y"] - jax.numpy.sinh(t))
    fit = sb.solve(equations, 0.0, rows, devices=devices)
    draws = fit.bootstrap(weights=weights).draws.iloc[:, 0]
    np.testing.assert_allclose(np.sinh(draws), weights @ rows["y"] / weights.sum(axis=1), atol=1e-5)
    [solution] = fit._solutions()
    replicator = Replicator(solution.problem, [solution.root], 1e-5)
    assert not any(jax.devices()[0] in x.devices() for x in jax.live_arrays() if x.size > 50)
    for array in jax.tree.leaves((replicator.sample.parts, replicator._base(0, 1))):
        assert array.devices() == set(devices)
"""


@pytest.fixture
def as_if_on_a_gpu(monkeypatch):
    """Call it, and the engine plans for a GPU. The CPU still runs the programs."""
    return lambda: monkeypatch.setattr(Placement, "platform", "gpu")


@pytest.mark.parametrize(
    ("equations", "least_rows"),
    [
        (logistic, 2**17),
        (sb.per_job(jax.grad(lambda t, job: jnp.logaddexp(0, job["x"] @ t) + t @ t)), 2**10),
        (least_squares_of(lambda t, job: jnp.sum(jnp.tanh(job["x"] * t))), 2**9),
    ],
)
def test_a_chunks_work_space_is_bounded(as_if_on_a_gpu, equations, least_rows):
    as_if_on_a_gpu()
    panels = sb.Panels._of_rows({"x": np.zeros((40_000, 72)), "y": np.zeros(40_000)})
    problem = build_problem(equations, Parameters(np.zeros(72)), panels, None, Placement())
    assert problem.parts[0].chunk >= least_rows
    with jax.enable_x64(True):
        arguments = problem.system.traced, (0,), False, [np.zeros(72)], problem.sample(), Search()
        program = _search._solve_stage.program.lower(*arguments).compile()
    assert program.memory_analysis().temp_size_in_bytes <= WORK_SPACE


@pytest.mark.thorough
def test_a_bootstrap_keeps_to_the_devices_that_it_was_given():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", SPARE_DEVICE]
    done = subprocess.run(command, env=environment, capture_output=True, check=False)
    assert done.returncode == 0, done.stderr.decode()


def test_the_platform_is_that_of_the_device_in_use():
    assert Placement((SimpleNamespace(platform="gpu"),)).platform == "gpu"
    with jax.default_device("cpu"):
        assert Placement().platform == "cpu"


@pytest.mark.parametrize(("platform", "loops"), [("cpu", True), ("cuda", False)])
def test_only_a_cpu_inverts_one_matrix_at_a_time(platform, loops):
    export = jax.export.export(jax.jit(jax.vmap(inverse_of)), platforms=[platform])
    assert (
        "tensor<5x3x3xf32>, tensor<5x3xi32>" not in export(np.ones((5, 3, 3))).mlir_module()
    ) == loops


def loops_over_items(jaxpr):
    """How many loops of a fixed length hold a pass over the rows."""
    return sum(
        eqn.primitive.name == "scan"
        and any(e.primitive.name == "dot_general" for e in operations(inner_jaxprs(eqn)[0], None))
        for eqn in operations(jaxpr, None)
    )


def corrected(panels):
    return sb.solve(logistic, np.zeros(3), panels, correction="mancl-derouen", devices=1).bse


def studentized(panels):
    found = sb.solve(logistic, np.zeros(3), panels, devices=1).bootstrap(8, seed=0)
    return found.conf_int(0.5, "studentized")


def study(panels):
    return sb.simulation.study("judge", panels=50, runs=3, seed=0).select_dtypes("number")


@pytest.mark.parametrize(
    ("module", "name", "work"),
    [
        (_sandwich, "_jacobians", corrected),
        (_replicates, "_over_devices", studentized),
        (_many_samples, "_solve", study),
    ],
)
@pytest.mark.thorough
def test_an_accelerator_batches_what_a_cpu_takes_in_turn(
    monkeypatch, as_if_on_a_gpu, panels, module, name, work
):
    function, loops = getattr(module, name), []
    program = getattr(function, "program", function)

    def counting(*arguments):
        with jax.enable_x64(True):
            loops.append(loops_over_items(program.trace(*arguments).jaxpr.jaxpr))
        return function(*arguments)

    monkeypatch.setattr(module, name, counting)
    monkeypatch.setattr(_replicates, "_MEMORY", 8 * 64 * 8)  # too little to store unit Jacobians
    with quietly():
        expected = work(panels)
        assert min(loops) > 0
        loops.clear()
        as_if_on_a_gpu()
        found = work(panels)
    assert max(loops) == 0
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_a_device_with_no_float64_is_refused(monkeypatch):
    monkeypatch.setattr(_placement, "_WITH_FLOAT64", ())
    call = sb.equations.mean("y"), 0.0, {"y": np.arange(99.0)}
    assert sb.solve(*call).theta == pytest.approx(49)  # the CPU passes the trial
    _placement._computes_in_float64.cache_clear()
    monkeypatch.setattr(jax, "device_put", lambda x, device: jnp.asarray(x, jnp.float32))
    with pytest.raises(sb.SpecificationError, match="cannot compute in float64"):
        sb.solve(*call)
    _placement._computes_in_float64.cache_clear()


@pytest.mark.thorough
def test_the_command_that_checks_a_gpu():
    command = [sys.executable, ROOT / "bench" / "gpu.py", "--panels", "60", "--replicates", "4"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if jax.default_backend() == "cpu":
        assert done.returncode == 2
        assert "JAX sees no GPU" in done.stderr
        done = subprocess.run(
            [*command, "--platform", "cpu"], capture_output=True, text=True, check=False
        )
    assert done.returncode == 0, done.stderr
    assert "The answers agree" in done.stdout
