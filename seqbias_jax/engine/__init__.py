"""M-estimation (Z-estimation): the root of any estimating equations, and its standard errors.

It solves Σᵢ Uᵢ(θ) = 0 over independent units i, and knows nothing of decisions or lags.

1. `trace` turns an estimating function into `Traced` equations.
2. A `TracedSystem` adds the order of solving, and a `Problem` adds the data.
3. `find_roots` solves the problem by Newton's method.
4. `influence` gives each unit's influence function over n, and `covariance` makes the sandwich
   covariance of that. `correct` adjusts it for few units, and a `Replicator` refits under other
   weights, for the bootstrap.

Start reading at `_roots/_problem.py`, then `_roots/_newton.py` and `_uncertainty/_sandwich.py`.
Those hold the statistics, and most of the rest is for speed. Each subpackage imports only those
listed before it:

    _reading      what the trace reveals of the equations
    _programs     compiling, and the cache of compiled programs
    _passes       the rows, their devices, and sums over them
    _roots        Newton's method, other starts for it, and checks of a root
    _uncertainty  the sandwich, its corrections, and replicates

A *block* is a leaf of θ, with as many equations. A *stage* is the blocks that must be solved
together, and the *targets* are those whose errors are wanted. A *row* is a job or a padded panel,
and belongs to one independent *unit*. Arrays come in a few lengths, so that different data share
compiled programs, and their rows after the last real one are *unused rows*. A *pass* sums a
*kernel* over the rows, a *chunk* at a time. The *host* is Python with NumPy, as opposed to a
compiled *program*.
"""

from seqbias_jax.engine._passes._arithmetic import inverse_of
from seqbias_jax.engine._passes._kernels import cross
from seqbias_jax.engine._passes._layouts import Buckets, Spans, pack
from seqbias_jax.engine._passes._padding import allocate_matrix, resized, stored_width
from seqbias_jax.engine._passes._placement import Placement, default_device
from seqbias_jax.engine._passes._rows import (
    Chunk,
    Rows,
    affordable,
    allocate,
    chunk_size,
    finalise_rows,
    map_rows,
    stored,
    sum_chunks,
)
from seqbias_jax.engine._passes._sample import (
    Sample,
    by_row,
    running,
    sum_rows,
    with_runtime_constants,
)
from seqbias_jax.engine._passes._traced_function import TracedFunction
from seqbias_jax.engine._programs._compile import compiled
from seqbias_jax.engine._reading._structure import Degrees, Stage
from seqbias_jax.engine._reading._trace import Constants, RuntimeConstants, Theta, Traced, trace
from seqbias_jax.engine._roots._checks import check_mask, check_root, hidden_steps, needs_length
from seqbias_jax.engine._roots._explain import explain, history, not_finite, singular
from seqbias_jax.engine._roots._newton import MOST_CONDITION, Bounds, InitialJacobian, Status
from seqbias_jax.engine._roots._padded_problem import by_row_at, with_padding
from seqbias_jax.engine._roots._problem import Problem, Root, TracedSystem, implicit_root
from seqbias_jax.engine._roots._search import Unsolved, find_roots
from seqbias_jax.engine._roots._thresholds import (
    MOST_DISAGREEMENT,
    THRESHOLD_MESSAGE,
    settle_thresholds,
)
from seqbias_jax.engine._uncertainty._corrections import CORRECTIONS, Corrected, Leverage, correct
from seqbias_jax.engine._uncertainty._many_samples import solve_many_samples
from seqbias_jax.engine._uncertainty._replicates import (
    Advance,
    ReplicateWeights,
    Replicator,
    SolvedBatches,
)
from seqbias_jax.engine._uncertainty._sandwich import (
    Sandwich,
    covariance,
    influence,
    jacobian_and_sums,
    passes_disagree,
    slopes,
    slopes_by_row,
    standard_errors,
    whole_sandwich,
)

__all__ = [
    "CORRECTIONS",
    "MOST_CONDITION",
    "MOST_DISAGREEMENT",
    "THRESHOLD_MESSAGE",
    "Advance",
    "Bounds",
    "Buckets",
    "Chunk",
    "Constants",
    "Corrected",
    "Degrees",
    "InitialJacobian",
    "Leverage",
    "Placement",
    "Problem",
    "ReplicateWeights",
    "Replicator",
    "Root",
    "Rows",
    "RuntimeConstants",
    "Sample",
    "Sandwich",
    "SolvedBatches",
    "Spans",
    "Stage",
    "Status",
    "Theta",
    "Traced",
    "TracedFunction",
    "TracedSystem",
    "Unsolved",
    "affordable",
    "allocate",
    "allocate_matrix",
    "by_row",
    "by_row_at",
    "check_mask",
    "check_root",
    "chunk_size",
    "compiled",
    "correct",
    "covariance",
    "cross",
    "default_device",
    "explain",
    "finalise_rows",
    "find_roots",
    "hidden_steps",
    "history",
    "implicit_root",
    "influence",
    "inverse_of",
    "jacobian_and_sums",
    "map_rows",
    "needs_length",
    "not_finite",
    "pack",
    "passes_disagree",
    "resized",
    "running",
    "settle_thresholds",
    "singular",
    "slopes",
    "slopes_by_row",
    "solve_many_samples",
    "standard_errors",
    "stored",
    "stored_width",
    "sum_chunks",
    "sum_rows",
    "trace",
    "whole_sandwich",
    "with_padding",
    "with_runtime_constants",
]
