"""Pairs of jobs, and their formulas' columns as well-conditioned matrices.

A `Pairing` finds the usable `Pairs`, which build each `Matrix` once.
"""

from seqbias_jax.design._basis import Basis, Matrix, at_most_distinct, raw, whiten
from seqbias_jax.design._columns import Columns
from seqbias_jax.design._evaluator import Evaluator
from seqbias_jax.design._factor_reader import INTERCEPT, Column
from seqbias_jax.design._pairing import Pairing
from seqbias_jax.design._pairs import Pairs, make_pairs
from seqbias_jax.design._rank import REDUNDANT, SHIFT_ROUNDING
from seqbias_jax.design._tiles import blocks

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
