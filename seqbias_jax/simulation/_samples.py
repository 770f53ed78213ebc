"""A batch's simulated runs, as tables or as padded arrays, whichever an estimator takes."""

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
import pandas as pd

from seqbias_jax._errors import SpecificationError
from seqbias_jax._runtime.arithmetic import numpy_arithmetic
from seqbias_jax.engine import TracedFunction
from seqbias_jax.simulation._pure import Generator, PaddedArrays, Pure
from seqbias_jax.simulation._system import System
from seqbias_jax.simulation._tables import simulate_runs

Source: TypeAlias = System | Generator
_Trace = TypeVar("_Trace")

# About this many panels make a batch. A checkpoint names batches by their place, so a change to
# this or to how runs are split needs a new checkpoint format.
BATCH_PANELS = 4096
_FEWEST_SLOTS = 16  # in a system's arrays. Their slots are a power of two, so few shapes compile.
_MOST_TRACES = 64

_traces: dict[Hashable, Any] = {}  # the oldest is first
_tracing = threading.RLock()


class Tables(NamedTuple):
    """Several runs in one table, in which the panels of each go on from those of the last."""

    data: pd.DataFrame
    offsets: np.ndarray  # each run's first row, and then the number of rows


class Estimates(NamedTuple):
    """What a pure estimator gave."""

    terms: list[str]
    estimates: np.ndarray  # runs × terms
    errors: np.ndarray  # the same


@dataclass
class Samples(ABC):
    """Some runs of one source. Nothing is simulated until it is asked for."""

    source: Source
    panels: int
    seed: int
    runs: range
    cell: str
    _tables: Tables | None = None

    @property
    def tables(self) -> Tables:
        # Python 3.11's `cached_property` has one lock for all instances, so batches would queue.
        if self._tables is None:
            self._tables = self._make_tables()
        return self._tables

    @abstractmethod
    def _make_tables(self) -> Tables: ...

    @abstractmethod
    def estimates(self, label: str, estimator: Pure) -> Estimates: ...

    def table(self, place: int) -> pd.DataFrame:
        """The table of the run at this place, with its panels numbered from 1."""
        data, offsets = self.tables
        table = data.iloc[offsets[place] : offsets[place + 1]].reset_index(drop=True)
        table[self.source.panel_column] -= place * self.panels
        return table

    @property
    def _most_runs(self) -> int:
        """In any batch of this size."""
        return math.ceil(BATCH_PANELS / self.panels)

    def _traced_once(self, name: Hashable, trace: Callable[[], _Trace]) -> _Trace:
        """A user's function is traced once for a cell, in each process that works on it.

        Another study traces it again, in case anything that it reads has changed.
        """
        with _tracing, numpy_arithmetic():
            if (self.cell, name) not in _traces:
                _traces[self.cell, name] = trace()
                if len(_traces) > _MOST_TRACES:
                    del _traces[next(iter(_traces))]
            return _traces[self.cell, name]


def samples_of(source: Source, panels: int, seed: int, runs: range, cell: str) -> Samples:
    kind = _Simulated if isinstance(source, System) else _Generated
    return kind(source, panels, seed, runs, cell)


