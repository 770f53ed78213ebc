"""A split-flow emergency department."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from seqbias_jax._types import PyTree
from seqbias_jax.simulation._noise import Noise
from seqbias_jax.simulation._scenarios._base import Scenario, until
from seqbias_jax.simulation._system import ByColumn, Clock

_OPEN_MINUTES = 720.0
_BEDS = 16
_STAY_SPREAD = 0.35  # the standard deviation of a stay's logarithm, given its mean
_COVARIATES = (
    "age + female + race + complaint + hcc + chf + hypertension + obesity"
    " + dm_cx + dm_nocx + census"
)


def emergency_department(
    *,
    effect: float = 5.0,
    tests_effect: float = 0.05,
    admission_effect: float = 0.01,
    routing_effect: float = 0.02,
    daily_load: float = 0.0,
) -> Scenario:
    """Twelve-hour days of about 40 visits, each routed to a bed or to the vertical area.

    Sending a patient to the vertical area has the four effects below on the next patient. It also
    leaves a bed free, which lowers the census, shortens later stays and lets more patients in
    before closing.

    Args:
        effect: What it adds to their mean minutes, from −40 to 1,000.
        tests_effect: What it adds to their mean number of tests, from −0.5 to 100.
        admission_effect: What it adds to their chance of admission, from −0.05 to 0.2.
        routing_effect: What it adds to their chance of going vertical, from −0.05 to 0.2.
        daily_load: The standard deviation of a day's load that the census misses, from 0 to 10
            patients. The load sends more of them to the vertical area and lengthens all stays,
            which biases `analysis`.

    Returns:
        A `System` with an `analysis` of minutes and its `truth`, as from `scenario`. Its table has
        `day`, `k` and `arrival`; the covariates `age`, `female`, `race`, `complaint`, `hcc`, `chf`,
        `hypertension`, `obesity`, `dm_cx`, `dm_nocx` and `census`; the decision `vertical`; and the
        outcomes `minutes`, `tests` and `admitted`.

    Raises:
        SpecificationError: If a parameter is not a finite number in its range.
    """
    effects = {
        "effect": effect,
        "tests_effect": tests_effect,
        "admission_effect": admission_effect,
        "routing_effect": routing_effect,
    }
    if daily_load:
        return LoadedDepartment(**effects, daily_load=daily_load)
    return EmergencyDepartment(**effects)


def _by_complaint(x: ByColumn, *values: float) -> jax.Array:
    """The value for this patient's complaint, from one for each in the order of `categories`."""
    return jnp.asarray(values)[x["complaint"]]


