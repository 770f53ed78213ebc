"""The drift estimator, as shared code sees it."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from seqbias_jax._errors import SpecificationError, listing
from seqbias_jax._types import NamedBlocks, PyTree
from seqbias_jax.design import Pairs
from seqbias_jax.engine import Problem, standard_errors
from seqbias_jax.equations import Pair, drift_equations
from seqbias_jax.inference import Wald
from seqbias_jax.lag.estimators.drift._design import DriftDesign, Extension
from seqbias_jax.lag.estimators.drift._state import STATE_NAMES, fitted_state
from seqbias_jax.lag.estimators.drift._words import DriftDescription, not_applying, state_facts
from seqbias_jax.lag.fitting import (
    Design,
    Estimator,
    Findings,
    LagSolution,
    LinearWeights,
    Model,
    PairEquations,
    SolvedBlock,
)

_MOVED = 0.01  # the P under which an earlier decision is said to move β
_MOST_BIAS = 1.0  # standard errors


def _equations(theta: NamedBlocks, panel: Pair) -> NamedBlocks:
    return drift_equations(theta, panel, panel["mask"])


@dataclass(frozen=True, eq=False)
class Drift(Estimator):
    """Its equations take a whole panel, where the other estimators' take a pair."""

    name = "drift"
    description = DriftDescription
    accepts = ()
    allows_for_levels = True
    names_redundant_columns: bool = True  # False where the library wrote the baseline

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.options.distributed:
            raise SpecificationError(
                "The drift estimator runs in one process. Fit without `distributed=`; `devices=` "
                "and `device_memory=` work with it."
            )

    def design(self, pairs: Pairs, effect: str, outcomes: tuple[str, ...]) -> DriftDesign:
        begun = Design.begin(self.options, pairs, effect, outcomes)
        state = fitted_state(self.options, pairs)
        begun.facts = replace(begun.facts, state=state_facts(state))
        return DriftDesign.of(begun, state, self.names_redundant_columns)

    def start(self, design: Design, y: np.ndarray) -> NamedBlocks:
        matrices = {block: design.multiplies[block] for block in ("alpha", "gamma", "beta")}
        zeros = {block: np.zeros(len(design.bases[key].columns)) for block, key in matrices.items()}
        return _drift_design(design).state.theta | zeros

    def equations(self, design: Design) -> PairEquations:
        return _equations

    def problem(self, design: Design, start: NamedBlocks, labels: Sequence[str]) -> Problem:
        design = _drift_design(design)
        return design.state.panels.problem(
            _equations,
            start,
            design.padded,
            design.runtime_constants,
            self.options.placement,
            labels,
        )

    def solved_blocks(self, design: Design) -> dict[str, SolvedBlock]:
        state = _drift_design(design).state
        return {block: SolvedBlock(value, state.inverse) for block, value in state.theta.items()}

    def shared_blocks(self, design: Design) -> dict[str, Hashable]:
        return {"eta": _drift_design(design).state}

    def labels(self, design: Design, block: str, value: PyTree) -> list[str]:
        if block == "state":
            return [f"state[{name}]" for name in STATE_NAMES]
        return super().labels(design, block, value)

    def linear_weights(self, solution: LagSolution) -> LinearWeights:
        """By Frisch and Waugh, β is the regression of y on what the other columns leave of A·f."""
        surprises = _drift_design(solution.design).surprises
        to_terms = np.linalg.solve(surprises.T @ surprises, solution.to_user.T)
        return LinearWeights(surprises @ to_terms, np.ones(len(surprises)))

    def residuals(self, solution: LagSolution) -> np.ndarray:
        design = _drift_design(solution.design)
        unexplained = design.unexplained[:, design.outcomes.index(solution.estimand.outcome)]
        return unexplained - design.surprises @ solution.theta["beta"]

    def examine(self, solution: LagSolution) -> Findings:
        design = _drift_design(solution.design)
        if design.facts.inapplicable:
            return Findings(design.facts)
        if terms := self._biased_by(solution):
            reason = (
                f"it adjusts for running means of {listing(terms)}, which hold earlier decisions"
            )
            advice = "Leave that out of `baseline=`, or use the within-panel estimator."
            facts = replace(design.facts, inapplicable=reason)
            return Findings(facts, [not_applying(reason, advice)])
        if design.extension is None or not self._moves_when_extended(solution, design.extension):
            return Findings(design.facts)
        return Findings(replace(design.facts, omitted_history=design.extension.back))

    def _biased_by(self, solution: LagSolution) -> list[str]:
        """The covariates whose running means bring earlier decisions into β, if that matters.

        Step 2 takes those decisions off the outcome with the rest of each mean, and so makes a
        lingering effect that no formula holds. The linear weights give what that does to β.
        """
        design = _drift_design(solution.design)
        if not design.state.carried:
            return []
        g, weights = design.bases["g"], self.linear_weights(solution).of_terms
        coefficients = dict(zip(g.columns, g.to_raw @ solution.theta["alpha"], strict=True))
        errors = standard_errors(solution.influence @ solution.to_user.T)
        by_term: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(len(errors)))
        for term, mean, values, response in design.state.carried:
            size = coefficients.get(mean, 0.0) * response
            by_term[term] += size * (values[design.pairs.first] @ weights) / errors
        if np.abs(sum(by_term.values())).max() < _MOST_BIAS:
            return []
        sizes = {term: np.abs(bias).max() for term, bias in by_term.items()}
        return [term for term, size in sizes.items() if size >= max(sizes.values()) / 2]

    def _moves_when_extended(self, solution: LagSolution, extension: Extension) -> bool:
        """Whether β changes, beyond chance, once step 2 also holds the next earlier decision."""
        design = solution.design
        extended = replace(design, bases=design.bases | {"g": extension.basis})
        model = solution.model.once("extended", lambda: Model(self, extended))
        place = design.outcomes.index(solution.estimand.outcome)
        beta, of_refit = model.theta(model.roots[place].theta)["beta"], model.influence[place]
        df = len(solution.pairs.unit_ids) - len(beta)
        change = Wald(beta - solution.theta["beta"], of_refit - solution.influence, df)
        return bool(change.mapped(solution.to_user).pvalues().min() < _MOVED / len(beta))


def _drift_design(design: Design) -> DriftDesign:
    assert isinstance(design, DriftDesign)
    return design
