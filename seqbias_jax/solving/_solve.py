"""Solving any estimating equations."""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import jax
import numpy as np
import pandas as pd

from seqbias_jax._arguments import whole_number
from seqbias_jax._errors import ConvergenceError, warn
from seqbias_jax.engine import (
    MOST_DISAGREEMENT,
    UNSETTLED,
    Placement,
    Problem,
    Theta,
    Unsolved,
    check_root,
    correct,
    explain,
    find_roots,
    hidden_steps,
    history,
)
from seqbias_jax.inference import Spread, rests_on_one_unit
from seqbias_jax.solving._call import Call, checked_call
from seqbias_jax.solving._fit import Fit
from seqbias_jax.solving._parameters import Parameters
from seqbias_jax.solving._pose import AtRoot, at_root


def solve(
    equations: Callable[..., Any],
    theta: Any,
    panels: Any,
    *,
    stages: Sequence[Sequence[str]] | None = None,
    bounds: tuple[Any, Any] | None = None,
    max_steps: int | None = None,
    correction: str | None = None,
    devices: Any = None,
    device_memory: float | None = None,
) -> Fit:
    """Find the θ at which the equations sum to zero, starting from `theta`, with its sandwich.

    `equations` is a `@per_job` function of `(theta, job)`, or a function of `(theta, panel, mask)`.
    It returns the structure of θ. A dict's blocks are solved in the order that their dependence
    allows, or as `stages` groups them. `panels` may also be independent rows, as a frame or a
    dict of arrays.

    The search stays strictly inside `bounds`, which is `(low, high)`, each a number or a pytree
    like θ. `max_steps` limits Newton's steps in each stage. If no root is found, the
    `ConvergenceError` holds the last iterate and the history.

    >>> import numpy as np, seqbias_jax as sb
    >>> panels = sb.Panels({"y": np.arange(200.0).reshape(100, 2)}, np.ones((100, 2), bool))
    >>> fit = sb.solve(sb.per_job(lambda mu, job: job["y"] - mu), 0.0, panels)
    >>> round(float(fit.theta), 6)
    99.5
    """
    most_steps = None if max_steps is None else whole_number("max_steps", max_steps, 1)
    placement = Placement.of(devices, device_memory)

    def root(problem: Problem, parameters: Parameters, start: Any) -> Theta:
        limits, leaves = parameters.bounds(bounds), jax.tree.leaves(start)
        # A built-in block may have chosen a start of its own, and it knows no bounds.
        if (
            limits is not None
            and not ((limits[0] < _flat(leaves)) & (_flat(leaves) < limits[1])).all()
        ):
            leaves = jax.tree.leaves(parameters.start())
        try:
            return find_roots(problem, leaves, bounds=limits, most_steps=most_steps)[0].theta
        except Unsolved as failure:
            raise _with_evidence(failure, parameters) from None

    call = checked_call(equations, theta, panels, stages, correction, placement, root)
    found = root(call.problem, call.parameters, call.start)
    call = call._replace(problem=call.problem.replacing(bounds=call.parameters.bounds(bounds)))
    return _fit(call, at_root(call.problem, call.parameters, found, confirmed=True))


def sandwich(
    equations: Callable[..., Any],
    theta: Any,
    panels: Any,
    *,
    correction: str | None = None,
    devices: Any = None,
    device_memory: float | None = None,
) -> Fit:
    """The sandwich at a root found elsewhere. A `theta` that is not a root is refused."""
    placement = Placement.of(devices, device_memory)
    call = checked_call(equations, theta, panels, None, correction, placement, None)
    root = jax.tree.leaves(call.parameters.start())
    found = at_root(call.problem, call.parameters, root)
    errors = np.linalg.norm(found.deviations, axis=0)
    check_root(call.problem, root, found.jacobian, found.inverse, errors)
    return _fit(call, found)


def _flat(theta: Theta) -> np.ndarray:
    return np.concatenate([np.ravel(block) for block in theta])


def _with_evidence(failure: Unsolved, parameters: Parameters) -> ConvergenceError:
    error = explain(failure)
    error.theta = parameters.tree(_flat(failure.theta)[parameters.order])
    steps = pd.DataFrame(history(failure))
    error.history = steps.set_axis(pd.RangeIndex(1, len(steps) + 1, name="step"))
    return error


def _fit(call: Call, found: AtRoot) -> Fit:
    equations, parameters, panels, stages, correction, problem, _, notes = call
    theta, n = found.solution.root.theta, panels.n_clusters
    # A term that ignores the mask may have been zero at the start.
    sizes = np.abs(found.jacobian) @ np.abs(_flat(theta))
    call.check_mask(parameters.structure.unflatten(theta), 1e-10 * sizes / panels.n_panels)
    notes = (
        notes + _misdeclared(problem, parameters, stages, found.jacobian) + _doubts(problem, found)
    )
    order, estimate = parameters.order, found.solution.estimate(theta)
    spread = Spread(found.deviations[:, order], np.inf)
    if correction is not None:
        corrected = correct(correction, problem, found.solution.root, panels._unit_ids)
        spread = Spread.corrected(corrected, np.eye(len(order))[order], n - 1)
        if corrected.lone is not None and corrected.lone.any():
            notes.append(rests_on_one_unit(compress(parameters.labels, corrected.lone[order])))
    for note in notes:
        warn(note)
    return Fit(
        nobs=panels.n_jobs,
        n_panels=panels.n_panels,
        _names=pd.Index(parameters.labels, name="term"),
        _estimate=estimate,
        _deviations=spread.deviations,
        _plain=found.deviations[:, order],
        _df=spread.df,
        _leverages=spread.leverages,
        _units=panels._unit_ids,
        _theta=parameters.tree(estimate),
        _bread=found.jacobian[np.ix_(order, order)] / n,
        _meat=found.sums[:, order].T @ found.sums[:, order] / n,
        _correction=correction,
        _notes=tuple(notes),
        _bounds=problem.bounds,
        _closed=None,
        _source=(None, panels, stages),
    )._caching(solution=found.solution, equations=equations)


def _misdeclared(
    problem: Problem, parameters: Parameters, stages: Any, jacobian: np.ndarray
) -> list[str]:
    index, groups = problem.system.traced.index, parameters.blocks(stages) or []
    return [
        f"`stages=` is not triangular: the equations for '{parameters.name(early)}' depend on "
        f"'{parameters.name(late)}', which comes later. They were solved in a valid order instead."
        for i, group in enumerate(groups)
        for early in group
        for late in sum(groups[i + 1 :], ())
        if jacobian[np.ix_(index([early]), index([late]))].any()
    ][:1]


def _doubts(problem: Problem, found: AtRoot) -> list[str]:
    errors, noise = (np.linalg.norm(x, axis=0) for x in (found.deviations, found.sums))
    notes = hidden_steps(problem, found.solution.root.theta, found.jacobian, errors, noise)
    if found.distance > MOST_DISAGREEMENT and found.confirmed:
        notes.append(UNSETTLED)
    elif found.distance > MOST_DISAGREEMENT:
        notes.append(
            f"theta is {found.distance:.2g} standard errors from the root. `solve` would refine it."
        )
    return notes
