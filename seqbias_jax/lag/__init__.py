"""The lag effect: the calls that users make, and their results.

A result holds a `Cell` (in `cell.py`) for each estimand, and `summary.py` puts a cell in words.
`shared_cause` and `groups` work from cells. Below them, `estimators` has the estimators, `checks`
asks whether to believe a fit, and `fitting` holds what all estimators share.
"""

from seqbias_jax.lag._effect import (
    can_share_cores,
    check_effect_by,
    check_keywords,
    fit_many_tables,
    fit_silently,
    lag_effect,
    refused_keywords,
)
from seqbias_jax.lag._extending import LagDesign, cross_fit, lag_design
from seqbias_jax.lag._grid import (
    Failure,
    LagEffects,
    compare_silently,
    failures_of,
    grid_of,
    lag_effects,
)
from seqbias_jax.lag._result import LagEffect, as_result
from seqbias_jax.lag._selection import SELECTION_KEYWORDS, select_propensity
from seqbias_jax.lag.cell import FAMILIES, Cell, LagResult, cells_of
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
from seqbias_jax.lag.groups import GroupEffects, group_facts, group_name, group_summary
from seqbias_jax.lag.shared_cause import (
    ON_DIFFERENCES,
    Comparison,
    Conclusion,
    Estimate,
    SharedCauseTest,
    compared_fits,
    compared_terms,
    comparison_warnings,
    tested_result,
)
from seqbias_jax.lag.summary import LEVEL, by_cause, fit_summary, history_note, later_job

__all__ = [
    "FAMILIES",
    "FEWEST_EFFECTIVE_UNITS",
    "FEWEST_EVENTS",
    "LARGE_WEIGHT",
    "LEAST_EFFECTIVE",
    "LEVEL",
    "ON_DIFFERENCES",
    "SELECTION_KEYWORDS",
    "Cell",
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
    "as_result",
    "by_cause",
    "can_share_cores",
    "cells_of",
    "check_effect_by",
    "check_keywords",
    "compare_silently",
    "compared_fits",
    "compared_terms",
    "comparison_warnings",
    "cross_fit",
    "failures_of",
    "fit_many_tables",
    "fit_silently",
    "fit_summary",
    "grid_of",
    "group_facts",
    "group_name",
    "group_summary",
    "history_note",
    "lag_design",
    "lag_effect",
    "lag_effects",
    "later_job",
    "propensities_by_arm",
    "refused_keywords",
    "select_propensity",
    "tested_result",
]
