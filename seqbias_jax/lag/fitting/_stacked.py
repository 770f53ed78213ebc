"""All of θ, mapped from the whitened columns back to the user's."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from seqbias_jax._errors import SpecificationError
from seqbias_jax._types import NamedBlocks
from seqbias_jax.engine import whole_sandwich
from seqbias_jax.inference import Estimates, Solution
from seqbias_jax.lag.fitting._solution import LagSolution
from seqbias_jax.solving import Fit


class _Layout(NamedTuple):
    """θ as the user sees it."""

    theta: NamedBlocks  # for its structure
    labels: list[str]
    to_user: np.ndarray  # gives it from the engine's flat θ
    from_user: np.ndarray  # the reverse


def stacked_fit(solution: LagSolution, source: Estimates, nobs: int) -> Fit:
    """The `Fit` of all θ. Once it is loaded, it asks the lag effect `source` for its solution."""
    root, pairs, layout = solution.root, solution.design.pairs, _layout(solution)
    whitened = whole_sandwich(solution.model.problem, root.theta, root.runtime_constants)
    sandwich = whitened.reparametrised(layout.to_user, layout.from_user)
    return Fit(
        nobs=nobs,
        n_panels=pairs.n_panels,
        _names=pd.Index(layout.labels, name="term"),
        _estimate=layout.to_user @ np.concatenate([np.ravel(block) for block in root.theta]),
        _deviations=sandwich.influence,
        _plain=sandwich.influence,
        _df=np.inf,
        _leverages=(),
        _units=pairs.unit_ids,
        _theta=layout.theta,
        _bread=sandwich.bread(len(pairs.unit_ids)),
        _meat=sandwich.meat(len(pairs.unit_ids)),
        _correction=None,
        _notes=(),
        _source=source,
        _bounds=None,
        _closed=None,
    )


def stacked_solution(solution: LagSolution) -> Solution:
    """The same root with all of θ as its target, for the stacked fit's bootstrap."""
    problem = solution.model.problem
    if problem.system.orthonormalise is not None:
        raise SpecificationError(
            "With this effect model, each replicate has its own basis for q·f, so its alpha cannot "
            "be compared. Bootstrap the lag effect itself, or set `method=` to 'multiplier'."
        )
    system = problem.system._replace(targets=problem.system.traced.blocks)
    whole = problem.replacing(system=system)
    return replace(solution, problem=whole, to_user=_layout(solution).to_user)


def _layout(solution: LagSolution) -> _Layout:
    model, traced = solution.model, solution.model.problem.system.traced
    fitted, identity = solution.theta, np.eye(sum(traced.sizes))
    theta, labels, rows, columns = {}, [], [], []
    for key in model.starts[0]:
        # The rows that pick this block out of the engine's flat θ.
        picking = identity[traced.index([b for b, name in enumerate(model.keys) if name == key])]
        value, names, basis = fitted[key], model.labels(key), model.design.basis_of(key)
        if key == "alpha_qf":
            # A redundant column of q·f is pinned at zero, and is no parameter.
            picking = picking[solution.root.runtime_constants["idle"] == 0]
            value, names = np.zeros(len(picking)), names[: len(picking)]
        change = np.eye(len(picking))
        if basis is not None and np.shape(value) == basis.shift.shape:
            change = basis.to_raw
        if jax.tree.leaves(value) and len(picking):
            theta[key] = value
        labels += names
        rows.append(change @ picking)
        columns.append(picking.T @ np.linalg.inv(change))
    return _Layout(theta, labels, np.vstack(rows), np.hstack(columns))
