"""The paper's causal model as a simulator: systems, potential outcomes and true effects."""

from seqbias_jax.simulation._effects import true_lag_effect, true_marginal_effect, true_total_effect
from seqbias_jax.simulation._noise import Noise
from seqbias_jax.simulation._projection import true_projection
from seqbias_jax.simulation._scenarios import scenario
from seqbias_jax.simulation._scenarios._closing import early_closing
from seqbias_jax.simulation._scenarios._department import emergency_department
from seqbias_jax.simulation._scenarios._judge import judge
from seqbias_jax.simulation._scenarios._trial import randomized_trial
from seqbias_jax.simulation._system import Clock, System
from seqbias_jax.simulation._tables import potential_outcomes, simulate

__all__ = [
    "Clock",
    "Noise",
    "System",
    "early_closing",
    "emergency_department",
    "judge",
    "potential_outcomes",
    "randomized_trial",
    "scenario",
    "simulate",
    "true_lag_effect",
    "true_marginal_effect",
    "true_projection",
    "true_total_effect",
]
