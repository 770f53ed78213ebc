"""Plots of estimated effects: by outcome, lag, moderator, estimator and decision maker."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from seqbias_jax._errors import SpecificationError, choice, fraction, listing
from seqbias_jax.lag import (
    LEVEL,
    Cell,
    Comparison,
    Conclusion,
    GroupEffects,
    LagResult,
    SharedCauseTest,
    as_result,
    cells_of,
    compared_terms,
    group_facts,
    group_name,
    tested_result,
)
from seqbias_jax.report._axes import (
    COLOURS,
    GREY,
    SomeAxes,
    axes,
    axes_for_each,
    band,
    effect_axis,
    intervals,
    listed,
    plain,
    zero,
)
from seqbias_jax.report._labels import Labels, in_words
from seqbias_jax.report._rows import (
    estimates,
    heading,
    level,
    one_cell,
    only,
    term_label,
    with_its_unit,
    words_for,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVE_POINTS = 101
_CONCLUSIONS: dict[Conclusion, str] = {
    "unchecked": "Not checked",
    "supported": "Supported",
    "depends": "Depends on the estimator",
    "shared-cause": "A shared cause can explain it",
    "unclear": "Unclear",
    "no-effect": "No clear effect",
}
_COLOURS = COLOURS[1], COLOURS[0], COLOURS[2]
MOST_NAMED = 40  # groups; with more, the names would not fit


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
    rows = as_result(cell).effect_at(at | {name: x}, alpha, simultaneous=simultaneous)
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


if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Compared(NamedTuple):
    """A term of a cell, with its three estimates."""

    cell: Cell
    place: int
    comparison: Comparison


def plot_shared_cause(
    test: SharedCauseTest,
    *,
    alpha: float = 0.05,
    labels: Mapping[str, str] | None = None,
    ax: "SomeAxes | None" = None,
) -> Any:
    """Plot the pooled, within-panel and drift estimates side by side, under their conclusion.

    One that does not apply is not drawn. Outcomes and terms differ in scale, so each has its own
    axes.

    Args:
        test: The result of `shared_cause_test`.
        alpha: One less the intervals' level.
        labels: A dict of the words to show for columns and terms.
        ax: The matplotlib axes to draw on, or a list of them for several plots. By default, new
            ones.

    Returns:
        The axes, or an array of them if there are several. Given `ax`, it returns that.

    Raises:
        SpecificationError: If `test` is of another type, or `ax` holds the wrong number of axes.
        SeqbiasError: If the `plot` extra is not installed.
    """
    result = tested_result(test)
    places = [(cell, place) for cell in cells_of(result) for place in range(len(cell.terms))]
    rows = [Compared(*at, x.comparison) for at, x in zip(places, compared_terms(test), strict=True)]
    # Each question keeps one intercept: the average effect, or else its first model's.
    intercepts: dict[tuple[str, int], Compared] = {}
    for row in sorted(rows, key=lambda row: not row.cell.is_average):
        if row.cell.terms[row.place] == "Intercept":
            intercepts.setdefault(row.cell.estimand[:2], row)
    kept = [row[:2] for row in intercepts.values()]
    shown = [row for row in rows if row.cell.terms[row.place] != "Intercept" or row[:2] in kept]
    return side_by_side(shown, words_for(result, labels), fraction("alpha", alpha), ax)


def side_by_side(
    rows: Sequence[Compared],
    words: Labels,
    alpha: float = LEVEL,
    ax: "SomeAxes | None" = None,
    simultaneous: bool = False,
) -> SomeAxes:
    """Axes for each outcome and term, with each lag's estimates. `simultaneous` only labels."""
    groups: dict[tuple[str, str, str], list[Compared]] = {}
    for row in rows:
        outcome, _, effect = row.cell.estimand
        groups.setdefault((outcome, effect, row.cell.terms[row.place]), []).append(row)
    lags = sorted({row.cell.estimand.lag for row in rows})
    names = [words.nouns.say(x.name).capitalize() for x in rows[0].comparison.estimates]
    ticks = [f"{name}, lag {lag}" if len(lags) > 1 else name for lag in lags for name in names]
    ax = axes_for_each(ax, len(groups), (len(names) + 1) * len(lags) + 1)
    for panel, group in zip(map(axes, listed(ax)), groups.values(), strict=True):
        for row in group:
            _draw(panel, row, len(names) * lags.index(row.cell.estimand.lag), alpha)
        zero(panel.axvline)
        panel.set_yticks(range(len(ticks)), [plain(tick) for tick in ticks])
        interval = level(alpha, simultaneous)
        panel.set(ylim=(len(ticks) - 0.4, -0.6), xlabel=f"Estimate ({interval})")
        panel.set_title(plain(_title(group, words, len(lags) > 1)), fontsize="medium")
        panel.locator_params(axis="x", nbins=5)
    return ax


