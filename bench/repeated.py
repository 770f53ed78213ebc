"""One kind of work, repeated in a process of its own: `python repeated.py WORK FOLDER`.

It times whichever seqbias_jax is first on the path, and prints JSON. FOLDER holds the tables, so
that every commit gets the same ones.
"""

import json
import statistics
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from fresh import grid
from work import ours, peak_bytes, timed

import seqbias_jax as sb

TABLES = 12  # of the case study's size


def measured(work: Callable[[Any], float], inputs: Sequence[Any]) -> dict[str, float]:
    """The first run, which may compile, is left out."""
    runs = [timed(work, item) for item in inputs][1:]
    seconds = statistics.median(seconds for seconds, _ in runs)
    return {"seconds": seconds, "answer": float(runs[0][1]), "gib": peak_bytes() / 2**30}


def tables(folder: Path) -> list[pd.DataFrame]:
    return [pd.read_pickle(folder / f"{number}.pickle") for number in range(TABLES)]


def estimate(frame: pd.DataFrame) -> float:
    return ours(frame).tidy().estimate[0]


def fit(folder: Path) -> dict[str, float]:
    return measured(estimate, 3 * tables(folder))


def case_study(folder: Path) -> dict[str, float]:
    return measured(lambda frame: grid(frame).tidy().estimate[0], tables(folder))


def bootstrap(folder: Path) -> dict[str, float]:
    fitted = ours(tables(folder)[0])

    def spread(seed: int) -> float:
        return fitted.bootstrap(1000, seed=seed, progress=False).draws.std().iloc[0]

    return measured(spread, range(4))


def study(_: Path) -> dict[str, float]:
    def spread(seed: int) -> float:
        return sb.simulation.study("early-closing", panels=100, seed=seed, progress=False).spread[0]

    return measured(spread, range(4))


def million(folder: Path) -> dict[str, float]:
    return measured(estimate, 5 * [pd.read_pickle(folder / "million.pickle")])


WORK = {
    fit: "A repeated fit",
    case_study: "A repeated case study",
    bootstrap: "A bootstrap of 1,000",
    study: "1,000 simulated runs",
    million: "One million jobs",
}

if __name__ == "__main__":
    name, folder = sys.argv[1:]
    found = {work.__name__: work for work in WORK}[name](Path(folder))
    print(json.dumps(found | {"package": sb.__file__}))
