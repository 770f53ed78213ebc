"""What an older pickle lacks. It is filled in here, on loading.

An upgrade goes by what is missing and not by the format's number: a release that opened a file of
format 1 saved it again as format 2, with nothing added.

A lag effect's keywords, and the facts that only some estimators find, need no line here. They are
records, whose fields have defaults.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

# The attributes that each class has gained, and what they are for an object saved without them.
_ADDED_ATTRIBUTES: dict[str, dict[str, object]] = {
    "Diagnostics": {"_effective_units": None, "_arms": None, "_drift": None},
    "Fit": {"_leverages": (), "_bounds": None, "_closed": None},
    "LagEffect": {"_leverages": ()},
    "LagEffects": {"_leverages": (), "_failures": ()},
    "Panels": {"_slots": None, "_length": None},
}

# The same for the facts that every lag effect has.
_ADDED_FACTS: dict[str, object] = {
    "arms": {},
    "effective_units": [],
    "job_facts": (),
    "later_decisions": (),
    "outcome_unit": "",
    "written_decision": "",
}


def upgraded(kind: str, state: Mapping[str, object]) -> dict[str, object]:
    """The stored attributes of the public class `kind`, as this release would have stored them."""
    whole = _ADDED_ATTRIBUTES.get(kind, {}) | dict(state)
    if isinstance(facts := whole.get("_about"), dict):
        whole["_about"] = _ADDED_FACTS | facts
    if kind == "SharedCauseTest" and "drift" not in whole:
        whole |= _without_a_conclusion(whole)
    return whole


def _without_a_conclusion(test: Mapping[str, Any]) -> dict[str, object]:
    """A test that compared only two fits keeps its numbers, and counts as unchecked."""
    count = len(test["_difference"])
    unknown = "an earlier release made this test, and did not check that it applies. Test again"
    return {
        "drift": None,
        "_tested": test["_pooled"],
        "_drift_p": np.full(count, np.nan),
        "_between_p": np.full(count, np.nan),
        "_reasons": [[reason] * count for reason in ("", unknown, "it was not fitted")],
        "_tried_drift": False,
        "_uses_drift_p": np.zeros(count, bool),
    }
