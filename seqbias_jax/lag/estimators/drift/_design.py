"""Step 2's columns, and whether they leave enough of the decision to estimate its effect from."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from itertools import compress, product
from typing import NamedTuple, Self

import numpy as np

from seqbias_jax._errors import DataError, listing
from seqbias_jax.design import INTERCEPT, Basis, Column, Matrix, whiten
from seqbias_jax.equations import state_columns
from seqbias_jax.lag.checks import FOR_STREAKS, left_out_by_other_jobs, nearest_left_out
from seqbias_jax.lag.estimators.drift._columns import (
    Added,
    earlier_decision,
    rates_so_far,
)
from seqbias_jax.lag.estimators.drift._state import FittedState, Padded
from seqbias_jax.lag.estimators.drift._words import not_applying
from seqbias_jax.lag.fitting import (
    Design,
    inseparable_effect,
    limiting_propensities,
    unidentified,
    with_columns,
)

_STATE_COLUMNS = ("level", "drift", "(level + drift)²")  # as `state_columns` gives them
# Of a column's length. One with less outside the others' span would leave the bread near singular.
_REDUNDANT = 1e-4
_LEAST_LEFT = 0.03  # of the decision's variance given g
_CAUSES = (
    "The usual causes are a running tally of the decisions in `baseline=`, and pairs that start "
    "only at a panel's first two or three jobs."
)


class Extension(NamedTuple):
    """The nearest earlier decision that is in no formula, as further columns of g."""

    back: int  # how many jobs earlier it is
    basis: Basis  # of g with those columns, which its arrays hold after its own


@dataclass(eq=False, kw_only=True)
class DriftDesign(Design):
    """The engine reads `padded`, and not `rows`. Its pairs have the units of step 1."""

    state: FittedState
    padded: Padded
    surprises: np.ndarray  # pairs × terms: A·f less its fit on all the other columns
    unexplained: np.ndarray  # pairs × outcomes: y less its fit on the same
    extension: Extension | None  # None if the pairs could not tell its effect from β

    @classmethod
    def of(cls, design: Design, state: FittedState, names_redundant_columns: bool) -> Self:
        """From a design that is just begun."""
        pairs = design.pairs
        design.put_effect()
        baseline = design.columns(design.options.baseline_formula)
        g = with_columns(baseline, design.effect.columns)
        adjusted = [*g, *_added(design, state, g)]
        back = nearest_left_out(design)
        earlier = [] if back is None else earlier_decision(pairs.jobs, back)
        matrix = whiten([*adjusted, *earlier], pairs.first)
        values = matrix.values[: len(pairs)]

        design.bases["g"] = matrix.basis.leading(g)
        n_users = len(design.bases["g"].columns)
        if names_redundant_columns:
            design.note_dropped({"g": "baseline"}, silent=g[len(baseline) :])
        basis = matrix.basis.leading(adjusted)
        left = _left_over(design, state, values[:, : len(basis.columns)])
        _check_left_over(design, left, values[:, :n_users])
        extension = None
        if back is not None and len(matrix.basis.columns) > len(basis.columns):
            extended = _left_over(design, state, values)
            if extended.kept_effects.all() and (extended.kept_states == left.kept_states).all():
                extension = Extension(back, matrix.basis)

        design.bases |= {"r": state.basis, "g": basis, "m": _state_basis(design, left.kept_states)}
        design.multiplies["gamma"] = "m"
        design.runtime_constants["kept_states"] = np.eye(len(left.kept_states))[:, left.kept_states]
        padded = {**state.padded, **_padded(design, state, matrix)}
        design.pairs = state.panels.in_its_units(pairs)
        begun = {each.name: getattr(design, each.name) for each in fields(design)}
        return cls(
            **begun,
            state=state,
            padded=padded,
            surprises=left.effects,
            unexplained=left.outcomes,
            extension=extension,
        )


def _added(design: Design, state: FittedState, g: Sequence[Column]) -> list[Added]:
    """The columns that step 2 adds to g, but for those of the state, which change with θ."""
    pairs = design.pairs
    moderated = rates_so_far(pairs.jobs, state.followed)
    # The propensity makes up for a baseline that is not quite linear.
    r = whiten(with_columns([INTERCEPT], g), pairs.first)
    moderated["propensity"] = np.zeros(len(pairs.jobs))
    moderated["propensity"][pairs.first] = limiting_propensities(design.options, pairs, r)
    products = product(moderated.items(), design.effect.columns)
    return [*state.running_means, *(Added(name, x, times) for (name, x), times in products)]


class _LeftOver(NamedTuple):
    """What the state's columns add to g, and what is then left of the decision."""

    kept_states: np.ndarray  # (3 × terms,) bool
    kept_effects: np.ndarray  # (terms,) bool, for A·f
    effects: np.ndarray  # pairs × terms: the residuals of A·f
    decision: np.ndarray  # (pairs,): the residual of A
    outcomes: np.ndarray  # pairs × outcomes: those of y


