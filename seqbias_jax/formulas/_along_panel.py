"""Values that read other jobs of the same panel.

Every array has an entry for each job. `position` counts the earlier jobs of its panel, and
`remaining` the later ones.
"""

import numpy as np


def shifted(
    values: np.ndarray, offset: int, position: np.ndarray, remaining: np.ndarray, blank: object
) -> np.ndarray:
    """The value `offset` jobs later, and `blank` beyond the panel's edge."""
    moved = np.roll(values, -offset)
    beyond_edge = position < -offset if offset < 0 else remaining < offset
    moved[beyond_edge] = blank
    return moved


def past_mean(values: np.ndarray, position: np.ndarray) -> np.ndarray:
    """The mean over earlier jobs: NaN at the first job, and after any value that is not finite."""
    import pandas as pd

    unknown = ~np.isfinite(values)
    # A compensated sum that restarts in each panel, so no panel costs another its digits.
    panel = np.cumsum(position == 0)
    sums = pd.Series(np.where(unknown, 0.0, values)).groupby(panel, sort=False).cumsum()
    means = np.roll(sums.to_numpy(), 1) / np.maximum(position, 1)
    means[(position == 0) | any_before(unknown, position)] = np.nan
    return means


def any_before(mask: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Whether an earlier job of the panel is marked."""
    marked_before = np.cumsum(mask) - mask
    panel_start = np.arange(len(mask)) - position
    return marked_before > marked_before[panel_start]


def streak(values: np.ndarray, position: np.ndarray) -> np.ndarray:
    """The length of the run of equal values that ends at the previous job."""
    jobs = np.arange(len(values))
    begins = (position == 0) | (values != np.roll(values, 1))
    run_start = np.maximum.accumulate(np.where(begins, jobs, 0))
    lengths = jobs + 1 - run_start
    return np.where(position == 0, 0, np.roll(lengths, 1))


def touches_streak(mask: np.ndarray, lengths: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Whether a marked job ends the run or comes just before it, so that its length is unknown."""
    job_before_run = np.maximum(np.arange(len(mask)) - lengths - 1, 0)
    ends_run = (position > 0) & np.roll(mask, 1)
    precedes_run = (lengths < position) & mask[job_before_run]
    return ends_run | precedes_run
