"""The three estimators and their conclusion, by simulation: `python bench/shared_causes.py [PART]`.

Each run has about 300 simulated panels of 40 jobs. It resumes from coverage-shared-causes.jsonl.
"""

import json
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from pool import workers
from scipy.special import ndtr

import seqbias_jax as sb

KEPT = Path("coverage-shared-causes.jsonl")
PANELS, JOBS = 300, 40
SPREAD = 0.6  # of the level and of the drift, on the probit scale
CALL = {"panel": "panel", "order": "k", "decision": "a", "outcome": "a"}

# Whether each panel ends, from the decisions so far (panels × jobs), its level and a uniform draw.
Ending = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def gives_up(a: np.ndarray, _: np.ndarray, draw: np.ndarray) -> np.ndarray:
    """One time in ten, after two noes in a row."""
    return (a.shape[1] > 1) & (a[:, -2:].sum(axis=1) == 0) & (draw < 0.1)


def enough_yeses(a: np.ndarray, *_: np.ndarray) -> np.ndarray:
    """At the sixteenth yes."""
    return a.sum(axis=1) >= 16


def game(a: np.ndarray, *_: np.ndarray) -> np.ndarray:
    """When one side has 16 and leads by two."""
    yes, no = a.sum(axis=1), (1 - a).sum(axis=1)
    return (np.maximum(yes, no) >= 16) & (np.abs(yes - no) >= 2)


def by_level(_: np.ndarray, level: np.ndarray, draw: np.ndarray) -> np.ndarray:
    """At random, and sooner in a strict panel. No decision has a say."""
    return draw < 0.02 * np.exp(-level)


@dataclass(frozen=True)
class Design:
    """Job k is a yes with chance 0.1 + 0.8·Φ(x/2 + state) + effect·(the last decision − ½)."""

    level: float = 0.0
    walk: float = 0.0  # the spread of the level's steps
    rho: float | None = None  # of a drift; None for none
    trend: float = 0.0  # the spread of each panel's own change from its first job to its last
    ending: Ending | None = None
    effect: float = 0.0
    lingering: float = 0.0  # the effect of the decision before last, which no formula holds
    jobs: int = JOBS
    baseline: str = "x + future(x)"
    eligible: str | None = None
    two_in_a_row: bool = False  # whether it compares two yeses with two noes
    runs: int = 200

    def table(self, seed: int) -> pd.DataFrame:
        rng = np.random.default_rng(seed)
        shape = PANELS, self.jobs
        level = self.level * rng.normal(size=PANELS)
        state = level[:, None] + self.walk * np.cumsum(rng.normal(size=shape), axis=1)
        state += self.trend * rng.normal(size=(PANELS, 1)) * np.linspace(-0.5, 0.5, self.jobs)
        if self.rho is not None:
            drift = SPREAD * rng.normal(size=PANELS)
            for k in range(self.jobs):
                state[:, k] += drift
                step = SPREAD * np.sqrt(1 - self.rho**2) * rng.normal(size=PANELS)
                drift = self.rho * drift + step
        x = rng.normal(size=shape)
        a = np.full((PANELS, self.jobs + 2), 0.5)  # two columns stand for the jobs before the first
        present = np.ones(shape, bool)
        for k in range(self.jobs):
            recent = self.effect * (a[:, k + 1] - 0.5) + self.lingering * (a[:, k] - 0.5)
            chance = 0.1 + 0.8 * ndtr(x[:, k] / 2 + state[:, k]) + recent
            a[:, k + 2] = rng.random(PANELS) < chance
            if self.ending is not None:
                present[self.ending(a[:, 2 : k + 3], level, rng.random(PANELS)), k + 1 :] = False
        a = a[:, 2:]
        panel, k = np.indices(shape)
        tally = np.cumsum(2 * a - 1, axis=1) - (2 * a - 1)
        columns = {"panel": panel, "k": k, "x": x, "a": a.astype(int), "tally": tally}
        return pd.DataFrame({name: values[present] for name, values in columns.items()})


