"""Every way to fit, crossed with every way to hold a result and every call on it.

The estimators come from the registry, so a new one joins unasked.
"""

import itertools
import pickle

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression

import seqbias_jax as sb
from seqbias_jax._keywords import OPTION_KEYWORDS
from seqbias_jax.lag.estimators import ESTIMATORS, CrossFitted
from seqbias_jax.lag.fitting import Estimator
from seqbias_jax.lag.fitting._links import OUTCOME_LINKS, PROBABILITY_LINKS
from tests.every_call import DRAWN, assert_alike, every_call, refused
from tests.tools import ROOT, code_blocks

pytestmark = pytest.mark.filterwarnings("ignore::seqbias_jax.SeqbiasWarning")


def simulated(panels=60, jobs=14):
    """Two outcomes in (0, 1) that the last decision moves differently, and small propensities."""
    rng = np.random.default_rng(0)
    x, s = rng.uniform(-1, 1, (panels, jobs)), rng.integers(2, size=(panels, jobs))
    chance = 0.35 + 0.1 * x
    a = (rng.random((panels, jobs)) < chance).astype(int)
    last = np.pad(a, [(0, 0), (1, 0)])[:, :-1]
    columns = {"x": x, "s": s, "chance": chance, "a": a}
    columns["y"] = (5 + x + last + rng.uniform(-2, 2, a.shape)) / 10
    columns["other"] = 0.7 - 0.3 * last + rng.uniform(-0.2, 0.2, a.shape)
    columns["panel"], columns["k"] = np.indices(a.shape)
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


JOBS = simulated()
CALL = {"panel": "panel", "order": "k", "decision": "a", "baseline": "x + future(x)"}
LINKS = {name: {"link": name} if name != "identity" else {} for name in OUTCOME_LINKS}
PROPENSITIES = {
    **{name: {"propensity_link": name} if name != "logit" else {} for name in PROBABILITY_LINKS},
    "known number": {"propensity": sb.Known(0.35)},
    "known column": {"propensity": sb.Known("chance")},
}

# What an estimator may refuse. Everything else must give a result.
NEEDS_A_PROPENSITY = {
    *("plot_balance", "plot_overlap", "diagnostics.plot_balance"),
    *("diagnostics.plot_overlap", "diagnostics.balance", "diagnostics.overlap"),
    "diagnostics.weights",
}
NEEDS_ONE_CELL = {"cell", "plot_balance", "plot_effect", "plot_lags", "plot_overlap"}


def variants(kind):
    """Each link and kind of propensity that an estimator accepts.

    Each pairing compiles for some seconds, so a further link meets one fitted and one known kind.
    """
    pairings = [("identity", propensity) for propensity in PROPENSITIES]
    pairings += itertools.product(LINKS, ("logit", "known number"))
    for link, propensity in dict.fromkeys(pairings):
        keywords = LINKS[link] | PROPENSITIES[propensity]
        if set(keywords) <= set(kind.accepts):
            is_default = kind.name == "weighted" and not keywords
            marks = [] if is_default else [pytest.mark.thorough]
            name = f"{kind.name}, {link}, {propensity}"
            yield pytest.param(kind.name, keywords, id=name, marks=marks)


@pytest.fixture(autouse=True)
def no_window():
    plt.switch_backend("agg")


def reloaded(result):
    return pickle.loads(pickle.dumps(result))


def check_alone_and_reloaded(fit, may_refuse, but=DRAWN):
    """Plots and pages are made from calls that are compared, so few fits draw them twice."""
    outcomes = every_call(fit)
    assert refused(outcomes) <= may_refuse | {"effect_by"}  # which takes no moderator
    assert_alike(every_call(reloaded(fit), but=but), outcomes, but)
    return outcomes


def check_estimator(estimator, keywords):
    call = CALL | keywords | {"estimator": estimator}
    is_built_in = ESTIMATORS[estimator].__module__.startswith("seqbias_jax")
    may_refuse = set() if is_built_in and "propensity" not in keywords else {"shared_cause_test"}
    if ESTIMATORS[estimator].weights is Estimator.weights:
        may_refuse |= NEEDS_A_PROPENSITY
    if ESTIMATORS[estimator].confounded is Estimator.confounded:
        may_refuse.add("sensitivity")
    if keywords.get("link") == "logit":
        may_refuse.add("sensitivity")
    fit = sb.lag_effect(JOBS, **call, outcome="y", effect="s")
    outcomes = check_alone_and_reloaded(fit, may_refuse, DRAWN if keywords else ())

    # The wanted outcome comes second, so that taking the first by mistake would show.
    grid = sb.lag_effects(JOBS, **call, outcomes=["other", "y"], effects="s")
    # A grid's replicates compile anew, so only each estimator's plain form and the default
    # estimator's others make them.
    but = {*DRAWN, *([] if estimator == "weighted" else ["bootstrap"])} if keywords else set()
    assert_alike(every_call(grid.cell("y"), but=but), outcomes, but)
    of_the_grid = every_call(reloaded(grid), but=but)
    assert refused(of_the_grid) <= NEEDS_ONE_CELL | refused(outcomes)
    for path in (f"{name}.draws" for name in {"bootstrap", "shuffle_test"} - but):
        np.testing.assert_allclose(of_the_grid[path]["y"], outcomes[path], atol=1e-4)
    return fit


