"""A sequentially randomized trial."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from seqbias_jax._known import Known
from seqbias_jax._types import PyTree
from seqbias_jax.simulation._noise import Noise
from seqbias_jax.simulation._scenarios._base import Scenario, until
from seqbias_jax.simulation._system import ByColumn, Clock


def randomized_trial(
    *, effect: float = 0.2, decay: float = 0.5, own_effect: float = 1.0, jobs: float = 40.0
) -> Scenario:
    """Panels of `jobs` jobs on average, each treated with the chance in its `probability` column.

    Treatment changes neither arrivals nor covariates.

    Args:
        effect: What treatment adds to the next job's `y`.
        decay: The share of the effect that lasts from one job to the next, from −1 to 1. The effect
            at any lag from 1 is `effect * decay ** (lag - 1)`.
        own_effect: What treatment adds to the job's own `y`.
        jobs: The mean number of jobs in a panel, from 1 to 5,000.

    Returns:
        A `System` with an `analysis` and its `truth`, as from `scenario`. Its table has `panel`,
        `k`, `arrival`, `x`, `probability`, the decision `treated` and the outcome `y`.

    Raises:
        SpecificationError: If a parameter is not a finite number in its range.
    """
    return RandomizedTrial(effect=effect, decay=decay, own_effect=own_effect, jobs=jobs)


class RandomizedTrial(Scenario):
    """See `randomized_trial`. The state is the decayed sum of the earlier treatments."""

    decay: float
    own_effect: float
    jobs: float

    decision_column = "treated"
    _ranges: ClassVar = {"decay": (-1, 1), "jobs": (1, 5000)}

    def start(self, noise: Noise) -> PyTree:
        return 0.0

    def arrival(self, clock: Clock, state: PyTree, noise: Noise) -> jax.Array:
        return until(self.jobs, clock, noise.exponential())

    def covariates(self, clock: Clock, state: PyTree, noise: Noise) -> ByColumn:
        x = noise.normal()
        return {"x": x, "probability": jnp.where(x > 0, 0.7, 0.4)}

    def decision(self, x: ByColumn, state: PyTree, noise: Noise) -> jax.Array:
        return noise.bernoulli(x["probability"])

    def outcome(self, x: ByColumn, a: jax.Array, state: PyTree, noise: Noise) -> ByColumn:
        return {"y": x["x"] + self.own_effect * a + self.effect * state + noise.normal()}

    def update(self, state: PyTree, x: ByColumn, a: jax.Array, y: ByColumn) -> PyTree:
        return self.decay * state + a

    def _models(self) -> dict[str, Any]:
        return {"outcome": "y", "baseline": "x + future(x)", "propensity": Known("probability")}
