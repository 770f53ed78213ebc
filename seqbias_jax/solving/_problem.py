"""A user's equations and panels as a problem for the engine, and that problem at a root."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from seqbias_jax._errors import ConvergenceError, SpecificationError, can_take, suggestion
from seqbias_jax._types import PyTree
from seqbias_jax.engine import (
    MOST_CONDITION,
    Buckets,
    Placement,
    Problem,
    Root,
    Sandwich,
    Theta,
    TracedSystem,
    needs_length,
    not_finite,
    pack,
    settle_thresholds,
    singular,
    trace,
    whole_sandwich,
)
from seqbias_jax.equations import Equations, LagEquations, is_per_job
from seqbias_jax.inference import Solution
from seqbias_jax.solving._panels import Panels
from seqbias_jax.solving._parameters import DeclaredStages, Parameters, flattened

# The arrays that some equations close over, as the engine's `Constants.closed` holds them.
CapturedArrays: TypeAlias = tuple[list[np.ndarray], ...]

_MOST_DISTANCE = 1  # standard errors from a root, beyond which a θ from elsewhere is refused
# A parameter with no sampling error still has rounding error. This share of the size of the terms
# that make it is added to its standard error, so that rounding is not taken for distance.
_ROUNDING = 1e-8
# A caller's padded arrays repay grouping by length if they have more slots than both of these.
_FEW_SLOTS = 2**17
_SPARSE = 4  # for each job


def on_rows(equations: Equations) -> Callable[[PyTree, PyTree, object], PyTree]:
    """The user's equations as a function of θ, one of the engine's rows, and unused constants."""
    if LagEquations in getattr(equations, "__mro__", ()):
        raise SpecificationError("Give an instance of the class, with parentheses: LagEquations().")
    if isinstance(equations, LagEquations) and is_per_job(equations):
        return partial(_of_pair, equations)
    if is_per_job(equations):
        return lambda theta, job, _: equations(theta, job)
    if not can_take(equations, 3):
        raise SpecificationError(
            "The equations must be a function of (theta, panel, mask). For a function of "
            "(theta, job), add the decorator @per_job."
        )
    return lambda theta, row, _: equations(theta, *row)


def _of_pair(equations: LagEquations, theta: PyTree, job: PyTree, _: object) -> PyTree:
    """Jobs that are made by hand may lack a key, or hold a number in place of a vector."""
    try:
        return equations(theta, job)
    except (KeyError, ValueError) as error:
        shapes = jax.tree.map(np.shape, (job, theta))
        raise SpecificationError(
            "LagEquations read a job with the numbers a and y, the vectors f and g, the vector s "
            "or the number q, and the vector r or the number p. theta has a vector for each of the "
            "job's: beta, alpha, xi and eta. Here the shapes are {} and {}. ".format(*shapes)
            + f"It failed with {error!r}."
        ) from error


def columns_read(equations: Equations, parameters: Parameters, names: list[str]) -> list[str]:
    """The columns of a table that the equations use, so that the others may hold anything."""
    shape = () if is_per_job(equations) else (1,)
    job = {name: np.zeros(shape) for name in names}
    row = job if is_per_job(equations) else (job, np.ones(shape, bool))
    try:
        with jax.enable_x64(True):
            traced, _ = trace(on_rows(equations), parameters.start(), [row])
    except KeyError as error:
        raise SpecificationError(
            f"The table has no column {error}.{suggestion(error.args[0], names)}"
        ) from error
    places = traced.forms[0].arrays_read()  # in JAX's order, which sorts the job's keys
    used = [name for place, name in enumerate(sorted(names)) if place in places]
    if not used:
        raise SpecificationError("The equations read no column of the table.")
    return used


def build_problem(
    equations: Equations,
    parameters: Parameters,
    panels: Panels,
    stages: DeclaredStages | None,
    placement: Placement,
    captured: CapturedArrays | None = None,
) -> Problem:
    """`closed` has old values of the arrays that the equations close over, used if they fit."""
    function = on_rows(equations)
    if is_per_job(equations):
        buckets = [pack(panels._jobs, np.repeat(panels._unit, np.diff(panels._starts)))]
        name_row = panels._name_job
    else:
        length = _one_length(function, parameters.start(), panels)
        layout = Buckets.of(panels._spans, panels._unit, length=length)
        buckets, members = layout.rows(panels._jobs), layout.panels

        def name_row(number: int) -> str:
            return panels._name_panel(members[number])

    with jax.enable_x64(True):
        examples = [rows.example() for rows in buckets]
        traced, constants = trace(function, parameters.start(), examples)
    if captured and jax.tree.map(np.shape, captured) == jax.tree.map(np.shape, constants.captured):
        constants = constants._replace(captured=captured)
    system = TracedSystem(traced, traced.stages(parameters.blocks(stages)), traced.blocks)
    labels = parameters.flat_labels
    problem = Problem(system, constants, buckets, panels.n_clusters, placement, labels, name_row)
    return settle_thresholds(problem, jax.tree.leaves(parameters.start()))


def _one_length(function: Callable[..., PyTree], theta: PyTree, panels: Panels) -> int | None:
    """The length that whole-panel equations must see, or None if panels may keep their own."""
    length = panels._length
    if length is None or length * panels.n_panels <= max(_FEW_SLOTS, _SPARSE * panels.n_jobs):
        return length
    return length if needs_length(function, theta, panels._jobs, panels._spans, length) else None


class AtRoot(NamedTuple):
    """A root with its sandwich, in JAX's order of parameters."""

    solution: Solution
    sandwich: Sandwich[np.ndarray]
    distance: float  # from the exact root, in standard errors
    confirmed: bool  # whether Newton has just found it


