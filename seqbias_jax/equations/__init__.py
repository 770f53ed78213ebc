"""Estimating functions for `solve`, to use alone or to `stack`.

A block's data are its *inputs*. Each is a key of the job, or a function of `(theta, job)`. The
function sees all of θ, which is how a block uses an earlier one's parameters. Where a block says
what θ is, it means its own entry in a stack, and all of θ otherwise.
"""

from seqbias_jax.equations._baseline import Pair as Pair
from seqbias_jax.equations._blocks import Equations as Equations
from seqbias_jax.equations._blocks import block_keys as block_keys
from seqbias_jax.equations._blocks import is_per_job as is_per_job
from seqbias_jax.equations._blocks import per_job as per_job
from seqbias_jax.equations._blocks import stack
from seqbias_jax.equations._conditioning import Conditioned as Conditioned
from seqbias_jax.equations._conditioning import constant_model as constant_model
from seqbias_jax.equations._conditioning import unconditioned as unconditioned
from seqbias_jax.equations._conditioning import with_orthonormal_qf as with_orthonormal_qf
from seqbias_jax.equations._drift import STATE_SPREAD as STATE_SPREAD
from seqbias_jax.equations._drift import TYPICAL_STATE as TYPICAL_STATE
from seqbias_jax.equations._drift import decision_score as decision_score
from seqbias_jax.equations._drift import drift_equations as drift_equations
from seqbias_jax.equations._drift import follow as follow
from seqbias_jax.equations._drift import state_columns as state_columns
from seqbias_jax.equations._gee import gee
from seqbias_jax.equations._lag import MULTIPLIES as MULTIPLIES
from seqbias_jax.equations._lag import LagEquations
from seqbias_jax.equations._means import aipw, g_formula, ipw, mean, ratio, variance
from seqbias_jax.equations._prepare import prepare as prepare
from seqbias_jax.equations._prepare import traceable as traceable
from seqbias_jax.equations._quantiles import quantile, quantile_regression
from seqbias_jax.equations._regression import glm, huber

__all__ = [
    "LagEquations",
    "aipw",
    "g_formula",
    "gee",
    "glm",
    "huber",
    "ipw",
    "mean",
    "quantile",
    "quantile_regression",
    "ratio",
    "stack",
    "variance",
]
