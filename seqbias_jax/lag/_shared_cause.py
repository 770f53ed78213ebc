"""The test for a shared cause: does the estimate survive comparing jobs only within panels?"""

import textwrap
from collections.abc import Callable, Sequence
from html import escape
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from seqbias_jax._errors import SpecificationError, warn
from seqbias_jax._keywords import OPTION_KEYWORDS, Estimand, OptionValues
from seqbias_jax._processes import total
from seqbias_jax._stored import Stored
from seqbias_jax.formulas import Formula
from seqbias_jax.inference import Wald
from seqbias_jax.lag.checks import decisions_held
from seqbias_jax.lag.estimators import WithinPanel
from seqbias_jax.lag.fitting import LagSolution

if TYPE_CHECKING:
    from seqbias_jax.lag._grid import LagEffects
    from seqbias_jax.lag._result import LagEffect

_MOST_HISTORY = 6  # with three, an effect that halves at each job still biases the test
_JOBS_FOR_EACH = 6  # a panel must be this long for each earlier decision to be affordable
_SIGNIFICANT = 0.05

# Fits estimands with an estimator, on the jobs of the fits that are tested.
Refit = Callable[[WithinPanel, list[Estimand]], Sequence["LagEffect"]]


class SharedCauseTest(Stored):
    """The usual, pooled estimates beside within-panel ones. `within` is the second fit.

    If nothing unrecorded is shared by a panel's jobs, the two differ only by chance.
    """

    within: "LagEffect | LagEffects"
    _pooled: "LagEffect | LagEffects"
    _difference: np.ndarray  # pooled minus within-panel
    _deviations: np.ndarray  # of that difference, units × terms
    _df: np.ndarray

    @property
    def _wald(self) -> Wald:
        return Wald(self._difference, self._deviations, self._df)

    @property
    def p_value(self) -> pd.Series:
        """For each term, the two-sided P of the difference."""
        return pd.Series(self._wald.pvalues(), self._pooled._names.copy())

    def tidy(self) -> pd.DataFrame:
        """A row for each term: `pooled`, `within_panel`, `difference`, `std_error`, `p_value`."""
        columns = {
            "pooled": self._pooled._estimate,
            "within_panel": self.within._estimate,
            "difference": self._difference,
            "std_error": self._wald.errors,
            "p_value": self._wald.pvalues(),
        }
        return pd.DataFrame(columns, self._pooled._names.copy()).reset_index()

    @property
    def _verdict(self) -> str:
        p = self._wald.pvalues(simultaneous=True)
        which = allowing = ""
        if len(p) > 1:
            which = f" in {(p < _SIGNIFICANT).sum()} of the {len(p)} rows"
            allowing = ", allowing for their number"
        if p.min() >= _SIGNIFICANT:
            return (
                f"The two estimates differ no more than chance allows{allowing}, so there is no "
                "sign of a shared cause. One that is small beside the standard error of the "
                "difference would go unseen."
            )
        return (
            f"The two estimates differ more than chance allows{which}{allowing}. The likely reason "
            "is something unrecorded that a panel's jobs share, such as a lenient rater or a busy "
            "day. That biases the pooled estimate, so prefer the within-panel one. They can also "
            "differ if decisions have a longer memory than the baseline holds, or if the effect "
            "varies, since they weight the pairs differently."
        )

    @property
    def _adjustment(self) -> str:
        baselines = dict.fromkeys(fit._options.baseline for fit in self.within._cells)
        return f"The within-panel fit has the baseline {'; or '.join(baselines)}."

    def __repr__(self) -> str:
        table = self.tidy().to_string(index=False, float_format="{:.4g}".format)
        notes = "\n\n".join(textwrap.fill(text, 88) for text in (self._verdict, self._adjustment))
        return f"Test for a shared cause\n{table}\n\n{notes}"

    def _repr_html_(self) -> str:
        table = self.tidy().to_html(index=False, float_format="{:.4g}".format, border=0)
        notes = escape(f"{self._verdict} {self._adjustment}")
        return f"<h4>Test for a shared cause</h4>{table}<p>{notes}</p>"


