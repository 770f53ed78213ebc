"""The working tree beside another commit, for `python bench/speed.py --against COMMIT`.

A shared machine's speed drifts by more than most changes move it. So the two take turns, each in
fresh processes, and every ratio is of neighbouring runs.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from repeated import TABLES, WORK
from work import show, visits

HERE = Path(__file__).resolve().parent
PARTS = {work.__name__: title for work, title in WORK.items()}
ROUNDS = 5


def compare(commit: str, parts: Sequence[str]) -> Iterator[tuple[str, ...]]:
    """For each part: its title, our figure, the commit's, and the ratios' median and range."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name).resolve()
        trees = [HERE.parent, _checked_out(commit, folder / "other")]
        for number in range(TABLES):
            visits(seed=number).to_pickle(folder / f"{number}.pickle")
        if "million" in parts:
            visits(26_000)[:1_000_000].to_pickle(folder / "million.pickle")
        for part in parts:
            # A first run fills the cache of programs, as a user's earlier work would have.
            runs: dict[Path, list[Any]] = {tree: [_run(part, tree, folder)] for tree in trees}
            for number in range(ROUNDS):
                for tree in trees if number % 2 else reversed(trees):
                    runs[tree].append(_run(part, tree, folder))
            ours, theirs = (runs[tree][1:] for tree in trees)
            np.testing.assert_allclose(ours[0]["answer"], theirs[0]["answer"], rtol=1e-4)
            yield _row(PARTS[part], "seconds", ours, theirs)
            if part == "million":
                yield _row("Its process", "gib", ours, theirs)


def _checked_out(commit: str, folder: Path) -> Path:
    command = ["git", "archive", commit, "seqbias_jax"]
    done = subprocess.run(command, cwd=HERE.parent, capture_output=True, check=False)
    if done.returncode:
        sys.exit(f"Cannot read the commit {commit}: {done.stderr.decode().strip()}")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder, filter="data")
    return folder


def _run(part: str, tree: Path, folder: Path) -> dict[str, Any]:
    variables = os.environ | {"PYTHONPATH": str(tree), "SEQBIAS_CACHE_DIR": str(folder / "cache")}
    command = [sys.executable, HERE / "repeated.py", part, folder]
    found = json.loads(subprocess.check_output(command, env=variables))
    if not Path(found["package"]).is_relative_to(tree):
        sys.exit(f"The run meant for {tree} imported {found['package']}.")
    return found


def _row(title: str, key: str, ours: list[Any], theirs: list[Any]) -> tuple[str, ...]:
    ratios = [own[key] / other[key] for own, other in zip(ours, theirs, strict=True)]
    figures = [median(run[key] for run in runs) for runs in (ours, theirs)]
    shown = [show(x) if key == "seconds" else f"{x:.2f} GiB" for x in figures]
    return title, *shown, f"{median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"
