"""A system of equations with its data, and its root as a pure function."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

import seqbias_jax.engine._passes._kernels as kernels
from seqbias_jax.engine._passes._linear import invert
from seqbias_jax.engine._passes._placement import Placement
from seqbias_jax.engine._passes._rows import Rows, capacity, fitted
from seqbias_jax.engine._passes._sample import Hosted, Sample, sum_rows
from seqbias_jax.engine._reading._structure import Stage
from seqbias_jax.engine._reading._trace import Constants, Theta, Traced
from seqbias_jax.engine._roots._newton import Guide, Search, Status, solve_stage


class TracedSystem(NamedTuple):
    """The static half of a problem: all that its compiled programs depend on besides shapes."""

    traced: Traced
    stages: tuple[Stage, ...]
    targets: Stage  # the blocks whose estimates and errors are wanted
    # Equations whose good basis depends on earlier parameters name the stage before which
    # `rebase(theta, sample)` must give new values to some of the given constants. With `like`,
    # the θ that the sample's own constants were made for, it keeps close to that basis.
    rebase: Callable[..., Any] | None = None
    rebased: int | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    system: TracedSystem
    constants: Constants
    buckets: Sequence[Rows]  # on the host
    n_units: int
    placement: Placement
    labels: Sequence[str]  # of the flat θ
    name_row: Callable[[int], str] = "row {}".format
    bounds: tuple[np.ndarray, np.ndarray] | None = None  # of the flat θ, for replicates
    wide: "Problem | None" = None  # the same with spare columns, which `_spare.py` explains

    @cached_property
    def chunked(self) -> list[Rows]:
        """The buckets, in chunks that suit the device and the equations."""
        traced, platform = self.system.traced, self.placement.platform
        return [
            fitted(rows, traced.row_bytes[traced.form_of(rows.data)][1], platform)
            for rows in self.buckets
        ]

    @cached_property
    def parts(self) -> Any:
        return self.placement.place(self.chunked)

    @property
    def resident(self) -> Any:
        """The parts for a wholly compiled program, or None if only the host can make a pass."""
        if not isinstance(self.parts, Hosted):
            return self.parts
        if self.placement.distributed or not self.placement.in_memory:
            return None
        return None if self.placement.streams(self.buckets) else tuple(self.chunked)

    @property
    def passes_only(self) -> bool:
        """Whether the host drives the solve, and XLA reads the rows from the host's own arrays."""
        placement = self.placement
        return placement.in_memory and not placement.distributed and placement.memory is None

    @property
    def unit_slots(self) -> int:
        return capacity(self.n_units, least=64)

    def sample(self, given: Any = None) -> Sample:
        constants = self.constants if given is None else self.constants._replace(given=given)
        return Sample(self.parts, constants)

    def with_twin(self, system: TracedSystem, constants: Constants, data: Any) -> "Problem":
        """The problem with a `wide` twin, whose `data` are its own with any spare columns."""
        [rows] = self.buckets
        twin = replace(self, system=system, constants=constants, buckets=[replace(rows, data=data)])
        return replace(self, wide=twin)

    def replacing(self, **changes: Any) -> "Problem":
        """The same rows, still on their devices, under other equations or constants."""
        other = replace(self, wide=None, **changes)
        other.__dict__.update(chunked=self.chunked, parts=self.parts)
        return other


class Root(NamedTuple):
    theta: Theta
    given: Any  # the constants that θ is expressed against
    inverses: tuple[Any, ...]  # of each stage's summed Jacobian


def with_given(sample: Sample, given: Any) -> Sample:
    return sample._replace(constants=sample.constants._replace(given=given))


def solve_stages(
    system: TracedSystem,
    theta: Theta,
    sample: Sample,
    guides: Sequence[Guide] | None = None,
    careful: bool = True,
) -> tuple[Root, jax.Array, jax.Array]:
    """The root, the first bad status and each stage's doubt."""
    xp = sample.control.xp
    inverses, doubts, status = [], [], xp.int32(Status.CONVERGED)
    for i, stage in enumerate(system.stages):
        if system.rebase is not None and i == system.rebased:
            sample = with_given(sample, sample.constants.given | system.rebase(theta, sample))
        search = Search(guide=None if guides is None else guides[i])
        theta, inverse, ended, doubt = solve_stage(
            system.traced, stage, careful, theta, sample, search
        )
        inverses.append(inverse)
        doubts.append(doubt)
        status = xp.where(status == Status.CONVERGED, ended, status)
    return Root(theta, sample.constants.given, tuple(inverses)), status, xp.stack(doubts)


def stage_jacobian(traced: Traced, stage: Stage, theta: Theta, sample: Sample) -> jax.Array:
    return sum_rows(sample, (kernels.jacobian, traced, stage, stage), theta)


def root_at(
    system: TracedSystem, theta: Theta, sample: Sample, guides: Sequence[Guide] | None = None
) -> Root:
    """A θ that is known to solve the equations, with its stages' inverses."""
    jacobians = [stage_jacobian(system.traced, stage, theta, sample) for stage in system.stages]
    if guides is not None:
        jacobians = [own + guide.ridge for own, guide in zip(jacobians, guides, strict=True)]
    return Root(theta, sample.constants.given, tuple(invert(own)[0] for own in jacobians))
