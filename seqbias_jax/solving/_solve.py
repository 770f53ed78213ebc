"""`solve` and `sandwich`: checking the arguments, the search, and checking the result."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from itertools import chain, compress, product
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
import pandas as pd

from seqbias_jax._errors import ConvergenceError, choice, warn, whole_number
from seqbias_jax._types import Correction, Devices, PyTree
from seqbias_jax.engine import (
    CORRECTIONS,
    MOST_DISAGREEMENT,
    THRESHOLD_MESSAGE,
    Bounds,
    Placement,
    Problem,
    Theta,
    Unsolved,
    check_mask,
    check_root,
    correct,
    explain,
    find_roots,
    hidden_steps,
    history,
    standard_errors,
)
from seqbias_jax.equations import Equations, is_per_job, prepare, traceable
from seqbias_jax.inference import Spread, check_units, rests_on_one_unit
from seqbias_jax.solving._fit import Fit
from seqbias_jax.solving._panels import Panels, PanelsLike, as_panels
from seqbias_jax.solving._parameters import (
    DeclaredStages,
    Parameters,
    flattened,
    with_lists_as_needed,
)
from seqbias_jax.solving._problem import AtRoot, at_root, build_problem, columns_read, on_rows

# Gives a problem's root, from a start in the structure of the user's θ.
RootFinder: TypeAlias = Callable[[Problem, Parameters, PyTree], Theta]


class Call(NamedTuple):
    """What `solve` or `sandwich` was asked, ready for the engine."""

    equations: Equations  # once their built-in blocks have seen the data
    parameters: Parameters  # θ as the user gave it
    panels: Panels
    stages: DeclaredStages | None
    correction: Correction | None
    problem: Problem
    start: PyTree  # the user's θ, with any start that a built-in block chose for itself
    notes: list[str]  # warnings that wait until there is a fit

    def check_mask(self, theta: PyTree, rounding: np.ndarray | float = 0.0) -> None:
        """Refuse whole-panel equations that padding changes at θ, by more than `rounding`."""
        if is_per_job(self.equations):
            return
        devices = self.problem.placement.devices
        panels = self.panels
        with jax.default_device(devices[0]) if devices else nullcontext():
            function = on_rows(self.equations)
            check_mask(function, theta, panels._jobs, panels._spans, panels._length, rounding)


def checked_call(
    equations: Equations,
    start: PyTree,
    data: PanelsLike,
    stages: DeclaredStages | None,
    correction: Correction | None,
    placement: Placement,
    search: RootFinder | None,
) -> Call:
    """With no `search`, `start` is taken to be the root."""
    if correction is not None:
        choice("correction", correction, CORRECTIONS)

    def call_from(start: PyTree) -> Call:
        parameters = Parameters(start)
        panels = as_panels(data, partial(columns_read, traceable(equations), parameters))
        notes = check_units(panels.n_clusters, 1, correction)

        def root_of(partly_held: Equations, start: PyTree) -> PyTree:
            if search is None:
                return parameters.start()
            problem = build_problem(partly_held, parameters, panels, None, placement)
            return parameters.structure.unflatten(search(problem, parameters, start))

        ready = prepare(equations, parameters.start(), panels._jobs, panels._name_job, root_of)
        return Call(
            equations=ready.equations,
            parameters=parameters,
            panels=panels,
            stages=stages,
            correction=correction,
            problem=build_problem(ready.equations, parameters, panels, stages, placement),
            start=ready.start,
            notes=[*notes, *ready.notes],
        )

    call = with_lists_as_needed(call_from, start)
    call.check_mask(call.parameters.start())
    return call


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
    """Find the θ at which the equations sum to zero, with its sandwich covariance.

    The search is Newton's method, in float64. A `jax.numpy` array that is made outside the
    equations is float32 by default, so keep constants and data in NumPy arrays.

    Args:
        equations: A `per_job` function of `(theta, job)`; a function of `(theta, panel, mask)` that
            sums over the jobs that `mask` marks; or a block or stack from `equations`. It returns
            the structure of θ.
        theta: The start, as a number, an array, or nested lists and dicts of them. A pandas Series
            labels its parameters. A list of numbers is one vector, unless the equations work on it
            as a list.
        panels: A `Panels`, or independent rows as a frame or a dict of arrays. A frame's columns
            become the job's keys.
        stages: The keys of a dict θ, each once, in lists that are solved one after another. By
            default the order is read from the equations. An order that cannot work is repaired,
            with a warning.
        bounds: `(low, high)`, strictly between which the start must lie and the search stays. Each
            is a number, None or a pytree like θ, in which None or a missing name means no bound.
        max_steps: The most steps of Newton's in each stage, after which the search ends. Without
            it, a trust-region search takes over after 250.
        correction: For few or unequal independent units, one of "bell-mccaffrey", "mancl-derouen",
            "fay-graubard" and "jackknife". None gives the plain sandwich.
        devices: "all", a number, or a list of JAX devices, among which the rows are shared. None
            is JAX's default device.
        device_memory: The most bytes of data that a device may hold. The rows are then streamed
            from the host.

    Returns:
        A `Fit`.

    Raises:
        SpecificationError: If an argument is invalid, or the equations cannot be traced, do not
            match θ or ignore their mask.
        DataError: If the data hold values that `Panels` or a built-in block refuses, there is only
            one independent unit, or the correction leaves out a unit that the estimate needs.
        ConvergenceError: If no root is found and confirmed, as when the equations are not finite
            or the bread is singular. After a failed search it holds the last iterate as `theta`,
            and the steps as `history`.

    Example:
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
    """The sandwich covariance at a root that was found elsewhere.

    Args:
        equations: An estimating function, in any form that `solve` takes.
        theta: The root, in any form that `solve` takes for a start. It is not refined, and a
            warning says so if it is more than 0.01 standard errors from the exact root.
        panels: A `Panels`, or independent rows as a frame or a dict of arrays.
        correction: For few or unequal independent units, one of "bell-mccaffrey", "mancl-derouen",
            "fay-graubard" and "jackknife". None gives the plain sandwich.
        devices: "all", a number, or a list of JAX devices, among which the rows are shared. None
            is JAX's default device.
        device_memory: The most bytes of data that a device may hold. The rows are then streamed
            from the host.

    Returns:
        A `Fit` whose estimate is `theta`.

    Raises:
        SpecificationError: If an argument or the equations are at fault, as in `solve`.
        DataError: If the data are at fault, as in `solve`.
        ConvergenceError: If `theta` is more than a standard error from a root, or if the equations
            are flat or not finite there, or the bread is singular.

    Example:
        The share of heads in 100 tosses has the standard error √(½ · ½ / 100).

        >>> import seqbias_jax as sb
        >>> fit = sb.sandwich(sb.equations.mean("heads"), 0.5, {"heads": [0.0, 1.0] * 50})
        >>> fit.bse.round(6).tolist()
        [0.05]
    """
    placement = Placement.of(devices, device_memory)
    call = checked_call(equations, theta, panels, None, correction, placement, search=None)
    root = jax.tree.leaves(call.parameters.start())
    parts = at_root(call.problem, call.parameters, root)
    errors = standard_errors(parts.sandwich.influence)
    check_root(call.problem, root, parts.sandwich.jacobian, parts.sandwich.inverse, errors)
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
    notes = [
        *call.notes,
        *_misdeclared(call, parts.sandwich.jacobian),
        *_warnings(call.problem, parts),
    ]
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
        _deviations=spread.influence,
        _plain=parts.sandwich.influence[:, order],
        _df=spread.df,
        _leverages=spread.leverages,
        _units=panels._unit_ids,
        _theta=parameters.tree(estimate),
        _bread=parts.sandwich.bread(panels.n_clusters)[np.ix_(order, order)],
        _meat=parts.sandwich.meat(panels.n_clusters)[np.ix_(order, order)],
        _correction=call.correction,
        _notes=tuple(notes),
        _bounds=call.problem.bounds,
        _closed=None,
        _source=(None, panels, call.stages),
    )._caching(solution=parts.solution, equations=call.equations)


