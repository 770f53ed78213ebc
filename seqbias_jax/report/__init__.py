"""Tables, plots and the report. A plot takes matplotlib axes as `ax=`, and returns them."""

from seqbias_jax.report._checks import plot_balance, plot_overlap, plot_sensitivity, plot_shuffle
from seqbias_jax.report._comparisons import plot_shared_cause
from seqbias_jax.report._document._analysis import Analysis as Analysis
from seqbias_jax.report._document._report import html
from seqbias_jax.report._document._report import written as written
from seqbias_jax.report._effects import plot_effect, plot_forest, plot_lags
from seqbias_jax.report._groups import plot_group_effects
from seqbias_jax.report._nouns import Nouns as Nouns
from seqbias_jax.report._studies import plot_study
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
