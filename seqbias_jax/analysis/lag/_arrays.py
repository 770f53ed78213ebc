"""The arrays that U_stacked reads, for one effect model on one set of pairs."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from seqbias_jax._errors import DataError, listing
from seqbias_jax.analysis._counts import check_units
from seqbias_jax.analysis.lag._faults import unidentified
from seqbias_jax.analysis.lag._matrices import Matrices, Matrix
from seqbias_jax.analysis.lag._propensity import fit_propensity
from seqbias_jax.design._basis import Basis, at_most_distinct
from seqbias_jax.design._columns import Column, Columns
from seqbias_jax.design._formula import Expression, Formula
from seqbias_jax.equations._conditioning import unconditioned

_ROLES = {"g": "baseline", "r": "propensity", "s": "numerator", "v": "variance"}


@dataclass(eq=False)
class Arrays:
    """`rows` and `given` together make a job. Matrices are whitened, and `bases` maps them back."""

    matrices: Matrices
    effect: Columns
    outcomes: tuple[str, ...]
    rows: dict[str, np.ndarray] = field(default_factory=dict)
    given: dict[str, Any] = field(default_factory=dict)
    bases: dict[str, Basis] = field(default_factory=dict)
    kept: np.ndarray | None = None  # the pairs that survive trimming
    learned: bool = False  # whether any model's span depends on the data
    covariates: list[Column] = field(default_factory=list)  # of every model
    notes: list[str] = field(default_factory=list)

    @property
    def used(self) -> Any:
        """An index of the pairs that U uses."""
        return slice(None) if self.kept is None else self.kept

    def matrix(self, key: str) -> Matrix:
        """g has no array of its own when it is the leading columns of r."""
        basis = self.bases[key]
        return Matrix(self.rows[key if key in self.rows else "r"][:, : len(basis.columns)], basis)

    def real(self, key: str) -> np.ndarray:
        """An array without its spare rows."""
        values = self.matrix(key).values if key in self.bases else self.rows[key]
        return values[: len(self.matrices)]

    def known(self, key: str) -> np.ndarray:
        """A known probability at each pair."""
        return self.real(key) if key in self.rows else np.full(len(self.matrices), self.given[key])

    def propensity(self) -> np.ndarray:
        """p at each pair, fitted or known."""
        if "r" in self.rows:
            return fit_propensity(self.matrices, self.matrix("r")).p
        return self.known("p")

    def put(self, key: str, matrix: Matrix) -> None:
        self.rows[key], self.bases[key] = matrix

    def columns(self, formula: Formula) -> tuple[Column, ...]:
        found = self.matrices.columns(formula)
        self.learned |= found.learned
        self.covariates += found.columns
        return found.columns


def build_arrays(matrices: Matrices, effect: str, outcomes: tuple[str, ...]) -> Arrays:
    arrays = effect_arrays(matrices, effect, outcomes)
    spec = matrices.spec
    baseline = arrays.columns(spec.formula(spec.baseline, "baseline"))
    g = joined(baseline, arrays.effect.columns)
    _add_propensity(arrays, baseline, g, effect)
    if spec.trim is not None:
        _trim(arrays)
    add_effect(arrays, effect)
    r = arrays.bases.get("r")
    if arrays.kept is None and r is not None and _leads(g, r):
        arrays.bases["g"] = r.leading(g)
    else:
        arrays.put("g", matrices.whitened(g, arrays.kept))
    if spec.estimator == "efficient":
        v = arrays.columns(spec.formula(spec.variance, "variance"))
        arrays.put("v", matrices.whitened(v, arrays.kept))
    n_g, n_f = (len(arrays.bases[key].columns) for key in "gf")
    arrays.given |= unconditioned(n_g, n_f, 0 if _qf_is_redundant(arrays) else n_f)
    note_dropped(arrays, silent=g[len(baseline) :])
    return arrays


def effect_arrays(matrices: Matrices, effect: str, outcomes: tuple[str, ...]) -> Arrays:
    """The decision and outcomes, once there are enough units to go on."""
    spec = matrices.spec
    arrays = Arrays(matrices, matrices.columns(spec.formula(effect, "effect")), outcomes)
    arrays.learned, arrays.covariates = arrays.effect.learned, list(arrays.effect.columns)
    arrays.notes += check_units(len(matrices.unit_ids), len(arrays.effect.names), spec.correction)
    arrays.rows |= {"a": matrices.decision, "y": matrices.outcomes(outcomes)}
    arrays.given["outcome"] = np.eye(len(outcomes))[0]
    return arrays


def add_effect(arrays: Arrays, effect: str) -> None:
    """f, and the numerator that goes with it."""
    matrices, spec = arrays.matrices, arrays.matrices.spec
    f = matrices.whitened(arrays.effect.columns, arrays.kept)
    if f.basis.dropped:
        raise unidentified(f.basis.dropped, "among the pairs it is zero, or repeats other columns")
    arrays.put("f", f)
    if spec.estimator != "weighted":
        return
    numerator = spec.probability("numerator")
    if numerator is None and arrays.effect.intercept:
        arrays.put("s", f)
    elif numerator is None or isinstance(numerator, Formula):
        constant = spec.formula("1", "numerator")
        numerator = numerator or constant.union(spec.formula(effect, "effect"), "numerator")
        arrays.put("s", matrices.whitened(arrays.columns(numerator), arrays.kept))
    else:
        add_known(arrays, "q", numerator)


def add_known(arrays: Arrays, key: str, known: Expression | float) -> None:
    if isinstance(known, float):
        arrays.given[key] = np.float64(known)
    else:
        arrays.rows[key] = arrays.matrices.probabilities(known)


def note_dropped(arrays: Arrays, silent: Sequence[Column] = ()) -> None:
    """Name each redundant column once, unless the library added it."""
    seen = {column.key for column in silent}
    for key, role in _ROLES.items():
        dropped = [c for c in getattr(arrays.bases.get(key), "dropped", ()) if c.key not in seen]
        seen.update(column.key for column in dropped)
        if dropped and getattr(arrays.matrices.spec, role) is not None:
            arrays.notes.append(
                f"Dropped {listing([column.name for column in dropped], 12)} from `{role}=`: among "
                "the pairs each is constant or a combination of other columns. The estimate is "
                "the same without it."
            )


def _add_propensity(
    arrays: Arrays, baseline: Sequence[Column], g: Sequence[Column], effect: str
) -> None:
    spec = arrays.matrices.spec
    propensity = spec.probability("propensity")
    if propensity is None and not baseline[0].parts:
        r = g
    elif propensity is None or isinstance(propensity, Formula):
        default = spec.formula(spec.baseline, "baseline"), spec.formula(effect, "effect")
        r = arrays.columns(propensity or default[0].union(default[1], "propensity"))
        # With the baseline's columns first, g can be read from r and takes no memory.
        place = {column.key: j for j, column in enumerate(baseline)}
        r = sorted(r, key=lambda column: place.get(column.key, len(place)) if column.parts else -1)
    else:
        return add_known(arrays, "p", propensity)
    arrays.put("r", arrays.matrices.whitened(r))


def _trim(arrays: Arrays) -> None:
    matrices = arrays.matrices
    low, high = arrays.given["trim"] = np.array(matrices.spec.trim, float)
    p = arrays.propensity()
    arrays.kept = (low <= p) & (p <= high)
    decisions = arrays.real("a")[arrays.kept]
    treated, count = matrices.total(np.array([decisions.sum(), len(decisions)], int))
    if treated in (0, count):
        raise DataError(
            f"`trim=` keeps {count:,} pairs, {treated:,} of them treated, so there is nothing to "
            "compare. Widen it."
        )


def joined(first: Sequence[Column], second: Sequence[Column]) -> tuple[Column, ...]:
    keys = {column.key for column in first}
    return (*first, *(column for column in second if column.key not in keys))


def _leads(columns: Sequence[Column], basis: Basis) -> bool:
    """Whether these were the first columns that `basis` was given."""
    return tuple(column.key for column in columns) == basis.given[: len(columns)]


def _qf_is_redundant(arrays: Arrays) -> bool:
    """Whether q·f lies in the span of f whatever ξ is: q is constant, or f is saturated."""
    if arrays.matrices.spec.estimator != "weighted":
        return "p" in arrays.given
    if "s" not in arrays.bases:
        return "q" in arrays.given
    s, f, matrices = arrays.bases["s"].columns, arrays.bases["f"].columns, arrays.matrices
    if len(s) == 1 and not s[0].parts:
        return True
    return at_most_distinct(joined(f, s), matrices.pairs.jobs, len(f), matrices.gather)
