"""Pairs of jobs, and their formulas' columns as well-conditioned matrices.

A `Pairing` finds the usable `Pairs`, which build each `Matrix` once. Start reading at `_pairs.py`.
`_evaluator.py` turns a formula into `Columns`, and `_basis.py` turns those into a `Matrix`.
"""

from seqbias_jax.design._basis import (
    REDUNDANT,
    SHIFT_ROUNDING,
    Basis,
    Matrix,
    at_most_distinct,
    blocks,
    raw,
    whiten,
)
from seqbias_jax.design._columns import Columns
from seqbias_jax.design._evaluator import Evaluator
from seqbias_jax.design._factors import INTERCEPT, Column
from seqbias_jax.design._pairs import Pairing, Pairs, make_pairs

__all__ = [
    "INTERCEPT",
    "REDUNDANT",
    "SHIFT_ROUNDING",
    "Basis",
    "Column",
    "Columns",
    "Evaluator",
    "Matrix",
    "Pairing",
    "Pairs",
    "at_most_distinct",
    "blocks",
    "make_pairs",
    "raw",
    "whiten",
]
