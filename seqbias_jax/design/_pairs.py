"""Which jobs make a usable pair with the job `lag` later, and why the others do not.

A `Pairing` finds them. The resulting `Pairs` builds each of its arrays once, for all the fits that
share it.
"""

import hashlib
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from seqbias_jax._errors import DataError, listing
from seqbias_jax._runtime.processes import concatenated, everywhere, gather, total
from seqbias_jax._runtime.threads import Memory
from seqbias_jax._types import UserFunctions
from seqbias_jax.design._basis import Matrix, whiten
from seqbias_jax.design._columns import Columns
from seqbias_jax.design._evaluator import Evaluator
from seqbias_jax.design._factors import Coding, Column
from seqbias_jax.engine import allocate, stored
from seqbias_jax.formulas import (
    EDGE,
    Expression,
    Formula,
    Node,
    Timing,
    blaming,
    check_timing,
    column_at,
    numbers,
    warnings_among,
)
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
        self.memory.forget(("whitened", matrix.basis.keys))
        self.memory.forget(("propensity", matrix.basis.keys))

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
        """Job k's decision, with unused rows."""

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
            values = allocate(len(self), len(names))
            for j, name in enumerate(names):
                self.evaluator.require_finite(column_at(name, self.lag), self.first)
                with blaming(name, "outcome"):
                    values[: len(self), j] = numbers(self.jobs.column(name))[self.first + self.lag]
            return values

        return self.once(("outcomes", *names), make)

    def probabilities(self, expression: Expression) -> np.ndarray:
        """A known probability at each pair, with unused rows."""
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


Item = Formula | Expression

_NEITHER = "neither treated nor untreated"


class _Usable(NamedTuple):
    """Which jobs start a pair. Counts cover all processes; masks, only this one's jobs."""

    starts_pair: np.ndarray  # (jobs,)
    incomplete: np.ndarray  # (jobs,): would start one, but for a missing value
    dropped: dict[str, int]  # by cause
    notes: tuple[str, ...]  # warnings


class _Units(NamedTuple):
    """The independent units."""

    ids: pd.Index  # every process's, sorted
    places: np.ndarray  # of each of this process's, among those


