"""The estimators by name: the one place that asks which is meant."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from seqbias_jax._errors import SpecificationError, choice
from seqbias_jax._stored import unpacked
from seqbias_jax.lag.estimators.drift import Drift
from seqbias_jax.lag.estimators.pooled import (
    CrossFitted,
    Custom,
    DoublyRobust,
    Efficient,
    Overlap,
    Weighted,
)
from seqbias_jax.lag.estimators.within import WithinPanel
from seqbias_jax.lag.fitting import Description, Estimator, Options

# What `estimator=` offers. `EstimatorName`, in `_keywords.py`, repeats the names for type checkers.
ESTIMATORS: dict[str, type[Estimator]] = {
    kind.name: kind for kind in (Weighted, Efficient, Overlap, WithinPanel, Drift)
}


def estimator_class(name: object) -> type[Estimator]:
    """What `estimator=` names."""
    return ESTIMATORS[choice("estimator", name, ESTIMATORS)]


def choose_estimator(keywords: Mapping[str, object]) -> Estimator:
    """The estimator that the keywords of a `lag_effect` call ask for, with them checked."""
    options = Options.of(keywords)
    return estimator_class(options.estimator)(options)


def custom_estimator(built_in: Estimator, columns: Mapping[str, str], keep_missing: bool) -> Custom:
    """An estimator for `lag_design`, which has the built-in equations until it is given others."""
    if not isinstance(built_in, DoublyRobust):
        raise SpecificationError(
            f"The {built_in.name} estimator does not use LagEquations, so lag_design cannot "
            "extend it. Change `estimator=`."
        )
    return Custom(built_in.options, built_in=built_in, columns=columns, keep_missing=keep_missing)


def description_of(title: str) -> Description:
    """The words for a result's estimator, which are needed even if its functions did not load."""
    kind = (ESTIMATORS | {CrossFitted.name: CrossFitted}).get(title, Custom)
    return kind.description(kind.name)


def stored_estimator(options: Options, stored: Mapping[str, Any]) -> Estimator:
    """The reverse of `Estimator.stored`."""
    built_in = estimator_class(options.estimator)(options)
    match stored.get("kind"):
        case "cross-fitted":
            return CrossFitted(options, predictions=stored["predictions"])
        case "extended":
            custom = custom_estimator(built_in, stored["columns"], stored["keep_missing"])
            equations = unpacked(stored["equations"])
            return replace(custom, own_equations=equations, theta=stored["theta"])
    return built_in
