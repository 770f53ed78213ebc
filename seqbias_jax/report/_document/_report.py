"""`html`: the sections of a report, in order."""

import os
from collections.abc import Mapping

from seqbias_jax._errors import whole_number
from seqbias_jax._runtime.output import write_whole
from seqbias_jax._types import ColumnNames
from seqbias_jax.lag import LagResult
from seqbias_jax.report._axes import pyplot
from seqbias_jax.report._document._analysis import SHUFFLES, Analysis
from seqbias_jax.report._document._checks import checks
from seqbias_jax.report._document._data import data
from seqbias_jax.report._document._findings import findings, warnings
from seqbias_jax.report._document._html import Page
from seqbias_jax.report._document._methods import methods
from seqbias_jax.report._document._results import groups, results
from seqbias_jax.report._labels import GivenNouns, Nouns


class _Unasked(int):
    """The default number of shuffles, told apart from the same number when a user gives it."""


_DEFAULT_SHUFFLES = _Unasked(SHUFFLES)


def html(
    result: LagResult,
    path: str | os.PathLike[str] | None = None,
    *,
    title: str = "Sequential bias",
    labels: Mapping[str, str] | None = None,
    simultaneous: bool = False,
    shuffle: int = _DEFAULT_SHUFFLES,
    seed: int = 0,
    progress: bool = True,
    nouns: GivenNouns | None = None,
    by: ColumnNames | None = None,
) -> str:
    """Make the report that `seqbias run` writes, as one self-contained HTML page.

    It runs the checks on every outcome. Its findings follow the conclusion of `shared_cause_test`.
    A check that cannot be made is reported in the page, with its reason.

    Args:
        result: A `LagEffects` or a `LagEffect`.
        path: A file to write the page to; by default, none.
        title: The page's heading.
        labels: A dict of the words to show for columns and terms.
        simultaneous: Whether intervals allow for reading all the parameters at once.
        shuffle: The number of shuffles, 199 by default, or 0 for none. A drift fit gets none unless
            this is given.
        seed: A whole number from 0, which fixes the shuffles.
        progress: Whether to show progress bars.
        nouns: A dict of the words for a "job" and a "panel". Each is one word, or its singular and
            its plural, as in `{"job": "foul", "panel": ["match", "matches"]}`.
        by: The column, expression or columns that name each decision maker, for a section with each
            one's effect.

    Returns:
        The page, as a string.

    Raises:
        SpecificationError: If `result` is of another type, or another argument is at fault.
        SeqbiasError: If the `plot` extra is not installed, or `path` cannot be written.
    """
    pyplot()  # raises now if matplotlib is missing, and not after the slow checks
    asked = None if shuffle is _DEFAULT_SHUFFLES else whole_number("shuffle", shuffle, 0)
    seed = whole_number("seed", seed, 0)
    analysis = Analysis(
        result, labels, simultaneous, asked, seed, progress=progress, nouns=Nouns.of(nouns), by=by
    )
    text = written(title, analysis)
    if path is not None:
        write_whole(path, text)
    return text


def written(title: str, analysis: Analysis) -> str:
    """The page's text. The command calls this, since it has more to tell the analysis."""
    page = Page(title)
    analysis.grouped  # noqa: B018  (so that a fault in `by` is raised before the shuffles)
    for section in (findings, warnings, data, results, groups, checks, methods):
        section(page, analysis)
    return page.whole()
