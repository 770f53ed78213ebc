"""True effects: the lag effect, its marginal means, its projection, and the total effect.

R_k is every parent of Y_{k+ℓ} but A_k: the history, X_k and Y_k, the jobs in between, X_{k+ℓ},
and A_{k+ℓ} unless that is the outcome or `hold_decision=False`. A panel's unrecorded draws from
`System.start` are held too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from seqbias_jax._arguments import whole_number
from seqbias_jax._errors import DataError, SpecificationError, suggestion
from seqbias_jax.simulation._batches import SimulatedJobs, run_panels
from seqbias_jax.simulation._contrasts import LagContrast, TotalContrast
from seqbias_jax.simulation._scenarios import ScenarioName, as_system
from seqbias_jax.simulation._system import System
from seqbias_jax.simulation._tables import job_table, keys_for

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

    R_k is every parent of the later outcome but A_k. With `hold_decision=False` it leaves out the
    later job's own decision, so the effect includes the path through that decision.

    A row holds job k's columns, job k + ℓ's as `future(name)`, the effect as `truth`, and its
    `mc_error` over `draws` draws of the outcome's noise, which is 0 if that noise is additive.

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
    """The marginalized lag effect: the mean of `true_lag_effect` over pairs, given S_k.

    `by` names S_k, as discrete columns of that table, such as "future(chf)". Positions are pooled
    unless it holds the order column. Returns those columns, `truth`, `mc_error` and `pairs`.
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
    estimates if the decision moves K or an adjusted covariate. Returns one row of `truth`,
    `mc_error` and `pairs`.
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
