"""Labelled estimates from any equations: intervals, tests, the delta method and the bootstrap."""

from seqbias_jax.inference._bootstrap import Bootstrap, Solution
from seqbias_jax.inference._estimates import Estimates
from seqbias_jax.inference._summary import Summary, aligned, combined_units, p_text
from seqbias_jax.inference._units import (
    FEW_UNITS,
    RECOMMENDED_CORRECTION,
    Spread,
    StoredLeverage,
    check_units,
    describe_errors,
    rests_on_one_unit,
)
from seqbias_jax.inference._wald import Hypothesis, Wald, WaldTest

__all__ = [
    "FEW_UNITS",
    "RECOMMENDED_CORRECTION",
    "Bootstrap",
    "Estimates",
    "Hypothesis",
    "Solution",
    "Spread",
    "StoredLeverage",
    "Summary",
    "Wald",
    "WaldTest",
    "aligned",
    "check_units",
    "combined_units",
    "describe_errors",
    "p_text",
    "rests_on_one_unit",
]
