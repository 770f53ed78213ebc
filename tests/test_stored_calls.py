"""Every result that a release stored answers every call, and has a report."""

import inspect
import pickle

import matplotlib.pyplot as plt
import pytest

import seqbias_jax as sb
from tests.every_call import RESULTS, every_call, refused
from tests.test_stored import classes, needs_pandas_3, reopened

ALWAYS_ANSWERED = {"summary", "tidy", "table", "html", "bootstrap", "diagnostics", "plot_forest"}


def stored_results():
    """Each result in each file, as bytes that are opened only in the test."""
    for version in (1, 2):
        for name, content in classes(version)["pickles"].items():
            if getattr(sb, name.partition(",")[0], None) in RESULTS:
                marks = [needs_pandas_3] if version == 1 else []
                yield pytest.param(content, marks=marks, id=f"{name}, format {version}")


@pytest.mark.filterwarnings("ignore::seqbias_jax.SeqbiasWarning")
@pytest.mark.parametrize("content", list(stored_results()))
@pytest.mark.thorough
def test_every_call_on_a_stored_result(content):
    plt.switch_backend("agg")
    result = pickle.loads(content)
    annotated = {name for kind in type(result).__mro__ for name in inspect.get_annotations(kind)}
    assert annotated == set(vars(result)), "give what is new a line in _stored/upgrades.py"
    outcomes = every_call(result)
    assert not refused(outcomes) & ALWAYS_ANSWERED
    # An old file that is saved again must still open whole.
    assert repr(reopened(result)) == outcomes["__repr__"]
