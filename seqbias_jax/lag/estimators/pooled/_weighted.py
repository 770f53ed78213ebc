"""The paper's weighted estimator, whose numerator q is a model of its own."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from seqbias_jax._errors import SeqbiasError
from seqbias_jax._known import Known
from seqbias_jax._runtime.processes import anywhere
from seqbias_jax._types import NamedBlocks
from seqbias_jax.design import Column, at_most_distinct
from seqbias_jax.engine import Unsolved
from seqbias_jax.equations import LagEquations
from seqbias_jax.formulas import Formula, readings
from seqbias_jax.lag.estimators.pooled._doubly_robust import DoublyRobust, PooledDescription
from seqbias_jax.lag.fitting import (
    Description,
    Design,
    Facts,
    LagSolution,
    Options,
    PairWeights,
    SolvedBlock,
    check_probabilities,
    fit_propensity,
    separation,
    with_columns,
)

_SAME = 1e-9  # two settings, or two probabilities, that differ only by rounding


class WeightedDescription(PooledDescription):
    """What is said of the default estimator."""

    method = "the doubly robust, weighted lag-effect estimator"
    averaging = "It is averaged over {}."

    def population(self, facts: Facts, options: Options) -> str:
        sentence = super().population(facts, options)
        if facts.estimator_facts.reweighted:
            return sentence[:-1] + ", with more weight where the numerator is near one half."
        return sentence


class Weighted(DoublyRobust):
    """Its weights make the estimate the average effect over all pairs, given the moderators."""

    name = "weighted"
    description: ClassVar[type[Description]] = WeightedDescription
    accepts: ClassVar[tuple[str, ...]] = (
        "propensity",
        "numerator",
        "link",
        "propensity_link",
        "trim",
    )
    safe_in_batches = True
    score = LagEquations
    roles: ClassVar = DoublyRobust.roles | {"s": "numerator"}

    @property
    def fits_a_probability(self) -> bool:
        return super().fits_a_probability or not isinstance(self.options.numerator, Known)

    def add_own_models(self, design: Design, effect: str) -> None:
        options = self.options
        numerator = options.probability("numerator")
        if numerator is None and design.effect.intercept:
            design.rows["s"], design.bases["s"] = design.rows["f"], design.bases["f"]
        elif numerator is None or isinstance(numerator, Formula):
            constant = options.formula("1", "numerator")
            numerator = numerator or constant.union(options.formula(effect, "effect"), "numerator")
            design.put("s", design.pairs.whitened(design.columns(numerator), design.kept))
        else:
            design.put_known("q", numerator)
        if numerator is not None and _reads_more_than_the_effect(design):
            design.facts = replace(design.facts, reweighted=True)
            design.notes.append(
                "`numerator=` reads columns that `effect=` does not. The estimate is then not the "
                "average effect, but favours the pairs whose numerator is near one half. Add "
                "those columns to `effect=`, or leave out `numerator=`."
            )

    def qf_is_redundant(self, design: Design) -> bool:
        if "s" not in design.bases:
            return "q" in design.runtime_constants
        s, f = design.bases["s"].columns, design.bases["f"].columns
        if len(s) == 1 and not s[0].parts:  # an intercept alone
            return True
        return at_most_distinct(with_columns(f, s), design.pairs.first, len(f))

    def solved_blocks(self, design: Design) -> dict[str, SolvedBlock]:
        solved = super().solved_blocks(design)
        # With trimming L reads p too, and so cannot be solved alone.
        if "s" in design.rows and design.kept is None:
            s = design.matrix("s")
            solved["xi"] = fit_propensity(design.options, design.pairs, s, "numerator").block
        return solved

    def weights(self, solution: LagSolution) -> PairWeights:
        if solution.design.kept is not None:  # or else the numerator was checked as it was fitted
            _check_numerator(solution.design, solution.theta)
        return super().weights(solution)

    def explain(
        self, design: Design, failure: Unsolved, theta: NamedBlocks, block: str
    ) -> SeqbiasError:
        if block == "xi":
            s = design.bases["s"]
            return separation(self.options, design.pairs, s, theta["xi"], "numerator", design.used)
        _check_numerator(design, theta)
        return super().explain(design, failure, theta, block)


def _reads_more_than_the_effect(design: Design) -> bool:
    if "q" in design.rows:
        return _varies_within_a_setting(design)
    if "s" not in design.bases:
        return False

    def read(columns: Sequence[Column]) -> set[Hashable]:
        nodes = (part.node for column in columns for part in column.parts)
        return {reading for node in nodes for reading in readings(node, design.pairs.lag)}

    return not read(design.bases["s"].columns) <= read(design.effect.columns)


def _varies_within_a_setting(design: Design) -> bool:
    """Whether a known column of numerators, which has no terms to compare, is no function of f."""
    # Irrational weights give each distinct row of f a number of its own.
    setting = design.real("f") @ np.sqrt(np.arange(2, len(design.effect.names) + 2))
    order = np.argsort(setting)
    f_moves = np.abs(np.diff(setting[order])) > _SAME
    q_moves = np.abs(np.diff(design.real("q")[order])) > _SAME
    return anywhere((q_moves & ~f_moves).any())


def _check_numerator(design: Design, theta: NamedBlocks) -> None:
    if "s" in design.bases:
        link, s = design.options.probability_link, design.matrix("s")
        check_probabilities(link, design.pairs, s, theta["xi"], "numerator", design.used)
