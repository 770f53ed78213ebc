"""A table's rows as jobs, in order within their panels, and what kind each column is.

`arrange` makes `Jobs` of a `Table`. A column then comes as numbers or as `Categories`.
"""

from seqbias_jax.jobs._arrange import PanelGroups, arrange, group_panels, refuse_joined_columns
from seqbias_jax.jobs._column_kinds import Categories, Labelled, Values
from seqbias_jax.jobs._jobs import Jobs, unarranged
from seqbias_jax.jobs._measure import (
    CALENDAR,
    CATEGORY,
    DAY,
    DURATION,
    HOUR,
    NUMBER,
    SECONDS_IN,
    TIME,
    Measure,
    as_times,
    calendar,
    from_wall_clock,
    to_wall_clock,
)
from seqbias_jax.jobs._raw_column import TRUTH, as_text, as_typed, narrow_float
from seqbias_jax.jobs._table import Table
from seqbias_jax.jobs._text_times import ask_for_format, read_duration

__all__ = [
    "CALENDAR",
    "CATEGORY",
    "DAY",
    "DURATION",
    "HOUR",
    "NUMBER",
    "SECONDS_IN",
    "TIME",
    "TRUTH",
    "Categories",
    "Jobs",
    "Labelled",
    "Measure",
    "PanelGroups",
    "Table",
    "Values",
    "arrange",
    "as_text",
    "as_times",
    "as_typed",
    "ask_for_format",
    "calendar",
    "from_wall_clock",
    "group_panels",
    "narrow_float",
    "read_duration",
    "refuse_joined_columns",
    "to_wall_clock",
    "unarranged",
]
