"""Wald intervals and tests from estimates and their units' deviations."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from seqbias_jax._errors import DataError, fraction
from seqbias_jax.engine import covariance, standard_errors

_DRAWS = 2**17  # for the distribution of the largest statistic
_BLOCKS = 32  # in which those are drawn, to save memory
_FAR_TAIL = 1e-3  # a P under which the draws are too few
_REPEATED = 1e-7  # of the largest singular value; that restriction follows from the others


class WaldTest(NamedTuple):
    """A joint test of linear restrictions, from a fit's `wald_test`.

    Attributes:
        statistic: χ² on `df` degrees of freedom. If the fit has a correction, it is F on `df` and
            `df_denom`.
        pvalue: The chance of so large a statistic if the restrictions hold.
        df: The number of restrictions.
        df_denom: The F distribution's second degrees of freedom; infinite for χ².
    """

    statistic: float
    pvalue: float
    df: int
    df_denom: float


WaldTest.__module__ = "seqbias_jax"  # a pickle must name it by its public home


@dataclass(frozen=True)
class Wald:
    """Estimates, with each unit's influence on them."""

    estimate: np.ndarray
    influence: np.ndarray
    df: float | np.ndarray  # one number, or one for each estimate
    # Where the design gives degrees of freedom: those of some combinations of the estimates.
    degrees: Callable[[np.ndarray], float] | None = None

    @cached_property
    def errors(self) -> np.ndarray:
        return standard_errors(self.influence)

    @property
    def statistics(self) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.estimate / self.errors

    def mapped(self, matrix: np.ndarray, estimate: np.ndarray | None = None) -> "Wald":
        """Linear combinations, or a function with this value and this Jacobian."""
        value = matrix @ self.estimate if estimate is None else estimate
        if (degrees := self.degrees) is not None:
            each = np.array([degrees(row[None]) for row in matrix])
            return Wald(value, self.influence @ matrix.T, each, lambda rows: degrees(rows @ matrix))
        # A combination gets the fewest degrees of freedom of any estimate that is in it.
        used = np.broadcast_to(self.df, self.estimate.shape)
        df = np.where(matrix != 0, used, used.max()).min(axis=1)
        return Wald(value, self.influence @ matrix.T, df)

    def pvalues(self, simultaneous: bool = False) -> np.ndarray:
        size = np.abs(self.statistics)
        alone = 2 * special.stdtr(self.df, -size)
        if not simultaneous:
            return alone
        beyond = 1 - np.searchsorted(self._largest, size) / _DRAWS
        # Bonferroni's bound is nearly exact in the far tail, where simulation is not.
        bound = np.minimum(1, alone * len(size))
        return np.where(bound < _FAR_TAIL, bound, np.clip(beyond, alone, bound))

    def interval(self, alpha: float, simultaneous: bool = False) -> np.ndarray:
        alpha = fraction("alpha", alpha)
        critical = -special.stdtrit(self.df, alpha / 2)
        if simultaneous:
            bound = -special.stdtrit(self.df, alpha / 2 / len(self.estimate))
            critical = np.clip(np.quantile(self._largest, 1 - alpha), critical, bound)
        return self.estimate[:, None] + np.outer(critical * self.errors, [-1, 1])

    @cached_property
    def _largest(self) -> np.ndarray:
        """Sorted draws of the largest absolute statistic, the same at every call."""
        scaled = self.influence / np.where(self.errors > 0, self.errors, 1.0)
        values, vectors = np.linalg.eigh(covariance(scaled))
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        rng = np.random.default_rng(0)
        df = np.min(self.df)
        blocks = (
            rng.standard_normal((_DRAWS // _BLOCKS, len(root))) @ root for _ in range(_BLOCKS)
        )
        largest = np.concatenate([np.abs(block).max(axis=1) for block in blocks])
        if np.isfinite(df):
            largest /= np.sqrt(rng.chisquare(df, _DRAWS) / df)
        return np.sort(largest)

    def table(
        self, alpha: float, simultaneous: bool = False, labels: Mapping[str, pd.Index] | None = None
    ) -> pd.DataFrame:
        """The columns of `tidy`, after any `labels`."""
        low, high = self.interval(alpha, simultaneous).T
        return pd.DataFrame(
            {
                **(labels or {}),
                "estimate": self.estimate,
                "std_error": self.errors,
                "statistic": self.statistics,
                **({} if self.degrees is None else {"df": self.df}),
                "p_value": self.pvalues(simultaneous),
                "conf_low": low,
                "conf_high": high,
            }
        )

    def test(self) -> WaldTest:
        """That all the estimates are zero."""
        count, df = len(self.estimate), float(np.min(self.df))
        scale = np.where(self.errors > 0, self.errors, 1.0)
        _, values, vectors = np.linalg.svd(self.influence / scale, full_matrices=False)
        if len(values) < count or values[-1] <= _REPEATED * values[0]:
            raise DataError(
                f"These {count} restrictions cannot be tested together: one repeats the others, "
                "or there are too few independent units. Test fewer."
            )
        chi2 = float(np.sum((vectors @ (self.estimate / scale) / values) ** 2))
        if self.degrees is not None:
            hotelling = float(self.degrees(np.eye(count)))
            if (df := hotelling - count + 1) <= 0:
                raise DataError(
                    f"There are too few independent units to test {count} restrictions together. "
                    "Test fewer."
                )
            chi2 *= df / hotelling
        if np.isinf(df):
            return WaldTest(chi2, float(special.chdtrc(count, chi2)), count, df)
        return WaldTest(chi2 / count, float(special.fdtrc(count, df, chi2 / count)), count, df)