def at_root(
    problem: Problem, parameters: Parameters, theta: Theta, confirmed: bool = False
) -> AtRoot:
    """Unless Newton has just `confirmed` θ, it is refused if it is far from a root."""
    traced = problem.system.traced
    sandwich = whole_sandwich(problem, theta)
    jacobian, sums, inverse = sandwich.jacobian, sandwich.sums, sandwich.inverse
    if not (np.isfinite(jacobian).all() and np.isfinite(sums).all()):
        raise not_finite(problem, traced.blocks, theta, None)
    if sandwich.condition > MOST_CONDITION:
        raise singular(problem, traced.blocks, jacobian)
    # Only at a threshold can this pass see other values than Newton's did.
    certain = confirmed and not traced.has_rounded_step
    distance = 0.0 if certain else _distance(theta, jacobian, inverse, sandwich.influence)
    if distance > _MOST_DISTANCE and not confirmed:
        raise ConvergenceError(
            f"theta is not a root of these equations: it is {distance:.3g} standard errors from "
            "one. Use `solve`, or check the equations and the order of the parameters."
        )
    # B is block triangular, so its inverse's diagonal blocks are the stages' inverses.
    stage_places = [traced.index(stage) for stage in problem.system.stages]
    root = Root(theta, None, tuple(inverse[np.ix_(places, places)] for places in stage_places))
    to_user = np.eye(len(inverse))[parameters.order]
    solution = Solution(problem, root, to_user, units=np.arange(len(sums)))
    return AtRoot(solution, sandwich, distance, confirmed)


def _distance(
    theta: Theta, jacobian: np.ndarray, inverse: np.ndarray, influence: np.ndarray
) -> float:
    """The longest part of Newton's next step, which is the summed influence, in errors."""
    sizes = np.abs(inverse) @ np.abs(jacobian) @ np.abs(flattened(theta))
    sampling_errors = np.sqrt(len(influence)) * influence.std(axis=0)
    errors = sampling_errors + _ROUNDING * sizes + np.finfo(float).tiny
    return float(np.max(np.abs(influence.sum(axis=0)) / errors))
