"""The drift estimator's time and memory, on an idle machine: `python bench/drift_speed.py`."""

import json
import subprocess
import sys
import warnings
from collections.abc import Callable
from statistics import median

import numpy as np
import pandas as pd
import peers
from work import SHARED, peak_bytes, show, timed, visits

import seqbias_jax as sb

CALL = {key: value for key, value in SHARED.items() if key != "propensity"}


def drift(frame: pd.DataFrame) -> pd.DataFrame:
    return sb.lag_effect(frame, **CALL, outcome="minutes", estimator="drift").tidy()


def with_one_long_panel() -> pd.DataFrame:
    frame = visits(5200)[:200_000]
    day = np.where(np.arange(len(frame)) < 100_000, 0, frame["day"])
    return frame.assign(day=day, k=frame.groupby(day).cumcount())


LARGE: dict[str, Callable[[], pd.DataFrame]] = {
    "100,000 jobs": lambda: visits(2600)[:100_000],
    "200,000 jobs, half in one panel": with_one_long_panel,
    "A million jobs": lambda: visits(26_000)[:1_000_000],
}


def beside_statsmodels() -> str:
    frames = [visits(seed=seed) for seed in range(8)]
    first, _ = timed(drift, frames.pop())
    work = drift, lambda frame: peers.fastest(peers.prepare(frame, False))
    rounds = [[timed(function, frame)[0] for function in work] for frame in frames]
    ours, theirs = map(median, zip(*rounds, strict=True))
    return (
        f"The case study's size: {show(first)} at first, then {show(ours)}, which is "
        f"{ours / theirs:.1f}× statsmodels' {show(theirs)}"
    )


def second_fit(name: str) -> list[float]:
    """Seconds and peak GiB. Each is made in a process of its own, for that peak."""
    frame = LARGE[name]()
    warnings.simplefilter("ignore", sb.SeqbiasWarning)  # of the panel that dominates
    seconds = [timed(drift, frame)[0] for _ in range(2)]
    return [seconds[-1], peak_bytes() / 2**30]


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(second_fit(sys.argv[1])))
        sys.exit()
    print(beside_statsmodels(), flush=True)
    for name in LARGE:
        seconds, gib = json.loads(subprocess.check_output([sys.executable, __file__, name]))
        print(f"{name}: {show(seconds)}, {gib:.2f} GiB", flush=True)
