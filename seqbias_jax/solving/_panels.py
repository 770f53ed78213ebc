"""Panels of jobs, as the engine's input."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from seqbias_jax._errors import DataError, SpecificationError, listing, warn, whole_number
from seqbias_jax._stored import Stored
from seqbias_jax._types import ColumnNames, PyTree, TableLike
from seqbias_jax.engine import Spans
from seqbias_jax.formulas import open_table
from seqbias_jax.jobs import Categories, Table, arrange


class Panels(Stored):
    """Panels of random length, as the data for `solve` and `sandwich`.

    Make them from a table with `from_frame`, or here from padded arrays and a mask that is false
    on the mark Δ. Only real jobs are kept, so what the padding holds cannot reach a result. A
    panel with no job is dropped. Equations of a whole panel see each job in the slot that it was
    given, with any gaps, and arrays of the given length unless all panels have the same.

    Args:
        data: A pytree, such as a dict, of numeric arrays shaped (panels, slots, ...). A list counts
            as an array. A job has the same structure, without the first two axes. Floats and
            integers arrive in 64 bits, and booleans as they are.
        mask: An array (panels, slots) that is true for real jobs and false for padding.
        cluster: A label for each panel, which names its independent unit. By default each panel
            is one.

    Raises:
        SpecificationError: If the shapes disagree, or `cluster` lacks a label for some panel.
        DataError: If `data` is not numeric, or `mask` marks no job or is not all true and false.

    Example:
        >>> import seqbias_jax as sb
        >>> panels = sb.Panels({"y": [[1.0, 2.0], [3.0, 0.0]]}, [[True, True], [True, False]])
        >>> panels.n_panels, panels.n_jobs
        (2, 3)
    """

    _jobs: PyTree  # arrays with a row for each job, sorted by unit and panel
    _starts: np.ndarray  # each panel's first row, and then the number of rows
    _slots: np.ndarray | None  # each job's slot, if the mask that was given has a gap
    _length: int | None  # of the arrays that were given, if their panels differ
    _unit: np.ndarray  # each panel's independent unit, as a place in `_unit_ids`
    _panel_ids: pd.Index  # what the user calls each panel
    _unit_ids: pd.Index  # and each unit

    def __init__(
        self, data: PyTree, mask: ArrayLike, *, cluster: ArrayLike | Sequence[object] | None = None
    ) -> None:
        mask = np.asarray(mask)
        data = jax.tree.map(_widened, data, is_leaf=_is_list)
        leaves = jax.tree.leaves(data)
        if mask.ndim != 2 or not leaves or any(x.shape[:2] != mask.shape for x in leaves):
            raise SpecificationError(
                "`mask` must be (panels, slots), and each array of `data` (panels, slots, ...)."
            )
        if not np.isin(mask, (0, 1)).all() or not mask.any():
            raise DataError("`mask` must be true for real jobs and false for padding.")
        labels = np.arange(len(mask)) if cluster is None else np.asarray(cluster)
        if labels.shape != (len(mask),) or pd.isna(labels).any():
            raise SpecificationError("`cluster=` must give one label for each panel.")
        # Drop the panels that have no job, and put each unit's panels together.
        used = np.flatnonzero(mask.any(axis=1))
        unit, unit_ids = pd.factorize(labels[used], sort=True)
        order = used[np.argsort(unit, kind="stable")]
        real = mask[order].astype(bool)
        has_gap = (real[:, 1:] > real[:, :-1]).any()
        is_even = not has_gap and (real == real[0]).all()
        super().__init__(
            _jobs=jax.tree.map(lambda x: x[order][real], data),
            _starts=np.append(0, np.cumsum(real.sum(axis=1))),
            _slots=np.nonzero(real)[1] if has_gap else None,
            _length=None if is_even else real.shape[1],
            _unit=np.sort(unit),
            _panel_ids=pd.Index(order),
            _unit_ids=pd.Index(unit_ids),
        )

    @classmethod
    def from_frame(
        cls,
        frame: TableLike,
        *,
        panel: ColumnNames | None = None,
        order: ColumnNames | None = None,
        columns: Mapping[str, ColumnNames],
        cluster: ColumnNames | None = None,
    ) -> Self:
        """Panels from a table with a row for each job.

        An expression may stand wherever a column is named.

        Args:
            frame: A pandas or Polars frame, or an Arrow table.
            panel: The column, or list of columns, that identifies a panel. Without it, each row is
                a panel of its own.
            order: The column, or list of columns, that orders a panel's jobs. The default is the
                rows' order. It needs `panel`.
            columns: A dict from each key of a job to a column, which gives a number, or to a list
                of columns, which gives a vector.
            cluster: The column, or list of columns, that identifies an independent unit. Each panel
                must lie in one. By default each panel is a unit.

        Returns:
            A `Panels`.

        Raises:
            SpecificationError: If a column is unknown, `columns` is empty or not a dict, or `order`
                comes without `panel`.
            DataError: If a column in `columns` holds categories, or missing or infinite values, or
                the rows cannot be arranged in panels.

        Example:
            >>> import pandas as pd, seqbias_jax as sb
            >>> jobs = pd.DataFrame({"day": [1, 1, 2], "one": 1.0, "age": [30.0, 40.0, 50.0]})
            >>> panels = sb.Panels.from_frame(jobs, panel="day", columns={"x": ["one", "age"]})
            >>> data, mask = panels.padded()
            >>> data["x"].shape, mask.tolist()
            ((2, 2, 2), [[True, True], [True, False]])
        """
        if not isinstance(columns, Mapping) or not columns:
            raise SpecificationError('`columns=` must be a dict like {"x": ["a", "b"], "y": "c"}.')
        if panel is None and order is not None:
            raise SpecificationError("`order=` orders the jobs of a panel, so it needs `panel=`.")
        table = open_table(frame)
        if panel is not None:
            jobs = arrange(table, panel=panel, order=order, cluster=cluster)
        elif cluster is not None:
            # Only to put each cluster's rows together. They become panels of one job below.
            jobs = arrange(table, panel=cluster, order=None)
        else:
            return cls._of_rows(_gathered(columns, table, table.values, table.row_label))
        for note in jobs.notes:
            warn(note)
        data = _gathered(columns, table, jobs.column, jobs.row_label)
        if panel is not None:
            return cls._of(data, jobs.starts, jobs.unit_of_panel, jobs.panel_ids, jobs.unit_ids)
        unit = np.repeat(jobs.unit_of_panel, np.diff(jobs.starts))
        return cls._of(data, np.arange(len(unit) + 1), unit, pd.Index(jobs.rows), jobs.unit_ids)

    @classmethod
    def _of_rows(cls, rows: PyTree) -> Self:
        """Independent rows, from arrays whose first axis runs over them."""
        indexes = [
            x.index for x in jax.tree.leaves(rows) if isinstance(x, pd.Series | pd.DataFrame)
        ]
        if not all(index.equals(indexes[0]) for index in indexes):
            raise DataError(
                "The data's pandas objects have different indexes, so it is unclear which rows go "
                "together. Put them in one frame, or pair them by position with to_numpy()."
            )
        rows = jax.tree.map(lambda x: np.array(_widened(x)), rows, is_leaf=_is_list)
        counts = {len(x) if x.ndim else None for x in jax.tree.leaves(rows)}
        count = counts.pop() if len(counts) == 1 else None
        if not count:
            shapes = jax.tree.map(np.shape, rows)
            raise SpecificationError(
                f"Each array of the data needs one entry for each row, but the shapes are "
                f"{shapes}. Let the equations close over anything that all rows share."
            )
        ids = pd.Index(np.arange(count))
        return cls._of(rows, np.arange(count + 1), np.arange(count), ids, ids)

    @classmethod
    def _of(
        cls,
        jobs: PyTree,
        starts: np.ndarray,
        unit: np.ndarray,
        panel_ids: pd.Index,
        unit_ids: pd.Index,
    ) -> Self:
        """From the attributes themselves, unchecked."""
        panels = object.__new__(cls)
        Stored.__init__(
            panels,
            _jobs=jobs,
            _starts=starts,
            _slots=None,
            _length=None,
            _unit=unit,
            _panel_ids=panel_ids,
            _unit_ids=unit_ids,
        )
        return panels

    @property
    def n_panels(self) -> int:
        """The number of panels, each of which has at least one job."""
        return len(self._unit)

    @property
    def n_jobs(self) -> int:
        """The number of real jobs in all the panels."""
        return int(self._starts[-1])

    @property
    def n_clusters(self) -> int:
        """The number of independent units, which are the panels unless `cluster` was given."""
        return len(self._unit_ids)

    @property
    def clusters(self) -> np.ndarray:
        """Each panel's independent unit, numbered from 0: the core's `cluster=`, for `padded`."""
        return self._unit.astype(np.int64)

    @property
    def weights(self) -> np.ndarray:
        """Each panel's weight, which is 1: the core's `weights=`, for `padded`."""
        return np.ones(self.n_panels)

    def padded(
        self, length: int | None = None, panels: int | None = None
    ) -> tuple[PyTree, np.ndarray]:
        """The panels as arrays of one length, for the core. Give it `clusters` too.

        Each unit's panels come together, and otherwise their order is kept.

        Args:
            length: The number of slots in each panel. By default, as many as the longest needs.
            panels: The number of panels, to which empty ones are added at the end. Tables of
                different sizes then share one compiled program. Lengthen `clusters` and `weights`
                to match, as with `numpy.resize`: an empty panel's entry counts for nothing.

        Returns:
            `(data, mask)`, where `data` holds NumPy arrays (panels, slots, ...) and `mask` is
            (panels, slots) and true for real jobs. Padding repeats a panel's latest job.

        Raises:
            SpecificationError: If `length` or `panels` would leave out a job.
        """
        longest = int(self._spans.extents.max())
        length = longest if length is None else whole_number("length", length, 0)
        if length < longest:
            raise SpecificationError(f"`length=` would cut a panel of {longest} jobs.")
        count = self.n_panels if panels is None else whole_number("panels", panels, self.n_panels)
        spans = self._spans.take(np.minimum(np.arange(count), self.n_panels - 1))
        data, mask = spans.pad(self._jobs, length)
        mask[self.n_panels :] = False
        return data, mask

    @property
    def _spans(self) -> Spans:
        return Spans(self._starts[:-1], np.diff(self._starts), self._slots)

    def _name_panel(self, number: int) -> str:
        kind = "row" if self.n_jobs == self.n_panels else "panel"
        [label] = self._panel_ids[number : number + 1].tolist()  # as Python's value, not NumPy's
        return f"{kind} {label!r}"

    def _name_job(self, number: int) -> str:
        panel = int(np.searchsorted(self._starts, number, side="right")) - 1
        if self.n_jobs == self.n_panels:
            return self._name_panel(panel)
        slot = number - self._starts[panel] if self._slots is None else self._slots[number]
        return f"job {slot + 1} of {self._name_panel(panel)}"

    def __repr__(self) -> str:
        return f"<Panels: {self.n_jobs:,} jobs in {self.n_panels:,} panels>"


# What `solve` takes as data: panels, or independent rows as a table or a dict of arrays.
PanelsLike: TypeAlias = Panels | TableLike | Mapping[Any, PyTree]


def as_panels(data: PanelsLike, reads: Callable[[list[str]], Collection[str]]) -> Panels:
    """`solve`'s data. A table gives those of its columns that the equations are found to read."""
    if isinstance(data, Panels):
        return data
    if isinstance(data, Mapping):
        return Panels._of_rows(dict(data))
    if not (hasattr(data, "columns") or hasattr(data, "column_names")):
        raise SpecificationError(
            "The data must be Panels, or independent rows as a frame or a dict of arrays, not "
            f"{type(data).__name__}."
        )
    names = list(dict.fromkeys(Table(data).names))
    return Panels.from_frame(data, columns={name: name for name in reads(names)})


