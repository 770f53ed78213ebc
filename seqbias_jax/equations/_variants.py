"""Variants of the lag effect's equations, each a few lines on top of `LagEquations`."""

import copy
from functools import cache, lru_cache
from typing import Any

import jax.numpy as jnp

from seqbias_jax.equations._lag import Equations, LagEquations


class Overlap(LagEquations):
    """q := p, so that W = 1."""

    def q(self, theta: Any, job: Any) -> Any:
        return self.p(theta, job)

    def weight(self, theta: Any, job: Any) -> Any:
        return 1.0


class Efficient(Overlap):
    """The efficient score, with a log-linear model in `v` for each arm's variance."""

    def U(self, theta: Any, job: Any) -> Equations:
        a, y, f, v, p = job["a"], job["y"], job["f"], job["v"], self.p(theta, job)
        e = y - self.baseline(theta, job) - a * self.effect(theta, job)
        variance0, variance1 = jnp.exp(v @ theta["gamma0"]), jnp.exp(v @ theta["gamma1"])
        sigma = (1 - p) * variance1 + p * variance0
        w = self.weight(theta, job)
        return self.times_g(w * e, theta, job) | {
            "beta": w * (a - p) * e / sigma * f,
            "gamma0": w * (1 - a) * (e**2 / variance0 - 1) * v,
            "gamma1": w * a * (e**2 / variance1 - 1) * v,
        }


class LogLink(LagEquations):
    """β as a log ratio of means (Qian et al., 2021)."""

    def U(self, theta: Any, job: Any) -> Equations:
        a, y, f = job["a"], job["y"], job["f"]
        residual = y * jnp.exp(-a * self.effect(theta, job)) - jnp.exp(self.baseline(theta, job))
        weighted = self.weight(theta, job) * residual
        return self.times_g(weighted, theta, job) | {"beta": weighted * (a * f)}


class LogPropensity(LagEquations):
    """p = exp(r′η) and q = exp(s′ξ)."""

    def probability(self, index: Any) -> Any:
        return jnp.exp(index)

    def weight(self, theta: Any, job: Any) -> Any:
        # NaN fails a replicate or a simulated run whose fitted values are not probabilities.
        valid = (self.p(theta, job) < 1) & (self.q(theta, job) < 1)
        return jnp.where(valid, super().weight(theta, job), jnp.nan)


class Trimmed(LagEquations):
    """L and U use only the pairs whose p is within `job["trim"]`."""

    def kept(self, theta: Any, job: Any) -> Any:
        p = self.p(theta, job)
        return jnp.where((job["trim"][0] <= p) & (p <= job["trim"][1]), 1.0, 0.0)

    def L(self, theta: Any, job: Any) -> Equations:
        return {name: self.kept(theta, job) * x for name, x in super().L(theta, job).items()}

    def weight(self, theta: Any, job: Any) -> Any:
        return jnp.where(self.kept(theta, job) == 1, super().weight(theta, job), 0.0)


class Orthogonal(LagEquations):
    """The doubly robust score for learned models, whose predictions are `p`, `mu0` and `mu1`."""

    def U(self, theta: Any, job: Any) -> Equations:
        a, y, p, q = job["a"], job["y"], job["p"], self.q(theta, job)
        corrected = jnp.where(a == 1, (y - job["mu1"]) / p, (job["mu0"] - y) / (1 - p))
        residual = job["mu1"] - job["mu0"] + corrected - self.effect(theta, job)
        return {"beta": q * (1 - q) * residual * job["f"]}


@lru_cache(maxsize=32)
def confounded(equations: LagEquations, log: bool) -> LagEquations:
    """The same equations on the outcome less the bias that `job["confounding"]` implies.

    That is c = E[Y(a) | A = 1, R] − E[Y(a) | A = 0, R], or the log of their ratio.
    """

    def U(theta: Any, job: Any) -> Equations:
        a, y, c, p = job["a"], job["y"], job["confounding"], equations.p(theta, job)
        y = y * (p * jnp.exp(c) + 1 - p) * jnp.exp(-c * a) if log else y - c * (a - p)
        return type(equations).U(adjusted, theta, job | {"y": y})

    adjusted = copy.copy(equations)
    adjusted.U = U  # type: ignore[method-assign]
    return adjusted


@cache
def variant(estimator: str, link: str, propensity_link: str, trimmed: bool) -> LagEquations:
    """The equations for these options: the same object each time, so that programs are reused."""
    chosen = {
        Trimmed: trimmed,
        LogPropensity: propensity_link == "log",
        LogLink: link == "log",
        Efficient: estimator == "efficient",
        Overlap: estimator == "overlap",
        LagEquations: True,
    }
    # An earlier class wraps a later one.
    return type("Variant", tuple(kind for kind, wanted in chosen.items() if wanted), {})()
