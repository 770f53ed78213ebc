"""The sandwich, as each unit's share of the estimate's error.

A unit's *deviation* is −B⁻¹Uᵢ with B the summed Jacobian: its influence over n. The covariance
is the deviations' cross product, and so is the joint covariance of several fits.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from types import ModuleType
from typing import NamedTuple

import numpy as np

import seqbias_jax.engine._passes._kernels as kernels
from seqbias_jax._types import Array
from seqbias_jax.engine._passes._linear import invert
from seqbias_jax.engine._passes._many import for_each
from seqbias_jax.engine._passes._sample import (
    Sample,
    by_row,
    by_unit,
    on_host_or_compiled,
    running,
    sum_rows,
)
from seqbias_jax.engine._passes._spare import pinned
from seqbias_jax.engine._reading._trace import Theta, Traced
from seqbias_jax.engine._roots._problem import Problem, Root, TracedSystem
from seqbias_jax.engine._roots._wide import Widening


def target_rows(system: TracedSystem, roots: Sequence[Root], sample: Sample) -> list[Array]:
    """For each root, the targets' rows of B⁻¹, transposed, by back-substitution.

    B's blocks below the diagonal are never formed: a reverse pass applies them.
    """
    traced, xp = system.traced, sample.control.xp
    identity = np.eye(sum(traced.sizes))
    rows: list[Array] = [identity[:, traced.index(system.targets)]] * len(roots)
    for number, stage in reversed(list(enumerate(system.stages))):
        index = traced.index(stage)
        solved = [root.inverses[number].T @ x[index] for root, x in zip(roots, rows, strict=True)]
        rows = [_with_rows(xp, x, index, new) for x, new in zip(rows, solved, strict=True)]
        if earlier := traced.earlier(stage):
            cases = [
                (root.runtime_constants, root.theta, x)
                for root, x in zip(roots, solved, strict=True)
            ]
            carried = for_each(sum_rows, sample, (kernels.pullback, traced, stage, earlier), cases)
            place = identity[:, traced.index(earlier)]
            rows = [x - place @ part for x, part in zip(rows, carried, strict=True)]
    return rows


def _with_rows(xp: ModuleType, matrix: Array, index: np.ndarray, rows: Array) -> Array:
    """`matrix[index] = rows`, on a copy, in a way that both NumPy and JAX allow."""
    order = np.arange(len(matrix))
    order[index] = len(matrix) + np.arange(len(index))
    return xp.concatenate([matrix, rows])[order]


def influence_by_shard(
    system: TracedSystem, slots: int, roots: Sequence[Root], sample: Sample
) -> list[Array]:
    """For each root, (shards, unit slots, targets). The shards are to be added."""
    rows = target_rows(system, roots, sample)
    cases = [(root.runtime_constants, root.theta, -x) for root, x in zip(roots, rows, strict=True)]
    return for_each(partial(by_unit, slots), sample, (kernels.projected, system.traced), cases)


_influence = on_host_or_compiled(static=2)(influence_by_shard)


def influence(problem: Problem, roots: Sequence[Root]) -> list[np.ndarray]:
    """The targets' deviations, units × parameters, for roots that may share early stages."""
    if (widening := Widening.of(problem)) is None:
        by_shard = _influence(problem.system, problem.unit_slots, roots, problem.sample())
    else:
        wide_roots = widening.roots(roots)
        wide = _influence(widening.wide.system, problem.unit_slots, wide_roots, widening.sample)
        by_shard = [each[..., widening.real_targets] for each in wide]
    return [each[:, : problem.n_units].sum(axis=0) for each in by_shard]


@on_host_or_compiled(static=2)
def _slopes(system: TracedSystem, key: str, root: Root, sample: Sample) -> Array:
    moved = sum_rows(sample, (kernels.slope_in_constant, system.traced, key), root.theta)
    return -moved @ target_rows(system, [root], sample)[0]


def slopes(problem: Problem, root: Root, key: str) -> np.ndarray:
    """How the targets move with one given number, by the implicit function theorem."""
    return _slopes(problem.system, key, root, problem.sample(root.runtime_constants))


_target_rows = on_host_or_compiled(static=1)(target_rows)


def slopes_by_row(problem: Problem, root: Root, key: str) -> np.ndarray:
    """How the targets move with each row's own array `key`: this process's rows × targets."""
    sample = problem.sample(root.runtime_constants)
    [inverse_rows] = _target_rows(problem.system, [root], sample)
    kernel = kernels.slope_in_array, problem.system.traced, key
    with running():
        return by_row(sample, kernel, root.theta, -inverse_rows)


class Pieces(NamedTuple):
    """The sandwich's parts, for all p parameters of the flat θ."""

    jacobian: np.ndarray  # (p, p): B, summed over units
    sums: np.ndarray  # (units, p): Uᵢ
    inverse: np.ndarray  # (p, p): B⁻¹
    condition: float  # B's, as `invert` gives it


def stack_pieces(
    traced: Traced, slots: int, theta: Theta, sample: Sample
) -> tuple[Array, Array, Array, Array]:
    """`Pieces` as a program can make them, with the sums as (shards, unit slots, p)."""
    jacobian = sum_rows(sample, (kernels.jacobian, traced, traced.blocks, traced.blocks), theta)
    if sample.spare is not None:
        _, jacobian = pinned(sample.spare, (jacobian[0], jacobian))
    by_block = by_unit(slots, sample, (kernels.values_by_block, traced), theta)
    return jacobian, sample.control.xp.concatenate(by_block, axis=-1), *invert(jacobian)


_pieces = on_host_or_compiled(static=2)(stack_pieces)


def pieces(
    problem: Problem, theta: Theta, runtime_constants: Mapping[str, Array] | None = None
) -> Pieces:
    """The whole sandwich at θ. For the targets alone, `deviations` costs less."""
    traced, sample = problem.system.traced, problem.sample(runtime_constants)
    jacobian, by_shard, inverse, condition = _pieces(traced, problem.unit_slots, theta, sample)
    return Pieces(jacobian, by_shard[:, : problem.n_units].sum(axis=0), inverse, condition)
