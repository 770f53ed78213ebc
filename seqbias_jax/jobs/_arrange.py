"""From a table and the names of its columns to `Jobs`, and to groups of their panels.

This reads `panel=`, `order=`, `cluster=` and `by=`. It refuses an id such as "doctor + week", which
other packages read as two ids, but which here is their sum.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from seqbias_jax._errors import DataError, SeqbiasError, SpecificationError, listing
from seqbias_jax._runtime.processes import gather, several_processes, total
from seqbias_jax._types import ColumnNames, Missing
from seqbias_jax.jobs._ids import Ids, group_of_each_panel, id_texts, number_ids
from seqbias_jax.jobs._jobs import Jobs, Sides
from seqbias_jax.jobs._panel_layout import Layout, sort_into_panels
from seqbias_jax.jobs._table import Definition, Table

_MOST_UNITS = 0.9  # as a share of the panels, beyond which clustering does next to nothing


def arrange(
    table: Table,
    *,
    panel: ColumnNames,
    order: ColumnNames | None,
    cluster: ColumnNames | None = None,
    decision: str | None = None,
    treated: object = None,
    untreated: object = None,
    missing: Missing = "drop",
) -> Jobs:
    """Sort the rows into panels and recode the decision."""
    if missing not in ("drop", "raise"):
        raise SpecificationError(f"`missing=` must be 'drop' or 'raise', not {missing!r}.")
    panels = _placing_columns(table, panel, "panel")
    if not panels:
        raise SpecificationError("`panel=` must name at least one column.")
    orders = _placing_columns(table, order, "order")
    clusters = _placing_columns(table, cluster, "cluster")
    if decision is not None:
        [decision] = _resolve(table, _texts([decision], "decision"), "decision")
        if any(decision in {x, *table.sources(x)} for x in panels + orders + clusters):
            raise SpecificationError(
                f"'{decision}' is the decision, so it cannot also be in `panel=`, `order=` or "
                "`cluster=`."
            )
    layout = sort_into_panels(table, panels, orders, clusters, strict=missing == "raise")
    sizes = layout.sizes
    starts = np.append(0, np.cumsum(sizes))
    if not total(starts[-1]):
        raise DataError(" ".join(["The table has no usable rows.", *layout.notes]))
    _refuse_split(layout.panel_ids, "panel")
    if clusters:
        _refuse_split(layout.unit_ids, "cluster")

    each_job = partial(np.repeat, repeats=sizes)
    position = np.arange(starts[-1], dtype=np.int32)
    position -= each_job(starts[:-1].astype(np.int32))
    remaining = each_job((sizes - 1).astype(np.int32))
    remaining -= position
    ordering = frozenset().union(*map(table.sources, orders))
    jobs = Jobs(
        table=table,
        rows=np.arange(len(table)) if layout.rows is None else layout.rows,
        starts=starts,
        panel=each_job(np.arange(len(sizes), dtype=np.int32)),
        position=position,
        remaining=remaining,
        unit_of_panel=layout.unit_of_panel,
        panel_ids=layout.panel_ids,
        unit_ids=layout.unit_ids,
        decision=decision,
        notes=(*layout.notes, *_combined_clusters(clusters, layout)),
        excluded=layout.excluded,
        order=ordering.difference(panels),  # in row(subject), the subject orders nothing
        fixed=ordering.union(panels, clusters),
        _in_row_order=layout.rows is None,
        _sides=Sides(
            _side(table, decision, treated, "treated"),
            _side(table, decision, untreated, "untreated"),
        ),
        numbering=layout.numbering,
    )
    if decision is None:
        return jobs
    unexpected_codes = jobs.coded_decision.unexpected_codes(decision) if untreated is None else []
    return replace(jobs, notes=(*jobs.notes, *unexpected_codes, *jobs.coded_decision.warnings))


def _texts(names: object, keyword: str) -> list[str]:
    """Each column or expression that a keyword gives."""
    if names is None:
        names = []
    elif isinstance(names, str | int):
        names = [names]
    if not isinstance(names, list | tuple | pd.Index) or not all(
        isinstance(name, str | int) for name in names
    ):
        raise SpecificationError(f"`{keyword}=` takes the names of columns, not their values.")
    return list(map(str, names))


def _resolve(table: Table, texts: list[str], keyword: str) -> list[str]:
    """The table's own name for each, once."""
    return list(dict.fromkeys(table.resolve(text, f"`{keyword}=`") for text in texts))


def _placing_columns(table: Table, names: object, keyword: str) -> list[str]:
    """The columns that give a job's panel, order or group. None may read along a panel."""
    texts = _texts(names, keyword)
    resolved = _resolve(table, texts, keyword)
    for name in resolved:
        if (definition := table.definition(name)) is not None and definition.along_panel:
            raise SpecificationError(
                f'`{keyword}=` cannot use "{name}": terms along a panel, such as past() and '
                "position(), need the panels and their order first. Use each job's own columns, "
                "or row() for a row's number in the table, as in row(subject) // 100."
            )
    if keyword != "order":  # where equal values are ties, which have their own warning
        for text in texts:
            _refuse_merged_ids(table, text, keyword)
    return resolved


