"""The engine as pure functions, for use inside `jit`, `vmap` and `grad`.

Nothing here checks the data or raises on a failed solve: read the status. Enable float64 first,
with `jax.config.update("jax_enable_x64", True)` or around the outermost transformation.
"""

from seqbias_jax.analysis._core import covariance, root
from seqbias_jax.engine._newton import Status

__all__ = ["Status", "covariance", "root"]
