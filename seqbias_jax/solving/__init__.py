"""`solve` and `sandwich` for a user's own equations, with their input and their result."""

from seqbias_jax.solving._fit import Fit
from seqbias_jax.solving._panels import Panels, wide_type
from seqbias_jax.solving._parameters import Parameters, with_lists_as_needed
from seqbias_jax.solving._problem import on_rows
from seqbias_jax.solving._solve import sandwich, solve

__all__ = [
    "Fit",
    "Panels",
    "Parameters",
    "on_rows",
    "sandwich",
    "solve",
    "wide_type",
    "with_lists_as_needed",
]
