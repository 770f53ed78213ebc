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
from seqbias_jax.engine._placement import Placement
from tests.scale import analysis
from tests.tools import SMALL, assert_same, quietly

SCRIPT = [sys.executable, "-W", "ignore", analysis.__file__]


@pytest.fixture(scope="module")
def expected():
    with quietly():
        return analysis.numbers(analysis.table())


def test_three_devices(expected):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    done = subprocess.run([*SCRIPT, "devices"], env=environment, capture_output=True, check=False)
    assert done.returncode == 0, done.stderr.decode()
    found, devices = map(json.loads, done.stdout.splitlines())
    assert devices == 3
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-9)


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


def test_two_processes(expected):
    # The CPU's collectives listen on the address of the host's name.
    if socket.gethostbyname(socket.gethostname()) != "127.0.0.1":
        pytest.skip("this host's name is not 127.0.0.1")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    processes = [subprocess.Popen([*SCRIPT, "ranks", address, rank], **pipes) for rank in "01"]
    try:
        second = processes[1].communicate(timeout=240)
        first = processes[0].communicate(timeout=40)  # the second has died; this must not hang
    finally:
        for process in processes:
            process.kill()
    for out, err in (first, second):
        lines = [json.loads(line) for line in out.splitlines() if line[:2] != "[G"]
        assert len(lines) == 3, err
        np.testing.assert_allclose(lines[0], expected, rtol=1e-4, atol=1e-9)
        assert "cluster" in lines[1]
        assert all("split between processes" in line for line in lines[1:])
    assert processes[0].returncode != 0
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
