"""From the columns of one file, or of many, to a frame.

Text is typed only once the files are stacked, so that they give what one long file would. Files
that hold the same rows, which would then count twice, get a warning.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionDtype

from seqbias_jax._errors import DataError, SpecificationError, listing, warn
from seqbias_jax.cells import (
    EXACT_IN_FLOAT,
    FIRST_ROW_KEY,
    FIRST_ROWS_KEY,
    MISSING_NUMBER,
    VALUE_LABELS_KEY,
)
from seqbias_jax.files._columns import (
    Cells,
    TablePart,
    ValueLabels,
    cell_text,
    text_column,
    typed_column,
)
from seqbias_jax.files._numbers import Example, MarkEvidence, Spellings, decimal_mark, marks_in
from seqbias_jax.files._options import CellOptions, ReadOptions
from seqbias_jax.files._paths import FileEntry


def assemble(parts: Sequence[TablePart], options: ReadOptions, source: str | None) -> pd.DataFrame:
    """The nonblank rows. The index counts all, so that a message can name a file's row."""
    decimal = _shared_decimal(parts, options)
    value_labels = _shared_labels(parts)
    nonblank = _nonblank_rows(parts)
    names = parts[0].names
    columns = {}  # by place, since a name may repeat
    codes = {}
    options.na_values.check(names, decimal)
    each = zip(names, _aligned(parts), options.of_columns(names), strict=True)
    for place, (name, pieces, cell_options) in enumerate(each):
        if all(isinstance(piece, Cells) for piece in pieces):
            column = typed_column(Cells.stacked(pieces), decimal, cell_options, nonblank)
        else:
            typed_pieces = [
                typed_column(piece, decimal, cell_options, part.nonblank)
                if isinstance(piece, Cells)
                else piece
                for piece, part in zip(pieces, parts, strict=True)
            ]
            column = _stacked(name, typed_pieces, parts)
        if name in value_labels and column.dtype.kind in "iuf":
            codes[name] = {str(text): float(code) for code, text in value_labels[name].items()}
            column = _labelled(column.rename(name), value_labels[name], cell_options)
        columns[place] = column if nonblank is None else column[nonblank]
    frame = pd.DataFrame(columns, copy=False)
    frame.columns = pd.Index(names)
    if len(parts) > 1:
        file_of_row = np.repeat(np.arange(len(parts)), list(map(len, parts)))[frame.index]
        recorded = frame.loc[:, frame.columns != source]
        for note in _repeated_rows(recorded, file_of_row, [part.name for part in parts]):
            warn(note)
    _record_first_rows(frame, parts)
    if codes:
        frame.attrs[VALUE_LABELS_KEY] = codes
    return frame


def _nonblank_rows(parts: Sequence[TablePart]) -> np.ndarray | None:
    """Which of all the files' rows are not blank, or None if all."""
    if all(part.nonblank is None for part in parts):
        return None
    return np.concatenate(
        [np.ones(len(part), bool) if part.nonblank is None else part.nonblank for part in parts]
    )


def _record_first_rows(frame: pd.DataFrame, parts: Sequence[TablePart]) -> None:
    """For `jobs.Table.row_label`, which names a row as its file numbers it."""
    if len(parts) == 1:
        frame.attrs[FIRST_ROW_KEY] = parts[0].first_row
        return
    starts = accumulate(map(len, parts), initial=0)
    # One text, as pandas copies `attrs` item by item at every step.
    frame.attrs[FIRST_ROWS_KEY] = "\0".join(
        f"{start} {part.first_row} {part.name}" for start, part in zip(starts, parts, strict=False)
    )


def add_path_columns(
    parts: Mapping[FileEntry, TablePart], source: str | None, options: ReadOptions
) -> None:
    """Add the columns that a data set keeps in its folders' names, and the file's as `source`."""
    # A folder's name has its own mark for a missing value, so one such as NA is text.
    pairs = [pair for entry in parts for pair in entry.partitions.items()]
    as_text = {name for name, value in pairs if value and value.casefold() in MISSING_NUMBER}
    for entry, part in parts.items():
        codes = np.zeros(len(part), np.int8)  # every row has the one label
        for name, value in entry.partitions.items():
            if name in part.names:
                continue
            column: Cells | pd.Series = Cells(name, codes, [value])
            if name in as_text:
                [cell_options] = options.of_columns([name])
                column = text_column(
                    codes, [None if value in {"", *(cell_options.na_values or ())} else value]
                )
            part.names.append(name)
            part.columns.append(column)
        if source is not None:
            if source in part.names:
                raise SpecificationError(
                    f"{part.name} has a column '{source}' already. Give `source=` another name."
                )
            part.names.append(source)
            part.columns.append(text_column(codes, [entry.label]))


