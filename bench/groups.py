"""Each decision maker's effect, by simulation: `python bench/groups.py [RUNS] [WORD]`.

With a WORD, it runs only the designs whose names hold it. All data are simulated.
"""

import sys
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from pool import workers
from scipy.special import ndtr

import seqbias_jax as sb

CALL = {"panel": "panel", "order": "k", "decision": "a", "baseline": "x + future(x)"}
MEAN_EFFECT = -0.03


@dataclass(frozen=True)
class Design:
    """Job k is a yes with chance 0.2 + 0.6·Φ(x/2 + state) + effect·(decision k − lag, less ½).

    The outcome y is x, a level of the panel's own and noise, plus the same effect, five times over.
    """

    makers: int = 24
    panels: int = 8  # for each maker
    jobs: int = 40  # in each panel
    lag: int = 1
    outcome: str = "a"
    level: float = 0.5  # the spread of the makers' levels, and of their panels' about them
    drift: float = 0.0  # its spread; it keeps 0.9 from job to job
    uneven: bool = False  # whether makers have from one short panel to all of theirs
    dominant: bool = False  # whether one maker has the panels of half of them
    drift_differs: bool = False  # whether only half of the makers drift
    carried: float = 0.0  # the share of y's noise that the next job keeps
    estimators: tuple[str, ...] = ("drift", "within-panel")

    def table(self, spread: float, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
        """The jobs, and each maker's true effect."""
        rng = np.random.default_rng(seed)
        maker = np.repeat(np.arange(self.makers), self.panels)
        if self.dominant:
            maker = np.maximum(maker - self.makers // 2, 0)
        count, lag = len(maker), self.lag
        effects = np.clip(MEAN_EFFECT + spread * rng.normal(size=self.makers), -0.4, 0.4)
        level = self.level * (rng.normal(size=self.makers)[maker] + rng.normal(size=count))
        size = self.drift * (maker % 2 if self.drift_differs else 1)
        x = rng.normal(size=(count, self.jobs))
        a, y = np.full((count, self.jobs + lag), 0.5), np.empty(x.shape)
        drift, noise, own = rng.normal(size=(3, count))
        for k in range(self.jobs):
            chance = 0.2 + 0.6 * ndtr(x[:, k] / 2 + level + size * drift)
            if self.outcome == "a":
                chance += effects[maker] * (a[:, k] - 0.5)
            a[:, k + lag] = rng.random(count) < chance
            y[:, k] = x[:, k] + own + level + noise + 5 * effects[maker] * a[:, k]
            drift = 0.9 * drift + np.sqrt(1 - 0.9**2) * rng.normal(size=count)
            noise = self.carried * noise + np.sqrt(1 - self.carried**2) * rng.normal(size=count)
        panel, k = np.indices(x.shape)
        columns = {"panel": panel, "k": k, "x": x, "a": a[:, lag:], "y": y, "maker": maker[panel]}
        present = np.ones(x.shape, bool)
        if self.uneven:
            kept = np.exp(rng.uniform(np.log(8), np.log(self.panels * self.jobs), self.makers))
            present = panel % self.panels * self.jobs + k < kept[maker[panel]]
        table = pd.DataFrame({name: values[present] for name, values in columns.items()})
        return table, effects * (1 if self.outcome == "a" else 5)


BASE = Design()
DESIGNS = {
    **{f"lag {lag}": replace(BASE, lag=lag) for lag in (1, 2, 3)},
    **{f"drift, lag {lag}": replace(BASE, lag=lag, drift=0.6) for lag in (1, 2)},
    **{f"one panel, lag {lag}": replace(BASE, lag=lag, panels=1, jobs=250) for lag in (1, 2)},
    **{f"40 jobs, lag {lag}": replace(BASE, lag=lag, makers=100, panels=1) for lag in (1, 2)},
    **{f"y, lag {lag}": replace(BASE, lag=lag, outcome="y") for lag in (0, 1, 2)},
    "y with lasting noise": replace(BASE, outcome="y", carried=0.8),
    "uneven": replace(BASE, makers=48, panels=16, uneven=True),
    "one is dominant": replace(BASE, dominant=True),
    "short panels": replace(BASE, panels=30, jobs=8),
    "5 makers": replace(BASE, makers=5, panels=20),
    "half of them drift": replace(BASE, drift=1.0, drift_differs=True, estimators=("drift",)),
}
# The middle one is hard to tell from none, which is where intervals are most likely to be short.
SPREADS = (0.0, 0.04, 0.08)


def one_run(task: tuple[str, float, int]) -> list[dict[str, object]]:
    name, spread, seed = task
    design = DESIGNS[name]
    table, truth = design.table(spread, seed)
    rows = []
    for estimator in design.estimators:
        row: dict[str, object] = {"design": name, "estimator": estimator, "true": spread}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            call = CALL | {"outcome": design.outcome, "lag": design.lag, "estimator": estimator}
            try:
                effects = sb.lag_effect(table, **call).effect_by("maker")
            except sb.DataError:
                rows.append(row | {"refused": 1})
                continue
        tidy = effects.tidy()
        own = truth[tidy["group"]]
        row["covers"] = ((tidy["conf_low"] <= own) & (own <= tidy["conf_high"])).mean()
        row["spread"] = effects.spread / (own.std(ddof=1) if spread else np.nan)
        rows.append(row | {"rejects": float(effects.p_value < 0.05), "refused": 0})
    return rows


if __name__ == "__main__":
    runs = int(sys.argv[1]) if sys.argv[1:] else 300
    names = [name for name in DESIGNS if "".join(sys.argv[2:]) in name]
    # Coverage is averaged over the makers too, so it needs fewer runs than the test's level does.
    counts = {spread: runs // 3 if spread else runs for spread in SPREADS}
    tasks = [(name, x, seed) for name in names for x in SPREADS for seed in range(counts[x])]
    with workers() as pool:
        results = pd.DataFrame([x for rows in pool.map(one_run, tasks, chunksize=10) for x in rows])
    means = results.groupby(["design", "estimator", "true"], sort=False).mean().unstack(sort=False)
    print((100 * means).dropna(axis=1, how="all").to_string(float_format="{:.1f}".format))
