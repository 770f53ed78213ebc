"""True effects: the lag effect, its marginal means, its projection, and the total effect.

R_k is every parent of Y_{k+ℓ} but A_k: the history, X_k and Y_k, the jobs in between, X_{k+ℓ},
and A_{k+ℓ} unless that is the outcome or `hold_decision=False`. A panel's unrecorded draws from
`System.start` are held too.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from seqbias_jax._errors import DataError, SpecificationError, suggestion, whole_number
from seqbias_jax._types import Array
from seqbias_jax.simulation._batches import SimulatedJobs, run_panels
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
from seqbias_jax.simulation._scenarios import ScenarioName, as_system
from seqbias_jax.simulation._system import ByColumn, System
from seqbias_jax.simulation._tables import job_table, keys_for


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


DEFAULT_PANELS = 4000
_MOST_GROUPS = 1000  # beyond which a column of `by=` is taken to be continuous


class SimulatedPairs(NamedTuple):
    """Simulated jobs, and the contrast of each job k whose job k + ℓ comes."""

    simulated: SimulatedJobs
    rows: np.ndarray  # of each pair's job k, among all the jobs
    effect: np.ndarray  # for each pair
    mc_error: np.ndarray  # for each pair

    @property
    def panel(self) -> np.ndarray:
        """Each pair's panel, from 0."""
        sizes = self.simulated.sizes
        return np.repeat(np.arange(len(sizes)), sizes)[self.rows]


def true_lag_effect(
    system: System | ScenarioName,
    *,
    outcome: str,
    lag: int = 1,
    hold_decision: bool = True,
    panels: int,
    seed: int,
    draws: int = 100,
) -> pd.DataFrame:
    """The lag effect ζ(k, ℓ, R_k) at each pair of the table that `simulate` gives.

    It is the later outcome's mean with A_k set to 1, minus that with 0, while R_k stays as
    observed. R_k is every parent of that outcome but A_k: the history, X_k and Y_k, the jobs in
    between, the later job's covariates and decision, and the panel's draws from `System.start`. At
    lag 0 it is the history and X_k.

    Args:
        system: A `System`, or a scenario's name.
        outcome: The name of one of the system's outcomes, or of its decision.
        lag: ℓ, from 0. It must be at least 1 if the outcome is the decision.
        hold_decision: Whether R_k holds the later job's own decision. If not, the effect includes
            the path through that decision. A decision that is the outcome is never held.
        panels: The number of panels to simulate.
        seed: A whole number from 0, which fixes the noise.
        draws: How many draws of the later job's noise each mean is taken over, from 2.

    Returns:
        A frame with a row for each pair. It has job k's panel, number and covariates. Above lag 0
        it also has job k's outcomes, and the later job's covariates and held decision as
        `future(name)`. Then come the effect as `truth`, and its `mc_error` over the draws, which is
        0 if the outcome's noise is additive.

    Raises:
        SpecificationError: If an argument or the system is invalid, the outcome is not finite, or
            the system has a column named `truth` or `mc_error`.
        DataError: If no simulated job is followed by another `lag` later.

    Example:
        >>> pairs = true_lag_effect("randomized-trial", outcome="y", lag=2, panels=3, seed=0)
        >>> pairs["truth"].round(10).unique().tolist()
        [0.1]
    """
    system = as_system(system)
    probe = LagContrast(outcome, lag, hold_decision, whole_number("draws", draws, 2))
    pairs = simulate_pairs(system, probe, panels, seed)
    table = pair_table(system, pairs, probe)
    if taken := {"truth", "mc_error"} & set(table):
        raise SpecificationError(f"The result needs the column name '{taken.pop()}'. Rename yours.")
    return table.assign(truth=pairs.effect, mc_error=pairs.mc_error)


def true_marginal_effect(
    system: System | ScenarioName,
    *,
    outcome: str,
    lag: int = 1,
    by: str | Sequence[str] = (),
    hold_decision: bool = True,
    panels: int = DEFAULT_PANELS,
    seed: int,
) -> pd.DataFrame:
    """The marginalized lag effect, which is the mean of `true_lag_effect` over pairs, given S_k.

    Args:
        system: A `System`, or a scenario's name.
        outcome: The name of one of the system's outcomes, or of its decision.
        lag: ℓ, from 0. It must be at least 1 if the outcome is the decision.
        by: S_k, as a discrete column of the table of `true_lag_effect`, such as "future(chf)", or
            a list of them. Positions are averaged over unless it holds the order column.
        hold_decision: Whether R_k holds the later job's own decision, as in `true_lag_effect`.
        panels: The number of panels to simulate. More give a smaller Monte Carlo error.
        seed: A whole number from 0, which fixes the noise.

    Returns:
        A frame with a row for each group, or one row without `by`. It has the columns of `by`,
        `truth`, its `mc_error` and the number of `pairs`. The error is NaN for a group that lies in
        one panel.

    Raises:
        SpecificationError: If an argument or the system is invalid, the outcome is not finite, or
            `by` names a column outside R_k or makes more than 1,000 groups.
        DataError: If no simulated job is followed by another `lag` later.
    """
    system = as_system(system)
    probe = LagContrast(outcome, lag, hold_decision, draws=1)
    pairs = simulate_pairs(system, probe, panels, seed)
    table = pair_table(system, pairs, probe)
    by = [by] if isinstance(by, str) else list(by)
    allowed = [name for name in table if name != system.panel_column]
    for name in by:
        if name not in allowed:
            raise SpecificationError(
                f"`by=` names '{name}', not in R_k.{suggestion(name, allowed)}"
            )
    return _means(pairs, table[by])


