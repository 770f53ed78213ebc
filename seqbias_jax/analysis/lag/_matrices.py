"""The arrays of one set of pairs, each built once for all the fits that share it."""

import threading
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from seqbias_jax._errors import DataError
from seqbias_jax.analysis.lag._spec import Spec
from seqbias_jax.design._basis import Basis, whiten
from seqbias_jax.design._columns import Column, Columns, blaming
from seqbias_jax.design._evaluate import Evaluator
from seqbias_jax.design._formula import Expression, Formula, column_at
from seqbias_jax.design._jobs import Jobs
from seqbias_jax.design._operations import numbers
from seqbias_jax.design._pairs import Pairs
from seqbias_jax.design._together import together
from seqbias_jax.design._values import Gather
from seqbias_jax.engine._rows import allocate, stored

T = TypeVar("T")


class Matrix(NamedTuple):
    values: np.ndarray  # with spare rows, as the engine takes it
    basis: Basis


@dataclass(frozen=True, eq=False)
class Matrices:
    jobs: Jobs
    spec: Spec
    lag: int
    evaluator: Evaluator
    pairs: Pairs
    unit_ids: pd.Index
    _kept: dict[Hashable, Any] = field(default_factory=dict)
    _locks: dict[Hashable, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.pairs.jobs)

    @property
    def gather(self) -> Gather:
        return self.spec.placement.gather

    def total(self, value: Any) -> Any:
        """The sum over all processes."""
        return sum(self.gather(value))

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        with self._locks.setdefault(key, threading.Lock()):
            if key not in self._kept:
                self._kept[key] = make()
            return self._kept[key]

    def forget(self, matrix: Matrix) -> None:
        """Free a matrix and the propensity model that was fitted to it."""
        for kind in ("whitened", "propensity"):
            self._kept.pop((kind, matrix.basis.given), None)

    def name_row(self, pair: int) -> str:
        return f"the pair that starts at {self.jobs.row_label(self.pairs.jobs[pair])}"

    def columns(self, formula: Formula) -> Columns:
        key, seen = (formula.intercept, formula.products), self._kept.setdefault("codings", {})
        return self.once(key, lambda: self.evaluator.columns(formula, self.pairs.jobs, seen))

    def whitened(self, columns: Sequence[Column], kept: np.ndarray | None = None) -> Matrix:
        """The columns at every pair, in a basis that is orthonormal on the `kept` ones."""

        def make() -> Matrix:
            room = partial(allocate, len(self))
            return Matrix(*whiten(columns, self.pairs.jobs, room, self.gather, kept))

        if kept is not None:
            return make()
        return self.once(("whitened", tuple(column.key for column in columns)), make)

    @cached_property
    def decision(self) -> np.ndarray:
        name = self.jobs.decision
        assert name is not None
        values = stored(np.asarray(self.jobs.column(name))[self.pairs.jobs])
        if (treated := self.total(values.sum())) in (0, self.pairs.count):
            raise DataError(
                f"The decision '{name}' never varies among the {self.pairs.count:,} usable pairs: "
                f"it is {'always' if treated else 'never'} '{self.jobs.treated}'. Check "
                "`eligible=`, `lag=` and the missing values."
            )
        return values

    @cached_property
    def rate(self) -> float:
        return self.total(self.decision[: len(self)].sum()) / self.pairs.count

    def outcomes(self, names: tuple[str, ...]) -> np.ndarray:
        """Pairs × outcomes. NaN is left only where the pairs were chosen to keep it."""

        def make() -> np.ndarray:
            room = allocate(len(self), len(names))
            for j, name in enumerate(names):
                self.evaluator.require_finite(column_at(name, self.lag), self.pairs.jobs)
                values = self._numbers(self.jobs.column(name), name, "outcome")
                room[: len(self), j] = values[self.pairs.jobs + self.lag]
            return room

        return self.once(("outcomes", *names), make)

    def values(self, expression: Expression) -> np.ndarray:
        self.evaluator.require_finite(expression, self.pairs.jobs)
        values = self._numbers(self.evaluator.values(expression), expression.text, expression.role)
        return stored(values[self.pairs.jobs])

    def probabilities(self, expression: Expression) -> np.ndarray:
        values = self.values(expression)

        def check() -> None:
            own = values[: len(self)]
            if (bad := (own <= 0) | (own >= 1)).any():
                raise DataError(
                    f"The known probability '{expression.text}' is {own[bad][0]:g} at "
                    f"{self.name_row(int(bad.argmax()))}, but positivity needs it strictly between "
                    "0 and 1. Leave out such jobs with `eligible=`."
                )

        together(self.gather, check)
        return values

    def _numbers(self, values: Any, text: str, role: str) -> np.ndarray:
        def convert() -> np.ndarray:
            with blaming(text, role):
                return numbers(values)

        return together(self.gather, convert)
