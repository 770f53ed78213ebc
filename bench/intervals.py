"""Coverage of every interval with few panels: `python bench/intervals.py [RUNS]`.

Two workers take about half an hour for 2,000 runs. It resumes from coverage-*.json.
"""

import itertools
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import pandas as pd

import seqbias_jax as sb
from seqbias_jax import simulation as sim

SYSTEM = sim.early_closing()
PANELS = [10, 20, 50, 200]
REPLICATES = 199
BOOTSTRAPS = {
    "panel": ["percentile", "basic", "studentized", "bca"],
    "bayesian": ["percentile"],
    "multiplier": ["percentile"],
}
CORRECTIONS = ["fay-graubard", "mancl-derouen", "jackknife"]
LABELS = ["sandwich", *CORRECTIONS] + [
    f"{method} bootstrap, {kind}" for method, kinds in BOOTSTRAPS.items() for kind in kinds
]


def every_interval(table: pd.DataFrame) -> pd.DataFrame:
    """One row for each interval, labelled as if it were a term."""
    fit = sb.lag_effect(table, **SYSTEM.analysis)
    fits = [fit, *(sb.lag_effect(table, **SYSTEM.analysis, correction=c) for c in CORRECTIONS)]
    rows = [(own.bse.iloc[0], *own.conf_int().iloc[0]) for own in fits]
    seed = int(abs(table["y"].iloc[0]) * 1e9)  # a fresh stream for each run
    for method, kinds in BOOTSTRAPS.items():
        draws = fit.bootstrap(REPLICATES, seed=seed, method=method, progress=False)
        rows += [(draws.bse.iloc[0], *draws.conf_int(method=kind).iloc[0]) for kind in kinds]
    found = pd.DataFrame(rows, columns=["std_error", "conf_low", "conf_high"])
    return found.assign(term=LABELS, estimate=fit.params.iloc[0])


if __name__ == "__main__":
    runs = int(sys.argv[1]) if sys.argv[1:] else 2000
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        parts = []
        for panels in PANELS:
            part = sim.study(
                SYSTEM,
                estimators={"all": every_interval},
                truth=dict(zip(LABELS, itertools.repeat(SYSTEM.effect))),
                panels=panels,
                runs=runs,
                seed=0,
                checkpoint=f"coverage-{runs}-{panels}.json",
                executor=pool,
            )
            print(f"{panels} panels: {part.failures.max()} of {runs} runs failed", flush=True)
            parts.append(part)
    study = pd.concat(parts)
    table = 100 * study.pivot(index="term", columns="panels", values="coverage").loc[LABELS]
    print(table.round(1).to_string())
    print(f"Monte Carlo errors are at most {100 * study.coverage_mc.max():.1f} points.")
