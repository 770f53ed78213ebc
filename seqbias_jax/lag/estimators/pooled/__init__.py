"""The paper's doubly robust estimators, which pool the pairs of all panels.

Their equations are `LagEquations` and its variants, and docs/method.md has the method.
"""

from seqbias_jax.lag.estimators.pooled._cross_fitted import CrossFitted
from seqbias_jax.lag.estimators.pooled._custom import Custom
from seqbias_jax.lag.estimators.pooled._doubly_robust import DoublyRobust
from seqbias_jax.lag.estimators.pooled._overlap import Efficient, Overlap
from seqbias_jax.lag.estimators.pooled._weighted import Weighted

__all__ = ["CrossFitted", "Custom", "DoublyRobust", "Efficient", "Overlap", "Weighted"]
