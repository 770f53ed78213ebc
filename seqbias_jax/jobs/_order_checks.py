"""Whether jobs that sort next to each other are truly neighbours.

They may not be if a trial number has gaps, or if sorting by a clock has put a shift's later jobs
first, as it does across midnight and in the hour when clocks go back. `SortedKeys` runs the checks.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from seqbias_jax._runtime.processes import anywhere, total
from seqbias_jax.jobs._measure import DAY, HOUR, calendar
from seqbias_jax.jobs._order import Key

# Some panels of a calendar day hold the end of one night and the start of the next, so a long
# pause inside a panel is evidence only if this share of the panels have one.
_SHARE_SPLIT = 0.15
_FEWEST_SPLIT = 3  # panels, if the column may be no clock at all
_MIDNIGHT_PAUSE = 4 * HOUR  # the longest wait across midnight that looks like one shift
_MONTHS_OF_CHANGE = (3, 4, 9, 10, 11)  # in which clocks go back, in either hemisphere
_HOUR_OF_CHANGE = 4  # they go back in the small hours, before this one
_SUNDAY = 6

# A day's length in each way of writing a time as a number. The first that fits is taken.
_HHMM = 2_400
_HHMMSS = 240_000
_DAY_LENGTHS = (24, _HHMM, 24 * 60, _HHMMSS, DAY)
_END_OF_DAY = 0.25  # shifts that cross midnight have times in this share of a day at each end


class _TimesOfDay(NamedTuple):
    """An order column as times of day."""

    seconds: np.ndarray  # (jobs,): since midnight
    day: int  # its length, as the column writes it
    certain: bool  # whether the column can be nothing else
    may_pause: bool = False  # whether a long pause within a group says nothing


def _as_times_of_day(values: np.ndarray) -> _TimesOfDay | None:
    """Numbers that could be hours, HHMM, minutes, HHMMSS or seconds, from both ends of a day."""
    if not len(values):
        return None
    latest = float(values.max())
    for day in _DAY_LENGTHS:
        if not (1 - _END_OF_DAY) * day <= latest <= day:
            continue
        if not 0 <= values.min() <= _END_OF_DAY * day:
            continue
        if day not in (_HHMM, _HHMMSS):
            return _TimesOfDay(values * (DAY / day), day, certain=False)
        digits = values * (_HHMMSS / day)
        minutes = digits // 100 % 100
        seconds = digits % 100
        if minutes.max() < 60 and seconds.max() < 60:
            return _TimesOfDay(digits // 10_000 * HOUR + minutes * 60 + seconds, day, certain=False)
    return None


class _Shifts:
    """Groups of jobs that one clock orders, and which of them seem to cross midnight.

    Each `find_` method looks for one sign of that, and corrects those groups' `begins` and `ends`.
    """

    def __init__(self, clock: _TimesOfDay, group: np.ndarray) -> None:
        self._clock = clock
        self._group = group  # (jobs,); every other array is (groups,)
        self._first = np.flatnonzero(np.diff(group, prepend=-1))
        self._last = np.append(self._first[1:], len(group)) - 1
        self.begins = clock.seconds[self._first]
        self.ends = clock.seconds[self._last]
        self.several = self._last > self._first  # whether it has more than one job
        self.crossing = np.zeros(len(self._first), bool)
        # From the latest time of day, through midnight, to the earliest.
        self._across = self.begins + DAY - self.ends

    def find_pauses(self, dated: bool) -> None:
        """Once sorted, a night's jobs have a pause of half a day or more in their middle."""
        clock, group = self._clock, self._group
        pauses = np.flatnonzero((np.diff(clock.seconds) >= DAY / 2) & (group[1:] == group[:-1]))
        split = group[pauses]
        like_one_shift = np.count_nonzero(self._across[split] <= _MIDNIGHT_PAUSE)
        fewest = 1 if clock.certain else _FEWEST_SPLIT
        common = like_one_shift >= max(_SHARE_SPLIT * self.several.sum(), fewest)
        if not clock.may_pause and (common or (clock.certain and not dated)):
            self.crossing[split] = True
            self.begins[split] = clock.seconds[pauses + 1]
            self.ends[split] = clock.seconds[pauses]

    def find_rotations(self, by_row: np.ndarray) -> bool:
        """In the table's order, a night's clock runs forward but for one step back, at midnight.

        Returns whether that explains every step back, so that the rows seem truly in order.
        """
        clock, group = self._clock, self._group
        first, last, across = self._first, self._last, self._across
        as_listed = clock.seconds[by_row]
        back = np.flatnonzero((np.diff(as_listed) < 0) & (group[1:] == group[:-1]))
        leaps = np.bincount(group[back], minlength=len(first))
        rotated = (leaps == 1) & (as_listed[last] <= as_listed[first])
        rotated &= across < DAY * (2 / 3 if clock.certain else 1 / 2)  # 12-hour clocks wrap sooner
        rotated &= (last - first > 1) | (across <= _MIDNIGHT_PAUSE)  # two jobs may be reversed
        if not clock.certain:  # consecutive whole numbers count the jobs, and are not times
            rotated &= ~np.isclose(DAY - across, (last - first) * DAY / clock.day)
        # Unordered rows sometimes look so by chance, so most groups with a step back must.
        if 2 * rotated.sum() <= np.count_nonzero(leaps):
            return False
        self.crossing |= rotated
        self.begins[rotated] = as_listed[first][rotated]
        self.ends[rotated] = as_listed[last][rotated]
        return bool(rotated.sum() == np.count_nonzero(leaps))


