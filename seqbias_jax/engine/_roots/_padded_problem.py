"""Carrying values between a problem and its wide twin. `_spare.py` says what the twin is for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from seqbias_jax._types import Array
from seqbias_jax.engine._passes._padding import resized
from seqbias_jax.engine._passes._sample import Sample
from seqbias_jax.engine._reading._structure import Stage
from seqbias_jax.engine._reading._trace import Theta, Traced
from seqbias_jax.engine._roots._newton import InitialJacobian
from seqbias_jax.engine._roots._problem import Problem, Root


@dataclass(frozen=True)
class Widening:
    """The twin has the same blocks of θ and the same constants, but some vectors are longer."""

    problem: Problem
    wide: Problem

    @classmethod
    def of(cls, problem: Problem) -> "Widening | None":
        """None if there is no twin, or if the solve is compiled whole and has no use for one."""
        if problem.wide is None or not problem.passes_only:
            return None
        return cls(problem, problem.wide)

    @property
    def sample(self) -> Sample:
        """The twin's, which knows its spare parameters."""
        spare = ~self._real(self.wide.system.traced.blocks)
        return self.wide.sample()._replace(spare=spare)

    def theta(self, theta: Theta) -> Theta:
        """The problem's θ, for the twin."""
        return list(map(resized, theta, self.wide.system.traced.shapes))

    def matrix(self, stage: Stage, matrix: Array) -> np.ndarray:
        """A matrix over a stage's parameters, with zeros for the spare ones."""
        real = self._real(stage)
        result = np.zeros((len(real), len(real)))
        result[real & real[:, None]] = matrix.ravel()
        return result

    def initial_jacobian(self, stage: Stage, initial_jacobian: InitialJacobian) -> InitialJacobian:
        """The problem's guess, for the twin. Spare parameters get a slope like the others'."""
        real = self._real(stage)
        scale = np.ones(len(real))
        scale[real] = initial_jacobian.scale
        typical = np.diagonal(initial_jacobian.inverse).mean()
        return InitialJacobian(
            self.matrix(stage, initial_jacobian.inverse) + np.diag(~real * typical), scale
        )

    def roots(self, roots: Sequence[Root]) -> list[Root]:
        """The problem's roots, for the twin."""
        return _carried(roots, self.wide, self.matrix)

    def narrow_roots(self, roots: Sequence[Root]) -> list[Root]:
        """The twin's roots, for the problem."""

        def narrow(stage: Stage, matrix: Array) -> Array:
            real = self._real(stage)
            return matrix[real][:, real]

        return _carried(roots, self.problem, narrow)

    @property
    def real_targets(self) -> np.ndarray:
        """Which of the twin's targets are the problem's own."""
        return self._real(self.problem.system.targets)

    def _real(self, blocks: Stage) -> np.ndarray:
        """Which of the twin's parameters in these blocks are the problem's own."""
        return _real_parameters(self.problem.system.traced, self.wide.system.traced, blocks)


@lru_cache(maxsize=256)
def _real_parameters(narrow: Traced, wide: Traced, blocks: Stage) -> np.ndarray:
    return np.concatenate([np.arange(wide.sizes[b]) < narrow.sizes[b] for b in blocks])


def _carried(
    roots: Sequence[Root], to: Problem, inverse: Callable[[Stage, Array], Array]
) -> list[Root]:
    """Roots in the shapes of another problem, which keeps any constants that are its alone."""
    # An array that the roots share must stay one object, so that `for_each` uses it once.
    made: dict[tuple[int, tuple[int, ...]], np.ndarray] = {}

    def carry(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        if (id(array), shape) not in made:
            made[id(array), shape] = resized(array, shape)
        return made[id(array), shape]

    carried = []
    for root in roots:
        runtime_constants = to.constants.runtime
        if runtime_constants is not None:
            runtime_constants = {
                key: carry(root.runtime_constants.get(key, x), np.shape(x))
                for key, x in runtime_constants.items()
            }
        theta = list(map(carry, root.theta, to.system.traced.shapes))
        carried.append(
            Root(theta, runtime_constants, tuple(map(inverse, to.system.stages, root.inverses)))
        )
    return carried
