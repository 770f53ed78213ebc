"""A user's own `LagEquations`, on the design of one of the paper's estimators."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import jax
import numpy as np
import pandas as pd

from seqbias_jax._errors import SeqbiasError, SpecificationError
from seqbias_jax._stored import packed
from seqbias_jax._types import Array, NamedBlocks, PyTree
from seqbias_jax.design import Matrix, Pairs, raw
from seqbias_jax.engine import (
    Constants,
    Stage,
    TracedSystem,
    Unsolved,
    explain,
    find_roots,
    stored,
)
from seqbias_jax.equations import LagEquations, unconditioned
from seqbias_jax.formulas import Expression, Formula
from seqbias_jax.lag.estimators.pooled._doubly_robust import DoublyRobust, PooledDescription
from seqbias_jax.lag.fitting import (
    Design,
    Model,
    Options,
    SolvedBlock,
    separation,
)
from seqbias_jax.solving import Parameters


class _CustomDescription(PooledDescription):
    """What can be said of equations that the user wrote."""

    method = "estimating equations that extend the lag-effect estimator"
    averaging = ""
    models_needed = "The models in your own equations are right."

    def why_not_comparable(self, options: Options) -> str:
        return "what your own equations estimate is not known. Run it on the lag_effect fit."


@dataclass(frozen=True, eq=False, kw_only=True)
class Custom(DoublyRobust):
    """All of θ is solved as one stack, since what the user's equations need is not known."""

    name = "custom"
    description = _CustomDescription
    accepts = ("propensity", "numerator", "variance", "link", "propensity_link", "trim")
    score = LagEquations  # never read, since `lag_equations` is the user's or `built_in`'s
    shares_programs = False  # a user's equations see each array at its own width
    built_in: DoublyRobust  # whose design it extends
    columns: Mapping[str, str]  # formulas, by their new key in a pair
    keep_missing: bool
    own_equations: LagEquations | None = None
    theta: Mapping[str, PyTree] = field(default_factory=dict)  # the user's starting values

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
        design.runtime_constants |= unconditioned(len(design.bases["g"].columns), size, size)
        [outcome] = outcomes
        y = design.recorded(outcome)
        design.rows["observed"] = stored(np.isfinite(y).astype(float))
        design.y_by_outcome = stored(np.nan_to_num(y)[:, None])
        return design

    @property
    def lag_equations(self) -> LagEquations:
        return self.own_equations or self.built_in.lag_equations

    def start(self, design: Design, y: np.ndarray) -> NamedBlocks:
        written = self.built_in.start(design, y) | dict(self.theta)
        written = {key: value for key, value in written.items() if value is not None}
        if np.ndim(written.get("beta", 0)) != 1:
            raise SpecificationError("theta must hold the vector 'beta', which is the result.")
        arrays = Parameters(written).start()
        return {key: arrays[key] for key in written}

    def system(
        self, design: Design, start: NamedBlocks, anew: bool = True
    ) -> tuple[TracedSystem, Constants]:
        """A user's equations may read a global that has since changed, so they are traced anew."""
        return super().system(design, start, anew)

    def qf_basis(self, design: Design) -> dict[str, np.ndarray]:
        """The constants with which the built-in equations read q·f, less its redundant columns.

        Usually all are redundant whatever q is, and nothing is fitted. Otherwise the columns are
        too nearly collinear to use as they are, and their basis needs the model that gives q.
        """
        if self.built_in.qf_is_redundant(design):
            runtime_constants = unconditioned(
                len(design.bases["g"].columns), len(design.effect.names), 0
            )
        else:
            runtime_constants = self._constants_at_fitted_q(design)
        basis = {
            key: runtime_constants[key][:, runtime_constants["idle"] == 0]
            for key in ("from_g", "from_qf")
        }
        return basis | {"held": runtime_constants["held"]}

    def _constants_at_fitted_q(self, design: Design) -> dict[str, np.ndarray]:
        model = Model(self, design)
        needs_p = "xi" not in model.keys or design.kept is not None
        needed = {"xi", "eta"} if needs_p else {"xi"}
        # The search passes over a stage that it is told is solved.
        skipped: dict[Stage, Array] = {
            stage: np.empty(0)
            for stage in model.problem.system.stages
            if model.keys[stage[0]] not in needed
        }
        with model.explaining():
            return find_roots(model.problem, jax.tree.leaves(model.starts[0]), skipped)[
                0
            ].runtime_constants

    def solved_blocks(self, design: Design) -> dict[str, SolvedBlock]:
        return {}

    def shared_blocks(self, design: Design) -> dict[str, Hashable]:
        return {}

    def explain(
        self, design: Design, failure: Unsolved, theta: NamedBlocks, block: str
    ) -> SeqbiasError:
        if self.lag_equations is not self.built_in.lag_equations:
            return explain(failure)
        if block == "eta":
            return separation(
                self.options, design.pairs, design.bases["r"], theta[block], "propensity"
            )
        return self.built_in.explain(design, failure, theta, block)

    def labels(self, design: Design, block: str, value: PyTree) -> list[str]:
        return super().labels(design, block, self.theta.get(block, value))

    def terms(self, design: Design) -> Sequence[str]:
        beta = self.theta.get("beta", design.effect.names)
        if isinstance(beta, pd.Series):
            return [str(name) for name in beta.index]
        if len(beta) == len(design.effect.names):
            return design.effect.names
        return [f"beta[{j}]" for j in range(len(beta))]

    def effect(self, f: np.ndarray, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def effect(beta: jax.Array, row: jax.Array) -> jax.Array:
            return self.lag_equations.effect({"beta": beta}, {"f": row})

        try:
            with jax.enable_x64(True):
                value, slope = jax.vmap(jax.value_and_grad(effect), (None, 0))(beta, f)
                return np.asarray(value), np.asarray(slope)
        except KeyError as error:
            raise SpecificationError(
                f"This effect reads {error}, besides beta and f, so it has no value at new "
                "settings alone. Use `delta` on `stacked` instead."
            ) from error

    @property
    def title(self) -> str:
        return type(self.lag_equations).__name__

    def stored(self) -> dict[str, object]:
        equations = (
            None if self.lag_equations is self.built_in.lag_equations else self.lag_equations
        )
        plain = {"columns": self.columns, "keep_missing": self.keep_missing, "theta": self.theta}
        return {"kind": "extended", "equations": packed(equations), **plain}

    @property
    def _extra(self) -> dict[str, Formula]:
        return {key: self.options.formula(text, "columns") for key, text in self.columns.items()}
