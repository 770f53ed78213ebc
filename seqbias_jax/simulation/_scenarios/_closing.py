"""A shift that a decision can end, with every working model known in closed form."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from seqbias_jax._types import PyTree
from seqbias_jax.simulation._noise import Noise
from seqbias_jax.simulation._scenarios._base import Scenario
from seqbias_jax.simulation._system import ByColumn, Clock

_MOST_JOBS = 60


def early_closing(
    *,
    effect: float = 0.5,
    moderation: float = 0.0,
    curvature: float = 0.0,
    variance_slope: float = 0.0,
    closing: float = 0.5,
    carryover: float = 0.5,
) -> Scenario:
    """Shifts of up to 60 jobs, where treating a `major` job may end the shift.

    With s the severity of job k, uniform on (−1, 1), and a prime for job k + 1::

        logit P(A = 1 | X) = -0.5 + 0.5 s + 1.5 s²
        P(job k + 1 comes) = exp(-closing · A · major)
        load′ ~ N(carryover · A, 1)
        y′ ~ N(s + 2 s² + load′ + A · ζ, exp(variance_slope · s′))
        ζ = effect + moderation · s + curvature · s²

    By Bayes' rule, the propensity among pairs adds to the decision's logit
    `-closing · major + carryover · load′ - carryover² / 2`.

    Args:
        effect: The lag effect ζ at a severity of 0.
        moderation: The coefficient of s in ζ.
        curvature: The coefficient of s² in ζ.
        variance_slope: The slope of the outcome's log variance in its own job's severity.
        closing: How readily treating a major job, which is one in ten, ends the shift. It is at
            least 0, at which every shift has 60 jobs.
        carryover: What treatment adds to the next job's mean load.

    Returns:
        A `System` with an `analysis` and its `truth`, as from `scenario`. Its table has `shift`,
        `k`, `arrival`, `severity`, `major`, `load`, the decision `treated` and the outcome `y`.

    Raises:
        SpecificationError: If a parameter is not a finite number in its range.
    """
    return EarlyClosing(
        effect=effect,
        moderation=moderation,
        curvature=curvature,
        variance_slope=variance_slope,
        closing=closing,
        carryover=carryover,
    )


class EarlyClosing(Scenario):
    """See `early_closing`. The state is the previous job's covariates and decision."""

    moderation: float
    curvature: float
    variance_slope: float
    closing: float
    carryover: float

    panel_column = "shift"
    decision_column = "treated"
    _ranges: ClassVar = {"closing": (0, math.inf)}

    def start(self, noise: Noise) -> PyTree:
        return {"severity": 0.0, "major": 0, "treated": 0}

    def arrival(self, clock: Clock, state: PyTree, noise: Noise) -> jax.Array:
        stays_open = jnp.where(state["treated"] * state["major"], jnp.exp(-self.closing), 1.0)
        comes = (clock.k <= _MOST_JOBS) & (noise.uniform() < stays_open)
        return jnp.where(comes, clock.time + 0.5 + noise.uniform(), jnp.inf)

    def covariates(self, clock: Clock, state: PyTree, noise: Noise) -> ByColumn:
        return {
            "severity": 2 * noise.uniform() - 1,
            "major": noise.bernoulli(0.1),
            "load": self.carryover * state["treated"] + noise.normal(),
        }

    def decision(self, x: ByColumn, state: PyTree, noise: Noise) -> jax.Array:
        s = x["severity"]
        return noise.bernoulli(jax.nn.sigmoid(-0.5 + 0.5 * s + 1.5 * s**2))

    def outcome(self, x: ByColumn, a: jax.Array, state: PyTree, noise: Noise) -> ByColumn:
        s = state["severity"]
        lag_effect = self.effect + self.moderation * s + self.curvature * s**2
        mean = s + 2 * s**2 + x["load"] + state["treated"] * lag_effect
        return {"y": mean + jnp.exp(self.variance_slope * x["severity"] / 2) * noise.normal()}

    def update(self, state: PyTree, x: ByColumn, a: jax.Array, y: ByColumn) -> PyTree:
        return {"severity": x["severity"], "major": x["major"], "treated": a}

    @property
    def truth(self) -> dict[str, float]:
        """The exact β of `analysis`, by term."""
        slopes = {"severity": self.moderation, "I(severity ** 2)": self.curvature}
        return super().truth | {term: float(slope) for term, slope in slopes.items() if slope}

    def _models(self) -> dict[str, Any]:
        moderators = [term for term in self.truth if term != "Intercept"]
        return {
            "outcome": "y",
            "baseline": "severity + I(severity ** 2) + future(load)",
            "propensity": "severity + I(severity ** 2) + major + future(load)",
            "effect": " + ".join(["1", *moderators]),
        }
