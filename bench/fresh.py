"""What a person waits for in a fresh process: `python fresh.py WORK WHO FILE`.

WHO is "ours", "peer" or "unchecked". It prints JSON. Libraries are imported late, so that
each side pays only for its own.
"""

import json
import sys
from typing import Any

import pandas as pd
from work import COVARIATES, SHARED, ours, timed

NAMES = COVARIATES.split(" + ")
Model = tuple[list[str], str | None]  # the covariates, each also under future(), and the moderator
MODELS: list[Model] = [
    *((NAMES[:count], None) for count in (3, 5, 8, 11)),
    *((NAMES, "chf"), (NAMES, "hcc"), (NAMES[:10], "hcc"), (NAMES[:9], "chf")),
]
OTHER_MODELS: list[Model] = [
    *((NAMES[-count:], None) for count in (1, 4, 6, 9)),
    *((NAMES[3:7], "obesity"), (NAMES[2:], "hcc"), (NAMES[1:6], "hcc"), (NAMES[4:], "dm_cx")),
]
OUTCOMES = ["minutes", "tests", "admitted", "vertical"]
MODERATORS = [None, "hcc", "chf", "hypertension", "obesity", "dm_cx", "dm_nocx"]


def effect(moderator: str | None) -> str:
    return "1" if moderator is None else f"1 + future({moderator})"


def eight_models(who: str, frame: pd.DataFrame) -> list[float]:
    return in_turn(who, frame, MODELS)


def eight_others(who: str, frame: pd.DataFrame) -> list[float]:
    return in_turn(who, frame, OTHER_MODELS)


def in_turn(who: str, frame: pd.DataFrame, models: list[Model]) -> list[float]:
    if who in ("peer", "unchecked"):
        import peers

        return [
            peers.fastest(peers.prepare(frame, who == "unchecked", names), moderator)[0]
            for names, moderator in models
        ]
    import seqbias_jax as sb

    found = []
    for names, moderator in models:
        own = " + ".join(names)
        baseline = f"{own} + future({own})"
        terms = {"baseline": baseline, "propensity": f"{baseline} + history(vertical, 4, fill=0)"}
        fit = sb.lag_effect(frame, **SHARED | terms, outcome="minutes", effect=effect(moderator))
        found.append(fit.tidy().estimate.iloc[-1])
    return found


def case_study(who: str, frame: pd.DataFrame) -> list[float]:
    if who in ("peer", "unchecked"):
        import peers

        return peers.case_study(peers.prepare(frame, who == "unchecked"))[:1]
    return [grid(frame).tidy().estimate[0]]


def grid(frame: pd.DataFrame) -> Any:
    import seqbias_jax as sb

    effects = list(map(effect, MODERATORS))
    return sb.lag_effects(frame, **SHARED, outcomes=OUTCOMES, effects=effects, progress=False)


def first_solve(_: str, frame: pd.DataFrame) -> list[float]:
    """The seconds for a logistic regression of the user's own, after imports."""
    import jax
    import numpy as np

    from seqbias_jax import Panels, per_job, solve

    @per_job
    def logistic(theta: Any, job: Any) -> Any:
        return job["x"] * (job["y"] - jax.nn.sigmoid(job["x"] @ theta))

    def work() -> Any:
        columns = {"x": ["one", "age", "female", "census", "hcc"], "y": "vertical"}
        panels = Panels.from_frame(frame.assign(one=1.0), panel="day", columns=columns)
        return solve(logistic, np.zeros(5), panels).tidy()

    return [timed(work)[0]]


def two_bootstraps(_: str, frame: pd.DataFrame) -> list[float]:
    """The seconds for the first and for the second."""
    fit = ours(frame)
    return [timed(lambda s=s: fit.bootstrap(1000, seed=s, progress=False))[0] for s in (0, 1)]


if __name__ == "__main__":
    name, who, path = sys.argv[1:]
    print(json.dumps(globals()[name](who, pd.read_pickle(path))))