@pytest.mark.parametrize(
    ("estimator", "keywords"), [case for kind in ESTIMATORS.values() for case in variants(kind)]
)
def test_an_estimator_alone_in_a_grid_and_reloaded(estimator, keywords):
    check_estimator(estimator, keywords)


# A value of each keyword that only some estimators take, which must change the estimate.
EXAMPLES = {
    "propensity": sb.Known(0.35),
    "numerator": sb.Known(0.5),
    "variance": "x",
    "link": "log",
    "propensity_link": "log",
    "trim": (0.33, 0.9),
    "window": 2,
}


def test_each_optional_keyword_has_an_example():
    assert set(EXAMPLES) == {
        name for name, x in OPTION_KEYWORDS.items() if not x.for_every_estimator
    }


@pytest.mark.parametrize(
    ("estimator", "name"),
    [(kind.name, name) for kind in ESTIMATORS.values() for name in kind.accepts],
)
@pytest.mark.thorough
def test_a_keyword_that_is_accepted_is_not_ignored(estimator, name):
    """These fits also meet the check of solved stages, which a new keyword may have upset."""
    call = CALL | {"estimator": estimator, "outcome": "y", "effect": "s"}
    without, changed = (
        sb.lag_effect(JOBS, **call),
        sb.lag_effect(JOBS, **call, **{name: EXAMPLES[name]}),
    )
    assert (abs(changed.params - without.params) > 1e-5 * without.bse).any()


# Copies would halve the weight of the drift estimator's penalty. It is checked against loops.
@pytest.mark.parametrize("estimator", [name for name in ESTIMATORS if name != "drift"])
@pytest.mark.thorough
def test_an_estimator_reads_no_unused_rows(estimator):
    """Copies of every panel fill another share of the arrays, and must change no estimate."""
    call = CALL | {"estimator": estimator, "outcome": "y", "effect": "s"}
    twice = pd.concat([JOBS, JOBS.assign(panel=JOBS.panel + len(JOBS))])
    np.testing.assert_allclose(
        sb.lag_effect(twice, **call).params, sb.lag_effect(JOBS, **call).params, atol=1e-7
    )


@pytest.mark.parametrize(("_", "keywords"), list(variants(CrossFitted)))
@pytest.mark.thorough
def test_cross_fitting(_, keywords):
    learners = {"baseline_learner": LinearRegression()}
    if "propensity" not in keywords:
        learners["propensity_learner"] = LogisticRegression()
    fit = sb.cross_fit(JOBS, **CALL, **keywords, **learners, outcome="y", effect="s", seed=0)
    check_alone_and_reloaded(fit, {"shuffle_test", "shared_cause_test"})


class Probit(sb.equations.LagEquations):
    def probability(self, index):
        return jax.scipy.stats.norm.cdf(index)


class Extended(sb.equations.LagEquations):
    """Its β has a number more than f has columns, and θ has a block more."""

    def effect(self, theta, job):
        return job["f"] @ theta["beta"][:2]

    def U(self, theta, job):
        equations = super().U(theta, job)
        rate = job["a"] - theta["beta"][2:]
        beta = jax.numpy.concatenate([equations["beta"], rate])
        return equations | {"beta": beta, "mean": job["y"] - theta["mean"]}


@pytest.mark.parametrize(
    ("equations", "theta", "keywords"),
    [
        (Probit(), None, {}),
        (Extended(), {"beta": np.zeros(3), "mean": 0.0}, {"propensity": sb.Known("chance")}),
        (None, None, {"estimator": "efficient", "trim": (0.28, 0.9)}),
    ],
    ids=["probit", "own parameters", "built in"],
)
@pytest.mark.thorough
def test_a_users_equations(equations, theta, keywords):
    design = sb.lag_design(JOBS, **CALL, **keywords, outcome="y", effect="s")
    check_alone_and_reloaded(design.fit(equations, theta=theta), {"shared_cause_test"})


@pytest.fixture
def imputation(monkeypatch):
    """The manual's estimator, in the registry for now."""
    _, _, source = code_blocks(ROOT / "docs" / "new-estimators.md")[0]
    module = {"__name__": __name__}
    exec(source, module)
    monkeypatch.setitem(ESTIMATORS, "imputation", module["Imputation"])


@pytest.mark.thorough
def test_the_manuals_estimator(imputation):
    """Its first stage reads the outcome, which no built-in estimator's does."""
    fit = check_estimator("imputation", {})
    later = JOBS.groupby("panel").shift(-1)
    pairs = JOBS.assign(y=later.y, next_x=later.x, one=1.0).dropna()
    g, f = pairs[["one", "x", "next_x", "s"]].to_numpy(), pairs[["one", "s"]].to_numpy()
    treated = pairs.a.to_numpy() == 1
    # β is linear in y, with these coefficients.
    shares = np.zeros((2, len(pairs)))
    shares[:, treated] = np.linalg.pinv(f[treated])
    shares[:, ~treated] = -shares[:, treated] @ g[treated] @ np.linalg.pinv(g[~treated])
    np.testing.assert_allclose(fit.params, shares @ pairs.y)
    parts = pd.DataFrame(shares.T**2).groupby(pairs.panel.to_numpy()).sum()
    np.testing.assert_allclose(
        fit.diagnostics().effective_units, parts.sum() ** 2 / (parts**2).sum()
    )
