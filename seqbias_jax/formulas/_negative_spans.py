"""Telling a signed difference of times from a duration that has gone wrong."""

import numpy as np

from seqbias_jax._runtime.processes import anywhere, concatenated, gather
from seqbias_jax.formulas._along_panel import shifted
from seqbias_jax.jobs import DAY, Jobs

_LEAST_SHARE = 0.05  # of negative values; fewer are more likely slips
_FAR = 20  # times the usual size, from which a negative value is like no other
_NEAR_ZERO = 0.25  # of a side's median, within which a signed difference has some value
_MOST_IMBALANCE = 10  # between the values just above zero and those just below it


class DoubtAtJobs(str):
    """A warning that matters only if one of some jobs starts a usable pair."""

    jobs: np.ndarray  # (jobs,) bool

    @classmethod
    def of(cls, text: str, jobs: np.ndarray) -> "DoubtAtJobs":
        doubt = cls(text)
        doubt.jobs = jobs
        return doubt


def shifted_doubts(doubts: list[str], offset: int, jobs: Jobs) -> list[str]:
    """The doubts of a value, for a term that reads it `offset` jobs later."""
    return [
        DoubtAtJobs.of(x, shifted(x.jobs, offset, jobs.position, jobs.remaining, False))
        if isinstance(x, DoubtAtJobs)
        else x
        for x in doubts
    ]


def doubts_among(doubts: list[str], starts_pair: np.ndarray) -> list[str]:
    """Those that touch the usable pairs, once each and as plain text."""
    kept = (
        x for x in doubts if not isinstance(x, DoubtAtJobs) or anywhere(starts_pair[x.jobs].any())
    )
    return list(dict.fromkeys(map(str, kept)))


def negative_spans(
    seconds: np.ndarray, jobs: Jobs, subject: str, written: str, of_clocks: bool = False
) -> list[str]:
    """A warning if some durations are negative, unless they are plainly signed differences.

    `written` is the duration in an expression. That `of_clocks` is between two times of day.
    """
    negative = seconds < 0
    if not anywhere(negative.any()):
        return []
    spans = concatenated(seconds[np.isfinite(seconds)])
    if of_clocks and spans.min() < -DAY / 2:
        negative = seconds < -DAY / 2
        limit, is_doubtful = "below -12 hours", spans < -DAY / 2
    elif _is_plainly_signed(spans):
        return []
    else:
        limit, is_doubtful = "negative", spans < 0
    lowest = jobs.row_label(int(np.nanargmin(seconds))) if negative.any() else ""
    advice = "If a placeholder stands for a missing time, blank it or list it in `na_values=`."
    if spans.min() > -DAY:
        advice = (
            f"If times with no date, or all on one date, pass midnight, write {written} % {DAY}. "
            f"{advice}"
        )
    text = (
        f"{subject} is {limit} for {is_doubtful.sum():,} of the jobs, as in "
        f"{next(filter(None, gather(lowest)))}. {advice}"
    )
    return [DoubtAtJobs.of(text, negative)]


def _is_plainly_signed(spans: np.ndarray) -> bool:
    """Whether they run on through zero, as lateness does, or else are all on its far side."""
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
