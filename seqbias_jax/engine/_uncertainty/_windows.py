"""Many separate samples, laid end to end in one set of rows, solved in one compiled program."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import seqbias_jax.engine._passes._kernels as kernels
from seqbias_jax.engine._passes._rows import chunk_size
from seqbias_jax.engine._passes._sample import Sample, map_passes, running
from seqbias_jax.engine._programs._compile import compiled
from seqbias_jax.engine._reading._trace import Theta
from seqbias_jax.engine._roots._newton import Status
from seqbias_jax.engine._roots._problem import Problem, TracedSystem, solve_stages
from seqbias_jax.engine._uncertainty._sandwich import deviations_by_shard


def solve_windows(problem: Problem, start: Theta, edges: np.ndarray) -> tuple[Any, Any, Any]:
    """The targets, their covariance and whether they were solved, for each window of rows.

    Window i is rows `edges[i]` to `edges[i + 1]`, and numbers its own units from 0. A doubtful
    root counts as not solved, since only a fit of its own can judge it.
    """
    sample = Sample(problem.resident, problem.constants)
    [rows] = sample.parts
    if rows.platform == "cpu":
        typical = 2 ** int(np.median(np.diff(edges))).bit_length()
        sample = sample._replace(parts=(replace(rows, chunk=min(rows.chunk, chunk_size(typical))),))
    with running():
        return jax.device_get(_solve(problem.system, problem.unit_slots, start, sample, edges))


@compiled(static=2)
def _solve(system: TracedSystem, slots: int, start: Theta, sample: Sample, edges: Any) -> Any:
    def one(sample: Sample, start: Theta, ends: Any) -> tuple[Theta, Any]:
        window = sample._replace(parts=(replace(sample.parts[0], start=ends[0], stop=ends[1]),))
        root, status, doubts = solve_stages(system, start, window, careful=False)
        deviations = deviations_by_shard(system, slots, [root], window)[0][0]
        solved = (status == Status.CONVERGED) & ~jnp.any(doubts)
        # A neighbour's root is a far better start than the first.
        following = jax.tree.map(lambda new, old: jnp.where(solved, new, old), root.theta, start)
        found = kernels.flatten(root.theta, system.targets), deviations.T @ deviations, solved
        return following, found

    windows = edges[:-1], edges[1:]
    if sample.parts[0].platform == "cpu":
        return lax.scan(partial(one, sample), start, windows)[1]
    return map_passes(sample, lambda narrow, ends: one(narrow, start, ends)[1], windows)
