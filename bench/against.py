"""The working tree beside another commit, for `python bench/speed.py --against COMMIT`.

A shared machine's speed drifts by more than most changes move it. So each has a process of its own,
the two take turns run by run, and every ratio is of neighbouring runs.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from repeated import TABLES, WORK
from work import show, visits

HERE = Path(__file__).resolve().parent
ROUNDS = 3  # pairs of processes
SETTLE = 0.05  # seconds, in which the other process's threads stop spinning
Record = dict[str, Any]


def compare(commit: str, parts: Sequence[str]) -> Iterator[tuple[str, ...]]:
    """For each part: its title, our figure, the commit's, and the ratio with its range by round."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name).resolve()
        other = _checked_out(commit, folder / "other")
        for number in range(TABLES):
            visits(seed=number).to_pickle(folder / f"{number}.pickle")
        if "million" in parts:
            visits(26_000)[:1_000_000].to_pickle(folder / "million.pickle")
        for part in parts:
            rounds = [_round(part, other, folder) for _ in range(ROUNDS)]
            yield _row(WORK[part].title, rounds, "seconds", show)
            if part == "million":
                yield _row("Its process", rounds, "gib", "{:.2f} GiB".format)


def _checked_out(commit: str, folder: Path) -> Path:
    command = ["git", "archive", commit, "seqbias_jax"]
    done = subprocess.run(command, cwd=HERE.parent, capture_output=True, check=False)
    if done.returncode:
        sys.exit(f"Cannot read the commit {commit}: {done.stderr.decode().strip()}")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder, filter="data")
    return folder


def _round(part: str, other: Path, folder: Path) -> list[tuple[Record, Record]]:
    """Our run and the other tree's, for each number. The first, which may compile, is left out."""
    with _process(part, HERE.parent, folder) as ours, _process(part, other, folder) as theirs:
        pairs = [(ours(number), theirs(number)) for number in range(WORK[part].runs + 1)]
    for own, their in pairs:
        np.testing.assert_allclose(own["answer"], their["answer"], rtol=1e-4)
    return pairs[1:]


@contextmanager
def _process(part: str, tree: Path, folder: Path) -> Iterator[Callable[[int], Record]]:
    """A function that has a process make one run with the package in `tree`."""
    variables = os.environ | {"PYTHONPATH": str(tree), "SEQBIAS_CACHE_DIR": str(folder / "cache")}
    command = [sys.executable, HERE / "repeated.py", part, folder]
    pipes: Record = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=variables, **pipes) as process:

        def run(number: int) -> Record:
            time.sleep(SETTLE)
            print(number, file=process.stdin, flush=True)
            if not (line := process.stdout.readline()):
                sys.exit(f"The run in {tree} failed.")
            found = json.loads(line)
            if not Path(found["package"]).is_relative_to(tree):
                sys.exit(f"The run meant for {tree} imported {found['package']}.")
            return found

        yield run


def _row(
    title: str, rounds: list[list[tuple[Record, Record]]], key: str, shown: Callable[[float], str]
) -> tuple[str, ...]:
    figures = np.array([[[run[key] for run in pair] for pair in pairs] for pairs in rounds])
    ratios = np.median(figures[..., 0] / figures[..., 1], axis=1)
    ratio = f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})"
    return title, *map(shown, np.median(figures, axis=(0, 1))), ratio
