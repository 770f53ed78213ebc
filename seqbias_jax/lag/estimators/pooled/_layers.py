"""Changes that options lay over U_stacked: trimming, the links and unmeasured confounding."""

import copy
from functools import cache, lru_cache
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from seqbias_jax._types import NamedBlocks
from seqbias_jax.equations import LagEquations, Pair
from seqbias_jax.lag.fitting import OutcomeLink

EitherArray = TypeVar("EitherArray", np.ndarray, jax.Array)

# A level's fitted propensity is its share treated, which may be exactly a limit. Without this
# allowance, rounding would decide whether the whole level is kept, and anew in every pass.
_ON_THE_LIMIT = 1e-9


def within_trim(p: EitherArray, limits: EitherArray) -> EitherArray:
    """Whether each propensity lies between two limits, or on one."""
    return (limits[0] - p <= _ON_THE_LIMIT * p) & (p - limits[1] <= _ON_THE_LIMIT * p)


class Trimmed(LagEquations):
    """L and U use only the pairs whose p is within `job["trim"]`."""

    def kept(self, theta: NamedBlocks, job: Pair) -> jax.Array:
        return jnp.where(within_trim(self.p(theta, job), job["trim"]), 1.0, 0.0)

    def L(self, theta: NamedBlocks, job: Pair) -> NamedBlocks:
        return {name: self.kept(theta, job) * x for name, x in super().L(theta, job).items()}

    def weight(self, theta: NamedBlocks, job: Pair) -> jax.Array:
        return jnp.where(self.kept(theta, job) == 1, super().weight(theta, job), 0.0)


@cache
def combined(layers: tuple[type, ...]) -> LagEquations:
    """Each class wraps those after it. It is the same object each time, so programs are reused."""
    return type("Variant", tuple(dict.fromkeys((*layers, LagEquations))), {})()


@lru_cache(maxsize=32)
def with_confounding(equations: LagEquations, link: OutcomeLink) -> LagEquations:
    """A copy whose U sees the outcome less its bias. `Estimator.confounded` names the constants."""

    def U(theta: NamedBlocks, job: Pair) -> NamedBlocks:
        c = job["confounding"] * (job["confounded"][0] + job["f"] @ job["confounded"][1:])
        y = link.unconfounded(job["y"], job["a"], equations.p(theta, job), c)
        return type(equations).U(adjusted, theta, job | {"y": y})

    adjusted = copy.copy(equations)
    adjusted.U = U  # type: ignore[method-assign]
    return adjusted
