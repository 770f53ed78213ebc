"""How to make a fit again: after loading it, or on shuffled jobs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from seqbias_jax.analysis.lag._arrays import Arrays
from seqbias_jax.analysis.lag._fitting import Fitted, fit_group, group_cells
from seqbias_jax.analysis.lag._spec import Cell, Spec
from seqbias_jax.design._jobs import Jobs


@dataclass(frozen=True, eq=False)
class Recipe:
    """The built-in estimators' recipe. Extended and cross-fitted ones have subclasses."""

    spec: Spec
    cell: Cell
    jobs: Jobs

    @staticmethod
    def loaded(spec: Spec, cell: Cell, data: Any, stored: Mapping[str, Any]) -> "Recipe":
        from seqbias_jax.analysis.lag._crossfit import CrossFitted
        from seqbias_jax.analysis.lag._extend import Extended

        kind: Any = {None: Recipe, "extended": Extended, "cross-fitted": CrossFitted}
        return kind[stored.get("kind")].restored(spec, cell, spec.arrange(data), stored)

    @classmethod
    def restored(cls, spec: Spec, cell: Cell, jobs: Jobs, stored: Mapping[str, Any]) -> Self:
        return cls(spec, cell, jobs)

    def stored(self) -> dict[str, Any]:
        """What a pickle needs besides the keywords and the data."""
        return {}

    @property
    def estimator(self) -> str:
        return self.spec.estimator

    def terms(self, arrays: Arrays) -> Sequence[str]:
        return arrays.effect.names

    def for_cell(self, cell: Cell) -> Self:
        return replace(self, cell=cell)

    def fit(self) -> Fitted:
        return self.fit_on(self.jobs, [self.cell])[0]

    def fit_on(self, jobs: Jobs, cells: Sequence[Cell]) -> list[Fitted]:
        """The fits of `cells`, whose outcomes are spelt as in the table, in that order."""
        groups = map(fit_group, group_cells(jobs, self.spec, cells))
        found = {fitted.cell: fitted for group in groups for fitted in group}
        return [found[cell] for cell in cells]
