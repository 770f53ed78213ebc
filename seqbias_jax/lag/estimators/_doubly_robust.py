"""What the paper's estimators share: a propensity, a baseline that holds q·f, and U_stacked."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from seqbias_jax._errors import DataError, SeqbiasError, SpecificationError
from seqbias_jax._processes import total
from seqbias_jax.design import Pairs
from seqbias_jax.engine import Constants, Stage, Status, TracedSystem, Unsolved, resized
from seqbias_jax.equations import LagEquations
from seqbias_jax.formulas import Expression, Formula
from seqbias_jax.lag.checks import (
    contradicted_probability,
    examine_information,
    lone_unit,
    omitted_history,
    suggests_a_shared_cause,
    weight_facts,
)
from seqbias_jax.lag.estimators._conditioning import Conditioned, unconditioned, with_rebasing
from seqbias_jax.lag.estimators._layers import Trimmed, combined, with_confounding
from seqbias_jax.lag.estimators._matrices import (
    add_effect,
    add_propensity,
    leads,
    propensities,
    trim_pairs,
)
from seqbias_jax.lag.fitting import (
    About,
    Design,
    Estimator,
    Findings,
    Known,
    LagSolution,
    PairWeights,
    Theta,
    block_keys,
    constant_fit,
    fit_propensity,
    inseparable_effect,
    joined,
    traced_system,
)


@dataclass(frozen=True, eq=False)
class DoublyRobust(Estimator):
    """The numerator q is the propensity p, unless a subclass models it."""

    score: ClassVar[type[LagEquations]]  # before the links and the trimming are laid over it
    roles: ClassVar[dict[str, str]] = {"g": "baseline", "r": "propensity"}  # of its matrices
    averaging: ClassVar[str]  # a sentence, with a place for the pairs
    models_needed: ClassVar[str] = (
        "The propensity model is right, or the baseline and effect models both are. If only the "
        "propensity model is right, the estimate is a weighted average of the true effects."
    )
    allows_for_confounding: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        options = self.options
        if options.is_set("propensity_link") and not self.fits_a_probability:
            raise SpecificationError(
                "No probability is fitted, so `propensity_link=` has no meaning. Leave it out."
            )
        if options.trim is not None and isinstance(getattr(options.propensity, "value", ""), float):
            raise SpecificationError(
                "A constant propensity leaves nothing to trim. Leave out `trim=`."
            )

    @property
    def fits_a_probability(self) -> bool:
        return not isinstance(self.options.propensity, Known)

    def formulas(self, effect: str) -> list[Formula | Expression]:
        models = self.options.probability("propensity"), self.options.probability("numerator")
        own = [model for model in models if isinstance(model, Formula | Expression)]
        return [*super().formulas(effect), *own]

    def design(self, pairs: Pairs, effect: str, outcomes: tuple[str, ...]) -> Design:
        options = self.options
        design = Design.begin(options, pairs, effect, outcomes)
        baseline = design.columns(options.formula(options.baseline, "baseline"))
        g = joined(baseline, design.effect.columns)
        add_propensity(design, baseline, g, effect)
        if options.trim is not None:
            trim_pairs(design)
        add_effect(design)
        self.add_own_models(design, effect)
        r = design.bases.get("r")
        if design.kept is None and r is not None and leads(g, r):
            design.bases["g"] = r.leading(g)
        else:
            design.put("g", pairs.whitened(g, design.kept, wide=True))
        n_g, n_f = (len(design.bases[key].columns) for key in "gf")
        design.given |= unconditioned(n_g, n_f, 0 if self.qf_is_redundant(design) else n_f)
        design.note_dropped(self.roles, silent=g[len(baseline) :])
        return design

    def add_own_models(self, design: Design, effect: str) -> None:
        """The arrays that it reads besides r, g and f."""

    def qf_is_redundant(self, design: Design) -> bool:
        """Whether q·f lies in the span of f whatever the data: q is constant, or f is saturated."""
        return "p" in design.given

    def numerator(self, solution: LagSolution, p: np.ndarray) -> np.ndarray:
        """q at each pair."""
        return p

    @property
    def equations(self) -> LagEquations:
        options = self.options
        trimmed = () if options.trim is None else (Trimmed,)
        links = *options.probability_link.equations, *options.outcome_link.equations
        layers: tuple[Any, ...] = (*trimmed, *links, self.score)
        return combined(layers)

    def start(self, design: Design, outcome: int) -> Theta:
        y, bases, link = design.outcome(outcome), design.bases, self.options.probability_link
        theta = {
            block: constant_fit(link, design.pairs, design.matrix(key))
            for block, key in (("xi", "s"), ("eta", "r"))
            if key in bases
        }
        if "g" in bases:
            theta["alpha"] = self.options.outcome_link.starting_level(y) * bases["g"].means
            theta["alpha_qf"] = np.zeros(len(design.given["idle"]))
        return theta | {"beta": np.zeros(len(bases["f"].columns))}

    def system(
        self, design: Design, start: Theta, anew: bool = False
    ) -> tuple[TracedSystem, Constants]:
        equations = self.on_rows(design)
        system, constants = traced_system(equations, design, start, anew)
        return with_rebasing(system, equations, start), constants

    def on_rows(self, design: Design) -> Conditioned:
        equations = self.equations
        if self.allows_for_confounding:
            equations = with_confounding(equations, self.options.outcome_link)
        return Conditioned(equations, len(design.given["from_g"]))

    def widened(self, design: Design, start: Theta) -> tuple[Design, Theta] | None:
        if (widened := super().widened(design, start)) is None:
            return None
        wide, wide_start = widened
        width = wide.rows["g" if "g" in wide.rows else "r"].shape[1]
        from_g = design.given["from_g"]
        given = design.given | {"from_g": resized(from_g, (width, from_g.shape[1]))}
        if "g" not in wide.rows:
            given["in_g"] = resized(np.ones(len(from_g)), [width])
        return replace(wide, given=given), wide_start | {"alpha": resized(start["alpha"], [width])}

    def solved_stages(self, design: Design, start: Theta) -> tuple[Theta, dict[Stage, np.ndarray]]:
        if "r" not in design.rows:
            return {}, {}
        stage: Stage = (block_keys(start).index("eta"),)
        shared = fit_propensity(self.options, design.pairs, design.matrix("r")).root
        return {"eta": shared.theta[0]}, {stage: shared.inverses[0]}

    def shared_blocks(self, design: Design) -> dict[str, Hashable]:
        # An outcome's own design decides the numerator, through the trimming.
        columns = design.bases["r"].given if "r" in design.bases else ()
        return {"eta": (design.pairs.memory, columns), "xi": design}

    def explain(self, design: Design, failure: Unsolved, theta: Theta, block: str) -> SeqbiasError:
        unidentifiable = inseparable_effect(design) if "g" in design.bases else None
        return (
            unidentifiable
            or self.options.outcome_link.no_fit()
            or self.usual_cause(failure)
            or super().explain(design, failure, theta, block)
        )

    def usual_cause(self, failure: Unsolved) -> SeqbiasError | None:
        """Why U has no root, when nothing is wrong with its columns."""
        if failure.status not in (Status.SINGULAR, Status.NOT_FINITE):
            return None
        return DataError(
            "A few pairs carry nearly all the weight, because their propensities are all but 0 "
            "or 1, so positivity fails. Remove the terms of `propensity=` that nearly "
            "determine the decision, or set `estimator=` to 'overlap'."
        )

    def examine(self, solutions: Sequence[LagSolution]) -> list[Findings]:
        design, weights = solutions[0].design, self.weights(solutions[0])
        facts, doubts = weight_facts(weights)
        doubts += lone_unit(design)
        advise = not doubts
        if isinstance(self.options.propensity, Known):
            doubts += contradicted_probability(design, weights)
        facts["comparable"], w = self._why_not_comparable() is None, weights.w
        found = examine_information(solutions, _shares(design, weights, w), w, advise)
        return [
            own.adding(
                facts
                | {
                    "panels_differ": suggests_a_shared_cause(design, outcome, weights),
                    "omitted_history": omitted_history(design, outcome, weights),
                },
                doubts,
            )
            for own, outcome in zip(found, (x.estimand.outcome for x in solutions), strict=True)
        ]

    def constants_for_corrections(self, given: dict[str, Any]) -> dict[str, Any]:
        # They extrapolate from B, and the basis of q·f swings with ξ.
        return given | {"held": np.ones(())}

    def weights(self, solution: LagSolution) -> PairWeights:
        design = solution.design
        p = propensities(design)
        return PairWeights(
            *(x[design.used] for x in (design.real("a"), p, self.numerator(solution, p)))
        )

    def confounded(self) -> Self:
        return replace(self, allows_for_confounding=True)

    def check_comparable(self) -> None:
        if reason := self._why_not_comparable():
            raise SpecificationError(f"The test for a shared cause does not apply: {reason}")

    def _why_not_comparable(self) -> str | None:
        if isinstance(self.options.propensity, Known):
            return "a known `propensity=` says that nothing unrecorded moves the decision."
        if self.options.is_set("link"):
            return "the within-panel estimator gives differences, and not ratios."
        return None

    @classmethod
    def population(cls, about: About, keywords: About) -> str:
        pairs = "all usable pairs"
        if keywords["trim"] is not None:
            pairs = "the pairs whose propensity is from {:g} to {:g}".format(*keywords["trim"])
        return cls.averaging.format(pairs)

    @classmethod
    def assumptions(cls, about: About, keywords: About) -> list[str]:
        return [
            "Nothing unrecorded affects both a decision and the later outcome, given the terms "
            "adjusted for. Something that a whole panel shares, such as a lenient rater or a busy "
            "day, breaks this.",
            "Every pair could have had either decision.",
            cls.models_needed,
        ]

    @classmethod
    def remarks(cls, about: About, keywords: About) -> list[str]:
        found = []
        if about["panels_differ"]:
            both = "Decision rates" + " and outcomes" * (keywords["outcome"] != about["decision"])
            advice = "Run the shuffle test: shuffle_test(), or --shuffle."
            if about.get("comparable"):
                advice = (
                    "Run shared_cause_test(), or --shared-cause, for an estimate that this does "
                    "not fool. The shuffle test is a further check: shuffle_test(), or --shuffle."
                )
            found.append(
                f"{both} differ between panels more than chance allows. Something unrecorded that "
                "a panel's jobs share (a lenient rater, a busy day) would look like sequential "
                f"bias, as would part of a real effect. {advice}"
            )
        return found

    @classmethod
    def summary_facts(cls, about: About, keywords: About) -> list[tuple[str, str]]:
        (low, high), size = about["propensity_range"], about["effective_size"]
        return [
            ("Propensity", f"from {low:.3g} to {high:.3g}"),
            (
                "Weights",
                f"largest {about['largest_weight']:.3g}; effective sample size {size:,.0f}",
            ),
        ]


def _shares(design: Design, weights: PairWeights, w: np.ndarray) -> np.ndarray:
    """Each pair's share in each term. Weighted by W, A − q is all but orthogonal to g."""
    f, centred = design.real("f")[design.used], weights.a - weights.q
    weighted = (w * centred)[:, None] * f
    information = total(weighted.T @ (centred[:, None] * f))
    return np.dot(weighted, np.linalg.pinv(information) @ design.bases["f"].to_raw.T)
