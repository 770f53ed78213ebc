"""Several devices, several processes and streaming all give one device's answer."""

import json
import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import seqbias_jax as sb
from seqbias_jax.engine._passes._placement import Placement
from tests.engine import analysis
from tests.tools import ROOT, SMALL, assert_same, code_blocks, quietly

SCRIPT = [sys.executable, "-W", "ignore", analysis.__file__]


@pytest.fixture(scope="module")
def expected():
    with quietly():
        return analysis.numbers(analysis.table())


@pytest.mark.thorough
def test_three_devices(expected):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    done = subprocess.run([*SCRIPT, "devices"], env=environment, capture_output=True, check=False)
    assert done.returncode == 0, done.stderr.decode()
    found, devices = map(json.loads, done.stdout.splitlines())
    assert devices == 3
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)


@pytest.mark.thorough
def test_streaming_keeps_within_its_budget(expected, monkeypatch):
    sizes, real = [], Placement._put

    def put(*arguments):
        block = real(*arguments)
        sizes.append(sum(leaf.nbytes for leaf in jax.tree.leaves(block)))
        return block

    monkeypatch.setattr(Placement, "_put", put)
    with quietly():
        found = analysis.numbers(analysis.table(), device_memory=300_000)
    assert 100_000 < max(sizes) <= 150_100
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-9)


def two_processes(command, folder=None):
    """Each one's output, error and status. The first has 40 seconds to end after the second."""
    # The CPU's collectives listen on the address of the host's name.
    if socket.gethostbyname(socket.gethostname()) != "127.0.0.1":
        pytest.skip("this host's name is not 127.0.0.1")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "cwd": folder}
    first, second = (subprocess.Popen([*command, address, "2", rank], **options) for rank in "01")
    try:
        later = *second.communicate(timeout=300), second.returncode
        return (*first.communicate(timeout=40), first.returncode), later
    finally:
        first.kill()
        second.kill()


@pytest.mark.thorough
def test_the_documented_launch(visits, tmp_path):
    [(_, name, script)] = code_blocks(ROOT / "docs" / "speed.md")
    (tmp_path / name).write_text(script)
    for rank, own in visits.groupby(visits.day % 2):
        own.to_parquet(tmp_path / f"visits-{rank}.parquet")
    expected = sb.lag_effect(visits, **SMALL).params["Intercept"]
    for out, err, status in two_processes([sys.executable, name], tmp_path):
        assert status == 0, err
        assert float(out.split()[-1]) == pytest.approx(expected)


@pytest.mark.thorough
def test_two_processes_agree_refuse_split_units_and_notice_a_death(expected):
    first, second = two_processes([*SCRIPT, "ranks"])
    for out, err, _ in (first, second):
        lines = [json.loads(line) for line in out.splitlines() if line[:2] != "[G"]
        assert len(lines) == 3, err
        np.testing.assert_allclose(lines[0], expected, rtol=1e-4, atol=1e-9)
        assert "cluster" in lines[1]
        assert all("split between processes" in line for line in lines[1:])
    assert first[2] != 0
    assert "Lost contact" in first[1]


@pytest.mark.parametrize("options", [{"devices": 99}, {"device_memory": 8}, {"distributed": True}])
def test_an_impossible_placement(visits, options):
    with pytest.raises(sb.SpecificationError, match=next(iter(options))):
        sb.lag_effect(visits, **SMALL, **options)


@pytest.mark.skipif(jax.default_backend() == "cpu", reason="no GPU")
def test_a_gpu_agrees_with_the_cpu(visits):
    def run():
        fit = sb.lag_effect(visits, **SMALL, effect="1 + future(hcc)")
        return (
            fit,
            fit.bootstrap(8, seed=0).draws,
            sb.simulation.simulate("judge", panels=9, seed=0),
        )

    fit, *others = run()
    with jax.default_device(jax.devices("cpu")[0]):
        on_cpu, *expected = run()
    assert_same(fit, on_cpu)
    for found, wanted in zip(others, expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-6)