def pooled_fit(test: SharedCauseTest) -> "LagEffect | LagEffects":
    """The fit that was tested."""
    return test._pooled


def least_adjusted_p(test: SharedCauseTest) -> float:
    """The smallest P of a difference, allowing for their number."""
    return float(test._wald.pvalues(simultaneous=True).min())


def within_panel_fits(
    fits: Sequence["LagEffect"], window: int | None, refit: Refit
) -> list["LagEffect"]:
    """The within-panel fit that each of these is compared with."""
    estimator = fits[0]._estimator
    estimator.check_comparable()
    for name in WithinPanel.refused():
        if estimator.options.is_set(name) and not OPTION_KEYWORDS[name].dropped_within_panels:
            raise SpecificationError(
                "The test for a shared cause does not apply: the within-panel estimator takes no "
                f"`{name}=`."
            )
    defaults = {name: getattr(OptionValues, name) for name in WithinPanel.refused()}
    by_baseline: dict[str, list[Estimand]] = {}
    for fit in fits:
        by_baseline.setdefault(_baseline(fit._solution), []).append(fit._estimand)
    refitted: dict[Estimand, LagEffect] = {}
    for baseline, estimands in by_baseline.items():
        options = estimator.options.changed(
            **defaults, estimator=WithinPanel.name, baseline=baseline, window=window
        )
        within = WithinPanel(options, names_redundant_columns=False)
        refitted.update(zip(estimands, refit(within, estimands), strict=True))
    return [refitted[fit._estimand] for fit in fits]


def compare(pooled: "LagEffect | LagEffects", within: "LagEffect | LagEffects") -> SharedCauseTest:
    """The test of two fits, or of two grids with the same cells."""

    def unit_places(fit: "LagEffect") -> np.ndarray:
        return fit._solution.design.pairs.unit_places

    units = np.unique(np.concatenate([unit_places(x) for x in (*pooled._cells, *within._cells)]))
    blocks = []
    for fit, other in zip(pooled._cells, within._cells, strict=True):
        # A unit that one fit lacks has no share in its error.
        block = np.zeros((len(units), len(fit._names)))
        block[np.searchsorted(units, unit_places(fit))] = fit._deviations
        block[np.searchsorted(units, unit_places(other))] -= other._deviations
        blocks.append(block)
    said = {note for fit in pooled._cells for note in fit._notes}
    for note in dict.fromkeys(note for fit in within._cells for note in fit._notes):
        if note not in said:
            warn(f"In the within-panel fit: {note}")
    return SharedCauseTest(
        within=within,
        _pooled=pooled,
        _difference=pooled._estimate - within._estimate,
        _deviations=np.hstack(blocks),
        _df=np.minimum(pooled._df, within._df),
    )


def _baseline(solution: LagSolution) -> str:
    """The baseline's and the propensity's terms, and some history.

    Without the history, an effect that lingers would be taken for a shared cause.
    """
    options, jobs = solution.design.options, solution.pairs.jobs
    formula = options.baseline_formula
    if isinstance(propensity := options.probability("propensity"), Formula):
        formula = formula.union(propensity, "baseline")
    # The median pair's panel length, from counts that several processes can add up.
    longest = _MOST_HISTORY * _JOBS_FOR_EACH
    lengths = np.minimum(np.diff(jobs.starts), longest)[jobs.panel[solution.pairs.first]]
    shorter = np.cumsum(total(np.bincount(lengths, minlength=longest + 1)))
    median = int(np.searchsorted(shorter, shorter[-1] / 2))
    wanted = set(range(1, median // _JOBS_FOR_EACH + 1)) - decisions_held(solution.design)
    name = jobs.table.written(str(jobs.decision))
    return " + ".join([formula.text, *(f"past({name}, {i}, fill=0)" for i in sorted(wanted))])
