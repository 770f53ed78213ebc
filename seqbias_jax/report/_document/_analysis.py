"""All that a report shows, worked out before any of it is written."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import pandas as pd

from seqbias_jax._errors import SeqbiasError, collected_warnings
from seqbias_jax.lag import (
    Cell,
    Diagnostics,
    Failure,
    LagResult,
    Sensitivity,
    SharedCauseTest,
    ShuffleTest,
    cells_of,
    failures_of,
    grid_of,
    least_adjusted_p,
)
from seqbias_jax.report._labels import Labels
from seqbias_jax.report._rows import words_for

LEVEL = 0.05  # of the report's tests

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
    comparison: Attempt[SharedCauseTest]
    sensitivity: Attempt[Sensitivity]
    shuffle: pd.DataFrame | None = None  # its rows of the shuffle test


@dataclass(eq=False)
class Analysis:
    """A result and the settings of its report. Each check is made when it is first wanted."""

    result: LagResult
    labels: Mapping[str, str] | None = None
    simultaneous: bool = False
    shuffles: int = 199
    seed: int = 0
    window: int | None = None  # of the test for a shared cause
    progress: bool = True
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
    def owners(self) -> list[Cell]:
        """The cell of each row of `tidy`."""
        return [cell for cell in self.cells for _ in cell.terms]

    @cached_property
    def words(self) -> Labels:
        return words_for(self.result, self.labels)

    @cached_property
    def adjusted(self) -> pd.DataFrame:
        """`tidy`, allowing for all the parameters at once, which takes a simulation."""
        return self.result.tidy(simultaneous=True)

    def rows_of(self, cell: Cell) -> pd.DataFrame:
        """A cell's rows of `tidy`, adjusted for the whole grid if that was asked for."""
        table = self.adjusted if self.simultaneous else self.result.tidy()
        return table[[owner == cell for owner in self.owners]]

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
    def shuffle(self) -> Attempt[ShuffleTest]:
        later = [cell for cell in self.main if cell.estimand.lag]
        if not self.shuffles or not later:
            return Attempt()

        def test() -> ShuffleTest:
            grid = grid_of([cell.fit for cell in later])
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
            cell.fit.diagnostics(),
            self._comparison(cell),
            self._attempt([cell], lambda: cell.fit.sensitivity([0.0])),
            rows,
        )

    def _comparison(self, cell: Cell) -> Attempt[SharedCauseTest]:
        return self._attempt([cell], lambda: cell.fit.shared_cause_test(self.window))

    def differs_within_panels(self, cell: Cell) -> bool:
        """The test for a shared cause on a moderated fit; True if it cannot be made."""
        test = self._comparison(cell).value
        return test is None or least_adjusted_p(test) < LEVEL

    def _attempt(self, cells: Sequence[Cell], check: Callable[[], T]) -> Attempt[T]:
        """A check that cannot be made is reported, and costs the report nothing else."""
        with collected_warnings() as said:
            try:
                return Attempt(check())
            except SeqbiasError as error:
                return Attempt(reason=str(error))
            finally:
                for message in said:
                    self.check_warnings.setdefault(message, []).extend(cells)

    def name(self, cell: Cell) -> str:
        """What tells a cell from the others."""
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
