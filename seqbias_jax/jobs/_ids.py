"""Numbering panels and clusters in the sorted order of their ids."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from seqbias_jax._errors import DataError, listing
from seqbias_jax.cells import is_absent
from seqbias_jax.jobs._column_kinds import sort_labels
from seqbias_jax.jobs._raw_column import TYPED_KINDS, RawColumn, as_numbers, as_text, recode
from seqbias_jax.jobs._text_times import is_date, same_dates


@dataclass(frozen=True)
class Ids:
    """`codes` index the sorted `index`; -1 marks a row that lacks any part of its id."""

    codes: np.ndarray  # (rows,)
    index: pd.Index


def number_ids(columns: Sequence[RawColumn], notes: list[str]) -> Ids:
    """Number the combinations that occur, adding any warning about them to `notes`."""
    parts = [_one_column(column, notes) for column in columns]
    if len(parts) == 1:
        return parts[0]
    known = np.logical_and.reduce([part.codes >= 0 for part in parts])
    joint = parts[0].codes[known]
    for part in parts[1:]:  # numbered afresh at each step, so that the product cannot overflow
        joint, values = _integers(joint.astype(np.int64) * len(part.index) + part.codes[known])
    example = np.empty(len(values), dtype=np.intp)  # a row that has each combination
    example[joint] = np.flatnonzero(known)
    codes = np.full(len(known), -1, dtype=np.int32)
    codes[known] = joint
    index = pd.MultiIndex(
        levels=[part.index for part in parts],
        codes=[part.codes[example] for part in parts],
        names=[column.name for column in columns],
        verify_integrity=False,
    )
    return Ids(codes, index)


def group_of_each_panel(panels: Ids, groups: Ids, kind: str) -> np.ndarray:
    """Each panel's cluster or other `kind` of group, which any one of its rows may give, or -1."""
    known = groups.codes >= 0
    group = np.full(len(panels.index), -1, dtype=np.int32)
    group[panels.codes[known]] = groups.codes[known]
    clash = known & (group[panels.codes] != groups.codes)
    if clash.any():
        row = np.argmax(clash)
        panel = panels.codes[row]
        both = id_texts(groups.index[sorted([groups.codes[row], group[panel]])])
        raise DataError(
            f"Panel '{id_texts(panels.index[[panel]])[0]}' lies in more than one {kind}: "
            f"{listing(both)}. Each panel must lie in one. If different {kind}s reuse the same "
            f"panel ids, add the {kind}'s column to `panel=`."
        )
    return group


def id_texts(index: pd.Index) -> list[str]:
    """Ids as text, which does not depend on the type that they were read as."""
    if isinstance(index, pd.MultiIndex):
        return [", ".join(map(as_text, parts)) for parts in index.tolist()]
    return [as_text(value) for value in index.tolist()]


def has_date(index: pd.Index) -> bool:
    """Whether some part of the ids is a calendar date."""
    return any(is_date(as_text(part)) for id_ in index[:1] for part in _parts(id_))


def _parts(id_: object) -> tuple[object, ...]:
    return id_ if isinstance(id_, tuple) else (id_,)


def _integers(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Codes, and the sorted distinct values that they index."""
    if len(values) and (values[1:] >= values[:-1]).all():  # sorted already, so no hashing
        starts = np.append(0, np.flatnonzero(values[1:] != values[:-1]) + 1)
        sizes = np.diff(starts, append=len(values))
        return np.repeat(np.arange(len(starts), dtype=np.int32), sizes), values[starts]
    codes, distinct = pd.factorize(values, sort=True)
    return codes.astype(np.int32), distinct


def _one_column(column: RawColumn, notes: list[str]) -> Ids:
    dtype = column.series.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "iu":
        codes, distinct = _integers(column.take(column.series.to_numpy()))
        return Ids(codes, pd.Index(distinct, name=column.name))

    if isinstance(dtype, pd.CategoricalDtype):
        dtype = dtype.categories.dtype
    if dtype.kind in TYPED_KINDS:
        codes, values = column.distinct()
        order = values.argsort()
        if dtype.kind == "f" and len(values):
            exact = 2.0 ** (24 if dtype.itemsize == 4 else 53)  # from here, integers are skipped
            if np.abs(values.to_numpy(dtype=np.float64)).max() >= exact:
                notes.append(
                    f"The ids in '{column.name}' are too long for their floating-point type, so "
                    "different ids may have been rounded to one. Load them as text or integers."
                )
    else:
        codes, labels = _text_ids(column, notes)
        values = pd.Index(labels)
        order = np.array(sort_labels(labels), dtype=np.intp)
    return Ids(recode(codes, np.argsort(order)), values[order].rename(column.name))


def _text_ids(column: RawColumn, notes: list[str]) -> tuple[np.ndarray, list[str]]:
    """Codes and labels, with each date spelt one way. Among numbers, a mark such as NA is no id."""
    codes, labels = column.labels()
    if spelling := same_dates(labels):
        kept = [label for label in labels if label not in spelling]
        places = {label: place for place, label in enumerate(kept)}
        codes = recode(codes, [places[spelling.get(label, label)] for label in labels])
        labels = kept
    absent = np.array([is_absent(label) for label in labels], dtype=bool)
    if absent.any():
        others = [label for label in labels if not is_absent(label)]
        if not np.isnan(as_numbers(others)).any():
            return recode(codes, np.where(absent, -1, np.cumsum(~absent) - 1)), others
        notes.append(
            f"'{labels[np.argmax(absent)]}' in '{column.name}' was taken for an id. "
            "If it means missing, blank it or list it in `na_values=`."
        )
    alike = len(labels) - len({label.casefold() for label in labels})
    if alike:
        notes.append(
            f"{alike:,} of the ids in '{column.name}' differ from another only in letter case, "
            "and were kept apart. If they are the same, spell them alike."
        )
    return codes, labels
