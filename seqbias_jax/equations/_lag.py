"""U_stacked: the lag effect's estimating function (David, Cochran and Zayas-Cabán, 2023)."""

import jax
import jax.numpy as jnp

from seqbias_jax._types import NamedBlocks
from seqbias_jax.equations._baseline import ConditionedBaseline, Pair

# The matrix that each block of θ multiplies.
MULTIPLIES = {"xi": "s", "eta": "r", "alpha": "g", "beta": "f"}


class LagEquations(ConditionedBaseline):
    """The pooled estimator's stacked equations for one pair, in the paper's symbols.

    They are per job, for `solve`, the core or `LagDesign.fit`. Override any method with
    `jax.numpy`. `L`, `M` and `U` return a dict of equations by block, and the methods below them a
    scalar.

    `theta` is a dict of vectors, the blocks: `xi` (numerator), `eta` (propensity), `alpha`
    (baseline), `beta` (effect), and any that you add. A known probability has no block.

    `job` is a dict for one pair. It holds the decision `a`, the later outcome `y`, and the columns
    `f` (effect), `s` (numerator), `r` (propensity) and `g` (baseline). A known probability is in
    `q` or `p`, in place of `s` or `r`. g is used as it is given. A `LagDesign` has further keys,
    and adds the paper's columns q·f to g, with their block `alpha_qf`.

    Example:
        >>> import seqbias_jax as sb
        >>> class Capped(sb.equations.LagEquations):
        ...     def weight(self, theta, job):
        ...         return super().weight(theta, job).clip(max=3)
        >>> job = {"a": 1, "q": 0.5, "p": 0.125}
        >>> float(sb.equations.LagEquations().weight({}, job)), float(Capped().weight({}, job))
        (4.0, 3.0)
    """

    def __call__(self, theta: NamedBlocks, job: Pair) -> NamedBlocks:
        """Return U_stacked for `job`, in the structure of `theta`. Add any new block here."""
        return self.L(theta, job) | self.M(theta, job) | self.U(theta, job)

    def L(self, theta: NamedBlocks, job: Pair) -> NamedBlocks:
        """Return the numerator's score for `job` at `theta`, as `xi`; nothing if q is known."""
        return {"xi": (job["a"] - self.q(theta, job)) * job["s"]} if "s" in job else {}

    def M(self, theta: NamedBlocks, job: Pair) -> NamedBlocks:
        """Return the propensity's score for `job` at `theta`, as `eta`; nothing if p is known."""
        return {"eta": (job["a"] - self.p(theta, job)) * job["r"]} if "r" in job else {}

    def U(self, theta: NamedBlocks, job: Pair) -> NamedBlocks:
        """Return `job`'s weighted least squares of y on g and A·f, for `theta`'s α and β."""
        a, y, f = job["a"], job["y"], job["f"]
        residual = y - self.baseline(theta, job) - a * self.effect(theta, job)
        weighted = self.weight(theta, job) * residual
        return self.times_g(weighted, theta, job) | {"beta": weighted * (a * f)}

    def q(self, theta: NamedBlocks, job: Pair) -> jax.Array:
        """Return the numerator at `theta`: `job`'s chance of treatment, given s."""
        return self.probability(job["s"] @ theta["xi"]) if "s" in job else job["q"]

    def p(self, theta: NamedBlocks, job: Pair) -> jax.Array:
        """Return the propensity at `theta`: `job`'s chance of treatment, given r."""
        return self.probability(job["r"] @ theta["eta"]) if "r" in job else job["p"]

    def probability(self, index: jax.Array) -> jax.Array:
        """Return the inverse link of q and p at `index`, which is s′ξ or r′η."""
        return jax.nn.sigmoid(index)

    def weight(self, theta: NamedBlocks, job: Pair) -> jax.Array | float:
        """Return `job`'s weight at `theta`: W = A·q/p + (1 − A)(1 − q)/(1 − p)."""
        a, q, p = job["a"], self.q(theta, job), self.p(theta, job)
        return jnp.where(a == 1, q, 1 - q) / jnp.where(a == 1, p, 1 - p)

    def effect(self, theta: NamedBlocks, job: Pair) -> jax.Array:
        """Return `job`'s lag effect at `theta`: f′β."""
        return job["f"] @ theta["beta"]
