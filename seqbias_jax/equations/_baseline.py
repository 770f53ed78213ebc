"""The paper's baseline g, which holds the columns q·f, in a well-conditioned form."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from seqbias_jax._types import NamedBlocks

# What the lag effect's equations read of one pair: its own row of each array, and any constants.
Pair = dict[str, jax.Array]


class ConditionedBaseline:
    """The baseline is `job["g"]` as it is given, and for a design's pairs also q·f.

    `job["g"]` nearly spans q·f. So a design adds `from_g` and `from_qf` to each job, which replace
    q·f by orthonormal combinations of the two. Their coefficients are `alpha_qf`, which only
    re-expresses α.
    """

    q: Callable[..., jax.Array]  # the numerator, which `LagEquations` defines

    def qf(self, theta: NamedBlocks, job: Pair, coefficients: jax.Array) -> jax.Array:
        """The baseline's columns q·f, times a vector or a matrix.

        Where `job["held"]` is 1, the bread treats these columns as fixed.

        Args:
            theta: The blocks.
            job: One pair.
            coefficients: A vector or a matrix, with a row for each column of f.

        Returns:
            A scalar for a vector, and a vector for a matrix.
        """
        q = self.q(theta, job)
        q = jnp.where(job.get("held", 0) == 1, jax.lax.stop_gradient(q), q)
        return q * (job["f"] @ coefficients)

    def baseline(self, theta: NamedBlocks, job: Pair) -> jax.Array:
        """The baseline g′α. With the block `alpha_qf`, g also has the columns q·f.

        Args:
            theta: The blocks.
            job: One pair.

        Returns:
            A scalar.
        """
        if not (_has_qf(theta, job) and theta["alpha_qf"].size):
            return job["g"] @ theta["alpha"]
        on_g, on_qf = (job[key] @ theta["alpha_qf"] for key in ("from_g", "from_qf"))
        return job["g"] @ (theta["alpha"] + on_g) + self.qf(theta, job, on_qf)

    def times_g(self, scalar: jax.Array, theta: NamedBlocks, job: Pair) -> NamedBlocks:
        """The equations `scalar · g`, for α.

        Args:
            scalar: What multiplies g, such as the weighted residual.
            theta: The blocks.
            job: One pair.

        Returns:
            A dict of the equations for `alpha`, and for `alpha_qf` if θ has that block.
        """
        if not _has_qf(theta, job):
            return {"alpha": scalar * job["g"]}
        combined = job["g"] @ job["from_g"] + self.qf(theta, job, job["from_qf"])
        return {"alpha": scalar * job["g"], "alpha_qf": scalar * combined}


def _has_qf(theta: NamedBlocks, job: Pair) -> bool:
    return "alpha_qf" in theta and "from_qf" in job
