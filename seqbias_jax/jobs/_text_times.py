"""Durations, dates and clock times written as text.

A duration is as a stopwatch writes it, with no date: 1:02:00, 58:00, -0:04:00 or 1:02.5.

General parsers guess a date's day and month cell by cell, which can reorder a column with no
warning. Here a whole column is read under each convention in turn, and every reading that fits is
returned.
"""

import datetime as dt
import math
import re
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from seqbias_jax.jobs._measure import DAY, HOUR, TwoParts, epoch_seconds

_DURATION = re.compile(
    r"(?P<sign>[-+−]?)(?P<first>\d+):(?P<second>[0-5]\d)(?::(?P<third>[0-5]\d))?"
    r"(?P<fraction>[.,]\d+)?"
)
_LAST_HOUR = 24  # of a clock; if 25:10 is a timetable's hour, cells such as 25:10:00 occur too


class _Durations(NamedTuple):
    """What some labels are, if they are read as durations."""

    seconds: np.ndarray  # (labels,): NaN where a label is none
    short: str  # the longest label of two parts, or empty if there is none
    read_as: TwoParts  # how those were read, or empty if h:mm was only assumed
    is_signed: bool
    # Whether they plainly leave out hours that other labels have, as in 58:00 beside 1:02:00.
    lack_hours: bool


def read_duration(text: str, two_parts: TwoParts) -> float:
    """One label in seconds, or NaN."""
    return float(_read_durations([text], two_parts).seconds[0])


def _read_durations(labels: Sequence[str], two_parts: TwoParts = "") -> _Durations:
    matches = [_DURATION.fullmatch(label) for label in labels]
    short = [match for match in matches if match and not match["third"]]
    hours = [int(match["first"]) for match in matches if match and match["third"]]
    if not two_parts and any(match["fraction"] for match in short):
        two_parts = "m:ss"  # a minute is not written with a fraction
    longest = max(short, key=lambda match: (int(match["first"]), match[0]), default=None)
    lack_hours = False
    if longest and hours and not two_parts:
        lack_hours = int(longest["first"]) > max(_LAST_HOUR, max(hours) + 1)
    return _Durations(
        np.array([_seconds(match, two_parts) if match else np.nan for match in matches]),
        longest[0] if longest else "",
        two_parts,
        is_signed=any(match and match["sign"] for match in matches),
        lack_hours=lack_hours,
    )


def _seconds(match: re.Match[str], two_parts: TwoParts) -> float:
    count = 60 * int(match["first"]) + int(match["second"])
    if match["third"]:
        count = 60 * count + int(match["third"])
    unit = 1 if match["third"] or two_parts == "m:ss" else 60
    size = unit * (count + float((match["fraction"] or "0").replace(",", ".")))
    return -size if match["sign"] in ("-", "−") else size


def ask_for_format(name: str, example: str) -> str:
    return (
        f"{name} holds text such as '{example}', which was read as hours and minutes, but may be "
        f"minutes and seconds. Say which: write minutes({name}, format='h:mm') or "
        f"minutes({name}, format='m:ss')."
    )


_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?")
# Any text for a date, then a time of day, AM or PM, and a zone. SAS puts a colon after the year.
_CLOCK = re.compile(
    r"(?P<date>.*?\d{4}(?=:\d\d:\d\d:\d\d)|.*?)(?:^|[\s,t_:]+)"
    r"(?P<hour>\d{1,3})(?:[:h](?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?=\s*[ap]\.?m))"
    r"\s*(?:(?P<half>[ap])\.?\s?m\.?)?"
    r"\s*(?P<zone>z|[a-z]{3,4})?\s*(?P<offset>[+-]\d\d?(?::?\d\d)?)?"
)
# A duration as Python and pandas write it.
_ELAPSED = re.compile(r"(?:(-?\d+) days?,? \+?)?(\d+):(\d\d):(\d\d(?:\.\d+)?)")
# Without one of these, three numbers such as 1-2-03 are as likely a code as a date.
_SURELY_DATE = re.compile(r"\d{4}|/|[A-Za-z]{3}")
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
_FILLER = re.compile(r"st|nd|rd|th|of|at|(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?")
# Hours east of UTC. Only the difference within a pair, such as EST and EDT, bears on an order.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
_ZONES |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_EPOCH = dt.date(1970, 1, 1).toordinal()

DATE_PROBES = 3  # labels that are tried, to tell whether a column holds dates
# Longer text is no time or date, and is not worth the patterns' search.
_TOO_LONG_FOR_TIME = 80
_LONGEST_DATE = 60
_FIRST_YEAR_OF_1900S = 69  # of those with two digits, as in POSIX
_FURTHEST_AHEAD = 2 * 366 * DAY  # an appointment may be so far from today


