"""The within-panel estimator and its test, by simulation: `python bench/within_panel.py [RUNS]`.

It resumes from coverage-*.json.
"""

import sys
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from pool import workers

import seqbias_jax as sb
from seqbias_jax import simulation as sim

PANELS = 500
COLUMNS = ["term", "estimate", "std_error", "conf_low", "conf_high"]
JUDGE, TRIAL = sim.judge(), sim.randomized_trial()


class RevertingJudge(type(sim.judge(drift=1.0))):  # type: ignore[misc]
    """A leniency that is AR(1) with ρ = 0.9."""

    def update(self, state: Any, x: Any, a: Any, y: Any) -> Any:
        return super().update(state | {"leniency": 0.9 * state["leniency"]}, x, a, y)


class RememberingJudge(type(JUDGE)):  # type: ignore[misc]
    """The ruling before last also lowers the chance of a grant, by 0.1."""

    def start(self, noise: sim.Noise) -> Any:
        return super().start(noise) | {"before": 0.5}

    def decision(self, x: Any, state: Any, noise: sim.Noise) -> Any:
        on_merit = 0.2 + 0.6 * jax.nn.sigmoid(x["merit"] + state["leniency"])
        recent = self.effect * (state["last"] - 0.5) - 0.1 * (state["before"] - 0.5)
        return noise.bernoulli(on_merit + recent)

    def update(self, state: Any, x: Any, a: Any, y: Any) -> Any:
        return state | {"last": a, "before": state["last"]}


def panel_dummies(table: pd.DataFrame, call: dict[str, Any]) -> list[Any]:
    """Least squares with a dummy for each panel, and errors clustered by panel."""
    words = call["baseline"].split("future(")
    now, later = ([x for x in table if x in part.replace(")", "").split()] for part in words)
    panel = table[call["panel"]].to_numpy()
    k = np.flatnonzero(panel[1:] == panel[:-1])
    blocks = [
        pd.get_dummies(table[names], drop_first=True).to_numpy(float)[rows]
        for names, rows in (([call["decision"], *now], k), ([*later], k + 1))
    ]
    both = pd.DataFrame(np.column_stack([*blocks, table[call["outcome"]].to_numpy(float)[k + 1]]))
    both = (both - both.groupby(panel[k]).transform("mean")).to_numpy()
    x, y = both[:, :-1], both[:, -1]
    inverse = np.linalg.inv(x.T @ x)
    theta = inverse @ (x.T @ y)
    error = np.linalg.norm(np.bincount(panel[k], (x @ inverse[0]) * (y - x @ theta)))
    return [theta[0], error, theta[0] - 1.96 * error, theta[0] + 1.96 * error]


def estimates(call: dict[str, Any], variants: dict[str, Any], table: pd.DataFrame) -> pd.DataFrame:
    """A row for each estimator, labelled as if it were a term."""
    rows = [["panel dummies", *panel_dummies(table, call)]]
    within = {"estimator": "within-panel"}
    options = {"paper's": {}, "within-panel": within} | {k: within | v for k, v in variants.items()}
    for label, own in options.items():
        fit = sb.lag_effect(table, **call | own)
        rows.append([label, fit.params.iloc[0], fit.bse.iloc[0], *fit.conf_int().iloc[0]])
    return pd.DataFrame(rows, columns=COLUMNS)


def difference(call: dict[str, Any], table: pd.DataFrame) -> pd.DataFrame:
    test = sb.lag_effect(table, **call).shared_cause_test(drift=False)
    value, error = test.tidy().loc[0, ["difference", "std_error"]]
    row = ["difference", value, error, value - 1.96 * error, value + 1.96 * error]
    return pd.DataFrame([row], columns=COLUMNS)


def run(name: str, system: Any, estimator: Any, truth: Any, **options: Any) -> pd.DataFrame:
    checkpoint = f"coverage-{options['runs']}-{''.join(filter(str.isalnum, name))}.json"
    options |= {"panels": PANELS, "seed": 0, "checkpoint": checkpoint, "truth": truth}
    return sim.study({name: system}, estimators={"all": estimator}, **options)


def bias_and_coverage(**options: Any) -> pd.DataFrame:
    history = {"baseline": JUDGE.analysis["baseline"] + " + past(granted, fill=0.5)"}
    designs: dict[str, Any] = {
        f"{jobs} jobs, {kind} leniency": (sim.judge(jobs=jobs, leniency=1.0, drift=drift), {})
        for jobs in (5, 40)
        for kind, drift in (("constant", 0.0), ("wandering", 0.2))
    }
    designs["department, daily load"] = sim.emergency_department(daily_load=8.0), {}
    reverting = RevertingJudge(effect=-0.05, leniency=1.0, jobs=40.0, drift=0.19**0.5)
    designs["reverting leniency"] = reverting, {"within-panel, window 5": {"window": 5}}
    remembering = RememberingJudge(effect=-0.05, leniency=1.0, jobs=40.0)
    designs["omitted history"] = remembering, {"within-panel, with history": history}
    parts = []
    for name, (system, variants) in designs.items():
        truth = dict.fromkeys(
            ["paper's", "panel dummies", "within-panel", *variants], system.effect
        )
        estimator = partial(estimates, system.analysis, variants)
        parts.append(run(name, system, estimator, truth, **options))
    shown = ["scenario", "term", "failures", "bias", "bias_mc", "spread", "coverage"]
    return pd.concat(parts)[shown]


def rejections(**options: Any) -> pd.DataFrame:
    designs = {
        "no shared cause, 5 jobs": (sim.judge(jobs=5), {}),
        "no shared cause, 40 jobs": (JUDGE, {}),
        "a lingering effect": (TRIAL, {"propensity": "probability"}),
        "a slight shared cause": (sim.judge(leniency=0.3), {}),
    }
    parts = [
        run(name, system, partial(difference, system.analysis | own), {"difference": 0}, **options)
        for name, (system, own) in designs.items()
    ]
    return pd.concat(parts)[["scenario", "failures", "bias", "spread", "power", "power_mc"]]


if __name__ == "__main__":
    runs = int(sys.argv[1]) if sys.argv[1:] else 2000
    with workers() as pool:
        for part in (bias_and_coverage, rejections):
            table = part(runs=runs, executor=pool)
            print(table.to_string(index=False, float_format="{:.4f}".format), "\n", flush=True)
