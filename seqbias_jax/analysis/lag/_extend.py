"""`lag_design`: the arrays that `lag_effect` builds, for equations of your own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from seqbias_jax._errors import SpecificationError, listing
from seqbias_jax._stored import packed, unpacked
from seqbias_jax.analysis._panels import Panels
from seqbias_jax.analysis.lag._arrays import Arrays, build_arrays
from seqbias_jax.analysis.lag._effect import issue_notes
from seqbias_jax.analysis.lag._fitting import Fitted
from seqbias_jax.analysis.lag._matrices import Matrix
from seqbias_jax.analysis.lag._model import Model
from seqbias_jax.analysis.lag._recipe import Recipe
from seqbias_jax.analysis.lag._result import LagEffect, results
from seqbias_jax.analysis.lag._setting import Selection, Setting
from seqbias_jax.analysis.lag._spec import Cell, Spec
from seqbias_jax.analysis.lag._start import starting_values
from seqbias_jax.design._basis import raw
from seqbias_jax.design._jobs import Jobs
from seqbias_jax.engine._rows import stored
from seqbias_jax.engine._structure import Degrees
from seqbias_jax.equations._conditioning import unconditioned
from seqbias_jax.equations._lag import LagEquations

_RESERVED = {*"aysrgfvpq", "observed", "outcome", "trim", "from_g", "from_qf", "idle", "held"}


@dataclass(frozen=True, eq=False)
class Extended(Recipe):
    columns: Mapping[str, str]
    keep_missing: bool
    equations: Any = None
    theta: Mapping[str, Any] | None = None

    @classmethod
    def restored(cls, spec: Spec, cell: Cell, jobs: Jobs, stored: Mapping[str, Any]) -> Self:
        equations = unpacked(stored["equations"]) or spec.equations
        own = stored["columns"], stored["keep_missing"], equations
        return cls(spec, cell, jobs, *own, stored["theta"])

    def stored(self) -> dict[str, Any]:
        own = {"columns": self.columns, "keep_missing": self.keep_missing, "theta": self.theta}
        equations = None if self.equations is self.spec.equations else self.equations
        return {"kind": "extended", "equations": packed(equations), **own}

    @property
    def estimator(self) -> str:
        return type(self.equations).__name__

    def terms(self, arrays: Arrays) -> Sequence[str]:
        beta = (self.theta or {}).get("beta", arrays.effect.names)
        if isinstance(beta, pd.Series):
            return [str(name) for name in beta.index]
        if len(beta) == len(arrays.effect.names):
            return arrays.effect.names
        return [f"beta[{j}]" for j in range(len(beta))]

    def design(self, jobs: Jobs) -> tuple[Selection, Arrays]:
        spec, setting = self.spec, Setting(jobs, self.spec, self.cell.lag)
        extra = {key: spec.formula(text, "columns") for key, text in self.columns.items()}
        selection = setting.select(self.cell, list(extra.values()), self.keep_missing)
        matrices = selection.matrices
        arrays = build_arrays(matrices, self.cell.effect, (setting.outcome(self.cell.outcome),))
        for key, formula in extra.items():
            arrays.rows[key] = stored(raw(arrays.columns(formula), matrices.pairs.jobs))
        # An effect that is nonlinear in β means something only in the user's own columns.
        basis, size = arrays.bases["f"], len(arrays.effect.names)
        plain = replace(basis, shift=np.zeros(size), transform=np.eye(size))
        arrays.put("f", Matrix(stored(raw(basis.columns, matrices.pairs.jobs)), plain))
        arrays.given |= unconditioned(len(arrays.bases["g"].columns), size, size)
        arrays.rows["observed"] = stored(np.isfinite(arrays.real("y")[:, 0]) * 1.0)
        arrays.rows["y"] = stored(np.nan_to_num(arrays.real("y")))
        return selection, arrays

    def solved(self, selection: Selection, arrays: Arrays) -> Fitted:
        start = starting_values(arrays, 0) | dict(self.theta or {})
        start = {key: value for key, value in start.items() if value is not None}
        if np.ndim(start.get("beta", 0)) != 1:
            raise SpecificationError("theta must hold the vector 'beta', which is the result.")
        model = Model(arrays, self.equations, start)
        cell = self.cell._replace(outcome=arrays.outcomes[0])
        return Fitted(cell, selection, model, model.solve()[0])

    def fit_on(self, jobs: Jobs, cells: Sequence[Cell]) -> list[Fitted]:
        return [self.solved(*self.design(jobs))]


class LagDesign:
    """The pairs of one lag effect, ready for any `LagEquations`. `lag_design` makes it."""

    def __init__(self, recipe: Extended) -> None:
        self._recipe = recipe
        self._selection, self._arrays = recipe.design(recipe.jobs)

    @property
    def theta(self) -> dict[str, np.ndarray]:
        """Starting values for the built-in blocks, to go with `panels`."""
        start = starting_values(self._arrays, 0)
        return start | {"alpha_qf": np.zeros(self._basis["from_qf"].shape[1])}

    @cached_property
    def panels(self) -> Panels:
        """The pairs as jobs, for `solve` or, padded, for the core."""
        arrays, matrices = self._arrays, self._arrays.matrices
        constants = {key: arrays.given[key] for key in ("p", "q", "trim") if key in arrays.given}
        jobs = {key: arrays.real(key) for key in {*arrays.rows, "g"}}
        jobs["y"] = jobs["y"][:, 0]
        for key, value in (constants | self._basis).items():
            jobs[key] = np.broadcast_to(value, (len(matrices), *value.shape))
        panel, starts = np.unique(matrices.jobs.panel[matrices.pairs.jobs], return_index=True)
        ids = matrices.jobs.panel_ids[panel], matrices.unit_ids
        return Panels._of(jobs, np.append(starts, len(matrices)), matrices.pairs.unit[starts], *ids)

    def fit(
        self, equations: LagEquations | None = None, *, theta: Mapping[str, Any] | None = None
    ) -> LagEffect:
        """Solve `equations`, by default the built-in ones.

        `theta` gives starting values for new blocks, or replaces a block's; None removes one.
        """
        equations = self._recipe.spec.equations if equations is None else equations
        if not isinstance(equations, LagEquations):
            raise SpecificationError(
                "`equations` must be an instance of a subclass of equations.LagEquations."
            )
        spec = self._recipe.spec
        if not isinstance(equations, type(spec.equations)) and type(spec.equations).__bases__[1:]:
            raise SpecificationError(
                "`estimator=`, `link=`, `propensity_link=` and `trim=` choose among the built-in "
                "equations, which yours replace. Leave them out, or subclass "
                "type(design.equations)."
            )
        recipe = replace(self._recipe, equations=equations, theta=dict(theta or {}))
        fitted = recipe.solved(self._selection, self._arrays)
        if recipe.keep_missing and not _reads(fitted.model, "observed"):
            raise SpecificationError(
                "With `keep_missing=`, a missing outcome is 0, so the equations must read "
                'job["observed"].'
            )
        [result] = results([fitted], recipe)
        issue_notes([result])
        return result

    @property
    def equations(self) -> LagEquations:
        """The built-in equations for the keywords that were given."""
        return self._recipe.spec.equations

    @cached_property
    def _basis(self) -> dict[str, np.ndarray]:
        """The basis of q·f at the built-in equations' ξ, less its redundant columns."""
        recipe = replace(self._recipe, equations=self.equations)
        given = recipe.solved(self._selection, self._arrays).root.given
        basis = {key: given[key][:, given["idle"] == 0] for key in ("from_g", "from_qf")}
        return basis | {"held": given["held"]}

    def __repr__(self) -> str:
        keys = sorted({*self._arrays.rows, "g"})
        return f"<LagDesign: {len(self._arrays.matrices):,} pairs with {', '.join(keys)}>"


