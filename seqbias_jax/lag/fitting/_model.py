"""An estimator's equations on a design, as a problem for the engine."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import jax
import numpy as np

from seqbias_jax._arrays import Array
from seqbias_jax._types import NamedBlocks
from seqbias_jax.engine import Problem, Root, Stage, Theta, Unsolved, find_roots, seal
from seqbias_jax.lag.fitting._design import Design
from seqbias_jax.lag.fitting._estimator import Estimator
from seqbias_jax.lag.fitting._tracing import block_keys

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Model:
    """One estimator on one design, for all of that design's outcomes."""

    estimator: Estimator
    design: Design
    _made: dict[str, Any] = field(default_factory=dict, init=False)

    def once(self, key: str, make: Callable[[], T]) -> T:
        """A value that all of its outcomes share."""
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    @cached_property
    def starts(self) -> list[NamedBlocks]:
        """θ's starting value for each outcome."""
        design = self.design
        return [self.estimator.start(design, design.checked(name)) for name in design.outcomes]

    @cached_property
    def keys(self) -> list[str]:
        """The name of each of the engine's blocks."""
        return block_keys(self.starts[0])

    @cached_property
    def problem(self) -> Problem:
        design, pairs, start = self.design, self.design.pairs, self.starts[0]
        problem = Problem(
            *self.estimator.system(design, start),
            [seal(design.arrays, pairs.unit)],
            len(pairs.unit_ids),
            design.options.placement,
            [label for key in sorted(start) for label in self.labels(key)],
            pairs.name_row,
        )
        if (widened := self.estimator.widened(design, start)) is None:
            return problem
        wide, wide_start = widened
        return problem.with_twin(*self.estimator.system(wide, wide_start), wide.arrays)

    def labels(self, key: str) -> list[str]:
        return self.estimator.labels(self.design, key, self.starts[0][key])

    def theta(self, blocks: Theta) -> NamedBlocks:
        """The engine's blocks by name."""
        return jax.tree.unflatten(jax.tree.structure(self.starts[0]), blocks)

    def blocks_reading(self, key: str) -> set[int]:
        """The engine's blocks whose equations depend on one of a pair's arrays."""
        return self.problem.system.traced.blocks_reading(sorted(self.design.arrays).index(key))

    def roots(self) -> list[Root]:
        """A root for each outcome."""
        try:
            return self._search()
        except Unsolved as failure:
            theta, block = self.theta(failure.theta), self.keys[failure.stage[0]]
            raise self.estimator.explain(self.design, failure, theta, block) from None

    def _search(self) -> list[Root]:
        problem = self.problem
        solved = self.estimator.solved_blocks(self.design)
        values = {key: block.value for key, block in solved.items()}
        known: dict[Stage, Array] = {
            (self.keys.index(key),): block.inverse for key, block in solved.items()
        }
        starts = [jax.tree.leaves(start | values) for start in self.starts]
        cases = [{"outcome": selector} for selector in np.eye(len(starts))]
        if len(cases) > 1 and self._outcomes_share_a_search():
            return find_roots(problem, starts[0], known, cases)
        return [
            find_roots(problem, start, known, [case])[0]
            for start, case in zip(starts, cases, strict=True)
        ]

    def _outcomes_share_a_search(self) -> bool:
        """Whether only the last stage reads the outcome, and is linear, so one pass solves all."""
        system = self.problem.system
        last = system.stages[-1]
        return system.traced.is_affine(last) and self.blocks_reading("y") <= set(last)
