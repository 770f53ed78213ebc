"""Calling all that is public on a result, and on whatever that returns."""

import inspect
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import seqbias_jax as sb

SETTINGS = pd.DataFrame({"s": [0.0, 1.0], "merit": [0.0, 1.0]})  # of any moderator that is used

# For the methods that need some, and those that would be slow without. Any other method is called
# with none, so a new one joins unasked or fails here.
ARGUMENTS = {
    "bootstrap": {"replicates": 40, "seed": 0},
    "contrast": {"first": SETTINGS, "second": SETTINGS[::-1]},
    "delta": {"function": lambda theta: theta},
    "effect_at": {"frame": SETTINGS},
    "effect_by": {"column": "row() // 140"},
    "shuffle_test": {"replicates": 2, "seed": 0},
    "html": {"shuffle": 1},
}

# What each of the report's functions takes.
FITS = sb.LagEffect, sb.LagEffects
REPORTS = {
    "html": FITS,
    "table": FITS,
    "plot_balance": (*FITS, sb.Diagnostics),
    "plot_effect": FITS,
    "plot_forest": FITS,
    "plot_group_effects": sb.GroupEffects,
    "plot_lags": FITS,
    "plot_overlap": (*FITS, sb.Diagnostics),
    "plot_sensitivity": sb.Sensitivity,
    "plot_shared_cause": sb.SharedCauseTest,
    "plot_shuffle": sb.ShuffleTest,
    "plot_study": (),  # it takes a frame
}
DRAWN = {name for name in REPORTS if name != "table"}  # the slowest calls, after a bootstrap
RESULTS = *FITS, sb.Fit, sb.Bootstrap, sb.Diagnostics, sb.Sensitivity, sb.SharedCauseTest
RESULTS += (sb.ShuffleTest, sb.GroupEffects)
# These lead to a whole fit again, which is tried for its numbers alone.
NOT_FOLLOWED = "cell", "within", "drift", "stacked"


def every_call(result, path="", but=()):
    """Each call's path, such as `diagnostics.overlap`, with its value or its `SeqbiasError`."""
    outcomes = {}
    for name, call in _calls(result).items():
        if name in but:
            continue
        try:
            value = call()
        except sb.SeqbiasError as error:
            value = error
        if name in NOT_FOLLOWED and isinstance(value, RESULTS):
            value = value.tidy()
        if isinstance(value, RESULTS):
            outcomes |= every_call(value, f"{path}{name}.", but)
        else:
            outcomes[path + name] = _comparable(value)
        plt.close("all")
    return outcomes


def _calls(result):
    def member(name):
        value = getattr(result, name)
        return value(**ARGUMENTS.get(name, {})) if inspect.ismethod(value) else value

    def report(name):
        return getattr(sb.report, name)(result, **ARGUMENTS.get(name, {}))

    public = [name for name in dir(result) if name[0] != "_" or name in ("__repr__", "_repr_html_")]
    calls = {name: lambda name=name: member(name) for name in public}
    for name in sb.report.__all__:
        if isinstance(result, REPORTS[name]):
            calls[name] = lambda name=name: report(name)
    if isinstance(result, FITS):
        for kind in ("markdown", "latex", "html", "csv"):
            calls[f"table, {kind}"] = lambda kind=kind: sb.report.table(result, kind)
    return calls


def _comparable(value):
    """A plot as its words and a page without its images, which hold numbers to the last bit."""
    if isinstance(value, plt.Axes) or (isinstance(value, np.ndarray) and value.dtype == object):
        return " ".join(
            ax.get_title() + ax.get_xlabel() + ax.get_ylabel() for ax in np.ravel(value)
        )
    return re.sub(r'src="data:[^"]*"', "", value) if isinstance(value, str) else value


def refused(outcomes):
    return {path for path, value in outcomes.items() if isinstance(value, sb.SeqbiasError)}


def assert_alike(outcomes, expected, but=()):
    """Two results gave the same, to well within the tolerance of a replicate."""
    expected = {path: x for path, x in expected.items() if set(path.split(".")).isdisjoint(but)}
    assert list(outcomes) == list(expected)
    for path, value in outcomes.items():
        other = expected[path]
        if other is None:
            assert value is None, path
        elif isinstance(other, pd.DataFrame):
            pd.testing.assert_frame_equal(value, other, rtol=1e-5, atol=1e-6, obj=path)
        elif isinstance(other, pd.Series):
            pd.testing.assert_series_equal(value, other, rtol=1e-5, atol=1e-6, obj=path)
        elif isinstance(other, str | sb.SeqbiasError):
            # The CSV has every digit, and `tidy` has been compared.
            assert path == "table, csv" or str(value) == str(other), path
        else:
            np.testing.assert_allclose(value, other, rtol=1e-5, atol=1e-6, err_msg=path)
