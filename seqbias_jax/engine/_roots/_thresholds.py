"""Deciding once on which side of each threshold every row lies.

XLA rounds one expression differently in different programs: it may fuse a product with a sum, or
add in another order. That is harmless until a step follows, as in `0.1 * x - 0.6 > 0`. Rows on the
threshold then count in one pass and not in the next, and the errors are not the estimate's.

So a step that reads only the data is evaluated in one pass, and every later pass reads the result
as a column. Any other step stays where it is, and its passes are checked against each other.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import numpy as np

from seqbias_jax.engine._passes._rows import Chunk, Rows, allocate, finalise_rows
from seqbias_jax.engine._passes._sample import by_row, running
from seqbias_jax.engine._reading._form import Form
from seqbias_jax.engine._reading._structure import aval
from seqbias_jax.engine._reading._trace import Theta, Traced
from seqbias_jax.engine._roots._problem import Problem

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr, Var

# How far two passes' roots may differ, in standard errors. Newton's own error is 1e-6, and a
# hundredth would change no conclusion.
MOST_DISAGREEMENT = 0.01
THRESHOLD_MESSAGE = (
    "Some rows lie exactly on a threshold in the equations, and rounding puts them now on one side "
    "and now on the other, so the standard errors cannot be trusted. Compute that comparison "
    "beforehand, as a column of the data, or move the threshold off the data's values."
)
# A step is stored if it has at most this many times a row's numbers, unlike a jobs × jobs matrix.
_MOST_GROWTH = 4


def settle_thresholds(problem: Problem, theta: Theta) -> Problem:
    """The problem with such steps as columns of its rows. It must have no runtime constants."""
    traced = problem.system.traced
    if not any(map(_steps_to_store, traced.forms)):
        return problem
    buckets, jaxprs = [], []
    for rows in problem.buckets:
        with running():
            columns = by_row(replace(problem, buckets=[rows]).sample(), (_steps, traced), theta)
        buckets.append(_with_columns(rows, columns))
        jaxprs.append(_reading_steps(traced.forms[traced.form_of(rows.data)]))
    settled = Traced(jaxprs, [rows.example() for rows in buckets], theta)
    return replace(problem, system=problem.system._replace(traced=settled), buckets=buckets)


def _steps_to_store(form: Form) -> list["Var"]:
    """The results of the steps that do not read θ, and are not too large to keep."""

    def size(variables: Sequence["Var"]) -> int:
        return sum(aval(var).size for var in variables)

    most = _MOST_GROWTH * size(form.jaxpr.invars[len(form.theta) :])
    return [
        var
        for eqn in form.rounded_steps
        if not form.needs(*eqn.invars) and size(eqn.outvars) <= most and not eqn.effects
        for var in eqn.outvars
    ]


def _steps(traced: Traced, chunk: Chunk, theta: Theta) -> list[jax.Array]:
    which = traced.form_of(chunk.data)
    form, captured = traced.forms[which], chunk.constants.captured[which]
    steps = _steps_to_store(form)
    return jax.vmap(lambda row: form.evaluate(steps, captured, theta, row))(chunk.data)


def _with_columns(rows: Rows, columns: list[np.ndarray]) -> Rows:
    count = int(rows.stop)
    stored = []
    for column in columns:
        array = allocate(count, *column.shape[1:], dtype=column.dtype, least=len(rows.unit))
        array[:count] = column
        stored.append(array)
    return replace(finalise_rows((rows.data, stored), rows.unit[:count]), chunk=rows.chunk)


def _reading_steps(form: Form) -> "Jaxpr":
    """The equations, with the stored steps as their last inputs."""
    steps = _steps_to_store(form)
    others = [eqn for eqn in form.jaxpr.eqns if not set(eqn.outvars) & set(steps)]
    return form.jaxpr.replace(invars=[*form.jaxpr.invars, *steps], eqns=others)
