"""The plot of the pooled, within-panel and drift estimates, side by side."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from seqbias_jax._errors import fraction
from seqbias_jax.lag import (
    LEVEL,
    Cell,
    Comparison,
    Conclusion,
    SharedCauseTest,
    cells_of,
    compared_terms,
    tested_result,
)
from seqbias_jax.report._axes import (
    COLOURS,
    GREY,
    SomeAxes,
    axes,
    axes_for_each,
    intervals,
    listed,
    plain,
    zero,
)
from seqbias_jax.report._labels import Labels
from seqbias_jax.report._moderators import term_label
from seqbias_jax.report._rows import heading, level, words_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CONCLUSIONS: dict[Conclusion, str] = {
    "unchecked": "Not checked",
    "supported": "Supported",
    "depends": "Depends on the estimator",
    "shared-cause": "A shared cause can explain it",
    "unclear": "Unclear",
    "no-effect": "No clear effect",
}
_COLOURS = COLOURS[1], COLOURS[0], COLOURS[2]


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
    """Axes for each outcome and term, with the estimates at each lag. `simultaneous` is a label."""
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
        conclusion = CONCLUSIONS[row.comparison.conclusion]
        lines.append(f"Lag {row.cell.estimand.lag}: {conclusion.lower()}" if by_lag else conclusion)
    return "\n".join(lines)
