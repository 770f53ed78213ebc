"""Programs are dropped before the process runs out of memory maps, and ours go first."""

import subprocess
import sys

import jax
import numpy as np
import pytest

from seqbias_jax.engine import compiled
from seqbias_jax.engine._programs import _compile
from tests.tools import compilations

LONG_LOOP = """
import mmap
import numpy as np
import seqbias_jax as sb
from seqbias_jax.engine._programs._compile import _free_maps

y = np.random.default_rng(0).normal(size=(60, 5))
panels = sb.Panels({"y": y}, np.ones((60, 5), bool))
for c in range(2, 32):
    sb.sandwich(sb.per_job(lambda t, job: float(c) * job["y"] - t), c * y.mean(), panels, devices=1)
    if c == 2:
        taken = [mmap.mmap(-1, 4096) for _ in range(_free_maps() - 500)]
"""


@pytest.mark.parametrize(
    ("free", "recompiled"),
    [([60_000], (0, 0)), ([9_000, 60_000], (1, 0)), ([9_000, 3_000, 60_000], (1, 1))],
)
@pytest.mark.thorough
def test_our_programs_go_before_the_users(monkeypatch, free, recompiled):
    ours, theirs, x = compiled()(lambda x: x + 1), jax.jit(lambda x: x + 2), np.float32(1)
    ours(x), theirs(x)
    readings = iter(free)
    monkeypatch.setattr(_compile, "_programs", {ours})
    monkeypatch.setattr(_compile, "_free_after_dropping", 60_000)
    monkeypatch.setattr(_compile, "_free_maps", lambda: next(readings, 60_000))
    assert compiled()(lambda x: x + 3)(x) == 4
    for program, expected in zip((ours, theirs), recompiled, strict=True):
        with compilations() as seen:
            program(x)
        assert len(seen) == expected


@pytest.mark.skipif(
    not 0 < _compile._free_maps() < 70_000 or sys.platform != "linux",
    reason="it needs Linux's default limit",
)
@pytest.mark.thorough
def test_sandwich_in_a_long_loop_does_not_crash():
    done = subprocess.run([sys.executable, "-c", LONG_LOOP], capture_output=True, check=False)
    assert done.returncode == 0, done.stderr.decode()
