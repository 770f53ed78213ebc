"""The mistakes that the author of an estimator is kept from making."""

import pytest

import seqbias_jax as sb
from seqbias_jax.lag.estimators import ESTIMATORS
from seqbias_jax.lag.estimators.pooled._doubly_robust import DoublyRobust, PooledDescription
from seqbias_jax.lag.fitting import Description, Estimator
from tests.tools import SMALL

Overlap = ESTIMATORS["overlap"]
WORDS = {"name": "new", "description": Overlap.description, "accepts": ()}


def described_by(base, **members):
    return WORDS | {"description": type("NewDescription", (base,), members)}


@pytest.mark.parametrize(
    ("base", "members", "lacking"),
    [
        (Estimator, WORDS, "design, equations, start"),
        (DoublyRobust, WORDS, "score"),
        (Overlap, {}, "name, description, accepts"),
        (Overlap, described_by(Description, method="new"), "assumptions, population"),
        (Overlap, described_by(PooledDescription, method="new"), "averaging"),
        (Overlap, described_by(Overlap.description), "method"),
    ],
)
def test_a_class_that_lacks_something_fails_when_it_is_defined(base, members, lacking):
    with pytest.raises(TypeError, match=f"must define {lacking}\\.$"):
        type("New", (base,), dict(members))


@pytest.mark.parametrize("accepts", [("trimm",), "trim", ("panel",)])
def test_it_accepts_only_optional_keywords(accepts):
    with pytest.raises(TypeError, match="accepts must be a tuple"):
        type("New", (Overlap,), WORDS | {"accepts": accepts})


def test_safety_in_batches_is_not_inherited():
    assert Overlap.safe_in_batches
    assert not type("New", (Overlap,), dict(WORDS)).safe_in_batches


@pytest.mark.parametrize(
    "change", [lambda theta, job: 1 + job["a"], lambda theta, job: 2], ids=["root", "slope"]
)
def test_the_tests_catch_a_stage_that_is_wrongly_taken_as_solved(visits, monkeypatch, change):
    """The propensity's equations are changed here, but not where they are solved alone."""

    class Reweighted(Overlap.score):
        def M(self, theta, job):
            return {"eta": change(theta, job) * super().M(theta, job)["eta"]}

    monkeypatch.setitem(ESTIMATORS, "new", type("New", (Overlap,), WORDS | {"score": Reweighted}))
    with pytest.raises(AssertionError, match="taken as solved"):
        sb.lag_effect(visits, **SMALL, estimator="new")


def test_a_formula_that_escapes_the_timing_rules_is_refused(visits, monkeypatch):
    monkeypatch.setattr(Overlap, "formulas", Estimator.formulas)
    with pytest.raises(TypeError, match="formulas must list `propensity=`"):
        sb.lag_effect(visits, **SMALL, estimator="overlap", propensity="future(minutes)")
