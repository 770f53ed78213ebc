"""The route from padded arrays beside that from a table: `python bench/core_speed.py`.

The two take turns, once each is compiled. It stops if their answers disagree.
"""

from collections.abc import Callable
from statistics import median
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from work import COVARIATES, ours, show, timed, visits

import seqbias_jax as sb
from seqbias_jax import core
from seqbias_jax import simulation as sim

AGREE = 1e-6  # standard errors
SLOTS = 40
Work = Callable[[], np.ndarray]  # gives rows of an estimate and its standard error


def one_fit() -> tuple[Work, Work]:
    frame = visits()
    dummies = pd.get_dummies(frame[COVARIATES.split(" + ")], drop_first=True, dtype=float)
    jobs = frame[["day", "k", "vertical", "minutes"]].join(dummies)
    columns = {"a": "vertical", "y": "minutes", "x": list(dummies)}
    arrays = sb.Panels.from_frame(jobs, panel="day", order="k", columns=columns).padded()

    @jax.jit
    def solution(data: dict[str, jax.Array], mask: jax.Array) -> core.Solution:
        baseline = [data["x"], core.future(data["x"], mask)]
        history = [core.past(data["a"], mask, lag, fill=0) for lag in range(1, 5)]
        models = {"baseline": baseline, "propensity": baseline + history}
        return core.lag_effect(data["a"], data["y"], mask, **models)

    def from_arrays() -> np.ndarray:
        with jax.enable_x64(True):
            found = jax.device_get(solution(*arrays))
        return np.column_stack([found.theta["beta"], found.bse["beta"]])

    return from_arrays, lambda: ours(frame).tidy()[["estimate", "std_error"]].to_numpy()


def generate(key: jax.Array, panels: int) -> tuple[dict[str, jax.Array], jax.Array]:
    values, lengths = jax.random.split(key)
    x, chance, noise = jax.random.normal(values, (3, panels, SLOTS))
    a = (x / 2 + chance > 0).astype(float)
    mask = jnp.arange(SLOTS) < jax.random.randint(lengths, (panels, 1), SLOTS // 2, SLOTS + 1)
    return {"x": x, "a": a, "y": x + 0.3 * core.past(a, mask, fill=0) + noise}, mask


@sim.pure
def of_arrays(data: dict[str, jax.Array], mask: jax.Array) -> tuple[jax.Array, jax.Array]:
    baseline = [data["x"], core.future(data["x"], mask)]
    found = core.lag_effect(data["a"], data["y"], mask, baseline=baseline)
    return found.theta["beta"], found.bse["beta"]


def of_a_table(table: pd.DataFrame) -> sb.LagEffect:
    call = {"panel": "panel", "order": "k", "decision": "a", "outcome": "y"}
    return sb.lag_effect(table, **call, baseline="x + future(x)")


def study(estimator: Any) -> Work:
    def work() -> np.ndarray:
        call = {"panels": 100, "runs": 1000, "truth": 0.3, "seed": 0, "progress": False}
        rows = sim.runs(generate, estimators={"": estimator}, **call)
        return rows[["estimate", "std_error"]].to_numpy()

    return work


def compare(name: str, arrays: Work, tables: Work, turns: int) -> None:
    (first, found), expected = timed(arrays), tables()
    if not np.max(np.abs(found - expected) / expected[:, 1:]) < AGREE:
        raise SystemExit(f"{name}: the answers disagree.")
    pairs = [(timed(arrays)[0], timed(tables)[0]) for _ in range(turns)]
    later, beside = (median(each) for each in zip(*pairs, strict=True))
    ratio = median(a / b for a, b in pairs)
    said = f"{ratio:.2g}× its time" if ratio > 1 else f"{1 / ratio:.2g}× faster"
    print(f"| {name} | {show(first)} | {show(later)} | {show(beside)} | {said} |", flush=True)


if __name__ == "__main__":
    print("| Work | Arrays, first | Arrays, later | Tables, later | Ratio |\n|---|--:|--:|--:|--:|")
    compare("One fit at the case study's size", *one_fit(), turns=31)
    compare("1,000 runs of 100 panels", study(of_arrays), study(of_a_table), turns=3)
