"""What the paper's estimators share: a propensity, a baseline that holds q·f, and U_stacked."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from seqbias_jax._errors import DataError, SeqbiasError, SpecificationError
from seqbias_jax._known import Known
from seqbias_jax._runtime.processes import total
from seqbias_jax._types import NamedBlocks
from seqbias_jax.design import Basis, Column, Pairs
from seqbias_jax.engine import (
    Chunk,
    Constants,
    Status,
    Theta,
    Traced,
    TracedSystem,
    Unsolved,
    by_row_at,
)
from seqbias_jax.equations import (
    Conditioned,
    LagEquations,
    Pair,
    unconditioned,
    with_orthonormal_qf,
)
from seqbias_jax.formulas import Expression, Formula
from seqbias_jax.lag.checks import (
    contradicted_probability,
    examine_weights,
    lone_unit,
    omitted_history,
    suggests_a_shared_cause,
)
from seqbias_jax.lag.estimators.pooled._layers import (
    Trimmed,
    combined,
    with_confounding,
    within_trim,
)
from seqbias_jax.lag.fitting import (
    Description,
    Design,
    Estimator,
    Facts,
    Findings,
    LagSolution,
    LinearWeights,
    Options,
    PairWeights,
    SolvedBlock,
    constant_fit,
    fit_propensity,
    inseparable_effect,
    outcome_separation,
    pair_of,
    traced_system,
    with_columns,
)


class PooledDescription(Description):
    """What is said of any of the paper's estimators."""

    averaging: ClassVar[str]  # a sentence, with a place for the pairs
    models_needed: ClassVar[str] = (
        "The propensity model is right, or the baseline and effect models both are. If only the "
        "propensity model is right, the estimate is a weighted average of the true effects."
    )

    def why_not_comparable(self, options: Options) -> str:
        if isinstance(options.propensity, Known):
            return "a known `propensity=` says that nothing unrecorded moves the decision."
        return ""

    def population(self, facts: Facts, options: Options) -> str:
        pairs = "all usable pairs"
        if options.trim is not None:
            pairs = "the pairs whose propensity is from {:g} to {:g}".format(*options.trim)
        return self.averaging.format(pairs)

    def assumptions(self, facts: Facts, options: Options) -> list[str]:
        return [
            "Nothing unrecorded affects both a decision and the later outcome, given the terms "
            "adjusted for. Anything unrecorded that a whole panel shares breaks this.",
            "Every pair could have had either decision.",
            options.outcome_link.needs or self.models_needed,
        ]

    def described(self, options: Options) -> str:
        if options.outcome_link.needs:
            return f"a logistic form of the {self.name} lag-effect estimator"
        return self.method

    def notes(self, facts: Facts, options: Options) -> list[str]:
        return [options.outcome_link.needs] if options.outcome_link.needs else []

    def summary_facts(self, facts: Facts, options: Options) -> list[tuple[str, str]]:
        assert facts.estimator_facts.propensity_range is not None
        low, high = facts.estimator_facts.propensity_range
        largest, size = facts.estimator_facts.largest_weight, facts.counts.effective_size
        return [
            ("Propensity", f"from {low:.3g} to {high:.3g}"),
            ("Weights", f"largest {largest:.3g}; effective sample size {size:,.0f}"),
        ]