def _by_name(part: TablePart) -> dict[tuple[str, int], Cells | pd.Series]:
    """The columns, by their name and by which of that name they are."""
    seen: Counter[str] = Counter()
    columns = {}
    for name, column in zip(part.names, part.columns, strict=True):
        seen[name] += 1
        columns[name, seen[name]] = column
    return columns


def _aligned(parts: Sequence[TablePart]) -> list[list[Cells | pd.Series]]:
    """Each column's piece from every file, matched by name."""
    tables = list(map(_by_name, parts))
    first = tables[0]
    for part, table in zip(parts, tables, strict=True):
        differences = []
        if lacking := [name for name, count in first if (name, count) not in table]:
            differences.append(f"lacks {listing(lacking)}")
        if extra := [name for name, count in table if (name, count) not in first]:
            differences.append(f"has {listing(extra)}")
        if differences:
            raise DataError(
                f"The files have different columns: unlike {parts[0].name}, {part.name} "
                f"{' and '.join(differences)}. Give them the same columns, or leave out the file "
                "that does not belong. If they have no header, set `names=`."
            )
    return [[table[key] for table in tables] for key in first]


def _shared_decimal(parts: Sequence[TablePart], options: ReadOptions) -> str:
    """The one decimal mark of all the files.

    A number such as 1,234 is read as the other files with the same delimiter show it must be.
    """
    if len(parts) == 1:
        return decimal_mark(parts[0].evidence, parts[0].delimiter, options)
    evidence = [marks_in(part.evidence, options.thousands) for part in parts]
    quotes: dict[str, str] = {}  # for each mark in use, a cell that shows it, in words
    for part, marks in zip(parts, evidence, strict=True):
        if len(marks.proven) == 1:
            [(mark, example)] = marks.proven.items()
            quotes.setdefault(mark, _quoted(part, example))
    if len(quotes) < 2:
        quotes = _marks_by_delimiter(parts, evidence, options)
    if len(quotes) > 1:
        first, second = quotes.values()
        raise DataError(
            f"The files write numbers differently: {first}, but {second}. Export them with the "
            "same decimal mark, or read them one at a time and join the tables."
        )
    return next(iter(quotes), options.decimal or ".")


def _marks_by_delimiter(
    parts: Sequence[TablePart], evidence: Sequence[MarkEvidence], options: ReadOptions
) -> dict[str, str]:
    """The mark that each delimiter's files have between them, and one of their cells in words."""
    quotes = {}
    for delimiter in dict.fromkeys(part.delimiter for part in parts):
        examples = [
            (part, example)
            for part, marks in zip(parts, evidence, strict=True)
            if part.delimiter == delimiter
            for example in (*marks.proven.values(), *marks.ambiguous)
        ]
        if examples:
            pooled = [Spellings(example.column, [example.cell]) for _, example in examples]
            quotes[decimal_mark(pooled, delimiter, options)] = _quoted(*examples[0])
    return quotes


def _quoted(part: TablePart, example: Example) -> str:
    return f"{part.name} has '{example.cell}' in column '{example.column}'"


def _shared_labels(parts: Sequence[TablePart]) -> dict[str, ValueLabels]:
    """Each column's value labels from all the files, which must not contradict each other."""
    shared: dict[str, dict[Any, str]] = {}
    for part in parts:
        for name, labels in part.value_labels.items():
            known = shared.setdefault(name, {})
            codes = {text: code for code, text in known.items()}
            for code, text in labels.items():
                if known.get(code) != text and (code in known or text in codes):
                    raise DataError(
                        f"The files code column '{name}' differently: {part.name} has {code} for "
                        f"'{text}', unlike the files before it. Recode them alike."
                    )
            known.update(labels)
    return dict(shared)


