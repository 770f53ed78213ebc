"""What every fitted result can do, whatever equations it came from."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from seqbias_jax._errors import SpecificationError, warn
from seqbias_jax._stored import Stored
from seqbias_jax._types import Array, PyTree
from seqbias_jax.engine import covariance
from seqbias_jax.inference._bootstrap import (
    Bootstrap,
    BootstrapInputs,
    BootstrapMethod,
    Solution,
    bootstrap,
)
from seqbias_jax.inference._units import StoredLeverage, degrees_of_freedom, too_many_restrictions
from seqbias_jax.inference._wald import Hypothesis, Wald, WaldTest, restrictions


class Estimates(Stored):
    """Estimates with a sandwich covariance."""

    _names: pd.Index
    _estimate: np.ndarray
    # The influence: each unit's influence function over n, as units × parameters, after any
    # correction. Its cross product is the covariance. Pickles hold it under this name.
    _deviations: np.ndarray
    _plain: np.ndarray  # the same, before it
    _df: float | np.ndarray  # of the t reference: one number, or one for each parameter
    _units: pd.Index  # the independent units' ids
    # Of each fit, if the correction has degrees of freedom of its own.
    _leverages: tuple[StoredLeverage, ...]

    def _solutions(self) -> list[Solution]:
        """The solved problem of each fit that it holds, for the bootstrap."""
        raise NotImplementedError

    def _bootstrap_inputs(self) -> BootstrapInputs:
        return BootstrapInputs(self._names, self._estimate, self._plain, self._solutions)

    def _argument(self, flat: Array) -> PyTree:
        """The parameters as `delta` passes them."""
        return flat

    @property
    def _wald(self) -> Wald:
        if "wald" not in self._cache:
            degrees = partial(degrees_of_freedom, self._leverages) if self._leverages else None
            self._cache["wald"] = Wald(self._estimate, self._deviations, self._df, degrees)
        return self._cache["wald"]

    def _series(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values, index=self._names.copy(), copy=True)

    @property
    def params(self) -> pd.Series:
        """A Series of the estimates, indexed by the parameters' labels."""
        return self._series(self._estimate)

    @property
    def bse(self) -> pd.Series:
        """A Series of the estimates' standard errors, after any correction."""
        return self._series(self._wald.errors)

    @property
    def tvalues(self) -> pd.Series:
        """A Series of each estimate over its standard error, which `tidy` calls `statistic`."""
        return self._series(self._wald.statistics)

    @property
    def pvalues(self) -> pd.Series:
        """A Series of each estimate's two-sided P value against zero, taken alone."""
        return self._series(self._wald.pvalues())

    @property
    def df(self) -> float:
        """The degrees of freedom of the intervals' t distribution; infinite for the normal.

        Under Bell–McCaffrey each parameter has its own, which `tidy` shows, and this is the least.
        """
        return float(np.min(self._df))

    @property
    def df_resid(self) -> float:
        """The same as `df`, under the name that tools for statsmodels' results look for.

        It is the reference for `tvalues`, and not the number of rows less the parameters.
        """
        return self.df

    @property
    def n_clusters(self) -> int:
        """The number of independent units that were used, which are clusters or else panels."""
        return len(self._units)

    def cov_params(self) -> pd.DataFrame:
        """Give the estimates' sandwich covariance, after any correction.

        Returns:
            A DataFrame with a row and a column for each parameter.
        """
        return pd.DataFrame(
            covariance(self._deviations), index=self._names.copy(), columns=self._names.copy()
        )

    def conf_int(self, alpha: float = 0.05, *, simultaneous: bool = False) -> pd.DataFrame:
        """Give Wald confidence intervals.

        Args:
            alpha: One less the intervals' level.
            simultaneous: Whether the intervals cover all the parameters at once.

        Returns:
            A DataFrame with a row for each parameter, and its lower and upper limits in the columns
            0 and 1, as in statsmodels.

        Raises:
            SpecificationError: If `alpha` is not strictly between 0 and 1.
        """
        return pd.DataFrame(self._wald.interval(alpha, simultaneous), index=self._names.copy())

    def tidy(self, alpha: float = 0.05, *, simultaneous: bool = False) -> pd.DataFrame:
        """Tabulate the estimates, with a row for each parameter.

        Args:
            alpha: One less the intervals' level.
            simultaneous: Whether the intervals and P values allow for all the parameters at once.

        Returns:
            A DataFrame of `term`, `estimate`, `std_error`, `statistic`, `p_value`, `conf_low` and
            `conf_high`. A grid's begins with `outcome`, `lag` and `effect`. Under Bell–McCaffrey,
            `df` follows `statistic`.

        Raises:
            SpecificationError: If `alpha` is not strictly between 0 and 1.
        """
        labels = {name: self._names.get_level_values(name) for name in self._names.names}
        return self._wald.table(alpha, simultaneous, labels)

    def wald_test(self, hypothesis: Hypothesis | None = None) -> WaldTest:
        """Test linear restrictions jointly. It warns if they are too many for the units.

        Args:
            hypothesis: By default, that every parameter is zero. Otherwise one of these.

                - A parameter's name, or a term's, which tests that all its columns are zero.
                - Equations as text, such as `"a - 2*b = 1, c = 0"`.
                - A dict of coefficients by label, whose combination is zero. In a grid, a label is
                  the tuple (outcome, lag, effect, term).
                - A list of any of those.
                - A matrix R with a column for each parameter, for Rθ = 0.

        Returns:
            A `WaldTest`. Under Bell–McCaffrey it is the approximate Hotelling test.

        Raises:
            SpecificationError: If the hypothesis is not linear in the parameters, names an unknown
                one, or is a matrix of the wrong shape.
            DataError: If a restriction repeats the others, or there are too few independent units
                to test so many.

        Example:
            The scenario's true effect is -0.05, so the first is true and the second false.

            >>> import seqbias_jax as sb
            >>> cases = sb.simulation.simulate("judge", panels=200, seed=0)
            >>> fit = sb.lag_effect(cases, panel="sitting", order="k", decision="granted",
            ...                     outcome="granted", baseline="merit + future(merit)")
            >>> fit.wald_test("Intercept = -0.05").pvalue > 0.05
            True
            >>> fit.wald_test("Intercept").pvalue < 0.05
            True
        """
        test = self._combinations(hypothesis).test()
        if not self._leverages:
            involved = restrictions(hypothesis, list(self._names))[:, :-1].any(axis=0)
            units = float(self._effective_units[involved].min())
            for note in too_many_restrictions(test.df, units, test.df_denom):
                warn(note)
        return test

    @property
    def _effective_units(self) -> np.ndarray:
        """For each parameter; the plain count where the design does not say more."""
        return np.full(len(self._names), float(self.n_clusters))

    def _combinations(self, hypothesis: Hypothesis | None) -> Wald:
        rows = restrictions(hypothesis, list(self._names))
        return self._wald.mapped(rows[:, :-1], rows @ np.append(self._estimate, 1))

    def delta(self, function: Callable[[PyTree], PyTree], alpha: float = 0.05) -> pd.DataFrame:
        """Estimate a smooth function of the parameters, with errors by the delta method.

        Args:
            function: Written with `jax.numpy`. It takes the parameters as an array in the order of
                `params`, or for a `Fit` in the structure of `theta`. It returns a number, an array
                or a pytree of them.
            alpha: One less the intervals' level.

        Returns:
            A DataFrame with a row for each number that `function` returns, and the columns of
            `tidy` from `estimate` on.

        Raises:
            SpecificationError: If the function cannot be applied to the parameters, or it or its
                derivative is not finite at the estimate.

        Example:
            The effect in percentage points, where the truth is -5:

            >>> import seqbias_jax as sb
            >>> cases = sb.simulation.simulate("judge", panels=200, seed=0)
            >>> fit = sb.lag_effect(cases, panel="sitting", order="k", decision="granted",
            ...                     outcome="granted", baseline="merit + future(merit)")
            >>> row = fit.delta(lambda beta: 100 * beta[0]).iloc[0]
            >>> bool(row["conf_low"] < -5 < row["conf_high"])
            True
        """

        def flat(parameters: jax.Array) -> jax.Array:
            leaves = jax.tree.leaves(function(self._argument(parameters)))
            return jnp.concatenate([jnp.ravel(jnp.asarray(leaf, float)) for leaf in leaves])

        try:
            with jax.enable_x64(True):
                at = jnp.asarray(self._estimate)
                value, slope = np.asarray(flat(at)), np.asarray(jax.jacfwd(flat)(at))
                # JAX clamps an index that is out of range; NumPy objects, but lacks `.at`.
                with suppress(AttributeError), np.errstate(all="ignore"):
                    function(self._argument(self._estimate.copy()))
        except (TypeError, IndexError, KeyError) as error:
            raise SpecificationError(
                "`delta` takes a function written with jax.numpy, of the parameters as an array in "
                f"the order of `params` (for `solve`, of theta). It failed: {error}"
            ) from error
        if not (np.isfinite(value).all() and np.isfinite(slope).all()):
            raise SpecificationError(
                "The function or its derivative is not finite at the estimate."
            )
        return self._wald.mapped(slope, value).table(alpha)

    def bootstrap(
        self,
        replicates: int = 1000,
        *,
        seed: int | None = None,
        method: BootstrapMethod = "panel",
        weights: ArrayLike | None = None,
        progress: bool = True,
    ) -> Bootstrap:
        """Resample the independent units and solve the whole stack again, nuisance models included.

        It ignores `correction=`. Spline knots stay as they were fitted.

        Args:
            replicates: The number of replicates, from 2.
            seed: A whole number from 0, which is required unless `weights` is given. It gives the
                same weights whatever the batch size or the number of devices.
            method: "panel" draws units with replacement. "bayesian" gives them Dirichlet weights,
                so that rare levels survive. "multiplier" puts random signs on their influence, with
                no refit.
            weights: Your own, in place of `replicates` and `seed`. It is an array of replicates ×
                the units that were used, in sorted order of their ids. Each row is rescaled to a
                mean of 1. Under "multiplier" the weights less 1 are the multipliers, and a row
                whose mean is between 0.5 and 2 is used as it is.
            progress: Whether to show a progress bar.

        Returns:
            A `Bootstrap`. Replicates that have no solution are left out, with a warning.

        Raises:
            SpecificationError: If there is neither a seed nor weights, or the weights are negative,
                not finite or of the wrong shape.
            ConvergenceError: If every replicate fails.

        Example:
            The scenario's true effect is -0.05. Use more replicates in earnest.

            >>> import seqbias_jax as sb
            >>> cases = sb.simulation.simulate("judge", panels=200, seed=0)
            >>> fit = sb.lag_effect(cases, panel="sitting", order="k", decision="granted",
            ...                     outcome="granted", baseline="merit + future(merit)")
            >>> low, high = fit.bootstrap(49, seed=0).conf_int().loc["Intercept"]
            >>> low < -0.05 < high
            True
        """
        return bootstrap(self, replicates, seed, method, weights, progress)
