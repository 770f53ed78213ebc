"""What every estimator shares, from `Options` to a `LagSolution`.

`Estimator` is the interface, and `Description` has its words. Nothing here asks which estimator it
has. `_solution.py` has the steps of a fit, in order.
"""

from seqbias_jax.lag.fitting._description import Description
from seqbias_jax.lag.fitting._design import (
    Design,
    read_by,
    reads_column,
    unidentified,
    with_columns,
)
from seqbias_jax.lag.fitting._estimator import (
    Estimator,
    LinearWeights,
    OutcomesDiffer,
    PairWeights,
    SolvedBlock,
)
from seqbias_jax.lag.fitting._facts import (
    Counts,
    EffectScale,
    EstimatorFacts,
    Facts,
    Findings,
    StateFacts,
)
from seqbias_jax.lag.fitting._faults import (
    Treated,
    inseparable_effect,
    outcome_separation,
    separation,
)
from seqbias_jax.lag.fitting._links import OutcomeLink
from seqbias_jax.lag.fitting._model import Model, spread_of
from seqbias_jax.lag.fitting._options import Options, estimand_of
from seqbias_jax.lag.fitting._propensity import (
    Propensity,
    check_probabilities,
    constant_fit,
    fit_propensity,
    limiting_propensities,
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
    solve_group,
)
from seqbias_jax.lag.fitting._stacked import stacked_fit, stacked_solution
from seqbias_jax.lag.fitting._tracing import (
    PairEquations,
    pair_of,
    sharing_programs,
    traced_rows,
    traced_system,
)

__all__ = [
    "Chosen",
    "Counts",
    "Description",
    "Design",
    "EffectScale",
    "Estimator",
    "EstimatorFacts",
    "Facts",
    "Findings",
    "LagSolution",
    "LinearWeights",
    "Model",
    "Options",
    "OutcomeLink",
    "OutcomesDiffer",
    "PairEquations",
    "PairWeights",
    "Propensity",
    "SolvedBlock",
    "StateFacts",
    "Treated",
    "build_design",
    "check_probabilities",
    "choose_pairs",
    "constant_fit",
    "estimand_of",
    "fit_propensity",
    "inseparable_effect",
    "limiting_propensities",
    "naming",
    "outcome_separation",
    "pair_of",
    "read_by",
    "reads_column",
    "separation",
    "sharing_a_design",
    "sharing_programs",
    "solve_design",
    "solve_estimands",
    "solve_group",
    "spread_of",
    "stacked_fit",
    "stacked_solution",
    "traced_rows",
    "traced_system",
    "unidentified",
    "with_columns",
]
