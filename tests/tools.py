"""Shared by the tests: reference cases, simulated tables and small utilities."""

import contextlib
import json
import pickle
import re
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import seqbias_jax as sb
from seqbias_jax._runtime.processes import in_step

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests" / "reference"
REAL = ROOT.parent / "shared" / "data"

VISITS = {"panel": "day", "order": "k", "decision": "vertical"}
# Tests keep to a few shapes, so that they share compiled programs.
SMALL = VISITS | {"outcome": "minutes", "baseline": "age + hcc + future(age + hcc)"}


def reference(name):
    return json.loads((REFERENCE / f"{name}.json").read_text())


def cases(files=("cases", "within", "logit")):
    """The reference calls, and those on real data if they are at hand."""
    found = [
        pytest.param(REFERENCE, case, id=case["name"]) for name in files for case in reference(name)
    ]
    if not REAL.exists():
        return [*found, pytest.param(None, None, marks=pytest.mark.skip("no real data"), id="real")]
    paths = [path for name in files if (path := REAL / f"{name}.json").exists()]
    real = [case for path in paths for case in json.loads(path.read_text())]
    return found + [pytest.param(REAL, case, id=case["name"]) for case in real]


def keywords(case):
    return {k: sb.Known(v["known"]) if isinstance(v, dict) else v for k, v in case["call"].items()}


@contextlib.contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sb.SeqbiasWarning)
        yield


def assert_same(fit, other, rtol=1e-8):
    """To within `rtol` standard errors: a coefficient may itself be near zero."""
    np.testing.assert_allclose(fit.params / other.bse, other.params / other.bse, 0, atol=rtol)
    np.testing.assert_allclose(fit.bse, other.bse, rtol=max(rtol, 1e-7))


_counts = []


def _listen(event, duration, **_):
    for seen in _counts * event.endswith("backend_compile_duration"):
        seen.append(event)


jax.monitoring.register_event_duration_secs_listener(_listen)  # JAX 0.8 cannot remove one


@contextlib.contextmanager
def compilations():
    """A list that grows by one for each program that XLA compiles."""
    _counts.append([])
    try:
        yield _counts[-1]
    finally:
        _counts.pop()


def repeated(frame, panel, counts):
    """Each panel, in sorted order, as many times as `counts` says, each copy with a new id."""
    groups = [group for _, group in frame.groupby(panel)]
    copies = [group for group, count in zip(groups, counts, strict=True) for _ in range(count)]
    return pd.concat([group.assign(**{panel: i}) for i, group in enumerate(copies)])


def flags(call):
    """A call's keywords as the command line takes them."""
    found = []
    for name, given in call.items():
        for value in given if isinstance(given, list) else [given]:
            text = f"Known({value['known']})" if isinstance(value, dict) else str(value)
            found += ["--" + name.replace("_", "-"), text]
    return found


def code_blocks(page):
    """A Markdown page's fenced blocks, as (language, file name or "", text)."""
    return re.findall(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```', page.read_text(), re.M | re.S)


def in_processes(work, shares):
    """`work` of each share, in threads that stand for processes; or the error that each raised."""
    barrier, board = threading.Barrier(len(shares), timeout=20), [None] * len(shares)

    def run(me):
        def exchange(value):
            board[me] = pickle.dumps(value)
            barrier.wait()
            seen = [pickle.loads(item) for item in board]
            barrier.wait()
            return seen

        try:
            with in_step(exchange):
                return work(shares[me])
        except Exception as error:
            return error

    with ThreadPoolExecutor(len(shares)) as pool:
        return list(pool.map(run, range(len(shares))))
