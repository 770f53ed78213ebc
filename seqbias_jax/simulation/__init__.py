"""The paper's causal model as a simulator: systems, true effects and studies.

Job k of a panel arrives at the time T_k, and has the covariates X_k, the decision A_k and the
outcomes Y_k. A `System` says how each arises, and a scenario is a built-in system whose true effect
is known. Wherever a function takes a system, a scenario's name stands for it with its defaults.
"""

from seqbias_jax.simulation._effects import true_lag_effect, true_marginal_effect, true_total_effect
from seqbias_jax.simulation._noise import Noise
from seqbias_jax.simulation._power import SampleSize, panels_needed
from seqbias_jax.simulation._projection import true_projection
from seqbias_jax.simulation._pure import draw, pure
from seqbias_jax.simulation._scenarios import scenario
from seqbias_jax.simulation._scenarios._closing import early_closing
from seqbias_jax.simulation._scenarios._department import emergency_department
from seqbias_jax.simulation._scenarios._judge import judge
from seqbias_jax.simulation._scenarios._trial import randomized_trial
from seqbias_jax.simulation._study import runs, study
from seqbias_jax.simulation._system import Clock, System
from seqbias_jax.simulation._tables import potential_outcomes, simulate

__all__ = [
    "Clock",
    "Noise",
    "SampleSize",
    "System",
    "draw",
    "early_closing",
    "emergency_department",
    "judge",
    "panels_needed",
    "potential_outcomes",
    "pure",
    "randomized_trial",
    "runs",
    "scenario",
    "simulate",
    "study",
    "true_lag_effect",
    "true_marginal_effect",
    "true_projection",
    "true_total_effect",
]
