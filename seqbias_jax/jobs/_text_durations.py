"""Durations as a stopwatch writes them, with no date: 1:02:00, 58:00, -0:04:00 or 1:02.5."""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

# How text of two parts, such as 12:30, is read. It is empty until something says which.
TwoParts: TypeAlias = Literal["", "h:mm", "m:ss"]

_DURATION = re.compile(
    r"(?P<sign>[-+−]?)(?P<first>\d+):(?P<second>[0-5]\d)(?::(?P<third>[0-5]\d))?"
    r"(?P<fraction>[.,]\d+)?"
)
_LAST_HOUR = 24  # of a clock; a timetable's later ones show among its cells of three parts too


class Durations(NamedTuple):
    """What some labels are, if they are read as durations."""

    seconds: np.ndarray  # (labels,): NaN where a label is none
    short: str  # the longest label of two parts, or empty if there is none
    read_as: TwoParts  # how those were read, or empty if h:mm was only assumed
    is_signed: bool
    # Whether they plainly leave out hours that other labels have, as in 58:00 beside 1:02:00.
    lack_hours: bool


def read_duration(text: str, two_parts: TwoParts) -> float:
    """One label in seconds, or NaN."""
    return float(read_durations([text], two_parts).seconds[0])


def read_durations(labels: Sequence[str], two_parts: TwoParts = "") -> Durations:
    matches = [_DURATION.fullmatch(label) for label in labels]
    short = [found for found in matches if found and not found["third"]]
    hours = [int(found["first"]) for found in matches if found and found["third"]]
    if not two_parts and any(found["fraction"] for found in short):
        two_parts = "m:ss"  # a minute is not written with a fraction
    longest = max(short, key=lambda found: (int(found["first"]), found[0]), default=None)
    lack_hours = False
    if longest and hours and not two_parts:
        lack_hours = int(longest["first"]) > max(_LAST_HOUR, max(hours) + 1)
    return Durations(
        np.array([_seconds(found, two_parts) if found else np.nan for found in matches]),
        longest[0] if longest else "",
        two_parts,
        is_signed=any(found and found["sign"] for found in matches),
        lack_hours=lack_hours,
    )


def _seconds(found: re.Match[str], two_parts: TwoParts) -> float:
    count = 60 * int(found["first"]) + int(found["second"])
    if found["third"]:
        count = 60 * count + int(found["third"])
    unit = 1 if found["third"] or two_parts == "m:ss" else 60
    size = unit * (count + float((found["fraction"] or "0").replace(",", ".")))
    return -size if found["sign"] in ("-", "−") else size


def ask_for_format(name: str, example: str) -> str:
    return (
        f"{name} holds text such as '{example}', which was read as hours and minutes, but may be "
        f"minutes and seconds. Say which: write minutes({name}, format='h:mm') or "
        f"minutes({name}, format='m:ss')."
    )
