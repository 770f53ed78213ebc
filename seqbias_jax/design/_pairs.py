"""A set of pairs, with each of its arrays built once for all the fits that share it."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd

from seqbias_jax._errors import DataError
from seqbias_jax._runtime.processes import concatenated, everywhere, total
from seqbias_jax._runtime.threads import Memory
from seqbias_jax.design._basis import Matrix, whiten
from seqbias_jax.design._coding import Coding
from seqbias_jax.design._columns import Columns
from seqbias_jax.design._evaluator import Evaluator
from seqbias_jax.design._factor_reader import Column
from seqbias_jax.engine import allocate, stored
from seqbias_jax.formulas import Expression, Formula, Node, Timing, blaming, column_at, numbers
from seqbias_jax.jobs import Jobs

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Pairs:
    """Jobs k, each with job k + `lag`. Counts cover all processes; arrays, only this one's."""

    jobs: Jobs
    lag: int
    evaluator: Evaluator
    first: np.ndarray  # (pairs,): job k of each pair
    unit: np.ndarray  # (pairs,): its place in `unit_ids`
    unit_ids: pd.Index  # the independent units that have a pair
    unit_places: np.ndarray  # (units,): their places among all the table's units
    count: int  # of pairs
    n_panels: int  # that have a pair
    short_panels: int  # too short for any pair
    emptied_panels: int  # long enough, but all their pairs were dropped
    # Fits that use the same pairs have the same memory, and may differ in the fields after it.
    memory: Memory = field(default_factory=Memory)
    dropped: Mapping[str, int] = field(default_factory=dict)  # a pair may have several causes
    # Job k of each pair that was dropped for a missing value.
    incomplete: np.ndarray = field(default_factory=lambda: np.empty(0, np.intp))
    timing: Timing = field(default_factory=Timing)
    notes: tuple[str, ...] = ()  # warnings

    def __len__(self) -> int:
        return len(self.first)

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        """What `make` gives, which is kept under `key` for every fit on these pairs."""
        return self.memory.once(key, make)

    def forget(self, matrix: Matrix) -> None:
        """Free a matrix and the propensity model that was fitted to it."""
        self.memory.forget(("whitened", matrix.basis.given))
        self.memory.forget(("propensity", matrix.basis.given))

    def name_row(self, pair: int) -> str:
        return f"the pair that starts at {self.jobs.row_label(self.first[pair])}"

    def columns(self, formula: Formula) -> Columns:
        seen: dict[Node, Coding] = self.once("codings", dict)
        key = formula.intercept, formula.products
        return self.once(key, lambda: self.evaluator.columns(formula, self.first, seen))

    def whitened(self, columns: Sequence[Column], kept: np.ndarray | None = None) -> Matrix:
        """The columns at every pair, as `whiten` gives them."""
        make = partial(whiten, columns, self.first, kept)
        if kept is not None:
            return make()
        return self.once(("whitened", tuple(column.key for column in columns)), make)

    @property
    def decision(self) -> np.ndarray:
        """Job k's decision, with spare rows."""

        def make() -> np.ndarray:
            values = stored(self.jobs.decisions[self.first])
            if (treated := total(values.sum())) in (0, self.count):
                raise DataError(
                    f"The decision '{self.jobs.decision}' never varies among the {self.count:,} "
                    f"usable pairs: it is {'always' if treated else 'never'} "
                    f"'{self.jobs.treated}'. Check `eligible=`, `lag=` and the missing values."
                )
            return values

        return self.once("decision", make)

    @property
    def rate(self) -> float:
        """The share of pairs that are treated."""
        return self.once("rate", lambda: total(self.decision[: len(self)].sum()) / self.count)

    def outcomes(self, names: tuple[str, ...]) -> np.ndarray:
        """Pairs × outcomes. NaN is left only where the pairs were chosen to keep it."""

        def make() -> np.ndarray:
            room = allocate(len(self), len(names))
            for j, name in enumerate(names):
                self.evaluator.require_finite(column_at(name, self.lag), self.first)
                with blaming(name, "outcome"):
                    room[: len(self), j] = numbers(self.jobs.column(name))[self.first + self.lag]
            return room

        return self.once(("outcomes", *names), make)

    def probabilities(self, expression: Expression) -> np.ndarray:
        """A known probability at each pair, with spare rows."""
        self.evaluator.require_finite(expression, self.first)
        with blaming(expression.text, expression.role):
            values = numbers(self.evaluator.values(expression))[self.first]
        if (bad := (values <= 0) | (values >= 1)).any():
            raise DataError(
                f"The known probability '{expression.text}' is {values[bad][0]:g} at "
                f"{self.name_row(int(bad.argmax()))}, but positivity needs it strictly between "
                "0 and 1. Leave out such jobs with `eligible=`."
            )
        return stored(values)


def make_pairs(
    jobs: Jobs, lag: int, evaluator: Evaluator, first: np.ndarray, ids: pd.Index, places: np.ndarray
) -> Pairs:
    """The pairs that start at `first`. `places` finds each of the jobs' units among `ids`."""
    if not everywhere(len(first)):
        raise DataError("A process has no usable pairs. Give each process some of the panels.")
    pairs_by_panel = np.diff(np.searchsorted(first, jobs.starts))
    place_by_panel = places[jobs.unit_of_panel]
    used_places = np.flatnonzero(np.bincount(concatenated(place_by_panel[pairs_by_panel > 0])))
    unit_by_panel = np.searchsorted(used_places, place_by_panel).astype(np.int32)
    with_pairs = np.count_nonzero(pairs_by_panel)
    short = np.count_nonzero(np.diff(jobs.starts) <= lag)
    emptied = len(pairs_by_panel) - with_pairs - short
    local_counts = np.array([len(first), with_pairs, short, emptied])
    count, n_panels, short_panels, emptied_panels = total(local_counts).tolist()
    return Pairs(
        jobs=jobs,
        lag=lag,
        evaluator=evaluator,
        first=first,
        unit=np.repeat(unit_by_panel, pairs_by_panel),
        unit_ids=ids[used_places],
        unit_places=used_places,
        count=count,
        n_panels=n_panels,
        short_panels=short_panels,
        emptied_panels=emptied_panels,
    )
