"""The arguments of `solve` or `sandwich`, checked and posed as a problem."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from seqbias_jax._errors import choice
from seqbias_jax._types import Correction, PyTree
from seqbias_jax.engine import CORRECTIONS, Placement, Problem, Theta, check_mask
from seqbias_jax.equations import Equations, is_per_job, prepare, traceable
from seqbias_jax.inference import check_units
from seqbias_jax.solving._panels import Panels, PanelsLike, as_panels
from seqbias_jax.solving._parameters import DeclaredStages, Parameters, with_lists_as_needed
from seqbias_jax.solving._problem import build_problem, columns_read, on_rows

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