def _stacked(name: str, pieces: list[pd.Series], parts: Sequence[TablePart]) -> pd.Series:
    """One column from pieces that each have a type already."""
    if len(pieces) == 1:
        return pieces[0]
    if all(piece.dtype == pieces[0].dtype for piece in pieces):
        return pd.concat(pieces, ignore_index=True)
    # A piece with no value says nothing of the type, and takes that of the others.
    filled = {place: piece for place, piece in enumerate(pieces) if piece.notna().any()}
    # Reversed, so that each kind maps to the first file that holds it.
    kinds = {_kind(piece): parts[place].name for place, piece in reversed(filled.items())}
    types = {piece.dtype for piece in filled.values()}
    if "text" in kinds and len(types) > 1:
        cells = Cells.stacked([Cells.of(name, x.astype(object).map(cell_text)) for x in pieces])
        return text_column(cells.codes, [label or None for label in cells.labels])
    if len(kinds) > 1:
        held = " but ".join(f"{kind} in {file}" for kind, file in list(kinds.items())[:2])
        raise DataError(f"Column '{name}' holds {held}. Export the files alike.")
    if "numbers" in kinds or not kinds:
        dtype = _number_type(pieces, list(filled.values()))
        filled = {place: piece.astype(dtype) for place, piece in filled.items()}
        empty = pd.Series([], dtype=dtype)
    else:
        empty = next(iter(filled.values()))[:0]
    alike = [filled.get(place, empty).reindex(range(len(x))) for place, x in enumerate(pieces)]
    return pd.concat(alike, ignore_index=True)


def _number_type(
    pieces: list[pd.Series], filled: list[pd.Series]
) -> str | np.dtype | ExtensionDtype:
    """A type for all the pieces, of which the `filled` ones hold numbers and the rest nothing."""
    long = any(x.dtype.kind in "iu" and x.abs().max() >= EXACT_IN_FLOAT for x in filled)
    whole = all(x.dtype.kind in "biu" for x in filled)
    if whole and long:
        return "Int64"  # long ids must not be rounded through float64
    if len({x.dtype for x in filled}) == 1 and filled[0].dtype.kind == "f":
        return filled[0].dtype
    return "int64" if whole and not any(x.hasnans for x in pieces) else "float64"


def _kind(column: pd.Series) -> str:
    """What the column holds, in words. Pieces of one kind can be stacked."""
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return f"times of the zone {column.dtype.tz}"
    kinds = dict.fromkeys("biuf", "numbers") | {"M": "times with no zone", "m": "durations"}
    return kinds.get(column.dtype.kind, "text")


def _labelled(column: pd.Series, labels: ValueLabels, options: CellOptions) -> pd.Series:
    """Codes that all have labels are categories; 0/1 and partly labelled ones stay numbers."""
    marks = options.na_values or ()
    if absent := [code for code, text in labels.items() if text in marks]:
        column = column.mask(column.isin(absent))
    used = sorted(column.dropna().unique().tolist())
    named = [code for code in used if code in labels]
    if len(named) < len(used):
        if named:
            warn(
                f"Column '{column.name}' was read as numbers, since only some of its values have "
                f"labels, such as {named[-1]:g} for '{labels[named[-1]]}'. If that means missing, "
                "list it in `na_values=`."
            )
        return column
    backwards = str(labels.get(0)).casefold() in ("yes", "true")  # 0 would be read as no
    if set(used) <= {0, 1} and not backwards:
        return column
    # Codes that share a label stay apart.
    counts = Counter(labels[code] for code in used)
    texts = [labels[c] if counts[labels[c]] == 1 else f"{labels[c]} ({c:g})" for c in used]
    places = pd.Index(used).get_indexer(column.astype("float64"))
    return pd.Series(pd.Categorical.from_codes(places, texts, ordered=True))


# If a time or an id tells rows apart, two files do not share this many consecutive rows by chance.
_SHORTEST_OVERLAP = 5
_NEARLY_ALL = 0.9  # of the distinct rows, which such a column tells apart by itself
# Rows such as a trial's number and a choice recur in every file, so only a long run is evidence.
_SHORTEST_RUN = 30
_MOST_SOUGHT = 20  # files that are looked for inside the longest


