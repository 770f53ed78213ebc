import pytest

from seqbias_jax._errors import SpecificationError
from tests.design.log_tools import LOG, columns_of, pairs_of, told

FRAME = LOG.assign(t=LOG.arrival, start=LOG.arrival, end=LOG.departure)


@pytest.mark.parametrize(
    ("habit", "ours"),
    [
        ("factor(k)", "C(x)"),
        ("as.factor(k)", "C(x)"),
        ("ns(x, 3)", "cr(x, df=3, constraints='center')"),
        ("splines::ns(x, 3)", "cr(x, df=3, constraints='center')"),
        ("x.shift(1)", "past(x)"),
        ("x.shift(1).fillna(0)", "past(x)"),
        ("x.diff()", "I(x - past(x))"),
        ("C(t.dt.hour)", "hour(t)"),
        ("t.dt.dayofweek", "weekday(t)"),
        ("I((end - start).dt.total_seconds())", "seconds(end - start)"),
        ("ifelse(x > 0, 1, 0)", "np.where(x > 0, 1, 0)"),
        ("I(1 if x > 0 else 0)", "np.where(x > 0, 1, 0)"),
        ("pd.cut(x, 3)", "I(x > 40) + I(x > 65)"),
        ("I(x - np.mean(x))", "center(x)"),
        ("I(x - mean(x))", "center(x)"),
        ("is.na(x)", "isna(x)"),
        ("np.isnan(x)", "isna(x)"),
        ("pmax(x, 0)", "np.maximum(x, 0)"),
    ],
)
def test_a_habit_in_a_formula_gets_a_spelling_that_works(habit, ours):
    with pytest.raises(SpecificationError) as error:
        pairs_of(FRAME, baseline=habit)
    assert f"Write {ours}" in str(error.value) and "Did you mean" not in str(error.value)
    assert columns_of(ours, FRAME.assign(x=FRAME.x * 30 + 50))[1].shape[1] > 1


@pytest.mark.parametrize(
    ("keyword", "habit", "ours"),
    [
        ("eligible", "k.isin([1, 2])", "x in [1, 2]"),
        ("eligible", "k %in% c(1, 2)", "x in [1, 2]"),
        ("eligible", "k.between(1, 5)", "I(1 <= x <= 5)"),
        ("eligible", "x.notna()", "I(not isna(x))"),
        ("eligible", "past(a) == TRUE", "True"),
        ("panel", "t.dt.date", "date(t)"),
        ("panel", "as.Date(t)", "date(t)"),
        ("outcome", "difftime(end, start)", "seconds(end - start)"),
    ],
)
def test_a_habit_in_an_expression_gets_a_spelling_that_works(keyword, habit, ours):
    frame = FRAME.assign(x=FRAME.k)
    with pytest.raises(SpecificationError) as error:
        pairs_of(frame, **{keyword: habit})
    assert f"Write {ours}" in str(error.value)
    assert len(pairs_of(frame, **{"order": "t", keyword: ours}))


def test_a_column_with_a_habits_name_is_a_column():
    assert columns_of("visit.hour", LOG.assign(**{"visit.hour": LOG.x}))[0].names[1] == "visit.hour"


def test_only_a_slip_gets_the_nearest_name():
    with pytest.raises(SpecificationError, match="Did you mean 'minutes'"):
        pairs_of(baseline="minuts(departure - arrival)")
    for keywords in ({"baseline": "cumsum(x)"}, {"propensity_link": "probit"}):
        with pytest.raises(SpecificationError) as error:
            pairs_of(**keywords)
        assert "Did you mean" not in str(error.value)


def test_a_logistic_link_is_not_taken_for_a_log_link():
    with pytest.raises(SpecificationError, match="'logit' for an odds ratio"):
        pairs_of(link="logistic")


@pytest.mark.parametrize("formula", ["x*x", "x + x:x", "future(x:x)", "x*(x + k)", "k:x:x"])
def test_a_term_crossed_with_itself_is_questioned(formula):
    assert "I(x**2)" in told(baseline=formula)


@pytest.mark.parametrize("formula", ["x + I(x**2)", "(x + k)**2", "(x + k)*(x + k)", "x*past(x)"])
def test_other_products_are_not(formula):
    assert not told(baseline=formula)
