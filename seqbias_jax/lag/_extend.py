"""`lag_design`: the arrays that `lag_effect` builds, for equations of your own."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Unpack

import numpy as np

from seqbias_jax._errors import SpecificationError, listing
from seqbias_jax._keywords import FitKeywords
from seqbias_jax._types import PyTree, TableLike
from seqbias_jax.equations import LagEquations
from seqbias_jax.lag._effect import issue_notes
from seqbias_jax.lag._result import LagEffect, summarise
from seqbias_jax.lag.estimators import Custom, choose_estimator, custom_estimator
from seqbias_jax.lag.fitting import (
    Chosen,
    build_design,
    choose_pairs,
    estimand_of,
    solve_design,
)
from seqbias_jax.solving import Panels

# The keys that a job may have already.
_RESERVED = {*"aysrgfvpq", "observed", "outcome", "trim", "from_g", "from_qf", "idle", "held"}


class LagDesign:
    """The pairs of one lag effect, ready for any `LagEquations`. `lag_design` makes it.

    It is not a result, and cannot be pickled. The equations get each pair as a job, which holds:

    - `a`, `y` and `observed`: the decision, the later outcome, and 1 unless that is missing.
    - `f`: the effect's columns, as you wrote them.
    - `s`, `r` and `g`: the numerator's, propensity's and baseline's columns, made orthonormal.
    - `q` or `p`: a `Known` probability, in place of `s` or `r`.
    - The columns of each formula in `columns=`, under its key.
    """

    def __init__(self, estimator: Custom, chosen: Chosen) -> None:
        self._estimator, self._chosen = estimator, chosen
        self._design = build_design(estimator, chosen)

    @property
    def theta(self) -> dict[str, np.ndarray]:
        """A dict of starting values for the built-in blocks, by name, to go with `panels`."""
        design = self._design
        start = self._estimator.built_in.start(design, design.checked(design.outcomes[0]))
        return start | {"alpha_qf": np.zeros(self._basis["from_qf"].shape[1])}

    @cached_property
    def panels(self) -> Panels:
        """The pairs as the jobs of a `Panels`, for `solve` or, padded, for the core.

        With `theta` and `equations` they give the β of `fit`. Nothing is fitted to make them,
        unless a moderator is continuous: the baseline's columns q·f then need the model of q.
        """
        design, pairs = self._design, self._design.pairs
        constants = {
            key: design.runtime_constants[key]
            for key in ("p", "q", "trim")
            if key in design.runtime_constants
        }
        jobs = {key: design.real(key) for key in {*design.rows, "g"}}
        jobs["y"] = design.y(design.outcomes[0])
        for key, value in (constants | self._basis).items():
            jobs[key] = np.broadcast_to(value, (len(pairs), *value.shape))
        panel, starts = np.unique(pairs.jobs.panel[pairs.first], return_index=True)
        ids = pairs.jobs.panel_ids[panel], pairs.unit_ids
        return Panels._of(jobs, np.append(starts, len(pairs)), pairs.unit[starts], *ids)

    def fit(
        self, equations: LagEquations | None = None, *, theta: Mapping[str, PyTree] | None = None
    ) -> LagEffect:
        """Solve lag equations on these pairs.

        Args:
            equations: An instance of a subclass of `equations.LagEquations`; by default, the
                built-in ones.
            theta: A dict of starting values by block. It adds new blocks or replaces a built-in
                block's start, and a value of None removes that block.

        Returns:
            A `LagEffect`.

        Raises:
            SpecificationError: If `equations` is of another type, or does not subclass the variant
                that the design's keywords chose, or never reads `job["observed"]` under
                `keep_missing`.
            ConvergenceError: If the equations have no root that the solver can find.
        """
        equations = self.equations if equations is None else equations
        if not isinstance(equations, LagEquations):
            raise SpecificationError(
                "`equations` must be an instance of a subclass of equations.LagEquations."
            )
        built_in = type(self.equations)
        is_a_variant = len(built_in.__bases__) > 1  # something is laid over `LagEquations`
        if is_a_variant and not isinstance(equations, built_in):
            raise SpecificationError(
                "`estimator=`, `link=`, `propensity_link=` and `trim=` choose among the built-in "
                "equations, which yours replace. Leave them out, or subclass "
                "type(design.equations)."
            )
        estimator = replace(self._estimator, own_equations=equations, theta=dict(theta or {}))
        solutions = solve_design(estimator, self._design, self._chosen)
        if estimator.keep_missing and not solutions[0].model.blocks_reading("observed"):
            raise SpecificationError(
                "With `keep_missing=`, a missing outcome is 0, so the equations must read "
                'job["observed"].'
            )
        [result] = summarise(solutions)
        issue_notes([result])
        return result

    @property
    def equations(self) -> LagEquations:
        """The built-in `LagEquations` for the keywords that `lag_design` was given."""
        return self._estimator.lag_equations

    @cached_property
    def _basis(self) -> dict[str, np.ndarray]:
        return self._estimator.qf_basis(self._design)

    def __repr__(self) -> str:
        keys = sorted({*self._design.arrays, "g"})
        return f"<LagDesign: {len(self._design.pairs):,} pairs with {', '.join(keys)}>"


def lag_design(
    data: TableLike,
    *,
    columns: Mapping[str, str] | None = None,
    keep_missing: bool = False,
    **keywords: Unpack[FitKeywords],
) -> LagDesign:
    """Build what `lag_effect(data, **keywords)` would solve, for equations of your own.

    Args:
        data: A pandas, Polars or Arrow table with a row for each job.
        columns: A dict from new keys of each job to the formulas whose columns they hold.
        keep_missing: Whether to keep the pairs whose outcome is missing, with `job["y"]` 0 and
            `job["observed"]` 0.
        **keywords: Those of `lag_effect`, except `distributed`. The estimator must be a pooled one.

    Returns:
        A `LagDesign`.

    Raises:
        SpecificationError: If a keyword or a formula is at fault, or a key of `columns` is one that
            a job already has.
        DataError: If the data cannot give the pairs or their columns.

    Example:
        >>> import jax, seqbias_jax as sb
        >>> class Probit(sb.equations.LagEquations):
        ...     def probability(self, index):
        ...         return jax.scipy.stats.norm.cdf(index)
        >>> judge = sb.simulation.judge()
        >>> cases = sb.simulation.simulate(judge, panels=200, seed=0)
        >>> design = sb.lag_design(cases, **judge.analysis)
        >>> design.fit(Probit()).params.index.tolist()
        ['Intercept']
    """
    built_in, estimand = choose_estimator(keywords), estimand_of(keywords)
    if taken := sorted(_RESERVED.intersection(columns or ())):
        raise SpecificationError(
            f"`columns=` cannot use {listing(taken)}, which a job already has."
        )
    if built_in.options.distributed:
        raise SpecificationError("lag_design runs in one process. Leave out `distributed=`.")
    estimator = custom_estimator(built_in, columns=dict(columns or {}), keep_missing=keep_missing)
    return LagDesign(estimator, choose_pairs(estimator, built_in.options.arrange(data), [estimand]))