def _reads(model: Model, key: str) -> bool:
    """Whether the equations depend on one of a job's arrays."""
    [form] = model.problem.system.traced.forms
    variable = form.jaxpr.invars[len(model.keys) + sorted(model.arrays.rows).index(key)]
    return any(map(Degrees(form.jaxpr, [variable]).of, form.jaxpr.outvars))


def lag_design(
    data: Any,
    *,
    columns: Mapping[str, str] | None = None,
    keep_missing: bool = False,
    **keywords: Any,
) -> LagDesign:
    """Build what `lag_effect(data, **keywords)` would solve, without solving it.

    `columns` maps new keys of each job to formulas. `keep_missing` keeps the pairs whose outcome
    is missing, with `job["y"]` 0 and `job["observed"]` 0.

    >>> import jax, seqbias_jax as sb
    >>> class Probit(sb.equations.LagEquations):
    ...     def probability(self, index):
    ...         return jax.scipy.stats.norm.cdf(index)
    >>> judge = sb.simulation.judge()
    >>> design = sb.lag_design(sb.simulation.simulate(judge, panels=200, seed=0), **judge.analysis)
    >>> design.fit(Probit()).params.index.tolist()
    ['Intercept']
    """
    spec, cell = Spec.split(keywords)
    if taken := sorted(_RESERVED.intersection(columns or ())):
        raise SpecificationError(
            f"`columns=` cannot use {listing(taken)}, which a job already has."
        )
    if spec.distributed:
        raise SpecificationError("lag_design runs in one process. Leave out `distributed=`.")
    return LagDesign(Extended(spec, cell, spec.arrange(data), dict(columns or {}), keep_missing))
