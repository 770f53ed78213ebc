"""Bad input gets an error or a warning that names the cause, and never just a number."""

import jax
import numpy as np
import pytest

import seqbias_jax as sb
from tests.tools import SMALL


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"outcome": "minuts"}, "Did you mean 'minutes'"),
        ({"baseline": "age + cencus"}, "Did you mean 'census'"),
        ({"after_decision": ["test"]}, "Did you mean 'tests'"),
        ({"baseline": "future(minutes)"}, "the outcome itself"),
        ({"effect": "1 + future(log(minutes))"}, "the outcome itself"),
        ({"propensity": "vertical"}, "the very decision"),
        ({"eligible": "future(minutes) < 200"}, "the outcome itself"),
        ({"propensity": sb.Known("vertical")}, "the very decision"),
        ({"baseline": "future(tests)", "after_decision": "tests"}, "known only after"),
        ({"baseline": "future(age, 2)"}, "comes after the outcome"),
        ({"outcome": "vertical", "lag": 0, "baseline": "age"}, "its own outcome"),
        ({"outcome": ["minutes", "tests"]}, "use lag_effects"),
        ({"lag": -1}, "`lag=`"),
        ({"lag": 1.5}, "`lag=`"),
        ({"effect": "0"}, "no terms"),
        ({"estimator": "eficient"}, "Did you mean 'efficient'"),
        ({"estimator": "overlap", "numerator": "1"}, "no numerator"),
        ({"estimator": "efficient", "numerator": sb.Known(0.5)}, "no numerator"),
        ({"estimator": "efficient", "link": "log"}, "differences only"),
        ({"variance": "age"}, "Only the efficient"),
        ({"trim": (0.9, 0.1)}, "the lower first"),
        ({"trim": 0.1}, "two probabilities"),
        ({"trim": (0.1, 0.9), "propensity": sb.Known(0.3)}, "nothing to trim"),
        ({"propensity": 0.3}, r"Known\(0.3\)"),
        ({"correction": "hc3"}, "`correction=`"),
        (
            {"propensity": sb.Known(0.3), "numerator": sb.Known(0.3), "propensity_link": "log"},
            "no meaning",
        ),
    ],
)
def test_a_faulty_call(visits, change, message):
    with pytest.raises(sb.SpecificationError, match=message):
        sb.lag_effect(visits, **SMALL | change)


@pytest.mark.parametrize(
    ("columns", "change", "message"),
    [
        ({"vertical": lambda v: v.vertical * (1 + 2 * v.chf)}, {}, "'0', '1', '3'"),
        ({"vertical": 1}, {}, "never varies"),
        ({"vertical": lambda v: (v.k == 1) * 1}, {"eligible": "k > 1"}, "never varies among"),
        ({}, {"lag": 500}, "no panel has more than 500 jobs"),
        ({}, {"eligible": "age > 500"}, r"not eligible \(4,564\)"),
        ({"minutes": np.nan}, {}, "no usable pairs.*missing minutes"),
        ({"minutes": 3.0}, {}, "is 3 in every pair"),
        ({"minutes": lambda v: v.minutes.where(v.index != 9, np.inf)}, {}, "infinite at row 9"),
        ({"minutes": lambda v: v.minutes - 100}, {"link": "log"}, "not negative"),
        ({}, {"outcome": "race"}, "finds text"),
        ({}, {"baseline": "log(chf)"}, r"'log\(chf\)'.*row 0"),
        ({"site": 1}, {"cluster": "site"}, "at least 2 independent units"),
        ({"twice": lambda v: 2 * v.age}, {"effect": "age + twice"}, "effect column 'twice'"),
        ({"p": lambda v: v.chf * 0.5}, {"propensity": sb.Known("p")}, "is 0 at .* row 0"),
        ({}, {"trim": (0.9, 0.95)}, "keeps 0 pairs"),
        (
            {"vertical": lambda v: v.vertical | v.chf},
            {"effect": "1 + chf", "propensity": sb.Known(0.3), "numerator": sb.Known(0.3)},
            "effect column 'chf' cannot be identified",
        ),
    ],
)
def test_faulty_data(visits, columns, change, message):
    with pytest.raises(sb.DataError, match=message):
        sb.lag_effect(visits.assign(**columns), **SMALL | change)


@pytest.mark.parametrize(
    ("rule", "change", "term"),
    [
        (lambda v: v.age > 50, {}, "'age'"),
        (lambda v: v.age + 20 * v.hcc > 70, {}, "'(age|hcc)', '(age|hcc)' together"),
        (lambda v: v.vertical | v.chf, {"baseline": "age + hcc + k + chf"}, "'chf'"),
        (lambda v: v.vertical & (v.race != "black"), {"baseline": "age + race"}, "'race'"),
        (lambda v: v.vertical | (v.race == v.race.min()), {"baseline": "age + race"}, "'race'"),
        (lambda v: v.vertical | v.chf, {"numerator": "chf"}, "`numerator=`.*'chf'"),
    ],
)
def test_separation_names_the_term(visits, rule, change, term):
    with pytest.raises(sb.DataError, match=term) as caught:
        sb.lag_effect(visits.assign(vertical=rule(visits) * 1), **SMALL | change)
    assert "positivity fails" in str(caught.value)


