"""Many separate samples, laid end to end in one set of rows, solved in one compiled program."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import seqbias_jax.engine._passes._kernels as kernels
from seqbias_jax._types import Array
from seqbias_jax.engine._passes._rows import Rows, chunk_size
from seqbias_jax.engine._passes._sample import Sample, map_passes, rechunked, running
from seqbias_jax.engine._programs._compile import compiled
from seqbias_jax.engine._reading._trace import Theta
from seqbias_jax.engine._roots._newton import Status
from seqbias_jax.engine._roots._problem import Problem, TracedSystem, solve_stages
from seqbias_jax.engine._uncertainty._sandwich import covariance, influence_by_shard

_Ends = tuple[jax.Array, jax.Array]  # a sample's first row, and the row after its last
_Estimate = tuple[Array, Array, Array]  # the targets, their covariance, and whether it was solved


def solve_many_samples(
    problem: Problem, start: Theta, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The targets, their covariance and whether they were solved, for each sample.

    Sample i is rows `edges[i]` to `edges[i + 1]`, and numbers its own units from 0. A doubtful
    root counts as not solved, since only `find_roots` can test it.
    """
    assert problem.resident is not None
    sample = Sample(problem.resident, problem.constants)
    if problem.placement.platform == "cpu":
        # The chunks that a typical sample would have alone.
        longest = chunk_size(2 ** int(np.median(np.diff(edges))).bit_length())
        sample = rechunked(sample, lambda rows: replace(rows, chunk=min(rows.chunk, longest)))
    with running():
        return jax.device_get(_solve(problem.system, problem.unit_slots, start, sample, edges))


def _only_rows(sample: Sample) -> Rows:
    """The rows of all the samples, which must be packed and on one device."""
    assert isinstance(sample.parts, tuple)
    [rows] = sample.parts
    assert isinstance(rows, Rows)
    return rows


@compiled(static=2)
def _solve(
    system: TracedSystem, slots: int, start: Theta, sample: Sample, edges: jax.Array
) -> _Estimate:
    def one(sample: Sample, start: Theta, ends: _Ends) -> tuple[Theta, _Estimate]:
        """The start for the next sample, and this one's estimate."""
        single = sample._replace(parts=(replace(_only_rows(sample), start=ends[0], stop=ends[1]),))
        root, status, doubtful = solve_stages(system, start, single, careful=False)
        [by_shard] = influence_by_shard(system, slots, [root], single)
        influence = by_shard[0]
        solved = (status == Status.CONVERGED) & ~jnp.any(doubtful)
        # The last sample's root is a far better start than the one that was given.
        following = jax.tree.map(lambda new, old: jnp.where(solved, new, old), root.theta, start)
        targets = kernels.flatten(root.theta, system.targets)
        return following, (targets, covariance(influence), solved)

    all_ends = edges[:-1], edges[1:]
    if _only_rows(sample).platform == "cpu":
        return lax.scan(partial(one, sample), start, all_ends)[1]
    return map_passes(sample, lambda narrow, ends: one(narrow, start, ends)[1], all_ends)