class _Simulated(Samples):
    """A system's runs are its tables, whose panels go on to their ends."""

    source: System

    def _make_tables(self) -> Tables:
        return Tables(
            *simulate_runs(self.source, panels=self.panels, seed=self.seed, runs=self.runs)
        )

    def estimates(self, label: str, estimator: Pure) -> Estimates:
        data, offsets = self.tables
        k = data[self.source.order_column].to_numpy()
        # A run's slots depend on that run alone, and so its result does too.
        longest = [k[first:end].max(initial=1) for first, end in pairwise(offsets)]
        slots = np.maximum(2 ** np.ceil(np.log2(longest)).astype(int), _FEWEST_SLOTS)
        by_place: dict[int, np.ndarray] = {}
        for length in np.unique(slots).tolist():
            places = np.flatnonzero(slots == length)
            arrays = self._padded(places, length)
            example = jax.tree.map(lambda x: x[0], arrays)
            function, terms = self._traced_once((label, length), partial(estimator.traced, example))
            by_place |= dict(zip(places, function.map(*arrays, most=self._most_runs), strict=True))
        values = np.stack([by_place[place] for place in range(len(self.runs))])
        return Estimates(terms, values[..., 0], values[..., 1])

    def _padded(self, places: np.ndarray, slots: int) -> PaddedArrays:
        """The runs at these places, as arrays (runs, panels, slots) in the form of `draw`."""
        data, panel_column = self.tables.data, self.source.panel_column
        place, panel = np.divmod(data[panel_column].to_numpy() - 1, self.panels)
        rows = np.flatnonzero(np.isin(place, places))
        slot = data[self.source.order_column].to_numpy()[rows] - 1
        where = np.searchsorted(places, place[rows]), panel[rows], slot

        def padded(values: np.ndarray) -> np.ndarray:
            array = np.zeros((len(places), self.panels, slots), values.dtype)
            array[where] = values[rows]
            return array

        columns = {name: _numbers(column) for name, column in data.items()}
        columns[panel_column] = panel + 1
        return jax.tree.map(padded, (columns, np.ones(len(data), bool)))


def _numbers(column: pd.Series) -> np.ndarray:
    is_coded = isinstance(column.dtype, pd.CategoricalDtype)
    return column.cat.codes.to_numpy(np.int64) if is_coded else column.to_numpy()


class _Generated(Samples):
    """A generator's runs are its arrays, which a pure estimator reads in the same program."""

    source: Generator

    def _make_tables(self) -> Tables:
        data, mask = self._generator.map(*self._seeds_and_runs, most=self._most_runs)
        return _as_tables(self.source, data, mask)

    def estimates(self, label: str, estimator: Pure) -> Estimates:
        def together() -> tuple[TracedFunction, list[str]]:
            generate = self._generator
            estimate, terms = estimator.traced(generate.result_shapes)

            def run(seed: jax.Array, run: jax.Array) -> jax.Array:
                # The barrier keeps the data the same, to the bit, whatever goes on to read them.
                return estimate(*jax.lax.optimization_barrier(generate(seed, run)))

            return TracedFunction(run, np.int64(0), np.int64(0)), terms

        function, terms = self._traced_once(label, together)
        values = function.map(*self._seeds_and_runs, most=self._most_runs)
        return Estimates(terms, values[..., 0], values[..., 1])

    @property
    def _generator(self) -> TracedFunction:
        return self._traced_once(None, lambda: self.source.traced(self.panels))

    @property
    def _seeds_and_runs(self) -> tuple[np.ndarray, np.ndarray]:
        return np.full(len(self.runs), self.seed), np.array(self.runs)


def _as_tables(source: Generator, data: object, mask: np.ndarray) -> Tables:
    """Arrays (runs, panels, slots, ...) as a table.

    A gap in a mask is a row of missing values, so that the jobs beside it do not become neighbours.
    """
    if not isinstance(data, Mapping) or not jax.tree_util.all_leaves(data.values()):
        raise SpecificationError(
            "An estimator of tables needs the generator's data as a dict of arrays, by column. "
            "Mark an estimator of arrays with `pure`."
        )
    has_row = np.logical_or.accumulate(mask[..., ::-1], axis=-1)[..., ::-1]
    place, panel, slot = np.nonzero(has_row)
    is_real = mask[has_row]
    numbering = {source.panel_column: panel + 1, source.order_column: slot + 1}
    columns = {}
    for name, array in data.items():
        values = array[has_row]
        if name in numbering and not np.array_equal(values[is_real], numbering[name][is_real]):
            raise SpecificationError(
                f"A table made from a generator's data numbers its panels and jobs from 1, as "
                f"'{source.panel_column}' and '{source.order_column}'. Rename the key '{name}'."
            )
        for index in np.ndindex(values.shape[1:]):
            column = values[:, *index]
            label = "_".join(map(str, (name, *index)))
            columns[label] = column if is_real.all() else np.where(is_real, column, np.nan)
    numbering[source.panel_column] = panel + 1 + place * mask.shape[1]
    frame = pd.DataFrame(numbering | columns | numbering)
    return Tables(frame, np.searchsorted(place, np.arange(len(mask) + 1)))
