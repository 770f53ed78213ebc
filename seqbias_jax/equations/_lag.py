"""U_stacked: the lag effect's estimating function (David, Cochran and Zayas-Cabán, 2023)."""

import jax
import jax.numpy as jnp

from seqbias_jax._types import NamedBlocks
from seqbias_jax.equations._baseline import ConditionedBaseline, Pair


class LagEquations(ConditionedBaseline):
    """The stacked equations of one pair, in the paper's symbols. Override any method to extend it.

    `job` holds the decision `a`, the later outcome `y`, and the columns `s` (numerator), `r`
    (propensity), `g` (baseline) and `f` (effect). A known probability is in `q` or `p`.
    `baseline` is g′α, and `times_g` multiplies by g.
    """

    def __call__(self, theta: NamedBlocks, job: Pair) -> NamedBlocks:
        """U_stacked."""
        return self.L(theta, job) | self.M(theta, job) | self.U(theta, job)

    def L(self, theta: NamedBlocks, job: Pair) -> NamedBlocks:
        """The numerator's score, unless q is known."""
        return {"xi": (job["a"] - self.q(theta, job)) * job["s"]} if "s" in job else {}

    def M(self, theta: NamedBlocks, job: Pair) -> NamedBlocks:
        """The propensity's score, unless p is known."""
        return {"eta": (job["a"] - self.p(theta, job)) * job["r"]} if "r" in job else {}

    def U(self, theta: NamedBlocks, job: Pair) -> NamedBlocks:
        """Weighted least squares of y on g and A·f."""
        a, y, f = job["a"], job["y"], job["f"]
        residual = y - self.baseline(theta, job) - a * self.effect(theta, job)
        weighted = self.weight(theta, job) * residual
        return self.times_g(weighted, theta, job) | {"beta": weighted * (a * f)}

    def q(self, theta: NamedBlocks, job: Pair) -> jax.Array:
        """The numerator: the chance of treatment, given s."""
        return self.probability(job["s"] @ theta["xi"]) if "s" in job else job["q"]

    def p(self, theta: NamedBlocks, job: Pair) -> jax.Array:
        """The propensity: the chance of treatment, given r."""
        return self.probability(job["r"] @ theta["eta"]) if "r" in job else job["p"]

    def probability(self, index: jax.Array) -> jax.Array:
        """The inverse link of both."""
        return jax.nn.sigmoid(index)

    def weight(self, theta: NamedBlocks, job: Pair) -> jax.Array | float:
        """W = A·q/p + (1 − A)(1 − q)/(1 − p)."""
        a, q, p = job["a"], self.q(theta, job), self.p(theta, job)
        return jnp.where(a == 1, q, 1 - q) / jnp.where(a == 1, p, 1 - p)

    def effect(self, theta: NamedBlocks, job: Pair) -> jax.Array:
        """f′β."""
        return job["f"] @ theta["beta"]
