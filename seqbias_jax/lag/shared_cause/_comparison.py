"""The comparison fits, and the `SharedCauseTest` that is made from them.

Each cell is fitted by the pooled, the within-panel and the drift estimator. The test holds their
differences, and which of them apply.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from seqbias_jax._errors import SeqbiasError, SpecificationError, listing
from seqbias_jax._keywords import OPTION_KEYWORDS, Estimand, OptionValues
from seqbias_jax._runtime.processes import anywhere, total
from seqbias_jax._runtime.threads import quiet_blas
from seqbias_jax.formulas import Formula
from seqbias_jax.inference import Wald
from seqbias_jax.lag.cell import Cell, cells_of
from seqbias_jax.lag.checks import decisions_held
from seqbias_jax.lag.estimators import Drift, WithinPanel, description_of, estimator_class
from seqbias_jax.lag.fitting import Estimator, LagSolution, Options
from seqbias_jax.lag.shared_cause._test import Result, SharedCauseTest

_MOST_HISTORY = 6  # earlier decisions; with 3, an effect that halves at each job biases the test
_JOBS_FOR_EACH = 6  # one earlier decision is added for every so many jobs in a panel
_MOST_ERROR_RATIO = 10  # an adjusted estimate is not used if its error is this many pooled errors

Fitted = Mapping[Estimand, Cell | SeqbiasError]  # each cell, or why it failed
# Fits estimands with an estimator, on the jobs of the result that is tested.
Refit = Callable[[Estimator, Sequence[Estimand]], Fitted]


class _ComparisonFits(NamedTuple):
    """Each estimator's fits of the tested cells."""

    pooled: Fitted
    within: Fitted
    drift: Fitted  # empty if it was not tried
    why_no_drift: str  # a clause, in that case


def compare(
    tested: Result,
    window: int | None,
    drift: bool,
    refit: Refit,
    gathered: Callable[[Fitted], Result | None],
) -> SharedCauseTest[Result]:
    """The test of a fit or a grid. `gathered` makes a result of that kind from refitted cells."""
    cells = cells_of(tested)
    with quiet_blas(), cells[0].estimator.options.placement.in_step():
        return _test_of(tested, _comparison_fits(cells, window, drift, refit), gathered)


def _comparison_fits(
    cells: Sequence[Cell], window: int | None, drift: bool, refit: Refit
) -> _ComparisonFits:
    """Fit the cells by each estimator, with the same keywords. Their own fits are reused."""
    estimator = cells[0].estimator
    options = _shared_options(estimator)
    within_options = options.changed(
        estimator=WithinPanel.name, window=estimator.options.window if window is None else window
    )
    tested = {cell.estimand: cell for cell in cells}
    estimands = list(tested)
    pooled = tested if (other := _pooled(estimator)) is None else refit(other, estimands)

    by_baseline: dict[str, list[Estimand]] = {}
    for estimand, fit in pooled.items():
        solution = (tested[estimand] if isinstance(fit, SeqbiasError) else fit).solution
        by_baseline.setdefault(_with_history(options.baseline, solution), []).append(estimand)
    within: dict[Estimand, Cell | SeqbiasError] = {}
    for baseline, some in by_baseline.items():
        with_history = within_options.changed(baseline=baseline)
        within |= refit(WithinPanel(with_history, names_redundant_columns=False), some)

    if not drift:
        return _ComparisonFits(pooled, within, {}, "it was skipped, as was asked")
    if isinstance(estimator, Drift):
        return _ComparisonFits(pooled, within, tested, "")
    try:
        drifting = Drift(options.changed(estimator=Drift.name), names_redundant_columns=False)
    except SpecificationError as refusal:
        return _ComparisonFits(pooled, within, {}, f"it was refused. {refusal}")
    return _ComparisonFits(pooled, within, refit(drifting, estimands), "")


def _shared_options(estimator: Estimator) -> Options:
    """The options of both adjusted fits, in which the propensity's terms join the baseline."""
    options = estimator.options
    if reason := description_of(estimator.title).why_not_comparable(options):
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
    """The pooled estimator with the identity link, or None if `estimator` is that already."""
    options = estimator.options
    if isinstance(estimator, WithinPanel | Drift):
        default = OptionValues.estimator
        return estimator_class(default)(options.changed(estimator=default, window=None))
    if options.is_set("link"):
        return replace(estimator, options=options.changed(link=OptionValues.link))
    return None


