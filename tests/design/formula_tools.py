"""Shared by the tests of formulas."""

import numpy as np

from seqbias_jax.design._evaluate import Evaluator
from seqbias_jax.design._formula import parse_formula
from seqbias_jax.design._jobs import arrange
from seqbias_jax.design._table import Table
from seqbias_jax.design._values import alone


def evaluator(frame, lag=1, functions=None, gather=alone):
    """For a frame that is already in order, with its panels in `day`."""
    jobs = arrange(Table(frame), panel="day", order=None, gather=gather)
    return jobs, Evaluator(jobs, lag=lag, functions=functions, gather=gather)


def design(frame, text, lag=1, functions=None, gather=alone, chunk=1000):
    """The columns, their matrix and the pairs."""
    jobs, evaluate = evaluator(frame, lag, functions, gather)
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
