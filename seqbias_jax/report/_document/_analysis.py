"""All that a report shows, worked out before any of it is written."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import compress
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from seqbias_jax._errors import SeqbiasError, collected_warnings
from seqbias_jax._types import ColumnNames
from seqbias_jax.jobs import group_panels
from seqbias_jax.lag import (
    LEVEL,
    Cell,
    Comparison,
    Diagnostics,
    Failure,
    GroupEffects,
    LagResult,
    Sensitivity,
    SharedCauseTest,
    ShuffleTest,
    as_result,
    cells_of,
    compare_silently,
    compared_fits,
    compared_terms,
    comparison_warnings,
    failures_of,
    grid_of,
)
from seqbias_jax.report._labels import Labels, Nouns

SHUFFLES = 199

T = TypeVar("T")


class Attempt(NamedTuple, Generic[T]):
    """What a check gave, or else why it could not be made."""

    value: T | None = None
    reason: str = ""


class Question(NamedTuple):
    """An outcome at a lag, which several effect models may answer."""

    outcome: str
    lag: int


def question_of(cell: Cell | Failure) -> Question:
    return Question(cell.estimand.outcome, cell.estimand.lag)


@dataclass(frozen=True, eq=False)
class Checked:
    """One question, by its simplest effect model, with every check on it."""

    cell: Cell
    diagnostics: Diagnostics
    sensitivity: Attempt[Sensitivity]
    shuffle: pd.DataFrame | None = None  # its rows of the shuffle test


class Grouped(NamedTuple):
    """Each decision maker's effect on one question."""

    cell: Cell
    source: Cell | None  # the fit that gave it, which allows for a shared cause
    effects: Attempt[GroupEffects]


