"""What job k's decision does to job k + lag, computed beside each simulated job."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from seqbias_jax._errors import SpecificationError, suggestion
from seqbias_jax._types import Array
from seqbias_jax.simulation._noise import DECISION, OUTCOME, child, noise_of
from seqbias_jax.simulation._process import (
    FREE,
    PRESENT,
    Contrast,
    Job,
    Past,
    decide,
    remember,
    respond,
    step,
)
from seqbias_jax.simulation._system import ByColumn, System


def _pick(system: System, outcome: str, a: Array, y: ByColumn) -> jax.Array:
    """The value of `outcome`, which may be the decision."""
    results = {system.decision_column: a, **y}
    if outcome not in results:
        raise SpecificationError(
            f"`outcome=` is '{outcome}', which is neither the decision nor an outcome of "
            f"{type(system).__name__}.{suggestion(outcome, results)}"
        )
    return jnp.asarray(results[outcome], float)


def _replay(system: System, past: Past, decision: Array | int, lag: int) -> tuple[Job, Job]:
    """Jobs k to k + lag, stacked, and the last of them, with only job k's decision forced."""
    forced = jnp.full(lag + 1, FREE).at[0].set(decision)
    _, jobs = jax.lax.scan(lambda past, a: step(system, past, a), past, forced)
    return jobs, jax.tree.map(lambda leaf: leaf[-1], jobs)


@dataclass(frozen=True)
class TotalContrast:
    """Y_{k+lag}(1) − Y_{k+lag}(0) on shared noise, where that job comes under both decisions."""

    outcome: str
    lag: int

    def __call__(self, system: System, past: Past) -> Contrast:
        last = jax.vmap(lambda a: _replay(system, past, a, self.lag)[1])(jnp.arange(2))
        value = _pick(system, self.outcome, last.a, last.y)
        return Contrast((last.status == PRESENT).all(), value[1] - value[0], jnp.nan)


@dataclass(frozen=True)
class LagContrast:
    """The outcome kernel's mean at A_k = 1 minus that at A_k = 0, other parents as observed."""

    outcome: str
    lag: int
    hold_decision: bool  # whether the later job's own decision is one of those parents
    draws: int  # of the later job's noise, over which the mean is taken

    def holds_later_decision(self, system: System) -> bool:
        """A decision that is itself the outcome cannot be held."""
        return self.hold_decision and self.outcome != system.decision_column

    def __call__(self, system: System, past: Past) -> Contrast:
        jobs, last = _replay(system, past, FREE, self.lag)
        k = past.clock.k + self.lag
        held = self.holds_later_decision(system)

        def later_outcome(a: Array, key: Array) -> jax.Array:
            """Job k + lag's outcome had A_k been `a`, on the noise of `key`."""
            # The state only summarises the history, so it is rebuilt with A_k changed.
            history = (jobs.x, jnp.asarray(jobs.a).at[0].set(a), jobs.y)
            state, _ = jax.lax.scan(
                lambda state, job: (remember(system, state, *job), None),
                past.state,
                jax.tree.map(lambda leaf: leaf[:-1], history),
            )
            later_a = a  # at lag 0, the later job is job k itself
            if self.lag > 0:
                free = decide(system, last.x, state, noise_of(key, k, DECISION)).astype(int)
                later_a = last.a if held else free
            y = respond(system, last.x, jnp.asarray(later_a), state, noise_of(key, k, OUTCOME))
            return _pick(system, self.outcome, later_a, y)

        def difference(draw: jax.Array) -> jax.Array:
            # Fresh noise: the pair's own must not leak into a mean that is conditional on R_k.
            key = child(~past.key, draw)
            both = jax.vmap(later_outcome, in_axes=(0, None))(jnp.arange(2), key)
            return both[1] - both[0]

        differences = jax.lax.map(difference, jnp.arange(self.draws, dtype=jnp.uint64))
        error = differences.std(ddof=1) / self.draws**0.5
        return Contrast(last.status == PRESENT, differences.mean(), error)
