"""The command as a process: start-up, the cache, pipes and signals."""

import contextlib
import os
import signal
import subprocess
import sys

import pytest

from seqbias_jax._runtime import cache
from tests.tools import REFERENCE, VISITS, flags

SEQBIAS = [sys.executable, "-m", "seqbias_jax"]
KNOWN = {"propensity": {"known": 0.3}, "numerator": {"known": 0.3}}
FIT = [*SEQBIAS, "fit", "-", *flags(VISITS | KNOWN | {"outcome": "minutes", "baseline": "1"})]


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)


def test_help_imports_neither_jax_nor_pandas():
    command = [sys.executable, "-X", "importtime", "-m", "seqbias_jax", "fit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "--baseline" in done.stdout
    assert "argparse" in imported
    assert not imported & {"jax", "pandas", "numpy"}


@pytest.mark.thorough
def test_a_first_fit_imports_no_library_that_it_does_not_use():
    code = (
        "import sys, pandas, seqbias_jax as sb;"
        f"visits = pandas.read_csv({str(REFERENCE / 'visits.csv')!r});"
        f"sb.lag_effect(visits, **{VISITS}, outcome='minutes', baseline='age'); print(*sys.modules)"
    )
    unused = {"chex", "formulaic", "matplotlib", "optax", "scipy.optimize", "scipy.stats", "tqdm"}
    assert not unused & set(python(code).stdout.split())


def test_importing_changes_no_jax_setting():
    code = (
        "import jax, jax.numpy, optax, chex; before = dict(jax.config.values);"
        "from seqbias_jax import *; print(before == jax.config.values)"
    )
    assert python(code).stdout.strip() == "True"


@pytest.mark.thorough
def test_a_damaged_or_unusable_cache_costs_only_time(tmp_path):
    def fit(folder, *more):
        environment = os.environ | {"SEQBIAS_CACHE_DIR": str(folder), "SEQBIAS_NO_CACHE": ""}
        data = (REFERENCE / "visits.csv").read_bytes()
        done = subprocess.run(
            [*FIT, "--devices", "1", *more],
            input=data,
            env=environment,
            capture_output=True,
            check=True,
        )
        assert not done.stderr
        return done.stdout

    first = fit(tmp_path / "off", "--no-cache")
    assert not (tmp_path / "off").exists()
    assert fit(tmp_path) == first
    entries = list((tmp_path / "programs").iterdir())
    assert entries
    assert (tmp_path / "programs").stat().st_mode & 0o077 == 0
    assert fit(tmp_path) == first
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:100])
    assert fit(tmp_path) == fit(entries[0]) == first


def test_a_folder_that_others_can_write_is_not_used(tmp_path):
    (tmp_path / "programs").mkdir()
    (tmp_path / "programs").chmod(0o777)
    assert cache.enable_cache(tmp_path) is None


def test_the_cache_keeps_the_newest_programs(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 25)
    for age, name in enumerate(["c-cache", "a-cache", "b-cache", "other"]):
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (1000 - age,) * 2)
    cache._prune(tmp_path)
    assert sorted(os.listdir(tmp_path)) == ["a-cache", "c-cache", "other"]


@pytest.fixture
def few_days(visits):
    """A table that gives a warning."""
    return visits[visits.day <= 30].to_csv(index=False).encode()


@pytest.mark.parametrize("channel", [os.openpty, os.pipe])
@pytest.mark.thorough
def test_a_terminal_or_a_shared_log_gets_each_warning_once(few_days, channel):
    reader, writer = channel()
    subprocess.run([*FIT, "--no-cache"], input=few_days, stdout=writer, stderr=writer, check=True)
    os.close(writer)
    shown = b""
    with open(reader, "rb", buffering=0) as screen, contextlib.suppress(OSError):
        while block := screen.read(4096):
            shown += block
    assert b"Intercept" in shown
    assert shown.count(b"only 30") == 1


@pytest.mark.thorough
def test_redirected_output_is_utf8_and_keeps_its_notes(few_days):
    command = [part.replace("minutes", "Łódź") for part in FIT]
    done = subprocess.run(
        [*command, "--no-cache"],
        input=few_days.replace(b"minutes", "Łódź".encode()),
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        capture_output=True,
        check=True,
    )
    assert "Łódź" in done.stdout.decode()
    assert b"only 30" in done.stdout
    assert b"only 30" in done.stderr


@pytest.mark.thorough
def test_a_closed_pipe_ends_quietly():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*SEQBIAS, "simulate", "judge", "--no-cache"], **pipes) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 141)


def test_ctrl_c_ends_quietly():
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*FIT, "--no-cache"], **pipes) as process:
        process.stdin.write(b"a,b\n" * 100_000)  # more than a pipe holds, so it is being read
        process.stdin.flush()
        process.send_signal(signal.SIGINT)
        process.stdin.close()
        assert (process.stderr.read(), process.wait()) == (b"", 130)
