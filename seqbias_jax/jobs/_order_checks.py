"""Whether jobs that sort next to each other are truly neighbours."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from seqbias_jax._runtime.processes import anywhere, total
from seqbias_jax.jobs._measure import DAY
from seqbias_jax.jobs._night_shifts import (
    TimesOfDay,
    as_times_of_day,
    clocks_going_back,
    crossing_midnight,
)
from seqbias_jax.jobs._order import Key

# The last key is taken to number the jobs only if enough of its steps are of exactly 1.
_MOST_GAPS_PER_ONE = 3
_FEWEST_ONES_PER_OTHER = 10


class _Steps(NamedTuple):
    """How often the last key takes each kind of step within a panel."""

    ones: int = 0  # to the next number
    gaps: int = 0  # past it, to a later whole number
    others: int = 0


class Numbering(NamedTuple):
    """A key of the order that numbers each panel's jobs, as a trial number does."""

    column: str
    written: str  # as an expression would have it
    gaps: int  # places at which numbers are skipped
    numbers: np.ndarray | None  # each job's, if there are gaps

    def facts(self, first: np.ndarray, lag: int) -> list[tuple[str, str]]:
        """A summary's line on any gaps, for the pairs that start at the jobs `first`."""
        if self.numbers is None:
            return []
        text = f"{self.gaps:,} {'gaps' if self.gaps > 1 else 'gap'} in {self.column}"
        if anywhere((self.numbers[first + lag] - self.numbers[first] > lag).any()):
            rule = f"future({self.written}) == {self.written} + {lag}"
            text += (
                ", whose two sides count as neighbours. To skip such pairs, set `eligible=` to "
                f'"{rule}"'
            )
        else:
            text += "; no pair spans one"
        return [("Job numbers", text)]


class SortedKeys:
    """The order's keys under the sort that they gave. `written` spells a key for an expression."""

    def __init__(
        self,
        panel: np.ndarray,
        keys: Sequence[Key],
        order: np.ndarray | None,
        written: Callable[[str], str],
    ) -> None:
        self._keys = keys
        self._order = order  # None if the rows were sorted already
        self._written = written
        self._panel = self._sorted(panel)
        self._within = (
            self._panel[1:] == self._panel[:-1]
        )  # whether a job's panel is the next job's
        self._steps = self._count_steps()

    def numbering(self) -> Numbering | None:
        """The last key, if it numbers the jobs."""
        ones, gaps, others = total(np.array(self._steps))
        if not ones or gaps > _MOST_GAPS_PER_ONE * ones or ones < _FEWEST_ONES_PER_OTHER * others:
            return None
        key = self._keys[-1]
        numbers = self._sorted(key.readings[0]) if gaps else None
        return Numbering(key.name, self._written(key.name), int(gaps), numbers)

    def clock_doubts(self, dated: bool) -> list[str]:
        """A warning that a clock does not give the true order. `dated` panels have a date."""
        steps = self._steps
        if steps.ones and not (steps.gaps or steps.others):  # the jobs are numbered 1, 2, 3
            return []
        for place, key in enumerate(self._keys):
            notes = []
            if key.kind == "time" and (by_row := self._by_row(self._panel)) is not None:
                seconds = self._sorted(key.readings[0])[by_row] / key.per_second
                notes = clocks_going_back(key.name, seconds, self._panel)
            elif (clock := _clock(key)) is not None:
                notes = self._midnight(place, clock, dated)
            if notes:
                return notes
        return []

    def _midnight(self, place: int, clock: TimesOfDay, dated: bool) -> list[str]:
        """The clock orders only the jobs that agree in their panel and the keys before it."""
        same = self._within.copy()
        for earlier in self._keys[:place]:
            values = self._sorted(earlier.readings[0])
            same &= values[1:] == values[:-1]
        group = np.append(0, np.cumsum(~same))
        # A key that varies within a panel may be a true date. Then only the rows' order can tell.
        may_pause = bool((same != self._within).any())
        clock = clock._replace(seconds=self._sorted(clock.seconds), may_pause=may_pause)
        written = self._written(self._keys[place].name)
        return crossing_midnight(written, clock, group, self._by_row(group), dated or place > 0)

    def _count_steps(self) -> _Steps:
        if not self._keys or self._keys[-1].kind != "number":
            return _Steps()
        step = np.diff(self._sorted(self._keys[-1].readings[0]))
        odd = step[self._within & (step != 1)]
        gaps = int(np.count_nonzero((odd > 1) & (odd % 1 == 0)))
        ones = int(np.count_nonzero(self._within)) - len(odd)
        return _Steps(ones, gaps, others=len(odd) - gaps)

    def _sorted(self, values: np.ndarray) -> np.ndarray:
        return values if self._order is None else values[self._order]

    def _by_row(self, group: np.ndarray) -> np.ndarray | None:
        """What puts each group's jobs back in the table's order, or None if they are in it."""
        order = self._order
        if order is None or not ((order[1:] < order[:-1]) & (group[1:] == group[:-1])).any():
            return None
        return np.argsort(group.astype(np.int64) * len(order) + order)


def _clock(key: Key) -> TimesOfDay | None:
    """The key as times of day, if it could be that."""
    values = key.readings[0]
    if key.kind == "number":
        return as_times_of_day(values)
    if key.kind not in ("clock", "duration") or not len(values):
        return None
    seconds = values / key.per_second
    within_a_day = 0 <= seconds.min() <= seconds.max() <= DAY
    return TimesOfDay(seconds, DAY, certain=key.kind == "clock") if within_a_day else None
