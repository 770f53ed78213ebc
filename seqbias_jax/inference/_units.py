"""What the number of independent units means for inference: warnings, and degrees of freedom.

For degrees of freedom that follow the design, the estimated covariance of some contrasts is matched
to a Wishart distribution by its total variance (Pustejovsky and Tipton's approximate Hotelling
test). One contrast gives Satterthwaite's.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from seqbias_jax._errors import DataError, listing
from seqbias_jax.engine import Corrected, Leverage

FEW_UNITS = 50  # under which a plain sandwich's errors are noticeably too small
RECOMMENDED_CORRECTION = "bell-mccaffrey"
_BLOCKS = (
    " One long sequence can be cut into blocks that are far longer than its memory: with job "
    "numbers in a column k, set `panel=` to 'k // 100' and leave out `cluster=`."
)
_TITLES = {"bell-mccaffrey": "Bell-McCaffrey", "mancl-derouen": "Mancl-DeRouen"}
# How often a joint test at 5% may reject a true hypothesis before it is warned of.
_MOST_REJECTED, _MOST_REJECTED_IF_CORRECTED = 0.075, 0.15
StoredLeverage = tuple[np.ndarray, np.ndarray]  # a `Leverage` as plain data, for pickles
_NEGLIGIBLE = 1e-10  # an eigenvalue of a correlation matrix; that contrast repeats the others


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


class Spread(NamedTuple):
    """Some estimates' influence and degrees of freedom, which is all that inference needs."""

    influence: np.ndarray  # units × parameters; their cross product is the covariance
    df: float | np.ndarray  # one number, or one for each parameter
    # Empty unless the correction has degrees of freedom of its own.
    leverages: tuple[StoredLeverage, ...] = ()

    @classmethod
    def corrected(cls, corrected: Corrected, to_user: np.ndarray, df: float) -> Self:
        """For the user's parameters. `df` serves unless the correction has its own."""
        if corrected.leverage is None:
            return cls(corrected.influence @ to_user.T, float(df))
        per_unit, shared = corrected.leverage.mapped(to_user)
        each = [degrees_of_freedom([(per_unit, shared)], row[None]) for row in np.eye(len(to_user))]
        return cls(corrected.influence @ to_user.T, np.array(each), ((per_unit, shared),))


def degrees_of_freedom(leverages: Sequence[StoredLeverage], contrasts: np.ndarray) -> float:
    """For the rows of `contrasts` together. Their columns are those of several fits in turn.

    No working model links two fits, so contrasts across them get the least of any part.
    """
    edges = np.cumsum([per_unit.shape[1] for per_unit, _ in leverages])[:-1]
    parts = zip(leverages, np.split(contrasts, edges, axis=1), strict=True)
    degrees = [_wishart(Leverage(*each).mapped(part)) for each, part in parts if part.any()]
    return min(degrees, default=np.inf)


def _wishart(leverage: Leverage) -> float:
    """The degrees of freedom: q(q + 1) over the total variance of q whitened contrasts."""
    expected = leverage.own.sum(axis=0)
    scale = np.sqrt(np.where(np.diag(expected) > 0, np.diag(expected), 1))
    values, vectors = np.linalg.eigh(expected / np.outer(scale, scale))
    if not (kept := values > _NEGLIGIBLE).any():
        return 1.0
    per_unit, shared = leverage.mapped((vectors[:, kept] / np.sqrt(values[kept])).T / scale)

    def variance(blocks: np.ndarray) -> float:
        return np.sum(blocks * blocks.mT) + np.sum(np.trace(blocks, axis1=1, axis2=2) ** 2)

    count = int(kept.sum())
    # The sum over all pairs of units, as products over the parameters, less each with itself.
    between = -variance(shared.mT @ shared)
    for column in np.moveaxis(shared, 2, 0):
        products = np.tensordot(shared, column, (0, 0)).transpose(1, 0, 2)
        between += np.sum(products * (products + products.mT))
    return count * (count + 1) / (variance(per_unit) + max(between, 0))
