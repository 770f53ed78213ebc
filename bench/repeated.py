"""One kind of work, repeated on demand: `python repeated.py WORK FOLDER`.

For each number on standard input it runs once, and prints a line of JSON. It times whichever
seqbias_jax is first on the path. FOLDER holds the tables, so that every commit gets the same ones.
"""

import json
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from fresh import grid
from work import ours, peak_bytes, timed

import seqbias_jax as sb

TABLES = 12  # of the case study's size
Run = Callable[[int], float]  # from a run's number to an answer, on which the commits must agree


def tables(folder: Path) -> list[pd.DataFrame]:
    return [pd.read_pickle(folder / f"{number}.pickle") for number in range(TABLES)]


def fit(folder: Path) -> Run:
    frames = tables(folder)
    return lambda number: ours(frames[number % TABLES]).tidy().estimate[0]


def case_study(folder: Path) -> Run:
    frames = tables(folder)
    return lambda number: grid(frames[number % TABLES]).tidy().estimate[0]


def report(folder: Path, shuffle: int = 199) -> Run:
    """Each run fits the grid anew, so that no report is helped by an earlier one."""
    frames = tables(folder)

    def run(number: int) -> float:
        fitted = grid(frames[number % TABLES])
        sb.report.html(fitted, shuffle=shuffle, progress=False)
        return fitted.tidy().estimate[0]

    return run


def bootstrap(folder: Path) -> Run:
    fitted = ours(tables(folder)[0])
    return lambda seed: fitted.bootstrap(1000, seed=seed, progress=False).draws.std().iloc[0]


def study(_: Path) -> Run:
    options = {"panels": 100, "progress": False}
    return lambda seed: sb.simulation.study("early-closing", seed=seed, **options).spread[0]


def million(folder: Path) -> Run:
    frame = pd.read_pickle(folder / "million.pickle")
    return lambda _: ours(frame).tidy().estimate[0]


class Work(NamedTuple):
    title: str
    prepare: Callable[[Path], Run]
    runs: int  # in each process


WORK = {
    "fit": Work("A repeated fit", fit, 36),
    "case_study": Work("A repeated case study", case_study, 24),
    "report": Work("A repeated case study and its report", report, 1),
    "bare_report": Work("The same with no shuffles", partial(report, shuffle=0), 2),
    "bootstrap": Work("A bootstrap of 1,000", bootstrap, 4),
    "study": Work("1,000 simulated runs", study, 4),
    "million": Work("One million jobs", million, 4),
}

if __name__ == "__main__":
    run = WORK[sys.argv[1]].prepare(Path(sys.argv[2]))
    for line in sys.stdin:
        seconds, answer = timed(run, int(line))
        found = {"seconds": seconds, "answer": float(answer), "gib": peak_bytes() / 2**30}
        print(json.dumps(found | {"package": sb.__file__}), flush=True)
