"""An estimator's equations on a design, as a problem for the engine."""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np

from seqbias_jax.engine import Problem, Root, Unsolved, find_roots, seal
from seqbias_jax.lag.fitting._design import Design
from seqbias_jax.lag.fitting._estimator import Estimator, Theta, block_keys


@dataclass(frozen=True, eq=False)
class Model:
    estimator: Estimator
    design: Design

    @cached_property
    def starts(self) -> list[Theta]:
        """θ's starting value for each outcome."""
        return [self.estimator.start(self.design, j) for j in range(len(self.design.outcomes))]

    @cached_property
    def keys(self) -> list[str]:
        """The name of each of the engine's blocks."""
        return block_keys(self.starts[0])

    @cached_property
    def problem(self) -> Problem:
        design, pairs, start = self.design, self.design.pairs, self.starts[0]
        problem = Problem(
            *self.estimator.system(design, start),
            [seal(design.rows, pairs.unit)],
            len(pairs.unit_ids),
            design.options.placement,
            [label for key in sorted(start) for label in self.labels(key)],
            pairs.name_row,
        )
        if (widened := self.estimator.widened(design, start)) is None:
            return problem
        wide, wide_start = widened
        return problem.with_twin(*self.estimator.system(wide, wide_start), wide.rows)

    def labels(self, key: str) -> list[str]:
        return self.estimator.labels(self.design, key, self.starts[0][key])

    def theta(self, blocks: list[np.ndarray]) -> Theta:
        """The engine's blocks by name."""
        return jax.tree.unflatten(jax.tree.structure(self.starts[0]), blocks)

    def roots(self) -> list[Root]:
        """A root for each outcome."""
        try:
            return self._search()
        except Unsolved as failure:
            theta, block = self.theta(failure.theta), self.keys[failure.stage[0]]
            raise self.estimator.explain(self.design, failure, theta, block) from None

    def _search(self) -> list[Root]:
        problem, system = self.problem, self.problem.system
        shared, known = self.estimator.solved_stages(self.design, self.starts[0])
        starts = [jax.tree.leaves(start | shared) for start in self.starts]
        cases = [{"outcome": selector} for selector in np.eye(len(starts))]
        if len(cases) > 1 and system.traced.is_affine(system.stages[-1]):
            return find_roots(problem, starts[0], known, cases)
        return [
            find_roots(problem, start, known, [case])[0]
            for start, case in zip(starts, cases, strict=True)
        ]
