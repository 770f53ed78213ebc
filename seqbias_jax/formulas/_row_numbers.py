"""`row()`: where a job stands in the table, for files with no trial or block column."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from seqbias_jax.jobs import Categories, Values


def row_numbers(ids: Sequence[Values], count: int) -> np.ndarray:
    """For each of the table's rows, how many earlier ones have its ids. NaN if it lacks one."""
    if not ids:
        return np.arange(count, dtype=np.float64)
    keys = [np.where(x.codes < 0, np.nan, x.codes) if isinstance(x, Categories) else x for x in ids]
    numbers = pd.Series(np.zeros(count)).groupby(keys, sort=False).cumcount()
    return numbers.to_numpy(np.float64)
