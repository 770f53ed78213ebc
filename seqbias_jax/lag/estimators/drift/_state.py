"""Step 1: a panel's level and drift, as far as its decisions reveal them. Fits share it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import jax
import numpy as np
import pandas as pd
from jax.tree_util import PyTreeDef

from seqbias_jax._errors import ConvergenceError, DataError
from seqbias_jax._types import NamedBlocks
from seqbias_jax.design import Basis, Column, Pairs, whiten
from seqbias_jax.engine import (
    Buckets,
    Chunk,
    Constants,
    InitialJacobian,
    Placement,
    Problem,
    Spans,
    Theta,
    Traced,
    TracedSystem,
    Unsolved,
    by_row_at,
    find_roots,
    stored,
)
from seqbias_jax.equations import STATE_SPREAD, TYPICAL_STATE, Pair, decision_score, follow
from seqbias_jax.jobs import Jobs
from seqbias_jax.lag.estimators.drift._columns import (
    Added,
    Carried,
    earlier_decision,
    histories,
    known_decisions,
)
from seqbias_jax.lag.fitting import (
    Options,
    PairEquations,
    reads_column,
    sharing_programs,
    traced_rows,
)

Padded = Mapping[str, Sequence[np.ndarray]]  # by the key in a panel, an array for each bucket

_MULTIPLIES = {"eta": "r", "alpha": "g"}  # the blocks whose lengths depend on the formulas


@dataclass(frozen=True, eq=False)
class FollowedPanels:
    """Every panel with a followed job. One with no usable pair still informs step 1."""

    buckets: Buckets  # with an empty panel, for the penalty
    names: pd.Index  # of the panel in each row
    unit_places: np.ndarray  # of their independent units, among all the table's
    count: int

    @classmethod
    def of(cls, jobs: Jobs, followed: np.ndarray) -> Self:
        panels = np.flatnonzero(np.bincount(jobs.panel[followed]))
        unit_places, unit = np.unique(jobs.unit_of_panel[panels], return_inverse=True)
        buckets = Buckets.of(
            Spans(jobs.starts[panels], np.diff(jobs.starts)[panels]), unit, slow=True
        )
        buckets = buckets.with_empty_panel(len(unit_places))
        return cls(buckets, jobs.panel_ids[panels[buckets.panels]], unit_places, len(panels))

    def in_its_units(self, pairs: Pairs) -> Pairs:
        """The same pairs, with these panels' units in place of their own."""
        places = np.searchsorted(self.unit_places, pairs.unit_places).astype(np.int32)
        ids = pairs.jobs.unit_ids[self.unit_places]
        return replace(pairs, unit=places[pairs.unit], unit_ids=ids, unit_places=self.unit_places)

    def problem(
        self,
        equations: PairEquations,
        start: NamedBlocks,
        padded: Padded,
        runtime_constants: dict[str, np.ndarray],
        placement: Placement,
        labels: Sequence[str],
    ) -> Problem:
        """The equations on these panels. They read as many columns of r and g as `start` needs."""
        data = [dict(zip(padded, x, strict=True)) for x in zip(*padded.values(), strict=True)]
        for block in start.keys() & _MULTIPLIES:
            for bucket in data:
                bucket[_MULTIPLIES[block]] = bucket[_MULTIPLIES[block]][..., : len(start[block])]

        def traced(
            theta: NamedBlocks,
            data: Sequence[dict[str, np.ndarray]],
            constants: dict[str, np.ndarray],
        ) -> tuple[TracedSystem, Constants]:
            system, traced_constants = traced_rows(equations, theta, data, constants)
            return system._replace(maximised=system.stages[:1]), traced_constants

        problem = Problem(
            *traced(start, data, runtime_constants),
            self.buckets.finalised(data),
            len(self.unit_places),
            placement,
            labels,
            self._name_row,
            penalised=True,
        )
        return sharing_programs(problem, start, lambda block: [_MULTIPLIES[block]], traced)

    def _name_row(self, row: int) -> str:
        return f"panel {self.names[row : row + 1].tolist()[0]!r}"


STATE_NAMES = ("log(level)", "log(walk)", "log(drift)", "log(half_life - 1)")

# Roughly what one job tells of a coefficient on a whitened column, and of the log of a spread.
_INFORMATION = 0.5
_STATE_INFORMATION = 0.002


@dataclass(frozen=True, eq=False)
class FittedState:
    """Step 1 on one table. The jobs keep it, so it must hold nothing that leads back to them."""

    followed: np.ndarray  # (jobs,) bool
    panels: FollowedPanels
    running_means: Sequence[Added]  # of the covariates, which step 2 reads too
    carried: Sequence[Carried]  # what those hold of earlier decisions
    basis: Basis  # of r
    padded: Padded  # all that step 1's equations read
    theta: NamedBlocks  # the root
    inverse: np.ndarray  # of its summed Jacobian
    index: np.ndarray  # (jobs,): r′η
    level: np.ndarray  # (jobs,): the mean of each, once the job's own decision is seen
    drift: np.ndarray


