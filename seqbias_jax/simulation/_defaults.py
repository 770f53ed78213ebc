"""What a system supplies where a study does not say: an estimator's keywords, and its truth."""

from collections.abc import Callable, Mapping
from typing import Any, SupportsFloat, TypeAlias

import pandas as pd

from seqbias_jax._keywords import Estimand, OptionValues
from seqbias_jax.lag import check_keywords, refused_keywords
from seqbias_jax.simulation._runs import StudyEstimator
from seqbias_jax.simulation._system import System

# The intercept, β by term, or a table from `true_projection`.
TrueValues: TypeAlias = SupportsFloat | Mapping[str, SupportsFloat] | pd.Series | pd.DataFrame
# What `truth=` takes. A function is given the user's own subclass of `System`.
Truth: TypeAlias = TrueValues | Callable[[Any], TrueValues]

# The keywords that decide what β is, with `lag_effect`'s defaults.
_TARGET = {"outcome": None, **Estimand._field_defaults, "link": OptionValues.link}


def completed(system: System, given: Mapping[str, Any]) -> dict[str, Any]:
    """An estimator's keywords, laid over those that the system supplies, and checked."""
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


def truth_for(system: System, estimator: StudyEstimator, truth: Truth | None) -> dict[str, float]:
    """β by term: the estimator's own "truth", or else the study's, or else the system's."""
    keywords = {} if callable(estimator) else estimator
    stated: Any = keywords.get("truth", truth)
    if stated is None:
        stated = getattr(system, "truth", {}) if _keeps_target(system, keywords) else {}
    if callable(stated):
        stated = stated(system)
    if isinstance(stated, pd.DataFrame):
        stated = stated["truth"]
    return dict(stated) if hasattr(stated, "keys") else {"Intercept": float(stated)}


def _keeps_target(system: System, keywords: Mapping[str, object]) -> bool:
    """Whether these keywords estimate the β that the system's `analysis` does."""
    usual = _TARGET | _analysis(system)
    return all(keywords[key] == usual[key] for key in _TARGET if key in keywords)


def _analysis(system: System) -> dict[str, Any]:
    """Every scenario has an `analysis`, and a user's system may."""
    return getattr(system, "analysis", {})
