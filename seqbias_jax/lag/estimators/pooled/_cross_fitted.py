"""The weighted estimator's target, from learners' out-of-fold predictions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np

from seqbias_jax._errors import SpecificationError
from seqbias_jax._types import NamedBlocks
from seqbias_jax.design import Column, Pairs
from seqbias_jax.engine import stored
from seqbias_jax.equations import LagEquations, Pair, unconditioned
from seqbias_jax.formulas import Formula
from seqbias_jax.lag.estimators.pooled._weighted import Weighted, WeightedDescription
from seqbias_jax.lag.fitting import Design, with_columns


class OrthogonalEquations(LagEquations):
    """The doubly robust score for learned models, whose predictions are `p`, `mu0` and `mu1`."""

    def U(self, theta: NamedBlocks, job: Pair) -> NamedBlocks:
        a, y, p = job["a"], job["y"], job["p"]
        q = self.q(theta, job)
        corrected = jnp.where(a == 1, (y - job["mu1"]) / p, (job["mu0"] - y) / (1 - p))
        residual = job["mu1"] - job["mu0"] + corrected - self.effect(theta, job)
        return {"beta": q * (1 - q) * residual * job["f"]}


class _CrossFittedDescription(WeightedDescription):
    """What is said of a fit with learned models."""

    method = "a cross-fitted form of the doubly robust lag-effect estimator"
    models_needed = "Both learners converge to the truth, and quickly enough together."


@dataclass(frozen=True, eq=False)
class CrossFitted(Weighted):
    """Holds the predictions, so that the learners need not be stored."""

    name = "cross-fitted"
    description = _CrossFittedDescription
    accepts = ("propensity", "numerator")
    score = OrthogonalEquations
    predictions: Mapping[str, np.ndarray] = field(default_factory=dict)  # by the key in a pair

    def design(self, pairs: Pairs, effect: str, outcomes: tuple[str, ...]) -> Design:
        design = Design.begin(self.options, pairs, effect, outcomes)
        design.put_effect()
        self.add_own_models(design, effect)
        design.note_dropped(self.roles)
        design.runtime_constants |= unconditioned(0, 0, 0)
        self.features(design)  # whose balance the diagnostics show
        propensity = self.options.probability("propensity")
        if not (propensity is None or isinstance(propensity, Formula)):
            design.put_known("p", propensity)
        design.rows |= {key: stored(values) for key, values in self.predictions.items()}
        return design

    def features(self, design: Design) -> tuple[Sequence[Column], Sequence[Column] | None]:
        """The columns for the outcome's learner, and for the propensity's unless that is known."""
        baseline = design.columns(self.options.baseline_formula)
        g = with_columns(baseline, design.effect.columns)
        propensity = self.options.probability("propensity")
        if isinstance(propensity, Formula):
            return g, design.columns(propensity)
        return g, g if propensity is None else None

    def check_refitting(self) -> None:
        raise SpecificationError(
            "A cross-fitted result has no shuffle test, which would train the learners again "
            "for each shuffle. Run it on the lag_effect fit."
        )

    def stored(self) -> dict[str, object]:
        return {"kind": "cross-fitted", "predictions": self.predictions}
