"""`cross_fit`: the lag effect with learned nuisance models."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from seqbias_jax._arguments import whole_number
from seqbias_jax._errors import DataError, SpecificationError
from seqbias_jax._progress import progress_bar
from seqbias_jax.analysis._network import Network
from seqbias_jax.analysis.lag._arrays import (
    Arrays,
    add_effect,
    add_known,
    effect_arrays,
    joined,
    note_dropped,
)
from seqbias_jax.analysis.lag._effect import issue_notes
from seqbias_jax.analysis.lag._fitting import Fitted
from seqbias_jax.analysis.lag._model import Model
from seqbias_jax.analysis.lag._recipe import Recipe
from seqbias_jax.analysis.lag._result import LagEffect, results
from seqbias_jax.analysis.lag._setting import Selection, Setting
from seqbias_jax.analysis.lag._spec import Cell, Spec
from seqbias_jax.design._basis import raw
from seqbias_jax.design._columns import Column
from seqbias_jax.design._formula import Formula
from seqbias_jax.design._jobs import Jobs
from seqbias_jax.engine._rows import stored
from seqbias_jax.equations._conditioning import unconditioned
from seqbias_jax.equations._variants import Orthogonal

_EQUATIONS = Orthogonal()
_FIXED = ("estimator", "variance", "link", "propensity_link", "trim", "distributed")


@dataclass(frozen=True, eq=False)
class CrossFitted(Recipe):
    """Holds the out-of-fold predictions, so that the learners need not be stored."""

    predictions: Mapping[str, np.ndarray]

    @classmethod
    def restored(cls, spec: Spec, cell: Cell, jobs: Jobs, stored: Mapping[str, Any]) -> Self:
        return cls(spec, cell, jobs, stored["predictions"])

    def stored(self) -> dict[str, Any]:
        return {"kind": "cross-fitted", "predictions": self.predictions}

    @property
    def estimator(self) -> str:
        return "cross-fitted"

    def fit_on(self, jobs: Jobs, cells: Sequence[Cell]) -> list[Fitted]:
        if jobs is not self.jobs:
            raise SpecificationError(
                "A cross-fitted result has no shuffle test, which would train the learners again "
                "for each shuffle. Run it on the lag_effect fit."
            )
        return [self.solved(*_design(self.spec, self.cell, jobs)[:2])]

    def solved(self, selection: Selection, arrays: Arrays) -> Fitted:
        arrays.rows |= {key: stored(values) for key, values in self.predictions.items()}
        model, cell = Model(arrays, _EQUATIONS), self.cell._replace(outcome=arrays.outcomes[0])
        return Fitted(cell, selection, model, model.solve()[0])


def cross_fit(
    data: Any,
    *,
    seed: int,
    propensity_learner: Any = None,
    baseline_learner: Any = None,
    folds: int = 5,
    progress: bool = True,
    **keywords: Any,
) -> LagEffect:
    """`lag_effect`, with p and each decision's mean outcome learned on other folds of units.

    The columns of the `propensity` and `baseline` formulas are the learners' features. A learner
    has scikit-learn's `fit` and `predict` (or `predict_proba`), and is copied for each fold; the
    default is `Network()`. The other `keywords` are `lag_effect`'s.

    The standard error, and any bootstrap, treats the predictions as known. That holds if both
    learners converge, and the product of their errors falls faster than 1/√n.

    >>> import seqbias_jax as sb
    >>> from sklearn.linear_model import LinearRegression, LogisticRegression
    >>> judge = sb.simulation.judge()
    >>> fit = sb.cross_fit(sb.simulation.simulate(judge, panels=200, seed=0), **judge.analysis,
    ...     propensity_learner=LogisticRegression(), baseline_learner=LinearRegression(), seed=0)
    >>> bool(fit.params["Intercept"] < 0)
    True
    """
    if fixed := [name for name in _FIXED if name in keywords]:
        raise SpecificationError(f"cross_fit has its own score, and takes no `{fixed[0]}=`.")
    spec, cell = Spec.split(keywords)
    folds, seed = whole_number("folds", folds, 2), whole_number("seed", seed, 0)
    jobs = spec.arrange(data)
    selection, arrays, g, r = _design(spec, cell, jobs)
    matrices, a, y = arrays.matrices, arrays.real("a"), arrays.real("y")[:, 0]
    if folds > len(matrices.unit_ids):
        raise DataError(f"`folds=` exceeds the {len(matrices.unit_ids)} independent units.")
    order = np.random.default_rng(seed).permutation(len(matrices.unit_ids))
    fold = (order % folds)[matrices.pairs.unit]
    x = _features(g, arrays)
    tasks = {f"mu{arm}": (baseline_learner, x, y, a == arm) for arm in (0, 1)}
    if r is not None:
        tasks["p"] = propensity_learner, _features(r, arrays), a, np.ones(len(a), bool)
    elif propensity_learner is not None:
        raise SpecificationError("The propensity is known. Leave out `propensity_learner=`.")
    with progress_bar(folds * len(tasks), "Learning", progress) as bar:
        predictions = {key: _out_of_fold(*task, fold, seed, bar) for key, task in tasks.items()}
    if r is not None and (bad := (predictions["p"] <= 0) | (predictions["p"] >= 1)).any():
        raise DataError(
            f"`propensity_learner=` predicts {predictions['p'][bad][0]:g} for "
            f"{matrices.name_row(int(bad.argmax()))}, but positivity needs a probability strictly "
            "between 0 and 1. Nothing is clipped: use a smoother learner."
        )
    recipe = CrossFitted(spec, cell, jobs, predictions)
    [result] = results([recipe.solved(selection, arrays)], recipe)
    issue_notes([result])
    return result


def _design(spec: Spec, cell: Cell, jobs: Jobs) -> tuple[Selection, Arrays, Any, Any]:
    """The arrays less the predictions, and the columns of the two learners."""
    setting = Setting(jobs, spec, cell.lag)
    selection = setting.select(cell)
    arrays = effect_arrays(selection.matrices, cell.effect, (setting.outcome(cell.outcome),))
    add_effect(arrays, cell.effect)
    note_dropped(arrays)
    arrays.given |= unconditioned(0, 0, 0)
    g = joined(arrays.columns(spec.formula(spec.baseline, "baseline")), arrays.effect.columns)
    propensity = spec.probability("propensity")
    if propensity is None or isinstance(propensity, Formula):
        return selection, arrays, g, g if propensity is None else arrays.columns(propensity)
    add_known(arrays, "p", propensity)
    return selection, arrays, g, None


def _features(columns: Sequence[Column], arrays: Arrays) -> np.ndarray:
    return raw(
        [column for column in columns if column.parts] or columns, arrays.matrices.pairs.jobs
    )


def _out_of_fold(
    learner: Any, x: Any, y: Any, usable: Any, fold: np.ndarray, seed: int, bar: Any
) -> np.ndarray:
    learner = Network(seed=seed) if learner is None else learner
    if isinstance(learner, type) or not hasattr(learner, "fit"):
        raise SpecificationError(f"A learner is an object with fit and predict, not {learner!r}.")
    predictions = np.empty(len(y))
    for number in range(fold.max() + 1):
        held, training = fold == number, usable & (fold != number)
        if not training.any() or np.ptp(y[training]) == 0:
            raise DataError(
                "Outside one of the folds, a decision is absent or its outcome never varies, so "
                "nothing can be learned. Raise `folds=`, or use lag_effect."
            )
        model = copy.deepcopy(learner)
        model.fit(x[training], y[training])
        if not hasattr(model, "predict_proba"):
            predictions[held] = np.ravel(model.predict(x[held]))
        else:  # a classifier's `predict` gives a label, where a mean is needed
            classes = getattr(model, "classes_", np.unique(y[training]))
            predictions[held] = np.asarray(model.predict_proba(x[held])) @ classes
        bar.update()
    if not np.isfinite(predictions).all():
        raise DataError(f"{type(learner).__name__} predicts values that are not finite.")
    return predictions
