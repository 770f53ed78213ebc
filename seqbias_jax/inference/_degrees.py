"""Degrees of freedom that follow the design: Satterthwaite's, and their form for joint tests.

The estimated covariance of some contrasts is matched to a Wishart distribution by its total
variance (Pustejovsky and Tipton's approximate Hotelling test). One contrast gives Satterthwaite's.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from seqbias_jax.engine import Corrected, Leverage

StoredLeverage = tuple[np.ndarray, np.ndarray]  # a `Leverage` as plain data, for pickles

_NEGLIGIBLE = 1e-10  # an eigenvalue of a correlation matrix; that contrast repeats the others


class Spread(NamedTuple):
    """All that inference needs of some estimates' errors."""

    influence: np.ndarray  # units × parameters; their cross product is the covariance
    df: float | np.ndarray  # one number, or one for each parameter
    leverages: tuple[
        StoredLeverage, ...
    ] = ()  # if the correction has degrees of freedom of its own

    @classmethod
    def corrected(cls, corrected: Corrected, to_user: np.ndarray, df: float) -> Self:
        """For the user's parameters. `df` serves unless the correction has its own."""
        if corrected.leverage is None:
            return cls(corrected.influence @ to_user.T, float(df))
        own, shared = corrected.leverage.mapped(to_user)
        each = [degrees_of_freedom([(own, shared)], row[None]) for row in np.eye(len(to_user))]
        return cls(corrected.influence @ to_user.T, np.array(each), ((own, shared),))


def degrees_of_freedom(leverages: Sequence[StoredLeverage], contrasts: np.ndarray) -> float:
    """For the rows of `contrasts` together. Their columns are those of several fits in turn.

    No working model links two fits, so contrasts across them get the least of any part.
    """
    edges = np.cumsum([own.shape[1] for own, _ in leverages])[:-1]
    parts = zip(leverages, np.split(contrasts, edges, axis=1), strict=True)
    degrees = [_wishart(Leverage(*each).mapped(part)) for each, part in parts if part.any()]
    return min(degrees, default=np.inf)


def _wishart(leverage: Leverage) -> float:
    """With the contrasts whitened, it is their count × (count + 1) over their total variance."""
    expected = leverage.own.sum(axis=0)
    scale = np.sqrt(np.where(np.diag(expected) > 0, np.diag(expected), 1))
    values, vectors = np.linalg.eigh(expected / np.outer(scale, scale))
    if not (kept := values > _NEGLIGIBLE).any():
        return 1.0
    own, shared = leverage.mapped((vectors[:, kept] / np.sqrt(values[kept])).T / scale)

    def variance(blocks: np.ndarray) -> float:
        return np.sum(blocks * blocks.mT) + np.sum(np.trace(blocks, axis1=1, axis2=2) ** 2)

    count = int(kept.sum())
    # The sum over all pairs of units, as products over the parameters, less each with itself.
    between = -variance(shared.mT @ shared)
    for column in np.moveaxis(shared, 2, 0):
        products = np.tensordot(shared, column, (0, 0)).transpose(1, 0, 2)
        between += np.sum(products * (products + products.mT))
    return count * (count + 1) / (variance(own) + max(between, 0))
