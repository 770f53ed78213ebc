"""The plot of a simulation study."""

import itertools
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from seqbias_jax._errors import choice
from seqbias_jax.report._axes import COLOURS, axes, intervals, plain, zero
from seqbias_jax.report._rows import only

if TYPE_CHECKING:
    from matplotlib.axes import Axes

StudyMeasure = Literal["bias", "spread", "mean_std_error", "rmse", "coverage", "power"]

_TITLES = {
    "bias": "Bias",
    "spread": "Standard deviation of the estimate",
    "mean_std_error": "Mean standard error",
    "rmse": "Root mean squared error",
    "coverage": "Coverage",
    "power": "Power",
}


def plot_study(
    study: pd.DataFrame,
    measure: StudyMeasure = "bias",
    *,
    term: str | None = None,
    target: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot one measure against the number of panels, with bars of two Monte Carlo errors.

    Each scenario and estimator has its own line.

    Args:
        study: The DataFrame that `simulation.study` returns.
        measure: "bias", "spread", "mean_std_error", "rmse", "coverage" or "power".
        term: The name of the term to show; by default, the first.
        target: Where to draw a reference line, such as 0.95 for coverage. Bias has one at 0.
        ax: The matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Raises:
        SpecificationError: If `measure` or `term` is unknown.
        SeqbiasError: If the `plot` extra is not installed.
    """
    choice("measure", measure, _TITLES)
    rows = only(study, "term", term or study["term"].iloc[0])
    ax = axes(ax)
    value, margin = rows[measure], 2 * rows[f"{measure}_mc"]
    rows = rows.assign(estimate=value, conf_low=value - margin, conf_high=value + margin)
    keys = [key for key in ("scenario", "estimator") if rows[key].nunique() > 1] or ["estimator"]
    groups = list(rows.sort_values("panels", kind="stable").groupby(keys, sort=False))
    sizes = np.unique(rows["panels"])
    # Each group is shifted a little along the log axis, so that its bars hide no other's.
    dodge = np.log(max(sizes[-1] / sizes[0], 2)) / 80
    looks = zip(itertools.cycle(COLOURS), itertools.cycle("os^Dv"))
    for i, ((name, group), (colour, marker)) in enumerate(zip(groups, looks, strict=False)):
        places = group["panels"] * np.exp(dodge * (i - (len(groups) - 1) / 2))
        label = plain(", ".join(map(str, name)))
        intervals(ax, places, group, fmt=f"{marker}-", color=colour, label=label)
    if target is not None or measure == "bias":
        zero(ax.axhline, target or 0.0)
    ax.set(xscale="log", xlabel="Panels", ylabel=_TITLES[measure])
    ax.set_xticks(sizes, [f"{size:,}" for size in sizes])
    ax.minorticks_off()
    if len(groups) > 1:
        ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    return ax