class Pairing:
    """Finds the pairs at one lag. Fits that can use the same pairs share their arrays.

    `results` are the columns that are known only after a job's decision. If `strict`, a missing
    value is an error.
    """

    def __init__(
        self,
        jobs: Jobs,
        lag: int,
        *,
        eligible: Expression | None,
        results: Sequence[str],
        functions: UserFunctions | None,
        strict: bool,
    ) -> None:
        self.jobs = jobs
        self.lag = lag
        self._eligible = eligible
        self._results = results
        self._strict = strict
        self._evaluator = Evaluator(jobs, lag=lag, functions=functions)
        self._gaps: dict[Item, dict[str, np.ndarray]] = {}
        self._timing: dict[tuple[Item, str | None], Timing] = {}  # by item and outcome
        self._pairs: dict[tuple[bytes, ...], Pairs] = {}  # by each process's digest of its jobs
        self._units: _Units | None = None

    def pairs(
        self, items: Sequence[Item], outcome: str | None = None, keep_missing: bool = False
    ) -> Pairs:
        """The eligible pairs at which every item has a value, as must the outcome by default."""
        assert self.jobs.decision is not None
        items = list(items) if self._eligible is None else [*items, self._eligible]
        timings = {item: self._check_timing(item, outcome) for item in items}
        # A variance model only weighs the pairs, so its terms are not conditioned on.
        timing = Timing.joined([x for item, x in timings.items() if item.role != "variance"])
        eligible = None if self._eligible is None else self._evaluator.condition(self._eligible)
        decision = column_at(self.jobs.decision, 0)
        later = [] if outcome is None else [column_at(outcome, self.lag)]
        warnings = [
            x for item in (*items, decision, *later) for x in self._evaluator.warnings(item)
        ]
        items += [decision] if keep_missing else [decision, *later]
        for item in items:
            if item not in self._gaps:
                self._gaps[item] = self._evaluator.gaps(item)
        usable = self._usable(eligible, [self._gaps[item] for item in items])
        return replace(
            self._shared_pairs(usable.starts_pair, decision),
            dropped=usable.dropped,
            incomplete=np.flatnonzero(usable.incomplete),
            timing=timing,
            notes=(
                *warnings_among(warnings, usable.starts_pair),
                *usable.notes,
                *_conditioned_on_results(timing),
            ),
        )

    def _shared_pairs(self, starts_pair: np.ndarray, decision: Expression) -> Pairs:
        """The one `Pairs` for these jobs, whose memory every fit on them shares."""
        key = tuple(gather(hashlib.sha256(np.packbits(starts_pair).tobytes()).digest()))
        if key not in self._pairs:
            first = np.flatnonzero(starts_pair)
            self._evaluator.require_finite(decision, first)
            if self._units is None:
                self._units = self._number_units()
            self._pairs[key] = make_pairs(self.jobs, self.lag, self._evaluator, first, *self._units)
        return self._pairs[key]

    def _check_timing(self, item: Item, outcome: str | None) -> Timing:
        assert self.jobs.decision is not None
        if (item, outcome) not in self._timing:
            self._timing[item, outcome] = check_timing(
                item,
                table=self.jobs.table,
                lag=self.lag,
                decision=self.jobs.decision,
                outcome=outcome,
                results=self._results,
                numbering=None if self.jobs.numbering is None else self.jobs.numbering.column,
            )
        return self._timing[item, outcome]

    def _usable(
        self, eligible: np.ndarray | None, gaps: Iterable[Mapping[str, np.ndarray]]
    ) -> _Usable:
        """Leave out pairs by design, and then those of the rest that lack a value."""
        lacking = _merged(gaps)
        left_out = {
            "not eligible": None if eligible is None else eligible == 0,
            _NEITHER: self.jobs.coded_decision.set_aside,
            EDGE: lacking.pop(EDGE, None),
        }
        starts_pair = self.jobs.remaining >= self.lag
        by_design = Counter[str]()  # a pair counts under its first cause
        for cause, mask in left_out.items():
            if mask is not None:
                by_design[cause] = int(np.count_nonzero(starts_pair & mask))
                starts_pair &= ~mask
        incomplete = np.zeros_like(starts_pair)
        missing = Counter[str]()  # a pair counts under every column that it lacks
        for name, mask in lacking.items():
            missing[name] = int(np.count_nonzero(starts_pair & mask))
            incomplete |= starts_pair & mask
        starts_pair &= ~incomplete

        by_design = +total(by_design)  # a Counter's + drops the counts of 0
        missing = +total(missing)
        n_lost = total(np.count_nonzero(incomplete))
        n_kept = total(np.count_nonzero(starts_pair))
        dropped = dict(by_design) | {f"missing {name}": n for name, n in missing.most_common()}
        by_column = ", ".join(f"'{name}' in {count:,}" for name, count in missing.most_common())
        if self._strict and incomplete.any():
            raise DataError(
                f"Values are missing in {n_lost:,} of the pairs: {by_column}. The first such pair "
                f"starts at {self.jobs.row_label(int(incomplete.argmax()))}. Fill them in, or set "
                "`missing=` to 'drop'."
            )
        if not n_kept:
            raise DataError(_no_pairs(self.lag, dropped))
        note = f"Dropped {n_lost:,} of {n_lost + n_kept:,} pairs for missing values: {by_column}."
        return _Usable(starts_pair, incomplete, dropped, (note,) if n_lost else ())

    def _number_units(self) -> _Units:
        local = self.jobs.unit_ids
        if len(by_process := gather(local)) == 1:
            return _Units(local, np.arange(len(local), dtype=np.int32))
        ids = by_process[0].append(by_process[1:])
        try:
            ordered = ids.sort_values()
        except TypeError:
            ordered = ids
        # Rows must stay sorted by unit, and text ids that read as numbers have their own order.
        if not all((np.diff(ordered.get_indexer(some)) > 0).all() for some in by_process):
            ordered = ids
        return _Units(ordered, ordered.get_indexer(local).astype(np.int32))


def _merged(gaps: Iterable[Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """The jobs at which any item lacks a value, by cause."""
    merged: dict[str, np.ndarray] = {}
    for of_item in gaps:
        for cause, mask in of_item.items():
            merged[cause] = merged[cause] | mask if cause in merged else mask
    return merged


def _conditioned_on_results(timing: Timing) -> list[str]:
    if not timing.results:
        return []
    return [
        f"The analysis conditions on {listing(timing.results, 3)}, which the decision may have "
        "changed. If such a result shares any unrecorded cause with the outcome, as one job's "
        "outcome usually does with the next's, this creates an effect where there is none. Remove "
        "it, or use an earlier job's result with past()."
    ]


def _no_pairs(lag: int, dropped: Mapping[str, int]) -> str:
    if not dropped:
        jobs = "job" if lag == 1 else "jobs"
        return (
            f"There are no usable pairs: no panel has more than {lag} {jobs}. "
            "Check that `panel=` groups the jobs, or lower `lag=`."
        )
    causes = ", ".join(f"{cause} ({count:,})" for cause, count in dropped.items())
    return (
        f"There are no usable pairs: all were dropped, for {causes}. Check `eligible=`, remove "
        "the terms that are missing, or give past() a fill."
    )
