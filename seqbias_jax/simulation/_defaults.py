"""What a system supplies where a study does not say: an estimator's keywords, and its truth."""

from collections.abc import Callable, Mapping
from typing import Any, SupportsFloat, TypeAlias

import pandas as pd

from seqbias_jax._errors import SpecificationError, can_take
from seqbias_jax._keywords import Estimand, OptionValues
from seqbias_jax.lag import check_keywords, refused_keywords
from seqbias_jax.simulation._pure import Generator, Pure
from seqbias_jax.simulation._runs import EstimatorRuns, StudyEstimator
from seqbias_jax.simulation._samples import Source

# The intercept, β by term, or a table from `true_projection`.
TrueValues: TypeAlias = SupportsFloat | Mapping[str, SupportsFloat] | pd.Series | pd.DataFrame
# What `truth=` takes. A function is given the user's own subclass of `System`, or generator.
Truth: TypeAlias = TrueValues | Callable[[Any], TrueValues]

# The keywords that decide what β is, with `lag_effect`'s defaults.
_TARGET = {"outcome": None, **Estimand._field_defaults, "link": OptionValues.link}


def completed(system: Source, given: StudyEstimator) -> StudyEstimator:
    """An estimator, checked. Its keywords are laid over those that the system supplies."""
    if callable(given):
        if not isinstance(given, Pure) and can_take(given, 2) and not can_take(given, 1):
            raise SpecificationError(
                "An estimator that is a function gets a table. Mark a function of (data, mask) "
                "with `simulation.pure`."
            )
        return given
    columns = {
        "panel": system.panel_column,
        "order": system.order_column,
        "decision": system.decision_column,
    }
    refused = refused_keywords(given["estimator"]) if "estimator" in given else ()
    analysis = {key: value for key, value in _analysis(system).items() if key not in refused}
    keywords = columns | analysis
    keywords.update(given)
    keywords.pop("truth", None)
    check_keywords(keywords)
    return keywords


def truth_for(system: Source, estimator: StudyEstimator, truth: Truth | None) -> dict[str, float]:
    """β by term: the estimator's own "truth", or else the study's, or else the system's."""
    keywords = {} if callable(estimator) else estimator
    stated: Any = keywords.get("truth", truth)
    if stated is None and isinstance(system, Generator):
        raise SpecificationError(
            "A generator has no known truth. Give `truth=`, as a number or a dict by term."
        )
    if stated is None:
        stated = {} if _changes(system, keywords) else getattr(system, "truth", {})
    if callable(stated):
        stated = stated(system.function if isinstance(system, Generator) else system)
    if isinstance(stated, pd.DataFrame):
        stated = stated["truth"]
    return dict(stated) if hasattr(stated, "keys") else {"Intercept": float(stated)}


def check_target(system: Source, results: EstimatorRuns, truth: Mapping[str, float]) -> None:
    """Refuse a function that took the system's `truth`, if its results show another target."""
    if not (truth and _analysis(system)):
        return
    for target in results.get("targets", ()):
        changes = _changes(system, target)
        if set(results["terms"]) in (set(truth), set()):  # one effect model has many spellings
            changes.pop("effect", None)
        if changes:
            name, usual = next(iter(changes.items()))
            raise SpecificationError(
                f"An estimator's result has the {name} {target[name]!r}, but the system's truth "
                f"is for the {name} {usual!r}. Give its own in `truth=`, for instance from "
                "true_projection."
            )


def _changes(system: Source, keywords: Mapping[str, object]) -> dict[str, object]:
    """The keywords that estimate another β than the system's `analysis`, with its own values."""
    usual = _TARGET | _analysis(system)
    return {key: usual[key] for key in _TARGET if keywords.get(key, usual[key]) != usual[key]}


def _analysis(system: Source) -> dict[str, Any]:
    """Every scenario has an `analysis`, and a user's system may."""
    return getattr(system, "analysis", {})
