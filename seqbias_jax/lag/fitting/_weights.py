"""Each pair's fitted probabilities and weight."""

from typing import NamedTuple

import numpy as np


class PairWeights(NamedTuple):
    """Over this process's pairs that U uses, as the estimator's own equations give them."""

    a: np.ndarray  # the decision
    p: np.ndarray  # the propensity
    q: np.ndarray  # the numerator
    w: np.ndarray  # the weight W
    unseen: np.ndarray  # the paper's W, had the pair got the other decision

    def part(self, rows: slice | np.ndarray) -> "PairWeights":
        return PairWeights(*(values[rows] for values in self))