def fitted_state(options: Options, pairs: Pairs) -> FittedState:
    """It depends only on x, the baseline's terms that read no later job, and not on the pairs."""
    evaluator, jobs = pairs.evaluator, pairs.jobs
    terms = evaluator.terms_through_job(options.baseline_formula)

    def fit() -> FittedState:
        followed = np.isfinite(known_decisions(jobs)) & evaluator.complete(terms)
        _check_switches(jobs, followed)
        x = evaluator.columns_of(terms, "baseline", np.flatnonzero(followed))
        return _fit(options, jobs, followed, x)

    nodes = tuple(tuple(factor.node for factor in term) for term in terms)
    return jobs.once(("state", nodes), fit)


def _check_switches(jobs: Jobs, followed: np.ndarray) -> None:
    steps = np.diff(jobs.decisions[followed])[np.diff(jobs.panel[followed]) == 0]
    for step, direction in ((-1, "treated to untreated"), (1, "untreated to treated")):
        if not (steps == step).any():
            raise DataError(
                f"The decision '{jobs.decision}' never switches from {direction} within a panel, "
                "so the drift estimator cannot follow a panel's state. Check `panel=` and "
                "`order=`, or change `estimator=`."
            )


def _fit(options: Options, jobs: Jobs, followed: np.ndarray, x: Sequence[Column]) -> FittedState:
    covariates = [column for column in x if not reads_column(jobs, column, str(jobs.decision))]
    means, previous, carried = histories(jobs, followed, covariates)
    panels = FollowedPanels.of(jobs, followed)
    buckets = panels.buckets
    basis, r = _padded_r(panels, followed, [*x, *means, *previous, *earlier_decision(jobs, 1)])
    padded = {
        "mask": [stored(mask.astype(float), len(mask)) for mask in buckets.masks()],
        "a": buckets.padded(np.where(followed, jobs.decisions, 0.0)),
        "followed": buckets.padded(followed.astype(float)),
        "r": r,
    }
    start = {"eta": np.zeros(len(basis.columns)), "state": np.log(TYPICAL_STATE)}
    labels = [*basis.names, *STATE_NAMES]
    problem = panels.problem(_equations, start, padded, {}, options.placement, labels)
    [stage] = problem.system.stages
    initial_jacobian = _rough_jacobian(len(basis.columns), int(followed.sum()))
    try:
        [root] = find_roots(
            problem, jax.tree.leaves(start), initial_jacobians={stage: initial_jacobian}
        )
    except Unsolved:
        raise ConvergenceError(
            f"The drift estimator found no best fit to the decisions '{jobs.decision}'. Remove the "
            "terms of `baseline=` that all but determine the decision, or change `estimator=`."
        ) from None
    theta = dict(zip(start, root.theta, strict=True))
    by_bucket = by_row_at(problem, root, (_paths, jax.tree.structure(theta)))
    index, level, drift = (buckets.unpadded(x, len(jobs)) for x in zip(*by_bucket, strict=True))
    inverse = np.asarray(root.inverses[0])
    return FittedState(
        followed, panels, means, carried, basis, padded, theta, inverse, index, level, drift
    )


def _padded_r(
    panels: FollowedPanels, followed: np.ndarray, columns: Sequence[Column | Added]
) -> tuple[Basis, list[np.ndarray]]:
    """A job that is not followed gets a neighbour's row, which the equations give no weight."""
    r = whiten(columns, np.flatnonzero(followed))
    return r.basis, panels.buckets.padded(r.values, np.cumsum(followed) - 1)


def _equations(theta: NamedBlocks, panel: Pair) -> NamedBlocks:
    return decision_score(theta, panel, panel["mask"])


def _rough_jacobian(n_columns: int, n_jobs: int) -> InitialJacobian:
    of_state = _STATE_INFORMATION * n_jobs + 1 / STATE_SPREAD**2
    information = np.repeat([_INFORMATION * n_jobs, of_state], [n_columns, len(TYPICAL_STATE)])
    return InitialJacobian(-np.diag(1 / information), information**-0.5)


def _paths(structure: PyTreeDef, _: Traced, chunk: Chunk, blocks: Theta) -> tuple[jax.Array, ...]:
    """r′η, the level and the drift, at each slot of each panel."""
    theta = structure.unflatten(blocks)
    followed = jax.vmap(partial(follow, theta))(chunk.data, chunk.data["mask"])
    return chunk.data["r"] @ theta["eta"], followed.level, followed.drift
