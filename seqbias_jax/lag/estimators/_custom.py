"""A user's own `LagEquations`, on the design of one of the paper's estimators."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from seqbias_jax._errors import SeqbiasError, SpecificationError
from seqbias_jax._stored import packed
from seqbias_jax.design import Matrix, Pairs, raw
from seqbias_jax.engine import (
    Chunk,
    Constants,
    Stage,
    TracedSystem,
    Unsolved,
    by_row,
    explain,
    running,
    stored,
)
from seqbias_jax.equations import LagEquations
from seqbias_jax.formulas import Expression, Formula
from seqbias_jax.lag.estimators._conditioning import Conditioned, unconditioned
from seqbias_jax.lag.estimators._doubly_robust import DoublyRobust
from seqbias_jax.lag.fitting import Design, LagSolution, PairWeights, Theta, separation
from seqbias_jax.solving import Parameters


@dataclass(frozen=True, eq=False, kw_only=True)
class Custom(DoublyRobust):
    """All of θ is solved as one stack, since what the user's equations need is not known."""

    name = "custom"
    method = "estimating equations that extend the lag-effect estimator"
    averaging = ""
    models_needed = "The models in your own equations are right."
    built_in: DoublyRobust
    columns: Mapping[str, str]
    keep_missing: bool
    own_equations: LagEquations | None = None
    theta: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        """`built_in` has checked the options."""

    def formulas(self, effect: str) -> list[Formula | Expression]:
        return [*self.built_in.formulas(effect), *self._extra.values()]

    @property
    def keeps_missing_outcomes(self) -> bool:
        return self.keep_missing

    def design(self, pairs: Pairs, effect: str, outcomes: tuple[str, ...]) -> Design:
        design = self.built_in.design(pairs, effect, outcomes)
        for key, formula in self._extra.items():
            design.rows[key] = stored(raw(design.columns(formula), pairs.first))
        # An effect that is nonlinear in β means something only in the user's own columns.
        basis, size = design.bases["f"], len(design.effect.names)
        plain = replace(basis, shift=np.zeros(size), transform=np.eye(size))
        design.put("f", Matrix(stored(raw(basis.columns, pairs.first)), plain))
        design.given |= unconditioned(len(design.bases["g"].columns), size, size)
        design.rows["observed"] = stored(np.isfinite(design.real("y")[:, 0]) * 1.0)
        design.rows["y"] = stored(np.nan_to_num(design.real("y")))
        return design

    @property
    def equations(self) -> LagEquations:
        return self.own_equations or self.built_in.equations

    def start(self, design: Design, outcome: int) -> Theta:
        written = self.built_in.start(design, outcome) | dict(self.theta)
        written = {key: value for key, value in written.items() if value is not None}
        if np.ndim(written.get("beta", 0)) != 1:
            raise SpecificationError("theta must hold the vector 'beta', which is the result.")
        arrays = Parameters(written).start()
        return {key: arrays[key] for key in written}

    def system(
        self, design: Design, start: Theta, anew: bool = True
    ) -> tuple[TracedSystem, Constants]:
        """A user's equations may read a global that has since changed, so they are traced anew."""
        return super().system(design, start, anew)

    def widened(self, design: Design, start: Theta) -> None:
        """A user's equations see each array at its own width."""

    def solved_stages(self, design: Design, start: Theta) -> tuple[Theta, dict[Stage, np.ndarray]]:
        return {}, {}

    def shared_blocks(self, design: Design) -> dict[str, Hashable]:
        return {}

    def explain(self, design: Design, failure: Unsolved, theta: Theta, block: str) -> SeqbiasError:
        if self.equations is not self.built_in.equations:
            return explain(failure)
        if block == "eta":
            return separation(
                self.options, design.pairs, design.bases["r"], theta[block], "propensity"
            )
        return self.built_in.explain(design, failure, theta, block)

    def labels(self, design: Design, block: str, value: Any) -> list[str]:
        return super().labels(design, block, self.theta.get(block, value))

    def terms(self, design: Design) -> Sequence[str]:
        beta = self.theta.get("beta", design.effect.names)
        if isinstance(beta, pd.Series):
            return [str(name) for name in beta.index]
        if len(beta) == len(design.effect.names):
            return design.effect.names
        return [f"beta[{j}]" for j in range(len(beta))]

    def weights(self, solution: LagSolution) -> PairWeights:
        design, sample = solution.design, solution.problem.sample(solution.root.given)
        with running():
            found = by_row(sample, (_probabilities, self.on_rows(design)), solution.theta)
        return PairWeights(*(x[design.used] for x in (design.real("a"), *found)))

    def effect(self, f: np.ndarray, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def effect(beta: Any, row: Any) -> Any:
            return self.equations.effect({"beta": beta}, {"f": row})

        try:
            with jax.enable_x64(True):
                value, slope = jax.vmap(jax.value_and_grad(effect), (None, 0))(beta, f)
                return np.asarray(value), np.asarray(slope)
        except KeyError as error:
            raise SpecificationError(
                f"This effect reads {error}, besides beta and f, so it has no value at new "
                "settings alone. Use `delta` on `stacked` instead."
            ) from error

    def _why_not_comparable(self) -> str:
        return "what your own equations estimate is not known. Run it on the lag_effect fit."

    @property
    def title(self) -> str:
        return type(self.equations).__name__

    def stored(self) -> dict[str, Any]:
        own = None if self.equations is self.built_in.equations else self.equations
        plain = {"columns": self.columns, "keep_missing": self.keep_missing, "theta": self.theta}
        return {"kind": "extended", "equations": packed(own), **plain}

    @property
    def _extra(self) -> dict[str, Formula]:
        return {key: self.options.formula(text, "columns") for key, text in self.columns.items()}


def _probabilities(on_rows: Conditioned, chunk: Chunk, theta: Theta) -> tuple[Any, ...]:
    """Each row's p, q and W."""

    def one(row: Any) -> tuple[Any, ...]:
        job, equations = on_rows.job(row, chunk.constants.given), on_rows.equations
        methods = equations.p, equations.q, equations.weight
        return tuple(jnp.asarray(method(theta, job), float) for method in methods)

    return jax.vmap(one)(chunk.data)
