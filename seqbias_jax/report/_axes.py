"""The plots' shared look. No global matplotlib setting is changed."""

import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from seqbias_jax._errors import SpecificationError, require
from seqbias_jax.lag import EffectScale

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# For a plot that may have several panels: one's axes, or all of theirs.
SomeAxes: TypeAlias = "Axes | Sequence[Axes] | np.ndarray"

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#777777"
_TICKS = 5
# Spans of a log axis. A narrow one would hold too few of 1, 2, 5, 10, and a wide one too many.
_NARROW, _WIDE = 6.0, 300.0


def pyplot() -> ModuleType:
    return require("matplotlib.pyplot", extra="plot", package="matplotlib", purpose="Plotting")


def axes(ax: "Axes | None", height: float = 3.6) -> "Axes":
    """`ax`, or else new axes of this height in inches, in the shared style."""
    if ax is None:
        ax = pyplot().subplots(figsize=(6.0, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def axes_for_each(ax: "SomeAxes | None", count: int, rows: int) -> SomeAxes:
    """`ax`, or else new axes that share their labels, for `count` plots of so many `rows`."""
    if ax is None:
        return _new_axes(count, rows)
    if len(listed(ax)) != count:
        raise SpecificationError(f"`ax=` must hold {count} axes, one for each plot.")
    return ax


def _new_axes(count: int, rows: int) -> SomeAxes:
    across = min(2, count)
    down = math.ceil(count / across)
    inches = 2.0 + 3.2 * across, down * (1.0 + 0.28 * rows)
    figure, grid = pyplot().subplots(
        down, across, figsize=inches, sharey=True, layout="constrained"
    )
    figure.get_layout_engine().set(hspace=0.08, wspace=0.04)
    for unused in listed(grid)[count:]:
        unused.remove()
    return np.ravel(grid)[:count] if count > 1 else grid


def listed(ax: SomeAxes) -> "list[Axes]":
    return np.ravel(cast(ArrayLike, ax)).tolist()


def plain(text: object) -> str:
    """Text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def zero(line: Callable[..., object], at: float = 0.0) -> None:
    """A reference line, drawn by `ax.axhline` or `ax.axvline`."""
    line(at, color=GREY, linewidth=0.8, linestyle="--", zorder=0)


def effect_axis(ax: "Axes", scale: EffectScale, across: bool = False) -> None:
    """Mark where there is no effect. Ratios get a log axis, once they have been drawn."""
    zero(ax.axvline if across else ax.axhline, scale.no_effect)
    axis = ax.xaxis if across else ax.yaxis
    if not scale.shows_ratio:
        if across:
            ax.locator_params(axis="x", nbins=_TICKS)
        return
    from matplotlib import ticker

    (ax.set_xscale if across else ax.set_yscale)("log")
    low, high = axis.get_view_interval()
    if high / low < _NARROW:
        axis.set_major_locator(ticker.MaxNLocator(_TICKS, steps=[1, 2, 5, 10]))
    elif high / low < _WIDE:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def intervals(
    ax: "Axes", places: ArrayLike, rows: pd.DataFrame, across: bool = False, **style: Any
) -> None:
    """Points with their intervals, from rows of `tidy`."""
    arms = [rows["estimate"] - rows["conf_low"], rows["conf_high"] - rows["estimate"]]
    style = {"fmt": "o", "color": COLOURS[0], "markersize": 5, "linewidth": 1.4, **style}
    if across:
        ax.errorbar(rows["estimate"], places, xerr=arms, **style)
    else:
        ax.errorbar(places, rows["estimate"], yerr=arms, **style)


def band(ax: "Axes", x: ArrayLike, rows: pd.DataFrame) -> None:
    """A curve with its interval, from rows of `tidy`."""
    ax.fill_between(
        x, rows["conf_low"], rows["conf_high"], color=COLOURS[0], alpha=0.2, linewidth=0
    )
    ax.plot(x, rows["estimate"], color=COLOURS[0])