class _Stamp(NamedTuple):
    """A label, split into its date and its time."""

    date: str  # as text; empty if there is none
    seconds: float  # past the date's midnight in UTC; NaN if the time is impossible
    offset: float | None  # seconds east of UTC, if it has a zone; NaN if that is unknown


class _DateFields(NamedTuple):
    """What a date's text holds. Both are empty if it is no date."""

    digits: list[str]  # each group of them
    month: int | None  # if it is named


@dataclass(frozen=True)
class Times:
    """Seconds for each label under each convention that fits best; NaN where none does."""

    readings: list[np.ndarray]  # each (labels,)
    kind: Literal["time", "clock", "duration"] = "time"  # as in `Measure`
    offsets: np.ndarray | None = None  # (labels,): seconds east of UTC, if the labels have zones
    durations: _Durations | None = None  # if no label has a date, AM or PM, or a zone
    far_year: str = ""  # a label whose year of two digits was put well into the future

    def warnings(self, name: str) -> tuple[str, ...]:
        """Warnings about any use of the column that an expression writes as `name`."""
        if self.durations is not None and self.durations.lack_hours:
            return (ask_for_format(name, self.durations.short),)
        if not self.far_year:
            return ()
        return (
            f"{name} has years of two digits. Those from 00 to {_FIRST_YEAR_OF_1900S - 1} were "
            f"taken to be from 2000 to 20{_FIRST_YEAR_OF_1900S - 1}, which puts '{self.far_year}' "
            "in the future. If it is in the 1900s, write the years with four digits.",
        )


def read_times(labels: Sequence[str], two_parts: TwoParts = "") -> Times:
    """Read labels as seconds since 1970, or since midnight where they have no date."""
    if all(map(_ISO.fullmatch, labels)):
        stamps = pd.to_datetime(list(labels), format="ISO8601", errors="coerce")
        if not stamps.hasnans:
            return Times([epoch_seconds(stamps.to_numpy())])

    if any(" day" in label for label in labels):
        spans = [span.groups("0") for span in map(_ELAPSED.fullmatch, labels) if span]
        if len(spans) == len(labels):
            return Times([np.array(spans, dtype=np.float64) @ [DAY, HOUR, 60, 1]], "duration")

    durations = _read_durations(labels, two_parts)
    is_duration = ~np.isnan(durations.seconds)
    if is_duration.all():
        return _as_durations(durations)

    dates, clocks, zones = zip(*map(_split, labels), strict=True)
    seconds = np.array(clocks)
    east = np.array(zones, dtype=np.float64)
    # A time without a date, or without a zone, has no place among times that have one.
    dated = _keep_majority(np.array([bool(date) for date in dates]), seconds)
    offsets = east if _keep_majority(~np.isnan(east), seconds) else None
    readings = _dated_readings(dates, seconds) if dated else [seconds]
    if is_duration.sum() >= max(1, np.count_nonzero(~np.isnan(readings[0]))):
        return _as_durations(durations)  # so that the cells of another form are left unread
    if not dated:
        return Times(readings, "clock", offsets)
    return Times(readings, "time", offsets, far_year=_far_year(labels, dates, readings))


def _as_durations(durations: _Durations) -> Times:
    """They may be times of day too, unless their form rules that out."""
    is_no_clock = durations.is_signed or durations.read_as == "m:ss"
    return Times([durations.seconds], "duration" if is_no_clock else "clock", durations=durations)


def _far_year(labels: Sequence[str], dates: Sequence[str], readings: list[np.ndarray]) -> str:
    earliest = np.min(readings, axis=0)
    for place in np.flatnonzero(earliest > time.time() + _FURTHEST_AHEAD).tolist():
        if not re.search(r"\d{4}", dates[place]):
            return labels[place]
    return ""


def _dated_readings(dates: Sequence[str], seconds: np.ndarray) -> list[np.ndarray]:
    """The distinct readings, under the conventions that leave the fewest dates unread."""
    fields = cache(_fields)
    by_convention = {}
    for convention in ("dmy", "mdy", "ymd"):
        days = {date: _day(fields(date), convention) for date in set(dates)}
        by_convention[convention] = np.array([days[date] for date in dates]) * DAY + seconds
    unread = {convention: np.isnan(times).sum() for convention, times in by_convention.items()}
    readings: list[np.ndarray] = []
    for convention, reading in by_convention.items():
        if unread[convention] > min(unread.values()):
            continue
        # Nearly any 15/01/24 could be year first: accept that only if the dates then span less.
        if convention == "ymd" and readings and not _span(reading) < min(map(_span, readings)):
            continue
        if not any(np.array_equal(reading, other, equal_nan=True) for other in readings):
            readings.append(reading)
    return readings


def is_date(label: str) -> bool:
    if not _SURELY_DATE.search(label):
        return False
    times = read_times([label])
    return times.kind == "time" and not np.isnan(times.readings[0][0])


