"""Finding the table among a file's titles and footnotes."""

import re
from collections.abc import Sequence
from statistics import median

import numpy as np
import pandas as pd

from seqbias_jax._errors import DataError, warn

_FIGURE = re.compile(r"[-+]?[\d.,:/ -]*\d[\d.,:/ -]*")


def find_header(rows: Sequence[Sequence[str]], header_row: int | None, name: str) -> int:
    """The place of the column names among a file's first rows."""
    cells = [[cell.strip() for cell in row if cell.strip()] for row in rows]
    filled = [place for place, row in enumerate(cells) if row]
    if not filled:
        raise DataError(f"{name} is empty. Check the export.")
    if header_row is not None:
        if header_row - 1 not in filled:
            raise DataError(f"Row {header_row} of {name} is empty. Check `header_row=`.")
        return header_row - 1

    def figures(place: int) -> int:
        return sum(bool(_FIGURE.fullmatch(cell)) for cell in cells[place])

    typical = median(len(cells[place]) for place in filled)
    wide = [place for place in filled if 2 * len(cells[place]) > typical]
    header = wide[0]
    # A title can be wide too. A fuller row of distinct words above the figures outranks it.
    if 2 * sum(figures(place) > 0 for place in wide) >= len(wide):
        for place in wide[1:10]:
            if len(cells[header]) >= typical and not figures(header):
                break
            if not figures(place) and len(set(cells[place])) > len(cells[header]):
                header = place
    if header != filled[0]:
        warn(
            f"{name} has text above its table: row {header + 1} was taken for the column names. "
            "If that is wrong, set `header_row=`."
        )
    if 2 * figures(header) > len(cells[header]):
        warn(
            f"The column names in row {header + 1} of {name} look like data. "
            "If the file has no header, add one; if it is elsewhere, set `header_row=`."
        )
    return header


def is_remark(cells: Sequence[str]) -> bool:
    """Whether a row's filled cells are a lone sentence, rather than the start of a job."""
    return len(cells) == 1 and bool(
        re.search(r"[^\W\d]{2}.*\s|\s.*[^\W\d]{3}|^#", cells[0].strip())
    )


def assemble(
    names: Sequence[str], columns: list[pd.Series], live: np.ndarray | None, first_row: int
) -> pd.DataFrame:
    """Name the columns, and keep the `live` rows. The index still counts the file's rows."""
    kept = {place: column if live is None else column[live] for place, column in enumerate(columns)}
    kept = {p: column for p, column in kept.items() if names[p].strip() or column.notna().any()}
    frame = pd.DataFrame(kept, copy=False)
    frame.columns = pd.Index([" ".join(names[p].split()) or f"column_{p + 1}" for p in kept])
    frame.attrs["first_row_in_file"] = first_row
    return frame
