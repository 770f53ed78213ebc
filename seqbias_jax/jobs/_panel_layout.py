"""Which rows are kept, and where each goes."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from seqbias_jax._errors import DataError, listing
from seqbias_jax._runtime.processes import anywhere, union
from seqbias_jax.jobs._ids import Ids, group_of_each_panel, has_date, number_ids
from seqbias_jax.jobs._order import Key, needs_parsing, sort_jobs, text_key, typed_key
from seqbias_jax.jobs._order_checks import Numbering, SortedKeys
from seqbias_jax.jobs._table import Table


@dataclass(frozen=True)
class Layout:
    """The rows that become jobs, sorted by unit, panel and order."""

    rows: np.ndarray | None  # (jobs,): positions in the table; None if every row stays where it is
    sizes: np.ndarray  # (panels,): jobs in each
    unit_of_panel: np.ndarray  # (panels,): indexes `unit_ids`
    panel_ids: pd.Index
    unit_ids: pd.Index
    notes: list[str]  # warnings, for the caller to issue
    excluded: dict[str, int]  # rows left out, by cause
    numbering: Numbering | None


def sort_into_panels(
    table: Table,
    panel: list[str],
    order: list[str],
    cluster: list[str],
    *,
    strict: bool,
) -> Layout:
    """Sort rows by unit, panel and order. If `strict`, a row that has no place is an error."""
    row_filter = _RowFilter(table, strict)
    for definition in filter(None, map(table.definition, panel + order + cluster)):
        row_filter.notes += definition.warnings(None)
    panels = row_filter.identify(panel)
    keys = [_key(table, name, row_filter.rows) for name in order]
    return row_filter.finish(panels, keys, cluster)


def _key(table: Table, name: str, rows: np.ndarray | None) -> Key:
    column = table.column(name, rows)
    if not anywhere(needs_parsing(column)):
        return typed_key(column)
    codes, labels = column.labels()
    return text_key(column, codes, union(labels))


class _PanelOrder(NamedTuple):
    """The panels that are kept, sorted by unit."""

    panels: np.ndarray  # (kept panels,): their codes among all the panels
    unit_of_panel: np.ndarray  # (kept panels,): indexes `unit_ids`
    panel_ids: pd.Index
    unit_ids: pd.Index


@dataclass
class _RowFilter:
    """The rows that are still kept, and counts and warnings for those that were dropped."""

    table: Table
    strict: bool  # whether a row that has no place is an error
    rows: np.ndarray | None = None  # their positions in the table, or None for all
    notes: list[str] = field(default_factory=list)
    excluded: dict[str, int] = field(default_factory=dict)

    def identify(self, names: list[str]) -> Ids:
        """Number the panels, and drop the rows that are in none."""
        ids = number_ids([self.table.column(name) for name in names], self.notes)
        absent = ids.codes < 0
        if not absent.any():
            return ids
        where = self._first(absent, f"panel id ({listing(names)})")
        count = int(absent.sum())
        self.excluded["no panel id"] = count
        self.notes.append(
            f"Dropped {count:,} of the rows for having no panel id ({listing(names)}); the first "
            f"is {where}. If they belong to a panel, fill in its id: otherwise the jobs on either "
            "side are taken for neighbours."
        )
        self.rows = np.flatnonzero(~absent)
        return Ids(ids.codes[self.rows], ids.index)

    def finish(self, panels: Ids, keys: list[Key], cluster: list[str]) -> Layout:
        """Drop the panels that lack an order or a cluster, and sort the rest."""
        kept = self._with_whole_order(panels, keys)
        chosen = self._by_cluster(panels, kept, cluster) if cluster else _unclustered(panels, kept)
        count = len(chosen.panels)

        codes = panels.codes
        if not kept.all():
            flags = kept[codes]
            self._select(np.flatnonzero(flags))
            codes = codes[flags]
            keys = [key.keep(flags) for key in keys]
        if cluster or not kept.all():
            new_code = np.empty(len(kept), dtype=np.int32)
            new_code[chosen.panels] = np.arange(count)
            codes = new_code[codes]

        order = sort_jobs(codes, keys, self.notes)
        checks = SortedKeys(codes, keys, order, self.table.written)
        self.notes += checks.clock_warnings(has_date(chosen.panel_ids))
        if order is None:  # the codes are sorted, so a search spares a pass over them
            sizes = np.diff(np.searchsorted(codes, np.arange(count + 1, dtype=codes.dtype)))
        else:
            self._select(order)
            sizes = np.bincount(codes, minlength=count)
        return Layout(
            rows=self.rows,
            sizes=sizes,
            unit_of_panel=chosen.unit_of_panel.astype(np.int32),
            panel_ids=chosen.panel_ids,
            unit_ids=chosen.unit_ids,
            notes=self.notes,
            excluded=self.excluded,
            numbering=checks.numbering(),
        )

    def _with_whole_order(self, panels: Ids, keys: list[Key]) -> np.ndarray:
        """For each panel, whether all its jobs have every key."""
        codes = panels.codes
        kept = np.ones(len(panels.index), dtype=bool)
        for key in keys:
            if key.missing.any():
                where = self._first(key.missing, f"order ('{key.name}')")
                why = f"a job has no '{key.name}' (first in {where}), so its neighbours are unknown"
                self._exclude(kept, codes, codes[key.missing], "panel with a missing order", why)
        return kept

    def _by_cluster(self, panels: Ids, kept: np.ndarray, cluster: list[str]) -> _PanelOrder:
        """Sort the panels by their cluster, and clear those that have none from `kept`."""
        units = number_ids([self.table.column(name, self.rows) for name in cluster], self.notes)
        unit = group_of_each_panel(panels, units, "cluster")
        if (units.codes < 0).any():
            self._first(units.codes < 0, f"cluster ({listing(cluster)})")  # raises if strict
            why = f"they have no cluster ({listing(cluster)})"
            faulty = np.flatnonzero(unit < 0)
            self._exclude(kept, panels.codes, faulty, "panel with no cluster", why)
        chosen = np.flatnonzero(kept)
        chosen = chosen[np.argsort(unit[chosen], kind="stable")]
        used, unit_of_panel = np.unique(unit[chosen], return_inverse=True)
        return _PanelOrder(chosen, unit_of_panel, panels.index[chosen], units.index[used])

    def _select(self, places: np.ndarray) -> None:
        self.rows = places if self.rows is None else self.rows[places]

    def _first(self, absent: np.ndarray, what: str) -> str:
        """Name the first row that lacks something, or refuse it if strict."""
        place = int(np.argmax(absent))
        where = self.table.row_label(place if self.rows is None else int(self.rows[place]))
        if self.strict:
            raise DataError(
                f"The {what} is missing in {int(absent.sum()):,} of the rows, first in {where}. "
                "Fill it in, or set `missing=` to 'drop'."
            )
        return where

    def _exclude(
        self, kept: np.ndarray, codes: np.ndarray, faulty: np.ndarray, cause: str, why: str
    ) -> None:
        """Clear the faulty panels from `kept`, counting those that were not out already."""
        lost = np.zeros_like(kept)
        lost[faulty] = True
        lost &= kept
        if lost.any():
            kept[lost] = False
            count = int(lost[codes].sum())
            self.excluded[cause] = self.excluded.get(cause, 0) + count
            self.notes.append(
                f"Excluded {int(lost.sum()):,} of the panels ({count:,} of the rows) because "
                f"{why}. Fill in the missing cells to use them."
            )


def _unclustered(panels: Ids, kept: np.ndarray) -> _PanelOrder:
    """Each panel is its own unit."""
    chosen = np.flatnonzero(kept)
    ids = panels.index[chosen]
    return _PanelOrder(chosen, np.arange(len(chosen)), panel_ids=ids, unit_ids=ids)