LEVEL = Design(level=SPREAD)
BOTH = Design(level=SPREAD, rho=0.9)
TARGETS = {
    "neither": Design(),
    "a level": LEVEL,
    "a random walk": replace(LEVEL, walk=0.1),
    **{f"drift, rho {rho}": replace(BOTH, rho=rho) for rho in (0.8, 0.9, 0.97)},
    "ending: gives up": replace(BOTH, ending=gives_up),
    "ending: enough yeses": replace(BOTH, ending=enough_yeses),
    "ending: a game": replace(BOTH, ending=game),
    "eligible after a yes": replace(BOTH, eligible="past(a) == 1"),
}
PARTS = {
    "coverage": {name: replace(design, runs=500) for name, design in TARGETS.items()},
    "conclusion": {
        "drift, rho 0.98": replace(BOTH, rho=0.98),
        "a tally": replace(LEVEL, baseline="x + future(x) + tally"),
        "a streak's length": replace(LEVEL, baseline="x + future(x) + streak(a)"),
        "a streak as the decision": replace(LEVEL, two_in_a_row=True),
        "random length": replace(LEVEL, ending=by_level),
        # Each effect is five of the adjusted estimates' standard errors.
        "an effect, a level": replace(LEVEL, effect=-0.054),
        "an effect, a level, giving up": replace(LEVEL, effect=-0.065, ending=gives_up),
    },
    "limits": {
        "an effect, drift": replace(BOTH, effect=-0.05, runs=100),
        "a fast cause, rho 0.5": replace(BOTH, rho=0.5, runs=100),
        "a trend in each panel": replace(LEVEL, trend=2.0, runs=100),
        "a lingering effect, left out": replace(LEVEL, lingering=0.1, runs=100),
        "panels of 6": replace(BOTH, jobs=6, runs=100),
    },
}
DESIGNS = {name: design for part in PARTS.values() for name, design in part.items()}


def one_run(task: tuple[str, int]) -> dict[str, object]:
    name, seed = task
    design = DESIGNS[name]
    call = CALL | {"baseline": design.baseline, "eligible": design.eligible}
    if design.two_in_a_row:
        call |= {"decision": "a + past(a)", "treated": 2, "untreated": 0}
    table = design.table(seed)
    row: dict[str, object] = {"design": name, "seed": seed}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        within = sb.lag_effect(table, **call, estimator="within-panel")
        row["within_warns"] = bool(caught)
        pooled = sb.lag_effect(table, **call)
        test = pooled.shared_cause_test()
    for label, fit in {"pooled": pooled, "within": within, "drift": test.drift}.items():
        if fit is not None:
            row |= {label: fit.params.iloc[0], f"{label}_error": fit.bse.iloc[0]}
    noted = test.drift is not None and "in no formula" in " ".join(test.drift.summary().split())
    return row | {"conclusion": test.conclusion.iloc[0], "history_note": noted}


def performance(runs: pd.DataFrame) -> pd.Series:
    """Biases and spreads are in points, and the rest in per cent."""
    found = {"runs": len(runs), "drift fails": runs["drift"].isna().sum()}
    for label in ("pooled", "within", "drift"):
        error = (runs[label] - DESIGNS[runs.name].effect).dropna()
        found[f"{label} bias"] = 100 * error.mean()
        found[f"{label} covers"] = (
            100 * (error.abs() < 1.96 * runs[f"{label}_error"].dropna()).mean()
        )
    found["drift spread"] = 100 * runs["drift"].std()
    found["drift error"] = 100 * runs["drift_error"].mean()
    found["within warns"] = 100 * runs["within_warns"].mean()
    found["history note"] = 100 * runs["history_note"].mean()
    found["supported"] = 100 * (runs["conclusion"] == "supported").mean()
    return pd.Series(found)


def kept_runs() -> list[dict[str, object]]:
    return list(map(json.loads, KEPT.read_text().splitlines())) if KEPT.exists() else []


if __name__ == "__main__":
    done = {(row["design"], row["seed"]) for row in kept_runs()}
    wanted = {name: x for part in sys.argv[1:] or PARTS for name, x in PARTS[part].items()}
    tasks = [(name, seed) for name, design in wanted.items() for seed in range(design.runs)]
    # Every design advances together, so that a run that is stopped early still says something.
    tasks = sorted(set(tasks) - done, key=lambda task: task[::-1])
    with workers() as pool, KEPT.open("a") as file:
        for row in pool.map(one_run, tasks):
            print(json.dumps(row), file=file, flush=True)
    runs = pd.DataFrame(kept_runs())
    table = runs.groupby("design").apply(performance, include_groups=False).loc[list(wanted)]
    print(table.to_string(float_format="{:.1f}".format))
