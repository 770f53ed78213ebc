"""The engine and the lag effect as pure functions, for use inside `jit`, `vmap` and `grad`.

Data are padded arrays (panels, slots, ...), with a mask that is true for real jobs. Wrong shapes
raise an error while a function is traced. Wrong values and failed searches cannot, so they give a
`Status` and NaN. Enable float64 first, with `jax.config.update("jax_enable_x64", True)` or around
the outermost transformation.
"""

from seqbias_jax.core._definitions import bread, meat
from seqbias_jax.core._fit import Solution, covariance, fit, root
from seqbias_jax.core._lag import lag_effect
from seqbias_jax.core._padded import check_float64 as check_float64
from seqbias_jax.core._padded import future, past
from seqbias_jax.engine import Status

__all__ = [
    "Solution",
    "Status",
    "bread",
    "covariance",
    "fit",
    "future",
    "lag_effect",
    "meat",
    "past",
    "root",
]
