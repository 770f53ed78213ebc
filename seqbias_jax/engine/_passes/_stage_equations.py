"""One stage's equations as functions of a flat vector, for work that the host drives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import seqbias_jax.engine._passes._kernels as kernels
from seqbias_jax.engine._passes._sample import Sample, on_host_or_compiled, sum_rows
from seqbias_jax.engine._reading._structure import Stage
from seqbias_jax.engine._reading._trace import Theta, Traced


@on_host_or_compiled(static=3)
def _sum_kernel(
    kernel: Callable[..., object], traced: Traced, stage: Stage, theta: Theta, sample: Sample
) -> object:
    return sum_rows(sample, (kernel, traced, stage), theta)


@dataclass(frozen=True, eq=False)
class StageEquations:
    """In each method, x is the stage's own parameters as one vector. Each sum costs a pass."""

    traced: Traced
    stage: Stage
    theta: Theta  # for the other blocks, and the start of this stage's
    sample: Sample

    @property
    def start(self) -> np.ndarray:
        return self.flat(self.theta)

    @property
    def is_affine(self) -> bool:
        return self.traced.is_affine(self.stage)

    def flat(self, theta: Theta) -> np.ndarray:
        """The x in a θ."""
        return np.concatenate([np.ravel(theta[b]) for b in self.stage])

    def whole(self, x: np.ndarray) -> Theta:
        """The θ that holds x."""
        return kernels.replaced(self.theta, self.stage, x)

    def sum_rows(self, kernel: Callable[..., object], x: np.ndarray) -> Any:
        """The sum of `kernel(traced, stage, chunk, theta)`."""
        return _sum_kernel(kernel, self.traced, self.stage, self.whole(x), self.sample)

    def residual(self, x: np.ndarray) -> np.ndarray:
        return self.sum_rows(kernels.residual, x)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """From the pass that Newton uses, which is compiled already if the host drove it."""
        return self.linearised(x)[1]

    def linearised(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The residual, the Jacobian and the sum of the squared terms."""
        return self.sum_rows(kernels.linearised, x)