def _left_over(design: Design, state: FittedState, g: np.ndarray) -> _LeftOver:
    first, a, f = design.pairs.first, design.real("a"), design.real("f")
    states = state_columns(state.level[first], state.drift[first])
    kept_states, of_states = _new_directions([g], np.hstack([x[:, None] * f for x in states]))
    kept_effects, _ = _new_directions([g, of_states], a[:, None] * f)
    residuals = _residuals([g, of_states], np.column_stack([a[:, None] * f, a]))
    outcomes = _residuals([g, of_states], design.y_by_outcome[: len(a)])
    return _LeftOver(kept_states, kept_effects, residuals[:, :-1], residuals[:, -1], outcomes)


def _residuals(bases: Sequence[np.ndarray], columns: np.ndarray) -> np.ndarray:
    """The columns of `bases` are orthogonal, and have a mean square of 1."""
    for basis in bases:
        columns = columns - basis @ (basis.T @ columns / len(columns))
    return columns


def _new_directions(
    bases: Sequence[np.ndarray], columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which columns add to `bases` and to those before them, and a basis of what they add."""
    kept, added = [], np.empty((len(columns), 0))
    for column, residual in zip(columns.T, _residuals(bases, columns).T, strict=True):
        residual = _residuals([added], residual)
        kept.append(np.linalg.norm(residual) > _REDUNDANT * np.linalg.norm(column))
        if kept[-1]:
            added = np.column_stack([added, residual / np.sqrt(np.mean(residual**2))])
    return np.array(kept), added


def _check_left_over(design: Design, left: _LeftOver, users_g: np.ndarray) -> None:
    """Refuse if nothing is left of the decision, and warn if little is."""
    a = design.real("a")
    given_g = _residuals([users_g], a)
    if not left.kept_effects.all():
        if (error := inseparable_effect(design)) is not None:
            raise error
        if np.linalg.norm(left.decision) > _REDUNDANT * np.linalg.norm(a):
            lost = list(compress(design.effect.names, ~left.kept_effects))
            raise unidentified(lost, "where it matters, the panel's state determines the decision")
        raise DataError(
            "The drift estimator has nothing to compare: the panel's state, which it adjusts for, "
            f"determines every decision. {_CAUSES}"
        )
    share = (left.decision @ left.decision) / (given_g @ given_g)
    if reason := left_out_by_other_jobs(design.pairs.jobs):
        _does_not_apply(design, reason, FOR_STREAKS)
    elif share < _LEAST_LEFT:
        reason = (
            f"the panel's state explains over {1 - _LEAST_LEFT:.0%} of the decision's variation"
        )
        _does_not_apply(design, reason, _CAUSES)
    elif results := design.pairs.timing.results:
        # Under a shared cause that makes an effect from nothing. The pairs carry the warning.
        reason = f"it holds fixed {listing(results)}, which the decision may have changed"
        design.facts = replace(design.facts, inapplicable=reason)


def _does_not_apply(design: Design, reason: str, advice: str) -> None:
    design.facts = replace(design.facts, inapplicable=reason)
    design.notes.append(not_applying(reason, advice))


def _state_basis(design: Design, kept: np.ndarray) -> Basis:
    """The state's columns are multiplied by the whitened f, so they take its change of basis."""
    f = design.bases["f"]
    columns = [Added(label, np.empty(0), times) for label in _STATE_COLUMNS for times in f.columns]
    transform = np.kron(np.eye(len(_STATE_COLUMNS)), f.to_raw)[np.ix_(kept, kept)]
    none = np.zeros(len(transform))
    return Basis((), tuple(compress(columns, kept)), (), none, transform, none)


def _padded(design: Design, state: FittedState, g: Matrix) -> Padded:
    """A job that starts no pair gets a neighbour's row, which the equations give no weight."""
    pairs, buckets = design.pairs, state.panels.buckets
    paired = np.zeros(len(pairs.jobs))
    paired[pairs.first] = 1
    places = np.cumsum(paired, dtype=np.intp) - 1
    by_pair = {"g": g.values, "f": design.rows["f"], "y": design.y_by_outcome}
    padded = {key: buckets.padded(values, places) for key, values in by_pair.items()}
    return padded | {"paired": buckets.padded(paired)}
