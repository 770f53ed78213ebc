"""Programs are kept on disk, and whatever is wrong with the cache costs only time."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import seqbias_jax as sb
from seqbias_jax._runtime import cache
from seqbias_jax.engine._programs import _compile, _program_names
from tests.tools import REFERENCE, ROOT, SMALL, compilations

pytestmark = pytest.mark.essential

Y = np.random.default_rng(0).normal(size=200)
FIT = f"""
import json, sys, jax, pandas, seqbias_jax as sb
from tests.tools import compilations
if "enable_cache" in sys.argv:
    sb.enable_cache()
before = dict(jax.config.values)
visits = pandas.read_csv({str(REFERENCE / "visits.csv")!r})
with compilations() as seen:
    fit = sb.lag_effect(visits, **{SMALL}, devices=1 if "whole" in sys.argv else None)
assert all(jax.config.values[name] == value for name, value in before.items())
print(json.dumps([len(seen), fit.params.iloc[0], fit.bse.iloc[0]]))
"""


def started(folder, *arguments):
    variables = {
        k: v
        for k, v in os.environ.items()
        if k not in ("JAX_COMPILATION_CACHE_DIR", "SEQBIAS_NO_CACHE")
    }
    variables["SEQBIAS_CACHE_DIR"] = str(folder)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(
        [sys.executable, "-c", FIT, *arguments], cwd=ROOT, env=variables, **pipes
    )


def finished(process):
    """How many programs it compiled, and its answer."""
    printed, errors = process.communicate()
    assert (process.returncode, errors.decode()) == (0, "")
    compiled, *answer = json.loads(printed)
    return compiled, answer


@pytest.mark.parametrize("how", ["passes", "whole"])
@pytest.mark.thorough
def test_a_later_process_compiles_nothing_and_gives_the_same_bits(tmp_path, how):
    """Two write at once. A whole solve calls LAPACK, which a loaded program must find."""
    both = [started(tmp_path, how) for _ in range(2)]
    (compiled, answer), (more, other) = map(finished, both)
    assert compiled + more
    assert other == answer
    assert finished(started(tmp_path, how)) == (0, answer)


@pytest.mark.thorough
def test_an_entry_is_made_whole_even_if_jaxs_own_cache_has_the_program(tmp_path):
    compiled, answer = finished(started(tmp_path, "enable_cache"))
    for entry in (tmp_path / "programs").glob("*.program"):
        entry.unlink()
    assert list((tmp_path / "programs").glob("*-cache"))
    assert finished(started(tmp_path, "enable_cache")) == (compiled, answer)
    assert finished(started(tmp_path)) == (0, answer)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SEQBIAS_CACHE_DIR", str(tmp_path))
    monkeypatch.delenv("SEQBIAS_NO_CACHE", raising=False)
    return tmp_path / "programs"


def compiled_anew(function=lambda theta, job: job["y"] - theta, root=None):
    """How many programs a `solve` compiles when it has none in memory."""
    for each in list(_compile._programs):
        each._executables.clear()
    with compilations() as seen:
        fit = sb.solve(sb.per_job(function), 0.0, {"y": Y})
    assert fit.theta == pytest.approx(Y.mean() if root is None else root)
    return len(seen)


def flipped(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize("damage", [flipped, lambda x: x[:100], lambda x: b"", lambda x: x + b"\n"])
@pytest.mark.thorough
def test_a_damaged_entry_is_compiled_again_and_mended(folder, damage):
    count = compiled_anew()
    assert count == len(list(folder.iterdir())) > 0
    for entry in folder.iterdir():
        entry.write_bytes(damage(entry.read_bytes()))
    assert (compiled_anew(), compiled_anew()) == (count, 0)


def test_an_entry_under_anothers_name_is_not_run(folder):
    count = compiled_anew()
    first, *others = folder.iterdir()
    for entry in others:
        entry.write_bytes(first.read_bytes())
    assert compiled_anew() == count - 1 > 0


@pytest.mark.parametrize(
    ("where", "name", "value"),
    [
        (_program_names, "_cpu", lambda: "another CPU"),
        (_program_names, "_SOURCE", "other code"),
        (jax, "__version__", "0.0.1"),
    ],
)
@pytest.mark.thorough
def test_programs_from_other_surroundings_are_not_used(folder, monkeypatch, where, name, value):
    count = compiled_anew()
    monkeypatch.setattr(_program_names, "_surroundings", _program_names._surroundings.__wrapped__)
    assert compiled_anew() == 0
    monkeypatch.setattr(where, name, value)
    assert compiled_anew() == count > 0


@pytest.mark.parametrize("edited", ["core/_fit.py", "engine/__init__.py", "simulation/_process.py"])
def test_an_edit_to_any_part_of_the_package_changes_the_names(monkeypatch, edited):
    path, read = Path(sb.__file__).parent / edited, Path.read_bytes
    before = _program_names._source_digest()
    monkeypatch.setattr(Path, "read_bytes", lambda file: b"edited" if file == path else read(file))
    assert _program_names._source_digest() != before


@pytest.mark.parametrize("step", ["tempfile.mkstemp", "os.replace"])
def test_a_full_or_read_only_folder_is_left_as_it_was(folder, monkeypatch, step):
    def refuse(*_, **__):
        raise OSError("No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(step, refuse)
        assert compiled_anew()
    assert not list(folder.iterdir())


def test_a_folder_that_others_can_write_is_neither_read_nor_written(folder):
    count = compiled_anew()
    folder.chmod(0o777)
    assert compiled_anew() == count
    compiled_anew(lambda theta, job: 2 * job["y"] - theta, 2 * Y.mean())
    assert len(list(folder.iterdir())) == count


def test_the_cache_can_be_turned_off(folder, monkeypatch):
    monkeypatch.setenv("SEQBIAS_NO_CACHE", "1")
    assert compiled_anew() == compiled_anew() > 0
    assert not folder.exists()


def test_the_folder_stays_bounded(folder, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 2500)
    monkeypatch.setattr(cache, "_PRUNE_AFTER", 1)
    for number in range(5):
        cache.write_entry(cache.cache_folder(), str(number), bytes(1000))
        os.utime(folder / f"{number}.program", (number, number))
        assert cache.read_entry(folder, "0") == bytes(1000)
    assert sorted(entry.stem for entry in folder.iterdir()) == ["0", "4"]


def test_equations_that_differ_in_a_number_never_share_an_entry(folder):
    for factor in (2.0, 3.0):
        assert compiled_anew(lambda theta, job, c=factor: c * job["y"] - theta, factor * Y.mean())


def with_a_rule(secret):
    shifted = jax.custom_jvp(lambda x: x)
    shifted.defjvp(lambda x, dx: (x[0], dx[0] * jnp.sum(secret / secret.sum())))
    return lambda theta, job: job["y"] + 1 - shifted(theta) - 1


SECRETS = np.array([72_512.37, 1_093.75])
HOLDING = {
    "a number": lambda theta, job: job["y"] - theta + 0 * (job["y"] - float(SECRETS[0])),
    "an id": lambda theta, job: job["y"] - theta + (job["y"].astype(int) == 72_512),
    "a jitted array": jax.jit(lambda theta, job: job["y"] - theta + 0 * (job["y"] * SECRETS).sum()),
    "a rule's array": with_a_rule(SECRETS),
    "a callback": lambda theta, job: (
        jax.pure_callback(np.positive, job["y"], job["y"], vmap_method="expand_dims") - theta
    ),
}


@pytest.mark.parametrize("function", HOLDING.values(), ids=HOLDING)
def test_a_program_that_may_hold_data_is_not_kept(folder, function):
    assert compiled_anew(function)
    assert not list(folder.glob("*"))


def test_an_array_that_the_equations_close_over_is_no_part_of_a_kept_program(folder):
    def shifted(by):
        return compiled_anew(
            lambda theta, job: (job["y"] + by).mean() - theta, Y.mean() + by.mean()
        )

    assert shifted(SECRETS)
    stored = b"".join(entry.read_bytes() for entry in folder.iterdir())
    assert stored
    assert not any(x in stored for x in (SECRETS[:1].tobytes(), b"72512", Y[:1].tobytes()))
    assert shifted(SECRETS + 1) == 0


def test_a_users_system_is_not_kept_and_a_built_in_one_is(folder):
    class Judge(type(sb.simulation.judge())):
        pass

    sb.simulation.simulate(Judge(effect=-0.05, leniency=0.0, jobs=20.0), panels=3, seed=0)
    assert not list(folder.glob("*"))
    for each in list(_compile._programs):
        each._executables.clear()
    sb.simulation.simulate("judge", panels=3, seed=0)
    assert list(folder.glob("*"))


@pytest.mark.parametrize(("version", "kept"), [((0, 8, 1), True), ((0, 9, 1), False)])
def test_nothing_is_kept_by_a_jax_that_loads_noisily(folder, monkeypatch, version, kept):
    monkeypatch.setattr(jax, "__version_info__", version)
    assert cache.cache_folder() == (folder if kept else None)
