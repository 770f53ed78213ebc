"""The formula language: what may be written, when it may be read, and its value at every job.

`parse_formula` and `parse_expression` need no table. `check_timing` applies the timing rules, and
`JobValues` computes the parsed nodes.
"""

from seqbias_jax.formulas._allow_list import is_basis
from seqbias_jax.formulas._elementwise import (
    Operand,
    call_function,
    matches,
    numbers,
    operate,
    truth,
)
from seqbias_jax.formulas._formula import (
    Expression,
    Factor,
    Formula,
    Term,
    column_at,
    distinct,
    label,
    parse_expression,
    parse_formula,
    terms_of,
)
from seqbias_jax.formulas._job_values import (
    EDGE,
    Causes,
    Fault,
    JobValues,
    add_causes,
    numeric_fill,
)
from seqbias_jax.formulas._levels import (
    Level,
    all_levels,
    categorize,
    find_level,
    is_missing,
    level_number,
    present,
    with_level,
)
from seqbias_jax.formulas._measures import Interpreter, format_warnings
from seqbias_jax.formulas._named import column_finder, open_table
from seqbias_jax.formulas._nodes import Fill, Node, NodeOptions, bind, is_leaf, unshift, walk
from seqbias_jax.formulas._refusals import MAX_COLUMNS, MAX_LEVELS, Misuse, Unfit, blaming
from seqbias_jax.formulas._time_warnings import shifted_warnings, warnings_among
from seqbias_jax.formulas._timing import (
    Timing,
    check_timing,
    columns_read,
    is_own_outcome,
    needs_later_job,
    readings,
)
from seqbias_jax.formulas._transforms import Transform, learns, learns_span

__all__ = [
    "EDGE",
    "MAX_COLUMNS",
    "MAX_LEVELS",
    "Causes",
    "Expression",
    "Factor",
    "Fault",
    "Fill",
    "Formula",
    "Interpreter",
    "JobValues",
    "Level",
    "Misuse",
    "Node",
    "NodeOptions",
    "Operand",
    "Term",
    "Timing",
    "Transform",
    "Unfit",
    "add_causes",
    "all_levels",
    "bind",
    "blaming",
    "call_function",
    "categorize",
    "check_timing",
    "column_at",
    "column_finder",
    "columns_read",
    "distinct",
    "find_level",
    "format_warnings",
    "is_basis",
    "is_leaf",
    "is_missing",
    "is_own_outcome",
    "label",
    "learns",
    "learns_span",
    "level_number",
    "matches",
    "needs_later_job",
    "numbers",
    "numeric_fill",
    "open_table",
    "operate",
    "parse_expression",
    "parse_formula",
    "present",
    "readings",
    "shifted_warnings",
    "terms_of",
    "truth",
    "unshift",
    "walk",
    "warnings_among",
    "with_level",
]
