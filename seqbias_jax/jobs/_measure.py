"""What a column's numbers stand for, and the calendar of those that are times."""

import datetime as dt
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

HOUR = 3_600
DAY = 24 * HOUR
SECONDS_IN = {"seconds": 1, "minutes": 60, "hours": HOUR, "days": DAY}
CALENDAR = ("date", "hour", "weekday", "month", "year")

MeasureKind: TypeAlias = Literal["number", "category", "time", "duration", "clock"]
# How text of two parts, such as 12:30, is read. It is empty until something says which.
TwoParts: TypeAlias = Literal["", "h:mm", "m:ss"]

_MOST_SECONDS = 9e12  # what 64 bits of microseconds can hold


@dataclass(frozen=True)
class Measure:
    """How to understand a column's values, or an expression's.

    | kind       | The values are                                                         |
    |------------|------------------------------------------------------------------------|
    | "number"   | Plain numbers, in `unit` if that is known                              |
    | "category" | `Categories`                                                           |
    | "time"     | Seconds since 1970: in UTC if there is a `zone`, else by the wall clock |
    | "duration" | Seconds                                                                |
    | "clock"    | Seconds, from text with no date: a time of day or a duration           |
    """

    kind: MeasureKind = "number"
    unit: str = ""
    zone: dt.tzinfo | None = None
    own_offsets: bool = False  # each cell gives its offset from UTC, and `zone` is the usual one
    precision: str = ""  # the floating-point type, if it is narrower than float64
    like_codes: str = ""  # why text that was read as numbers may be categories
    two_part: str = ""  # a cell such as 12:30, if the column has any
    read_as: TwoParts = ""  # how those were read, or empty if h:mm was only assumed
    codes_collide: bool = False  # whether different codes, such as 0414 and 414, are one number
    warnings: tuple[str, ...] = ()  # warnings about any use of the column
    on_wall_clock: bool = False  # a time with no zone that was made from one with a zone
    time_of_day: bool = False  # every cell is written as a 24-hour clock shows it
    holds_dates: bool = False  # categories whose levels are dates
    merged: bool = False  # a decision whose several values became 1 and 0

    @property
    def is_temporal(self) -> bool:
        return self.kind in ("time", "duration", "clock")


NUMBER = Measure()
CATEGORY = Measure("category")
TIME = Measure("time", "seconds")
DURATION = Measure("duration", "seconds")


def epoch_seconds(times: np.ndarray) -> np.ndarray:
    """Float seconds from datetime64 or timedelta64; NaT becomes NaN."""
    elapsed = times - np.datetime64(0, "s") if times.dtype.kind == "M" else times
    return elapsed / np.timedelta64(1, "s")


def as_times(seconds: np.ndarray) -> np.ndarray:
    """The reverse of `epoch_seconds`, to the microsecond."""
    known = np.abs(seconds) < _MOST_SECONDS
    times = np.round(np.where(known, seconds, 0) * 1e6).astype(np.int64).view("datetime64[us]")
    return np.where(known, times, np.datetime64("NaT", "us"))


def to_wall_clock(seconds: np.ndarray, zone: dt.tzinfo) -> np.ndarray:
    """From seconds in UTC to what the zone's clocks show."""
    times = pd.DatetimeIndex(as_times(seconds), tz="UTC")
    return epoch_seconds(times.tz_convert(zone).tz_localize(None).to_numpy())


def from_wall_clock(seconds: np.ndarray, zone: dt.tzinfo) -> np.ndarray:
    """NaN for a time that the zone's clocks skip or repeat."""
    times = pd.DatetimeIndex(as_times(seconds)).tz_localize(
        zone, ambiguous="NaT", nonexistent="NaT"
    )
    return epoch_seconds(times.tz_convert(None).to_numpy())


def calendar(part: str, seconds: np.ndarray, start: float = 0) -> np.ndarray:
    """One of `CALENDAR`, from wall-clock seconds. A day begins at the hour `start`."""
    if part == "hour":
        return seconds // HOUR % 24
    days = (seconds - start * HOUR) // DAY
    if part == "date":
        return days * DAY
    if part == "weekday":
        return (days + 3) % 7  # Monday is 0, and 1970 began on a Thursday
    months = as_times(seconds).astype("datetime64[M]").astype(np.float64)  # since 1970
    values = months % 12 + 1 if part == "month" else months // 12 + 1970
    return np.where(np.isnan(days), np.nan, values)
