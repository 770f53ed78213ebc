"""The columns that the drift estimator adds to the user's, each made from a panel's past."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from seqbias_jax.design import INTERCEPT, Column, raw, whiten
from seqbias_jax.jobs import Jobs
from seqbias_jax.lag.checks import HINT, association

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


class Carried(NamedTuple):
    """The part of a covariate's running mean that is made of earlier decisions."""

    term: str  # the covariate's
    mean: Added
    values: np.ndarray  # (jobs,)
    response: float  # of the covariate to the previous decision; it multiplies `values`


class Histories(NamedTuple):
    """What the covariates v were before each job."""

    running_means: list[Added]
    previous: list[Added]
    carried: list[Carried]  # for the covariates that the previous decision predicts


def histories(jobs: Jobs, followed: np.ndarray, columns: Sequence[Column]) -> Histories:
    """Of the `columns` that vary within some panel, each centred and 0 where not `followed`."""
    places = np.flatnonzero(followed)
    in_one_panel = np.diff(jobs.panel[places]) == 0
    centred: dict[Column, np.ndarray] = {}
    for column in columns:
        values = raw([column], places)[:, 0]
        if np.diff(values)[in_one_panel].any():
            centred[column] = np.zeros(len(jobs))
            centred[column][places] = values - values.mean()
    previous = [Added(f"previous {x.name}", _back(jobs, v, 1)) for x, v in centred.items()]
    means = _running_means(jobs, followed, {x.name: v for x, v in centred.items()})
    return Histories(means, previous, _carried(jobs, followed, centred, means, previous))


def _carried(
    jobs: Jobs,
    followed: np.ndarray,
    centred: dict[Column, np.ndarray],
    means: Sequence[Added],
    previous: Sequence[Added],
) -> list[Carried]:
    decisions = np.where(followed, jobs.decisions - jobs.decisions[followed].mean(), 0.0)
    last = Added("last decision", _back(jobs, decisions, 1) * followed)
    predicted = [
        x for x, v in centred.items() if abs(association(last.values, v, jobs.panel)) > HINT
    ]
    if not predicted:
        return []
    of_decisions = _running_means(jobs, followed, {"decisions": last.values})
    # A covariate that only tracks the state goes with the last decision too, but hardly at all
    # once the panel's earlier covariates and decisions are adjusted for.
    places = np.flatnonzero(followed)
    adjusted = whiten([INTERCEPT, *means, *previous, *of_decisions, last], places)
    if adjusted.basis.columns[-1] is not last:
        return []
    to_response = (
        adjusted.values[: len(places), -1] * adjusted.basis.transform[-1, -1] / len(places)
    )
    carried = []
    for column in predicted:
        response = float(to_response @ centred[column][places])
        own_means = means[list(centred).index(column) :: len(centred)]
        for mean, part in zip(own_means, of_decisions, strict=True):
            carried.append(Carried(column.term, mean, part.values, response))
    return carried


def _running_means(jobs: Jobs, followed: np.ndarray, columns: dict[str, np.ndarray]) -> list[Added]:
    means = []
    for label, kept in _RUNNING_MEANS.items():
        # The 1 draws a mean of few jobs toward the overall one.
        weights = 1 + _earlier_sum(jobs, followed.astype(float), kept)
        for name, values in columns.items():
            means.append(Added(f"{label} of {name}", _earlier_sum(jobs, values, kept) / weights))
    return means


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
