"""The lag effect with a part that the user supplies.

`cross_fit` takes learners for the nuisance models. `lag_design` gives the arrays that `lag_effect`
builds, for the user's own equations.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Unpack

import numpy as np

from seqbias_jax._errors import DataError, SpecificationError, listing, whole_number
from seqbias_jax._keywords import FitKeywords
from seqbias_jax._runtime.progress import progress_bar
from seqbias_jax._types import PyTree, TableLike
from seqbias_jax.design import Column, raw
from seqbias_jax.equations import LagEquations
from seqbias_jax.lag._effect import issue_warnings
from seqbias_jax.lag._result import LagEffect, as_result
from seqbias_jax.lag.cell import summarise
from seqbias_jax.lag.estimators import CrossFitted, Custom, choose_estimator, custom_estimator
from seqbias_jax.lag.fitting import (
    Chosen,
    Design,
    Options,
    build_design,
    choose_pairs,
    estimand_of,
    solve_design,
)
from seqbias_jax.learners import Learner, Network, Trainable
from seqbias_jax.solving import Panels

# The keys that a job may have already.
_RESERVED = {*"aysrgfvpq", "observed", "outcome", "trim", "from_g", "from_qf", "idle", "held"}


class _Task(NamedTuple):
    """One mean to be predicted at every pair."""

    learner: Learner
    x: np.ndarray  # pairs × features
    y: np.ndarray
    usable: np.ndarray  # the pairs that it may be learned from


def cross_fit(
    data: TableLike,
    *,
    seed: int,
    propensity_learner: Trainable | None = None,
    baseline_learner: Trainable | None = None,
    folds: int = 5,
    progress: bool = True,
    **keywords: Unpack[FitKeywords],
) -> LagEffect:
    """Estimate a lag effect with p and each decision's mean outcome learned on other folds.

    The columns of the `propensity` and `baseline` formulas are the learners' features. A learner
    has scikit-learn's `fit` and `predict` (or `predict_proba`), and is cloned for each fold. It
    gets an array, or a frame with the columns' names if it refuses the array, as one that picks
    columns by name does.

    The standard error, and any bootstrap, treats the predictions as known. That holds if both
    learners converge, and the product of their errors falls faster than 1/√n.

    Args:
        data: A pandas, Polars or Arrow table with a row for each job.
        seed: A whole number from 0, which fixes the folds and seeds the default learners.
        propensity_learner: The learner of p; by default, a `Network`. Leave it out if the
            propensity is `Known`.
        baseline_learner: The learner of the mean outcome after each decision; by default, a
            `Network`.
        folds: The number of folds, from 2, into which the independent units are split.
        progress: Whether to show a progress bar.
        **keywords: Those of `lag_effect`, except `estimator`, `variance`, `link`,
            `propensity_link`, `trim`, `window` and `distributed`.

    Returns:
        A `LagEffect`, which holds the predictions and not the learners. It has no shuffle test.

    Raises:
        SpecificationError: If a keyword is at fault or does not apply.
        DataError: If there are more folds than units, a predicted propensity is not strictly
            between 0 and 1, or outside some fold a decision is absent or its outcome never varies.
        SeqbiasError: Whatever else `lag_effect` would raise.

    Example:
        >>> import seqbias_jax as sb
        >>> from sklearn.linear_model import LinearRegression, LogisticRegression
        >>> judge = sb.simulation.judge()
        >>> cases = sb.simulation.simulate(judge, panels=200, seed=0)
        >>> fit = sb.cross_fit(cases, **judge.analysis, propensity_learner=LogisticRegression(),
        ...                    baseline_learner=LinearRegression(), seed=0)
        >>> bool(fit.params["Intercept"] < 0)
        True
    """
    for name in ("estimator", *CrossFitted.refused(), "distributed"):
        if keywords.get(name) is not None:
            raise SpecificationError(f"cross_fit has its own score, and takes no `{name}=`.")
    estimator, estimand = CrossFitted(Options.of(keywords)), estimand_of(keywords)
    folds, seed = whole_number("folds", folds, 2), whole_number("seed", seed, 0)
    chosen = choose_pairs(estimator, estimator.options.arrange(data), [estimand])
    design = build_design(estimator, chosen)
    pairs = design.pairs
    if folds > len(pairs.unit_ids):
        raise DataError(f"`folds=` exceeds the {len(pairs.unit_ids)} independent units.")
    order = np.random.default_rng(seed).permutation(len(pairs.unit_ids))
    fold = (order % folds)[pairs.unit]

    a, y = design.real("a"), design.y(design.outcomes[0])
    g, r = estimator.features(design)
    learner, x = _learner(baseline_learner, "baseline_learner", g, design, seed)
    tasks = {f"mu{arm}": _Task(learner, x, y, a == arm) for arm in (0, 1)}
    if r is not None:
        learner, x = _learner(propensity_learner, "propensity_learner", r, design, seed)
        tasks["p"] = _Task(learner, x, a, np.ones(len(a), bool))
    elif propensity_learner is not None:
        raise SpecificationError("The propensity is known. Leave out `propensity_learner=`.")
    with progress_bar(folds * len(tasks), "Learning", progress) as bar:
        predictions = {key: _out_of_fold(task, fold, bar.update) for key, task in tasks.items()}
    if r is not None and (bad := (predictions["p"] <= 0) | (predictions["p"] >= 1)).any():
        raise DataError(
            f"`propensity_learner=` predicts {predictions['p'][bad][0]:g} for "
            f"{pairs.name_row(int(bad.argmax()))}, but positivity needs a probability strictly "
            "between 0 and 1. Nothing is clipped: use a smoother learner."
        )
    estimator = replace(estimator, predictions=predictions)
    [cell] = summarise(solve_design(estimator, build_design(estimator, chosen), chosen))
    issue_warnings([cell])
    return as_result(cell)


def _learner(
    template: Trainable | None, keyword: str, columns: Sequence[Column], design: Design, seed: int
) -> tuple[Learner, np.ndarray]:
    """A learner and its features, which leave out the intercept unless it is alone."""
    columns = [column for column in columns if column.parts] or columns
    template = Network(seed=seed) if template is None else template
    learner = Learner(template, keyword, [column.name for column in columns])
    return learner, raw(columns, design.pairs.first)


def _out_of_fold(task: _Task, fold: np.ndarray, advance: Callable[[], object]) -> np.ndarray:
    learner, x, y, usable = task
    predictions = np.empty(len(y))
    for number in range(fold.max() + 1):
        held_out, training = fold == number, usable & (fold != number)
        if not training.any() or np.ptp(y[training]) == 0:
            raise DataError(
                "Outside one of the folds, a decision is absent or its outcome never varies, so "
                "nothing can be learned. Raise `folds=`, or use lag_effect."
            )
        predictions[held_out] = learner.means(x[training], y[training], x[held_out])
        advance()
    return predictions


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
        # `_basis` leaves out the dropped columns of q·f, so no key needs to mark them.
        constants = {key: x for key, x in design.runtime_constants.items() if key != "idle"}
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
        is_a_variant = len(built_in.__bases__) > 1  # a keyword added a mixin to `LagEquations`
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
        [cell] = summarise(solutions)
        issue_warnings([cell])
        return as_result(cell)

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
