"""Each pair's fitted probabilities and weight."""

from typing import NamedTuple

import numpy as np


class PairWeights(NamedTuple):
    """Over this process's pairs that U uses."""

    a: np.ndarray  # the decision
    p: np.ndarray  # the propensity
    q: np.ndarray  # the numerator
    given: np.ndarray | None = None  # the weights, where they are not the built-in ones

    def part(self, rows: slice) -> "PairWeights":
        given = None if self.given is None else self.given[rows]
        return PairWeights(self.a[rows], self.p[rows], self.q[rows], given)

    @property
    def w(self) -> np.ndarray:
        """W: q/p for the treated, and (1 − q)/(1 − p) for the rest."""
        if self.given is not None:
            return self.given
        return _ratio(1 - self.a - self.q, 1 - self.a - self.p)

    @property
    def unseen(self) -> np.ndarray:
        """The weight that each pair would have had under the other decision."""
        return _ratio(self.a - self.q, self.a - self.p)


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.abs(above / below)
    ratio[above == below] = 1  # where q is p, even if that is 0 or 1
    return ratio