def _draw(ax: "Axes", row: Compared, top: int, alpha: float) -> None:
    factor = row.cell.difference_scale.factor
    for place, estimate in enumerate(row.comparison.estimates):
        if estimate.reason:
            where = ax.get_yaxis_transform()  # across by the axes' width, and down by the rows
            ax.text(0.02, top + place, "not used", color=GREY, va="center", transform=where)
            continue
        low, high = estimate.interval(alpha, row.comparison.widening)
        point = pd.DataFrame({"estimate": [estimate.value], "conf_low": low, "conf_high": high})
        intervals(ax, [top + place], factor * point, across=True, color=_COLOURS[place])


def _title(group: Sequence[Compared], words: Labels, by_lag: bool) -> str:
    cell, place, _ = group[0]
    lines = [heading(cell, words.column(cell.estimand.outcome), cell.difference_scale)]
    if not cell.is_average:
        lines.append(term_label(cell, place, words))
    for row in group:
        conclusion = _CONCLUSIONS[row.comparison.conclusion]
        lines.append(f"Lag {row.cell.estimand.lag}: {conclusion.lower()}" if by_lag else conclusion)
    return "\n".join(lines)


if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_group_effects(
    effects: GroupEffects,
    *,
    alpha: float = 0.05,
    labels: Mapping[str, str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the groups in order of their estimates, with intervals and the overall effect.

    Args:
        effects: The result of `effect_by`.
        alpha: One less the intervals' level.
        labels: A dict of the words to show for columns.
        ax: The matplotlib axes to draw on; by default, new ones.

    Returns:
        The axes. Effects on a 0/1 outcome are in percentage points.

    Raises:
        SpecificationError: If `effects` is not a `GroupEffects`.
        SeqbiasError: If the `plot` extra is not installed.
    """
    facts = group_facts(effects)
    words = Labels(labels)
    table = effects.tidy(alpha).sort_values("estimate", kind="stable")
    rows = table[["estimate", "conf_low", "conf_high"]].apply(facts.scale.shown)
    places = range(len(rows))
    ax = axes(ax, 1.6 + 0.2 * min(len(rows), MOST_NAMED * 2 // 3))
    if len(rows) <= MOST_NAMED:
        intervals(ax, places, rows, across=True, markersize=4)
        names = [plain(group_name(group)) for group in table["group"]]
        ax.set_yticks(places, names, fontsize="small")
    else:
        intervals(ax, places, rows, across=True, markersize=1.5, linewidth=0.6, ecolor="#A8CCE2")
        ax.set_yticks([])
    zero(ax.axvline)
    ax.axvline(facts.scale.factor * facts.overall, color=COLOURS[1], linewidth=1, label="Overall")
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), labelcolor=GREY)
    ax.set(
        xlabel=f"Effect ({level(alpha, False)})",
        ylabel=plain(in_words(map(words.column, facts.by))),
        ylim=(-1, len(rows)),
    )
    title = with_its_unit(words.column(facts.estimand.outcome), facts.scale.unit)
    ax.set_title(plain(title), fontsize="medium")
    return ax
