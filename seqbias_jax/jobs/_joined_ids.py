"""Refusing `cluster="doctor + week"`, which other packages read as two ids and we as their sum."""

import numpy as np
import pandas as pd

from seqbias_jax._errors import SeqbiasError, SpecificationError
from seqbias_jax._runtime.processes import gather
from seqbias_jax.jobs._table import Definition, Table

_NOT_TWO_WAY = (
    " That makes one unit of each combination. There is no two-way clustering, so of crossed "
    "columns name only the one whose panels depend most on one another."
)


def refuse_merged_ids(table: Table, text: str, keyword: str) -> None:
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
    """What the text stands for, unless it is a column or says with I() that it is meant."""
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
