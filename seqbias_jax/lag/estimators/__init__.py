"""The paper's estimators, in `pooled`, and two more. `_registry.py` lists them all."""

from seqbias_jax.lag.estimators._registry import (
    ESTIMATORS,
    choose_estimator,
    custom_estimator,
    description_of,
    estimator_class,
    stored_estimator,
)
from seqbias_jax.lag.estimators.drift import Drift
from seqbias_jax.lag.estimators.pooled import CrossFitted, Custom
from seqbias_jax.lag.estimators.within import WithinPanel

__all__ = [
    "ESTIMATORS",
    "CrossFitted",
    "Custom",
    "Drift",
    "WithinPanel",
    "choose_estimator",
    "custom_estimator",
    "description_of",
    "estimator_class",
    "stored_estimator",
]
