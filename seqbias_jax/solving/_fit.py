"""The engine's labelled result."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from seqbias_jax._stored import packed, unpacked
from seqbias_jax.engine import Placement
from seqbias_jax.inference import Estimates, Solution, Summary, describe_errors
from seqbias_jax.solving._parameters import Parameters
from seqbias_jax.solving._pose import at_root, pose


class Fit(Estimates):
    """A root with its sandwich. Parameters are labelled, in the order in which θ was written."""

    nobs: int
    n_panels: int
    _theta: Any
    _bread: np.ndarray
    _meat: np.ndarray
    _correction: str | None
    _notes: tuple[str, ...]
    _source: Any  # the equations, panels and stages; or the lag effect whose stack this is
    _bounds: Any
    _closed: Any  # in a pickle, the arrays that the equations closed over

    @property
    def theta(self) -> Any:
        """The root, in the structure of the starting value."""
        return self._argument(self._estimate.copy())

    @property
    def bread(self) -> pd.DataFrame:
        """B, the mean Jacobian: a row for each equation and a column for each parameter."""
        return pd.DataFrame(self._bread, self._names.copy(), self._names.copy(), copy=True)

    @property
    def meat(self) -> pd.DataFrame:
        """C, the mean outer product of the independent units' sums."""
        return pd.DataFrame(self._meat, self._names.copy(), self._names.copy(), copy=True)

    @property
    def influence(self) -> pd.DataFrame:
        """−B⁻¹Uᵢ, a row for each independent unit."""
        return pd.DataFrame(self._plain * self.n_clusters, self._units.copy(), self._names.copy())

    def summary(self) -> Summary:
        """The estimates and counts, as text or as HTML in a notebook."""
        facts = [
            ("Data", f"{self.nobs:,} jobs in {self.n_panels:,} panels"),
            ("Errors", describe_errors(self._correction, self.n_clusters, self._df)),
        ]
        return Summary.of("Root of the estimating equations.", self.tidy(), facts, self._notes)

    def __repr__(self) -> str:
        return str(self.summary())

    def _argument(self, flat: Any) -> Any:
        return Parameters(self._theta).tree(flat)

    def _solutions(self) -> list[Solution]:
        if "solution" not in self._cache:
            self._cache["solution"] = self._rebuilt()
        return [self._cache["solution"]]

    def _rebuilt(self) -> Solution:
        if not isinstance(self._source, tuple):
            return self._source._stacked_solution()
        code, panels, stages = self._source
        parameters = Parameters(self._theta)
        # The functions are pickled by name, and the arrays that they read may have changed since.
        problem = pose(unpacked(code), parameters, panels, stages, Placement(), self._closed)
        problem = replace(problem, bounds=self._bounds)
        return at_root(problem, parameters, jax.tree.leaves(parameters.start())).solution

    def _state(self) -> dict[str, Any]:
        if "equations" not in self._cache:
            return super()._state()
        code = packed(self._cache["equations"])
        closed = code and jax.device_get(self._cache["solution"].problem.constants.closed)
        return super()._state() | {"_source": (code, *self._source[1:]), "_closed": closed}