class EmergencyDepartment(Scenario):
    """See `emergency_department`. The state is the previous patient's routing."""

    tests_effect: float
    admission_effect: float
    routing_effect: float

    panel_column = "day"
    decision_column = "vertical"
    categories: ClassVar = {
        "race": ("asian", "black", "other", "white"),
        "complaint": ("abdominal", "chest", "dyspnea", "headache", "other"),
    }
    # Within these, no mean is negative and no probability is clipped.
    _ranges: ClassVar = {
        "effect": (-40, 1000),
        "tests_effect": (-0.5, 100),
        "admission_effect": (-0.05, 0.2),
        "routing_effect": (-0.05, 0.2),
    }

    def start(self, noise: Noise) -> PyTree:
        return 0

    def update(self, state: PyTree, x: ByColumn, a: jax.Array, y: ByColumn) -> PyTree:
        return a

    def start_clock(self, noise: Noise) -> PyTree:
        # When each split-flow bed is next free, ascending, and the day's load from other streams.
        return {"free_at": jnp.zeros(_BEDS), "others": 25 + 8 * noise.uniform(), "in_beds": 0}

    def update_clock(self, clock: Clock, x: ByColumn, a: jax.Array, y: ByColumn) -> PyTree:
        free_at = clock.state["free_at"]
        # A patient takes the bed that is free first, after waiting for it if need be.
        leaves = jnp.where(a == 1, 0.0, jnp.maximum(clock.time, free_at[0]) + y["minutes"])
        # This drops the first time and inserts `leaves` in order, with no sort.
        free_at = jnp.clip(leaves, free_at, jnp.append(free_at[1:], jnp.inf))
        return {**clock.state, "free_at": free_at, "in_beds": (free_at > clock.time).sum()}

    def arrival(self, clock: Clock, state: PyTree, noise: Noise) -> jax.Array:
        mean_gap = 14.5 + 0.5 * clock.state["in_beds"]
        return until(_OPEN_MINUTES, clock, mean_gap * noise.exponential())

    def covariates(self, clock: Clock, state: PyTree, noise: Noise) -> ByColumn:
        age = jnp.round(18 + 77 * noise.uniform() * (0.5 + 0.5 * noise.uniform()))
        older = (age - 18) / 77
        diabetes = noise.categorical([0.9, 0.02 + 0.13 * older, 0.06])
        others = jnp.round(clock.state["others"] + 6 * (noise.uniform() - noise.uniform()))
        return {
            "age": age,
            "female": noise.bernoulli(0.54),
            "race": noise.categorical([0.04, 0.12, 0.06, 0.78]),
            "complaint": noise.categorical([0.17, 0.08, 0.07, 0.05, 0.63]),
            "hcc": 0.1 + (0.4 + older) * noise.exponential(),
            "chf": noise.bernoulli(0.01 + 0.1 * older),
            "hypertension": noise.bernoulli(0.05 + 0.6 * older),
            "obesity": noise.bernoulli(0.12),
            "dm_cx": diabetes == 1,
            "dm_nocx": diabetes == 2,
            "census": others.astype(int) + (clock.state["free_at"] > clock.time).sum(),
        }

    def decision(self, x: ByColumn, state: PyTree, noise: Noise) -> jax.Array:
        score = (
            -0.02 * (x["age"] - 47)
            - 0.3 * x["hcc"]
            - 0.4 * x["chf"]
            + 0.06 * (x["census"] - 35)
            + _by_complaint(x, -0.7, -0.9, -1.0, 0.0, -0.3)
        )
        return noise.bernoulli(0.05 + 0.7 * jax.nn.sigmoid(score) + self.routing_effect * state)

    def outcome(self, x: ByColumn, a: jax.Array, state: PyTree, noise: Noise) -> ByColumn:
        minutes = (
            70
            + 0.5 * x["age"]
            + 8 * x["hcc"]
            + 10 * x["chf"]
            + 1.5 * x["census"]
            + _by_complaint(x, 35, 20, 20, 5, 0)
            - 30 * a
            + self.effect * state
        )
        tests = (
            0.6
            + 0.008 * x["age"]
            + 0.15 * x["hcc"]
            + _by_complaint(x, 0.6, 0.9, 0.7, 0.2, 0.1)
            - 0.2 * a
            + self.tests_effect * state
        )
        risk = -1.5 + 0.025 * (x["age"] - 47) + 0.5 * x["hcc"] + 0.6 * x["chf"] - 0.6 * a
        admission = 0.05 + 0.75 * jax.nn.sigmoid(risk) + self.admission_effect * state
        return {
            # The factor is lognormal with mean 1, so stays are skewed and their mean stays linear.
            "minutes": minutes * jnp.exp(_STAY_SPREAD * noise.normal() - _STAY_SPREAD**2 / 2),
            "tests": noise.poisson(tests),
            "admitted": noise.bernoulli(admission),
        }

    def _models(self) -> dict[str, Any]:
        # Without future(vertical) the estimand would also hold the path through the next routing.
        return {
            "outcome": "minutes",
            "baseline": f"{_COVARIATES} + future({_COVARIATES} + vertical)",
            "after_decision": ["minutes", "tests", "admitted"],
        }


class LoadedDepartment(EmergencyDepartment):
    """With a `daily_load`, which the state holds beside the previous patient's routing."""

    daily_load: float

    _ranges: ClassVar = EmergencyDepartment._ranges | {"daily_load": (0, 10)}

    def start(self, noise: Noise) -> PyTree:
        # A uniform draw has variance 1/12.
        return {"last": 0, "load": self.daily_load * 12**0.5 * (noise.uniform() - 0.5)}

    def update(self, state: PyTree, x: ByColumn, a: jax.Array, y: ByColumn) -> PyTree:
        return {**state, "last": a}

    def decision(self, x: ByColumn, state: PyTree, noise: Noise) -> jax.Array:
        return super().decision(x | {"census": x["census"] + state["load"]}, state["last"], noise)

    def outcome(self, x: ByColumn, a: jax.Array, state: PyTree, noise: Noise) -> ByColumn:
        return super().outcome(x | {"census": x["census"] + state["load"]}, a, state["last"], noise)
