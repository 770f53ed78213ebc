"""The two forms that a column takes once it leaves the user's table."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from seqbias_jax.jobs._raw_column import TRUTH, as_text


@dataclass(frozen=True)
class Categories:
    """A categorical column: `codes` index `levels`, and -1 is missing."""

    codes: np.ndarray  # (jobs,)
    levels: tuple[Any, ...]  # text, numbers, booleans or times, as the column holds them


# A numeric column is a float64 array in which NaN is missing.
Values: TypeAlias = np.ndarray | Categories


class Labelled(str):
    """A level that is a Stata or SPSS value label. Where a number is needed, it is its `code`."""

    code: float


def with_codes(values: Categories, codes: Mapping[str, float]) -> Categories:
    """Give the levels their codes, if all have one. Yes and no stay 1 and 0, however coded."""
    codes = {as_text(text): code for text, code in codes.items()}
    if any(level not in codes for level in values.levels):
        return values
    if all(level.casefold() in TRUTH for level in values.levels):
        return values
    levels = tuple(map(Labelled, values.levels))
    for level in levels:
        level.code = codes[level]
    return Categories(values.codes, levels)
