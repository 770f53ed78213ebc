"""What every estimator shares, from `Options` to a `LagSolution`.

`Estimator` is the interface. Nothing here asks which one it has.
"""

from seqbias_jax.lag.fitting._design import Design, joined
from seqbias_jax.lag.fitting._estimator import About, Estimator, Theta, block_keys, traced_system
from seqbias_jax.lag.fitting._faults import Treated, inseparable_effect, separation, unidentified
from seqbias_jax.lag.fitting._findings import Findings
from seqbias_jax.lag.fitting._known import Known
from seqbias_jax.lag.fitting._links import OUTCOME_LINKS, OutcomeLink
from seqbias_jax.lag.fitting._model import Model
from seqbias_jax.lag.fitting._options import Estimand, Options
from seqbias_jax.lag.fitting._propensity import (
    Propensity,
    constant_fit,
    fit_propensity,
    fitted_probabilities,
)
from seqbias_jax.lag.fitting._solution import (
    Chosen,
    LagSolution,
    build_design,
    choose_pairs,
    naming,
    sharing_a_design,
    solve_design,
    solve_estimands,
)
from seqbias_jax.lag.fitting._spread import spread_of
from seqbias_jax.lag.fitting._stacked import stacked_fit, stacked_solution
from seqbias_jax.lag.fitting._weights import PairWeights

__all__ = [
    "OUTCOME_LINKS",
    "About",
    "Chosen",
    "Design",
    "Estimand",
    "Estimator",
    "Findings",
    "Known",
    "LagSolution",
    "Model",
    "Options",
    "OutcomeLink",
    "PairWeights",
    "Propensity",
    "Theta",
    "Treated",
    "block_keys",
    "build_design",
    "choose_pairs",
    "constant_fit",
    "fit_propensity",
    "fitted_probabilities",
    "inseparable_effect",
    "joined",
    "naming",
    "separation",
    "sharing_a_design",
    "solve_design",
    "solve_estimands",
    "spread_of",
    "stacked_fit",
    "stacked_solution",
    "traced_system",
    "unidentified",
]