@dataclass(frozen=True, eq=False)
class DoublyRobust(Estimator, abstract=True):
    """The numerator q is the propensity p, unless a subclass models it."""

    score: ClassVar[type[LagEquations]]  # before the links and the trimming are laid over it
    roles: ClassVar[dict[str, str]] = {"g": "baseline", "r": "propensity"}  # of its matrices
    shares_programs: ClassVar[bool] = True
    allows_for_confounding: bool = False  # see `confounded`

    def __post_init__(self) -> None:
        super().__post_init__()
        options = self.options
        if options.is_set("propensity_link") and not self.fits_a_probability:
            raise SpecificationError(
                "No probability is fitted, so `propensity_link=` has no meaning. Leave it out."
            )
        is_constant = isinstance(options.propensity, Known) and isinstance(
            options.propensity.value, float
        )
        if options.trim is not None and is_constant:
            raise SpecificationError(
                "A constant propensity leaves nothing to trim. Leave out `trim=`."
            )

    @property
    def fits_a_probability(self) -> bool:
        return not isinstance(self.options.propensity, Known)

    def formulas(self, effect: str) -> list[Formula | Expression]:
        models = self.options.probability("propensity"), self.options.probability("numerator")
        read = [model for model in models if isinstance(model, Formula | Expression)]
        return [*super().formulas(effect), *read]

    def design(self, pairs: Pairs, effect: str, outcomes: tuple[str, ...]) -> Design:
        options = self.options
        design = Design.begin(options, pairs, effect, outcomes)
        baseline = design.columns(options.baseline_formula)
        g = with_columns(baseline, design.effect.columns)
        add_propensity(design, baseline, g, effect)
        if options.trim is not None:
            trim_pairs(design)
        design.put_effect()
        self.add_own_models(design, effect)
        r = design.bases.get("r")
        if design.kept is None and r is not None and leads(g, r):
            design.bases["g"] = r.leading(g)
        else:
            design.put("g", pairs.whitened(g, design.kept))
        n_g, n_f = len(design.bases["g"].columns), len(design.bases["f"].columns)
        design.runtime_constants |= unconditioned(
            n_g, n_f, 0 if self.qf_is_redundant(design) else n_f
        )
        design.note_dropped(self.roles, silent=g[len(baseline) :])
        return design

    def add_own_models(self, design: Design, effect: str) -> None:
        """The arrays that it reads besides r, g and f."""

    def qf_is_redundant(self, design: Design) -> bool:
        """Whether q·f lies in the span of f whatever the data: q is constant, or f is saturated."""
        return "p" in design.runtime_constants

    @property
    def lag_equations(self) -> LagEquations:
        """The score, with the trimming and the links laid over it."""
        options = self.options
        trimmed = () if options.trim is None else (Trimmed,)
        links = *options.probability_link.equations, *options.outcome_link.equations
        layers: tuple[type, ...] = (*trimmed, *links, self.score)
        return combined(layers)

    def start(self, design: Design, y: np.ndarray) -> NamedBlocks:
        bases, link = design.bases, self.options.probability_link
        theta = {
            block: constant_fit(link, design.pairs, design.matrix(key))
            for block, key in (("xi", "s"), ("eta", "r"))
            if key in bases
        }
        if "g" in bases:
            theta["alpha"] = self.options.outcome_link.starting_level(y) * bases["g"].means
            theta["alpha_qf"] = np.zeros(len(design.runtime_constants["idle"]))
        return theta | {"beta": np.zeros(len(bases["f"].columns))}

    def equations(self, design: Design) -> Conditioned:
        equations = self.lag_equations
        if self.allows_for_confounding:
            equations = with_confounding(equations, self.options.outcome_link)
        return Conditioned(equations)

    def system(
        self, design: Design, start: NamedBlocks, anew: bool = False
    ) -> tuple[TracedSystem, Constants]:
        equations = self.equations(design)
        system, constants = traced_system(equations, design, start, anew)
        return with_orthonormal_qf(system, equations, pair_of, start), constants

    def solved_blocks(self, design: Design) -> dict[str, SolvedBlock]:
        if "r" not in design.rows:
            return {}
        return {"eta": fit_propensity(self.options, design.pairs, design.matrix("r")).block}

    def shared_blocks(self, design: Design) -> dict[str, Hashable]:
        # An outcome's own design decides the numerator, through the trimming.
        columns = design.bases["r"].keys if "r" in design.bases else ()
        return {"eta": (design.pairs.memory, columns), "xi": design}

    def explain(
        self, design: Design, failure: Unsolved, theta: NamedBlocks, block: str
    ) -> SeqbiasError:
        unidentifiable = inseparable_effect(design) if "g" in design.bases else None
        return (
            unidentifiable
            or self.options.outcome_link.no_fit(lambda: outcome_separation(design, theta))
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

    def weights(self, solution: LagSolution) -> PairWeights:
        design = solution.design
        kernel = _weights_by_row, self.equations(design), jax.tree.structure(solution.theta)
        [values] = by_row_at(solution.problem, solution.root, kernel)
        return PairWeights(design.real("a"), *values).part(design.used)

    def linear_weights(self, solution: LagSolution) -> LinearWeights:
        """Weighted by W, A − q is all but orthogonal to g, so no pass is needed."""
        design, weights = solution.design, _weights(solution)
        f, centred, w = design.real("f")[design.used], weights.a - weights.q, weights.w
        weighted = (w * centred)[:, None] * f
        information = total(weighted.T @ (centred[:, None] * f))
        to_terms = np.linalg.pinv(information) @ design.bases["f"].to_raw.T
        return LinearWeights(np.dot(weighted, to_terms), w)

    def examine(self, solution: LagSolution) -> Findings:
        weights = _weights(solution)
        shared = solution.model.once("findings", lambda: self._examine(solution.design, weights))
        facts = replace(
            shared.facts,
            panels_differ=suggests_a_shared_cause(solution, weights),
            omitted_history=omitted_history(solution, weights),
        )
        return replace(shared, facts=facts)

    def _examine(self, design: Design, weights: PairWeights) -> Findings:
        """What does not depend on the outcome."""
        examined = examine_weights(weights)
        facts = replace(
            design.facts,
            propensity_range=examined.propensity_range,
            largest_weight=examined.largest,
        )
        warnings = examined.warnings + lone_unit(design)
        explains_small_counts = bool(warnings)
        if isinstance(self.options.propensity, Known):
            contradictions = contradicted_probability(design, weights)
            facts = replace(facts, contradicted=bool(contradictions))
            warnings += contradictions
        return Findings(facts, warnings, explains_small_counts)

    def constants_for_corrections(
        self, runtime_constants: dict[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        # They extrapolate from B, and the basis of q·f swings with ξ, so B must treat it as fixed.
        # `unconditioned` explains the key.
        return runtime_constants | {"held": np.ones(())}

    def confounded(self) -> Self:
        self.options.outcome_link.check_confounding()
        return replace(self, allows_for_confounding=True)


def _weights_by_row(
    model: Conditioned, structure: PyTreeDef, _: Traced, chunk: Chunk, blocks: Theta
) -> list[jax.Array]:
    """The fields of `PairWeights` after the decision."""
    equations, theta = model.equations, structure.unflatten(blocks)

    def of_row(row: Pair) -> list[jax.Array]:
        job = model.with_g(pair_of(row, chunk.constants.runtime))
        values = [method(theta, job) for method in (equations.p, equations.q, equations.weight)]
        unseen = LagEquations.weight(equations, theta, job | {"a": 1 - job["a"]})
        return [jnp.asarray(value, float) for value in (*values, unseen)]

    return jax.vmap(of_row)(chunk.data)


def _weights(solution: LagSolution) -> PairWeights:
    assert solution.weights is not None
    return solution.weights


def add_propensity(
    design: Design, baseline: Sequence[Column], g: Sequence[Column], effect: str
) -> None:
    """Add the matrix "r", or else the known probability "p"."""
    options = design.options
    propensity = options.probability("propensity")
    if propensity is not None and not isinstance(propensity, Formula):
        design.put_known("p", propensity)
        return
    has_intercept = not baseline[0].parts
    if propensity is None and has_intercept:
        r = g
    else:
        if propensity is None:
            effect_formula = options.formula(effect, "effect")
            propensity = options.baseline_formula.union(effect_formula, "propensity")
        r = _baseline_first(design.columns(propensity), baseline)
    design.put("r", design.pairs.whitened(r))


def _baseline_first(columns: Sequence[Column], baseline: Sequence[Column]) -> list[Column]:
    """In this order g can be read from r, and takes no memory."""
    places = {column.key: j for j, column in enumerate(baseline)}

    def place(column: Column) -> int:
        is_intercept = not column.parts
        return -1 if is_intercept else places.get(column.key, len(places))

    return sorted(columns, key=place)


def _propensities(design: Design) -> np.ndarray:
    """p at each pair, fitted or known."""
    if "r" in design.rows:
        return fit_propensity(design.options, design.pairs, design.matrix("r")).p
    return design.known("p")


def trim_pairs(design: Design) -> None:
    """Keep only the pairs whose propensity is within `trim`."""
    design.runtime_constants["trim"] = np.array(design.options.trim, float)
    design.kept = within_trim(_propensities(design), design.runtime_constants["trim"])
    decisions = design.real("a")[design.kept]
    treated, count = total(np.array([decisions.sum(), len(decisions)], int)).tolist()
    if treated in (0, count):
        raise DataError(
            f"`trim=` keeps {count:,} pairs, {treated:,} of them treated, so there is nothing to "
            "compare. Widen it."
        )
    design.left_out["trimmed"] = design.pairs.count - count


def leads(columns: Sequence[Column], basis: Basis) -> bool:
    """Whether these were the first columns that `basis` was given."""
    return tuple(column.key for column in columns) == basis.keys[: len(columns)]
