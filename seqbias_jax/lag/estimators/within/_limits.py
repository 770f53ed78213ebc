"""Signs that the within-panel estimator does not apply.

It takes off the mean of a panel's later pairs. That is sound only if earlier results do not decide
which later pairs there are.
"""

from functools import partial

import numpy as np

from seqbias_jax._runtime.processes import extremes, total
from seqbias_jax.formulas import columns_read, numbers
from seqbias_jax.jobs import Jobs
from seqbias_jax.lag.checks import left_out_by_other_jobs, panel_score
from seqbias_jax.lag.fitting import Options

_ENDINGS = 3.5  # a normal score; up to four are looked at, and together they pass it 0.2% of times


def why_inapplicable(options: Options, jobs: Jobs, outcome: str) -> str:
    """Why the within-panel estimator does not apply, as a clause; or nothing if it does."""
    decision = str(jobs.decision)
    if selection := _selection(options, jobs, [decision, outcome, *options.later_columns(jobs)]):
        return selection
    for name in dict.fromkeys([decision, outcome]):
        if jobs.once(("endings", name), partial(_predicts_endings, jobs, name)):
            return f"when a panel ends depends on its values of '{name}'"
    return ""


def _selection(options: Options, jobs: Jobs, results: list[str]) -> str:
    """Judged from the call's keywords. A test on the data would also refuse sound conditions."""
    if options.eligible is not None:
        read = columns_read(options.expression(options.eligible, "eligible"), jobs.table)
        for name in results:
            if jobs.table.sources(name) <= read:
                return f"the pairs are chosen by values of '{name}'"
    return left_out_by_other_jobs(jobs)


def _predicts_endings(jobs: Jobs, name: str) -> bool:
    """Whether a panel's values so far tell when it ends, beyond what its level does."""
    values = numbers(jobs.column(name))
    known = np.isfinite(values)
    centred = np.where(known, values - total(values[known].sum()) / total(known.sum()), np.nan)
    earlier = _earlier_sum(jobs, known)  # how many values there are
    earlier_mean = _earlier_sum(jobs, np.nan_to_num(centred)) / np.where(earlier, earlier, np.nan)
    # A panel ends at its last value. A table that was reshaped from wide has blank rows after it.
    ends = earlier + known == np.bincount(jobs.panel, known)[jobs.panel]
    # A rule that treats both sides alike, as in a fair game, shows only in the second: whether
    # this job went the way of the panel's lead.
    surprise = centred - earlier_mean
    with_the_lead = (centred - _previous(jobs, centred)) * _previous(jobs, earlier_mean)
    scores = [_ending_score(jobs, number, ends) for number in (surprise, with_the_lead)]
    return max(scores) > _ENDINGS


def _ending_score(jobs: Jobs, number: np.ndarray, ends: np.ndarray) -> float:
    """The size of a normal score for whether a number goes with "the panel ends here"."""
    known = np.isfinite(number)
    position, panel = jobs.position[known], jobs.panel[known]
    products = by_position(number[known], position) * by_position(ends[known] * 1.0, position)
    return abs(panel_score(products, panel))


def by_position(values: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Values less their mean among the jobs that have the same position in their panels."""
    count = int(max(extremes(position.astype(float))[1], 0)) + 1
    sums, sizes = total(np.stack([np.bincount(position, x, count) for x in (values, None)]))
    return values - sums[position] / sizes[position]


def _earlier_sum(jobs: Jobs, values: np.ndarray) -> np.ndarray:
    before = np.cumsum(values) - values
    return before - before[jobs.starts[:-1]][jobs.panel]


def _previous(jobs: Jobs, values: np.ndarray) -> np.ndarray:
    return np.where(jobs.position > 0, np.roll(values, 1), np.nan)