def _side(
    table: Table, decision: str | None, given: object, keyword: str
) -> tuple[object, ...] | None:
    """The values of the decision that `treated` or `untreated` lists, as the column holds them."""
    if given is None or decision is None:
        return None
    values = (
        list(given) if isinstance(given, Iterable) and pd.api.types.is_list_like(given) else [given]
    )
    if not values:
        raise SpecificationError(f"`{keyword}=` is empty. List some of the decision's values.")
    return tuple(table.as_stored(decision, value) for value in values)


def _combined_clusters(clusters: list[str], layout: Layout) -> list[str]:
    """A warning, if several columns in `cluster=` leave nearly every panel a unit of its own."""
    if len(clusters) < 2:
        return []
    panels, units = total(len(layout.panel_ids)), total(len(layout.unit_ids))
    if units <= _MOST_UNITS * panels:
        return []
    return [
        f"`cluster=` takes each combination of {listing(clusters)} for one independent unit. That "
        f"makes {units:,} units of {panels:,} panels, so the errors are about those without "
        "`cluster=`. It is not two-way clustering. Name only the column whose panels may depend "
        "on one another."
    ]


def _refuse_split(ids: pd.Index, kind: str) -> None:
    if not several_processes():
        return
    holders = total(Counter(set(id_texts(ids))))
    if split := [name for name, count in holders.items() if count > 1]:
        raise DataError(
            f"The {kind} {listing(sorted(split), 3)} is split between processes. "
            f"Divide the data so that each {kind} is read by one process only."
        )


class PanelGroups(NamedTuple):
    """Which group each panel lies in."""

    names: list[str]  # of the columns that say so
    of_panel: np.ndarray  # (panels,): indexes `ids`; -1 if no row of the panel gives one
    ids: pd.Index  # sorted
    notes: list[str]  # warnings, for the caller to issue


def group_panels(jobs: Jobs, columns: ColumnNames) -> PanelGroups:
    """The groups that `by=` names, which are read as clusters are."""
    names = _placing_columns(jobs.table, columns, "by")
    if not names:
        raise SpecificationError("`by=` must name at least one column.")
    notes = []
    for definition in filter(None, map(jobs.table.definition, names)):
        notes += definition.warnings(None)
    groups = number_ids([jobs.table.column(name, jobs.rows) for name in names], notes)
    of_panel = group_of_each_panel(Ids(jobs.panel, jobs.panel_ids), groups, "group")
    return PanelGroups(names, of_panel, groups.index, notes)


_NOT_TWO_WAY = (
    " That makes one unit of each combination. There is no two-way clustering, so of crossed "
    "columns name only the one whose panels depend most on one another."
)


def _refuse_merged_ids(table: Table, text: str, keyword: str) -> None:
    """Raise if an id is arithmetic on columns that gives different combinations one value."""
    definition = _arithmetic(table, text, keyword)
    if definition is None or not (columns := definition.joined(scaled=True)):
        return
    try:
        values, _ = definition.values(None)
    except SeqbiasError as error:
        raise _refusal(text, keyword, columns, "which are not all numbers") from error
    cells = [values]
    for column in columns:
        codes, labels = table.column(column).labels()
        cells.append(pd.Categorical.from_codes(codes, labels))
    combinations = pd.DataFrame(dict(enumerate(cells))).dropna().drop_duplicates()
    everywhere = pd.concat(gather(combinations.astype(object))).drop_duplicates()
    if len(np.unique(everywhere[0])) < len(everywhere):
        raise _refusal(text, keyword, columns, "and gives different combinations one value")


def refuse_joined_columns(table: Table, text: str, keyword: str) -> None:
    """Raise if a text that should name columns is nothing but their sum or product."""
    definition = _arithmetic(table, text, keyword)
    if definition is not None and (columns := definition.joined(scaled=False)):
        raise _refusal(text, keyword, columns, "and so names none of them")


def _arithmetic(table: Table, text: str, keyword: str) -> Definition | None:
    """What the text stands for, or None if it is a column or is wrapped in I()."""
    definition = table.definition(table.resolve(text, f"`{keyword}=`"))
    return None if str(text).lstrip().startswith("I(") else definition


def _refusal(text: str, keyword: str, columns: tuple[str, ...], fault: str) -> SpecificationError:
    listed = ", ".join(f'"{column}"' for column in columns)
    return SpecificationError(
        f'`{keyword}=` is "{text}", which is arithmetic on columns, {fault}. For several columns '
        f"give a list, [{listed}], or repeat the flag."
        f"{_NOT_TWO_WAY if keyword == 'cluster' else ''} If the arithmetic is meant, write "
        f'"I({text})".'
    )
