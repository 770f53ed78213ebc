"""The sandwich covariance of M-estimation (Z-estimation), by way of the influence function.

Unit i's influence function is −B⁻¹Uᵢ, where B is the mean Jacobian. Inside the package, `influence`
is that divided by n: the unit's share of the estimate's error. Its cross product is the covariance,
and that of several fits side by side is their joint covariance.

Each unit's sum Uᵢ and Jacobian Bᵢ are here too, for the corrections and the replicates.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Generic, TypeVar, cast

import jax
import numpy as np

import seqbias_jax.engine._passes._kernels as kernels
from seqbias_jax._types import Array
from seqbias_jax.engine._passes._arithmetic import invert
from seqbias_jax.engine._passes._padding import pinned
from seqbias_jax.engine._passes._sample import (
    Sample,
    by_chosen_unit,
    by_row,
    by_unit,
    for_each,
    on_host_or_compiled,
    running,
    sum_rows,
)
from seqbias_jax.engine._reading._form import FLOAT_BYTES
from seqbias_jax.engine._reading._structure import Stage
from seqbias_jax.engine._reading._trace import Theta, Traced
from seqbias_jax.engine._roots._padded_problem import Padding
from seqbias_jax.engine._roots._problem import Problem, Root, TracedSystem
from seqbias_jax.engine._roots._thresholds import MOST_DISAGREEMENT

ArrayT = TypeVar("ArrayT", np.ndarray, jax.Array)  # the host's arrays, or a program's


def covariance(influence: ArrayT, counts: Array | None = None) -> ArrayT:
    """From `influence`, units × parameters. `counts` are a replicate's weights of the units."""
    return influence.T @ (influence if counts is None else influence * counts[:, None])


def standard_errors(influence: np.ndarray) -> np.ndarray:
    """The square roots of the diagonal of `covariance`, without forming it."""
    return np.sqrt(np.einsum("ij,ij->j", influence, influence))


@dataclass(frozen=True)
class Sandwich(Generic[ArrayT]):
    """The parts of the sandwich, for all p parameters of the flat θ."""

    jacobian: ArrayT  # (p, p): summed over units
    sums: ArrayT  # (units, p): Uᵢ
    inverse: ArrayT  # (p, p): of the Jacobian
    condition: ArrayT  # (): the Jacobian's condition number, as `invert` gives it
    influence: ArrayT  # (units, p)

    @classmethod
    def of(cls, jacobian: ArrayT, sums: ArrayT) -> "Sandwich[ArrayT]":
        inverse, condition = cast("tuple[ArrayT, ArrayT]", invert(jacobian))
        return cls(jacobian, sums, inverse, condition, -sums @ inverse.T)

    def bread(self, n_units: ArrayT | int) -> ArrayT:
        return self.jacobian / n_units

    def meat(self, n_units: ArrayT | int) -> ArrayT:
        return covariance(self.sums) / n_units

    def reparametrised(self, to_user: ArrayT, from_user: ArrayT) -> "Sandwich[ArrayT]":
        """For the parameters `to_user @ θ`. Their equations change by the inverse transpose."""
        return Sandwich(
            from_user.T @ self.jacobian @ from_user,
            self.sums @ from_user,
            to_user @ self.inverse @ to_user.T,
            self.condition,
            self.influence @ to_user.T,
        )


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
    """For each root, the targets' influence function over n, as units × targets.

    Work on the early stages that the roots share is done once.
    """
    if (padding := Padding.of(problem)) is None:
        by_shard = _influence(problem.system, problem.unit_slots, roots, problem.sample())
    else:
        padded_roots = padding.roots(roots)
        padded = _influence(padding.padded.system, problem.unit_slots, padded_roots, padding.sample)
        by_shard = [each[..., padding.real_targets] for each in padded]
    return [each[:, : problem.n_units].sum(axis=0) for each in by_shard]


@on_host_or_compiled(static=2)
def _slopes(system: TracedSystem, key: str, root: Root, sample: Sample) -> Array:
    moved = sum_rows(sample, (kernels.slope_in_constant, system.traced, key), root.theta)
    return -moved @ target_rows(system, [root], sample)[0]


def slopes(problem: Problem, root: Root, key: str) -> np.ndarray:
    """The targets' derivatives in a scalar runtime constant, by the implicit function theorem."""
    return _slopes(problem.system, key, root, problem.sample(root.runtime_constants))


