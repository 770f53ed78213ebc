"""One view of pandas, Polars and Arrow tables.

A column is converted only when it is used, and then to the type in which pandas would hold it.
"""

import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Protocol, TypeGuard

import numpy as np
import pandas as pd

from seqbias_jax._errors import DataError, SpecificationError, listing, suggestion
from seqbias_jax.cells import FIRST_ROW_KEY, FIRST_ROWS_KEY, VALUE_LABELS_KEY, fold_name
from seqbias_jax.jobs._column_kinds import ColumnForm, Values, convert
from seqbias_jax.jobs._measure import Measure
from seqbias_jax.jobs._raw_column import RawColumn, as_number, as_text, in_expression

if TYPE_CHECKING:
    import polars as pl
    import pyarrow as pa

    from seqbias_jax.jobs._jobs import Jobs


class Definition(Protocol):
    """A column that an expression makes. Formulas implement it, as they know the language.

    Each method takes the `Jobs` to compute on, or None for the table's rows as they come.
    """

    @property
    def sources(self) -> frozenset[str]:
        """The table's own columns that it reads."""

    @property
    def along_panel(self) -> bool:
        """Whether a job's value depends on its place or its neighbours."""

    def joined(self, scaled: bool) -> tuple[str, ...]:
        """The columns, if it only joins several with +, * or /, and numbers too if `scaled`."""

    def values(self, jobs: "Jobs | None") -> tuple[Values, Measure]: ...

    def cells(self, jobs: "Jobs | None") -> pd.Series:
        """The values as a table would hold them."""

    def causes(self, jobs: "Jobs") -> dict[Any, np.ndarray]:
        """The jobs that have no value, by the reason, whose type is the formulas' own."""

    def warnings(self, jobs: "Jobs | None") -> list[str]:
        """Warnings about what the expression may not mean."""


# From a table, a text and the keyword that gave it, to a column's name or a definition.
# Definitions that compare equal compute the same values.
Define = Callable[["Table", str, str], str | Definition]