def _crossing_midnight(
    written: str, clock: _TimesOfDay, group: np.ndarray, by_row: np.ndarray | None, dated: bool
) -> list[str]:
    """A warning, if the groups of jobs that one clock orders seem to cross midnight.

    `clock` and `group` are in sorted order, and `by_row` puts each group back in the table's.
    If `dated`, a group may well be a calendar day. `written` is the column in an expression.
    """
    shifts = _Shifts(clock, group)
    shifts.find_pauses(dated)
    in_order = by_row is not None and shifts.find_rotations(by_row)
    if not shifts.crossing.any():
        return []

    remedies = ["leave out `order=`, as the rows seem to be in order already"] if in_order else []
    hour = _quiet_hour(shifts.begins[shifts.several], shifts.ends[shifts.several])
    if hour is not None:
        shifted = f"({written} - {hour * clock.day // 24}) % {clock.day}"
        remedies.append(
            f'put "{shifted}" in its place in `order=`, which starts the day at {hour}:00'
        )
    remedies.append("order by a time that has its own calendar date")
    count = shifts.crossing.sum()
    return [
        f"{written} is a time of day, or looks like one, and {count:,} of the panels seem "
        "to cross midnight (or noon, if it lacks AM and PM). Their later jobs were then sorted "
        f"first. If so, {'; or '.join(remedies)}."
    ]


def _clocks_going_back(name: str, seconds: np.ndarray, panel: np.ndarray) -> list[str]:
    """A warning, if rows run forward but for one repeated hour early on a Sunday.

    `seconds` are times with no zone, in the table's order within each panel.
    """
    back = np.flatnonzero((np.diff(seconds) < 0) & (panel[1:] == panel[:-1]))
    before, after = seconds[back], seconds[back + 1]
    repeated = (before // HOUR == after // HOUR) & (calendar("hour", after) < _HOUR_OF_CHANGE)
    repeated &= calendar("weekday", after) == _SUNDAY
    repeated &= np.isin(calendar("month", after), _MONTHS_OF_CHANGE)
    if 2 * repeated.sum() <= len(back):
        return []
    return [
        f"In {len(np.unique(panel[back[repeated]])):,} of the panels, the times in '{name}' step "
        "back within the hour in which clocks go back, so sorting mixed the jobs of two hours. "
        "If the rows are in the true order, leave out `order=`. Otherwise give the times with "
        "their offset from UTC."
    ]


def _quiet_hour(begins: np.ndarray, ends: np.ndarray) -> int | None:
    """An hour that lies inside no shift: the middle one of those that do not."""
    length = (ends - begins) % DAY
    waits = ((hour, (hour * HOUR - begins) % DAY) for hour in range(1, 24))
    free = [hour for hour, wait in waits if not ((wait > 0) & (wait <= length)).any()]
    return free[len(free) // 2] if free else None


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
    """The order's keys, with the jobs sorted by them. `written` spells a key for an expression."""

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
        # Whether each job is in the same panel as the next.
        self._within = self._panel[1:] == self._panel[:-1]
        self._steps = self._count_steps()

    def numbering(self) -> Numbering | None:
        """The last key, if it numbers the jobs."""
        ones, gaps, others = total(np.array(self._steps))
        if not ones or gaps > _MOST_GAPS_PER_ONE * ones or ones < _FEWEST_ONES_PER_OTHER * others:
            return None
        key = self._keys[-1]
        numbers = self._sorted(key.readings[0]) if gaps else None
        return Numbering(key.name, self._written(key.name), int(gaps), numbers)

    def clock_warnings(self, dated: bool) -> list[str]:
        """A warning that a clock does not give the true order. `dated` panels have a date."""
        steps = self._steps
        if steps.ones and not (steps.gaps or steps.others):  # the jobs are numbered 1, 2, 3
            return []
        for place, key in enumerate(self._keys):
            notes = []
            if key.kind == "time" and (by_row := self._by_row(self._panel)) is not None:
                seconds = self._sorted(key.readings[0])[by_row] / key.per_second
                notes = _clocks_going_back(key.name, seconds, self._panel)
            elif (clock := _clock(key)) is not None:
                notes = self._midnight(place, clock, dated)
            if notes:
                return notes
        return []

    def _midnight(self, place: int, clock: _TimesOfDay, dated: bool) -> list[str]:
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
        return _crossing_midnight(written, clock, group, self._by_row(group), dated or place > 0)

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


def _clock(key: Key) -> _TimesOfDay | None:
    """The key as times of day, if it could be that."""
    values = key.readings[0]
    if key.kind == "number":
        return _as_times_of_day(values)
    if key.kind not in ("clock", "duration") or not len(values):
        return None
    seconds = values / key.per_second
    within_a_day = 0 <= seconds.min() <= seconds.max() <= DAY
    return _TimesOfDay(seconds, DAY, certain=key.kind == "clock") if within_a_day else None
