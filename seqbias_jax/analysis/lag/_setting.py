"""One lag's view of the jobs: the timing rules, and the pairs that each fit can use."""

import hashlib
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from seqbias_jax._errors import SpecificationError
from seqbias_jax.analysis.lag._matrices import Matrices
from seqbias_jax.analysis.lag._spec import Cell, Spec
from seqbias_jax.design._evaluate import Evaluator
from seqbias_jax.design._formula import Expression, Formula, column_at
from seqbias_jax.design._jobs import Jobs
from seqbias_jax.design._pairs import all_units, make_pairs, usable_pairs
from seqbias_jax.design._timing import check_timing

Item = Formula | Expression


class Selection(NamedTuple):
    """The pairs of one fit, and what the summary says about them."""

    matrices: Matrices
    dropped: dict[str, int]
    following: tuple[str, ...]  # terms that come after the decision
    notes: list[str]


class Setting:
    """`outcomes` are all the outcomes of a grid: each is a result that the others may not read."""

    def __init__(self, jobs: Jobs, spec: Spec, lag: int, outcomes: Sequence[str] = ()) -> None:
        self.jobs, self.spec, self.lag = jobs, spec, lag
        self.gather = spec.placement.gather
        self.evaluator = Evaluator(jobs, lag=lag, functions=spec.functions, gather=self.gather)
        self._results = [jobs.table.resolve(name, "`after_decision=`") for name in spec.results]
        self._results += [name for name in map(self.outcome, outcomes) if name != jobs.decision]
        self._gaps: dict[Item, dict[str, np.ndarray]] = {}
        self._timing: dict[tuple[Item, str | None], tuple[str, ...]] = {}
        self._matrices: dict[tuple[bytes, ...], Matrices] = {}

    def outcome(self, name: str) -> str:
        return self.jobs.table.resolve(name, "`outcome=`")

    @cached_property
    def units(self) -> tuple[pd.Index, np.ndarray]:
        return all_units(self.jobs, self.gather)

    def select(self, cell: Cell, extra: Sequence[Item] = (), unobserved: bool = False) -> Selection:
        """`extra` items obey the same rules. `unobserved` keeps pairs whose outcome is missing."""
        spec, outcome = self.spec, self.outcome(cell.outcome)
        if outcome == self.jobs.decision and not self.lag:
            raise SpecificationError(
                f"At lag 0, '{outcome}' would be its own outcome. Set `lag=` to 1 or more."
            )
        models = [
            spec.formula(spec.baseline, "baseline"),
            spec.formula(cell.effect, "effect"),
            spec.probability("propensity"),
            spec.probability("numerator"),
            spec.formula(spec.variance, "variance"),
            *extra,
        ]
        items = [model for model in models if isinstance(model, Formula | Expression)]
        return self.pairs_for(items, outcome, unobserved)

    def pairs_for(
        self, items: Sequence[Item], outcome: str | None = None, unobserved: bool = False
    ) -> Selection:
        spec, jobs, eligible = self.spec, self.jobs, None
        assert jobs.decision is not None
        condition = [] if spec.eligible is None else [spec.expression(spec.eligible, "eligible")]
        items = [*items, *condition]
        following = [term for item in items for term in self.check(item, outcome)]
        if condition:
            eligible = self.evaluator.condition(condition[0])
        items.append(column_at(jobs.decision, 0))
        if outcome is not None and not unobserved:
            items.append(column_at(outcome, self.lag))
        for item in items:
            if item not in self._gaps:
                self._gaps[item] = self.evaluator.gaps(item)
        gaps, strict = [self._gaps[item] for item in items], spec.missing == "raise"
        mask, dropped, notes = usable_pairs(jobs, self.lag, eligible, gaps, strict, self.gather)
        key = tuple(self.gather(hashlib.sha256(np.packbits(mask).tobytes()).digest()))
        if key not in self._matrices:
            pairs = make_pairs(jobs, self.lag, mask, self.units[1], self.gather)
            ids = self.units[0][pairs.units]
            self._matrices[key] = Matrices(jobs, spec, self.lag, self.evaluator, pairs, ids)
        return Selection(self._matrices[key], dropped, tuple(dict.fromkeys(following)), notes)

    def check(self, item: Item, outcome: str | None) -> tuple[str, ...]:
        """Apply the timing rules, and return the terms that follow the decision."""
        if (item, outcome) not in self._timing:
            self._timing[item, outcome] = check_timing(
                item,
                resolve=lambda name: self.jobs.table.resolve(name, f"`{item.role}=`"),
                lag=self.lag,
                decision=self.spec.decision,
                outcome=outcome,
                results=self._results,
            )
        return self._timing[item, outcome]
