"""A judge who reacts to their own previous ruling."""

import math
from typing import Any, ClassVar

import jax

from seqbias_jax._types import PyTree
from seqbias_jax.simulation._noise import Noise
from seqbias_jax.simulation._scenarios._base import Scenario, until
from seqbias_jax.simulation._system import ByColumn, Clock


def judge(
    *, effect: float = -0.05, leniency: float = 0.0, jobs: float = 40.0, drift: float = 0.0
) -> Scenario:
    """Sittings of `jobs` cases on average, each granted or refused.

    A grant, against a refusal, adds `effect` to the next case's chance of a grant; a negative
    value is the gambler's fallacy. `leniency` is the standard deviation, on the scale of merit, of
    an unrecorded shift shared by a sitting. `drift` is that of a step that the shift takes after
    each case. Either one biases `analysis`, but not the within-panel estimator.
    """
    if drift:
        return DriftingJudge(effect=effect, leniency=leniency, jobs=jobs, drift=drift)
    return Judge(effect=effect, leniency=leniency, jobs=jobs)


class Judge(Scenario):
    """See `judge`. The state is the sitting's leniency and the previous ruling."""

    leniency: float
    jobs: float

    panel_column = "sitting"
    decision_column = "granted"
    _ranges: ClassVar = {"effect": (-0.2, 0.2), "leniency": (0, math.inf), "jobs": (1, 5000)}

    def start(self, noise: Noise) -> PyTree:
        # The first case follows no ruling, and one half gives it no shift either way.
        return {"leniency": self.leniency * noise.normal(), "last": 0.5}

    def arrival(self, clock: Clock, state: PyTree, noise: Noise) -> jax.Array:
        return until(self.jobs, clock, noise.exponential())

    def covariates(self, clock: Clock, state: PyTree, noise: Noise) -> ByColumn:
        return {"merit": noise.normal()}

    def decision(self, x: ByColumn, state: PyTree, noise: Noise) -> jax.Array:
        on_merit = 0.1 + 0.8 * jax.nn.sigmoid(x["merit"] + state["leniency"])
        return noise.bernoulli(on_merit + self.effect * (state["last"] - 0.5))

    def update(self, state: PyTree, x: ByColumn, a: jax.Array, y: ByColumn) -> PyTree:
        return {**state, "last": a}

    def _models(self) -> dict[str, Any]:
        return {"outcome": "granted", "baseline": "merit + future(merit)"}


class DriftingJudge(Judge):
    """A class of its own, so that a steady judge does not pay for the draws."""

    drift: float

    _ranges: ClassVar = Judge._ranges | {"drift": (0, math.inf)}

    def start(self, noise: Noise) -> PyTree:
        return super().start(noise) | {"key": jax.random.key_data(noise.key())}

    def update(self, state: PyTree, x: ByColumn, a: jax.Array, y: ByColumn) -> PyTree:
        # A step that is in no column can come only from a key that the state carries.
        key, step = jax.random.split(jax.random.wrap_key_data(state["key"], impl="threefry2x32"))
        leniency = state["leniency"] + self.drift * jax.random.normal(step)
        return {"leniency": leniency, "last": a, "key": jax.random.key_data(key)}
