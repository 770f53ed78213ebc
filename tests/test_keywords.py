"""`_keywords.py` declares each keyword. Everything that repeats one is held to it here."""

import inspect
import re
from typing import get_args, get_type_hints

import jax
import pytest

import seqbias_jax as sb
from seqbias_jax import _keywords, _types
from seqbias_jax._keywords import ESTIMAND_KEYWORDS, OPTION_KEYWORDS, Estimand, OptionValues
from seqbias_jax.cli._parser import READING, build_parser
from seqbias_jax.cli._study_file import _KEYWORDS as STUDY_KEYS
from seqbias_jax.engine import CORRECTIONS
from seqbias_jax.lag import fit_many_tables
from seqbias_jax.lag.estimators import ESTIMATORS
from seqbias_jax.lag.fitting._links import OUTCOME_LINKS, PROBABILITY_LINKS
from tests.tools import SMALL

KEYWORDS = ESTIMAND_KEYWORDS | OPTION_KEYWORDS


def hints(item):
    return get_type_hints(item, localns={"Known": sb.Known, "jax": jax})


TYPES = hints(Estimand) | hints(OptionValues)


def test_the_signature():
    parameters = dict(inspect.signature(sb.lag_effect).parameters)
    del parameters["data"]
    defaults = {name: getattr(OptionValues, name, inspect.Parameter.empty) for name in KEYWORDS}
    defaults |= Estimand._field_defaults
    assert {name: each.default for name, each in parameters.items()} == defaults
    assert {name: hints(sb.lag_effect)[name] for name in parameters} == TYPES


def test_the_docstring():
    documented = re.findall(r"^    (\w+): ", inspect.getdoc(sb.lag_effect), re.MULTILINE)
    assert set(documented) == {"data", *KEYWORDS}


@pytest.mark.parametrize(
    ("typed", "names"),
    [
        (_keywords.FitKeywords, KEYWORDS),
        (_keywords.GridKeywords, OPTION_KEYWORDS),
        (_keywords.SelectionKeywords, [name for name, x in KEYWORDS.items() if x.for_selection]),
    ],
)
def test_the_typed_dicts(typed, names):
    assert hints(typed) == {name: TYPES[name] for name in names}
    assert typed.__required_keys__ == {"outcome", *_keywords.REQUIRED_OPTIONS} & set(names)


def test_the_flags():
    [commands] = build_parser()._subparsers._group_actions
    flags = {action.dest for action in commands.choices["fit"]._actions}
    others = {
        "help",
        "no_cache",
        "file",
        "shared_cause",
        "by",
        "shuffle",
        "seed",
        "format",
        *READING,
    }
    assert flags - others == set(KEYWORDS) - {"functions", "distributed"}
    assert set(READING) == set(list(inspect.signature(sb.read_table).parameters)[1:])


def test_a_study_files_keys():
    of_the_process = {"functions", "devices", "device_memory", "distributed"}
    plurals = {f"{name}s" for name in ESTIMAND_KEYWORDS}
    assert set(STUDY_KEYS) == set(OPTION_KEYWORDS) - of_the_process | plurals


@pytest.mark.parametrize(
    ("literal", "known"),
    [
        (_keywords.EstimatorName, ESTIMATORS),
        (_keywords.Link, OUTCOME_LINKS),
        (_keywords.PropensityLink, PROBABILITY_LINKS),
        (_types.Correction, CORRECTIONS),
    ],
)
def test_the_choices(literal, known):
    assert set(get_args(literal)) == set(known)


@pytest.fixture
def new_keyword(monkeypatch):
    """`correction`, declared as a newcomer would: with nothing said of where it is honoured."""
    monkeypatch.setitem(OPTION_KEYWORDS, "correction", _keywords.Keyword("name", "the models", ""))


@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_estimator_refuses_a_new_keyword(new_keyword, visits, name):
    with pytest.raises(sb.SpecificationError, match=f"{name} estimator takes no `correction=`"):
        sb.lag_effect(visits, **SMALL, estimator=name, correction="jackknife")


def test_a_new_keyword_is_not_fitted_in_batches(new_keyword, visits, monkeypatch):
    weighted, panels = ESTIMATORS["weighted"], visits.day.max()
    monkeypatch.setattr(weighted, "accepts", (*weighted.accepts, "correction"))
    assert fit_many_tables(visits, SMALL, panels, 1).solved.all()
    assert fit_many_tables(visits, SMALL | {"correction": "jackknife"}, panels, 1) is None


def test_a_new_keyword_is_not_dropped_by_the_test_for_a_shared_cause(
    new_keyword, visits, monkeypatch
):
    weighted = ESTIMATORS["weighted"]
    monkeypatch.setattr(weighted, "accepts", (*weighted.accepts, "correction"))
    fit = sb.lag_effect(visits, **SMALL, correction="mancl-derouen")
    with pytest.raises(sb.SpecificationError, match=r"does not apply.*`correction=`"):
        fit.shared_cause_test()
