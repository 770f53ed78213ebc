"""Solving any estimating equations."""

from itertools import chain, compress, product

import jax
import numpy as np
import pandas as pd

from seqbias_jax._arguments import whole_number
from seqbias_jax._errors import ConvergenceError, warn
from seqbias_jax._types import Correction, Devices, PyTree
from seqbias_jax.engine import (
    MOST_DISAGREEMENT,
    UNSETTLED,
    Bounds,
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
from seqbias_jax.equations import Equations
from seqbias_jax.inference import Spread, rests_on_one_unit
from seqbias_jax.solving._call import Call, checked_call
from seqbias_jax.solving._fit import Fit
from seqbias_jax.solving._panels import PanelsLike
from seqbias_jax.solving._parameters import DeclaredStages, Parameters, flattened
from seqbias_jax.solving._pose import AtRoot, at_root

# Padding may change a panel's equations by this share of their terms' size, which is rounding. At
# a root the terms cancel, so the size of the equations themselves would be no guide.
_MASK_ROUNDING = 1e-10


def solve(
    equations: Equations,
    theta: PyTree,
    panels: PanelsLike,
    *,
    stages: DeclaredStages | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    max_steps: int | None = None,
    correction: Correction | None = None,
    devices: Devices | None = None,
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

    def search(problem: Problem, parameters: Parameters, start: PyTree) -> Theta:
        limits = parameters.bounds(bounds)
        blocks = jax.tree.leaves(start)
        # A built-in block may have chosen a start of its own, and it knows no bounds.
        if limits is not None and not _is_inside(blocks, limits):
            blocks = jax.tree.leaves(parameters.start())
        try:
            return find_roots(problem, blocks, bounds=limits, most_steps=most_steps)[0].theta
        except Unsolved as failure:
            raise _with_evidence(failure, parameters) from None

    call = checked_call(equations, theta, panels, stages, correction, placement, search)
    root = search(call.problem, call.parameters, call.start)
    # The bootstrap and the jackknife solve again, and must keep to the same bounds.
    call = call._replace(problem=call.problem.replacing(bounds=call.parameters.bounds(bounds)))
    return _fit(call, at_root(call.problem, call.parameters, root, confirmed=True))


def sandwich(
    equations: Equations,
    theta: PyTree,
    panels: PanelsLike,
    *,
    correction: Correction | None = None,
    devices: Devices | None = None,
    device_memory: float | None = None,
) -> Fit:
    """The sandwich at a root found elsewhere. A `theta` that is not a root is refused."""
    placement = Placement.of(devices, device_memory)
    call = checked_call(equations, theta, panels, None, correction, placement, search=None)
    root = jax.tree.leaves(call.parameters.start())
    parts = at_root(call.problem, call.parameters, root)
    errors = np.linalg.norm(parts.deviations, axis=0)
    check_root(call.problem, root, parts.jacobian, parts.inverse, errors)
    return _fit(call, parts)


def _is_inside(theta: Theta, bounds: Bounds) -> bool:
    low, high = bounds
    flat = flattened(theta)
    return bool(((low < flat) & (flat < high)).all())


def _with_evidence(failure: Unsolved, parameters: Parameters) -> ConvergenceError:
    """The error to raise, holding the last iterate and Newton's steps."""
    error = explain(failure)
    error.theta = parameters.tree(flattened(failure.theta)[parameters.order])
    steps = pd.DataFrame(history(failure))
    error.history = steps.set_axis(pd.RangeIndex(1, len(steps) + 1, name="step"))
    return error


def _fit(call: Call, parts: AtRoot) -> Fit:
    """Make the last checks, give the warnings, and put all in the user's order."""
    parameters, panels = call.parameters, call.panels
    order = parameters.order
    _check_mask_at_root(call, parts)
    notes = [*call.notes, *_misdeclared(call, parts.jacobian), *_doubts(call.problem, parts)]
    estimate = parts.solution.estimate(parts.solution.root.theta)
    spread, correction_notes = _spread(call, parts)
    notes += correction_notes
    for note in notes:
        warn(note)
    return Fit(
        nobs=panels.n_jobs,
        n_panels=panels.n_panels,
        _names=pd.Index(parameters.labels, name="term"),
        _estimate=estimate,
        _deviations=spread.deviations,
        _plain=parts.deviations[:, order],
        _df=spread.df,
        _leverages=spread.leverages,
        _units=panels._unit_ids,
        _theta=parameters.tree(estimate),
        _bread=parts.jacobian[np.ix_(order, order)] / panels.n_clusters,
        _meat=parts.sums[:, order].T @ parts.sums[:, order] / panels.n_clusters,
        _correction=call.correction,
        _notes=tuple(notes),
        _bounds=call.problem.bounds,
        _closed=None,
        _source=(None, panels, call.stages),
    )._caching(solution=parts.solution, equations=call.equations)


def _check_mask_at_root(call: Call, parts: AtRoot) -> None:
    """A term that ignores the mask may have been zero at the start."""
    theta = parts.solution.root.theta
    sizes = np.abs(parts.jacobian) @ np.abs(flattened(theta))
    rounding = _MASK_ROUNDING * sizes / call.panels.n_panels
    call.check_mask(call.parameters.structure.unflatten(theta), rounding)


def _spread(call: Call, parts: AtRoot) -> tuple[Spread, list[str]]:
    """The deviations in the user's order, after any correction, and any warning from that."""
    order = call.parameters.order
    if call.correction is None:
        return Spread(parts.deviations[:, order], np.inf), []
    corrected = correct(call.correction, call.problem, parts.solution.root, call.panels._unit_ids)
    spread = Spread.corrected(corrected, parts.solution.to_user, call.panels.n_clusters - 1)
    if corrected.lone is None or not corrected.lone.any():
        return spread, []
    return spread, [rests_on_one_unit(compress(call.parameters.labels, corrected.lone[order]))]


def _misdeclared(call: Call, jacobian: np.ndarray) -> list[str]:
    """A warning for the first block, if any, that depends on one of a later declared stage."""
    places = call.problem.system.traced.index
    name = call.parameters.name
    stages = call.parameters.blocks(call.stages) or []
    for number, stage in enumerate(stages):
        for early, late in product(stage, chain(*stages[number + 1 :])):
            if jacobian[np.ix_(places([early]), places([late]))].any():
                return [
                    f"`stages=` is not triangular: the equations for '{name(early)}' depend on "
                    f"'{name(late)}', which comes later. They were solved in a valid order instead."
                ]
    return []


def _doubts(problem: Problem, parts: AtRoot) -> list[str]:
    """Warnings of steps that the Jacobian cannot see, and of a θ that is not quite a root."""
    errors = np.linalg.norm(parts.deviations, axis=0)
    noise = np.linalg.norm(parts.sums, axis=0)
    notes = hidden_steps(problem, parts.solution.root.theta, parts.jacobian, errors, noise)
    if parts.distance > MOST_DISAGREEMENT and parts.confirmed:
        notes.append(UNSETTLED)
    elif parts.distance > MOST_DISAGREEMENT:
        notes.append(
            f"theta is {parts.distance:.2g} standard errors from the root. `solve` would refine it."
        )
    return notes
