"""Tables, plots and the report. A plot takes matplotlib axes as `ax=`, and returns them."""

from seqbias_jax.report._check_plots import (
    plot_balance,
    plot_overlap,
    plot_sensitivity,
    plot_shuffle,
    plot_study,
)
from seqbias_jax.report._document._analysis import Analysis as Analysis
from seqbias_jax.report._document._report import html
from seqbias_jax.report._document._report import written as written
from seqbias_jax.report._effect_plots import (
    plot_effect,
    plot_forest,
    plot_group_effects,
    plot_lags,
    plot_shared_cause,
)
from seqbias_jax.report._labels import Nouns as Nouns
from seqbias_jax.report._tables import table

__all__ = [
    "html",
    "plot_balance",
    "plot_effect",
    "plot_forest",
    "plot_group_effects",
    "plot_lags",
    "plot_overlap",
    "plot_sensitivity",
    "plot_shared_cause",
    "plot_shuffle",
    "plot_study",
    "table",
]
