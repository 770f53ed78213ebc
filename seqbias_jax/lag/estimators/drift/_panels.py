"""The panels that step 1 follows, padded for the engine."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from seqbias_jax._types import NamedBlocks
from seqbias_jax.design import Pairs
from seqbias_jax.engine import Buckets, Constants, Placement, Problem, Spans, TracedSystem
from seqbias_jax.jobs import Jobs
from seqbias_jax.lag.fitting import PairEquations, sharing_programs, traced_rows

Padded = Mapping[str, Sequence[np.ndarray]]  # by the key in a panel, an array for each bucket

_MULTIPLIES = {"eta": "r", "alpha": "g"}  # the blocks whose lengths depend on the formulas


@dataclass(frozen=True, eq=False)
class FollowedPanels:
    """Every panel with a followed job. One with no usable pair still informs step 1."""

    buckets: Buckets  # with an empty panel, for the penalty
    names: pd.Index  # of the panel in each row
    unit_places: np.ndarray  # of their independent units, among all the table's
    count: int

    @classmethod
    def of(cls, jobs: Jobs, followed: np.ndarray) -> Self:
        panels = np.flatnonzero(np.bincount(jobs.panel[followed]))
        unit_places, unit = np.unique(jobs.unit_of_panel[panels], return_inverse=True)
        buckets = Buckets.of(
            Spans(jobs.starts[panels], np.diff(jobs.starts)[panels]), unit, slow=True
        )
        buckets = buckets.with_empty_panel(len(unit_places))
        return cls(buckets, jobs.panel_ids[panels[buckets.panels]], unit_places, len(panels))

    def in_its_units(self, pairs: Pairs) -> Pairs:
        """The same pairs, with these panels' units in place of their own."""
        places = np.searchsorted(self.unit_places, pairs.unit_places).astype(np.int32)
        ids = pairs.jobs.unit_ids[self.unit_places]
        return replace(pairs, unit=places[pairs.unit], unit_ids=ids, unit_places=self.unit_places)

    def problem(
        self,
        equations: PairEquations,
        start: NamedBlocks,
        padded: Padded,
        runtime_constants: dict[str, np.ndarray],
        placement: Placement,
        labels: Sequence[str],
    ) -> Problem:
        """The equations on these panels. They read as many columns of r and g as `start` needs."""
        data = [dict(zip(padded, x, strict=True)) for x in zip(*padded.values(), strict=True)]
        for block in start.keys() & _MULTIPLIES:
            for bucket in data:
                bucket[_MULTIPLIES[block]] = bucket[_MULTIPLIES[block]][..., : len(start[block])]

        def traced(
            theta: NamedBlocks,
            data: Sequence[dict[str, np.ndarray]],
            constants: dict[str, np.ndarray],
        ) -> tuple[TracedSystem, Constants]:
            system, traced_constants = traced_rows(equations, theta, data, constants)
            return system._replace(maximised=system.stages[:1]), traced_constants

        problem = Problem(
            *traced(start, data, runtime_constants),
            self.buckets.finalised(data),
            len(self.unit_places),
            placement,
            labels,
            self._name_row,
            penalised=True,
        )
        return sharing_programs(problem, start, lambda block: [_MULTIPLIES[block]], traced)

    def _name_row(self, row: int) -> str:
        return f"panel {self.names[row : row + 1].tolist()[0]!r}"
