"""Solving the whole stack again under other unit weights: the bootstrap and the jackknife.

No data are copied. Replicates are solved in batches, by quasi-Newton steps. One that does not
converge, or ends far from where its first step pointed, is solved alone by damped Newton and must
pass its test of a root. On a CPU the host takes the steps and only a batch's passes are compiled;
on other devices each stage is one program.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

import seqbias_jax.engine._passes._kernels as kernels
from seqbias_jax._errors import SpecificationError
from seqbias_jax._runtime.threads import overlapped
from seqbias_jax._types import Array
from seqbias_jax.engine._passes._rows import Rows, affordable, lengthened
from seqbias_jax.engine._passes._sample import (
    AXIS,
    OnHost,
    Part,
    Sample,
    StageEquations,
    StaticCall,
    rechunked,
    running,
    select,
    with_runtime_constants,
)
from seqbias_jax.engine._programs._compile import compiled
from seqbias_jax.engine._reading._form import FLOAT_BYTES
from seqbias_jax.engine._reading._structure import Stage
from seqbias_jax.engine._roots._false_roots import degenerate
from seqbias_jax.engine._roots._newton import ReplicateRidge
from seqbias_jax.engine._roots._problem import Problem, Root
from seqbias_jax.engine._roots._starts import maximise
from seqbias_jax.engine._roots._thresholds import MOST_DISAGREEMENT, THRESHOLD_MESSAGE
from seqbias_jax.engine._uncertainty._batch import (
    Base,
    Batch,
    Progress,
    StageEnd,
    covariances,
    orthonormalise_batch,
    solve_alone,
    solve_batch,
)
from seqbias_jax.engine._uncertainty._sandwich import (
    standard_errors,
    unit_jacobians,
    unit_sums,
    whole_sandwich,
)

# This multiple of the full sample's Jacobian is added to a replicate's, which then stays invertible
# even if it leaves out all the units that inform some parameter.
_RIDGE = 1e-8
_LEAST_SCALE = 1e-8  # of a parameter's size, so that an exact fit's tolerance is not zero
_BATCH = 64  # the most replicates that a device solves together
# If Newton fails, it follows the root through these shares of the way from the fit's weights to the
# replicate's. They crowd near 1, since roots move fastest as a weight nears zero.
_PATH = (0.3, 0.6, 0.8, 0.9, 0.96, 0.99, 1.0)
_MEMORY = 2**27  # bytes, for a batch's weights and for the stored unit Jacobians

ReplicateWeights = Callable[[int], np.ndarray]  # each unit's weight, from a replicate's number
Advance = Callable[[int], object]  # is told how many more replicates are done
SolvedBatches = dict[range, list[StageEnd]]  # one stage's, by the numbers of their replicates


class Replicator:
    """Solves replicates of one fit, or of several `roots` that differ only in a linear last stage.

    `tolerance` is the error allowed, in standard errors. `shared` holds, for any stage that other
    fits have too, a dict in which they all keep its solved batches.
    """

    def __init__(
        self,
        problem: Problem,
        roots: Sequence[Root],
        tolerance: float,
        shared: Mapping[Stage, SolvedBatches] | None = None,
    ) -> None:
        self.problem = problem
        self.roots = roots
        self.tolerance = tolerance
        self._shared = shared or {}
        self._bases: dict[int, Base] = {}  # by the stage's number
        # For each root: its units' sums, and each stage's ridge.
        self._sums: list[np.ndarray] = []
        self._ridges: list[list[ReplicateRidge]] = []
        for root in roots:
            sums, errors = self._sums_and_errors(root)
            if problem.penalised:  # at a root, the penalty's sum is minus that of the units
                sums = np.vstack([sums, -sums.sum(axis=0)])
            self._sums.append(sums)
            self._ridges.append(self._stage_ridges(root, sums, errors))

        placement = problem.placement
        # Devices share out the replicates, so each needs all rows, unless they are streamed.
        has_all_rows = placement.memory is None and not placement.distributed
        self.mesh = placement.mesh if has_all_rows else None
        self.batch_size = 1
        self.sample = problem.sample(roots[0].runtime_constants)  # for taking steps
        self.resident = self.sample  # for work that is compiled whole if it can be, even on a CPU
        if problem.resident is not None:
            self._prepare_batches(problem.resident)

    def _prepare_batches(self, parts: tuple[Part, ...]) -> None:
        """Choose a batch's size, and give the samples the chunks that suit it."""
        problem, placement = self.problem, self.problem.placement
        per_device = int(np.clip(_MEMORY // (FLOAT_BYTES * problem.unit_slots), 1, _BATCH))
        self.batch_size = per_device
        if self.mesh is not None:
            self.batch_size *= self.mesh.size
            parts = placement.on_each_device(tuple(problem.chunked))
        chunked = partial(self._chunked_for_batch, per_device)
        self.resident = self.sample = rechunked(self.sample._replace(parts=parts), chunked)
        if placement.in_memory:
            blocks = self.resident.parts
            assert isinstance(blocks, tuple)
            self.sample = self.resident._replace(parts=OnHost(blocks.__iter__, placement.gather))

    def _chunked_for_batch(self, size: int, rows: Rows) -> Rows:
        row_bytes = self.problem.system.traced.row_bytes(rows.data)
        # A batch's products keep no row of data for each replicate, so this errs on the safe side.
        longest = affordable(max(size * len(self.roots) * row_bytes.values, row_bytes.jacobian))
        sharded = np.ndim(rows.start) > 0  # its unused rows cover no longer chunk
        return replace(rows, chunk=min((rows if sharded else lengthened(rows)).chunk, longest))

    def _sums_and_errors(self, root: Root) -> tuple[np.ndarray, np.ndarray]:
        """The units' sums, and the whole stack's standard errors if steps need them as a scale.

        A stage such as a contrast of earlier parameters has no spread in its own terms, and so does
        need them. Otherwise they are zeros. They are zeros too if a stage is orthonormalised, since
        its errors in the whole stack would mostly measure the movement of its basis.
        """
        system, traced = self.problem.system, self.problem.system.traced
        if system.orthonormalise is None and any(
            traced.earlier(stage) and not (traced.is_affine(stage) and traced.reads_data(stage))
            for stage in system.stages
        ):
            whole = whole_sandwich(self.problem, root.theta, root.runtime_constants)
            return whole.sums, standard_errors(whole.influence)
        return unit_sums(self.problem, root), np.zeros(sum(traced.sizes))

    def _stage_ridges(
        self, root: Root, sums: np.ndarray, errors: np.ndarray
    ) -> list[ReplicateRidge]:
        system = self.problem.system
        ridges = []
        for stage, inverse in zip(system.stages, root.inverses, strict=True):
            index = system.traced.index(stage)
            scale = np.maximum(standard_errors(sums[:, index] @ inverse.T), errors[index])
            scale += _LEAST_SCALE * np.abs(kernels.flatten(root.theta, stage))
            matrix = _RIDGE * np.linalg.inv(inverse)
            ridges.append(ReplicateRidge(matrix, np.where(scale > 0, scale, 1.0)))
        return ridges

    def _base(self, number: int, count: int) -> Base:
        """The stage of that number, at the first `count` roots."""
        if number in self._bases:
            return self._bases[number]
        problem = self.problem
        stage = problem.system.stages[number]
        index = problem.system.traced.index(stage)
        jacobians = None
        if FLOAT_BYTES * problem.unit_slots * len(index) ** 2 <= _MEMORY:
            groups = unit_jacobians(problem, self.roots[0], stage, with_penalty=True)
            by_unit = np.concatenate([group for _, group in groups])
            jacobians = self._with_unused_rows(by_unit.reshape(len(by_unit), -1))
        base = Base(
            ridges=[ridges[number] for ridges in self._ridges[:count]],
            sums=[self._with_unused_rows(sums[:, index]) for sums in self._sums[:count]],
            jacobians=jacobians,
        )
        if not isinstance(self.sample.parts, OnHost):
            base = problem.placement.on_each_device(base)
        self._bases[number] = base
        return base

    def _with_unused_rows(self, by_unit: np.ndarray) -> np.ndarray:
        """Add rows of zeros, up to a length that other data share, if a program will read it."""
        length = len(by_unit) if isinstance(self.sample.parts, OnHost) else self.problem.unit_slots
        return np.pad(by_unit, [(0, length - len(by_unit)), (0, 0)])

    def _batches(self, count: int) -> list[range]:
        """The numbers of each batch's replicates."""
        size = self.batch_size
        return [range(first, min(first + size, count)) for first in range(0, count, size)]

    def _weights(self, weights: ReplicateWeights, numbers: range) -> np.ndarray:
        """(batch size, unit slots). A short batch is filled with the fit's own weights."""
        batch = np.zeros((self.batch_size, self.problem.unit_slots))
        batch[:, : self.problem.n_counted] = 1
        for i, number in enumerate(numbers):
            batch[i, : self.problem.n_units] = weights(number)
        return batch

    def solve(self, weights: ReplicateWeights, count: int, advance: Advance) -> list[Batch]:
        """For each root, the replicates under `weights(0)` to `weights(count - 1)`."""

        def solve(numbers: range) -> list[Batch]:
            with running():
                return self._solve_batch(self._weights(weights, numbers), numbers)

        if self.problem.system.traced.has_rounded_step:
            self._check_against_the_fit()
        results = []
        for by_root in overlapped(solve, self._batches(count), self.problem.placement.is_default):
            results.append(by_root)
            advance(sum(len(batch.solved) for batch in by_root))
        return jax.tree.map(lambda *x: np.concatenate(x), *results)

    def _check_against_the_fit(self) -> None:
        """A replicate in which every unit counts once must have the fit's own root."""
        system = self.problem.system
        numbers = range(-1, 0)  # no real replicate's, since shared batches are kept by number
        with running():
            by_root = self._solve_batch(self._weights(lambda _: np.ones(1), numbers), numbers)
        for root, ridges, replicate in zip(self.roots, self._ridges, by_root, strict=True):
            for stage, ridge in zip(system.stages, ridges, strict=True):
                moved = kernels.flatten(replicate.theta, stage) - kernels.flatten(root.theta, stage)
                if (np.abs(moved) > MOST_DISAGREEMENT * ridge.scale)[system.is_target(stage)].any():
                    raise SpecificationError(THRESHOLD_MESSAGE)

    def _solve_batch(self, weights: np.ndarray, numbers: range) -> list[Batch]:
        """For each root, one batch's replicates."""
        system = self.problem.system
        start = self.roots[0].theta
        progress = Progress({}, {}, weights)
        solved = np.ones(len(weights), bool)
        for i, stage in enumerate(system.stages):
            if system.orthonormalise is not None and i == system.orthonormalised_stage:
                runtime = self._run((orthonormalise_batch, system), progress, start, self.resident)
                progress = progress._replace(runtime=runtime)
            by_root = [
                (progress.with_stage(start, stage, end.x), solved & end.solved)
                for end in self._stage_ends(i, progress, numbers)
            ]
            progress, solved = by_root[0]  # there are others only after the last stage
        return [
            self._finished(which, progress, solved, len(numbers))
            for which, (progress, solved) in enumerate(by_root)
        ]

    def _stage_ends(self, number: int, progress: Progress, numbers: range) -> list[StageEnd]:
        """Solve the stage of that number, unless another fit has. Only the last has many roots."""
        system = self.problem.system
        stage = system.stages[number]
        kept = self._shared.get(stage, {})
        if numbers not in kept:
            roots = self.roots if number == len(system.stages) - 1 else self.roots[:1]
            common = roots, self.sample, self._base(number, len(roots)), self.tolerance
            kept[numbers] = self._run((solve_batch, system, stage), progress, *common)
        return kept[numbers]

    def _run(self, call: StaticCall, batch: object, *common: object) -> Any:
        """`function(*static, batch, *common)`: on the host if its sample is, or else compiled."""
        if any(isinstance(x, Sample) and isinstance(x.parts, OnHost) for x in common):
            function, *static = call
            return function(*static, batch, *common)
        return jax.device_get(_over_devices(call, self.mesh, batch, common))

    def _finished(self, which: int, progress: Progress, solved: np.ndarray, size: int) -> Batch:
        """One root's first `size` replicates, once Newton has tried those that are not solved."""
        root = self.roots[which]

        def repeated(x: Array) -> np.ndarray:
            return np.broadcast_to(x, (len(solved), *np.shape(x)))

        theta = [progress.blocks.get(b, repeated(block)) for b, block in enumerate(root.theta)]
        runtime = jax.tree.map(repeated, root.runtime_constants)
        if progress.runtime:
            runtime |= progress.runtime
        # Copies, which can be written to.
        batch = jax.tree.map(lambda x: np.array(x[:size]), Batch(theta, runtime, solved))
        for i in np.flatnonzero(~batch.solved):
            alone = self._alone(which, progress.weights[i])
            for column, value in zip(jax.tree.leaves(batch), jax.tree.leaves(alone), strict=True):
                column[i] = value
        if self.problem.bounds is not None:
            lower, upper = self.problem.bounds
            flat = np.hstack([block.reshape(size, -1) for block in batch.theta])
            batch.solved[:] &= ((lower < flat) & (flat < upper)).all(axis=1)
        return batch

    def _alone(self, which: int, weight: Array) -> Batch:
        """One replicate by Newton, from the full sample's root or, if that fails, along `_PATH`."""
        system = self.problem.system
        fit = self.roots[which]
        sample = with_runtime_constants(self.sample, fit.runtime_constants)
        ridges = self._ridges[which]

        start = fit.theta
        for stage, inverse in zip(system.stages, fit.inverses, strict=True):
            if stage in system.maximised:
                weighted = sample._replace(weights=weight)
                equations = StageEquations(system.traced, stage, start, weighted)
                start = equations.whole(maximise(equations, inverse))
        root, solved, doubtful = solve_alone(system, weight, start, sample, ridges)
        if not solved and not all(map(system.traced.is_affine, system.stages)):
            root = fit
            fit_weight = np.arange(len(weight)) < self.problem.n_counted
            for share in _PATH:
                between = share * weight + (1 - share) * fit_weight
                root, solved, doubtful = solve_alone(system, between, root.theta, sample, ridges)
                if not solved:
                    break

        sample = with_runtime_constants(self.sample, root.runtime_constants)
        sample = sample._replace(weights=weight)
        for stage, inverse, in_doubt in zip(system.stages, root.inverses, doubtful, strict=True):
            if solved and in_doubt:
                equations = StageEquations(system.traced, stage, root.theta, sample)
                solved = degenerate(equations, equations.flat(root.theta), inverse) is None
        return Batch(root.theta, root.runtime_constants, solved)

    def covariances(
        self, which: int, weights: ReplicateWeights, replicates: Batch, advance: Advance
    ) -> np.ndarray:
        """Each replicate's own sandwich covariance of the targets, for one of the roots."""
        call = covariances, self.problem.system
        is_data = np.arange(self.problem.unit_slots) < self.problem.n_units
        results = []
        for numbers in self._batches(len(replicates.solved)):
            # A short batch repeats its last replicate.
            filled = np.minimum(numbers.start + np.arange(self.batch_size), numbers.stop - 1)
            batch = self._weights(weights, numbers), select(replicates, filled)
            with running():
                of_batch = self._run(call, batch, self.resident, self._ridges[which], is_data)
            results.append(of_batch[: len(numbers)])
            advance(len(numbers))
        return np.concatenate(results)


@compiled(static=2)
def _over_devices(
    call: StaticCall, mesh: Mesh | None, batch: object, common: Sequence[object]
) -> object:
    """Each device takes its share of the batch, and all of what is `common`."""
    function, *static = call

    def local(batch: object, common: Sequence[object]) -> object:
        return function(*static, batch, *common)

    if mesh is None:
        return local(batch, common)
    split, whole = PartitionSpec(AXIS), PartitionSpec()
    sharded = jax.shard_map(
        local, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False
    )
    return sharded(batch, common)
