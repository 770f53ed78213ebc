"""Plots that show whether to believe a fit, or an estimator in a simulation study."""

import itertools
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from seqbias_jax._errors import SpecificationError, choice, listing
from seqbias_jax.lag import (
    Diagnostics,
    LagResult,
    Sensitivity,
    ShuffleTest,
    as_result,
    propensities_by_arm,
)
from seqbias_jax.report._axes import COLOURS, GREY, axes, band, intervals, plain, zero
from seqbias_jax.report._labels import Labels
from seqbias_jax.report._rows import one_cell, only, words_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BALANCED = 0.1  # the customary limit for a standardized difference
_BINS = 40
StudyMeasure = Literal["bias", "spread", "mean_std_error", "rmse", "coverage", "power"]
_TITLES = {
    "bias": "Bias",
    "spread": "Standard deviation of the estimate",
    "mean_std_error": "Mean standard error",
    "rmse": "Root mean squared error",
    "coverage": "Coverage",
    "power": "Power",
}


def plot_overlap(fit: LagResult | Diagnostics, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the propensity's distribution under each decision.

    Args:
        fit: A `LagEffect`, or its `Diagnostics`.
        ax: The matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Raises:
        SpecificationError: For a grid of several cells, or an estimator with no propensity.
        SeqbiasError: If the `plot` extra is not installed.
    """
    by_arm = propensities_by_arm(_diagnostics(fit))
    ax = axes(ax)
    edges = np.histogram_bin_edges(np.concatenate(by_arm), _BINS).clip(0, 1)
    for arm, name in enumerate(("Untreated", "Treated")):
        heights = 100 * np.histogram(by_arm[arm], edges)[0] / len(by_arm[arm])
        label = f"{name} ({len(by_arm[arm]):,})"
        ax.stairs(heights, edges, fill=True, color=COLOURS[arm], alpha=0.3, label=label)
        ax.stairs(heights, edges, color=COLOURS[arm])
    ax.set(xlabel="Propensity", ylabel="Share of the group's pairs (%)", xlim=(0, 1))
    ax.legend(frameon=False)
    return ax


def plot_balance(
    fit: LagResult | Diagnostics,
    *,
    most: int = 20,
    labels: Mapping[str, str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the covariates' absolute standardized differences, before and after weighting.

    Args:
        fit: A `LagEffect`, or its `Diagnostics`.
        most: How many covariates to show. The least balanced are chosen.
        labels: A dict of the words to show for columns and terms.
        ax: The matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes. A dashed line marks the customary limit of 0.1.

    Raises:
        SpecificationError: For a grid of several cells, or an estimator with no propensity.
        SeqbiasError: If the `plot` extra is not installed.
    """
    balance = _diagnostics(fit).balance.abs()
    words = Labels(labels) if isinstance(fit, Diagnostics) else words_for(fit, labels)
    shown = balance.loc[balance.max(axis=1).sort_values().index[-most:]]
    ax = axes(ax, 1.4 + 0.22 * len(shown))
    places = range(len(shown))
    ax.hlines(places, shown["after"], shown["before"], color="#CCCCCC", linewidth=1, zorder=0)
    ax.plot(shown["before"], places, "o", color=COLOURS[1], markerfacecolor="white", label="Before")
    ax.plot(shown["after"], places, "o", color=COLOURS[0], clip_on=False, label="After weighting")
    zero(ax.axvline, BALANCED)
    ax.set_yticks(places, [plain(words.term(name)) for name in shown.index])
    ax.set_xlim(0, 1.08 * shown.to_numpy().max(initial=BALANCED))
    ax.set_xlabel("Absolute standardized difference")
    ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    return ax


def plot_shuffle(test: ShuffleTest, term: Hashable = None, *, ax: "Axes | None" = None) -> "Axes":
    """Plot a histogram of the shuffled estimates, beside the real one.

    Args:
        test: The result of `shuffle_test`.
        term: The term's name; by default, the first. For a grid it is the whole label, a tuple
            (outcome, lag, effect, term).
        ax: The matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Raises:
        SpecificationError: If the test has no such term.
        SeqbiasError: If the `plot` extra is not installed.
    """
    names = list(test.p_value.index)
    if term is not None and term not in names:
        raise SpecificationError(f"Set `term=` to one of {listing(names)}.")
    j = 0 if term is None else names.index(term)
    ax = axes(ax)
    row = test.tidy().iloc[j]
    ax.hist(test.draws.iloc[:, j].dropna(), bins="auto", color=GREY, alpha=0.5, label="Shuffled")
    ax.axvline(row["estimate"], color=COLOURS[1], label=f"Observed (P = {row['p_value']:.2g})")
    if "outcome" in row:  # of a grid
        name = f"{row['outcome']}, lag {row['lag']}"
        if row["term"] != "Intercept":
            name += f": {row['term']}"
    else:
        name = "Effect" if row["term"] == "Intercept" else row["term"]
    ax.set(xlabel=plain(name), ylabel="Shuffles")
    ax.locator_params(axis="x", nbins=6)
    ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    return ax


def plot_sensitivity(sensitivity: Sensitivity, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the estimate and its interval against the assumed confounding, with the tipping point.

    Args:
        sensitivity: The result of `LagEffect.sensitivity`.
        ax: The matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Raises:
        SeqbiasError: If the `plot` extra is not installed.
    """
    rows = sensitivity.tidy().sort_values("confounding")
    tip = sensitivity.tipping_point
    ax = axes(ax)
    band(ax, rows["confounding"], rows)
    zero(ax.axhline)
    if np.isfinite(tip):
        ax.axvline(tip, color=COLOURS[1], label=f"The conclusion tips at {tip:.3g}")
        ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1))
    name = "Effect" if sensitivity.term == "Intercept" else sensitivity.term
    ax.set(xlabel="Assumed unmeasured confounding", ylabel=plain(name))
    return ax


def _diagnostics(fit: LagResult | Diagnostics) -> Diagnostics:
    return fit if isinstance(fit, Diagnostics) else as_result(one_cell(fit)).diagnostics()


if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
