"""Why a solve failed, in words that point at a block, a job or a parameter."""

from collections.abc import Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import seqbias_jax.engine._passes._kernels as kernels
from seqbias_jax._errors import ConvergenceError, listing
from seqbias_jax._types import Array
from seqbias_jax.engine._passes._arithmetic import invert
from seqbias_jax.engine._passes._rows import Chunk
from seqbias_jax.engine._passes._sample import StageEquations, by_row, on_host_or_compiled, running
from seqbias_jax.engine._reading._structure import Stage
from seqbias_jax.engine._reading._trace import Theta, Traced
from seqbias_jax.engine._roots._false_roots import Finding, Flaw
from seqbias_jax.engine._roots._newton import MOST_CONDITION, RUNNING, Status, first_state, iterate
from seqbias_jax.engine._roots._problem import Problem
from seqbias_jax.engine._roots._search import Unsolved

# Moves from the start, each as a share of 1 + its size, at which a Jacobian is tried.
_NEAR = 1e-3
_FAR = 0.3
_BALANCINGS = 20  # rounds; each about halves the logarithm of how uneven the rows and columns are
_FLAT = 1e-11  # of the largest singular value; a little above 1 / `MOST_CONDITION`
_INVOLVED = 1e-3  # a parameter is named if its entry in a flat unit vector exceeds this

_FLAWS = {
    Flaw.ROUNDING: "The bread is singular but for rounding error, so {} cannot be identified from "
    "these equations. Look for a column that the equations reduce to zero, as centring does to one "
    "that is constant within panels, and for collinear columns.",
    Flaw.FLAT: "No root was found for {}: the search ran off to where the equations are flat, and "
    "only rounding error makes them zero. The usual cause is separation, as in a level whose "
    "outcome never varies. Remove or merge that level, or start nearer the root.",
    Flaw.DEGENERATE: "The equations for {} are zero for every job at this theta, and would be on "
    "any data, so it is no estimate. That happens where parameters that multiply each other are "
    "zero. Start from other values, and check that each parameter can be identified.",
    Flaw.OUTSIDE: "The equations are linear in {}, and their only root lies outside `bounds=`. "
    "Widen the bounds, or fix that parameter and remove its equation.",
}
_ENDINGS = {
    Status.STALLED: "stalled",
    Status.TOO_MANY_STEPS: "ran out of steps",
    Status.SINGULAR: "reached a point where the equations are flat",
    Status.NOT_FINITE: "reached a point where the equations are not finite",
}


def explain(failure: Unsolved) -> ConvergenceError:
    """The error for a failed solve. It blames the model only for a fault seen at the start."""
    problem, equations, stage = failure.problem, failure.equations, failure.stage
    if failure.finding is not None:
        return flawed(problem, stage, failure.finding)
    affine = equations.is_affine
    residual, jacobian, _ = equations.linearised(equations.start)
    finite = np.isfinite(residual).all() and np.isfinite(jacobian).all()
    if not finite or (affine and failure.status == Status.NOT_FINITE):
        return not_finite(problem, stage, equations.theta, equations.sample.constants.runtime)
    if affine:
        return singular(problem, stage, jacobian)
    if failure.status == Status.SINGULAR and (always := _always_singular(equations)) is not None:
        return singular(problem, stage, always)
    return _search_failed(failure)


def _search_failed(failure: Unsolved) -> ConvergenceError:
    problem = failure.problem
    lead = f"No root was found for {listing(_labels(problem, failure.stage))}: Newton's method"
    if failure.limited and failure.status == Status.TOO_MANY_STEPS:
        return ConvergenceError(
            f"{lead} used up `max_steps=`, which is {failure.search.most_steps}. Raise it, or "
            "start nearer the root."
        )
    message = (
        f"{lead} {_ENDINGS[failure.status]}, and a trust-region search did not help. Start nearer "
        "the root. If that fails too there may be none"
    )
    if failure.search.bounds is None:
        message += ", as when a regression is separated."
    else:
        message += " within `bounds=`."
    if problem.system.traced.has_step:
        message += (
            " Or a step in the equations may jump past zero: smooth it, as equations.quantile does."
        )
    return ConvergenceError(message)


def flawed(problem: Problem, stage: Stage, finding: Finding) -> ConvergenceError:
    """The error for a false root."""
    named = listing(_labels(problem, stage)[finding.parameters])
    return ConvergenceError(_FLAWS[finding.flaw].format(named))


def _always_singular(equations: StageEquations) -> np.ndarray | None:
    """A Jacobian near the start, if it is singular there, at the start and at zero.

    A poor start is often flat or symmetric by chance, so it cannot show a fault on its own.
    """
    start = equations.start
    offset = np.random.default_rng(0).uniform(0.5, 1, len(start))
    points = [start + size * offset * (1 + np.abs(start)) for size in (_NEAR, _FAR, 0)]
    jacobians = [equations.jacobian(x) for x in (*points, _NEAR * offset)]
    finite = [jacobian for jacobian in jacobians if np.isfinite(jacobian).all()]
    with running():
        return finite[0] if all(invert(each)[1] > MOST_CONDITION for each in finite) else None


