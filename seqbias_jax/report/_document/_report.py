"""`html`: the sections of a report, in order."""

import os
from collections.abc import Mapping

from seqbias_jax._arguments import whole_number
from seqbias_jax._output import write_whole
from seqbias_jax.lag import LagResult
from seqbias_jax.report._axes import pyplot
from seqbias_jax.report._document._analysis import Analysis
from seqbias_jax.report._document._checks import checks
from seqbias_jax.report._document._data import data
from seqbias_jax.report._document._findings import findings
from seqbias_jax.report._document._html import Page
from seqbias_jax.report._document._methods import methods
from seqbias_jax.report._document._results import results
from seqbias_jax.report._document._warnings import warnings


def html(
    result: LagResult,
    path: str | os.PathLike[str] | None = None,
    *,
    title: str = "Sequential bias",
    labels: Mapping[str, str] | None = None,
    simultaneous: bool = False,
    shuffle: int = 199,
    seed: int = 0,
    progress: bool = True,
) -> str:
    """The report that `seqbias run` writes, for a grid or one fit, as one self-contained page.

    It runs the checks on every outcome, with `shuffle` shuffles, or none if that is 0. `labels`
    maps columns and terms to the words to show. The page is returned, and written to any `path`.
    """
    pyplot()  # a missing extra should not cost the checks' time
    shuffle, seed = whole_number("shuffle", shuffle, 0), whole_number("seed", seed, 0)
    text = written(title, Analysis(result, labels, simultaneous, shuffle, seed, progress=progress))
    if path is not None:
        write_whole(path, text)
    return text


def written(title: str, analysis: Analysis) -> str:
    """The page's text. The command calls this, since it has more to tell the analysis."""
    page = Page(title)
    for section in (findings, warnings, data, results, checks, methods):
        section(page, analysis)
    return page.whole()
