"""Warnings about times and durations in an expression.

A number with no unit that meets one is taken for seconds, which may not be meant. A negative
duration may be a mistake in the data, and must be told from a signed difference such as lateness.
"""

import numpy as np

from seqbias_jax._runtime.processes import anywhere, concatenated, gather
from seqbias_jax.formulas._job_values import shifted
from seqbias_jax.formulas._nodes import Node, walk
from seqbias_jax.jobs import DAY, HOUR, Jobs, Measure

# An operand that holds one of these is taken to have been converted to seconds.
_RESCALING = ("multiply", "divide", "floor_divide", "mod", "power")


def compared_with_literal(measure: Measure, number: float) -> str:
    if measure.kind == "time":
        return (
            f"A time is compared with the bare number {number}, which was taken for seconds since "
            "1970. Write a date as quoted text, as in t >= '2024-01-31', or use year(t) or hour(t)."
        )
    return (
        f"A duration or a clock time is compared with the bare number {number}, which was taken "
        f"for seconds. Name the unit, as in seconds(d) < {number} or minutes(d) < {number}."
    )


def added_to_literal(number: float) -> list[str]:
    """Whole hours in seconds, such as 25200, are plainly meant as that."""
    if number % HOUR == 0:
        return []
    return [
        f"A time or a duration is combined with the bare number {number}, which was taken for "
        f"seconds. Show the unit, as in {number} * 60 for minutes or {number} * 1 for seconds."
    ]


def beside_column(node: Node, measure: Measure, name: str) -> list[str]:
    """`node` reads the column `name`, and meets a time or a duration."""
    if measure.kind != "number" or measure.unit == "seconds":
        return []
    if not measure.unit and any(x.kind == "function" or x.name in _RESCALING for x in walk(node)):
        return []
    what = (
        f"a number of {measure.unit} from {name}" if measure.unit else f"the bare numbers in {name}"
    )
    return [
        f"A time or a duration meets {what}, which were taken for seconds. Name the unit of a "
        f"duration, as in minutes(d) > {name}, or give seconds, as in t + 60 * {name}."
    ]


def in_other_units(measures: list[Measure]) -> list[str]:
    """For durations that were each put in a unit, and not in the same one."""
    units = list(dict.fromkeys(x.unit for x in measures if x.unit and not x.is_temporal))
    if len(units) < 2:
        return []
    return [f"A number of {units[0]} meets a number of {units[1]}. Put both in one unit."]


_LEAST_SHARE = 0.05  # of negative values; fewer are more likely mistakes in the data
_FAR = 20  # times the usual size, from which a negative value is an outlier
_NEAR_ZERO = 0.25  # of a side's median, within which a signed difference has some value
_MOST_IMBALANCE = 10  # between the values just above zero and those just below it


class WarningAtJobs(str):
    """A warning that matters only if one of some jobs starts a usable pair."""

    jobs: np.ndarray  # (jobs,) bool

    @classmethod
    def of(cls, text: str, jobs: np.ndarray) -> "WarningAtJobs":
        warning = cls(text)
        warning.jobs = jobs
        return warning


def shifted_warnings(warnings: list[str], offset: int, jobs: Jobs) -> list[str]:
    """The warnings about a value, for a term that reads it `offset` jobs later."""
    return [
        WarningAtJobs.of(x, shifted(x.jobs, offset, jobs.position, jobs.remaining, False))
        if isinstance(x, WarningAtJobs)
        else x
        for x in warnings
    ]


def warnings_among(warnings: list[str], starts_pair: np.ndarray) -> list[str]:
    """The warnings that concern the usable pairs, once each and as plain text."""
    kept = (
        x
        for x in warnings
        if not isinstance(x, WarningAtJobs) or anywhere(starts_pair[x.jobs].any())
    )
    return list(dict.fromkeys(map(str, kept)))


def negative_spans(
    seconds: np.ndarray, jobs: Jobs, subject: str, written: str, of_clocks: bool = False
) -> list[str]:
    """A warning if some durations are negative, unless they are plainly signed differences.

    `written` is the duration in an expression. `of_clocks` says that it is between two times of
    day.
    """
    negative = seconds < 0
    if not anywhere(negative.any()):
        return []
    spans = concatenated(seconds[np.isfinite(seconds)])
    if of_clocks and spans.min() < -DAY / 2:
        negative = seconds < -DAY / 2
        limit, is_suspect = "below -12 hours", spans < -DAY / 2
    elif _is_plainly_signed(spans):
        return []
    else:
        limit, is_suspect = "negative", spans < 0
    lowest = jobs.row_label(int(np.nanargmin(seconds))) if negative.any() else ""
    advice = "If a placeholder stands for a missing time, blank it or list it in `na_values=`."
    if spans.min() > -DAY:
        advice = (
            f"If times with no date, or all on one date, pass midnight, write {written} % {DAY}. "
            f"{advice}"
        )
    text = (
        f"{subject} is {limit} for {is_suspect.sum():,} of the jobs, as in "
        f"{next(filter(None, gather(lowest)))}. {advice}"
    )
    return [WarningAtJobs.of(text, negative)]


def _is_plainly_signed(spans: np.ndarray) -> bool:
    """Whether the values run smoothly through zero, as lateness does, or none is positive."""
    below, above = -spans[spans < 0], spans[spans > 0]
    usual = np.median(np.abs(spans[spans != 0]))
    if below.max() > max(_FAR * usual, 2 * above.max(initial=_FAR * usual)):
        return False
    if not len(above):
        return True
    if len(below) < _LEAST_SHARE * len(spans):
        return False
    step = np.diff(np.unique(spans)).min()  # in rounded data, nothing comes nearer to zero
    if below.min() > max(_NEAR_ZERO * np.median(below), step):
        return False
    # Where most are negative, the few others lie in a tail, which need not be dense.
    if len(above) > len(below) and above.min() > max(_NEAR_ZERO * np.median(above), step):
        return False
    nearest = np.quantile(below, 0.1)
    return (above < nearest).sum() <= _MOST_IMBALANCE * ((below <= nearest).sum() + 1)
