"""The arrays that an estimator's equations read, for one effect model on one set of pairs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from seqbias_jax._errors import DataError, listing
from seqbias_jax._runtime.processes import extremes
from seqbias_jax.design import INTERCEPT, Basis, Column, Columns, Matrix, Pairs
from seqbias_jax.equations import MULTIPLIES
from seqbias_jax.formulas import Expression, Formula, readings
from seqbias_jax.inference import check_units
from seqbias_jax.jobs import Jobs
from seqbias_jax.lag.fitting._facts import EstimatorFacts
from seqbias_jax.lag.fitting._options import Options

_MOST_LISTED = 12  # dropped columns in a warning


@dataclass(eq=False)
class Design:
    """A row of each of `rows`, with `runtime_constants` and one outcome, makes a pair.

    Arrays have unused rows at their end, which `real` leaves out. Matrices are whitened, and
    `bases` maps them back to the user's columns.
    """

    options: Options
    pairs: Pairs
    effect: Columns  # f, before it is whitened
    outcomes: tuple[str, ...]  # those of a grid that share this design
    y_by_outcome: np.ndarray  # pairs × outcomes, as the equations are to see them
    rows: dict[str, np.ndarray] = field(default_factory=dict)  # by the key in a pair
    runtime_constants: dict[str, np.ndarray] = field(default_factory=dict)  # alike in every pair
    bases: dict[str, Basis] = field(default_factory=dict)
    # The matrix that each block of θ multiplies.
    multiplies: dict[str, str] = field(default_factory=MULTIPLIES.copy)
    kept: np.ndarray | None = None  # the pairs that survive trimming
    left_out: dict[str, int] = field(default_factory=dict)  # usable pairs, by the cause
    learned: bool = False  # whether any model's span depends on the data
    covariates: list[Column] = field(default_factory=list)  # of every model
    formulas: list[Formula] = field(default_factory=list)  # those that `columns` was given
    facts: EstimatorFacts = field(default_factory=EstimatorFacts)  # those known before solving
    notes: list[str] = field(default_factory=list)  # warnings

    @classmethod
    def begin(
        cls,
        options: Options,
        usable: Pairs,
        effect: str,
        outcomes: tuple[str, ...],
        subset: Pairs | None = None,
    ) -> Self:
        """The decision "a" and the outcomes, at a `subset` of the pairs if only those are used."""
        columns = usable.columns(options.formula(effect, "effect"))
        pairs = usable if subset is None else subset
        notes = check_units(len(pairs.unit_ids), len(columns.names), options.correction)
        rows = {"a": pairs.decision}
        return cls(
            options,
            pairs,
            columns,
            outcomes,
            pairs.outcomes(outcomes),
            rows,
            runtime_constants={
                "outcome": np.eye(len(outcomes))[0]
            },  # `pair_of` picks the outcome with it
            learned=columns.learned,
            covariates=list(columns.columns),
            notes=notes,
        )

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        """All that the engine stores for each pair."""
        return self.rows | {"y": self.y_by_outcome}

    @property
    def used(self) -> slice | np.ndarray:
        """An index of the pairs that the effect is estimated from."""
        return slice(None) if self.kept is None else self.kept

    def matrix(self, key: str) -> Matrix:
        """g has no array of its own when it is the leading columns of r."""
        basis = self.bases[key]
        values = self.rows[key if key in self.rows else "r"][:, : len(basis.columns)]
        return Matrix(values, basis)

    def basis_of(self, block: str) -> Basis | None:
        return self.bases.get(self.multiplies.get(block, ""))

    def arrays_of(self, block: str) -> list[str]:
        """The keys of all that may have an entry for each of a block's parameters.

        They are its matrix, that matrix's instruments, and what combines its columns with q·f.
        """
        key = self.multiplies[block]
        return [key if key in self.rows else "r", f"z_{key}", f"from_{key}"]

    def real(self, key: str) -> np.ndarray:
        """An array without its unused rows."""
        values = self.matrix(key).values if key in self.bases else self.rows[key]
        return values[: len(self.pairs)]

    def y(self, outcome: str) -> np.ndarray:
        """One outcome as the equations see it, at every pair."""
        return self.y_by_outcome[: len(self.pairs), self.outcomes.index(outcome)]

    def recorded(self, outcome: str) -> np.ndarray:
        """One outcome as it is in the table, at every pair."""
        return self.pairs.outcomes(self.outcomes)[: len(self.pairs), self.outcomes.index(outcome)]

    def recorded_where_used(self, outcome: str) -> np.ndarray:
        """`recorded`, at the pairs that are used."""
        return np.ascontiguousarray(self.recorded(outcome)[self.used])

    def checked(self, outcome: str) -> np.ndarray:
        """`y` at the pairs that are used, once it is known to vary and to suit the link."""
        y = np.ascontiguousarray(self.y(outcome)[self.used])
        low, high = extremes(y)
        if low == high:
            raise DataError(
                f"The outcome '{outcome}' is {low:g} in every pair, so there is no effect to "
                "estimate. Check `outcome=` and `eligible=`."
            )
        self.options.outcome_link.check_range(outcome, low, high)
        return y

    def known(self, key: str) -> np.ndarray:
        """A known probability at each pair."""
        return (
            self.real(key)
            if key in self.rows
            else np.full(len(self.pairs), self.runtime_constants[key])
        )

    def put(self, key: str, matrix: Matrix) -> None:
        self.rows[key], self.bases[key] = matrix.values, matrix.basis

    def put_effect(self) -> None:
        """Add "f", of which no column may be redundant. Any trimming must come first."""
        f = self.pairs.whitened(self.effect.columns, self.kept)
        if f.basis.dropped:
            names = [column.name for column in f.basis.dropped]
            raise unidentified(names, "among the pairs it is zero, or repeats other columns")
        self.put("f", f)

    def put_known(self, key: str, known: Expression | float) -> None:
        if isinstance(known, float):
            self.runtime_constants[key] = np.array(known)
        else:
            self.rows[key] = self.pairs.probabilities(known)

    def columns(self, formula: Formula) -> tuple[Column, ...]:
        """A formula's columns, which from now on count among the covariates."""
        coded = self.pairs.columns(formula)
        self.formulas.append(formula)
        self.learned |= coded.learned
        self.covariates += coded.columns
        return coded.columns

    def note_dropped(self, roles: Mapping[str, str], silent: Sequence[Column] = ()) -> None:
        """Name each redundant column once, unless the library added it. `roles` is by matrix."""
        seen = {column.key for column in silent}
        for key, role in roles.items():
            if key not in self.bases:
                continue
            dropped = [column for column in self.bases[key].dropped if column.key not in seen]
            seen.update(column.key for column in dropped)
            if dropped and getattr(self.options, role) is not None:
                names = listing([column.name for column in dropped], _MOST_LISTED)
                self.notes.append(
                    f"Dropped {names} from `{role}=`: among the pairs each is constant or a "
                    "combination of other columns. The estimate is the same without it."
                )


def with_columns(first: Sequence[Column], second: Sequence[Column]) -> tuple[Column, ...]:
    """The first columns, and then those of the second that are new."""
    keys = {column.key for column in first}
    return (*first, *(column for column in second if column.key not in keys))


def reads_column(jobs: Jobs, column: Column, name: str) -> bool:
    """Whether a design column reads, at any job, all that makes the column or expression `name`."""
    return jobs.table.sources(name) <= read_by(column)


def read_by(column: Column) -> set[str]:
    """The table's columns that a design column reads, at any job."""
    return {reading.column for part in column.parts for reading in readings(part.node, 0)}


def unidentified(effect_columns: Sequence[str], reason: str) -> DataError:
    if list(effect_columns) == [INTERCEPT.name]:
        return DataError(f"The effect cannot be identified: {reason}.")
    return DataError(
        f"The effect column {listing(effect_columns)} cannot be identified: "
        f"{reason}. Remove it from `effect=`, or merge its levels."
    )
