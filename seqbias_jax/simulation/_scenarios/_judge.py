"""A judge who reacts to their own previous ruling."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from seqbias_jax._errors import SpecificationError
from seqbias_jax._types import PyTree
from seqbias_jax.simulation._noise import Noise
from seqbias_jax.simulation._scenarios._base import Scenario, until
from seqbias_jax.simulation._system import ByColumn, Clock


def judge(
    *,
    effect: float = -0.05,
    leniency: float = 0.0,
    jobs: float = 40.0,
    drift: float = 0.0,
    reversion: float = 0.0,
    quitting: float = 0.0,
) -> Scenario:
    """Sittings of `jobs` cases on average, each granted or refused.

    Args:
        effect: What a grant, against a refusal, adds to the next case's chance of a grant, from
            −0.2 to 0.2. A negative value is the gambler's fallacy.
        leniency: The standard deviation, on the scale of merit, of an unrecorded shift that a
            sitting's cases share. It biases `analysis`.
        jobs: The mean number of cases in a sitting that does not end early, from 1 to 5,000.
        drift: The standard deviation of a step that the shift takes after each case.
        reversion: The share of the way back to the sitting's own mean that the shift goes at each
            step, from 0 to 1. At 0 it is a random walk, which the within-panel estimator allows
            for. Above 0 it comes and goes, which needs the drift estimator.
        quitting: The chance that a sitting ends after two refusals in a row. That biases the
            within-panel estimator.

    Returns:
        A `System` with an `analysis` and its `truth`, as from `scenario`. Its table has `sitting`,
        `k`, `arrival`, `merit` and the decision `granted`, which is also the outcome.

    Raises:
        SpecificationError: If a parameter is not a finite number in its range, or `reversion` is
            set without `drift`.
    """
    if reversion and not drift:
        raise SpecificationError("`reversion=` pulls back the steps of `drift=`. Set that too.")
    steady = {"effect": effect, "leniency": leniency, "jobs": jobs}
    if reversion or quitting:
        return RestlessJudge(**steady, drift=drift, reversion=reversion, quitting=quitting)
    return DriftingJudge(**steady, drift=drift) if drift else Judge(**steady)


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


class RestlessJudge(DriftingJudge):
    """A class of its own, so that the other judges' tables and checkpoints stay as they are."""

    reversion: float
    quitting: float

    _ranges: ClassVar = DriftingJudge._ranges | {"reversion": (0, 1), "quitting": (0, 1)}

    def start(self, noise: Noise) -> PyTree:
        state = super().start(noise)
        # A shift that reverts starts with the spread that it will keep. A random walk starts at 0.
        lost = jnp.where(self.reversion > 0, 1 - (1 - self.reversion) ** 2, jnp.inf)
        away = self.drift / jnp.sqrt(lost) * noise.normal()
        mean = state["leniency"]
        return state | {"leniency": mean + away, "mean": mean, "refusals": 0}

    def arrival(self, clock: Clock, state: PyTree, noise: Noise) -> jax.Array:
        time = super().arrival(clock, state, noise)
        quits = (state["refusals"] >= 2) & (noise.uniform() < self.quitting)
        return jnp.where(quits, jnp.inf, time)

    def update(self, state: PyTree, x: ByColumn, a: jax.Array, y: ByColumn) -> PyTree:
        pulled = state["leniency"] + self.reversion * (state["mean"] - state["leniency"])
        stepped = super().update(state | {"leniency": pulled}, x, a, y)
        return stepped | {"mean": state["mean"], "refusals": (state["refusals"] + 1) * (1 - a)}
