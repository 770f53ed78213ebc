"""An estimator that reads a panel's unrecorded state from its decisions, and then adjusts for it.

Its equations are in `equations/_drift.py`, and docs/drift.md has the method.
"""

from seqbias_jax.lag.estimators.drift._estimator import Drift

__all__ = ["Drift"]
