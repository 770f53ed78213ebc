"""A pair's neighbours before and after it in its panel, and a column's deviations from theirs."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from seqbias_jax._errors import DataError
from seqbias_jax._runtime.processes import total
from seqbias_jax.design import Pairs, make_pairs

_ROUNDING = 1e-12  # of a column's size


@dataclass(frozen=True, eq=False)
class Neighbours:
    """Runs of usable pairs, as their first and one past their last, for each of `inner`.

    A run's mean is a difference of running sums, so its cost does not depend on its length.
    """

    inner: Pairs  # those that have a neighbour on each side
    places: np.ndarray  # theirs among the usable pairs
    before: tuple[np.ndarray, np.ndarray]
    after: tuple[np.ndarray, np.ndarray]
    root_weight: np.ndarray  # √ω
    _shares: tuple[np.ndarray, np.ndarray]  # 1/b and 1/m
    _panels: tuple[np.ndarray, np.ndarray]  # each one's first usable pair, and how many it has

    @classmethod
    def of(cls, pairs: Pairs, window: int | None) -> Self:
        jobs, k = pairs.jobs, pairs.first
        gap = max(pairs.lag, 1)  # jobs from a pair to its nearest neighbour
        reach = len(jobs) if window is None else min(window, len(jobs))
        start, stop = k - jobs.position[k], k + jobs.remaining[k] + 1
        # How many usable pairs start before each job.
        earlier = np.append(0, np.cumsum(np.bincount(k, minlength=len(jobs))))
        edges = [
            earlier[np.clip(k + step, start, stop)]
            for step in (1 - gap - reach, 1 - gap, gap, gap + reach)
        ]
        places = np.flatnonzero((edges[0] < edges[1]) & (edges[2] < edges[3]))
        if not total(len(places)):
            raise _too_short(pairs, window)
        first, last, next_first, next_last = (edge[places] for edge in edges)
        b, m = last - first, next_last - next_first  # neighbours before, and after
        sizes = np.diff(earlier[jobs.starts])
        return cls(
            _subset(pairs, places),
            places,
            (first, last),
            (next_first, next_last),
            np.sqrt(b / (b + 1) * m / (m + 1)),
            (1 / b, 1 / m),
            (earlier[jobs.starts[:-1]][sizes > 0], sizes[sizes > 0]),
        )

    def deviations(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """√ω times a column less its mean before, and less its mean after.

        What is only rounding error, as for a column that is constant in each panel, is zero.
        """
        starts, sizes = self._panels
        # Centred in its panel, a running sum never grows and costs later panels no digits.
        centred = values - np.repeat(np.add.reduceat(values, starts) / sizes, sizes)
        running = np.zeros(len(values) + 1)
        np.cumsum(centred, out=running[1:])
        inner = centred.take(self.places)
        deviations = []
        for (first, last), share in zip((self.before, self.after), self._shares, strict=True):
            deviation = running.take(first)
            deviation -= running.take(last)
            deviation *= share
            deviation += inner
            deviation *= self.root_weight
            deviations.append(deviation)
        size, *squares = total(np.array([x @ x for x in (values, *deviations)]))
        for deviation, square in zip(deviations, squares, strict=True):
            if square <= _ROUNDING**2 * size:
                deviation.fill(0)
        return deviations[0], deviations[1]


def _subset(pairs: Pairs, places: np.ndarray) -> Pairs:
    jobs = pairs.jobs
    units = np.zeros(len(jobs.unit_ids), np.int32)
    units[jobs.unit_of_panel[jobs.panel[pairs.first]]] = pairs.unit
    some = make_pairs(jobs, pairs.lag, pairs.evaluator, pairs.first[places], pairs.unit_ids, units)
    return replace(some, unit_places=pairs.unit_places[some.unit_places])


def _too_short(pairs: Pairs, window: int | None) -> DataError:
    needed = 2 * max(pairs.lag, 1) + 1 + pairs.lag
    return DataError(
        "The panels are too short for the within-panel estimator. It compares a pair with usable "
        f"pairs before and after it, so at lag {pairs.lag} a panel needs at least {needed} jobs, "
        "and more if past() has no fill or pairs are dropped. Use longer panels"
        + (", a larger `window=`" if window else "")
        + " or a shorter `lag=`."
    )
