"""One conclusion from the pooled, the within-panel and the drift estimate of a term.

docs/which-estimate.md has the rules. Every summary, plot and report takes its words from here.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

from scipy import special

from seqbias_jax.lag.summary import LEVEL

Conclusion = Literal["unchecked", "supported", "depends", "shared-cause", "unclear", "no-effect"]

_HEADLINES: dict[Conclusion, str] = {
    "unchecked": "It could not be checked for a shared cause.",
    "supported": "The effect survives a shared cause that changes slowly.",
    "depends": "The answer depends on whether the slow pattern is drift or a lingering effect.",
    "shared-cause": "A shared cause can explain the pooled estimate.",
    "unclear": "The data do not settle it.",
    "no-effect": "There is no clear effect.",
}
_POOLED_DIFFERS = (
    "The pooled estimate, which ignores any shared cause, differs by more than chance."
)


class Estimate(NamedTuple):
    """One estimator's estimate of one term. The numbers are NaN if it was not fitted."""

    name: str  # of the estimator
    value: float
    error: float
    df: float
    reason: str  # why it does not apply, as a clause; empty if it does

    def interval(self, alpha: float = LEVEL, widening: float = 1.0) -> tuple[float, float]:
        margin = -special.stdtrit(self.df, alpha / 2) * widening * self.error
        return self.value - margin, self.value + margin


@dataclass(frozen=True)
class Comparison:
    """The three estimates of one term, with the P of each difference."""

    pooled: Estimate
    within: Estimate
    drift: Estimate
    within_p: float  # of the within-panel estimate against the pooled one
    drift_p: float  # of the drift one against the pooled one
    between_p: float  # of the within-panel one against the drift one
    tried_drift: bool  # False if the drift fit was skipped, or its keywords were refused
    # A report allows for its number of comparisons with these two.
    differ_level: float = LEVEL
    widening: float = 1.0  # of each interval

    @property
    def estimates(self) -> tuple[Estimate, Estimate, Estimate]:
        return self.pooled, self.within, self.drift

    @property
    def adjusted(self) -> list[Estimate]:
        """The estimates that allow for a shared cause, and apply."""
        return [each for each in (self.within, self.drift) if not each.reason]

    @property
    def applying(self) -> list[Estimate]:
        return [each for each in self.estimates if not each.reason]

    def interval(self, estimate: Estimate) -> tuple[float, float]:
        return estimate.interval(widening=self.widening)

    def is_clear(self, estimate: Estimate) -> bool:
        low, high = self.interval(estimate)
        return low > 0 or high < 0

    @property
    def pooled_differs(self) -> bool:
        """Whether the pooled estimate differs from an adjusted one by more than chance."""
        against = (self.within, self.within_p), (self.drift, self.drift_p)
        return any(not each.reason and p < self.differ_level for each, p in against)

    @property
    def conclusion(self) -> Conclusion:
        adjusted = self.adjusted
        clear = [each for each in adjusted if self.is_clear(each)]
        if not adjusted:
            return "unchecked"
        if self._all_agree:
            return "supported" if self.tried_drift else "unclear"
        if clear and self._adjusted_differ:
            return "depends"
        if not clear and self.is_clear(self.pooled) and self.pooled_differs:
            return "shared-cause"
        return "unclear" if clear or self.is_clear(self.pooled) else "no-effect"

    @property
    def _adjusted_differ(self) -> bool:
        return len(self.adjusted) == 2 and self.between_p < self.differ_level

    @property
    def _all_agree(self) -> bool:
        """Whether the adjusted estimates are all clear, and on one side."""
        sides = {each.value > 0 for each in self.adjusted}
        return len(sides) == 1 and all(map(self.is_clear, self.adjusted))

    @property
    def is_reversed(self) -> bool:
        """Whether the effect is supported, and has the other sign than the pooled estimate."""
        return self.conclusion == "supported" and self.pooled.value * self.adjusted[0].value < 0

    @property
    def headline(self) -> str:
        if self.is_reversed:
            return "Allowing for a shared cause reverses the sign of the pooled estimate."
        if self.conclusion == "supported" and self.drift.reason:
            return "The effect survives a shared cause that is constant or wanders."
        return _HEADLINES[self.conclusion]

    def explanation(self, show: Callable[[float], str], unit: str = "") -> list[str]:
        """The sentences that follow the headline. `show` writes a number."""

        def span(low: float, high: float) -> str:
            ends = dict.fromkeys([show(low), show(high)])
            return f"{' to '.join(ends)} {unit}".strip()

        reasons = [
            f"The {each.name} estimate is not used: {each.reason.rstrip('.')}."
            for each in self.estimates
            if each.reason
        ]
        return [*self._details(span), *reasons]

    def _details(self, span: Callable[[float, float], str]) -> Iterator[str]:
        adjusted = self.adjusted
        if not adjusted:
            return
        values = sorted(each.value for each in adjusted)
        lows, highs = zip(*map(self.interval, adjusted), strict=True)
        left = span(min(lows), max(highs))
        match self.conclusion:
            case "supported":
                size = span(values[0], values[-1])
                clause = f"the estimate is {size}, with an interval of {left}"
                if len(adjusted) > 1:
                    clause = f"the estimates are {size}, and their intervals reach from {left}"
                yield f"{'Then' if self.is_reversed else 'Allowing for such a cause,'} {clause}."
                if self._adjusted_differ:
                    yield "The two differ by more than chance, so the effect's size is uncertain."
                if self.pooled_differs and not self.is_reversed:
                    yield _POOLED_DIFFERS
                yield "A cause that changes from one job to the next is not ruled out."
            case "depends":
                yield (
                    "The within-panel estimate takes a slow pattern in the decisions for an effect "
                    "that lingers, and the drift estimate takes it for a shared cause. These data "
                    "cannot tell which it is, and the truth may lie between the two."
                )
                if self.pooled_differs:
                    yield _POOLED_DIFFERS
            case "shared-cause":
                yield f"Allowing for one leaves no clear effect, and an interval of {left}."
            case "unclear" if self._all_agree:
                yield "The within-panel estimate is clear, but drift could have caused that."
            case "unclear":
                yield (
                    "They are too few to tell an effect from a shared cause. Allowing for one, the "
                    f"effect may be anywhere from {left}."
                )
            case "no-effect":
                yield f"Allowing for a shared cause, it may be anywhere from {left}."
