"""`Network` as a scikit-learn estimator."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone, is_regressor
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import seqbias_jax as sb

X = np.random.default_rng(0).normal(size=(300, 2))
Y = X[:, 0] ** 2 + X[:, 1]


def small():
    return sb.Network([8], steps=200)


@pytest.mark.filterwarnings("ignore:Estimator Network does not inherit")
@pytest.mark.thorough
def test_it_passes_scikit_learns_own_checks():
    results = check_estimator(small(), on_fail=None, on_skip=None)
    assert not {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}
    assert "check_regressors_train" in {r["check_name"] for r in results}


def test_a_search_over_a_pipeline_finds_the_rate_that_learns():
    pipeline = make_pipeline(StandardScaler(), small())
    search = GridSearchCV(pipeline, {"network__learning_rate": [1e-7, 0.05]}, cv=2).fit(X, Y)
    assert is_regressor(search)
    assert search.best_params_ == {"network__learning_rate": 0.05}
    assert search.best_score_ > 0.9


def test_the_score_is_r_squared():
    network, weights = small().fit(X, Y), np.arange(300.0)
    expected = r2_score(Y, network.predict(X), sample_weight=weights)
    assert network.score(X, Y, weights) == pytest.approx(expected)


def test_a_clone_has_the_settings_and_has_learned_nothing():
    fresh = clone(small().fit(pd.DataFrame(X, columns=["u", "v"]), Y))
    assert vars(fresh) == vars(small())
    with pytest.raises(sb.SpecificationError, match="Call fit before predict"):
        fresh.predict(X)


def test_a_pickle_names_its_public_home():
    network = small().fit(X, Y)
    content = pickle.dumps(network, protocol=0)
    assert b"cseqbias_jax\nNetwork\n" in content
    assert b"seqbias_jax." not in content
    np.testing.assert_array_equal(pickle.loads(content).predict(X), network.predict(X))


def test_columns_that_moved_are_refused():
    frame = pd.DataFrame(X, columns=["u", "v"])
    with pytest.raises(sb.SpecificationError, match="'v' has moved"):
        small().fit(frame, Y).predict(frame[["v", "u"]])


@pytest.mark.parametrize("setting", [{"hidden": 8}, {"hidden": [0]}, {"steps": 3}, {"seed": -1}])
def test_a_bad_setting_is_named(setting):
    with pytest.raises(sb.SpecificationError, match=f"`{next(iter(setting))}=`"):
        sb.Network(**setting).fit(X, Y)


@pytest.mark.thorough
def test_it_needs_no_scikit_learn():
    script = """
import sys
sys.modules["sklearn"] = None
import numpy as np, seqbias_jax as sb
from seqbias_jax.learners import Learner
x = np.random.default_rng(0).normal(size=(300, 2))
network = sb.Network([8]).set_params(steps=200)
assert np.corrcoef(Learner(network, "learner", "uv").means(x, x[:, 0], x), x[:, 0])[0, 1] > 0.99
"""
    subprocess.run([sys.executable, "-c", script], check=True)
