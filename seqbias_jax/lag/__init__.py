"""The lag effect: the calls that users make, and their results.

Below this, `estimators` has a file for each estimator, `checks` asks whether to believe a fit, and
`fitting` holds what all estimators share. Other parts see a result's inside through `Cell`.
"""

from seqbias_jax.lag._custom import LagDesign, cross_fit, lag_design
from seqbias_jax.lag._effect import (
    can_share_cores,
    check_effect_by,
    check_keywords,
    fit_many_tables,
    fit_silently,
    lag_effect,
    refused_keywords,
)
from seqbias_jax.lag._grid import Failure, LagEffects, compare_silently, grid_of, lag_effects
from seqbias_jax.lag._result import LagEffect
from seqbias_jax.lag._selection import SELECTION_KEYWORDS, select_propensity
from seqbias_jax.lag.cell import Cell, LagResult, cells_of, failures_of
from seqbias_jax.lag.checks import (
    FEWEST_EFFECTIVE_UNITS,
    FEWEST_EVENTS,
    LARGE_WEIGHT,
    LEAST_EFFECTIVE,
    Diagnostics,
    Sensitivity,
    ShuffleTest,
    propensities_by_arm,
)
from seqbias_jax.lag.fitting import EffectScale
from seqbias_jax.lag.groups._effects import GroupEffects, group_facts, group_name, group_summary
from seqbias_jax.lag.shared_cause._conclusion import LEVEL, Comparison, Conclusion, Estimate
from seqbias_jax.lag.shared_cause._test import (
    ON_DIFFERENCES,
    RIVALS,
    ComparedTerm,
    SharedCauseTest,
    compared_fits,
    compared_terms,
    doubts_of,
    tested_result,
)
from seqbias_jax.lag.summary import by_cause, history_remark, later_job

__all__ = [
    "FEWEST_EFFECTIVE_UNITS",
    "FEWEST_EVENTS",
    "LARGE_WEIGHT",
    "LEAST_EFFECTIVE",
    "LEVEL",
    "ON_DIFFERENCES",
    "RIVALS",
    "SELECTION_KEYWORDS",
    "Cell",
    "ComparedTerm",
    "Comparison",
    "Conclusion",
    "Diagnostics",
    "EffectScale",
    "Estimate",
    "Failure",
    "GroupEffects",
    "LagDesign",
    "LagEffect",
    "LagEffects",
    "LagResult",
    "Sensitivity",
    "SharedCauseTest",
    "ShuffleTest",
    "by_cause",
    "can_share_cores",
    "cells_of",
    "check_effect_by",
    "check_keywords",
    "compare_silently",
    "compared_fits",
    "compared_terms",
    "cross_fit",
    "doubts_of",
    "failures_of",
    "fit_many_tables",
    "fit_silently",
    "grid_of",
    "group_facts",
    "group_name",
    "group_summary",
    "history_remark",
    "lag_design",
    "lag_effect",
    "lag_effects",
    "later_job",
    "propensities_by_arm",
    "refused_keywords",
    "select_propensity",
    "tested_result",
]
