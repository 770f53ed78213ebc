"""The sequence terms against a plain loop over jobs."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

from seqbias_jax._errors import DataError, SpecificationError
from seqbias_jax.design._evaluator import Evaluator
from seqbias_jax.formulas._formula import column_at, parse_expression, parse_formula
from seqbias_jax.jobs._arrange import arrange
from seqbias_jax.jobs._table import Table
from tests.design.formula_tools import design, evaluator
from tests.formulas import formula_loop as loop

X, Z, G = map(loop.column, "xzg")
LAGS, SEEDS = st.integers(0, 2), st.integers(0, 1000)
NUMBERS = loop.numbers(
    st.sampled_from([X, Z]),
    st.builds(loop.streak, loop.labels("g")),
    st.builds(
        lambda g: loop.apply("I({} == 'u')", lambda level: float(level == "u"), g), loop.labels("g")
    ),
)


def make_panels(seed, blank=0.06):
    """Panels of 1 to 12 jobs. The numbers are small and whole, so their sums are exact."""
    rng = np.random.default_rng(seed)
    choices = {"x": [-1.0, 0.0, 2.0], "z": [0.0, 1.0], "g": ["u", "v", "w"]}
    return [
        [
            {
                name: None if rng.random() < blank else values[rng.integers(len(values))]
                for name, values in choices.items()
            }
            for _ in range(size)
        ]
        for size in rng.permutation([1, 1, 2, 3, 5, 9, 12, 12])
    ]


def as_frame(panels):
    rows = [{"day": d, "k": k, **job} for d, p in enumerate(panels) for k, job in enumerate(p)]
    return pd.DataFrame(rows)


def looped(term, panels, lag):
    """The term at every job, and which jobs begin a pair."""
    values = [term.at(jobs, k, lag) for jobs in panels for k in range(len(jobs))]
    return values, [k + lag < len(jobs) for jobs in panels for k in range(len(jobs))]


def complete(term, panels, lag):
    """The term at the pairs that have it. A term that looks past the pair is passed over."""
    values, paired = looped(term, panels, lag)
    values = {job: value for job, value in enumerate(values) if paired[job]}
    assume(loop.END not in loop.gaps(*values.values()))
    return {job: value for job, value in values.items() if not isinstance(value, loop.Gap)}


@settings(max_examples=120)
@given(NUMBERS, LAGS, SEEDS)
@example(loop.past_mean(loop.past(X, 2, 0)), 1, 0)
@example(loop.future(loop.streak(G)), 2, 0)
@example(loop.past(loop.future(loop.past(X, 3, 0), 1), 1, -1.5), 1, 0)
def test_values_and_gaps_in_any_row_order(term, lag, seed):
    panels = make_panels(seed)
    table = Table(as_frame(panels).sample(frac=1, random_state=seed))
    evaluate = Evaluator(arrange(table, panel="day", order="k"), lag=lag)
    expression = parse_expression(term.text, "eligible")
    expected, _ = looped(term, panels, lag)
    np.testing.assert_allclose(
        evaluate.values(expression),
        [np.nan if isinstance(value, loop.Gap) else value for value in expected],
        atol=1e-12,
    )
    gaps = evaluate.gaps(expression)
    for job, value in enumerate(expected):
        if loop.END not in (causes := loop.gaps(value)):
            assert {cause for cause, mask in gaps.items() if mask[job]} == causes


@settings(max_examples=120)
@given(NUMBERS, LAGS, SEEDS)
@example(loop.past(loop.past(X, 2, 0), 1, -1.5), 1, 0)
@example(loop.future(loop.past(X, 3, 0)), 2, 0)
@example(loop.past(loop.future(X, 2), 1, 0), 1, 0)
def test_a_numeric_term_as_a_column(term, lag, seed):
    panels = make_panels(seed)
    expected = complete(term, panels, lag)
    columns, matrix, pairs = design(as_frame(panels), f"0 + {term.text}", lag, chunk=7)
    assert (columns.names, pairs.tolist()) == ((term.text,), list(expected))
    np.testing.assert_allclose(matrix[:, 0], list(expected.values()), atol=1e-12)


@settings(max_examples=60)
@given(loop.labels("g"), LAGS, SEEDS, st.sampled_from(["str", "object", "category"]))
def test_a_categorical_term_as_indicators(term, lag, seed, dtype):
    panels = make_panels(seed)
    expected = complete(term, panels, lag)
    frame = as_frame(panels)
    frame["g"] = frame.g.astype(dtype).where(frame.g.notna())  # pandas 2 would write "None"
    columns, matrix, pairs = design(frame, f"0 + {term.text}", lag, chunk=7)
    assert pairs.tolist() == list(expected)
    assert dict(zip(columns.names, matrix.T.tolist(), strict=True)) == {
        f"{term.text}[{level}]": [float(value == level) for value in expected.values()]
        for level in set(expected.values())
    }


@given(NUMBERS, LAGS, SEEDS)
def test_any_term_as_a_factor(term, lag, seed):
    panels = make_panels(seed)
    expected = np.array(list(complete(term, panels, lag).values()))
    _, matrix, _ = design(as_frame(panels), f"0 + C({term.text})", lag)
    assert sorted(matrix.T.tolist()) == sorted((expected == x).tolist() for x in set(expected))


@given(st.integers(1, 4), st.sampled_from([None, 0, 2.5]), LAGS, SEEDS)
def test_history_is_each_past_of_each_term(n, fill, lag, seed):
    panels = make_panels(seed)
    terms = [loop.past(x, i, fill) for x in (X, Z) for i in range(1, n + 1)]
    expected = complete(loop.apply("", lambda *row: row, *terms), panels, lag)
    text = f"0 + history(x + z, {n}{loop.filled(fill)})"
    columns, matrix, pairs = design(as_frame(panels), text, lag)
    names = [f"past({x}, {i}{loop.filled(fill)})" for x in "xz" for i in range(1, n + 1)]
    assert (list(columns.names), pairs.tolist()) == (names, list(expected))
    assert list(map(tuple, matrix.tolist())) == list(expected.values())


@given(st.sampled_from([loop.future, loop.past]), st.integers(1, 2), SEEDS)
def test_a_shift_distributes_over_terms(move, i, seed):
    panels = make_panels(seed)

    def row(x, z, g):
        return [1, x, z, g == "v", g == "w", x * z]

    expected = complete(loop.apply("", row, move(X, i), move(Z, i), move(G, i)), panels, 2)
    _, matrix, _ = design(as_frame(panels), move(loop.Term("x*z + g", None), i).text, 2)
    assert matrix.tolist() == list(expected.values())


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("future(x + g)", ("future(x)", "future(g)")),
        ("past(x:g, i=2)", ("past(x, i=2):past(g, i=2)",)),
        ("future(history(x, 2))", ("future(past(x, 1))", "future(past(x, 2))")),
        ("history(x, 2):z", ("past(x, 1):z", "past(x, 2):z")),
        ("history(x, 3) - past(x, 2)", ("past(x, 1)", "past(x, 3)")),
        ("past(x) + history(x, 2)", ("past(x)", "past(x, 2)")),
        ("future(I(x + z))", ("future(I(x + z))",)),
        ("future(`a + b` + z)", ("future(`a + b`)", "future(z)")),
    ],
)
def test_term_labels(text, terms):
    assert parse_formula(text, "baseline").terms == terms


def test_each_term_by_hand():
    frame = pd.DataFrame({"day": [1, 1, 1, 1, 2, 2], "x": [4, 4, 1, 3, 3, 3]})
    _, evaluate = evaluator(frame)
    nan = np.nan
    for text, expected in {
        "future(x)": [4, 1, 3, nan, 3, nan],
        "past(x, 2, fill=0)": [0, 0, 4, 4, 0, 0],
        "past_mean(x)": [nan, 4, 4, 3, nan, 3],
        "streak(x)": [0, 1, 2, 1, 0, 1],
        "position()": [1, 2, 3, 4, 1, 2],
        "past(x, 7)": [nan] * 6,
    }.items():
        np.testing.assert_array_equal(evaluate.values(parse_expression(text, "x")), expected)


def test_a_huge_panel_mean_costs_the_next_panel_no_digits():
    frame = pd.DataFrame({"day": [1, 1, 2, 2, 2], "x": [1e18, 1e18, 0.1, 0.3, 0.0]})
    np.testing.assert_allclose(design(frame, "0 + past_mean(x)", 0)[1][1:, 0], [0.1, 0.2], 1e-15)


def test_the_decision_is_0_or_1_in_every_term():
    frame = pd.DataFrame({"day": 1, "a": ["bed", "chair", "chair", "bed"]})
    jobs = arrange(Table(frame), panel="day", order=None, decision="a", treated="bed")
    evaluate = Evaluator(jobs, lag=1)
    np.testing.assert_array_equal(evaluate.values(column_at("a", 1)), [0, 0, 1, np.nan])
    mean = evaluate.values(parse_expression("past_mean(a)", "x"))
    np.testing.assert_array_equal(mean, [np.nan, 1, 1 / 2, 1 / 3])
    with pytest.raises(SpecificationError, match="1 and 0"):
        evaluate.values(parse_expression("past(a) == 'bed'", "x"))


CONDITIONS = pd.DataFrame(
    {
        "day": 1,
        "trial": [1, 2, 4, 5],
        "x": [1, np.nan, 3, 0],
        "g": ["u", "v", None, "w"],
        "follow-up": ["yes", "No", "yes", None],
    }
)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("future(trial) == trial + 1", [1, 0, 1, None]),
        ("follow-up", [1, 0, 1, None]),
        ("not `follow-up`", [0, 1, 0, None]),
        ("x > 0 & trial < 4", [1, None, 0, 0]),
        ("x > 2 | trial == 2", [0, 1, 1, 0]),
        ("x > 0 and trial != 2", [1, 0, 1, 0]),
        ("1 < trial <= 4", [0, 1, 1, 0]),
        ("g not in ['u', 'w']", [0, 1, None, 0]),
        ("past(g, fill='u') == g", [1, 0, None, None]),
    ],
)
def test_conditions(text, expected):
    flags = evaluator(CONDITIONS)[1].condition(parse_expression(text, "eligible"))
    np.testing.assert_array_equal(flags, np.array(expected, float))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("trial", "needs true or false"),
        ("g == 'U'", "no job has. Did you mean 'u'"),
        ("log(future(x)) > 0", r"log\(\) is infinite or undefined at row 3"),
    ],
)
def test_faulty_conditions(text, message):
    with pytest.raises(DataError, match=message):
        evaluator(CONDITIONS)[1].condition(parse_expression(text, "eligible"))


def test_a_users_function_sees_only_complete_jobs():
    def band(x, g, cut):
        assert not np.isnan(x).any() and None not in g
        return np.where((x > cut) & (g == "u"), "high", "low")

    columns, matrix, pairs = design(CONDITIONS, "band(x, g, cut=0.5)", 0, {"band": band})
    assert columns.names == ("Intercept", "band(x, g, cut=0.5)[T.low]")
    assert (pairs.tolist(), matrix[:, 1].tolist()) == ([0, 3], [0, 1])


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: np.roll(x, -1), "depends on the other jobs"),
        (np.cumsum, "depends on the other jobs"),
        (lambda x: x - x.mean(), "depends on the other jobs"),
        (lambda x: x[1:], "one number or one text per job"),
        (lambda x: x.nothing, "raised AttributeError"),
        (3, "is not one"),
    ],
)
def test_a_users_function_must_be_elementwise(function, message):
    frame = pd.DataFrame({"day": 1, "x": np.arange(30.0) ** 2})
    with pytest.raises(SpecificationError, match=message):
        design(frame, "f(x)", functions={"f": function})


def test_a_function_that_works_in_place_changes_nothing_else():
    def doubled(x):
        x *= 2
        return x

    frame = pd.DataFrame({"day": 1, "x": [1.0, 2.0, 3.0]})
    assert design(frame, "0 + f(x) + x", 0, {"f": doubled})[1].tolist() == [[2, 1], [4, 2], [6, 3]]