def _check_mask_at_root(call: Call, parts: AtRoot) -> None:
    """A term that ignores the mask may have been zero at the start."""
    theta = parts.solution.root.theta
    sizes = np.abs(parts.sandwich.jacobian) @ np.abs(flattened(theta))
    rounding = _MASK_ROUNDING * sizes / call.panels.n_panels
    call.check_mask(call.parameters.structure.unflatten(theta), rounding)


def _spread(call: Call, parts: AtRoot) -> tuple[Spread, list[str]]:
    """The influence in the user's order, after any correction, and any warning from that."""
    order = call.parameters.order
    if call.correction is None:
        return Spread(parts.sandwich.influence[:, order], np.inf), []
    corrected = correct(call.correction, call.problem, parts.solution.root, call.panels._unit_ids)
    spread = Spread.corrected(corrected, parts.solution.to_user, call.panels.n_clusters - 1)
    if corrected.on_one_unit is None or not corrected.on_one_unit.any():
        return spread, []
    return spread, [
        rests_on_one_unit(compress(call.parameters.labels, corrected.on_one_unit[order]))
    ]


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


def _warnings(problem: Problem, parts: AtRoot) -> list[str]:
    """Warnings of steps that the Jacobian cannot see, and of a θ that is not quite a root."""
    errors = standard_errors(parts.sandwich.influence)
    noise = standard_errors(parts.sandwich.sums)
    notes = hidden_steps(problem, parts.solution.root.theta, parts.sandwich.jacobian, errors, noise)
    if parts.distance > MOST_DISAGREEMENT and parts.confirmed:
        notes.append(THRESHOLD_MESSAGE)
    elif parts.distance > MOST_DISAGREEMENT:
        notes.append(
            f"theta is {parts.distance:.2g} standard errors from the root. `solve` would refine it."
        )
    return notes
