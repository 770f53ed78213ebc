"""`cross_fit`: the lag effect with learned nuisance models."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, Unpack

import numpy as np

from seqbias_jax._errors import DataError, SpecificationError, whole_number
from seqbias_jax._keywords import FitKeywords
from seqbias_jax._runtime.progress import progress_bar
from seqbias_jax._types import TableLike
from seqbias_jax.design import Column, raw
from seqbias_jax.lag._effect import issue_notes
from seqbias_jax.lag._result import LagEffect, summarise
from seqbias_jax.lag.estimators import CrossFitted
from seqbias_jax.lag.fitting import (
    Design,
    Options,
    build_design,
    choose_pairs,
    estimand_of,
    solve_design,
)
from seqbias_jax.learners import Learner, Network, Trainable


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
    [result] = summarise(solve_design(estimator, build_design(estimator, chosen), chosen))
    issue_notes([result])
    return result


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
        held, training = fold == number, usable & (fold != number)
        if not training.any() or np.ptp(y[training]) == 0:
            raise DataError(
                "Outside one of the folds, a decision is absent or its outcome never varies, so "
                "nothing can be learned. Raise `folds=`, or use lag_effect."
            )
        predictions[held] = learner.means(x[training], y[training], x[held])
        advance()
    return predictions
