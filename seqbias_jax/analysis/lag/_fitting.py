"""Solving the cells of an analysis, with all that they have in common done once."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from seqbias_jax._errors import SeqbiasError
from seqbias_jax.analysis.lag._arrays import build_arrays
from seqbias_jax.analysis.lag._matrices import Matrices
from seqbias_jax.analysis.lag._model import Model
from seqbias_jax.analysis.lag._setting import Selection, Setting
from seqbias_jax.analysis.lag._spec import Cell, Spec
from seqbias_jax.design._jobs import Jobs
from seqbias_jax.engine._problem import Root
from seqbias_jax.inference._solution import Solution

Group = list[tuple[Cell, Selection]]


class Fitted(NamedTuple):
    cell: Cell
    selection: Selection
    model: Model
    root: Root

    @property
    def solution(self) -> Solution:
        problem, basis = self.model.problem, self.model.arrays.bases["f"]
        size = problem.system.traced.sizes[problem.system.targets[0]]
        to_user = basis.to_raw if self.model.start is None else np.eye(size)
        return Solution(problem, self.root, to_user, np.arange(problem.n_units))

    @property
    def estimate(self) -> np.ndarray:
        return self.solution.estimate(self.root.theta)


def group_cells(jobs: Jobs, spec: Spec, cells: Sequence[Cell]) -> list[Group]:
    """Check every cell and find its pairs. A group's cells differ only in their outcome."""
    outcomes = list(dict.fromkeys(cell.outcome for cell in cells))
    settings = {lag: Setting(jobs, spec, lag, outcomes) for lag in {cell.lag for cell in cells}}
    groups: dict[tuple[Matrices, str], Group] = {}
    for cell in cells:
        with naming([cell], len(cells) > 1):
            selection = settings[cell.lag].select(cell)
        cell = cell._replace(outcome=settings[cell.lag].outcome(cell.outcome))
        groups.setdefault((selection.matrices, cell.effect), []).append((cell, selection))
    return list(groups.values())


def fit_group(group: Group, in_grid: bool = False) -> list[Fitted]:
    cells, matrices = [cell for cell, _ in group], group[0][1].matrices
    with naming(cells, in_grid):
        arrays = build_arrays(matrices, cells[0].effect, tuple(cell.outcome for cell in cells))
        model = Model(arrays, matrices.spec.equations)
        roots = model.solve()
    return [Fitted(*member, model, root) for member, root in zip(group, roots, strict=True)]


@contextmanager
def naming(cells: Sequence[Cell], in_grid: bool) -> Iterator[None]:
    """Say which part of a grid an error came from."""
    try:
        yield
    except SeqbiasError as error:
        if not in_grid:
            raise
        outcomes, (_, lag, effect) = ", ".join(cell.outcome for cell in cells), cells[0]
        raise type(error)(f"{error} (For {outcomes} at lag {lag}, effect '{effect}'.)") from None
