"""What every fitted result can do, whatever equations it came from."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from seqbias_jax._arrays import Array
from seqbias_jax._errors import SpecificationError, warn
from seqbias_jax._stored import Stored
from seqbias_jax._types import PyTree
from seqbias_jax.inference._bootstrap import Bootstrap, BootstrapMethod, bootstrap
from seqbias_jax.inference._counts import too_many_restrictions
from seqbias_jax.inference._degrees import StoredLeverage, degrees_of_freedom
from seqbias_jax.inference._restrictions import Hypothesis, restrictions
from seqbias_jax.inference._solution import Solution
from seqbias_jax.inference._wald import Wald, WaldTest


class Estimates(Stored):
    """Estimates with a sandwich covariance."""

    _names: pd.Index
    _estimate: np.ndarray
    _deviations: np.ndarray  # units × parameters, after any correction
    _plain: np.ndarray  # the same, before it
    _df: float | np.ndarray  # of the t reference: one number, or one for each parameter
    _units: pd.Index  # the independent units' ids
    # Of each fit, if the correction has degrees of freedom of its own.
    _leverages: tuple[StoredLeverage, ...]

    def _solutions(self) -> list[Solution]:
        """The solved problem of each fit that it holds, for the bootstrap."""
        raise NotImplementedError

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
        """The estimates."""
        return self._series(self._estimate)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._series(self._wald.errors)

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate over its standard error, which `tidy` calls `statistic`."""
        return self._series(self._wald.table(0.05)["statistic"].to_numpy())

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values against zero, each taken alone."""
        return self._series(self._wald.pvalues())

    @property
    def df(self) -> float:
        """Degrees of freedom of the t reference, or the smallest; infinite for the normal."""
        return float(np.min(self._df))

    @property
    def df_resid(self) -> float:
        """`df`, under the name that tools for statsmodels' results look for.

        It is the reference for `tvalues`, and not the number of rows less the parameters.
        """
        return self.df

    @property
    def n_clusters(self) -> int:
        """The number of independent units that were used."""
        return len(self._units)

    def cov_params(self) -> pd.DataFrame:
        """The estimates' covariance."""
        covariance = self._deviations.T @ self._deviations
        return pd.DataFrame(covariance, index=self._names.copy(), columns=self._names.copy())

    def conf_int(self, alpha: float = 0.05, *, simultaneous: bool = False) -> pd.DataFrame:
        """Lower (0) and upper (1) limits; `simultaneous` ones cover all parameters at once."""
        return pd.DataFrame(self._wald.interval(alpha, simultaneous), index=self._names.copy())

    def tidy(self, alpha: float = 0.05, *, simultaneous: bool = False) -> pd.DataFrame:
        """A row for each parameter. `simultaneous` adjusts intervals and p-values for them all."""
        labels = {name: self._names.get_level_values(name) for name in self._names.names}
        return self._wald.table(alpha, simultaneous, labels)

    def wald_test(self, hypothesis: Hypothesis | None = None) -> WaldTest:
        """Test linear restrictions jointly; by default, that every parameter is zero.

        `hypothesis` is a parameter's or a term's name, text such as `"a - 2*b = 1, c = 0"`, a
        dict of coefficients by name, a list of any of these, or a matrix R for Rθ = 0.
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

    def _combinations(self, given: Hypothesis | None) -> Wald:
        rows = restrictions(given, list(self._names))
        return self._wald.mapped(rows[:, :-1], rows @ np.append(self._estimate, 1))

    def delta(self, function: Callable[[PyTree], PyTree], alpha: float = 0.05) -> pd.DataFrame:
        """A smooth function of the parameters, written with `jax.numpy`, by the delta method."""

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
        """Resample the independent units and solve the whole stack again.

        `method` is `"panel"`, `"bayesian"` or `"multiplier"` (no refit). Give a `seed`, or your own
        `weights`: replicates × independent units, the units in sorted order of their ids.
        """
        return bootstrap(self, replicates, seed, method, weights, progress)
