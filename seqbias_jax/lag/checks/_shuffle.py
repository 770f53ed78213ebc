"""The shuffle test: does the order of jobs within a panel carry any information?"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from seqbias_jax._errors import ConvergenceError, DataError, SpecificationError, warn, whole_number
from seqbias_jax._keywords import Estimand
from seqbias_jax._runtime.progress import progress_bar
from seqbias_jax._runtime.threads import overlapped, quiet_blas
from seqbias_jax._stored import Stored
from seqbias_jax.jobs import Jobs
from seqbias_jax.lag.fitting import Estimator, solve_estimands

_TIE = 1e-9  # shuffles that repeat the observed order tie with it, but for this much rounding


class ShuffleTest(Stored):
    """Estimates from jobs shuffled within their panels, from `shuffle_test`.

    It is a test only: the estimate minus `null_mean` does not estimate the effect.

    Attributes:
        failed: The number of shuffles that had no solution. In a grid, a shuffle that fails in one
            cell is counted, and is left out of that cell alone.
    """

    failed: int
    _names: pd.Index
    _estimate: np.ndarray
    _draws: np.ndarray  # NaN where a shuffle failed

    @property
    def draws(self) -> pd.DataFrame:
        """A DataFrame of the estimates, with a row for each solved shuffle and a column a term.

        In a grid, a cell in which that shuffle failed has NaN.
        """
        draws = pd.DataFrame(self._draws, columns=self._names.copy(), copy=True)
        return draws.rename_axis("replicate").dropna(how="all")

    @property
    def null_mean(self) -> pd.Series:
        """A Series of each term's mean estimate over the shuffles.

        That is what to expect if order carried no information.
        """
        return self.draws.mean()

    @property
    def p_value(self) -> pd.Series:
        """A Series of each term's two-sided P for the hypothesis that order carries no information.

        The shuffled estimates are not centred on zero, so it is twice the smaller tail, where a
        tail is (1 + count)/(1 + shuffles).
        """
        draws = self.draws
        gaps = draws - self._estimate
        slack = _TIE * (draws.std(ddof=0) + np.abs(self._estimate))
        tail = np.minimum((gaps >= -slack).sum(), (gaps <= slack).sum())
        solved = draws.count()
        return np.minimum(1, 2 * (1 + tail) / (1 + solved)).where(solved > 0)

    def tidy(self) -> pd.DataFrame:
        """Tabulate the test, with a row for each term.

        Returns:
            A DataFrame of the fit's labels, its `estimate`, the shuffled estimates' `null_mean` and
            `null_sd`, and `p_value`.
        """
        columns = {
            "null_mean": self.null_mean,
            "null_sd": self.draws.std(),
            "p_value": self.p_value,
        }
        return pd.DataFrame({"estimate": self._estimate, **columns}).reset_index()

    def __repr__(self) -> str:
        table = self.tidy().to_string(index=False, float_format="{:.4g}".format)
        return f"Shuffle test: {len(self._draws):,} shuffles, {self.failed} failed\n{table}"


@quiet_blas()
def shuffle_test(
    estimator: Estimator,
    jobs: Jobs,
    terms: Mapping[Estimand, Sequence[str]],
    observed: pd.Series,
    replicates: int,
    seed: int,
    progress: bool,
) -> ShuffleTest:
    """`terms` are those of each cell, and `observed` all their estimates in that order."""
    count, seed = whole_number("replicates", replicates, 1), whole_number("seed", seed, 0)
    estimands = list(terms)
    if not all(estimand.lag for estimand in estimands):
        raise SpecificationError("The shuffle test needs a `lag=` of 1 or more.")
    if estimator.options.distributed:
        raise SpecificationError(
            "The shuffle test runs in one process. Fit without `distributed=`."
        )
    estimator.check_refitting()
    draws = np.full((count, len(observed)), np.nan)
    reason = ""

    def refit(shuffled: Jobs, cells: Sequence[Estimand]) -> list[np.ndarray | str]:
        """Each cell's estimates, or why there are none."""
        try:
            refits = solve_estimands(estimator, shuffled, cells)
        except (DataError, ConvergenceError) as error:
            if len(cells) == 1:
                return [str(error)]
            return [result for cell in cells for result in refit(shuffled, [cell])]
        lacking = "A level of `effect=` was in no pair."
        return [
            solution.beta if list(estimator.terms(solution.design)) == terms[cell] else lacking
            for cell, solution in zip(cells, refits, strict=True)
        ]

    def shuffle(number: int) -> list[np.ndarray | str]:
        return refit(jobs.permuted(_permutation(jobs, seed, number)), estimands)

    together = estimator.options.can_overlap(len(jobs))
    blocks = np.split(draws, np.cumsum([len(names) for names in terms.values()])[:-1], axis=1)
    with progress_bar(count, "Shuffling", progress) as bar:
        for number, cells in enumerate(overlapped(shuffle, range(count), together)):
            for block, result in zip(blocks, cells, strict=True):
                if isinstance(result, str):
                    reason = result
                else:
                    block[number] = result
            bar.update()
    failed = int(np.isnan(draws).any(axis=1).sum())
    if np.isnan(draws).all():
        raise ConvergenceError(f"All {count} shuffles failed. {reason}")
    if failed:
        where = " of the cells in which they did" if len(estimands) > 1 else ""
        warn(f"{failed} of {count} shuffles failed and are left out{where}. In the last: {reason}")
    return ShuffleTest(
        failed=failed, _names=observed.index, _estimate=observed.to_numpy(), _draws=draws
    )


def _permutation(jobs: Jobs, seed: int, number: int) -> np.ndarray:
    """Sort by panel (the high bits), then at random. A seed's shuffles must never change."""
    noise = np.random.default_rng([seed, number]).integers(2**31, size=len(jobs))
    return np.argsort((jobs.panel.astype(np.int64) << 31) | noise)