class _Repeat(NamedTuple):
    """Two files, by their places, and how many rows they share."""

    file: int
    other: int
    rows: int


def _repeated_rows(frame: pd.DataFrame, file_of_row: np.ndarray, names: Sequence[str]) -> list[str]:
    """A warning, if files repeat each other's rows. `frame` has no column for the file's name."""
    columns = [_hashed(column) for _, column in frame.items()]
    rows = pd.util.hash_pandas_object(
        pd.DataFrame(dict(enumerate(columns))), index=False
    ).to_numpy()
    by_file = np.split(rows, np.searchsorted(file_of_row, range(1, len(names))))
    repeats = _copies(by_file)
    distinct = len(pd.unique(rows))
    if not repeats and distinct < len(rows):
        enough = max(_NEARLY_ALL * distinct, min(map(len, by_file)) + 1)
        if any(len(pd.unique(column)) >= enough for column in columns):
            repeats = _overlaps(rows, file_of_row)
        repeats = repeats or _inside_the_longest(by_file)
    if not repeats:
        return []
    file, other, count = repeats[0]
    what = f"has {count:,} rows that are also in"
    if count == len(by_file[file]) == len(by_file[other]):
        what = "is a copy of"
    more = f" The like holds for {len(repeats) - 1:,} more." if len(repeats) > 1 else ""
    return [
        f"{names[file]} {what} {names[other]}, so the same rows count twice, and standard errors "
        f"will be too small.{more} If that is not meant, give a pattern or a list that leaves "
        "the repeats out."
    ]


def _hashed(column: pd.Series) -> np.ndarray:
    """A hash of each cell that ignores last digits and a time's spelling, which vary by format."""
    if column.dtype.kind == "f":
        values = column.to_numpy(np.float64, na_value=np.nan)
        with np.errstate(over="ignore"):
            rounded = values.astype(np.float32)
        return pd.util.hash_array(np.where(values == np.trunc(values), values, rounded))
    if column.dtype.kind in "biumM":
        return pd.util.hash_pandas_object(column, index=False).to_numpy()
    try:
        codes, labels = pd.factorize(column)
    except TypeError:  # nested values
        codes, labels = pd.factorize(column.astype(str))
    texts = [str(x).casefold().replace("t", " ").removesuffix(" 00:00:00") for x in labels.tolist()]
    return pd.util.hash_array(np.array([*texts, ""], object), categorize=False)[codes]


def _copies(by_file: Sequence[np.ndarray]) -> list[_Repeat]:
    first_with: dict[bytes, int] = {}
    return [
        _Repeat(file, other, len(rows))
        for file, rows in enumerate(by_file)
        if len(rows) and (other := first_with.setdefault(rows.tobytes(), file)) != file
    ]


def _overlaps(rows: np.ndarray, file_of_row: np.ndarray) -> list[_Repeat]:
    first_file = pd.Series(file_of_row).groupby(rows, sort=False).transform("first").to_numpy()
    again = first_file != file_of_row
    file_pairs, counts = np.unique(
        [file_of_row[again], first_file[again]], axis=1, return_counts=True
    )
    run = np.cumsum(np.diff(np.where(again, file_of_row, -1), prepend=-2) != 0)
    long_runs = again & (np.bincount(run)[run] >= _SHORTEST_OVERLAP)
    is_clear = np.isin(file_pairs[0], file_of_row[long_runs])
    clear = zip(file_pairs.T[is_clear], counts[is_clear], strict=True)
    return [_Repeat(file, other, count) for (file, other), count in clear]


def _inside_the_longest(by_file: Sequence[np.ndarray]) -> list[_Repeat]:
    """The files that a merged one holds whole, and in their order."""
    longest = int(np.argmax(list(map(len, by_file))))
    merged = by_file[longest].tobytes()
    sought = [x for x, rows in enumerate(by_file) if x != longest and len(rows) >= _SHORTEST_RUN]
    contained = [x for x in sought[:_MOST_SOUGHT] if by_file[x].tobytes() in merged]
    return [_Repeat(file, longest, len(by_file[file])) for file in contained]
