"""The paper's weighted estimator, whose numerator q is a model of its own."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from seqbias_jax._errors import SeqbiasError
from seqbias_jax._processes import anywhere
from seqbias_jax.design import Column, at_most_distinct
from seqbias_jax.engine import Stage, Unsolved
from seqbias_jax.equations import LagEquations
from seqbias_jax.formulas import Formula, readings
from seqbias_jax.lag.estimators._doubly_robust import DoublyRobust
from seqbias_jax.lag.fitting import (
    About,
    Design,
    Known,
    LagSolution,
    Propensity,
    Theta,
    block_keys,
    fit_propensity,
    fitted_probabilities,
    joined,
    separation,
)


class Weighted(DoublyRobust):
    name = "weighted"
    method = "the doubly robust, weighted lag-effect estimator"
    accepts = ("propensity", "numerator", "link", "propensity_link", "trim")
    averaging = "It is averaged over {}."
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
            design.facts["reweighted"] = True
            design.notes.append(
                "`numerator=` reads columns that `effect=` does not. The estimate is then not the "
                "average effect, but favours the pairs whose numerator is near one half. Add "
                "those columns to `effect=`, or leave out `numerator=`."
            )

    def qf_is_redundant(self, design: Design) -> bool:
        if "s" not in design.bases:
            return "q" in design.given
        s, f = design.bases["s"].columns, design.bases["f"].columns
        if len(s) == 1 and not s[0].parts:
            return True
        return at_most_distinct(joined(f, s), design.pairs.first, len(f))

    def solved_stages(self, design: Design, start: Theta) -> tuple[Theta, dict[Stage, np.ndarray]]:
        blocks, inverses = super().solved_stages(design, start)
        if (alone := _fitted_alone(design)) is not None:
            stage = (block_keys(start).index("xi"),)
            blocks["xi"], inverses[stage] = alone.root.theta[0], alone.root.inverses[0]
        return blocks, inverses

    def numerator(self, solution: LagSolution, p: np.ndarray) -> np.ndarray:
        design = solution.design
        if (alone := _fitted_alone(design)) is not None:
            return alone.p
        return _fitted(design, solution.theta) if "s" in design.rows else design.known("q")

    @classmethod
    def population(cls, about: About, keywords: About) -> str:
        sentence = super().population(about, keywords)
        if about.get("reweighted"):
            return sentence[:-1] + ", with more weight where the numerator is near one half."
        return sentence

    def explain(self, design: Design, failure: Unsolved, theta: Theta, block: str) -> SeqbiasError:
        if block == "xi":
            s = design.bases["s"]
            return separation(self.options, design.pairs, s, theta["xi"], "numerator", design.used)
        if "s" in design.bases:
            _fitted(design, theta)  # raises if they are not probabilities
        return super().explain(design, failure, theta, block)


def _reads_more_than_the_effect(design: Design) -> bool:
    if "q" in design.rows:  # a known column has no terms, but must be a function of f
        setting = design.real("f") @ np.sqrt(np.arange(2, len(design.effect.names) + 2))
        order = np.argsort(setting)
        f_moves, q_moves = (np.abs(np.diff(x[order])) > 1e-9 for x in (setting, design.real("q")))
        return anywhere((q_moves & ~f_moves).any())

    def read(columns: Sequence[Column]) -> set[Any]:
        nodes = (part.node for column in columns for part in column.parts)
        return {reading for node in nodes for reading in readings(node, design.pairs.lag)}

    return "s" in design.bases and not read(design.bases["s"].columns) <= read(
        design.effect.columns
    )


def _fitted_alone(design: Design) -> Propensity | None:
    """The numerator's model, unless it is known, or trimming makes L read p too."""
    if "s" not in design.rows or design.kept is not None:
        return None
    return fit_propensity(design.options, design.pairs, design.matrix("s"), "numerator")


def _fitted(design: Design, theta: Theta) -> np.ndarray:
    link, s = design.options.probability_link, design.matrix("s")
    return fitted_probabilities(link, design.pairs, s, theta["xi"], "numerator", design.kept)