class Table:
    """The user's table, which is never modified. With `define`, a name may be an expression."""

    def __init__(self, data: object, define: Define | None = None) -> None:
        self._data: pd.DataFrame | pl.DataFrame | pa.Table
        self._index_levels: list[int] = []  # of a pandas index, which follow the columns in `names`
        if isinstance(data, pd.DataFrame):
            # The user's later edits must not reach it. Under copy-on-write, that costs nothing.
            frame = data.copy(deep=not _copies_on_write())
            self._data = frame
            names = [str(name) for name in frame.columns.tolist()]
            # Whether a column can be taken by its name, rather than by its place.
            self._plain_names = frame.columns.is_unique and frame.columns.inferred_type == "string"
            for level, name in enumerate(frame.index.names):
                if name is not None and str(name) not in names:
                    self._index_levels.append(level)
                    names.append(str(name))
        elif _is_polars(data):
            self._data = data.clone()
            names = data.columns
        elif _is_arrow(data):
            self._data = data
            names = data.column_names
        else:
            raise SpecificationError(_not_a_table(data))
        self.names: tuple[str, ...] = tuple(names)
        self._used: dict[str, None] = {}  # an ordered set of the columns asked for
        self._extract = pd.DataFrame()
        self._define = define
        self._definitions: dict[str, Definition] = {}

    def __len__(self) -> int:
        return len(self._data)

    def __contains__(self, name: object) -> bool:
        """Whether a column fits `name`. If several do, `resolve` says so."""
        return bool(self._matches(str(name)))

    def resolve(self, name: str, role: str) -> str:
        """The one name of a column or an expression; `role` is what a message calls it."""
        name = str(name)
        if name in self._definitions:
            return name
        if self._define is None or name in self:
            return self.find(name, role)
        definition = self._define(self, name, role)
        if isinstance(definition, str):
            return definition
        # Two spellings of one expression share the name of the first.
        same = (earlier for earlier, known in self._definitions.items() if known == definition)
        name = next(same, name.strip())
        self._definitions[name] = definition
        return name

    def find(self, name: str, role: str) -> str:
        """The table's spelling of one of its own columns."""
        matches = self._matches(str(name))
        if len(matches) == 1:
            self._used[matches[0]] = None
            return matches[0]
        if not matches:
            raise SpecificationError(
                f"The table has no column '{name}' ({role}).{suggestion(name, self.names)}"
            )
        if len(set(matches)) == 1:
            raise DataError(
                f"The table has {len(matches)} columns named '{matches[0]}' ({role}), so it is "
                "unclear which is meant. Rename or remove the repeated ones."
            )
        raise SpecificationError(
            f"'{name}' ({role}) fits several columns: {listing(matches)}. "
            "Spell one of them exactly."
        )

    def definition(self, name: str) -> Definition | None:
        """How a resolved name is computed, unless it is one of the table's own columns."""
        return self._definitions.get(name)

    def sources(self, name: str) -> frozenset[str]:
        """The table's own columns that a resolved name reads."""
        return self._definitions[name].sources if name in self._definitions else frozenset({name})

    def written(self, name: str) -> str:
        """A resolved name as a message must write it, to be copied into an expression."""
        return f"I({name})" if name in self._definitions else in_expression(name)

    def values(self, name: str, *, categorical: bool = False) -> Values:
        """A column as numbers or categories, in row order."""
        return convert(self.column(self.resolve(name, "column")), ColumnForm(categorical))[0]

    def column(self, name: str, rows: np.ndarray | None = None) -> RawColumn:
        """The unconverted cells of a resolved name, at `rows` or throughout."""
        if name in self._definitions:
            return RawColumn(name, self._definitions[name].cells(None), rows, self.row_label)
        data = self._data
        place = self.names.index(name)
        if isinstance(data, pd.DataFrame):
            if place < data.shape[1]:
                series = data[data.columns[place]] if self._plain_names else data.iloc[:, place]
            else:
                level = self._index_levels[place - data.shape[1]]
                series = pd.Series(data.index.get_level_values(level))
        elif _is_arrow(data):
            series = _from_arrow(data.column(place))
        else:
            series = _from_polars(data.to_series(place))
        if isinstance(series.dtype, pd.ArrowDtype):
            series = _from_arrow(series.array.__arrow_array__())
        elif isinstance(series.dtype, pd.SparseDtype):
            series = series.sparse.to_dense()
        return RawColumn(name, series, rows, self.row_label)

    def extract(self) -> pd.DataFrame:
        """The columns asked for so far: all that a stored result needs, and no more."""
        if list(self._extract.columns) != list(self._used):
            cells = {name: self.column(name).series.reset_index(drop=True) for name in self._used}
            labels = {name: self.value_labels(name) for name in cells if self.value_labels(name)}
            self._extract = pd.DataFrame(cells)
            self._extract.attrs = {VALUE_LABELS_KEY: labels}
        return self._extract

    def value_labels(self, name: str) -> Mapping[str, float]:
        """The code of each Stata or SPSS value label, as `read_table` left them."""
        return getattr(self._data, "attrs", {}).get(VALUE_LABELS_KEY, {}).get(name, {})

    def as_stored(self, name: str, value: object) -> object:
        """A value label or its code, as whichever the column holds; any other value unchanged."""
        labels = self.value_labels(name)
        if not labels:
            return value
        codes = {_fold(text): code for text, code in labels.items()}
        if not self.column(name).is_text:
            return codes.get(_fold(str(value)), value)
        texts = {code: text for text, code in labels.items()}
        return value if _fold(str(value)) in codes else texts.get(as_number(str(value)), value)

    def row_label(self, row: int) -> str:
        """How a message names the row at this position."""
        if not isinstance(self._data, pd.DataFrame):
            return f"row {row}"
        if (label := _row_in_file(self._data, row)) is not None:
            return label
        index = self._data.index
        if not index.is_unique:
            return f"row {row} (counting from 0)"
        return f"row {index[row : row + 1].tolist()[0]}"

    def _matches(self, name: str) -> list[str]:
        """The columns of exactly this name, or else those that differ in case or spacing."""
        exact = [name] * self.names.count(name)
        return exact or [known for known in self.names if _fold(known) == _fold(name)]