def true_total_effect(
    system: System | ScenarioName,
    *,
    outcome: str,
    lag: int = 1,
    panels: int = DEFAULT_PANELS,
    seed: int,
) -> pd.DataFrame:
    """The mean of Y_{k+ℓ}(1) − Y_{k+ℓ}(0) on shared noise, with nothing after A_k held.

    It covers the jobs k whose job k + ℓ comes under both decisions. It is not what `lag_effect`
    estimates if the decision moves the panel's length or an adjusted covariate.

    Args:
        system: A `System`, or a scenario's name.
        outcome: The name of one of the system's outcomes, or of its decision.
        lag: ℓ, from 0. It must be at least 1 if the outcome is the decision.
        panels: The number of panels to simulate. More give a smaller Monte Carlo error.
        seed: A whole number from 0, which fixes the noise.

    Returns:
        A frame with one row, of `truth`, its `mc_error` and the number of `pairs`.

    Raises:
        SpecificationError: If an argument or the system is invalid, or the outcome is not finite.
        DataError: If no simulated job is followed by another `lag` later.
    """
    pairs = simulate_pairs(as_system(system), TotalContrast(outcome, lag), panels, seed)
    return _means(pairs, pd.DataFrame())


def simulate_pairs(
    system: System, probe: LagContrast | TotalContrast, panels: int, seed: int
) -> SimulatedPairs:
    """The pairs of the table that `simulate` gives, each with its contrast."""
    if not isinstance(probe.outcome, str):
        raise SpecificationError(f"`outcome=` must be one column's name, not {probe.outcome!r}.")
    if whole_number("lag", probe.lag, 0) == 0 and probe.outcome == system.decision_column:
        raise SpecificationError("A decision has no effect on itself. Set `lag=` to 1 or more.")
    simulated = run_panels(system, keys_for(panels, seed, [0]), probe=probe)
    assert simulated.contrast is not None  # there was a probe
    defined, effect, mc_error = map(np.asarray, simulated.contrast)
    rows = np.flatnonzero(defined)
    if not len(rows):
        raise DataError(
            f"No simulated job is followed by another {probe.lag} later. Lower `lag=`, or raise "
            "`panels=` if such panels are rare."
        )
    if not np.isfinite(effect[rows]).all():
        raise SpecificationError(
            f"'{probe.outcome}' is NaN or infinite under one of the decisions, so it has no mean. "
            f"Check outcome() of {type(system).__name__}."
        )
    return SimulatedPairs(simulated, rows, effect[rows], mc_error[rows])


def pair_table(system: System, pairs: SimulatedPairs, probe: LagContrast) -> pd.DataFrame:
    """For each pair, the part of R_k that belongs to its two jobs."""
    table = job_table(system, pairs.simulated)
    jobs = pairs.simulated.jobs
    earlier_columns = [system.panel_column, system.order_column, *jobs.x]
    later_columns: list[str] = []
    if probe.lag > 0:
        earlier_columns += jobs.y
        later_columns += jobs.x
        if probe.holds_later_decision(system):
            later_columns.append(system.decision_column)
    earlier = table[earlier_columns].iloc[pairs.rows]
    later = table[later_columns].iloc[pairs.rows + probe.lag].rename(columns="future({})".format)
    return pd.concat([earlier.reset_index(drop=True), later.reset_index(drop=True)], axis=1)


def _means(pairs: SimulatedPairs, by: pd.DataFrame) -> pd.DataFrame:
    """Group means of the contrast, with errors that treat panels as the independent units."""
    grouped = by.shape[1] > 0
    group = np.zeros(len(pairs.rows), np.intp)
    if grouped:
        group = by.groupby(list(by), observed=True, dropna=False).ngroup().to_numpy()
    if group.max() >= _MOST_GROUPS:
        raise SpecificationError(
            f"`by=` makes {group.max() + 1:,} groups, so a column is probably continuous. Use "
            "true_projection with a flexible `effect=`, such as a spline."
        )
    count = np.bincount(group)
    mean = np.bincount(group, pairs.effect) / count
    panel_sums = pd.Series(pairs.effect - mean[group]).groupby([group, pairs.panel]).sum()
    squares = (panel_sums**2).groupby(level=0)
    # One panel says nothing of the spread between panels, so its error is NaN.
    variance = squares.sum() * squares.size() / (squares.size() - 1).replace(0, np.nan)
    result = pd.DataFrame({"truth": mean, "mc_error": np.sqrt(variance.to_numpy()) / count})
    if grouped:
        _, first_of_each = np.unique(group, return_index=True)
        labels = by.iloc[first_of_each].reset_index(drop=True)
        result = pd.concat([labels, result], axis=1)
    return result.assign(pairs=count)
