"""An estimator's equations on a design, as a problem for the engine."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

import jax
import numpy as np

from seqbias_jax._runtime.threads import Memory
from seqbias_jax._types import Array, NamedBlocks
from seqbias_jax.engine import Problem, Root, Stage, Theta, Unsolved, correct, find_roots, influence
from seqbias_jax.equations import block_keys
from seqbias_jax.inference import Spread
from seqbias_jax.lag.fitting._design import Design
from seqbias_jax.lag.fitting._estimator import Estimator

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Model:
    """One estimator on one design, for all of that design's outcomes."""

    estimator: Estimator
    design: Design
    _memory: Memory = field(default_factory=Memory, init=False)

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        """A value that all of its outcomes share."""
        return self._memory.once(key, make)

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
        start = self.starts[0]
        labels = [label for key in sorted(start) for label in self.labels(key)]
        return self.estimator.problem(self.design, start, labels)

    def labels(self, key: str) -> list[str]:
        return self.estimator.labels(self.design, key, self.starts[0][key])

    def theta(self, blocks: Theta) -> NamedBlocks:
        """The engine's blocks by name."""
        return jax.tree.unflatten(jax.tree.structure(self.starts[0]), blocks)

    def blocks_reading(self, key: str) -> set[int]:
        """The engine's blocks whose equations depend on one of a pair's arrays."""
        arrays = sorted(self.problem.buckets[0].data)
        return self.problem.system.traced.blocks_reading(arrays.index(key))

    @cached_property
    def roots(self) -> list[Root]:
        """A root for each outcome."""
        with self.explaining():
            return self._search()

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Turn a failed search into the estimator's own error."""
        try:
            yield
        except Unsolved as failure:
            theta, block = self.theta(failure.theta), self.keys[failure.stage[0]]
            raise self.estimator.explain(self.design, failure, theta, block) from None

    @cached_property
    def influence(self) -> list[np.ndarray]:
        """Each unit's on β, for each outcome, with no correction. They share their passes."""
        return influence(self.problem, self.roots)

    def _search(self) -> list[Root]:
        problem = self.problem
        solved = self.estimator.solved_blocks(self.design)
        values = {key: block.value for key, block in solved.items()}
        known: dict[Stage, Array] = {
            stage: solved[self.keys[stage[0]]].inverse
            for stage in problem.system.stages
            if self.keys[stage[0]] in solved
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


def spread_of(model: Model, root: Root, plain: np.ndarray, to_user: np.ndarray) -> Spread:
    """`plain` is the engine's influence, and `to_user` takes its β to the user's."""
    correction, units = model.design.options.correction, model.design.pairs.unit_ids
    if correction is None:
        return Spread(plain @ to_user.T, np.inf)
    root = root._replace(
        runtime_constants=model.estimator.constants_for_corrections(root.runtime_constants)
    )
    corrected = correct(correction, model.problem, root, units, model.estimator.has_one_residual)
    return Spread.corrected(corrected, to_user, len(units) - plain.shape[1])
