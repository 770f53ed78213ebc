"""An estimator that compares jobs only within their panel. docs/within-panel.md has the method."""

from seqbias_jax.lag.estimators.within._estimator import WithinPanel

__all__ = ["WithinPanel"]
