"""How an estimator performed over a cell's runs: in each, and in sum with Monte Carlo errors."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from seqbias_jax.simulation._runs import COLUMNS, EstimatorRuns

_MEASURES = ("bias", "spread", "mean_std_error", "rmse", "coverage", "power")


class _Measured(NamedTuple):
    """A summary of the runs, and its Monte Carlo error."""

    value: float
    mc_error: float


def performance(
    batches: Sequence[EstimatorRuns], truth: Mapping[str, float], runs: int
) -> Iterator[dict[str, object]]:
    """A row of the study's table for each term."""
    for term in _terms(batches):
        solved = np.array([run for batch in batches for run in batch["terms"].get(term, [])])
        true_value = float(truth.get(term, np.nan))
        row = {"term": term, "truth": true_value, "runs": runs, "failures": runs - len(solved)}
        for name, measured in _measures(solved, true_value).items():
            row[name] = measured.value
            row[f"{name}_mc"] = measured.mc_error
        yield row


def by_run(batches: Sequence[EstimatorRuns], truth: Mapping[str, float], runs: int) -> pd.DataFrame:
    """A row for each run and term, with NaN where the run failed."""
    terms = _terms(batches)
    values = np.full((runs, len(terms), len(COLUMNS)), np.nan)
    for batch in batches:
        for term, solved in batch["terms"].items():
            values[batch["runs"][term], terms.index(term)] = np.reshape(solved, (-1, len(COLUMNS)))
    labels = {
        "run": np.repeat(np.arange(runs), len(terms)),
        "term": terms * runs,
        "truth": [float(truth.get(term, np.nan)) for term in terms] * runs,
    }
    return pd.DataFrame(
        labels | dict(zip(COLUMNS, values.reshape(-1, len(COLUMNS)).T, strict=True))
    )


def _terms(batches: Sequence[EstimatorRuns]) -> list[str]:
    """If every run failed, a row must still say so."""
    terms = dict.fromkeys(term for batch in batches for term in batch["terms"])
    return list(terms) or ["Intercept"]


def _measures(solved: np.ndarray, truth: float) -> dict[str, _Measured]:
    """Each of `_MEASURES`, from a row for each solved run."""
    n = len(solved)
    if n < 2:
        return dict.fromkeys(_MEASURES, _Measured(np.nan, np.nan))
    estimate, std_error, low, high = solved.T
    covered = np.where(np.isnan(truth), np.nan, (low <= truth) & (truth <= high))
    return {
        "bias": _mean(estimate - truth),
        "spread": _root_mean((estimate - estimate.mean()) ** 2 * n / (n - 1)),
        "mean_std_error": _mean(std_error),
        "rmse": _root_mean((estimate - truth) ** 2),
        "coverage": _mean(covered),
        "power": _mean((low > 0) | (high < 0)),
    }


def _mean(values: np.ndarray) -> _Measured:
    return _Measured(values.mean(), values.std(ddof=1) / np.sqrt(len(values)))


def _root_mean(squares: np.ndarray) -> _Measured:
    """The square root of the mean. Its error is by the delta method."""
    mean, mc_error = _mean(squares)
    return _Measured(np.sqrt(mean), mc_error / (2 * np.sqrt(mean)) if mean else 0.0)
