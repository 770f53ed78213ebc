"""A system of equations with its data, and its root as a pure function.

`solve_stages` can be compiled whole. `implicit_root` can also be differentiated, by the implicit
function theorem.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import seqbias_jax.engine._passes._kernels as kernels
from seqbias_jax._types import Array
from seqbias_jax.engine._passes._arithmetic import invert
from seqbias_jax.engine._passes._placement import Placement
from seqbias_jax.engine._passes._rows import Rows, capacity, chunked_for
from seqbias_jax.engine._passes._sample import (
    OnHost,
    Part,
    Sample,
    sum_rows,
    with_runtime_constants,
)
from seqbias_jax.engine._reading._structure import Stage
from seqbias_jax.engine._reading._trace import Constants, RuntimeConstants, Theta, Traced
from seqbias_jax.engine._roots._newton import (
    Bounds,
    InitialJacobian,
    ReplicateRidge,
    Search,
    Status,
    solve_stage,
)

_LEAST_UNIT_SLOTS = 64  # all samples with fewer units share their programs


class TracedSystem(NamedTuple):
    """The static half of a problem: all that its compiled programs depend on besides shapes."""

    traced: Traced
    stages: tuple[Stage, ...]  # in the order of solving; each reads only itself and earlier ones
    targets: Stage  # the blocks whose estimates and errors are wanted
    # For a stage whose well-conditioned basis depends on earlier stages' parameters. Just before
    # that stage, `orthonormalise(theta, sample)` gives new values to some runtime constants. With
    # `like=`, the θ that the sample's constants were made for, it keeps close to their basis.
    orthonormalise: Callable[..., RuntimeConstants] | None = None
    orthonormalised_stage: int | None = None  # that stage's number
    # Stages whose equations are the gradient of an objective, and whose root must be its maximum.
    # Each needs a penalty that keeps the maximum finite.
    maximised: tuple[Stage, ...] = ()

    def is_target(self, stage: Stage) -> np.ndarray:
        """Which of a stage's parameters are targets."""
        return np.isin(self.traced.index(stage), self.traced.index(self.targets))


@dataclass(frozen=True, eq=False)
class Problem:
    """Equations with their data. The rows go to their devices when first needed, and stay."""

    system: TracedSystem
    constants: Constants
    buckets: Sequence[Rows]  # on the host; one for each shape of row
    n_units: int  # independent ones, in all processes
    placement: Placement
    labels: Sequence[str]  # of the flat θ
    name_row: Callable[[int], str] = "row {}".format  # for messages, counting through the buckets
    bounds: Bounds | None = None  # of the flat θ, for replicates
    padded: "Problem | None" = None  # the same with more columns, from `with_padding`
    # Whether rows of a further unit, numbered `n_units`, hold a penalty. They count once in every
    # replicate and are in the bread, but they are no data and so are not in the meat.
    penalised: bool = False

    @cached_property
    def chunked(self) -> list[Rows]:
        """The buckets, in chunks that suit the device and the equations."""
        traced, platform = self.system.traced, self.placement.platform
        return [
            chunked_for(rows, traced.row_bytes(rows.data).jacobian, platform, traced.has_loop)
            for rows in self.buckets
        ]

    @cached_property
    def parts(self) -> tuple[Part, ...] | OnHost:
        return self.placement.place(self.chunked)

    @property
    def resident(self) -> tuple[Part, ...] | None:
        """The parts for a wholly compiled program, or None if only the host can make a pass."""
        if not isinstance(self.parts, OnHost):
            return self.parts
        if self.placement.distributed or not self.placement.in_memory:
            return None
        return None if self.placement.streams(self.buckets) else tuple(self.chunked)

    @property
    def passes_only(self) -> bool:
        """Whether only passes are compiled: the host takes Newton's steps, and holds the rows."""
        placement = self.placement
        return placement.in_memory and not placement.distributed and placement.memory is None

    @property
    def n_counted(self) -> int:
        """The units that a replicate counts, which include any penalty's."""
        return self.n_units + self.penalised

    @property
    def unit_slots(self) -> int:
        """The length of a program's arrays over units, which other data then share."""
        return capacity(self.n_counted, least=_LEAST_UNIT_SLOTS)

    def sample(self, runtime_constants: Mapping[str, Array] | None = None) -> Sample:
        """What passes read, with `runtime_constants` in place of the problem's if there are any."""
        if runtime_constants is None:
            return Sample(self.parts, self.constants)
        return Sample(self.parts, self.constants._replace(runtime=runtime_constants))

    def replacing(self, **changes: Any) -> "Problem":
        """The same rows, still on their devices, under other equations or constants."""
        other = replace(self, padded=None, **changes)
        other.__dict__.update(chunked=self.chunked, parts=self.parts)
        return other


