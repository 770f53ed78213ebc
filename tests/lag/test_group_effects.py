"""Each decision maker's effect."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import seqbias_jax as sb
from seqbias_jax.cli import main
from tests.tools import REFERENCE, flags, quietly, reference

CALL = {"panel": "panel", "order": "k", "decision": "a", "outcome": "y", "baseline": "x"}
WITHIN = CALL | {"estimator": "within-panel"}


def simulated(effects, panels=6, jobs=40, seed=0):
    """Each maker has a level in the decision and in y, and their decision adds to the next y."""
    rng = np.random.default_rng(seed)
    panel, k = np.indices((len(effects) * panels, jobs))
    maker, x = panel // panels, rng.normal(size=k.shape)
    level = rng.normal(size=len(effects))[maker]
    a = (rng.normal(size=k.shape) < level / 2).astype(int)
    y = x + 3 * level + rng.normal(size=k.shape) + np.array(effects)[maker] * np.roll(a, 1, axis=1)
    columns = {"panel": panel, "k": k, "maker": maker, "x": x, "a": a, "y": y}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


TRUTH = np.linspace(-2, 2, 12)
JOBS = simulated(TRUTH)


def by_maker(data=JOBS, by="maker", **changes):
    return sb.lag_effect(data, **WITHIN | changes).effect_by(by)


@pytest.mark.parametrize("cluster", [None, "judge"])
def test_the_reference(cluster):
    case = reference("by-judge")
    with quietly():
        fit = sb.lag_effect(pd.read_csv(REFERENCE / case["data"]), **case["call"], cluster=cluster)
    effects = fit.effect_by(case["by"])
    found = {"spread": effects.spread, "p_value": effects.p_value, **effects.tidy()}
    for name in ("spread", "p_value", "raw", "estimate", "std_error"):
        np.testing.assert_allclose(found[name], case[name], rtol=1e-5)


@pytest.mark.parametrize(("panels", "jobs"), [(6, 40), (1, 240)])
def test_known_effects_are_found(panels, jobs):
    with quietly():  # of the few panels
        fit = sb.lag_effect(simulated(TRUTH, panels, jobs), **WITHIN)
    effects = fit.effect_by("maker")
    table = effects.tidy()
    assert (abs(table.estimate - TRUTH) < 3.5 * table.std_error).all()
    assert effects.spread == pytest.approx(TRUTH.std(ddof=1), rel=0.2)
    assert effects.p_value < 1e-6


def test_one_huge_maker_does_not_hide_the_others_spread():
    truth = np.append(0, np.resize([1.0, -1.0], 11))
    jobs = simulated(np.append(np.zeros(30), truth[1:]), panels=3)
    effects = by_maker(jobs.assign(maker=np.maximum(jobs.maker - 29, 0)))
    assert effects.spread == pytest.approx(truth.std(), rel=0.25)
    assert (abs(effects.tidy().estimate - truth) < 3.5 * effects.tidy().std_error).all()


def test_different_levels_are_not_different_effects():
    assert by_maker(simulated(np.ones(12))).p_value > 0.01


@settings(max_examples=5)
@given(st.permutations("abcdefghijkl"), st.floats(0.01, 100))
def test_names_rows_and_units_change_nothing(names, unit):
    changed = JOBS.assign(maker=np.array(names)[JOBS.maker], y=unit * JOBS.y)[::-1]
    expected, found = by_maker().tidy(), by_maker(changed).tidy()
    assert found.group.tolist() == sorted(names)
    numbers = ["raw", "raw_std_error", "estimate", "conf_low"]
    np.testing.assert_allclose(
        found.set_index("group").loc[names, numbers], unit * expected[numbers]
    )


def test_makers_with_nothing_to_compare_are_counted():
    data = JOBS[(JOBS.maker != 0) | (JOBS.k == 0)]
    effects = by_maker(data.assign(a=data.a.where(data.maker != 1, 1)))
    assert effects.tidy().group.tolist() == list(range(2, 12))
    assert "no usable pair: 1; the decision never varies: 1" in repr(effects)


def test_panels_with_no_maker_are_counted():
    with pytest.warns(sb.SeqbiasWarning, match="6 of the panels have no 'maker'"):
        effects = by_maker(JOBS.assign(maker=JOBS.maker.where(JOBS.maker != 5)))
    assert len(effects.tidy()) == 11


def test_several_columns_or_an_expression_name_the_maker():
    split = by_maker(
        JOBS.assign(site=JOBS.maker // 4, desk=JOBS.maker % 4), ["site", "desk"]
    ).tidy()
    assert split.group[5] == (1, 1)
    np.testing.assert_allclose(split.raw, by_maker(by="panel // 6").tidy().raw)


@pytest.mark.parametrize(
    ("changes", "by", "message"),
    [
        ({"estimator": "weighted"}, "maker", "'drift' or 'within-panel'"),
        ({"effect": "x"}, "maker", "one effect term"),
        ({}, "maker // 4", "too few groups"),
        ({"eligible": "k < 6"}, "maker", "too few jobs"),
        ({}, "k", "more than one group"),
        ({}, "makers", "Did you mean 'maker'"),
    ],
)
def test_refusals(changes, by, message):
    with pytest.raises(sb.SeqbiasError, match=message):
        by_maker(by=by, **changes)


def test_a_fit_that_does_not_apply_passes_that_on():
    with quietly():
        fit = sb.lag_effect(JOBS, **WITHIN, eligible="past(a) == 1")
    with pytest.warns(sb.SeqbiasWarning, match="groups' effects are unreliable"):
        fit.effect_by("maker")


def test_a_stored_fit_has_the_column_only_if_it_had_read_it():
    fit = sb.lag_effect(JOBS, **WITHIN)
    with pytest.raises(sb.SpecificationError, match="A stored fit has only"):
        pickle.loads(pickle.dumps(fit)).effect_by("maker")
    effects = fit.effect_by("maker")
    loaded, loaded_effects = pickle.loads(pickle.dumps((fit, effects)))
    assert repr(loaded.effect_by("maker")) == repr(loaded_effects) == repr(effects)


def test_the_plot_has_the_groups_in_order():
    effects = by_maker(JOBS.assign(maker=11 - JOBS.maker))
    ax, ranked = sb.report.plot_group_effects(effects), effects.tidy().sort_values("estimate")
    assert [int(label.get_text()) for label in ax.get_yticklabels()] == ranked.group.tolist()
    np.testing.assert_allclose(ax.lines[0].get_xdata().astype(float), ranked.estimate)


def test_the_flag_and_the_study_key(tmp_path, capsys):
    expected = by_maker()
    JOBS.to_csv(path := tmp_path / "jobs.csv", index=False)
    assert main(["fit", str(path), *flags(WITHIN), "--by", "maker", "--format", "json"]) == 0
    groups = json.loads(capsys.readouterr().out)["groups"]
    assert groups["spread"] == pytest.approx(expected.spread)
    assert main(["fit", str(path), *flags(CALL), "--by", "maker"]) == 2
    assert "--estimator 'drift' or 'within-panel'" in capsys.readouterr().err

    keys = WITHIN | {"format": 1, "data": "jobs.csv", "by": "maker", "shuffle": 0}
    keys["outcomes"] = keys.pop("outcome")
    (tmp_path / "study.toml").write_text("".join(f"{k} = {v!r}\n" for k, v in keys.items()))
    assert main(["run", str(tmp_path / "study.toml"), "--out", str(tmp_path)]) == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "groups.csv").raw, expected.tidy().raw)
    assert "The effect for each maker" in (tmp_path / "report.html").read_text()
