"""The benchmark's simulated tables and calls.

As a script: `python work.py FILE ours|peer|unchecked` times one large fit in a process of its own.
"""

import json
import resource
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

COVARIATES = "age + female + census + hcc + chf + hypertension + obesity + dm_cx + dm_nocx + race + complaint"  # noqa: E501
BASELINE = f"{COVARIATES} + future({COVARIATES})"
SHARED: dict[str, Any] = {
    "panel": "day",
    "order": "k",
    "decision": "vertical",
    "baseline": BASELINE,
    "propensity": BASELINE + " + history(vertical, 4, fill=0)",
}


def visits(days: int = 690, seed: int = 0) -> pd.DataFrame:
    import seqbias_jax as sb

    return sb.simulation.simulate("emergency-department", panels=days, seed=seed)


def ours(frame: pd.DataFrame, effect: str = "1") -> Any:
    import seqbias_jax as sb

    return sb.lag_effect(frame, **SHARED, outcome="minutes", effect=effect)


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - start, result


def show(seconds: float) -> str:
    return f"{1000 * seconds:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"


def peak_bytes() -> int:
    # On Linux, getrusage would also count the parent's memory from before this program started.
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def large(path: str, who: str) -> dict[str, float]:
    frame = pd.read_pickle(path)
    if who != "ours":
        import peers

        runs = [timed(lambda: peers.fastest(peers.prepare(frame, who == "unchecked"))[0])]
    else:
        runs = [timed(lambda: ours(frame).tidy().estimate[0]) for _ in range(6)][1:]
    seconds = statistics.median(seconds for seconds, _ in runs)
    return {"seconds": seconds, "estimate": runs[0][1], "gib": peak_bytes() / 2**30}


if __name__ == "__main__":
    print(json.dumps(large(*sys.argv[1:])))
