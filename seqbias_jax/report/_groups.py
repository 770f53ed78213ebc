"""The plot of each decision maker's effect."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from seqbias_jax.lag import GroupEffects, group_facts, group_name
from seqbias_jax.report._axes import COLOURS, GREY, axes, intervals, plain, zero
from seqbias_jax.report._labels import Labels, in_words
from seqbias_jax.report._rows import level, with_its_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_NAMED = 40  # groups; with more, the names would not fit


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
