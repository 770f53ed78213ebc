"""What the number of independent units means for inference."""

import math
from collections.abc import Iterable

import numpy as np
from scipy import special

from seqbias_jax._errors import DataError, listing

FEW_UNITS = 50  # under which a plain sandwich's errors are noticeably too small
RECOMMENDED_CORRECTION = "bell-mccaffrey"
_BLOCKS = (
    " One long sequence can be cut into blocks that are far longer than its memory: with job "
    "numbers in a column k, set `panel=` to 'k // 100' and leave out `cluster=`."
)
_TITLES = {"bell-mccaffrey": "Bell-McCaffrey", "mancl-derouen": "Mancl-DeRouen"}
# How often a joint test at 5% may reject a true hypothesis before it is warned of.
_MOST_REJECTED, _MOST_REJECTED_IF_CORRECTED = 0.075, 0.15


def check_units(units: int, parameters: int, correction: str | None) -> list[str]:
    """Refuse too few units for any standard error; return a warning if they are merely few."""
    if units <= parameters:
        verb, advice = ("is", _BLOCKS) if units == 1 else ("are", "")
        raise DataError(
            f"Standard errors need at least {parameters + 1} independent units, and there "
            f"{verb} {units}. Check `panel=` and `cluster=`.{advice}"
        )
    if units >= FEW_UNITS or correction is not None:
        return []
    return [
        f"There are only {units} independent units, so the standard errors are probably too "
        f"small. Set `correction=` to '{RECOMMENDED_CORRECTION}'."
    ]


def rests_on_one_unit(terms: Iterable[str]) -> str:
    return (
        f"The estimate of {listing(terms)} rests on one independent unit, so its standard error is "
        "far too small, and no correction helps. Remove the term, or merge its rare levels."
    )


def describe_errors(correction: str | None, units: int, df: float | np.ndarray) -> str:
    """`df` is one number, or one for each term."""
    kind = "sandwich" if correction is None else _TITLES.get(correction, correction.title())
    low, high = (f"{x:.1f}".removesuffix(".0") for x in (np.min(df), np.max(df)))
    degrees = low if low == high else f"{low} to {high}"
    reference = "normal" if low == "inf" else f"t({degrees})"
    return f"{kind} over {units:,} independent units; {reference} reference"


def too_many_restrictions(count: int, units: float, df: float) -> list[str]:
    """A warning if a joint test would reject too often, by Hotelling's distribution.

    A correction, which makes `df` finite, also widens the errors, so it is allowed more.
    """
    plain = math.isinf(df)
    critical = special.chdtri(count, 0.05) if plain else count * special.fdtri(count, df, 0.95)
    left = max(units - count, 0.5)  # Hotelling's second degrees of freedom, kept positive
    rate = special.fdtrc(count, left, critical * left / (count * max(units - 1, 1)))
    if count < 2 or rate < (_MOST_REJECTED if plain else _MOST_REJECTED_IF_CORRECTED):
        return []
    return [
        f"A joint test of {count} restrictions needs more than {units:.0f} effective independent "
        "units, so this P is probably too small. Test fewer, or set `correction=` to "
        f"'{RECOMMENDED_CORRECTION}'."
    ]
