"""Coverage of smoothed quantiles on simulated data: `python bench/quantiles.py [RUNS]`.

Every fit starts from zeros, with the default bandwidth. statsmodels' QuantReg sees the same rows.
"""

import itertools
import sys
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import stats

import seqbias_jax as sb
from seqbias_jax import equations as eq

NOISE = {"normal": stats.norm(), "lognormal": stats.lognorm(1)}
ROWS = [400, 2000]
LEVELS = [0.1, 0.5, 0.9]


def covered(noise: str, rows: int, level: float, run: int) -> dict[str, bool]:
    """y = 1000 + 20 s + (1 + s) · noise, so each of its quantiles is linear in s."""
    rng, z = np.random.default_rng([rows, run]), NOISE[noise].ppf(level)
    s, e = rng.uniform(0, 2, rows), NOISE[noise].rvs(size=rows, random_state=rng)
    x, y = np.column_stack([np.ones(rows), s]), 1000 + 20 * s + (1 + s) * e
    data = sb.Panels({"x": x[:, None], "y": y[:, None], "e": e[:, None]}, np.ones((rows, 1), bool))
    blocks = eq.stack(alone=eq.quantile("e", level), line=eq.quantile_regression("x", "y", level))
    ours = sb.solve(blocks, {"alone": 0.0, "line": np.zeros(2)}, data).conf_int()
    with warnings.catch_warnings(action="ignore"):  # it often reaches its limit of iterations
        theirs = sm.QuantReg(y, x).fit(level).conf_int()
    low, high = np.vstack([ours, theirs]).T
    truth = np.array([z, *[1000 + z, 20 + z] * 2])
    labels = ["quantile", "intercept", "slope", "statsmodels intercept", "statsmodels slope"]
    return dict(zip(labels, (low <= truth) & (truth <= high), strict=True))


def covered_in_groups(one_in: int, ratio: int, run: int) -> dict[str, bool]:
    """The median of 1,000 lognormal rows, of which one in so many is `ratio` times as large."""
    group = np.arange(1000) % one_in == 0
    y = np.random.default_rng(run).lognormal(size=1000) * np.where(group, ratio, 1)
    data = {"x": np.column_stack([np.ones(1000), group]), "y": y}
    low, high = (
        sb.solve(eq.quantile_regression("x", "y", 0.5), np.zeros(2), data).conf_int().T.values
    )
    truth = np.array([1, ratio - 1])
    return dict(zip(["intercept", "slope"], (low <= truth) & (truth <= high), strict=True))


if __name__ == "__main__":
    runs = int(sys.argv[1]) if sys.argv[1:] else 300
    cells = {
        cell: pd.DataFrame(covered(*cell, run) for run in range(runs)).mean()
        for cell in itertools.product(NOISE, ROWS, LEVELS)
    }
    table = 100 * pd.DataFrame(cells).T.rename_axis(["noise", "rows", "level"])
    print(table.round(1).to_string())
    cells = {
        cell: pd.DataFrame(covered_in_groups(*cell, run) for run in range(runs)).mean()
        for cell in itertools.product([2, 10], [3, 10, 100])
    }
    print((100 * pd.DataFrame(cells).T.rename_axis(["one in", "ratio"])).round(1).to_string())
    print(f"At 95%, the Monte Carlo error is {100 * np.sqrt(0.95 * 0.05 / runs):.1f} points.")
