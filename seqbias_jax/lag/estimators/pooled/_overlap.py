"""The estimator whose numerator is the propensity, so that no pair is weighted."""

from typing import ClassVar

import jax

from seqbias_jax._types import NamedBlocks
from seqbias_jax.equations import LagEquations, Pair
from seqbias_jax.lag.estimators.pooled._doubly_robust import DoublyRobust


class OverlapEquations(LagEquations):
    """q := p, so that W = 1."""

    def q(self, theta: NamedBlocks, job: Pair) -> jax.Array:
        return self.p(theta, job)

    def weight(self, theta: NamedBlocks, job: Pair) -> float:
        return 1.0


class Overlap(DoublyRobust):
    """It favours the pairs whose propensity is near one half, and so survives poor overlap."""

    name = "overlap"
    method = "the doubly robust lag-effect estimator, with overlap weights"
    accepts: ClassVar[tuple[str, ...]] = ("propensity", "link", "propensity_link", "trim")
    safe_in_batches = True
    averaging = (
        "It is averaged over {}, with more weight on those that could have had either decision."
    )
    score: ClassVar[type[LagEquations]] = OverlapEquations
