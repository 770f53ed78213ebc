"""The engine's labelled result."""

from dataclasses import replace
from typing import Any, Protocol, TypeAlias

import jax
import numpy as np
import pandas as pd

from seqbias_jax._stored import packed, unpacked
from seqbias_jax._types import Array, Correction, PyTree
from seqbias_jax.engine import Bounds, Placement
from seqbias_jax.inference import Estimates, Solution, Summary, combined_units, describe_errors
from seqbias_jax.solving._panels import Panels
from seqbias_jax.solving._parameters import DeclaredStages, Parameters
from seqbias_jax.solving._problem import CapturedArrays, at_root, build_problem

# What `solve` or `sandwich` was given: the equations, the panels and the stages. It is a plain
# tuple, since a pickle holds no private class. The equations are `packed` only into a pickle. They
# are None if that failed, and in a fresh fit, which has them in its cache.
_Given: TypeAlias = tuple[bytes | None, Panels, DeclaredStages | None]


class _HasStack(Protocol):
    """A lag effect, which this part cannot import."""

    def _stacked_solution(self) -> Solution: ...


class Fit(Estimates):
    """A root with its sandwich covariance, from `solve`, `sandwich` or `LagEffect.stacked`.

    It is immutable. Parameters are labelled, in the order in which θ was written. With n
    independent units and no correction, the covariance is B⁻¹CB⁻ᵀ/n, from `bread` and `meat`.

    A pickled fit holds the data that it read, so that it can be resampled. Share `tidy()` if the
    data are private. If the equations cannot be pickled, the numbers still load.

    Attributes:
        nobs: The number of jobs. In a lag effect's stack, each pair is a job.
        n_panels: The number of panels.
    """

    nobs: int  # jobs
    n_panels: int
    _theta: PyTree  # for its structure and labels; the values are in `_estimate`
    _bread: np.ndarray  # equations × parameters, in the user's order
    _meat: np.ndarray  # equations × equations, likewise
    _correction: Correction | None
    _notes: tuple[str, ...]  # the warnings that the fit gave
    _source: _Given | _HasStack  # what its solution can be rebuilt from
    _bounds: Bounds | None  # which its replicates keep to
    _closed: CapturedArrays | None  # in a pickle, the arrays that the equations closed over

    @property
    def theta(self) -> PyTree:
        """The root, as NumPy values in the structure of the starting value."""
        return self._argument(self._estimate.copy())

    @property
    def bread(self) -> pd.DataFrame:
        """B, the mean over independent units of the Jacobian of their sums, with no minus sign.

        It is a frame with a row for each equation and a column for each parameter.
        """
        return pd.DataFrame(self._bread, self._names.copy(), self._names.copy(), copy=True)

    @property
    def meat(self) -> pd.DataFrame:
        """C, the mean outer product of the independent units' sums of the equations.

        It is a frame with a row and a column for each equation.
        """
        return pd.DataFrame(self._meat, self._names.copy(), self._names.copy(), copy=True)

    @property
    def influence(self) -> pd.DataFrame:
        """−B⁻¹Uᵢ, where B is `bread` and Uᵢ is an independent unit's sum of the equations.

        It is a frame with a row for each unit and a column for each parameter. No correction
        changes it.
        """
        return pd.DataFrame(self._plain * self.n_clusters, self._units.copy(), self._names.copy())

    def summary(self) -> Summary:
        """The estimates, the counts, the kind of standard error and the fit's warnings.

        Returns:
            A summary that prints as text, and shows as HTML in a notebook.
        """
        facts = [
            ("Data", f"{self.nobs:,} jobs in {self.n_panels:,} panels"),
            ("Errors", describe_errors(self._correction, self.n_clusters, self._df)),
            *combined_units(self._units.names),
        ]
        return Summary.of("Root of the estimating equations.", self.tidy(), facts, self._notes)

    def __repr__(self) -> str:
        return str(self.summary())

    def _argument(self, flat: Array) -> PyTree:
        return Parameters(self._theta).tree(flat)

    def _solutions(self) -> list[Solution]:
        if "solution" not in self._cache:
            self._cache["solution"] = self._rebuilt()
        return [self._cache["solution"]]

    def _rebuilt(self) -> Solution:
        """The problem and its root, for a fit that was loaded or is a lag effect's stack."""
        if not isinstance(self._source, tuple):
            return self._source._stacked_solution()
        code, panels, stages = self._source
        parameters = Parameters(self._theta)
        # The functions are pickled by name, and the arrays that they read may have changed since.
        problem = build_problem(
            unpacked(code), parameters, panels, stages, Placement(), self._closed
        )
        problem = replace(problem, bounds=self._bounds)
        return at_root(problem, parameters, jax.tree.leaves(parameters.start())).solution

    def _state(self) -> dict[str, Any]:
        # A fit that was loaded, or is a lag effect's stack, already holds all that is stored.
        if "equations" not in self._cache:
            return super()._state()
        assert isinstance(self._source, tuple)
        _, panels, stages = self._source
        code = packed(self._cache["equations"])
        captured = None
        if code is not None:
            captured = jax.device_get(self._cache["solution"].problem.constants.captured)
        return super()._state() | {"_source": (code, panels, stages), "_closed": captured}
