"""What scikit-learn asks of a regressor, without importing scikit-learn."""

import copy
import inspect
import sys
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from seqbias_jax._errors import SeqbiasWarning, SpecificationError, suggestion
from seqbias_jax._types import TableLike

if TYPE_CHECKING:
    from sklearn.utils import Tags

# Whatever NumPy can make an array of numbers from.
Numbers: TypeAlias = ArrayLike | TableLike | Sequence[object]

E = TypeVar("E", bound=Exception)


class Regressor:
    """Parameters are the arguments of `__init__`, and all that `fit` learns is in `_fitted`.

    Some phrases in the messages here are those that scikit-learn's checks look for.
    """

    _fitted: tuple[Any, ...] | None = None
    _estimator_type = "regressor"  # read in place of the tags before scikit-learn 1.6

    def predict(self, x: Numbers) -> np.ndarray:
        """The mean at each row of `x`. A subclass gives this, and `fit`."""
        raise NotImplementedError

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments, as they now stand.

        Args:
            deep: Ignored. scikit-learn passes it.

        Returns:
            A dict of their values by name.
        """
        arguments = inspect.signature(type(self)).parameters
        return {name: getattr(self, name) for name in arguments if hasattr(self, name)}

    def set_params(self, **params: object) -> Self:
        """Change some of the constructor's arguments, for the next `fit`.

        Args:
            **params: New values, by name.

        Returns:
            This learner.

        Raises:
            SpecificationError: If the constructor takes no such argument.
        """
        known = self.get_params()
        for name, value in params.items():
            if name not in known:
                raise SpecificationError(
                    f"{type(self).__name__} takes no `{name}=`.{suggestion(name, known)}"
                )
            setattr(self, name, value)
        return self

    def score(self, x: Numbers, y: Numbers, sample_weight: Numbers | None = None) -> float:
        """R², the share of the variance of `y` that the predictions explain.

        Args:
            x: An array or frame, as for `predict`.
            y: A finite number for each row.
            sample_weight: A weight for each row. By default they are equal.

        Returns:
            A float of at most 1. If `y` is constant, it is 1 for exact predictions and otherwise 0.

        Raises:
            SpecificationError: If `predict` refuses `x`, or `y` is not as described.
        """
        predicted = self.predict(x)
        observed = targets(y, len(predicted))
        weights = None if sample_weight is None else np.asanyarray(sample_weight)
        unexplained = np.average((observed - predicted) ** 2, weights=weights)
        mean = np.average(observed, weights=weights)
        variance = np.average((observed - mean) ** 2, weights=weights)
        if not variance:
            return 1.0 if unexplained == 0 else 0.0
        return float(1 - unexplained / variance)

    def __repr__(self) -> str:
        given = ", ".join(f"{name}={value!r}" for name, value in self.get_params().items())
        return f"{type(self).__name__}({given})"

    def __sklearn_clone__(self) -> Self:
        fresh = copy.copy(self)
        for name in ("_fitted", "feature_names_in_"):
            vars(fresh).pop(name, None)
        return copy.deepcopy(fresh)

    def __sklearn_is_fitted__(self) -> bool:
        return self._fitted is not None

    def __sklearn_tags__(self) -> "Tags":
        from sklearn.utils import RegressorTags, Tags, TargetTags

        return Tags("regressor", TargetTags(required=True), regressor_tags=RegressorTags())

    def _learned(self) -> tuple[Any, ...]:
        if self._fitted is None:
            raise _also(SpecificationError, "NotFittedError")("Call fit before predict.")
        return self._fitted

    def _note_columns(self, x: Numbers) -> None:
        """Keep a frame's column names, if all are text, and forget those of an earlier fit."""
        vars(self).pop("feature_names_in_", None)
        names = list(getattr(x, "columns", ()))
        if names and all(isinstance(name, str) for name in names):
            self.feature_names_in_ = np.array(names, object)

    def _check_columns(self, x: Numbers, width: int, expected: int) -> None:
        if width != expected:
            raise SpecificationError(
                f"X has {width} features, but {type(self).__name__} is expecting {expected} "
                "features as input. Give `predict` the columns that `fit` had."
            )
        names = list(getattr(self, "feature_names_in_", ()))
        for place, name in enumerate(getattr(x, "columns", ())):
            if name in names and names[place] != name:
                raise SpecificationError(
                    f"Column '{name}' has moved since `fit`. Put the columns in the order {names}."
                )


def features(x: Numbers) -> np.ndarray:
    """`x` as a float64 matrix."""
    x = _numbers(x, "x")
    if x.ndim != 2:
        raise SpecificationError(
            f"x must be rows × features, and its shape is {x.shape}. Reshape your data: "
            "x.reshape(-1, 1) is one feature."
        )
    if not x.shape[1]:
        raise SpecificationError(
            f"x has 0 feature(s) (shape={x.shape}) while a minimum of 1 is required."
        )
    return x


def targets(y: Numbers | None, rows: int) -> np.ndarray:
    """`y` as a float64 vector."""
    if y is None:
        raise SpecificationError("This requires y to be passed, but the target y is None.")
    y = _numbers(y, "y")
    if y.shape == (rows, 1):
        message = "A column-vector y was passed when a 1d array was expected. Pass y.ravel()."
        warnings.warn(message, _also(SeqbiasWarning, "DataConversionWarning"), stacklevel=3)
        return y[:, 0]
    if y.shape != (rows,):
        raise SpecificationError(f"x has {rows:,} rows, but the shape of y is {y.shape}.")
    return y


def _numbers(values: Numbers, name: str) -> np.ndarray:
    if sparse.issparse(values):
        raise SpecificationError(f"{name} is sparse. Pass {name}.toarray().")
    values = np.asarray(values)
    if values.dtype.kind == "c":
        raise SpecificationError(f"Complex data not supported: {name} must hold real numbers.")
    values = values.astype(float, copy=False)
    if not np.isfinite(values).all():
        raise SpecificationError(f"{name} holds NaN or infinity. Drop those rows, or fill them.")
    return values


def _also(ours: type[E], theirs: str) -> type[E]:
    """Our exception class, which is also scikit-learn's of that name if the program uses it."""
    if (module := sys.modules.get("sklearn.exceptions")) is None:
        return ours
    # No pickle could name a class that is made here, so it is pickled as ours alone.
    members = {"__module__": "seqbias_jax", "__reduce__": lambda self: (ours, self.args)}
    return type(theirs, (ours, getattr(module, theirs)), members)
