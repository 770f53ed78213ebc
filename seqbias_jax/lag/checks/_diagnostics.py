"""Whether to believe a fit: overlap, weights, balance and influence."""

from html import escape

import numpy as np
import pandas as pd

from seqbias_jax._errors import SeqbiasError, SpecificationError
from seqbias_jax._runtime.processes import gather, total
from seqbias_jax._stored import Stored
from seqbias_jax.design import blocks
from seqbias_jax.lag.checks._warnings import ARMS, examine
from seqbias_jax.lag.fitting import Design, LagSolution, PairWeights, StateFacts

_ARMS = pd.Index(ARMS, name="decision")
_QUANTILES = {"min": 0, "1%": 0.01, "25%": 0.25, "median": 0.5, "75%": 0.75, "99%": 0.99, "max": 1}
_SHOWN = 10  # covariates when printed, and half as many units
_ROUNDING = 1e-14  # a constant column's spread, as a share of its mean


class Diagnostics(Stored):
    """Tables that show whether to believe one fit, from `LagEffect.diagnostics`.

    `overlap`, `weights` and `balance` describe a propensity model. A within-panel or drift fit has
    none, so for those they raise `SpecificationError`.

    Attributes:
        effective_sample_size: (ΣW)² / ΣW², over the weights W of all the fit's pairs.
    """

    effective_sample_size: float
    _pairs: pd.DataFrame  # with the decision alone if the estimator has no propensity
    _balance: pd.DataFrame | None
    _influence: pd.DataFrame
    _effective_units: pd.Series | None  # these two are None if an old pickle lacks them
    _arms: pd.DataFrame | None
    _drift: pd.Series | None

    @property
    def drift(self) -> pd.Series | None:
        """A Series of what the drift estimator found in the decisions, or None for any other.

        `level`, `walk` and `drift` are the standard deviations, on the probit scale, of a panel's
        first level, of that level's steps and of the drift. `half_life` is the drift's, in jobs.
        """
        return None if self._drift is None else self._drift.copy()

    @property
    def effective_units(self) -> pd.Series:
        """A Series of how many equally informative independent units each term's data are worth.

        Under 25, set `correction="bell-mccaffrey"`.
        """
        return _stored(self._effective_units).copy()

    @property
    def arms(self) -> pd.DataFrame:
        """A DataFrame of counts, with a row for the untreated pairs and one for the treated.

        Its columns are `pairs`, `effective_sample_size`, `outcome_mean` and `missing`, the share
        that lack a value. An outcome of two values also has `events`, the count of the higher one.
        """
        return _stored(self._arms).copy()

    @property
    def pairs(self) -> pd.DataFrame:
        """A DataFrame with a row for each pair that was used, indexed by job k's row number.

        Its columns are `decision` and, if the estimator has a propensity, `propensity`,
        `numerator` and `weight`.
        """
        return self._pairs.copy()

    @property
    def overlap(self) -> pd.DataFrame:
        """A DataFrame of the propensity's quantiles, with a row for each decision.

        Its columns are `min`, `1%`, `25%`, `median`, `75%`, `99%` and `max`.
        """
        rows = [np.quantile(p, list(_QUANTILES.values())) for p in self._by_arm("propensity")]
        return pd.DataFrame(rows, _ARMS, list(_QUANTILES))

    @property
    def weights(self) -> pd.DataFrame:
        """A DataFrame that describes the pairs' weights, with a row for each decision.

        Its columns are `pairs`, `min`, `mean`, `max` and `effective_sample_size`. The mean should
        be near 1.
        """
        rows = [
            (len(w), w.min(), w.mean(), w.max(), w.sum() ** 2 / (w @ w))
            for w in self._by_arm("weight")
        ]
        return pd.DataFrame(rows, _ARMS, ["pairs", "min", "mean", "max", "effective_sample_size"])

    @property
    def balance(self) -> pd.DataFrame:
        """A DataFrame of each covariate's standardized difference, treated minus untreated.

        Its columns are `before` and `after` weighting by `W·|A − q|`, with which the estimator
        compares the two decisions. If one is beyond ±0.1 after, add terms to `propensity`.
        """
        self._require_propensity()
        return _stored(self._balance).copy()

    @property
    def influence(self) -> pd.DataFrame:
        """A DataFrame of roughly how β would change without each independent unit.

        It has a row for each unit, the most influential first, and a column for each term.
        `largest_in_se` is the greatest of a unit's changes, in standard errors.
        """
        return self._influence.copy()

    @property
    def _has_propensity(self) -> bool:
        return "propensity" in self._pairs

    def _require_propensity(self) -> None:
        if not self._has_propensity:
            raise SpecificationError(
                "Overlap, weights and balance describe a propensity model, and this estimator has "
                "none. Look at a fit with `estimator=` 'weighted'."
            )

    def _by_arm(self, column: str) -> list[np.ndarray]:
        self._require_propensity()
        values, a = self._pairs[column].to_numpy(), self._pairs["decision"].to_numpy()
        return [values[a == 0], values[a == 1]]

    def _sections(self) -> dict[str, pd.DataFrame]:
        tables = {}
        if self._arms is not None:
            tables["Pairs by decision"] = self.arms
            tables["Effective independent units"] = self.effective_units.to_frame("units")
        if self._drift is not None:
            title = "Unrecorded state (spreads on the probit scale; half-life in jobs)"
            tables[title] = self._drift.to_frame("estimate")
        if self._has_propensity:
            worst = self.balance["after"].abs().sort_values(ascending=False).index[:_SHOWN]
            tables["Propensity by decision"] = self.overlap
            tables["Weights by decision"] = self.weights
            tables["Least balanced covariates (standardized differences)"] = self.balance.loc[worst]
        title = "Change in the estimate without each of the most influential units"
        return tables | {title: self._influence.head(_SHOWN // 2)}

    def __repr__(self) -> str:
        return "\n\n".join(
            f"{title}\n{table.to_string(float_format=_short)}"
            for title, table in self._sections().items()
            if len(table)
        )

    def _repr_html_(self) -> str:
        return "".join(
            f"<h4>{escape(title)}</h4>{table.to_html(float_format=_short, border=0)}"
            for title, table in self._sections().items()
            if len(table)
        )


def _stored(table: pd.DataFrame | pd.Series | None) -> pd.DataFrame | pd.Series:
    if table is None:
        raise SeqbiasError("These diagnostics were saved without that table. Make them again.")
    return table


def propensities_by_arm(diagnostics: Diagnostics) -> list[np.ndarray]:
    """The untreated pairs' propensities, and the treated's. Raises if the estimator has none."""
    return diagnostics._by_arm("propensity")


def diagnose(solution: LagSolution, plain: np.ndarray, errors: pd.Series) -> Diagnostics:
    """`plain` is the units' influence before any correction, and `errors` β's standard errors."""
    design, weights = solution.design, solution.weights
    jobs, first = design.pairs.jobs, design.pairs.first[design.used]
    # A stored result may be older than some of these counts, so they are made again.
    counts = examine([solution])[0].counts
    columns = {"decision": jobs.decisions[first].astype(int)}
    if weights is not None:
        columns |= {"propensity": weights.p, "numerator": weights.q, "weight": weights.w}
    pairs = pd.DataFrame(columns, pd.Index(jobs.rows[first], name="row"))
    influence = pd.DataFrame(-plain, design.pairs.unit_ids, list(errors.index))
    influence["largest_in_se"] = np.abs(plain / errors.to_numpy()).max(axis=1)
    return Diagnostics(
        effective_sample_size=counts.effective_size,
        _pairs=pd.concat(gather(pairs)),
        _balance=None if weights is None else _balance(design, weights),
        _effective_units=pd.Series(counts.effective_units or np.nan, errors.index),
        _arms=pd.DataFrame(counts.arms, _ARMS),
        _drift=_drift(design.facts.state),
        _influence=influence.sort_values("largest_in_se", ascending=False, kind="stable"),
    )


def _drift(state: StateFacts | None) -> pd.Series | None:
    if state is None:
        return None
    spreads = {"level": state.level, "walk": state.walk, "drift": state.drift}
    return pd.Series(spreads | {"half_life": state.half_life})


def _balance(design: Design, weights: PairWeights) -> pd.DataFrame:
    a = weights.a
    columns = list({column.key: column for column in design.covariates if column.parts}.values())
    index = pd.Index([column.name for column in columns], name="term", dtype="str")
    if not columns:
        return pd.DataFrame({"before": [], "after": []}, index)
    after = weights.w * np.abs(a - weights.q)
    # Each pair's weight among the untreated and the treated: before weighting, and then after.
    masses = np.column_stack([1 - a, a, (1 - a) * after, a * after])
    jobs = design.pairs.first[design.used]
    totals = total(masses.sum(axis=0))
    means = total(sum(x @ masses[rows] for rows, x in blocks(columns, jobs))) / totals
    squares = sum(
        (x - np.where(a[rows] == 1, means[:, 1:2], means[:, :1])) ** 2 @ masses[rows, :2]
        for rows, x in blocks(columns, jobs)
    )
    spread = np.sqrt((total(squares) / totals[:2]).mean(axis=1))
    differences = {"before": means[:, 1] - means[:, 0], "after": means[:, 3] - means[:, 2]}
    varies = spread > _ROUNDING * np.abs(means[:, 0])
    return pd.DataFrame(differences, index)[varies].div(spread[varies], axis=0)


def _short(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
