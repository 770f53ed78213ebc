"""One stage's equations as functions of a flat vector, for work that the host drives."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import seqbias_jax.engine._passes._kernels as kernels
from seqbias_jax.engine._passes._sample import Sample, driven, sum_rows
from seqbias_jax.engine._reading._structure import Stage
from seqbias_jax.engine._reading._trace import Theta, Traced


@driven(static=3)
def _total(kernel: Any, traced: Traced, stage: Stage, theta: Theta, sample: Sample) -> Any:
    return sum_rows(sample, (kernel, traced, stage), theta)


@dataclass(frozen=True, eq=False)
class Passes:
    traced: Traced
    stage: Stage
    theta: Theta  # for the other blocks, and the start of this stage's
    sample: Sample

    def flat(self, theta: Theta) -> np.ndarray:
        return np.concatenate([np.ravel(theta[b]) for b in self.stage])

    def whole(self, x: np.ndarray) -> Theta:
        return kernels.replaced(self.theta, self.stage, x)

    def sum_rows(self, kernel: Any, x: np.ndarray) -> Any:
        return _total(kernel, self.traced, self.stage, self.whole(x), self.sample)

    def residual(self, x: np.ndarray) -> np.ndarray:
        return self.sum_rows(kernels.residual, x)

    def linearised(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The residual, the Jacobian and the sum of the squared terms."""
        return self.sum_rows(kernels.linearised, x)
