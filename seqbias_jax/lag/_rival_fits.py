"""The three fits that the test for a shared cause compares, for each cell of a result."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from seqbias_jax._errors import SeqbiasError, SpecificationError
from seqbias_jax._keywords import OPTION_KEYWORDS, Estimand, OptionValues
from seqbias_jax._runtime.processes import anywhere, total
from seqbias_jax.formulas import Formula
from seqbias_jax.lag.checks import decisions_held
from seqbias_jax.lag.estimators import Drift, WithinPanel, estimator_class
from seqbias_jax.lag.fitting import Estimator, LagSolution, Options

if TYPE_CHECKING:
    from seqbias_jax.lag._result import LagEffect

_MOST_HISTORY = 6  # with three, an effect that halves at each job still biases the test
_JOBS_FOR_EACH = 6  # a panel must be this long for each earlier decision to be affordable

Fitted: TypeAlias = "Mapping[Estimand, LagEffect | SeqbiasError]"  # each cell, or why it failed
# Fits estimands with an estimator, on the jobs of the result that is tested.
Refit = Callable[[Estimator, Sequence[Estimand]], Fitted]


class Rivals(NamedTuple):
    """Each estimator's fits of the tested cells."""

    pooled: Fitted
    within: Fitted
    drift: Fitted  # empty if it was not tried
    why_no_drift: str  # a clause, in that case


def rival_fits(
    cells: Sequence["LagEffect"], window: int | None, drift: bool, refit: Refit
) -> Rivals:
    """Those that `cells` already are, and the others made with the same keywords."""
    estimator = cells[0]._estimator
    options = _shared_options(estimator)
    within_options = options.changed(
        estimator=WithinPanel.name, window=estimator.options.window if window is None else window
    )
    tested = {fit._estimand: fit for fit in cells}
    estimands = list(tested)
    pooled = tested if (other := _pooled(estimator)) is None else refit(other, estimands)

    by_baseline: dict[str, list[Estimand]] = {}
    for estimand, fit in pooled.items():
        solution = (tested[estimand] if isinstance(fit, SeqbiasError) else fit)._solution
        by_baseline.setdefault(_with_history(options.baseline, solution), []).append(estimand)
    within: dict[Estimand, LagEffect | SeqbiasError] = {}
    for baseline, some in by_baseline.items():
        with_history = within_options.changed(baseline=baseline)
        within |= refit(WithinPanel(with_history, names_redundant_columns=False), some)

    if not drift:
        return Rivals(pooled, within, {}, "it was skipped, as was asked")
    if isinstance(estimator, Drift):
        return Rivals(pooled, within, tested, "")
    try:
        drifting = Drift(options.changed(estimator=Drift.name), names_redundant_columns=False)
    except SpecificationError as refusal:
        return Rivals(pooled, within, {}, f"it was refused. {refusal}")
    return Rivals(pooled, within, refit(drifting, estimands), "")


def _shared_options(estimator: Estimator) -> Options:
    """What both adjusted fits take: the baseline with the propensity's terms, and no models."""
    options = estimator.options
    if reason := estimator.why_not_comparable(options):
        raise SpecificationError(f"The test for a shared cause does not apply: {reason}")
    refused = WithinPanel.refused()
    for name in refused:
        if options.is_set(name) and not OPTION_KEYWORDS[name].dropped_within_panels:
            raise SpecificationError(
                "The test for a shared cause does not apply: the within-panel estimator takes no "
                f"`{name}=`."
            )
    formula = options.baseline_formula
    if isinstance(propensity := options.probability("propensity"), Formula):
        formula = formula.union(propensity, "baseline")
    defaults = {name: getattr(OptionValues, name) for name in refused}
    return options.changed(**defaults, baseline=formula.text, window=None)


def _pooled(estimator: Estimator) -> Estimator | None:
    """The pooled estimator of differences to compare, or None if this is one."""
    options = estimator.options
    if isinstance(estimator, WithinPanel | Drift):
        default = OptionValues.estimator
        return estimator_class(default)(options.changed(estimator=default, window=None))
    if options.is_set("link"):
        return replace(estimator, options=options.changed(link=OptionValues.link))
    return None


def _with_history(baseline: str, solution: LagSolution) -> str:
    """Without some history, the within-panel fit takes a lingering effect for a shared cause."""
    jobs = solution.pairs.jobs
    # The median pair's panel length, from counts that several processes can add up.
    longest = _MOST_HISTORY * _JOBS_FOR_EACH
    lengths = np.minimum(np.diff(jobs.starts), longest)[jobs.panel[solution.pairs.first]]
    shorter = np.cumsum(total(np.bincount(lengths, minlength=longest + 1)))
    median = int(np.searchsorted(shorter, shorter[-1] / 2))
    wanted = set(range(1, median // _JOBS_FOR_EACH + 1)) - decisions_held(solution.design)
    name = jobs.table.written(str(jobs.decision))
    if anywhere(np.isnan(jobs.decisions).any()):  # or one missing decision would drop six pairs
        name = f"fillna({name}, 0)"
    return " + ".join([baseline, *(f"past({name}, {i}, fill=0)" for i in sorted(wanted))])
