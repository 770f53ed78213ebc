"""The within-panel estimator's arrays: deviations x* and y*, and the instruments z."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from seqbias_jax._errors import DataError, listing
from seqbias_jax._runtime.processes import anywhere, total
from seqbias_jax.design import Column, Matrix, Pairs, raw, whiten
from seqbias_jax.engine import allocate, allocate_matrix
from seqbias_jax.lag.estimators.within._instruments import (
    canonical,
    find_steps,
    is_singular,
    main_columns,
    weak_directions,
    weakly_identified,
)
from seqbias_jax.lag.estimators.within._neighbours import Neighbours
from seqbias_jax.lag.fitting import Design, OutcomesDiffer, Treated, unidentified

_COLLINEAR = 1e-12  # the mean square of a combination of x's columns, each of which has 1


class Instrumented(NamedTuple):
    """The columns of g, or of A·f: x* made orthonormal, and their instruments."""

    x: Matrix
    z: np.ndarray  # in the same shape
    own_instruments: tuple[str, ...] = ()  # the terms whose z is x* itself

    def put_in(self, design: Design, key: str) -> None:
        design.put(key, self.x)
        design.rows[f"z_{key}"] = self.z


def matrix_keys(design: Design) -> list[str]:
    """The parts of x, in the order of θ. There is no g if the panels absorb all of it."""
    return [key for key in ("g", "f") if key in design.bases]


@dataclass(frozen=True)
class _Deviations:
    """x* of a column, in the form that `whiten` takes."""

    column: Column | Treated
    values: np.ndarray
    parts = (None,)  # so it is no intercept

    @property
    def key(self) -> Hashable:
        return self.column.key

    def fill(self, rows: np.ndarray, out: np.ndarray) -> None:
        self.values.take(rows, out=out, mode="clip")


def _instrumented(
    pairs: Pairs, neighbours: Neighbours, columns: Sequence[Column | Treated]
) -> Instrumented | None:
    """The columns that vary within panels, or None if none does."""
    count = len(neighbours.places)
    values = np.empty(len(pairs))
    z = np.empty((len(columns), count))
    varying: list[_Deviations] = []
    for column in columns:
        column.fill(pairs.first, values)
        z[len(varying)], star = neighbours.deviations(values)
        if isinstance(column, Treated):
            z[len(varying)] = _effect_instrument(pairs, neighbours, column)
        if anywhere(star.any()):
            varying.append(_Deviations(column, star))
    if not varying:
        return None
    x = whiten(varying, np.arange(count))
    kept = tuple(each.column for each in x.basis.columns)
    dropped = tuple(each.column for each in x.basis.dropped)
    # z takes x's change of basis, so that the two stay alike.
    transform = np.zeros((len(varying), len(kept)))
    transform[[each.column in kept for each in varying]] = x.basis.transform
    instruments = allocate_matrix(count, len(kept))
    np.matmul(z[: len(varying)].T, transform, out=instruments[:count])
    basis = replace(x.basis, columns=kept, dropped=dropped)
    return Instrumented(x._replace(basis=basis), instruments)


def _effect_instrument(pairs: Pairs, neighbours: Neighbours, treated: Treated) -> np.ndarray:
    """A less its mean before, times f.

    A·f less its own mean before would carry the panel's level times f. A level also changes the
    slope in f on the scale of probabilities, so that would show as a moderator.
    """
    surprise, _ = _decision_within(pairs, neighbours)
    return surprise * raw([treated.column], neighbours.inner.first)[:, 0]


def _decision_within(pairs: Pairs, neighbours: Neighbours) -> tuple[np.ndarray, np.ndarray]:
    return pairs.once(
        "decision within", lambda: neighbours.deviations(pairs.decision[: len(pairs)])
    )


def baseline_within(
    design: Design, pairs: Pairs, neighbours: Neighbours, g: Sequence[Column]
) -> Instrumented | None:
    """g, in which a step is its own instrument: z is 0 before it, and x* is 0 after it."""
    if (block := _instrumented(pairs, neighbours, g)) is None:
        return None
    basis, count = block.x.basis, len(neighbours.places)
    x = block.x.values[:count]
    z = block.z[:count]
    zz = total(z.T @ z) / design.pairs.count
    zx = total(z.T @ x) / design.pairs.count
    by_outcome = [
        find_steps(design.options, pairs, name, basis, zz, zx) for name in design.outcomes
    ]
    if len({steps and steps.exogenous for steps in by_outcome}) > 1:
        raise OutcomesDiffer
    if (steps := by_outcome[0]) is None:
        return block
    z[:] = z @ steps.from_z + x @ steps.from_x
    return block._replace(own_instruments=_terms(basis.columns, steps.columns))


def effect_within(design: Design, pairs: Pairs, neighbours: Neighbours) -> Instrumented:
    """A·f, of which every column must vary within panels."""
    jobs = pairs.jobs
    _, decision_star = _decision_within(pairs, neighbours)
    if not anywhere(decision_star.any()):
        raise DataError(
            f"The decision '{jobs.decision}' never varies within a panel, so the within-panel "
            "estimator has nothing to compare. Check `panel=`, or change `estimator=`."
        )
    columns = [Treated(column, jobs.decisions) for column in design.effect.columns]
    block = _instrumented(pairs, neighbours, columns)
    kept = () if block is None else block.x.basis.columns
    lost = [column.name for column in columns if column not in kept]
    if block is None or lost:
        raise unidentified(lost, "where it matters, the decision never varies within a panel")
    return block


def outcomes_within(design: Design, pairs: Pairs, neighbours: Neighbours) -> np.ndarray:
    """y* of each outcome."""
    recorded = pairs.outcomes(design.outcomes)[: len(pairs)]
    count = len(neighbours.places)
    y = allocate(count, len(design.outcomes))
    for j, name in enumerate(design.outcomes):
        _, y[:count, j] = neighbours.deviations(np.ascontiguousarray(recorded[:, j]))
        if not anywhere(y[:count, j].any()):
            raise DataError(
                f"The outcome '{name}' never varies within a panel, so the within-panel estimator "
                "has no effect to estimate. Check `outcome=` and `panel=`."
            )
    return y


def check_instruments(design: Design) -> None:
    """Refuse instruments that do not identify θ, and note the terms that weak ones spoil."""
    keys, count, n_f = matrix_keys(design), design.pairs.count, len(design.effect.names)
    x = [design.real(key) for key in keys]
    z = [design.real(f"z_{key}") for key in keys]
    zz = total(np.block([[a.T @ b for b in z] for a in z])) / count
    zx = total(np.block([[a.T @ b for b in x] for a in z])) / count
    xx = np.eye(len(zz))  # g and A·f are each orthonormal
    if "g" in keys:
        xx[-n_f:, :-n_f] = total(x[1].T @ x[0]) / count
        xx[:-n_f, -n_f:] = xx[-n_f:, :-n_f].T
    _refuse_collinear(design, xx)

    paired = canonical(zz, zx, xx)
    if not (weak := weak_directions(paired, count)).any():
        return
    columns = [column for key in keys for column in design.bases[key].columns]
    to_raw = block_diag(*(design.bases[key].transform for key in keys))
    culprits = listing(_terms(columns, main_columns(paired.of_x[:, weak], np.linalg.inv(to_raw))))
    remedy = (
        "It needs a decision that often switches within a panel. Longer panels, less history, "
        "fewer moderators or a larger `window=` may help."
    )
    if is_singular(paired):
        raise DataError(
            f"The panels are too short for that much history: nothing earlier in a panel predicts "
            f"{culprits}, so the within-panel equations are singular. {remedy}"
        )
    if (spoilt := weakly_identified(paired, count, to_raw[-n_f:])).any():
        terms = tuple(compress(design.effect.names, spoilt))
        design.facts = replace(design.facts, weak_terms=terms)
        design.notes.append(
            f"The within-panel estimate of {listing(terms)} is "
            f"unreliable, and so is its interval: the instruments for {culprits} are weak. {remedy}"
        )


def _refuse_collinear(design: Design, xx: np.ndarray) -> None:
    values, vectors = np.linalg.eigh(xx)
    if values[0] >= _COLLINEAR:
        return
    names = design.effect.names
    in_x = np.linalg.inv(design.bases["f"].transform)
    lost = list(compress(names, main_columns(vectors[-len(names) :, :1], in_x)))
    raise unidentified(lost, "within panels, the decision is a function of the baseline's terms")


def _terms(columns: Sequence[Column | Treated], chosen: np.ndarray) -> tuple[str, ...]:
    return tuple(dict.fromkeys(column.term for column in compress(columns, chosen)))
