"""Small simulated tables whose truth is known by construction."""

import warnings

import numpy as np
import pandas as pd

import seqbias_jax as sb

CALL = {"panel": "day", "decision": "a", "outcome": "y", "baseline": "x"}


def table(**columns):
    """From arrays of panels × jobs."""
    days, jobs = columns["a"].shape
    columns = {"day": np.arange(days)[:, None], "k": np.arange(jobs) + 1, **columns}
    return pd.DataFrame(
        {name: np.broadcast_to(x, (days, jobs)).ravel() * 1 for name, x in columns.items()}
    )


def before(values, lag=1):
    """Each job's value `lag` jobs earlier, and 0 at the start of a panel."""
    return np.pad(values * 1.0, ((0, 0), (lag, 0)))[:, :-lag]


def fit_and_warnings(frame, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = sb.lag_effect(frame, **CALL | keywords)
    return fit, " ".join(str(warning.message) for warning in caught)


def summary_text(fit):
    return " ".join(fit.summary().split())


def coin_flips(panels, jobs, chance=0.5, seed=0):
    return np.random.default_rng(seed).random((panels, jobs)) < chance


def gives_up(a, draws):
    """Half the time, after two noes in a row."""
    return ~a & (before(~a) == 1) & (draws < 0.5)


def game_is_won(a, _):
    won, lost = a.cumsum(axis=1), (~a).cumsum(axis=1)
    return (np.maximum(won, lost) >= 4) & (np.abs(won - lost) >= 2)


def until(ends, panels, chance=0.6):
    """Up to 40 independent decisions in each panel, which `ends` after some job."""
    a = coin_flips(panels, 40, chance)
    has_ended = before(ends(a, np.random.default_rng(1).random(a.shape)).cumsum(axis=1)) > 0
    return table(a=a)[~has_ended.ravel()]
