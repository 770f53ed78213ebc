"""From jobs to solved estimands, with all that several have in common done once."""

from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass

import numpy as np

from seqbias_jax._errors import SeqbiasError, SpecificationError
from seqbias_jax._keywords import Estimand
from seqbias_jax._types import NamedBlocks
from seqbias_jax.design import Pairs
from seqbias_jax.engine import Stage
from seqbias_jax.formulas import Formula, is_own_outcome
from seqbias_jax.inference import Solution
from seqbias_jax.jobs import Jobs
from seqbias_jax.lag.fitting._design import Design
from seqbias_jax.lag.fitting._estimator import Estimator, OutcomesDiffer, PairWeights
from seqbias_jax.lag.fitting._model import Model

Chosen = Mapping[Estimand, Pairs]  # the usable pairs of each
# A context for work on some estimands, which may swallow their error.
Guard = Callable[[Collection[Estimand]], AbstractContextManager[None]]


@dataclass(frozen=True)
class LagSolution(Solution):
    """The root for one estimand. `pairs` are those that were usable for it."""

    estimand: Estimand
    pairs: Pairs
    model: Model

    @property
    def design(self) -> Design:
        return self.model.design

    @property
    def shared_stages(self) -> Mapping[Stage, Hashable]:
        names = self.model.estimator.shared_blocks(self.design)
        stages = ((stage, self.model.keys[stage[0]]) for stage in self.problem.system.stages)
        return {stage: names[key] for stage, key in stages if key in names}

    @property
    def theta(self) -> NamedBlocks:
        """The root by block, on the whitened columns."""
        return self.model.theta(self.root.theta)

    @property
    def y(self) -> np.ndarray:
        """Its own outcome at every pair, as the equations saw it."""
        return self.design.y(self.estimand.outcome)

    @property
    def weights(self) -> PairWeights | None:
        """Each used pair's probabilities and weight, if there is a propensity."""
        return self.model.once("weights", lambda: self.model.estimator.weights(self))

    @property
    def influence(self) -> np.ndarray:
        """Each unit's, before any correction: units × β on the whitened columns."""
        return self.model.influence[self.design.outcomes.index(self.estimand.outcome)]

    @property
    def beta(self) -> np.ndarray:
        """β in the user's own columns."""
        return self.estimate(self.root.theta)


def choose_pairs(
    estimator: Estimator, jobs: Jobs, estimands: Sequence[Estimand], guard: Guard | None = None
) -> Chosen:
    """Check the timing of each estimand's terms, and find its usable pairs.

    The keys have their outcomes spelt as in the table. `guard` may swallow an estimand's error.
    """
    estimands = [x._replace(outcome=jobs.table.resolve(x.outcome, "`outcome=`")) for x in estimands]
    outcomes = list(dict.fromkeys(estimand.outcome for estimand in estimands))
    lags = {estimand.lag for estimand in estimands}
    pairings = {lag: estimator.options.pairing(jobs, lag, outcomes) for lag in lags}
    chosen = {}
    for estimand in estimands:
        outcome, lag, effect = estimand
        with naming([estimand], len(estimands) > 1) if guard is None else guard([estimand]):
            if is_own_outcome(jobs.table, str(jobs.decision), outcome, lag):
                raise SpecificationError(
                    f"At lag {lag}, '{jobs.decision}' would be its own outcome. Set `lag=` to "
                    f"{lag + 1} or more."
                )
            formulas, keep_missing = estimator.formulas(effect), estimator.keeps_missing_outcomes
            chosen[estimand] = pairings[lag].pairs(formulas, outcome, keep_missing)
    return chosen


def sharing_a_design(chosen: Chosen) -> list[Chosen]:
    """The estimands in groups that differ only in their outcome."""
    groups: dict[Hashable, dict[Estimand, Pairs]] = {}
    for estimand, pairs in chosen.items():
        # Estimands have one `memory` just if they use the same pairs.
        groups.setdefault((pairs.memory, estimand.effect), {})[estimand] = pairs
    return list(groups.values())


def build_design(estimator: Estimator, group: Chosen) -> Design:
    first, pairs = next(iter(group.items()))
    design = estimator.design(pairs, first.effect, tuple(estimand.outcome for estimand in group))
    # A formula that was not declared has escaped the timing rules, and may read the outcome.
    declared = [item for item in estimator.formulas(first.effect) if isinstance(item, Formula)]
    checked = {product for formula in declared for product in formula.products}
    for formula in design.formulas:
        if not checked.issuperset(formula.products):
            raise TypeError(f"{type(estimator).__name__}.formulas must list `{formula.role}=`.")
    return design


def solve_design(estimator: Estimator, design: Design, group: Chosen) -> list[LagSolution]:
    model = Model(estimator, design)
    problem, to_user = model.problem, design.bases["f"].to_raw
    if (size := len(estimator.terms(design))) != len(to_user):  # a user's own β has no columns
        to_user = np.eye(size)
    return [
        LagSolution(problem, root, to_user, np.arange(problem.n_units), estimand, pairs, model)
        for (estimand, pairs), root in zip(group.items(), model.roots, strict=True)
    ]


def solve_group(estimator: Estimator, group: Chosen) -> list[list[LagSolution]]:
    """The solutions of a group from `sharing_a_design`, in a list for each design that it took."""
    try:
        return [solve_design(estimator, build_design(estimator, group), group)]
    except OutcomesDiffer:
        alone = [{estimand: pairs} for estimand, pairs in group.items()]
        return [solutions for each in alone for solutions in solve_group(estimator, each)]


def solve_estimands(
    estimator: Estimator, jobs: Jobs, estimands: Sequence[Estimand]
) -> list[LagSolution]:
    """All the steps, for a fit that is made again: after loading it, or on shuffled jobs."""
    chosen = choose_pairs(estimator, jobs, estimands)
    solved = {
        solution.estimand: solution
        for group in sharing_a_design(chosen)
        for solutions in solve_group(estimator, group)
        for solution in solutions
    }
    return [solved[estimand] for estimand in chosen]


@contextmanager
def naming(estimands: Collection[Estimand], in_grid: bool) -> Iterator[None]:
    """Say which part of a grid an error came from."""
    try:
        yield
    except SeqbiasError as error:
        if not in_grid:
            raise
        outcomes = ", ".join(estimand.outcome for estimand in estimands)
        _, lag, effect = next(iter(estimands))
        raise type(error)(f"{error} (For {outcomes} at lag {lag}, effect '{effect}'.)") from None
