"""The columns that the drift estimator adds to the user's, each made from a panel's past."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from seqbias_jax.design import Column, raw
from seqbias_jax.jobs import Jobs

# The share of its weight that an earlier job keeps at each step of a running mean, by that mean's
# name. The first has a half-life of four jobs.
_RUNNING_MEANS = {"recent mean": 2 ** (-1 / 4), "earlier mean": 1.0}


@dataclass(frozen=True, eq=False)
class Added:
    """A value for each job, times any column of the user's, in the form that `whiten` takes."""

    label: str
    values: np.ndarray  # (jobs,)
    times: Column | None = None
    parts = (None,)  # so it is no intercept

    @property
    def name(self) -> str:
        if self.times is None or not self.times.parts:
            return self.label
        return f"{self.label}:{self.times.name}"

    @property
    def key(self) -> Hashable:
        return self

    def fill(self, jobs: np.ndarray, out: np.ndarray) -> None:
        if self.times is None:
            self.values.take(jobs, out=out, mode="clip")
        else:
            self.times.fill(jobs, out)
            out *= self.values[jobs]


class Histories(NamedTuple):
    """What the covariates v were before each job."""

    running_means: list[Added]
    previous: list[Added]


def histories(jobs: Jobs, followed: np.ndarray, columns: Sequence[Column]) -> Histories:
    """Of the `columns` that vary within some panel, each centred and 0 where not `followed`."""
    places = np.flatnonzero(followed)
    in_one_panel = np.diff(jobs.panel[places]) == 0
    centred: dict[str, np.ndarray] = {}
    for column in columns:
        values = raw([column], places)[:, 0]
        if np.diff(values)[in_one_panel].any():
            centred[column.name] = np.zeros(len(jobs))
            centred[column.name][places] = values - values.mean()
    means = []
    for label, kept in _RUNNING_MEANS.items():
        # The 1 draws a mean of few jobs toward the overall one.
        weights = 1 + _earlier_sum(jobs, followed.astype(float), kept)
        for name, values in centred.items():
            means.append(Added(f"{label} of {name}", _earlier_sum(jobs, values, kept) / weights))
    previous = [Added(f"previous {name}", _back(jobs, v, 1)) for name, v in centred.items()]
    return Histories(means, previous)


def known_decisions(jobs: Jobs) -> np.ndarray:
    """Each job's decision, with NaN also where it is neither treated nor untreated."""
    set_aside = jobs.coded_decision.set_aside
    return jobs.decisions if set_aside is None else np.where(set_aside, np.nan, jobs.decisions)


def earlier_decision(jobs: Jobs, back: int) -> list[Added]:
    """The decision `back` jobs earlier, or 0 if it is not known, and a flag for that case."""
    decisions = known_decisions(jobs)
    known = _back(jobs, np.isfinite(decisions).astype(float), back)
    label = "previous decision" if back == 1 else f"decision {back} jobs earlier"
    return [
        Added(label, _back(jobs, np.nan_to_num(decisions), back)),
        Added(f"no {label}", 1 - known),
    ]


def rates_so_far(jobs: Jobs, followed: np.ndarray) -> dict[str, np.ndarray]:
    """ā, 1/n and ā/n, where n counts the followed jobs through this one and ā is their mean.

    They allow for levels that are far from normal, such as raters who always say yes.
    """
    yes = np.where(followed, jobs.decisions, 0.0)
    count = np.maximum(_earlier_sum(jobs, followed.astype(float), 1.0) + followed, 1)
    rate = (_earlier_sum(jobs, yes, 1.0) + yes) / count
    return {"rate so far": rate, "1/jobs so far": 1 / count, "rate/jobs so far": rate / count}


def _back(jobs: Jobs, values: np.ndarray, steps: int) -> np.ndarray:
    """The values `steps` jobs earlier, or 0 before the panel's start."""
    return np.where(jobs.position >= steps, np.roll(values, steps), 0.0)


def _earlier_sum(jobs: Jobs, values: np.ndarray, kept: float) -> np.ndarray:
    """Σ kept^(k − j)·values[j] over the panel's jobs j < k.

    The recursion is a bidiagonal system, which LAPACK solves in one sweep. Unlike a difference of
    cumulative sums, it carries no rounding error from one panel to the next.
    """
    bands = np.ones((2, len(values)), order="F")
    bands[1] = -kept * (jobs.remaining > 0)
    sums, _ = lapack.dtbtrs(bands, kept * _back(jobs, values, 1)[:, None], uplo="L", diag="U")
    return sums[:, 0]
