"""Plots of estimated effects."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from seqbias_jax._errors import SpecificationError, choice, listing
from seqbias_jax.lag import LagResult, cells_of
from seqbias_jax.report._axes import (
    SomeAxes,
    axes,
    axes_for_each,
    band,
    effect_axis,
    intervals,
    listed,
    plain,
)
from seqbias_jax.report._rows import estimates, heading, level, one_cell, only, words_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVE_POINTS = 101


def plot_forest(
    result: LagResult,
    outcome: str | None = None,
    *,
    alpha: float = 0.05,
    simultaneous: bool = False,
    labels: Mapping[str, str] | None = None,
    ax: "SomeAxes | None" = None,
) -> Any:
    """Plot the main effect and each moderator's interaction, with their intervals.

    Outcomes differ in scale, so each has its own axes.

    Args:
        result: A `LagEffects` or a `LagEffect`.
        outcome: The one outcome to show; by default, all.
        alpha: One less the intervals' level.
        simultaneous: Whether the intervals allow for every parameter of the grid.
        labels: A dict of the words to show for columns and terms.
        ax: The matplotlib axes to draw on, or a list with one for each outcome. By default, new
            ones.

    Returns:
        The axes, or an array of them if there are several. Given `ax`, it returns that.

    Raises:
        SpecificationError: If `outcome` is not the result's, or `ax` holds the wrong number of
            axes.
        SeqbiasError: If the `plot` extra is not installed.
    """
    table = estimates(result, alpha, simultaneous, labels)
    table = table[table["shown"]]
    if outcome is not None or (ax is not None and not np.iterable(ax)):
        table = only(table, "outcome", outcome)
    if table["lag"].nunique() > 1:
        table = table.assign(label=table["label"] + ", lag " + table["lag"].astype(str))
    names = table["label"].unique().tolist()
    groups = list(table.groupby("heading", sort=False))
    ax = axes_for_each(ax, len(groups), len(names))
    for panel, (title, rows) in zip(map(axes, listed(ax)), groups, strict=True):
        intervals(panel, rows["label"].map(names.index), rows, across=True)
        effect_axis(panel, cells_of(result)[0].scale, across=True)
        panel.set_yticks(range(len(names)), [plain(name) for name in names])
        panel.set(ylim=(len(names) - 0.5, -0.5), xlabel=f"Estimate ({level(alpha, simultaneous)})")
        panel.set_title(plain(title), fontsize="medium")
    return ax


def plot_lags(
    result: LagResult,
    outcome: str | None = None,
    *,
    effect: str | None = None,
    term: str | None = None,
    alpha: float = 0.05,
    simultaneous: bool = False,
    labels: Mapping[str, str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot one term's estimate and interval against the lag.

    Args:
        result: A `LagEffects` or a `LagEffect`.
        outcome: The outcome to show, which may be left out if there is only one.
        effect: The effect's formula, as the grid was given it; by default, the first.
        term: The name of one of its terms; by default, the first.
        alpha: One less the intervals' level.
        simultaneous: Whether the intervals allow for every parameter of the grid.
        labels: A dict of the words to show for columns and terms.
        ax: The matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Raises:
        SpecificationError: If `outcome`, `effect` or `term` is not the result's, or there are
            several outcomes and none is named.
        SeqbiasError: If the `plot` extra is not installed.
    """
    table = only(estimates(result, alpha, simultaneous, labels), "outcome", outcome)
    table = only(table, "effect", effect or table["effect"].iloc[0])
    table = only(table, "term", term or table["term"].iloc[0]).sort_values("lag")
    ax = axes(ax)
    intervals(ax, table["lag"], table, fmt="o-", capsize=3)
    effect_axis(ax, cells_of(result)[0].scale)
    ax.set_xticks(table["lag"])
    ax.set(
        xlabel=f"Lag ({words_for(result, labels).nouns.jobs} later)",
        ylabel=f"Effect ({level(alpha, simultaneous)})",
    )
    first = table.iloc[0]
    title = first["heading"]
    if first["effect"] != "1":
        # A moderated effect's intercept is not the average effect, as its label would say.
        title += ": Intercept" if first["term"] == "Intercept" else f": {first['label']}"
    ax.set_title(plain(title), fontsize="medium")
    return ax


def plot_effect(
    fit: LagResult,
    moderator: str | None = None,
    *,
    at: Mapping[str, object] | None = None,
    alpha: float = 0.05,
    simultaneous: bool = False,
    labels: Mapping[str, str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the effect over a moderator's observed range, with its band.

    A moderator with levels, or with two values, gets a point and an interval for each.

    Args:
        fit: A `LagEffect`. From a grid, choose one with `cell`.
        moderator: Its name, as in the formula or as a plain column. It may be left out if `at`
            fixes all the others.
        at: A dict with one value for each of the other moderators.
        alpha: One less the intervals' level.
        simultaneous: Whether the band covers the whole curve at once.
        labels: A dict of the words to show for columns and terms.
        ax: The matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes.

    Raises:
        SpecificationError: For a grid of several cells, an effect with no such moderator, or
            several moderators of which none is named.
        SeqbiasError: If the `plot` extra is not installed.
    """
    cell = one_cell(fit)
    at = dict(at or {})
    encoder = cell.effect.encoder
    # A moderator may be named as in the formula, or by its plain column.
    names = {need.plain: need.spellings[0] for need in encoder.needs.values()}
    names |= {name: name for name in encoder.inputs}
    free = [name for name in encoder.inputs if name not in {names.get(key) for key in at}]
    if moderator is None and len(free) != 1:
        raise SpecificationError(
            f"Name one moderator, and fix the others with `at=`. There are {listing(free)}."
            if free
            else "This effect has no moderator to plot against. Add one to `effect=`."
        )
    name = free[0] if moderator is None else names[choice("moderator", moderator, names)]
    values = encoder.ranges[name]
    discrete = name in encoder.categorical or name in encoder.two_valued
    x = list(values) if discrete else np.linspace(values[0], values[1], _CURVE_POINTS)
    words = words_for(fit, labels)
    rows = cell.fit.effect_at(at | {name: x}, alpha, simultaneous=simultaneous)
    rows = rows[["estimate", "conf_low", "conf_high"]].apply(cell.scale.shown)
    ax = axes(ax)
    if discrete:
        intervals(ax, range(len(x)), rows, capsize=3)
        ax.set_xticks(range(len(x)), [plain(f"{v:g}" if isinstance(v, float) else v) for v in x])
        ax.set_xlim(-0.5, len(x) - 0.5)
    else:
        band(ax, x, rows)
    effect_axis(ax, cell.scale)
    ax.set(xlabel=plain(words.term(name)), ylabel=f"Effect ({level(alpha, simultaneous)})")
    ax.set_title(plain(heading(cell, words.column(cell.estimand.outcome))), fontsize="medium")
    return ax