def _fold(name: str) -> str:
    """Like `fold_name`, and also blind to Unicode's forms and to characters that cannot be seen."""
    return fold_name(as_text(name))


def _library(data: object) -> str:
    """Where its class is from, which tells a table's kind without importing any library."""
    return type(data).__module__.partition(".")[0]


def _is_polars(data: object) -> TypeGuard["pl.DataFrame"]:
    return _library(data) == "polars" and type(data).__name__ == "DataFrame"


def _is_arrow(data: object) -> TypeGuard["pa.Table"]:
    return _library(data) == "pyarrow" and hasattr(data, "column_names")


def _row_in_file(frame: pd.DataFrame, row: int) -> str | None:
    """The row as its file numbers it, if the frame still has `read_table`'s index and `attrs`."""
    index = frame.index
    if index.dtype.kind != "i" or index.name is not None:
        return None
    if (first_row := frame.attrs.get(FIRST_ROW_KEY)) is not None:
        return f"row {index[row] + first_row} of the file"
    if files := frame.attrs.get(FIRST_ROWS_KEY):
        for file in reversed(files.split("\0")):
            start, first_row, name = file.split(" ", 2)
            if index[row] >= int(start):
                return f"row {index[row] - int(start) + int(first_row)} of {name}"
    return None


def _copies_on_write() -> bool:
    return int(pd.__version__.partition(".")[0]) >= 3 or pd.options.mode.copy_on_write is True


def _not_a_table(data: object) -> str:
    if isinstance(data, str | os.PathLike):
        return "The data must be a table, not a path. Read the file first, with read_table(path)."
    hint = "collect()" if hasattr(data, "collect") else "pandas.DataFrame(data)"
    return (
        "The data must be a pandas or Polars DataFrame or an Arrow table, not "
        f"{type(data).__name__}. Make one first, for instance with {hint}."
    )


def _from_arrow(column: "pa.Array | pa.ChunkedArray") -> pd.Series:
    import pyarrow as pa

    if pa.types.is_integer(column.type) and column.null_count:
        return _integers(column.fill_null(0).to_numpy(), column.is_null())
    series = column.to_pandas()
    if pa.types.is_dictionary(column.type) and not column.type.ordered:
        # A dictionary's order is often that of first appearance, which no result may depend on.
        return series.cat.reorder_categories(series.cat.categories.sort_values())
    return series


def _from_polars(column: "pl.Series") -> pd.Series:
    """Convert without pyarrow, which Polars users need not have."""
    import polars as pl

    if isinstance(column.dtype, pl.Enum):
        codes = column.to_physical().cast(pl.Int64).fill_null(-1).to_numpy()
        levels = column.dtype.categories.to_list()
        return pd.Series(pd.Categorical.from_codes(codes, levels, ordered=True))
    if column.dtype == pl.Categorical:
        return pd.Series(column.cast(pl.String).to_numpy(), dtype="category")
    if column.dtype == pl.Int128:  # which NumPy lacks
        column = column.cast(pl.String)
    if column.dtype.is_integer() and column.null_count():
        return _integers(column.fill_null(0).to_numpy(), column.is_null())
    if column.dtype.is_nested():
        return pd.Series(column.to_list(), dtype=object)
    series = pd.Series(column.to_numpy(), copy=False)
    if zone := getattr(column.dtype, "time_zone", None):
        return series.dt.tz_localize("UTC").dt.tz_convert(zone)
    return series


def _integers(values: np.ndarray, missing: "pa.Array | pa.ChunkedArray | pl.Series") -> pd.Series:
    """Integers with gaps, which the default conversion would round through float64."""
    return pd.Series(pd.arrays.IntegerArray(np.array(values), np.array(missing, dtype=bool)))
