"""The panels that step 1 follows, padded for the engine."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from seqbias_jax._types import NamedBlocks
from seqbias_jax.design import Pairs
from seqbias_jax.engine import Buckets, Constants, Placement, Problem, Spans, TracedSystem, resized
from seqbias_jax.jobs import Jobs
from seqbias_jax.lag.fitting import PairEquations, traced_rows

Padded = Mapping[str, Sequence[np.ndarray]]  # by the key in a panel, an array for each bucket

_MULTIPLIES = {"eta": "r", "alpha": "g"}  # the blocks whose matrices may have spare columns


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
        """Columns of `padded` that `start` has no parameters for are spare ones, of a wide twin."""
        wide = [dict(zip(padded, x, strict=True)) for x in zip(*padded.values(), strict=True)]
        narrow, wide_start = [dict(data) for data in wide], dict(start)
        for block, key in _MULTIPLIES.items():
            if block in start:
                wide_start[block] = resized(start[block], padded[key][0].shape[2:])
                for data in narrow:
                    data[key] = data[key][..., : len(start[block])]

        def traced(
            theta: NamedBlocks, data: Sequence[dict[str, np.ndarray]]
        ) -> tuple[TracedSystem, Constants]:
            system, constants = traced_rows(equations, theta, data, runtime_constants)
            return system._replace(maximised=system.stages[:1]), constants

        problem = Problem(
            *traced(start, narrow),
            self.buckets.finalised(narrow),
            len(self.unit_places),
            placement,
            labels,
            self._name_row,
            penalised=True,
        )
        return problem.with_twin(*traced(wide_start, wide), *wide)

    def _name_row(self, row: int) -> str:
        return f"panel {self.names[row : row + 1].tolist()[0]!r}"
