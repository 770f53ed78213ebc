"""Shared by the tests of formulas."""

import numpy as np

from seqbias_jax.design._evaluator import Evaluator
from seqbias_jax.formulas._formula import parse_formula
from seqbias_jax.jobs._arrange import arrange
from seqbias_jax.jobs._table import Table


def evaluator(frame, lag=1, functions=None):
    """For a frame that is already in order, with its panels in `day`."""
    jobs = arrange(Table(frame), panel="day", order=None)
    return jobs, Evaluator(jobs, lag=lag, functions=functions)


def design(frame, text, lag=1, functions=None, chunk=1000):
    """The columns, their matrix and the pairs."""
    jobs, evaluate = evaluator(frame, lag, functions)
    formula = parse_formula(text, "baseline", functions or ())
    usable = jobs.remaining >= lag
    for mask in evaluate.gaps(formula).values():
        usable &= ~mask
    pairs = np.flatnonzero(usable)
    columns = evaluate.columns(formula, pairs)
    matrix = np.full((len(columns.names), len(pairs)), np.nan)
    for start in range(0, len(pairs), chunk):
        for column, out in zip(columns.columns, matrix, strict=True):
            column.fill(pairs[start : start + chunk], out[start : start + chunk])
    return columns, matrix.T, pairs
