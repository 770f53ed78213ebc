"""From the rival fits to a `SharedCauseTest`: their differences, and which of them apply."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from seqbias_jax._errors import SeqbiasError, listing
from seqbias_jax.inference import Wald
from seqbias_jax.lag._rival_fits import Fitted, Rivals
from seqbias_jax.lag._shared_cause import Result, SharedCauseTest

if TYPE_CHECKING:
    from seqbias_jax.lag._result import LagEffect

_USELESS = 10  # times the pooled estimate's error, beyond which an adjusted one checks nothing


def compare(
    tested: Result, rivals: Rivals, gathered: Callable[[Fitted], "Result | None"]
) -> SharedCauseTest:
    """The test of a fit or a grid. `gathered` makes a result of its kind from one rival's cells."""
    cells = tested._cells
    pooled, within, drift = (_with_the_same_terms(cells, fitted) for fitted in rivals[:3])
    against_within = _differences(cells, pooled, within)
    reasons = [
        [reason for cell in cells for reason in _reasons(cell, fitted, pooled, rivals.why_no_drift)]
        for fitted in (pooled, within, drift)
    ]

    def result_of(fitted: Fitted) -> "Result | None":
        is_tested = all(fitted.get(cell._estimand) is cell for cell in cells)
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
        _tried_drift=not rivals.why_no_drift,
        _uses_drift_p=np.array([bool(reason) for reason in reasons[1]]),
    )


def _with_the_same_terms(cells: Sequence["LagEffect"], fitted: Fitted) -> Fitted:
    """A fit that uses other pairs may lack a level of a moderator, or have one more."""
    checked = dict(fitted)
    for cell in cells:
        fit = _fit_of(fitted, cell)
        if fit is not None and list(fit._names) != list(cell._names):
            checked[cell._estimand] = SeqbiasError(f"It has other terms: {listing(fit._names)}.")
    return checked


def _fit_of(fitted: Fitted, cell: "LagEffect") -> "LagEffect | None":
    fit = fitted.get(cell._estimand)
    return None if isinstance(fit, SeqbiasError) else fit


def _differences(cells: Sequence["LagEffect"], first: Fitted, second: Fitted) -> Wald:
    """First minus second, for every term. All is NaN for a cell that either lacks."""

    def places(fit: "LagEffect") -> np.ndarray:
        return fit._solution.design.pairs.unit_places

    both = [(_fit_of(first, cell), _fit_of(second, cell)) for cell in cells]
    last_places = (places(fit).max() for pair in both for fit in pair if fit is not None)
    n_units = 1 + max(last_places, default=0)
    estimates, blocks, dfs = [], [], []
    for cell, (one, other) in zip(cells, both, strict=True):
        size = len(cell._names)
        block = np.zeros((n_units, size))  # a unit that one fit lacks has no share in its error
        if one is None or other is None:
            estimate = df = np.full(size, np.nan)
            block[:] = np.nan
        else:
            estimate = one._estimate - other._estimate
            df = np.broadcast_to(np.minimum(one._df, other._df), size)
            block[places(one)] = one._deviations
            block[places(other)] -= other._deviations
        estimates.append(estimate)
        blocks.append(block)
        dfs.append(df)
    return Wald(np.concatenate(estimates), np.hstack(blocks), np.concatenate(dfs))


def _reasons(cell: "LagEffect", fitted: Fitted, pooled: Fitted, untried: str) -> Iterator[str]:
    """For each of a cell's terms, why one rival's estimate does not apply, or else nothing."""
    fit, reference = fitted.get(cell._estimand), _fit_of(pooled, cell)
    for place, term in enumerate(cell._names):
        if fit is None:
            yield untried
        elif isinstance(fit, SeqbiasError):
            yield f"it cannot be fitted. {fit}"
        elif fit._facts.found.inapplicable:
            yield fit._facts.found.inapplicable
        elif term in fit._facts.found.weak_terms:
            yield "its instruments are weak"
        elif reference is not None and fit.bse.iloc[place] > _USELESS * reference.bse.iloc[place]:
            yield "its standard error is over ten times the pooled estimate's"
        else:
            yield ""
