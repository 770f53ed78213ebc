"""A problem's padded copy, whose programs other models share. `_padding.py` says how it works.

The copy serves only a plain solve, its sandwich and `by_row_at`. Replicates repay a program of
their own, and a doubtful or failed root needs the real parameters alone, so those use the problem.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from seqbias_jax._types import Array
from seqbias_jax.engine._passes._padding import padded_alike, resized
from seqbias_jax.engine._passes._sample import Sample, StaticCall, by_row, running
from seqbias_jax.engine._reading._structure import Stage
from seqbias_jax.engine._reading._trace import Constants, Theta, Traced
from seqbias_jax.engine._roots._newton import InitialJacobian
from seqbias_jax.engine._roots._problem import Problem, Root, TracedSystem

# Traces the equations again, for a θ, each bucket's arrays and the runtime constants.
Retrace = Callable[[Theta, list[dict[str, np.ndarray]], Any], tuple[TracedSystem, Constants]]


def with_padding(
    problem: Problem, arrays: Mapping[int, Sequence[str]], retrace: Retrace
) -> Problem:
    """The problem with a padded copy.

    `arrays` names, for each block of θ that is to be padded, what must grow with it: the rows'
    matrices, with a column for each of its parameters, and any runtime constants, with a row.
    """
    data = [dict(rows.data) for rows in problem.buckets]
    theta: Theta = [np.zeros(shape) for shape in problem.system.traced.shapes]
    runtime = problem.constants.runtime
    for block, keys in arrays.items():
        places = [(bucket, key) for bucket in data for key in keys if key in bucket]
        matrices = padded_alike([bucket[key] for bucket, key in places])
        for (bucket, key), matrix in zip(places, matrices, strict=True):
            bucket[key] = matrix
        width = matrices[0].shape[-1]
        theta[block] = np.zeros(width)
        for key in set(keys).intersection(runtime or ()):
            runtime = runtime | {key: resized(runtime[key], (width, *runtime[key].shape[1:]))}
    system, constants = retrace(theta, data, runtime)
    buckets = [replace(rows, data=x) for rows, x in zip(problem.buckets, data, strict=True)]
    padded = replace(problem, system=system, constants=constants, buckets=buckets)
    return replace(problem, padded=padded)


def by_row_at(problem: Problem, root: Root, kernel: StaticCall) -> list[Any]:
    """A kernel's value for each of this process's rows at a root, as a result for each bucket.

    The kernel's last static argument is the trace, so that it compiles anew when the equations
    change. It must read θ's blocks only through their matrices, since both may be padded.
    """
    is_padding = None
    if (padding := Padding.of(problem)) is not None:
        problem, [root], is_padding = padding.padded, padding.roots([root]), padding.sample.padding
    alone = [problem]
    if len(problem.buckets) > 1:
        alone = [replace(problem, buckets=[rows]) for rows in problem.buckets]
    samples = [each.sample(root.runtime_constants)._replace(padding=is_padding) for each in alone]
    with running():
        return [by_row(sample, (*kernel, problem.system.traced), root.theta) for sample in samples]


@dataclass(frozen=True)
class Padding:
    """Carries values between a problem and its padded copy, in which some vectors are longer."""

    problem: Problem
    padded: Problem

    @classmethod
    def of(cls, problem: Problem) -> "Padding | None":
        """None if there is no copy, or if the solve is compiled whole and has no use for one."""
        if problem.padded is None or not problem.passes_only:
            return None
        return cls(problem, problem.padded)

    @property
    def sample(self) -> Sample:
        """The padded copy's sample, which marks the parameters that are padding."""
        padding = ~self._real(self.padded.system.traced.blocks)
        return self.padded.sample()._replace(padding=padding)

    def theta(self, theta: Theta) -> Theta:
        """The problem's θ, for the padded copy."""
        return list(map(resized, theta, self.padded.system.traced.shapes))

    def matrix(self, stage: Stage, matrix: Array) -> np.ndarray:
        """A matrix over a stage's parameters, with zeros for the padding."""
        real = self._real(stage)
        result = np.zeros((len(real), len(real)))
        result[real & real[:, None]] = matrix.ravel()
        return result

    def initial_jacobian(self, stage: Stage, initial: InitialJacobian) -> InitialJacobian:
        """The problem's, for the padded copy. Padding gets the real parameters' mean diagonal."""
        real = self._real(stage)
        scale = np.ones(len(real))
        scale[real] = initial.scale
        typical = np.diagonal(initial.inverse).mean()
        inverse = self.matrix(stage, initial.inverse) + np.diag(~real * typical)
        return InitialJacobian(inverse, scale)

    def roots(self, roots: Sequence[Root]) -> list[Root]:
        """The problem's roots, for the padded copy."""
        return _carried(roots, self.padded, self.matrix)

    def unpadded_roots(self, roots: Sequence[Root]) -> list[Root]:
        """The padded copy's roots, for the problem."""

        def unpadded(stage: Stage, matrix: Array) -> Array:
            real = self._real(stage)
            return matrix[real][:, real]

        return _carried(roots, self.problem, unpadded)

    @property
    def real_targets(self) -> np.ndarray:
        """Which of the padded copy's targets are the problem's own."""
        return self._real(self.problem.system.targets)

    def _real(self, blocks: Stage) -> np.ndarray:
        """Which of the padded copy's parameters in these blocks are the problem's own."""
        return _real_parameters(self.problem.system.traced, self.padded.system.traced, blocks)


@lru_cache(maxsize=256)
def _real_parameters(unpadded: Traced, padded: Traced, blocks: Stage) -> np.ndarray:
    return np.concatenate([np.arange(padded.sizes[b]) < unpadded.sizes[b] for b in blocks])


def _carried(
    roots: Sequence[Root], to: Problem, inverse: Callable[[Stage, Array], Array]
) -> list[Root]:
    """Roots in the shapes of the problem `to`, which supplies any constants that they lack."""
    # An array that the roots share must stay one object, so that `for_each` uses it once.
    made: dict[tuple[int, tuple[int, ...]], np.ndarray] = {}

    def carry(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        if (id(array), shape) not in made:
            made[id(array), shape] = resized(array, shape)
        return made[id(array), shape]

    carried = []
    for root in roots:
        runtime = to.constants.runtime
        if runtime is not None:
            runtime = {
                key: carry(root.runtime_constants.get(key, x), np.shape(x))
                for key, x in runtime.items()
            }
        theta = list(map(carry, root.theta, to.system.traced.shapes))
        carried.append(Root(theta, runtime, tuple(map(inverse, to.system.stages, root.inverses))))
    return carried