def _is_list(value: object) -> bool:
    return isinstance(value, list)


def wide_type(dtype: np.dtype) -> np.dtype:
    """The type in which equations see such data. A square would overflow a small integer.

    Booleans stay, for `&` and `~`, and so does uint32, in which JAX holds a random key.
    """
    if jnp.issubdtype(dtype, jnp.floating):
        return np.dtype(np.float64)
    is_small = jnp.issubdtype(dtype, jnp.signedinteger) or dtype in (np.uint8, np.uint16)
    return np.dtype(np.int64) if is_small else dtype


def _widened(values: Any) -> np.ndarray:
    """Anything array-like as NumPy's numbers, in 64 bits, and with NaN where masked."""
    if np.ma.is_masked(values):
        values = values.astype(float).filled(np.nan)
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise DataError(f"Panels hold numbers, not {array.dtype}. Code text as dummies first.")
    return array.astype(wide_type(array.dtype), copy=False)


def _gathered(
    columns: Mapping[str, ColumnNames],
    table: Table,
    read: Callable[[str], np.ndarray | Categories],
    label: Callable[[int], str],
) -> dict[str, np.ndarray]:
    """The jobs' arrays. `read` gives a column in the jobs' order, and `label` names a row of it."""

    def column(name: str) -> np.ndarray:
        return _numbers(name, read(table.resolve(name, "`columns=`")), label)

    return {
        key: column(names) if isinstance(names, str) else np.column_stack([*map(column, names)])
        for key, names in columns.items()
    }


def _numbers(name: str, values: np.ndarray | Categories, label: Callable[[int], str]) -> np.ndarray:
    if isinstance(values, Categories):
        raise DataError(
            f"Column '{name}' holds categories ({listing(values.levels)}), and panels hold "
            "numbers. Make dummies first, for instance with pandas.get_dummies."
        )
    bad = np.flatnonzero(~np.isfinite(values))
    if len(bad):
        raise DataError(
            f"Column '{name}' is missing or infinite in {len(bad):,} of the rows, first in "
            f"{label(bad[0])}. Drop those rows, or fill them and let the equations read "
            "a column that marks them."
        )
    return np.array(values)
