"""Sorting whole panels into groups, such as each judge's."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from seqbias_jax._errors import SpecificationError
from seqbias_jax._types import ColumnNames
from seqbias_jax.jobs._ids import Ids, group_of_each_panel, number_ids
from seqbias_jax.jobs._job_columns import Jobs
from seqbias_jax.jobs._jobs import placing_columns


class PanelGroups(NamedTuple):
    """Which group each panel lies in."""

    names: list[str]  # of the columns that say so
    of_panel: np.ndarray  # (panels,): indexes `ids`; -1 if no row of the panel gives one
    ids: pd.Index  # sorted
    notes: list[str]  # warnings, for the caller to issue


def group_panels(jobs: Jobs, columns: ColumnNames) -> PanelGroups:
    """The groups that `by=` names, which are read as clusters are."""
    names = placing_columns(jobs.table, columns, "by")
    if not names:
        raise SpecificationError("`by=` must name at least one column.")
    notes = []
    for definition in filter(None, map(jobs.table.definition, names)):
        notes += definition.doubts(None)
    groups = number_ids([jobs.table.column(name, jobs.rows) for name in names], notes)
    of_panel = group_of_each_panel(Ids(jobs.panel, jobs.panel_ids), groups, "group")
    return PanelGroups(names, of_panel, groups.index, notes)
