"""Solving the whole stack again under other unit weights: the bootstrap and the jackknife.

No data are copied. Replicates are solved in batches, and any that strays or does not converge so is
solved alone by damped Newton, whose test of a root it must then pass. On a CPU the host takes the
steps and only a batch's passes are compiled; on other devices each stage is one program.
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
from seqbias_jax._threads import overlapped
from seqbias_jax.engine._passes._rows import Rows, affordable, lengthened
from seqbias_jax.engine._passes._sample import AXIS, Hosted, Sample, rechunked, running
from seqbias_jax.engine._passes._stage_passes import Passes
from seqbias_jax.engine._programs._compile import compiled
from seqbias_jax.engine._reading._structure import Stage
from seqbias_jax.engine._reading._trace import Theta
from seqbias_jax.engine._roots._false_roots import degenerate
from seqbias_jax.engine._roots._newton import Guide
from seqbias_jax.engine._roots._problem import Problem, Root, with_given
from seqbias_jax.engine._roots._thresholds import MOST_DISAGREEMENT, UNSETTLED
from seqbias_jax.engine._uncertainty._batch import (
    Base,
    Batch,
    Progress,
    covariances,
    rebase_batch,
    solve_alone,
    solve_batch,
)
from seqbias_jax.engine._uncertainty._sandwich import pieces
from seqbias_jax.engine._uncertainty._units import unit_jacobians, unit_sums

_RIDGE = 1e-8
_BATCH = 64
_PATH = (0.3, 0.6, 0.8, 0.9, 0.96, 0.99, 1.0)  # roots move fastest as a weight nears zero
_MEMORY = 2**27  # bytes, for a batch's weights and for the stored unit Jacobians


ReplicateWeights = Callable[[int], np.ndarray]
Advance = Callable[[int], Any]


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
        shared: Mapping[Stage, dict[Any, Any]] | None = None,
    ) -> None:
        self.problem, self.roots, self.tolerance = problem, roots, tolerance
        self._shared, self._bases = shared or {}, {}  # type: ignore[var-annotated]
        placement, self.sample = problem.placement, problem.sample(roots[0].given)
        self._guides, self._sums = zip(*map(self._guide, roots), strict=True)
        # Devices share out the replicates, so each needs all rows, unless they are streamed.
        self.mesh = (
            placement.mesh if placement.memory is None and not placement.distributed else None
        )
        self.batch, self.resident = 1, self.sample
        if problem.resident is not None:
            each = int(np.clip(_MEMORY // (8 * problem.unit_slots), 1, _BATCH))
            self.batch = each * (1 if self.mesh is None else self.mesh.size)
            parts = (
                placement.on_each_device(tuple(problem.chunked)) if self.mesh else problem.resident
            )
            self.resident = rechunked(
                self.sample._replace(parts=parts), partial(self._for_a_batch, each)
            )
            hosted = Hosted(partial(iter, self.resident.parts), placement.gather)
            self.sample = (
                self.resident._replace(parts=hosted) if placement.in_memory else self.resident
            )

    def _for_a_batch(self, size: int, rows: Rows) -> Rows:
        traced = self.problem.system.traced
        values, jacobian = traced.row_bytes[traced.form_of(rows.data)]
        # A batch's products keep no row of data for each replicate, so this errs on the safe side.
        longest = affordable(max(size * len(self.roots) * values, jacobian))
        sharded = np.ndim(rows.start) > 0  # a shard's slots are filled only for its own chunks
        return replace(rows, chunk=min((rows if sharded else lengthened(rows)).chunk, longest))

    def _guide(self, root: Root) -> tuple[list[Guide], np.ndarray]:
        """Each stage's guide, and the units' sums."""
        system, (sums, errors), guides = self.problem.system, self._spreads(root), []
        for stage, inverse in zip(system.stages, root.inverses, strict=True):
            index = system.traced.index(stage)
            scale = np.maximum(np.linalg.norm(sums[:, index] @ inverse.T, axis=0), errors[index])
            scale += 1e-8 * np.abs(kernels.flatten(root.theta, stage))
            guides.append(Guide(_RIDGE * np.linalg.inv(inverse), np.where(scale > 0, scale, 1.0)))
        return guides, sums

    def _base(self, number: int, count: int) -> Base:
        """A stage at the first `count` roots."""
        if number not in self._bases:
            problem, stage = self.problem, self.problem.system.stages[number]
            index, jacobians = problem.system.traced.index(stage), None
            if 8 * problem.unit_slots * len(index) ** 2 <= _MEMORY:
                each = [block for _, block in unit_jacobians(problem, self.roots[0], stage)]
                jacobians = self._padded(np.concatenate(each).reshape(problem.n_units, -1))
            sums = [self._padded(own[:, index]) for own in self._sums[:count]]
            base = Base([guides[number] for guides in self._guides[:count]], sums, jacobians)
            hosted = isinstance(self.sample.parts, Hosted)
            self._bases[number] = base if hosted else problem.placement.on_each_device(base)
        return self._bases[number]

    def _spreads(self, root: Root) -> tuple[np.ndarray, np.ndarray]:
        """The units' sums, and the whole stack's standard errors if a stage's own will not do.

        A contrast has no spread of its own. A rebased stage's would be swamped by its basis's.
        """
        system, traced = self.problem.system, self.problem.system.traced
        if system.rebase is None and any(
            traced.earlier(stage) and not (traced.is_affine(stage) and traced.reads_data(stage))
            for stage in system.stages
        ):
            _, sums, inverse, _ = pieces(self.problem, root.theta, root.given)
            return sums, np.linalg.norm(sums @ inverse.T, axis=0)
        return unit_sums(self.problem, root), np.zeros(sum(traced.sizes))

    def _padded(self, by_unit: np.ndarray) -> np.ndarray:
        """To a length that other data share, if a program will be compiled for it."""
        spare = (
            0 if isinstance(self.sample.parts, Hosted) else self.problem.unit_slots - len(by_unit)
        )
        return np.pad(by_unit, [(0, spare), (0, 0)])

    def _batches(self, count: int) -> list[range]:
        return [range(count)[first : first + self.batch] for first in range(0, count, self.batch)]

    def _weights(self, weights: ReplicateWeights, numbers: range) -> np.ndarray:
        batch = np.zeros((self.batch, self.problem.unit_slots))
        batch[:, : self.problem.n_units] = 1
        for i, number in enumerate(numbers):
            batch[i, : self.problem.n_units] = weights(number)
        return batch

    def solve(self, weights: ReplicateWeights, count: int, advance: Advance) -> list[Batch]:
        """For each root, those under `weights(0)` to `weights(count - 1)`."""

        def solve(numbers: range) -> list[Batch]:
            with running():
                return self._solve_batch(self._weights(weights, numbers), numbers)

        if self.problem.system.traced.has_rounded_step:
            self._check_against_the_fit()
        results, together = [], self.problem.placement.is_default
        for found in overlapped(solve, self._batches(count), together):
            results.append(found)
            advance(sum(len(each.solved) for each in found))
        return jax.tree.map(lambda *x: np.concatenate(x), *results)

    def _check_against_the_fit(self) -> None:
        """A replicate in which every unit counts once must have the fit's own root."""
        system, alone = self.problem.system, range(-1, 0)
        with running():
            found = self._solve_batch(self._weights(lambda _: np.ones(1), alone), alone)
        for root, guides, replicate in zip(self.roots, self._guides, found, strict=True):
            for stage, guide in zip(system.stages, guides, strict=True):
                moved = kernels.flatten(replicate.theta, stage) - kernels.flatten(root.theta, stage)
                wanted = np.isin(system.traced.index(stage), system.traced.index(system.targets))
                if (np.abs(moved) > MOST_DISAGREEMENT * guide.scale)[wanted].any():
                    raise SpecificationError(UNSETTLED)

    def _solve_batch(self, weights: np.ndarray, numbers: range) -> list[Batch]:
        system, start = self.problem.system, self.roots[0].theta
        own, solved = Progress({}, {}, weights), np.ones(len(weights), bool)
        for i, stage in enumerate(system.stages):
            if system.rebase is not None and i == system.rebased:
                own = own._replace(
                    given=self._run((rebase_batch, system), own, start, self.resident)
                )
            roots = self.roots if i == len(system.stages) - 1 else self.roots[:1]
            kept = self._shared.get(stage, {})
            if (ends := kept.get(numbers)) is None:
                common = roots, self.sample, self._base(i, len(roots)), self.tolerance
                ends = kept[numbers] = self._run((solve_batch, system, stage), own, *common)
            each = []
            for x, converged in ends:
                theta = kernels.replaced(start, stage, x)
                each.append(
                    (
                        own._replace(blocks=own.blocks | {b: theta[b] for b in stage}),
                        solved & converged,
                    )
                )
            own, solved = each[0]
        return [self._finished(j, *found, len(numbers)) for j, found in enumerate(each)]

    def _run(self, step: tuple[Any, ...], batch: Any, *common: Any) -> Any:
        if any(isinstance(x, Sample) and isinstance(x.parts, Hosted) for x in common):
            return step[0](*step[1:], batch, *common)
        return jax.device_get(_spread(step, self.mesh, batch, common))

    def _finished(self, which: int, own: Progress, solved: np.ndarray, size: int) -> Batch:
        """One root's replicates, once Newton has tried those that the batch did not solve."""
        root = self.roots[which]

        def repeated(x: Any) -> np.ndarray:
            return np.broadcast_to(x, (len(solved), *np.shape(x)))

        theta = [own.blocks.get(b, repeated(block)) for b, block in enumerate(root.theta)]
        given = jax.tree.map(repeated, root.given)
        whole = Batch(theta, given | own.given if own.given else given, solved)
        found = jax.tree.map(lambda x: np.array(x[:size]), whole)
        for i in np.flatnonzero(~found.solved):
            alone = self._alone(which, own.weights[i])
            for column, value in zip(*map(jax.tree.leaves, (found, alone)), strict=True):
                column[i] = value
        if (bounds := self.problem.bounds) is not None:
            flat = np.hstack([block.reshape(size, -1) for block in found.theta])
            found.solved[:] &= ((bounds[0] < flat) & (flat < bounds[1])).all(axis=1)
        return found

    def _alone(self, which: int, weight: np.ndarray) -> Batch:
        """By Newton from the full sample's root, or else along the roots of weights in between."""
        system, first = self.problem.system, self.roots[which]
        sample = with_given(self.sample, first.given)

        def newton(weight: np.ndarray, start: Theta) -> Any:
            return solve_alone(system, weight, start, sample, self._guides[which])

        root, solved, doubts = newton(weight, first.theta)
        if not solved and not all(map(system.traced.is_affine, system.stages)):
            root, even = first, np.arange(len(weight)) < self.problem.n_units
            for share in _PATH:
                root, solved, doubts = newton(share * weight + (1 - share) * even, root.theta)
                if not solved:
                    break
        sample = with_given(self.sample, root.given)._replace(weights=weight)
        for stage, inverse, doubt in zip(system.stages, root.inverses, doubts, strict=True):
            if solved and doubt:
                passes = Passes(system.traced, stage, root.theta, sample)
                solved = degenerate(passes, passes.flat(root.theta), inverse) is None
        return Batch(root.theta, root.given, solved)

    def covariances(
        self, which: int, weights: ReplicateWeights, found: Batch, advance: Advance
    ) -> np.ndarray:
        """Each replicate's own sandwich covariance of the targets, for one of the roots."""
        results, step = [], (covariances, self.problem.system)
        for numbers in self._batches(len(found.solved)):
            filled = np.minimum(numbers.start + np.arange(self.batch), numbers.stop - 1)
            own = self._weights(weights, numbers), jax.tree.map(lambda x, i=filled: x[i], found)
            with running():
                results.append(
                    self._run(step, own, self.resident, self._guides[which])[: len(numbers)]
                )
            advance(len(numbers))
        return np.concatenate(results)


@compiled(static=2)
def _spread(step: tuple[Any, ...], mesh: Mesh | None, batch: Any, common: Any) -> Any:
    def local(batch: Any, common: Any) -> Any:
        return step[0](*step[1:], batch, *common)

    if mesh is None:
        return local(batch, common)
    split = PartitionSpec(AXIS)
    specs = {"in_specs": (split, PartitionSpec()), "out_specs": split}
    return jax.shard_map(local, mesh=mesh, check_vma=False, **specs)(batch, common)  # type: ignore[call-overload]