def test_one_pair_in_a_level_is_separation(visits):
    frame = visits.assign(rare=(visits.index == 3) * 1)
    with pytest.raises(sb.DataError, match=r"positivity fails.*'rare'"):
        sb.lag_effect(frame, **SMALL | {"baseline": "age + hcc + k + rare"})


@pytest.fixture(scope="module")
def large_table():
    return sb.simulation.simulate("emergency-department", panels=2500, seed=0)


@pytest.fixture
def many(large_table):
    """A search that fails makes hundreds of passes over these, which repays optimising them."""
    earlier = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", False)
    yield large_table
    jax.config.update("jax_disable_most_optimizations", earlier)


def with_rare_reference(frame, *decisions):
    """Tables in which a few pairs, with these decisions, make the first level of `z`."""
    paired = frame.day == frame.day.shift(-1)
    rows = [np.flatnonzero(paired & (frame.vertical == a))[i::997] for i, a in enumerate(decisions)]
    for chosen in np.column_stack([own[:4] for own in rows]):
        z = frame.race.cat.set_categories(["a", *frame.race.cat.categories])
        z.iloc[chosen] = "a"
        yield frame.assign(z=z), chosen


@pytest.mark.parametrize("decisions", [(0,), (1, 1, 1)])
@pytest.mark.parametrize("role", ["propensity", "numerator"])
@pytest.mark.thorough
def test_separation_in_a_rare_reference_level(many, role, decisions):
    """Rounding gives some of these tables a root near a probability of 1e-15."""
    for frame, _ in with_rare_reference(many, *decisions):
        with pytest.raises(sb.DataError, match=f"Separation in `{role}=`.*'z'"):
            sb.lag_effect(frame, **SMALL | {"baseline": "age", role: "age + z + future(age)"})


@pytest.mark.parametrize("effect", ["1", "z"])
@pytest.mark.thorough
def test_a_rare_reference_level_with_no_events(many, effect):
    """Rounding gives some of these tables a root at a log ratio near −35."""
    call = SMALL | {"outcome": "tests", "baseline": "age + z", "propensity": "age"}
    for frame, chosen in with_rare_reference(many, 0, 0, 1, 1):
        frame.loc[chosen + 1, "tests"] = [0, 0, 0, 0] if effect == "1" else [0, 0, 2, 2]
        with pytest.raises(sb.ConvergenceError, match="always 0"):
            sb.lag_effect(frame, **call, effect=effect, numerator="1", link="log")


def test_an_outlier_that_is_predicted_perfectly_is_no_separation(visits):
    """Its own term in the score is zero, so the propensity model is that of the other pairs."""
    call = SMALL | {"baseline": "1", "propensity": "age + hcc"}
    others = sb.lag_effect(visits, **call, eligible="(day > 1) | (k > 1)").stacked.theta["eta"]
    far = visits.copy()
    far.loc[0, "age"] = 1e9 * np.sign(others[1]) * (2 * visits.vertical[0] - 1)
    np.testing.assert_allclose(sb.lag_effect(far, **call).stacked.theta["eta"], others, rtol=1e-5)


def test_a_log_propensity_of_one_or_more(visits):
    chance = 1 / (1 + np.exp(-(visits.age - 50) / 8))
    frame = visits.assign(vertical=np.random.default_rng(0).random(len(visits)) < chance)
    with pytest.raises(sb.DataError, match="probability of 1 or more"):
        sb.lag_effect(frame, **SMALL, propensity_link="log")


def test_a_log_link_with_no_events_under_treatment(visits):
    frame = visits.assign(tests=visits.tests * (1 - visits.vertical.shift(fill_value=0)))
    with pytest.raises(sb.ConvergenceError, match="always 0"):
        sb.lag_effect(frame, **SMALL | {"outcome": "tests"}, link="log")


def test_extreme_propensities_are_reported_and_not_clipped(visits):
    chance = 1 / (1 + np.exp(-(visits.age - 50) / 4))
    frame = visits.assign(vertical=np.random.default_rng(0).random(len(visits)) < chance)
    with pytest.warns(sb.SeqbiasWarning, match="largest weight is .* effective sample size is"):
        fit = sb.lag_effect(frame, **SMALL)
    assert fit.diagnostics().pairs["propensity"].min() < 1e-3
    sb.lag_effect(frame, **SMALL, estimator="overlap")  # which has no weights to warn of


def test_few_units_point_to_the_corrections(visits):
    with pytest.warns(sb.SeqbiasWarning, match="only 20 independent units.*`correction=`") as seen:
        sb.lag_effect(visits[visits.day <= 20], **SMALL)
    assert seen[0].filename == __file__


def test_an_effect_that_rests_on_one_unit(visits):
    frame = visits.assign(odd=(visits.day == 7) * 1)
    with pytest.warns(sb.SeqbiasWarning, match=r"one independent unit \(7\)"):
        sb.lag_effect(frame, **SMALL, effect="1 + odd")


def test_an_outcome_under_another_name(visits):
    call = SMALL | {"baseline": "age + hcc + future(age + stay)"}
    with pytest.warns(sb.SeqbiasWarning, match="fit 'minutes' exactly"):
        sb.lag_effect(visits.assign(stay=visits.minutes / 60), **call)
