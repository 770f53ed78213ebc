"""An estimator that compares jobs only within their panel, and so allows each its own level.

With x = [g; A·f], θ = (α, β) solves Σ ω·z·(y* − x*′θ) = 0. A star takes off the mean of the panel's
later pairs, which removes its level. z takes off the mean of the earlier ones, so that it holds
nothing that the residual's errors could have moved. docs/within-panel.md has the details.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from seqbias_jax._errors import listing
from seqbias_jax._runtime.processes import total
from seqbias_jax._types import NamedBlocks
from seqbias_jax.design import Pairs
from seqbias_jax.equations import Pair
from seqbias_jax.lag.checks import (
    FOR_STREAKS,
    HINT,
    association,
    left_out_by_other_jobs,
    next_earlier_decision,
)
from seqbias_jax.lag.estimators.within._design import (
    baseline_within,
    check_instruments,
    effect_within,
    matrix_keys,
    outcomes_within,
)
from seqbias_jax.lag.estimators.within._limits import why_inapplicable
from seqbias_jax.lag.estimators.within._neighbours import Neighbours
from seqbias_jax.lag.fitting import (
    Description,
    Design,
    Estimator,
    Facts,
    Findings,
    LagSolution,
    LinearWeights,
    Options,
    PairEquations,
    with_columns,
)


def within_panel_equations(theta: NamedBlocks, pair: Pair) -> NamedBlocks:
    """Every array already holds its factor √ω. There is no g if the panels absorb all of it."""
    residual = pair["y"] - pair["f"] @ theta["beta"]
    if "g" not in pair:
        return {"beta": residual * pair["z_f"]}
    residual -= pair["g"] @ theta["alpha"]
    return {"alpha": residual * pair["z_g"], "beta": residual * pair["z_f"]}


class _EarlierDecision(NamedTuple):
    """The nearest decision that no model holds."""

    back: int  # how many jobs earlier it is
    instrument: np.ndarray  # for each pair


class _WithinDescription(Description):
    """What is said of the within-panel estimator."""

    method = (
        "an estimator that takes each pair's deviation from the later pairs of its panel, and uses "
        "its deviation from the earlier ones as an instrument. It is an addition to the lag-effect "
        "method"
    )

    def population(self, facts: Facts, options: Options) -> str:
        return (
            "Each pair is compared only with others in its own panel, so the average is over "
            "panels in which the decision varies."
        )

    def assumptions(self, facts: Facts, options: Options) -> list[str]:
        sentences = [
            "Each panel may have an unrecorded level of its own, which is constant or wanders as "
            "a random walk.",
            "Given that level, the baseline and effect models are right, and the baseline holds "
            "any earlier decisions that still matter. There is no propensity model, so this "
            "estimator is not doubly robust.",
            "Decisions and outcomes do not decide when a panel ends, or which pairs are used.",
        ]
        if steps := facts.estimator_facts.own_instruments:
            sentences.append(
                f"The terms {listing(steps)} change as a step or a slow drift, so they are assumed "
                "not to depend on earlier decisions."
            )
        return sentences

    def why_not_comparable(self, options: Options) -> str:
        return ""

    def notes(self, facts: Facts, options: Options) -> list[str]:
        return ["Assumed: " + " ".join(self.assumptions(facts, options))]

    def summary_facts(self, facts: Facts, options: Options) -> list[tuple[str, str]]:
        window = options.window
        reach = "the whole panel" if window is None else f"{window:,} jobs on each side"
        return [("Window", reach)]


@dataclass(frozen=True, eq=False)
class WithinPanel(Estimator):
    """It has no propensity model, and uses only the pairs with a neighbour on each side."""

    name = "within-panel"
    description = _WithinDescription
    accepts = ("window",)
    allows_for_levels = True
    shares_programs = True
    names_redundant_columns: bool = True  # False where the library wrote the baseline

    def design(self, pairs: Pairs, effect: str, outcomes: tuple[str, ...]) -> Design:
        neighbours = self._neighbours(pairs)
        design = Design.begin(self.options, pairs, effect, outcomes, neighbours.inner)
        design.left_out["no neighbour on one side"] = pairs.count - design.pairs.count
        design.rows = {}  # the decision enters through A·f
        design.y_by_outcome = outcomes_within(design, pairs, neighbours)
        baseline = pairs.columns(self.options.baseline_formula).columns
        design.covariates += baseline
        columns = with_columns(baseline, design.effect.columns)
        key = "within", outcomes, *(column.key for column in columns)
        g = pairs.once(key, lambda: baseline_within(design, pairs, neighbours, columns))
        if g is not None:
            g.put_in(design, "g")
            design.facts = replace(design.facts, own_instruments=g.own_instruments)
        effect_within(design, pairs, neighbours).put_in(design, "f")
        if self.names_redundant_columns:
            design.note_dropped({"g": "baseline"}, silent=columns[len(baseline) :])
        check_instruments(design)
        return design

    def _neighbours(self, pairs: Pairs) -> Neighbours:
        return pairs.once("neighbours", lambda: Neighbours.of(pairs, self.options.window))

    def start(self, design: Design, y: np.ndarray) -> NamedBlocks:
        bases = {"alpha": design.bases.get("g"), "beta": design.bases["f"]}
        return {block: np.zeros(len(basis.columns)) for block, basis in bases.items() if basis}

    def equations(self, design: Design) -> PairEquations:
        return within_panel_equations

    def linear_weights(self, solution: LagSolution) -> LinearWeights:
        """The instruments times β's rows of −B⁻¹, which needs no pass."""
        design, n_f = solution.design, len(solution.to_user)
        [inverse] = solution.root.inverses
        rows = -solution.to_user @ inverse[-n_f:]
        weights = design.real("z_f") @ rows[:, -n_f:].T
        if "g" in design.bases:
            weights += design.real("z_g") @ rows[:, :-n_f].T
        return LinearWeights(weights, self._neighbours(solution.pairs).root_weight ** 2)

    def residuals(self, solution: LagSolution) -> np.ndarray:
        blocks = zip(matrix_keys(solution.design), solution.root.theta, strict=True)
        return solution.y - sum(solution.design.real(key) @ block for key, block in blocks)

    def examine(self, solution: LagSolution) -> Findings:
        design = solution.design
        if reason := why_inapplicable(self.options, design.pairs.jobs, solution.estimand.outcome):
            advice = "The drift estimator allows for that (`estimator=` 'drift')."
            if left_out_by_other_jobs(design.pairs.jobs):
                advice = f"The drift estimator is biased by that too. {FOR_STREAKS}"
            elif solution.pairs.timing.results:
                advice = "No estimator allows for choosing by a result that follows the decision."
            warning = (
                f"The within-panel estimator does not apply, and may be badly biased: {reason}. "
                + advice
            )
            return Findings(replace(design.facts, inapplicable=reason), [warning])
        return Findings(replace(design.facts, omitted_history=self._omitted_history(solution)))

    def _omitted_history(self, solution: LagSolution) -> int:
        design = solution.design
        earlier = solution.model.once("history", lambda: self._earlier_decision(solution))
        if earlier is None:
            return 0
        residual = self.residuals(solution)
        panel = design.pairs.jobs.panel[design.pairs.first]
        return earlier.back if abs(association(earlier.instrument, residual, panel)) > HINT else 0

    def _earlier_decision(self, solution: LagSolution) -> _EarlierDecision | None:
        design = solution.design
        if (nearest := next_earlier_decision(design, solution.pairs)) is None:
            return None
        back, decisions = nearest
        instrument, _ = self._neighbours(solution.pairs).deviations(decisions)
        x = np.hstack([design.real(key) for key in matrix_keys(design)])
        z = np.hstack([design.real(f"z_{key}") for key in matrix_keys(design)])
        # Project it off z, so that error in the fitted θ has no first-order effect on the score.
        on_z = np.linalg.solve(total(x.T @ z), total(instrument @ x))
        return _EarlierDecision(back, instrument - z @ on_z)