@dataclass(eq=False)
class Analysis:
    """A result and the settings of its report. Each check is made when it is first wanted."""

    result: LagResult
    labels: Mapping[str, str] | None = None
    simultaneous: bool = False
    shuffles_asked: int | None = None
    seed: int = 0
    window: int | None = None  # of the test for a shared cause
    progress: bool = True
    nouns: Nouns = field(default_factory=Nouns)
    by: ColumnNames | None = None  # of the decision makers
    # What only the command knows: its choice of propensity, the file and its warnings.
    selection: pd.DataFrame | None = None
    record: Mapping[str, str] = field(default_factory=dict)
    file_warnings: Sequence[str] = ()
    # What the checks warned of, with the cells that each warning concerns.
    check_warnings: dict[str, list[Cell]] = field(default_factory=dict, init=False)

    @cached_property
    def cells(self) -> list[Cell]:
        return cells_of(self.result)

    def cells_for(self, question: Question) -> list[Cell]:
        return [cell for cell in self.cells if question_of(cell) == question]

    @cached_property
    def row_cells(self) -> list[Cell]:
        """The cell of each row of `tidy`."""
        return [cell for cell in self.cells for _ in cell.terms]

    @cached_property
    def words(self) -> Labels:
        return Labels(self.labels, {cell.estimand.lag for cell in self.cells}, self.nouns)

    def say(self, text: str, *verbatim: object) -> str:
        """Our text in the reader's nouns."""
        return self.nouns.say(text, *verbatim)

    @property
    def interval_name(self) -> str:
        return "simultaneous 95% CI" if self.simultaneous else "95% CI"

    @cached_property
    def adjusted(self) -> pd.DataFrame:
        """`tidy(simultaneous=True)`, which is cached because it takes a simulation."""
        return self.result.tidy(simultaneous=True)

    def rows_of(self, cell: Cell) -> pd.DataFrame:
        """A cell's rows of `tidy`, adjusted for the whole grid if that was asked for."""
        table = self.adjusted if self.simultaneous else self.result.tidy()
        return table[[owner == cell for owner in self.row_cells]]

    @property
    def failures(self) -> list[Failure]:
        return failures_of(self.result)

    @cached_property
    def main(self) -> list[Cell]:
        """For each question, the average effect if it was fitted, or else the first."""
        by_question: dict[Question, Cell] = {}
        for cell in self.cells:
            if question_of(cell) not in by_question or cell.is_average:
                by_question[question_of(cell)] = cell
        return list(by_question.values())

    @cached_property
    def moderators_that_matter(self) -> list[Cell]:
        """The cells with a clear slope, allowing for the number of parameters."""
        if all(len(cell.terms) == 1 for cell in self.cells):
            return []
        clear = (self.adjusted["term"] != "Intercept") & (self.adjusted["p_value"] < LEVEL)
        # Without an intercept, a term is a level's own effect and not a slope.
        cells = (cell for cell in compress(self.row_cells, clear) if "Intercept" in cell.terms)
        return list(dict.fromkeys(cells))

    @property
    def shuffles(self) -> int:
        """How many to make. A drift fit is slow to repeat, so by default it gets none."""
        if self.shuffles_asked is not None:
            return self.shuffles_asked
        return 0 if self.cells[0].family == "drift" else SHUFFLES

    @cached_property
    def shuffle(self) -> Attempt[ShuffleTest]:
        later = [cell for cell in self.main if cell.estimand.lag]
        if not self.shuffles or not later:
            return Attempt()

        def test() -> ShuffleTest:
            grid = grid_of(later)
            return grid.shuffle_test(self.shuffles, seed=self.seed, progress=self.progress)

        return self._attempt(later, test)

    @cached_property
    def checked(self) -> list[Checked]:
        return [self._check(cell) for cell in self.main]

    def _check(self, cell: Cell) -> Checked:
        outcome, lag = question_of(cell)
        rows = None
        if self.shuffle.value is not None and lag:
            table = self.shuffle.value.tidy()
            rows = table[(table["outcome"] == outcome) & (table["lag"] == lag)]
        return Checked(
            cell,
            as_result(cell).diagnostics(),
            self._attempt([cell], lambda: as_result(cell).sensitivity([0.0])),
            rows,
        )

    @cached_property
    def tested(self) -> list[Cell]:
        """The cells that the findings speak of."""
        return list(dict.fromkeys([*self.main, *self.moderators_that_matter]))

    @cached_property
    def test(self) -> Attempt[SharedCauseTest]:
        """One test for a shared cause on all the `tested` cells, so that their fits share work."""
        grid = grid_of(self.tested)
        return self._attempt(
            self.tested, lambda: compare_silently(grid, self.window, progress=self.progress)
        )

    @cached_property
    def comparison_warnings(self) -> dict[str, list[Cell]]:
        """The warnings of the test's fits that are shown, with the cells that each concerns."""
        by_message = (
            {}
            if self.test.value is None
            else comparison_warnings(self.test.value, include_unused=False)
        )
        return {
            note: [cell for cell in self.tested if cell.estimand in estimands]
            for note, estimands in by_message.items()
        }

    @cached_property
    def _comparisons(self) -> dict[Cell, list[Comparison]]:
        if self.test.value is None:
            return {}
        count = sum(len(cell.terms) for cell in self.main)
        terms = iter(compared_terms(self.test.value))
        comparisons = {}
        for cell in self.tested:
            plain, shown = as_result(cell).tidy(), self.rows_of(cell)
            widths = [(x["conf_high"] - x["conf_low"]).to_numpy() for x in (plain, shown)]
            widenings = np.divide(widths[1], widths[0], np.ones(len(plain)), where=widths[0] > 0)
            comparisons[cell] = [
                replace(next(terms).comparison, differ_level=LEVEL / count, widening=widening)
                for widening in widenings
            ]
        return comparisons

    def comparisons(self, cell: Cell) -> list[Comparison]:
        """For each term, allowing for the report's number of them. Empty if there is no test."""
        return self._comparisons.get(cell, [])

    def comparison_cell(self, name: str, cell: Cell) -> Cell | None:
        """The test's fit of a cell by one of its estimators, if some term of that applies."""
        estimates = (x for comparison in self.comparisons(cell) for x in comparison.applying)
        if self.test.value is None or name not in {estimate.name for estimate in estimates}:
            return None
        cells = cells_of(compared_fits(self.test.value)[name])
        return next(each for each in cells if each.estimand == cell.estimand)

    def is_shown(self, cell: Cell) -> bool:
        """Whether the findings may give a fit's own numbers: all its terms must apply."""
        estimates = (x for comparison in self.comparisons(cell) for x in comparison.estimates)
        is_adjusted = cell.family != "pooled"
        is_unused = is_adjusted and any(x.reason for x in estimates if x.name == cell.family)
        return cell.applies and not is_unused

    def fit_that_applies(self, cell: Cell, estimators: Sequence[str]) -> Cell | None:
        """The test's fit of a cell by the first of these estimators of which every term applies."""
        for name in estimators:
            applying = [{x.name for x in each.applying} for each in self.comparisons(cell)]
            if applying and all(name in names for names in applying):
                return self.comparison_cell(name, cell)
        return None

    @cached_property
    def by_columns(self) -> list[str]:
        """The columns that `by` names. A fault in it is raised, and not written in the report."""
        return [] if self.by is None else group_panels(self.cells[0].jobs, self.by).names

    @cached_property
    def grouped(self) -> list[Grouped]:
        return [self._group(cell) for cell in self.main] if self.by_columns else []

    def _group(self, cell: Cell) -> Grouped:
        """Group effects from the main fit if it can, or else the drift or within-panel refit."""
        source: Cell | None = cell
        if cell.family == "pooled" or not self.is_shown(cell):
            source = self.fit_that_applies(cell, ("drift", "within-panel"))
        if source is None:
            reason = "It needs a drift or within-panel estimate that applies, and there is none."
            if self.test.value is None:
                reason = "It needs the drift or the within-panel estimator as the main one."
            return Grouped(cell, None, Attempt(reason=reason))
        effects = self._attempt([cell], partial(as_result(source).effect_by, self.by_columns))
        return Grouped(cell, source, effects)

    def _attempt(self, cells: Sequence[Cell], check: Callable[[], T]) -> Attempt[T]:
        """Run a check and collect its warnings. If it fails, keep the reason for the report."""
        with collected_warnings() as said:
            try:
                return Attempt(check())
            except SeqbiasError as error:
                return Attempt(reason=str(error))
            finally:
                for message in said:
                    self.check_warnings.setdefault(message, []).extend(cells)

    def name(self, cell: Cell) -> str:
        """A cell's outcome, with the lag and moderators that tell it from the others."""
        name = self.name_of(question_of(cell))
        moderators = self.words.formula(cell.estimand.effect)
        return f"{name}, by {moderators}" if moderators else name

    def name_of(self, question: Question) -> str:
        lags = {cell.estimand.lag for cell in self.cells}
        lags |= {failure.estimand.lag for failure in self.failures}
        name = self.words.column(question.outcome)
        return f"{name} at lag {question.lag}" if len(lags) > 1 else name

    @property
    def decision(self) -> str:
        """The decision in words, with its treated level unless that goes without saying."""
        facts = self.cells[0].facts
        name, level = facts.decision, facts.treated
        label = self.words.given(name)
        is_yes = level.casefold() in ("1", "true", "yes")
        if is_yes and (label or not name.isidentifier()):
            return self.words.column(name)
        return f"{label} ({level})" if label else f"{self.words.column(name)} = {level}"
