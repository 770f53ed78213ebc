"""The drift estimator's stacked equations, for one padded panel. docs/drift.md has the model.

Job k's decision is 1 with probability Φ(r′η + u + d), where the *level* u and the *drift* d are
unrecorded. Step 1 follows them through the panel's decisions. Step 2 adjusts for what it has found.

θ's block "state" is log(τ, ω, σ, h − 1): the spreads of the level, of its steps and of the drift,
and the drift's half-life. The mask is 1 on a job and 0 on padding. A panel's arrays have a row
for each slot:

    a         the decision, or 0 where it is missing
    followed  1 where the decision and r have values, and else 0
    r         the columns of step 1, orthonormal over the followed jobs
    paired    1 where the job starts a usable pair, and else 0
    y, g, f   that pair's outcome, the columns that are adjusted for, and the effect's columns
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc, log_ndtr

from seqbias_jax._types import NamedBlocks

Panel = dict[str, jax.Array]

TYPICAL_STATE = (0.3, 0.03, 0.3, 7.0)  # τ, ω, σ and h − 1, toward which the penalty draws
STATE_SPREAD = 1.5  # the penalty's standard deviation for each of their logs
_INDEX_SPREAD = 3.0  # and for the root mean square of r′η


class _Belief(NamedTuple):
    """A normal approximation to the level and the drift, given the decisions so far."""

    level: jax.Array  # the two means
    drift: jax.Array
    level_variance: jax.Array
    drift_variance: jax.Array
    covariance: jax.Array


class Followed(NamedTuple):
    """What step 1 finds at each slot of a panel, once it has seen that job's decision."""

    log_likelihood: jax.Array
    level: jax.Array
    drift: jax.Array


def drift_equations(theta: NamedBlocks, panel: Panel, mask: jax.Array) -> NamedBlocks:
    """Both steps, stacked."""
    return decision_score(theta, panel, mask) | outcome_score(theta, panel, mask)


def decision_score(theta: NamedBlocks, panel: Panel, mask: jax.Array) -> NamedBlocks:
    """Step 1: the gradient of the log-likelihood. A panel with no job stands for the penalty."""

    def objective(theta: NamedBlocks) -> jax.Array:
        is_empty = 1 - mask[0]
        return follow(theta, panel, mask).log_likelihood.sum() - is_empty * penalty(theta)

    return jax.grad(objective)({"eta": theta["eta"], "state": theta["state"]})


def outcome_score(theta: NamedBlocks, panel: Panel, mask: jax.Array) -> NamedBlocks:
    """Step 2: least squares of y on g, on the state times f, and on A·f."""
    _, level, drift = follow(theta, panel, mask)
    f = panel["f"]
    states = jnp.hstack([each[:, None] * f for each in state_columns(level, drift)])
    columns = {
        "alpha": panel["g"],
        "gamma": states @ panel["kept_states"],  # those that are not redundant
        "beta": panel["a"][:, None] * f,
    }
    residual = panel["y"]
    for block, x in columns.items():
        residual = residual - x @ theta[block]
    residual = residual * panel["paired"] * mask
    return {block: residual @ x for block, x in columns.items()}


def state_columns(level: jax.Array, drift: jax.Array) -> tuple[jax.Array, ...]:
    """The square allows for Φ's curvature, which matters where the outcome is a decision too."""
    return level, drift, (level + drift) ** 2


def penalty(theta: NamedBlocks) -> jax.Array:
    """It keeps the bread regular with no level or no drift, and η finite under separation."""
    distance = (theta["state"] - jnp.log(jnp.array(TYPICAL_STATE))) / STATE_SPREAD
    # On orthonormal columns, η′η is the mean of (r′η)².
    return (distance @ distance + theta["eta"] @ theta["eta"] / _INDEX_SPREAD**2) / 2


def follow(theta: NamedBlocks, panel: Panel, mask: jax.Array) -> Followed:
    """Assumed-density filtering of the level and the drift."""
    level_spread, walk, drift_spread, beyond_one = jnp.exp(theta["state"])
    kept = jnp.exp2(-1 / (1 + beyond_one))  # ρ, the share of the drift that the next job keeps

    def step(belief: _Belief, job: tuple[jax.Array, ...]) -> tuple[_Belief, Followed]:
        belief, log_likelihood = _after_decision(belief, *job)
        at_next_job = _Belief(
            level=belief.level,
            drift=kept * belief.drift,
            level_variance=belief.level_variance + walk**2,
            drift_variance=kept**2 * belief.drift_variance + (1 - kept**2) * drift_spread**2,
            covariance=kept * belief.covariance,
        )
        return at_next_job, Followed(log_likelihood, belief.level, belief.drift)

    zero = jnp.zeros(())
    first = _Belief(zero, zero, level_spread**2, drift_spread**2, zero)
    jobs = panel["r"] @ theta["eta"], 2 * panel["a"] - 1, panel["followed"] * mask
    # Derivatives then keep only the belief at each job, which halves their time and memory.
    return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), first, jobs)[1]


def _after_decision(
    belief: _Belief, index: jax.Array, sign: jax.Array, followed: jax.Array
) -> tuple[_Belief, jax.Array]:
    """The belief with the exact first two moments given one more decision, and its log chance."""
    level_gain = belief.level_variance + belief.covariance
    drift_gain = belief.drift_variance + belief.covariance
    variance = 1 + level_gain + drift_gain
    scale = jax.lax.rsqrt(variance)
    z = sign * (index + belief.level + belief.drift) * scale
    mills = inverse_mills(z)
    # The log chance's slope in the state, and how fast that falls.
    slope = followed * sign * mills * scale
    bend = followed * mills * (mills + z) * scale**2
    updated = _Belief(
        level=belief.level + level_gain * slope,
        drift=belief.drift + drift_gain * slope,
        level_variance=belief.level_variance - level_gain**2 * bend,
        drift_variance=belief.drift_variance - drift_gain**2 * bend,
        covariance=belief.covariance - level_gain * drift_gain * bend,
    )
    return updated, followed * log_probit(z)


_FAR_TAIL = -30.0  # φ and Φ underflow not far below, and here the series is right to ten digits


@jax.custom_jvp
def log_probit(z: jax.Array) -> jax.Array:
    """log Φ(z), in a form that is cheap to differentiate again and again.

    Through JAX's `log_ndtr`, each derivative takes several logarithms, which would be half of a
    filter's time. Here every derivative is a polynomial in z and φ/Φ.
    """
    return log_ndtr(z)


@log_probit.defjvp
def _log_probit_jvp(at: tuple[jax.Array], step: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    return log_probit(at[0]), inverse_mills(at[0]) * step[0]


@jax.custom_jvp
def inverse_mills(z: jax.Array) -> jax.Array:
    """φ(z)/Φ(z)."""
    near = jnp.maximum(z, _FAR_TAIL)
    ratio = jnp.exp(-(near**2) / 2) / erfc(-near / math.sqrt(2)) / math.sqrt(math.pi / 2)
    x = -jnp.minimum(z, _FAR_TAIL)
    return jnp.where(z > _FAR_TAIL, ratio, x + 1 / x - 2 / x**3 + 10 / x**5)


@inverse_mills.defjvp
def _inverse_mills_jvp(at: tuple[jax.Array], step: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    ratio = inverse_mills(at[0])
    return ratio, -ratio * (ratio + at[0]) * step[0]
