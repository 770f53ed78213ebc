"""Anyone's learner, as a way to predict a mean on rows that it has never seen."""

import copy
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd

from seqbias_jax._errors import DataError, SeqbiasError, SpecificationError, listing

# What code that wants a frame raises when it is given an array.
_REFUSALS = (AttributeError, LookupError, TypeError, ValueError)
_MOST_LISTED = 40  # columns in the note on a learner's error


class Trainable(Protocol):
    """A user's learner, with scikit-learn's `fit`, and its `predict` or `predict_proba`."""

    # Any, so that a learner may declare whatever types it likes.
    def fit(self, x: Any, y: Any, /) -> object: ...


class Learner:
    """Trains a fresh clone each time. The features are an array, or a frame if that is refused.

    An array comes first because many learners index by position, or reject a name like `x[a]`.
    """

    def __init__(self, template: object, keyword: str, names: Sequence[str]) -> None:
        predicts = hasattr(template, "predict") or hasattr(template, "predict_proba")
        if isinstance(template, type) or not (hasattr(template, "fit") and predicts):
            raise SpecificationError(
                f"`{keyword}=` must be an object with fit and predict, not {template!r}."
            )
        self._template = template
        self._names = list(names)  # of the features
        self._wants_names = False  # until it has refused an array
        self._label = f"{type(template).__name__}, given as `{keyword}=`,"

    def means(self, x: np.ndarray, y: np.ndarray, unseen: np.ndarray) -> np.ndarray:
        """The mean of y at each row of `unseen`, as learned from `x` and `y` alone."""
        try:
            if self._wants_names:
                return self._means(self._named(x), y, self._named(unseen))
            return self._means(x, y, unseen)
        except SeqbiasError:
            raise
        except _REFUSALS as error:
            if self._wants_names:
                error.add_note(
                    f"{self._label} got the columns {listing(self._names, _MOST_LISTED)}."
                )
                raise
            self._wants_names = True
            return self.means(x, y, unseen)

    def _named(self, x: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(x, columns=self._names)

    def _means(
        self, x: np.ndarray | pd.DataFrame, y: np.ndarray, unseen: np.ndarray | pd.DataFrame
    ) -> np.ndarray:
        model = self._fresh()
        model.fit(x, y)
        if hasattr(model, "predict_proba"):
            classes = getattr(model, "classes_", np.unique(y))
            means = np.asarray(model.predict_proba(unseen)) @ classes
        elif hasattr(model, "classes_") or getattr(model, "_estimator_type", "") == "classifier":
            raise SpecificationError(
                f"{self._label} is a classifier with no predict_proba, and a label is not a mean. "
                "Wrap it in scikit-learn's CalibratedClassifierCV, or choose a learner that "
                "gives probabilities."
            )
        else:
            means = np.ravel(model.predict(unseen))
        if not np.isfinite(means).all():
            raise DataError(f"{self._label} predicts values that are not finite.")
        return means

    def _fresh(self) -> Any:
        """A copy that has learned nothing. Which methods it has is found out as it is used."""
        try:
            return _clone(self._template)
        except (AttributeError, RuntimeError, TypeError) as error:
            # Its `__init__` breaks scikit-learn's rules. A copy is as good, unless it has learned.
            if _has_learned(self._template):
                raise SpecificationError(
                    f"{self._label} has been fitted and cannot be cloned, so what it learned "
                    "would leak across the folds. Pass one that has not been fitted."
                ) from error
            return copy.deepcopy(self._template)


def _clone(item: Any) -> Any:
    """The same settings with nothing learned, as scikit-learn's `clone` with `safe=False` gives."""
    if type(item) in (list, tuple, set, frozenset):
        return type(item)(map(_clone, item))
    if type(item) is dict:
        return {key: _clone(value) for key, value in item.items()}
    if isinstance(item, type):
        return item
    if hasattr(item, "__sklearn_clone__"):
        return item.__sklearn_clone__()
    if hasattr(item, "get_params"):
        return type(item)(**_clone(item.get_params(deep=False)))
    return copy.deepcopy(item)


def _has_learned(learner: object) -> bool:
    """By scikit-learn's convention, what `fit` learns has a name that ends in an underscore."""
    if hasattr(learner, "__sklearn_is_fitted__"):
        return learner.__sklearn_is_fitted__()
    return any(name.endswith("_") and not name.startswith("__") for name in vars(learner))