def same_dates(labels: Sequence[str]) -> dict[str, str]:
    """Map each date that is spelt in several ways, however it is read, to its shortest spelling."""
    if not any(map(is_date, labels[:DATE_PROBES])) or all(map(str.isdecimal, labels)):
        return {}
    labels = sorted(labels, key=lambda label: (len(label), label))
    times = read_times(labels)
    # The same instant with two offsets from UTC is two local times, which are kept apart.
    offsets = np.zeros(len(labels)) if times.offsets is None else times.offsets
    readings = np.column_stack([*times.readings, offsets])
    shortest: dict[tuple[float, ...], str] = {}
    spelling = {
        label: shortest.setdefault(tuple(row), label)
        for label, row in zip(labels, readings.tolist(), strict=True)
        if not math.isnan(sum(row))
    }
    return {label: chosen for label, chosen in spelling.items() if label != chosen}


def _span(seconds: np.ndarray) -> float:
    known = seconds[~np.isnan(seconds)]
    return float(np.ptp(known)) if known.size else 0.0


def _keep_majority(flags: np.ndarray, seconds: np.ndarray) -> bool:
    """The majority's flag; the minority's seconds are set to NaN."""
    usual = bool(flags.mean() >= 0.5)
    seconds[flags != usual] = np.nan
    return usual


def _split(label: str) -> _Stamp:
    text = label.lower()
    clock = _CLOCK.fullmatch(text) if len(text) < _TOO_LONG_FOR_TIME else None
    if clock is None:
        return _Stamp(text, 0.0, None)
    date, half = clock["date"], clock["half"]
    hour = int(clock["hour"])
    minute = int(clock["minute"] or 0)
    second = float((clock["second"] or "0").replace(",", "."))
    if half:
        possible = hour <= 12
        hour = hour % 12 + (12 if half == "p" else 0)
    else:
        # With no date, 25:10 is how timetables write the small hours of the same shift.
        possible = hour <= 24 or not date
    if not possible or minute > 59 or second >= 61:  # 60 is a leap second
        return _Stamp(date, np.nan, None)
    east = _minutes_east(clock["offset"], clock["zone"])
    if east is None:
        return _Stamp(date, (hour * 60 + minute) * 60 + second, None)
    return _Stamp(date, (hour * 60 + minute - east) * 60 + second, east * 60)


def _minutes_east(offset: str | None, zone: str | None) -> float | None:
    """From an offset such as +1 or -05:30, or else a zone's name. None if there is neither."""
    if offset:
        digits = offset[1:].replace(":", "")
        minutes = int(digits) * 60 if len(digits) < 3 else int(digits[:-2]) * 60 + int(digits[-2:])
        return -minutes if offset[0] == "-" else minutes
    return _ZONES.get(zone, np.nan) * 60 if zone else None


def _fields(date: str) -> _DateFields:
    if len(date) > _LONGEST_DATE or re.search(r"[^\w\s,./-]", date):
        return _DateFields([], None)
    month = None
    for word in re.findall(r"[^\W\d]+", date):
        if word in _MONTHS and month is None:
            month = _MONTHS[word]
        elif not _FILLER.fullmatch(word):
            return _DateFields([], None)
    digits = re.findall(r"[0-9]+", date)
    if len(digits) == 1 and len(digits[0]) == 8:  # 20240131
        digits = [digits[0][:4], digits[0][4:6], digits[0][6:]]
    return _DateFields(digits, month)


def _day(fields: _DateFields, convention: str) -> float:
    """Days since 1970, or NaN if the fields are no date under this convention."""
    digits, named = fields
    if named is not None and len(digits) == 1 and len(digits[0]) == 4:  # January 2024
        year, month, day = digits[0], str(named), "1"
    elif named is not None and len(digits) == 2 and len(digits[0]) == 4:  # 2024 January 31
        year, month, day = digits[0], str(named), digits[1]
    elif named is not None and len(digits) == 2:  # 31 January 2024
        year, month, day = digits[1], str(named), digits[0]
    elif named is None and list(map(len, digits)) == [4, 2]:  # 2024-01
        year, month, day = *digits, "1"
    elif named is None and len(digits) == 3:
        roles = "ymd" if len(digits[0]) == 4 else convention
        year, month, day = (digits[roles.index(role)] for role in "ymd")
    else:
        return np.nan
    if len(year) not in (2, 4) or len(month) > 2 or len(day) > 2:
        return np.nan
    century = 0
    if len(year) == 2:
        century = 2000 if int(year) < _FIRST_YEAR_OF_1900S else 1900
    try:
        return dt.date(century + int(year), int(month), int(day)).toordinal() - _EPOCH
    except ValueError:
        return np.nan