_iterate = on_host_or_compiled(static=3)(iterate)


def history(failure: Unsolved) -> dict[str, np.ndarray]:
    """The columns of a table with a row for each of Newton's steps, which are taken again."""
    equations, search, stage = failure.equations, failure.search, failure.stage
    points = [equations.start]
    if equations.is_affine:
        points.append(equations.flat(failure.theta))
    else:
        traced, theta, sample = equations.traced, equations.theta, equations.sample
        step = partial(_iterate, traced, stage, failure.limited, theta, sample, search)
        state = first_state(points[0], search)
        while (state := step(state)).status == RUNNING:
            points.append(state.x)
    points = points[1:] or points  # a search that could take no step shows its start
    with np.errstate(all="ignore"):
        residuals = np.array([np.abs(equations.residual(x)).max() for x in points])
    values = dict(zip(_labels(failure.problem, stage).tolist(), np.transpose(points), strict=True))
    return {"largest_residual": residuals} | values


def _flat_directions(jacobian: np.ndarray) -> np.ndarray:
    """Directions (rows) in which the equations do not change, or else the nearest to one.

    Rows and columns are first brought to one size, so that units do not choose the directions.
    """
    tiny = np.finfo(float).tiny
    rows, columns = np.ones(len(jacobian)), np.ones(len(jacobian))
    for _ in range(_BALANCINGS):
        scaled = np.abs(rows[:, None] * jacobian * columns)
        rows /= np.sqrt(np.where(scaled.max(axis=1) > tiny, scaled.max(axis=1), 1.0))
        columns /= np.sqrt(np.where(scaled.max(axis=0) > tiny, scaled.max(axis=0), 1.0))
    _, values, directions = np.linalg.svd(rows[:, None] * jacobian * columns)
    return directions[values <= max(_FLAT * values[0], values[-1])]


def singular(problem: Problem, stage: Stage, jacobian: np.ndarray) -> ConvergenceError:
    """The error for a singular Jacobian, which names the parameters at fault."""
    labels = _labels(problem, stage)
    unused = labels[~jacobian.any(axis=0)]
    if len(unused):
        return ConvergenceError(
            f"The derivative in {listing(unused)} is zero for every job, so the bread is singular. "
            "Either the equations do not use it, or they are flat there, or they are a step "
            "function of it: a comparison, sign or rounding. Smooth such a step; for a quantile, "
            "use equations.quantile or equations.quantile_regression."
        )
    involved = labels[np.abs(_flat_directions(jacobian)).max(axis=0) > _INVOLVED]
    return ConvergenceError(
        f"The bread is singular: {listing(involved, 12)} cannot be identified from these "
        "equations. Look for collinear columns, a repeated equation or separation, and centre "
        "covariates whose spread is tiny beside their size."
    )


def not_finite(
    problem: Problem, stage: Stage, theta: Theta, runtime_constants: Mapping[str, Array] | None
) -> ConvergenceError:
    """The error for a sum that is not finite, which names the first row at fault."""
    traced, sample = problem.system.traced, problem.sample(runtime_constants)
    with running():
        masks = by_row(sample, (_where_not_finite, traced, stage), theta)
    for what, faults in zip(("value", "derivative"), masks, strict=True):
        rows = np.flatnonzero(faults.any(axis=1))
        if len(rows):
            blocks = listing(_labels(problem, stage)[faults[rows[0]]])
            return ConvergenceError(
                f"The {what} of the equation for {blocks} is NaN or infinite at "
                f"{problem.name_row(rows[0])} ({len(rows):,} in all). Look for a log, a root or a "
                "division at zero there, or start from other values."
            )
    if not problem.system.traced.allows_forward:
        return ConvergenceError(
            f"The derivative of the equations for {listing(_labels(problem, stage))} is not "
            "finite. They hold a `custom_vjp`, so it is taken in reverse mode, where a NaN that "
            "`where` or an index drops still spoils it. Replace the NaN in the data before "
            "computing with it, or give the rule as a `custom_jvp`."
        )
    return ConvergenceError(
        f"The equations for {listing(_labels(problem, stage))} overflow when summed. Rescale the "
        "data, or start from other values."
    )


def _where_not_finite(
    traced: Traced, stage: Stage, chunk: Chunk, theta: Theta
) -> tuple[jax.Array, jax.Array]:
    """Masks of (rows, equations): for the values, and for their derivatives."""
    counted = chunk._replace(weight=jnp.ones_like(chunk.weight))
    values = partial(kernels.values, traced, stage, counted)
    value = values(theta)
    if not traced.allows_forward:  # a row's derivative then cannot be taken cheaply
        return ~jnp.isfinite(value), jnp.zeros(value.shape, bool)
    ones = [jnp.ones_like(block) for block in theta]
    return ~jnp.isfinite(value), ~jnp.isfinite(jax.jvp(values, [theta], [ones])[1])


def _labels(problem: Problem, stage: Stage) -> np.ndarray:
    return np.array(problem.labels)[problem.system.traced.index(stage)]
