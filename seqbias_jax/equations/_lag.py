"""U_stacked: the lag effect's estimating function (David, Cochran and Zayas-Cabán, 2023)."""

from typing import Any

import jax
import jax.numpy as jnp

Equations = dict[str, Any]


class LagEquations:
    """The stacked equations of one pair, in the paper's symbols. Override any method to extend it.

    `job` holds the decision `a`, the later outcome `y`, and the columns `s` (numerator), `r`
    (propensity), `g` (baseline) and `f` (effect). A known probability is in `q` or `p`.
    """

    def __call__(self, theta: Any, job: Any) -> Equations:
        """U_stacked."""
        return self.L(theta, job) | self.M(theta, job) | self.U(theta, job)

    def L(self, theta: Any, job: Any) -> Equations:
        return {"xi": (job["a"] - self.q(theta, job)) * job["s"]} if "s" in job else {}

    def M(self, theta: Any, job: Any) -> Equations:
        return {"eta": (job["a"] - self.p(theta, job)) * job["r"]} if "r" in job else {}

    def U(self, theta: Any, job: Any) -> Equations:
        a, y, f = job["a"], job["y"], job["f"]
        residual = y - self.baseline(theta, job) - a * self.effect(theta, job)
        weighted = self.weight(theta, job) * residual
        return self.times_g(weighted, theta, job) | {"beta": weighted * (a * f)}

    def q(self, theta: Any, job: Any) -> Any:
        return self.probability(job["s"] @ theta["xi"]) if "s" in job else job["q"]

    def p(self, theta: Any, job: Any) -> Any:
        return self.probability(job["r"] @ theta["eta"]) if "r" in job else job["p"]

    def probability(self, index: Any) -> Any:
        return jax.nn.sigmoid(index)

    def weight(self, theta: Any, job: Any) -> Any:
        """W = A·q/p + (1 − A)(1 − q)/(1 − p)."""
        a, q, p = job["a"], self.q(theta, job), self.p(theta, job)
        return jnp.where(a == 1, q, 1 - q) / jnp.where(a == 1, p, 1 - p)

    def effect(self, theta: Any, job: Any) -> Any:
        """f′β."""
        return job["f"] @ theta["beta"]

    def qf(self, theta: Any, job: Any, coefficients: Any) -> Any:
        """The baseline's columns q·f, times a vector or a matrix. `held` fixes them in B."""
        q = self.q(theta, job)
        return jnp.where(job["held"] == 1, jax.lax.stop_gradient(q), q) * (job["f"] @ coefficients)

    # The paper's g is job["g"] and q·f, which job["g"] nearly spans. So `from_g` and `from_qf`
    # replace q·f by orthonormal combinations of the two. That only re-expresses α.

    def baseline(self, theta: Any, job: Any) -> Any:
        """g′α."""
        on_g, on_qf = (job[key] @ theta["alpha_qf"] for key in ("from_g", "from_qf"))
        if not theta["alpha_qf"].size:
            return job["g"] @ theta["alpha"]
        return job["g"] @ (theta["alpha"] + on_g) + self.qf(theta, job, on_qf)

    def times_g(self, scalar: Any, theta: Any, job: Any) -> Equations:
        """The equations `scalar · g`, for α."""
        combined = job["g"] @ job["from_g"] + self.qf(theta, job, job["from_qf"])
        return {"alpha": scalar * job["g"], "alpha_qf": scalar * combined}
