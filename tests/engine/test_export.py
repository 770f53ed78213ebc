"""The compiled programs lower for CUDA, and their loops never call back to the host."""

import jax
import pytest

import seqbias_jax as sb
from seqbias_jax.engine._passes._rows import chunk_size
from seqbias_jax.engine._roots import _search
from seqbias_jax.engine._uncertainty import _many_samples, _replicates, _sandwich
from seqbias_jax.simulation import _process
from tests.tools import SMALL


def fit(visits):
    return sb.lag_effect(visits, **SMALL, effect="1 + future(hcc)", devices=1)


def study(visits):
    sb.simulation.study("judge", panels=50, runs=2, seed=0)


@pytest.mark.parametrize(
    ("module", "name", "work"),
    [
        (_search, "_solve_stage", fit),
        (_search, "_orthonormalise", fit),
        (_sandwich, "_influence", fit),
        (_replicates, "_over_devices", lambda visits: fit(visits).bootstrap(2, seed=0)),
        (_process, "advance", study),
        (_many_samples, "_solve", study),
    ],
)
@pytest.mark.thorough
def test_programs_lower_for_cuda(monkeypatch, visits, module, name, work):
    function, texts = getattr(module, name), []
    program = getattr(function, "program", function)

    def lowering(*arguments):
        with jax.enable_x64(True):
            texts.append(jax.export.export(program, platforms=["cuda"])(*arguments).mlir_module())
        return function(*arguments)

    monkeypatch.setattr(module, name, lowering)
    work(visits)
    assert texts
    for text in texts:
        assert "stablehlo.while" in text
        assert "f64" in text
        assert not any(word in text for word in ("callback", "lapack", "infeed", "outfeed"))


def test_chunks_depend_on_the_device():
    assert chunk_size(10**6, "gpu") >= 32 * chunk_size(10**6, "cpu")