_target_rows = on_host_or_compiled(static=1)(target_rows)


def slopes_by_row(problem: Problem, root: Root, key: str) -> np.ndarray:
    """The targets' derivatives in each row's array `key`, as this process's rows × targets."""
    sample = problem.sample(root.runtime_constants)
    [inverse_rows] = _target_rows(problem.system, [root], sample)
    kernel = kernels.slope_in_array, problem.system.traced, key
    with running():
        return by_row(sample, kernel, root.theta, -inverse_rows)


def jacobian_and_sums(
    traced: Traced, slots: int, theta: Theta, sample: Sample
) -> tuple[Array, Array]:
    """What `Sandwich.of` takes, but with the sums as (shards, unit slots, p)."""
    jacobian = sum_rows(sample, (kernels.jacobian, traced, traced.blocks, traced.blocks), theta)
    if sample.padding is not None:
        _, jacobian = pinned(sample.padding, (jacobian[0], jacobian))
    by_block = by_unit(slots, sample, (kernels.values_by_block, traced), theta)
    return jacobian, sample.control.xp.concatenate(by_block, axis=-1)


_jacobian_and_sums = on_host_or_compiled(static=2)(jacobian_and_sums)


def whole_sandwich(
    problem: Problem, theta: Theta, runtime_constants: Mapping[str, Array] | None = None
) -> Sandwich[np.ndarray]:
    """At θ, in NumPy's arrays. For the targets alone, `influence` costs less."""
    traced, sample = problem.system.traced, problem.sample(runtime_constants)
    jacobian, by_shard = _jacobian_and_sums(traced, problem.unit_slots, theta, sample)
    with running():
        return Sandwich.of(jacobian, by_shard[:, : problem.n_units].sum(axis=0))


def passes_disagree(problem: Problem, influence: np.ndarray) -> bool:
    """Whether the sandwich's pass put rows on another side of a threshold than Newton's did.

    If both saw the same equations, the influence sums to 0 at the root.
    """
    if problem.penalised or not problem.system.traced.has_rounded_step:
        return False  # under a penalty it does not sum to 0, and so shows nothing
    allowed = MOST_DISAGREEMENT * standard_errors(influence)
    return bool((np.abs(influence.sum(axis=0)) > allowed).any())


_MEMORY = 2**25  # bytes of Jacobians at a time
# Units at a time. A CPU takes them in turn, and an accelerator together.
_MOST_ON_CPU = 256
_MOST_ON_ACCELERATOR = 4096


@on_host_or_compiled(static=2)
def _sums(traced: Traced, slots: int, theta: Theta, sample: Sample) -> Array:
    return by_unit(slots, sample, (kernels.values, traced, traced.blocks), theta)


@on_host_or_compiled(static=2)
def _jacobians(traced: Traced, blocks: Stage, units: Array, theta: Theta, sample: Sample) -> Array:
    return by_chosen_unit(sample, units, (kernels.jacobian, traced, blocks, blocks), theta)


def unit_sums(problem: Problem, root: Root) -> np.ndarray:
    """Uᵢ, as units × equations."""
    sample = problem.sample(root.runtime_constants)
    sums = _sums(problem.system.traced, problem.unit_slots, root.theta, sample)
    return sums[:, : problem.n_units].sum(axis=0)


def unit_jacobians(
    problem: Problem, root: Root, blocks: Stage, with_penalty: bool = False
) -> Iterator[tuple[slice, np.ndarray]]:
    """Bᵢ for some blocks, a bounded number of units at a time: which, and their (units, p, p)."""
    count = problem.n_counted if with_penalty else problem.n_units
    traced, sample = problem.system.traced, problem.sample(root.runtime_constants)
    on_cpu = problem.placement.platform == "cpu"
    most = _MOST_ON_CPU if on_cpu else min(_MOST_ON_ACCELERATOR, problem.unit_slots)
    unit_bytes = FLOAT_BYTES * len(traced.index(blocks)) ** 2
    width = int(np.clip(_MEMORY // unit_bytes, 1, most))
    for first in range(0, count, width):
        by_shard = _jacobians(traced, blocks, np.arange(first, first + width), root.theta, sample)
        last = min(first + width, count)
        yield slice(first, last), by_shard[:, : last - first].sum(axis=0)