def _with_history(baseline: str, solution: LagSolution) -> str:
    """The baseline with earlier decisions added, as many as the panels' length allows.

    Without them, the within-panel fit mistakes an effect that lasts for a shared cause.
    """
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


def _test_of(
    tested: Result, fits: _ComparisonFits, gathered: Callable[[Fitted], Result | None]
) -> SharedCauseTest[Result]:
    cells = cells_of(tested)
    pooled, within, drift = (_with_the_same_terms(cells, fitted) for fitted in fits[:3])
    against_within = _differences(cells, pooled, within)
    reasons = [
        [reason for cell in cells for reason in _reasons(cell, fitted, pooled, fits.why_no_drift)]
        for fitted in (pooled, within, drift)
    ]

    def result_of(fitted: Fitted) -> Result | None:
        is_tested = all(fitted.get(cell.estimand) is cell for cell in cells)
        return tested if is_tested else gathered(fitted)

    return SharedCauseTest(
        within=result_of(within),
        drift=result_of(drift),
        _tested=tested,
        _pooled=result_of(pooled),
        _difference=against_within.estimate,
        _deviations=against_within.influence,
        _df=against_within.df,
        _drift_p=_differences(cells, pooled, drift).pvalues(),
        _between_p=_differences(cells, within, drift).pvalues(),
        _reasons=reasons,
        _tried_drift=not fits.why_no_drift,
        _uses_drift_p=np.array([bool(reason) for reason in reasons[1]]),
    )


def _with_the_same_terms(cells: Sequence[Cell], fitted: Fitted) -> Fitted:
    """Count a fit with other terms as failed. On other pairs, a moderator's levels may differ."""
    checked = dict(fitted)
    for cell in cells:
        fit = _fit_of(fitted, cell)
        if fit is not None and fit.terms != cell.terms:
            checked[cell.estimand] = SeqbiasError(f"It has other terms: {listing(fit.terms)}.")
    return checked


def _fit_of(fitted: Fitted, cell: Cell) -> Cell | None:
    fit = fitted.get(cell.estimand)
    return None if isinstance(fit, SeqbiasError) else fit


def _differences(cells: Sequence[Cell], first: Fitted, second: Fitted) -> Wald:
    """First minus second, for every term. All is NaN for a cell that either lacks."""

    def places(fit: Cell) -> np.ndarray:
        return fit.design.pairs.unit_places

    both = [(_fit_of(first, cell), _fit_of(second, cell)) for cell in cells]
    last_places = (places(fit).max() for pair in both for fit in pair if fit is not None)
    n_units = 1 + max(last_places, default=0)
    estimates, blocks, dfs = [], [], []
    for cell, (one, other) in zip(cells, both, strict=True):
        size = len(cell.terms)
        block = np.zeros((n_units, size))  # a unit has no influence on a fit that did not use it
        if one is None or other is None:
            estimate = df = np.full(size, np.nan)
            block[:] = np.nan
        else:
            estimate = one.estimates.beta - other.estimates.beta
            df = np.broadcast_to(np.minimum(one.estimates.df, other.estimates.df), size)
            block[places(one)] = one.estimates.influence
            block[places(other)] -= other.estimates.influence
        estimates.append(estimate)
        blocks.append(block)
        dfs.append(df)
    return Wald(np.concatenate(estimates), np.hstack(blocks), np.concatenate(dfs))


def _reasons(cell: Cell, fitted: Fitted, pooled: Fitted, untried: str) -> Iterator[str]:
    """For each of a cell's terms, why one estimator's estimate does not apply, or else nothing."""
    fit, reference = fitted.get(cell.estimand), _fit_of(pooled, cell)
    for place, term in enumerate(cell.terms):
        if fit is None:
            yield untried
        elif isinstance(fit, SeqbiasError):
            yield f"it cannot be fitted. {fit}"
        elif fit.facts.estimator_facts.inapplicable:
            yield fit.facts.estimator_facts.inapplicable
        elif term in fit.facts.estimator_facts.weak_terms:
            yield "its instruments are weak"
        elif (
            reference is not None
            and fit.errors[place] > _MOST_ERROR_RATIO * reference.errors[place]
        ):
            yield "its standard error is over ten times the pooled estimate's"
        else:
            yield ""
