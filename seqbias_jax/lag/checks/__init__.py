"""Whether to believe a fit: warnings, diagnostics, the shuffle test and sensitivity."""

from seqbias_jax.lag.checks._diagnostics import Diagnostics, diagnose, propensities_by_arm
from seqbias_jax.lag.checks._evidence import (
    FOR_STREAKS,
    HINT,
    association,
    contradicted_probability,
    decisions_held,
    left_out_by_other_jobs,
    nearest_left_out,
    next_earlier_decision,
    omitted_history,
    panel_score,
    suggests_a_shared_cause,
)
from seqbias_jax.lag.checks._sensitivity import Sensitivity, sensitivity
from seqbias_jax.lag.checks._shuffle import ShuffleTest, shuffle_test
from seqbias_jax.lag.checks._warnings import (
    FEWEST_EFFECTIVE_UNITS,
    FEWEST_EVENTS,
    LARGE_WEIGHT,
    LEAST_EFFECTIVE,
    Examined,
    examine,
    examine_weights,
    lone_unit,
    outcome_facts,
)

__all__ = [
    "FEWEST_EFFECTIVE_UNITS",
    "FEWEST_EVENTS",
    "FOR_STREAKS",
    "HINT",
    "LARGE_WEIGHT",
    "LEAST_EFFECTIVE",
    "Diagnostics",
    "Examined",
    "Sensitivity",
    "ShuffleTest",
    "association",
    "contradicted_probability",
    "decisions_held",
    "diagnose",
    "examine",
    "examine_weights",
    "left_out_by_other_jobs",
    "lone_unit",
    "nearest_left_out",
    "next_earlier_decision",
    "omitted_history",
    "outcome_facts",
    "panel_score",
    "propensities_by_arm",
    "sensitivity",
    "shuffle_test",
    "suggests_a_shared_cause",
]
