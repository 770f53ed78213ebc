"""Each decision maker's own effect, from one cell, shrunk toward the overall effect."""

from seqbias_jax.lag.groups._effects import (
    GroupEffects,
    check_gives_groups,
    effect_by,
    group_facts,
    group_name,
    group_summary,
)

__all__ = [
    "GroupEffects",
    "check_gives_groups",
    "effect_by",
    "group_facts",
    "group_name",
    "group_summary",
]