class Root(NamedTuple):
    """A θ that solves every stage, with what the sandwich and the replicates need of the search."""

    theta: Theta
    runtime_constants: Any  # those under which θ is the root, as in `Constants.runtime`
    inverses: tuple[Array, ...]  # each (p, p): of a stage's summed Jacobian in its own parameters


class Attempt(NamedTuple):
    """Where Newton ended, with no restart and no check. It is a root only if the status says so."""

    root: Root
    status: Array  # () int32: the first stage's `Status` that is not `CONVERGED`, if any
    doubtful: Array  # (stages,) bool: as `Solved.doubtful`


def solve_stages(
    system: TracedSystem,
    theta: Theta,
    sample: Sample,
    ridges: Sequence[ReplicateRidge] | None = None,
    careful: bool = True,
    initial_jacobians: Mapping[Stage, InitialJacobian] | None = None,
) -> Attempt:
    """Newton on each stage in turn. Unlike `find_roots`, it can be compiled whole."""
    xp = sample.control.xp
    inverses, doubtful = [], []
    status = xp.int32(Status.CONVERGED)
    for i, stage in enumerate(system.stages):
        if system.orthonormalise is not None and i == system.orthonormalised_stage:
            runtime = sample.constants.runtime | system.orthonormalise(theta, sample)
            sample = with_runtime_constants(sample, runtime)
        ridge = None if ridges is None else ridges[i]
        initial_jacobian = (initial_jacobians or {}).get(stage)
        search = Search(ridge, initial_jacobian, penalised=stage in system.maximised)
        end = solve_stage(system.traced, stage, careful, theta, sample, search)
        theta = end.theta
        inverses.append(end.inverse)
        doubtful.append(end.doubtful)
        status = xp.where(status == Status.CONVERGED, end.status, status)
    return Attempt(
        Root(theta, sample.constants.runtime, tuple(inverses)), status, xp.stack(doubtful)
    )


def stage_jacobian(traced: Traced, stage: Stage, theta: Theta, sample: Sample) -> Array:
    return sum_rows(sample, (kernels.jacobian, traced, stage, stage), theta)


def root_at(
    system: TracedSystem, theta: Theta, sample: Sample, ridges: Sequence[ReplicateRidge]
) -> Root:
    """A replicate's θ that is known to solve the equations, with its stages' inverses."""
    jacobians = [stage_jacobian(system.traced, stage, theta, sample) for stage in system.stages]
    ridged = [jacobian + ridge.matrix for jacobian, ridge in zip(jacobians, ridges, strict=True)]
    return Root(theta, sample.constants.runtime, tuple(invert(matrix)[0] for matrix in ridged))


def implicit_root(
    system: TracedSystem,
    start: Theta,
    sample: Sample,
    careful: bool = True,
    initial_jacobians: Mapping[Stage, InitialJacobian] | None = None,
) -> Attempt:
    """`solve_stages`, with a θ that has derivatives, and is NaN unless Newton converged."""
    traced, blocks = system.traced, system.traced.blocks
    # The search's steps are no part of the root's derivative, and nor is the basis that it chose.
    fixed_start, fixed, initial = lax.stop_gradient((start, sample, initial_jacobians))
    root, status, doubtful = solve_stages(system, fixed_start, fixed, None, careful, initial)
    sample = with_runtime_constants(sample, root.runtime_constants)

    def residual(flat: jax.Array) -> jax.Array:
        theta = kernels.replaced(root.theta, blocks, flat)
        sums = sum_rows(sample, (kernels.residual, traced, blocks), theta)
        return sums if sample.padding is None else jnp.where(sample.padding, flat, sums)

    def solve_linear(linear: Callable[[jax.Array], jax.Array], right: jax.Array) -> Array:
        if traced.allows_forward:
            return invert(jax.jacfwd(linear)(jnp.zeros(right.shape)))[0] @ right
        [rows] = jax.vmap(jax.linear_transpose(linear, right))(jnp.eye(len(right)))
        return invert(rows)[0] @ right

    end = jnp.where(status == Status.CONVERGED, kernels.flatten(root.theta, blocks), jnp.nan)
    flat = lax.custom_root(residual, end, lambda _, solved: solved, solve_linear)
    return Attempt(
        root._replace(theta=kernels.replaced(root.theta, blocks, flat)), status, doubtful
    )
