import os
import shutil
import tempfile
from importlib.metadata import version
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import settings

import seqbias_jax as sb

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

REFERENCE = Path(__file__).parent / "reference"


def pytest_configure(config):
    """Most of the suite's time is compiling, so it compiles lightly, and JAX keeps the programs.

    They stay in pytest's cache folder, where workers share them and a run after an edit finds them.
    JAX names a program by its content, so none can be stale. The package's own cache is off, since
    its names cover all the source; its tests turn it on. To compile and keep programs as users do,
    set JAX_DISABLE_MOST_OPTIMIZATIONS=0 and an empty SEQBIAS_NO_CACHE.
    """
    if hasattr(config, "workerinput"):
        return
    folder = tempfile.mkdtemp()
    config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ["SEQBIAS_CACHE_DIR"] = folder
    os.environ.setdefault("SEQBIAS_NO_CACHE", "1")
    kept = config.cache.mkdir("jax") if hasattr(config, "cache") else folder
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(kept))
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    light = os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1") == "1"
    if light and version("jaxlib").startswith("0.10."):
        # The workers keep every core busy, so splitting a program among threads only adds work.
        flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        os.environ.setdefault("XLA_FLAGS", flags)


@pytest.fixture(autouse=True, scope="module")
def room_for_programs():
    """Make room between modules, so that it never happens in a test that counts compilations."""
    import jax

    from seqbias_jax.engine._programs import _compile

    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 15_000:
        for function in _compile._programs:
            function.clear_cache()
        jax.clear_caches()


@pytest.fixture(autouse=True, scope="session")
def solved_stages_are_checked():
    """A lag effect takes some stages as solved. In any test, they must solve its own equations."""
    from seqbias_jax.lag.fitting import _model
    from tests.solved_stages import checking

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_model, "find_roots", checking(_model.find_roots))
        yield


@pytest.fixture
def visits():
    return pd.read_csv(REFERENCE / "visits.csv")


@pytest.fixture
def trial():
    return pd.read_csv(REFERENCE / "trial.csv")


@pytest.fixture(scope="session")
def panels():
    frame = pd.read_csv(REFERENCE / "trial.csv").assign(one=1)
    columns = {"x": ["one", "x", "s"], "y": "event"}
    return sb.Panels.from_frame(frame, panel="person", order="t", columns=columns)
