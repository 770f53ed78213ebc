"""The drift estimator, and what its step 1 found, in a reader's words."""

import numpy as np

from seqbias_jax.lag.estimators.drift._state import FittedState
from seqbias_jax.lag.fitting import Description, Facts, Options, StateFacts

# The standard error of a log spread under which the variance is two errors from zero. With nothing
# to find, the penalty alone leaves it at about three times this.
_CLEAR = 0.25


def state_facts(state: FittedState) -> StateFacts:
    level, walk, drift, beyond_one = np.exp(state.theta["state"]).tolist()
    errors = np.sqrt(np.abs(np.diag(state.inverse)[len(state.theta["eta"]) :]))
    # Φ's slope at each job, averaged over a normal state.
    spread = np.sqrt(1 + level**2 + drift**2)
    slopes = (
        np.exp(-((state.index[state.followed] / spread) ** 2) / 2) / np.sqrt(2 * np.pi) / spread
    )
    return StateFacts(
        level=level,
        walk=walk,
        drift=drift,
        half_life=1 + beyond_one,
        clear_level=bool(errors[0] < _CLEAR),
        clear_walk=bool(errors[1] < _CLEAR),
        clear_drift=bool(errors[2] < _CLEAR),
        slope=float(slopes.mean()),
        jobs=int(np.count_nonzero(state.followed)),
        panels=state.panels.count,
    )


def _state_lines(state: StateFacts) -> list[tuple[str, str]]:
    """A summary's lines."""

    def points(spread: float) -> str:
        size = 100 * state.slope * spread
        return f"{size:.{1 if size < 2 else 0}f} points"

    level = f"panels differ by about {points(state.level)} in the chance of treatment"
    if not state.clear_level:
        level = "too small to measure, or not told apart from the drift"
    if state.clear_walk:
        level += f"; it wanders by about {points(state.walk)} a job"
    drift = f"swings of about {points(state.drift)}, which halve in {state.half_life:,.1f} jobs"
    if not state.clear_drift:
        drift = "none that can be measured; it is allowed for all the same"
    return [
        ("Jobs followed", f"{state.jobs:,} in {state.panels:,} panels"),
        ("Level", level),
        ("Drift", drift),
    ]


def not_applying(reason: str, advice: str) -> str:
    return f"The drift estimator does not apply, and may be badly biased: {reason}. {advice}"


class DriftDescription(Description):
    """What is said of the drift estimator."""

    method = (
        "an estimator that follows each panel's unrecorded level and drift through its decisions "
        "with a probit filter, and then adjusts for them by least squares. It is an addition to "
        "the lag-effect method"
    )

    def population(self, facts: Facts, options: Options) -> str:
        return (
            "It is averaged over the usable pairs, with more weight on those whose decision was "
            "uncertain."
        )

    def assumptions(self, facts: Facts, options: Options) -> list[str]:
        return [
            "Each panel may have an unrecorded level and an unrecorded drift, which change slowly "
            "and show in its decisions. It has no straight trend of its own, and no quota.",
            "The baseline holds any earlier decisions and outcomes that still matter: an effect "
            "that lingers and is left out is taken for drift.",
            "Given the level and the drift, the baseline and effect models are right, so this "
            "estimator is not doubly robust.",
        ]

    def why_not_comparable(self, options: Options) -> str:
        return ""

    def notes(self, facts: Facts, options: Options) -> list[str]:
        added = "The drift estimator is an addition to the paper's method."
        return [" ".join([added, "Assumed:", *self.assumptions(facts, options)])]

    def summary_facts(self, facts: Facts, options: Options) -> list[tuple[str, str]]:
        assert facts.estimator_facts.state is not None
        return _state_lines(facts.estimator_facts.state)
