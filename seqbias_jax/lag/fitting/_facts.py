"""What a result keeps about its fit, so that it can be described without being solved again.

Every field is plain data, and a pickle holds them all in one dict under these names. So no field
may be renamed, and a new one needs a default or a line in `_stored/upgrades.py`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

_MOST_RATIO = 1_000_000  # that is written out
_MOST_LOG = 100.0  # of a ratio that is drawn or stored, so that it cannot overflow


@dataclass(frozen=True, kw_only=True)
class Counts:
    """How much the fit has to go on."""

    nobs: int  # pairs that were used
    treated_pairs: int
    effective_size: float  # (ΣW)² / ΣW²
    effective_units: Sequence[float]  # for each term; empty if that is not known
    arms: Mapping[str, Sequence[float]]  # the columns of `Diagnostics.arms`


@dataclass(frozen=True, kw_only=True)
class StateFacts:
    """What the drift estimator's first step found. The three spreads are on the probit scale."""

    level: float  # τ
    walk: float  # ω
    drift: float  # σ
    half_life: float  # of the drift, in jobs
    clear_level: bool  # whether the data, and not just the penalty, keep each spread from zero
    clear_walk: bool
    clear_drift: bool
    slope: float  # the mean change in the chance of treatment, for a unit of that scale
    jobs: int  # that were followed
    panels: int  # that hold those


@dataclass(frozen=True, kw_only=True)
class EstimatorFacts:
    """What only some estimators find. Each default means that there is nothing to say."""

    propensity_range: tuple[float, float] | None = None  # None if there is no propensity
    largest_weight: float | None = None
    panels_differ: bool = False  # in both decision and outcome, as under a shared cause
    contradicted: bool = False  # whether the decisions contradict a known propensity
    omitted_history: int = 0  # how far back is a decision that matters and is in no model
    reweighted: bool = False  # whether the numerator reads more than the effect does
    own_instruments: tuple[str, ...] = ()  # terms that are assumed not to follow the decisions
    weak_terms: tuple[str, ...] = ()  # of the effect, whose estimates rest on weak instruments
    state: StateFacts | None = None
    inapplicable: str = ""  # why the data show that the estimator does not apply, as a clause


@dataclass(frozen=True, kw_only=True)
class Facts:
    """All that is known of one fit, besides its keywords and its estimates."""

    estimator: str  # its title
    decision: str
    written_decision: str  # as a formula would have it
    treated: str  # the decision's level that counts as 1
    binary: bool  # whether the outcome is 0 or 1
    outcome_unit: str  # such as "minutes", if the table says
    job_facts: Sequence[tuple[str, str]]  # the summary's lines on how the table was read
    excluded: Mapping[str, int]  # rows that are no job, by the cause
    dropped: Mapping[str, int]  # pairs that were not used, by the cause
    short_panels: int  # too short for any pair
    emptied_panels: int  # long enough, but all their pairs were dropped
    following: tuple[str, ...]  # terms that are recorded after the decision
    later_decisions: tuple[str, ...]  # terms that hold a later job's decision
    counts: Counts
    estimator_facts: EstimatorFacts

    def stored(self) -> dict[str, object]:
        records = ("counts", "estimator_facts")
        plain = {name: x for name, x in vars(self).items() if name not in records}
        return plain | vars(self.counts) | asdict(self.estimator_facts)

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> Self:
        def fields_of(record: type) -> dict[str, Any]:
            return {each.name: stored[each.name] for each in fields(record) if each.name in stored}

        found = fields_of(EstimatorFacts)
        if found.get("state") is not None:
            found["state"] = StateFacts(**found["state"])
        counts = Counts(**fields_of(Counts))
        return cls(**fields_of(cls), counts=counts, estimator_facts=EstimatorFacts(**found))


@dataclass(frozen=True)
class Findings:
    """What an estimator found when it looked over one solution."""

    facts: EstimatorFacts
    warnings: list[str] = field(default_factory=list)
    # Whether a warning names why the effective counts would be small, so that they need no other.
    explains_small_counts: bool = False


class EffectScale(NamedTuple):
    """How an effect is shown to a reader."""

    factor: float  # times the estimate
    unit: str  # of what is shown, or empty
    is_log_ratio: bool = False  # whether the estimate is one, of means or of odds
    shows_ratio: bool = False  # whether it is shown as its exponential

    def shown(self, values: ArrayLike) -> np.ndarray:
        """Estimates, or the ends of their intervals."""
        if self.shows_ratio:
            return np.exp(np.clip(values, -_MOST_LOG, _MOST_LOG))
        return np.multiply(self.factor, values)

    def shown_error(self, estimate: float, error: float) -> float:
        """About how uncertain the shown estimate is, which decides how it is rounded."""
        return float(self.shown(estimate - error) if self.shows_ratio else self.factor) * error

    def beyond_reading(self, shown: float) -> str:
        """Words for a ratio that is too far from 1 for its digits to mean anything, or nothing.

        An intercept gets there when a moderator, such as the year, is never near 0.
        """
        if not self.shows_ratio or 1 / _MOST_RATIO <= shown <= _MOST_RATIO:
            return ""
        return f">{_MOST_RATIO:,}" if shown > 1 else f"<{1 / _MOST_RATIO:f}"

    @property
    def no_effect(self) -> float:
        return float(self.shown(0.0))
