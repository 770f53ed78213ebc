"""Each warning once, with the fits that it concerns."""

import difflib
import re
from collections.abc import Iterator, Sequence

from seqbias_jax.lag import Cell, history_remark
from seqbias_jax.report._document._advice import has_advice
from seqbias_jax.report._document._analysis import Analysis, question_of
from seqbias_jax.report._document._html import Page
from seqbias_jax.report._labels import in_words

_MOST_NAMED = 6  # fits, in the title of a warning
_NEAR = 0.8  # difflib's likeness, from which a label's key is taken for a slip


def warnings(page: Page, analysis: Analysis) -> None:
    # The findings come first in a report, so the checks have added their warnings by now.
    concerned: dict[str, list[Cell]] = {}
    for cell in analysis.cells:
        for note in (*cell.warnings, *_advice(analysis, cell)):
            concerned.setdefault(note, []).append(cell)
    groups = {"Reading the data": [x for x in analysis.file_warnings if _matters(analysis, x)]}
    for note, cells in (concerned | analysis.check_warnings | analysis.doubts_of_rivals).items():
        title = _whose(analysis, list(dict.fromkeys(cells)))
        groups.setdefault(title, []).append(_reworded(analysis, note))
    for failure in analysis.failures:
        if has_advice(failure.reason):
            title = f"Not fitted: {analysis.name_of(question_of(failure))}"
            if (reason := analysis.say(failure.reason)) not in groups.setdefault(title, []):
                groups[title].append(reason)
    groups["Labels"] = list(_misspelt_labels(analysis))
    if any(groups.values()):
        page.heading("Warnings")
        page.grouped({title: notes for title, notes in groups.items() if notes})


def _advice(analysis: Analysis, cell: Cell) -> Iterator[str]:
    """The notes of a fit's summary that ask for something to be done."""
    yield from (f"{label}: {text}." for label, text in cell.facts.job_facts if has_advice(text))
    drift = analysis.rival_cell("drift", cell)
    yield from history_remark(cell.facts, tested=drift is not None)
    if drift is not None and drift != cell:
        yield from (f"In the drift fit: {note}" for note in history_remark(drift.facts))


def _reworded(analysis: Analysis, message: str) -> str:
    """With the effect's terms and our nouns in the reader's words."""
    for term in {term for cell in analysis.cells for term in cell.terms}:
        message = message.replace(f"'{term}'", f"'{analysis.words.term(term)}'")
    return analysis.say(message)


def _misspelt_labels(analysis: Analysis) -> Iterator[str]:
    """A label for no column is harmless, unless it was meant for one that was used."""
    table = analysis.cells[0].jobs.table
    unlabelled = [name for name in table.extract().columns if not analysis.words.given(name)]
    for name in analysis.labels or ():
        near = difflib.get_close_matches(name, unlabelled, n=1, cutoff=_NEAR)
        if near and name.isidentifier() and name not in table:
            yield f"There is a label for '{name}', which is not a column. Did you mean '{near[0]}'?"


def _matters(analysis: Analysis, message: str) -> bool:
    """False for a warning about a column that the analysis did not read."""
    table = analysis.cells[0].jobs.table
    named = set(re.findall(r"[Cc]olumn '(.*?)'(?!\w)", message)) & set(table.names)
    return not named or not named.isdisjoint(table.extract().columns)


def _whose(analysis: Analysis, cells: Sequence[Cell]) -> str:
    if len(cells) == len(analysis.cells):
        return "All fits" if len(cells) > 1 else "This fit"
    outcomes = dict.fromkeys(cell.estimand.outcome for cell in cells)
    if sum(cell.estimand.outcome in outcomes for cell in analysis.cells) == len(cells):
        return f"All fits of {in_words(map(analysis.words.column, outcomes))}"
    names = [analysis.name(cell) for cell in cells[:_MOST_NAMED]]
    if len(cells) > _MOST_NAMED:
        names.append(f"and {len(cells) - _MOST_NAMED} more")
    return "; ".join(names)
