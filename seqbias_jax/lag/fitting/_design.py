"""The arrays that an estimator's equations read, for one effect model on one set of pairs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar

import numpy as np

from seqbias_jax._errors import DataError, listing
from seqbias_jax._processes import extremes
from seqbias_jax.design import Basis, Column, Columns, Matrix, Pairs
from seqbias_jax.formulas import Expression, Formula
from seqbias_jax.inference import check_units
from seqbias_jax.lag.fitting._options import Options

T = TypeVar("T")


@dataclass(eq=False)
class Design:
    """`rows` and `given` together make a job. Matrices are whitened, and `bases` maps them back."""

    options: Options
    pairs: Pairs
    effect: Columns
    outcomes: tuple[str, ...]
    rows: dict[str, np.ndarray] = field(default_factory=dict)
    given: dict[str, Any] = field(default_factory=dict)
    bases: dict[str, Basis] = field(default_factory=dict)
    # Some of `rows` again, with the spare columns by which models share their programs.
    wide: dict[str, np.ndarray] = field(default_factory=dict)
    # The matrix that each block of θ multiplies.
    multiplies: dict[str, str] = field(
        default_factory=lambda: {"xi": "s", "eta": "r", "alpha": "g", "beta": "f"}
    )
    kept: np.ndarray | None = None  # the pairs that survive trimming
    left_out: dict[str, int] = field(default_factory=dict)  # usable pairs, by the cause
    learned: bool = False  # whether any model's span depends on the data
    covariates: list[Column] = field(default_factory=list)  # of every model
    facts: dict[str, Any] = field(default_factory=dict)  # plain data, for the summary
    notes: list[str] = field(default_factory=list)
    _made: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def begin(
        cls,
        options: Options,
        usable: Pairs,
        effect: str,
        outcomes: tuple[str, ...],
        subset: Pairs | None = None,
    ) -> Self:
        """The decision and outcomes, at a `subset` of the pairs if only those are used."""
        columns = usable.columns(options.formula(effect, "effect"))
        pairs = usable if subset is None else subset
        design = cls(options, pairs, columns, outcomes)
        design.learned, design.covariates = columns.learned, list(columns.columns)
        design.notes += check_units(len(pairs.unit_ids), len(columns.names), options.correction)
        design.rows |= {"a": pairs.decision, "y": pairs.outcomes(outcomes)}
        design.given["outcome"] = np.eye(len(outcomes))[0]
        return design

    @property
    def used(self) -> Any:
        """An index of the pairs that the effect is estimated from."""
        return slice(None) if self.kept is None else self.kept

    def once(self, key: str, make: Callable[[], T]) -> T:
        """A value that all of its outcomes share."""
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def matrix(self, key: str) -> Matrix:
        """g has no array of its own when it is the leading columns of r."""
        basis = self.bases[key]
        values = self.rows[key if key in self.rows else "r"][:, : len(basis.columns)]
        return Matrix(values, basis, self.wide.get(key))

    def basis_of(self, block: str) -> Basis | None:
        return self.bases.get(self.multiplies.get(block, ""))

    def real(self, key: str) -> np.ndarray:
        """An array without its spare rows."""
        values = self.matrix(key).values if key in self.bases else self.rows[key]
        return values[: len(self.pairs)]

    def observed(self, name: str) -> np.ndarray:
        """An outcome as it was recorded, at the pairs that are used."""
        y = self.pairs.outcomes(self.outcomes)[: len(self.pairs), self.outcomes.index(name)]
        return np.ascontiguousarray(y[self.used])

    def outcome(self, number: int) -> np.ndarray:
        """One outcome at the pairs that are used, once it is known to suit the link."""
        y, name = np.ascontiguousarray(self.real("y")[self.used, number]), self.outcomes[number]
        low, high = extremes(y)
        if low == high:
            raise DataError(
                f"The outcome '{name}' is {low:g} in every pair, so there is no effect to "
                "estimate. Check `outcome=` and `eligible=`."
            )
        self.options.outcome_link.check_range(name, low)
        return y

    def known(self, key: str) -> np.ndarray:
        """A known probability at each pair."""
        return self.real(key) if key in self.rows else np.full(len(self.pairs), self.given[key])

    def put(self, key: str, matrix: Matrix) -> None:
        self.rows[key], self.bases[key] = matrix.values, matrix.basis
        if matrix.wide is not None:
            self.wide[key] = matrix.wide

    def put_known(self, key: str, known: Expression | float) -> None:
        if isinstance(known, float):
            self.given[key] = np.float64(known)
        else:
            self.rows[key] = self.pairs.probabilities(known)

    def columns(self, formula: Formula) -> tuple[Column, ...]:
        found = self.pairs.columns(formula)
        self.learned |= found.learned
        self.covariates += found.columns
        return found.columns

    def note_dropped(self, roles: Mapping[str, str], silent: Sequence[Column] = ()) -> None:
        """Name each redundant column once, unless the library added it. `roles` is by matrix."""
        seen = {column.key for column in silent}
        for key, role in roles.items():
            dropped = [c for c in getattr(self.bases.get(key), "dropped", ()) if c.key not in seen]
            seen.update(column.key for column in dropped)
            if dropped and getattr(self.options, role) is not None:
                self.notes.append(
                    f"Dropped {listing([column.name for column in dropped], 12)} from `{role}=`: "
                    "among the pairs each is constant or a combination of other columns. The "
                    "estimate is the same without it."
                )


def joined(first: Sequence[Column], second: Sequence[Column]) -> tuple[Column, ...]:
    """The first columns, and then those of the second that are new."""
    keys = {column.key for column in first}
    return (*first, *(column for column in second if column.key not in keys))
