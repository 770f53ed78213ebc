import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from hypothesis import given
from hypothesis import strategies as st

from seqbias_jax._errors import DataError, SpecificationError
from seqbias_jax.formulas._formula import parse_formula
from tests.design.formula_tools import design, evaluator
from tests.tools import in_processes

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "day": np.repeat(np.arange(20), 10),
        "x": RNG.uniform(1, 9, 200),
        "z": RNG.normal(size=200),
        "n": RNG.integers(1, 5, 200),
        "g": RNG.choice(["u", "v", "w"], 200),
        "h": RNG.choice(["p", "q", "r"], 200),
        "odd name": RNG.normal(size=200),
    }
)


@pytest.mark.parametrize(
    "text",
    [
        "1",
        "x + g + h",
        "0 + x + g + h",
        "g + x - 1",
        "g*h*x",
        "g:h",
        "0 + g:h",
        "x:g + z",
        "g/x + h %in% g",
        "(x + z + g + h)**2 - x:z",
        "`odd name` + log(x):`odd name` + I(`odd name`**2) + {x + z} + Q('odd name'):z",
        "np.where(z > 0, x, 0) + np.maximum(x, 3) + I(x // 2 - x % 2) + I(x > 3) + C(z > 0)",
        "C(n) + C(g, levels=['w', 'u', 'v']) + C(h, Treatment('q'))",
        "C(g, contr.sum) * C(h, contr.helmert) + C(n, contr.poly)",
        "0 + C(g, contr.diff) + C(h, contr.SAS) + C(n, contr.treatment(base=3))",
        "bs(x, df=6) + bs(z, knots=[-1, 1], degree=2):g",
        "bs(x, df=5, include_intercept=True)",
        "0 + bs(x, df=5, include_intercept=True) + g",
        "bs(x, df=5, lower_bound=2, upper_bound=8, extrapolation='clip')",
        "bs(x, df=5, lower_bound=2, upper_bound=8, extrapolation='extend')",
        "cr(x, df=4, constraints='center') + cc(z, df=3) + cr(n, knots=[2])",
        "poly(x, 3) + poly(z, 2, raw=True)",
        "center(x) + scale(z) + standardize(n) + scale(x, center=1) + scale(x, center=True)",
        "I(center(log(x))**2) + scale(z, scale=False)",
    ],
)
def test_columns_are_formulaics(text):
    expected = model_matrix(text, FRAME, context={})
    columns, matrix, _ = design(FRAME, text, lag=0, chunk=64)
    assert columns.names == tuple(expected.columns)
    np.testing.assert_allclose(matrix, expected.to_numpy(float), atol=1e-12)
    np.testing.assert_allclose(columns.encoder.matrix(FRAME), matrix, atol=1e-12)


@given(
    st.recursive(
        st.sampled_from("xzgh"),
        lambda inner: st.builds("({} {} {})".format, inner, st.sampled_from("+*:/"), inner),
        max_leaves=6,
    ),
    st.sampled_from(["", "0 + "]),
)
def test_any_crossing_is_formulaics_and_future_distributes_over_it(text, start):
    following = FRAME.groupby("day").shift(-1).dropna()
    expected = model_matrix(start + text, following, context={})
    columns, matrix, _ = design(FRAME, f"{start}future({text})")
    names = [name.replace("future(", "").replace(")", "") for name in columns.names]
    assert names == list(expected.columns)
    np.testing.assert_allclose(matrix, expected.to_numpy(float))


@pytest.mark.parametrize(
    ("outer", "inner"),
    [
        ("future(log(x))", "log(future(x))"),
        ("future(C(n))", "C(future(n))"),
        ("past(C(n), fill=0)", "C(past(n, fill=0))"),
        ("past(I(x + z), 2)", "I(past(x + z, 2))"),
        ("future(g == 'u')", "I(future(g) == 'u')"),
        (
            "future(bs(x, knots=[4], lower_bound=0, upper_bound=9))",
            "bs(future(x), knots=[4], lower_bound=0, upper_bound=9)",
        ),
    ],
)
def test_shifts_nest_both_ways(outer, inner):
    np.testing.assert_array_equal(design(FRAME, outer)[1], design(FRAME, inner)[1])


def test_a_filled_basis_takes_the_fill_in_every_column():
    _, whole, _ = design(FRAME, "0 + bs(x, df=4)", lag=0)
    _, matrix, _ = design(FRAME, "0 + past(bs(x, df=4), fill=0)", lag=0)
    expected = pd.DataFrame(whole).groupby(FRAME.day).shift(1, fill_value=0)
    np.testing.assert_array_equal(matrix, expected)


def test_levels_are_those_of_the_pairs():
    frame = pd.DataFrame({"day": 1, "g": ["b", "c", None, "b", "a"]})
    columns, matrix, pairs = design(frame, "g")
    assert (columns.names, pairs.tolist()) == (("Intercept", "g[T.c]"), [0, 1, 3])
    assert matrix[:, 1].tolist() == [0, 1, 0]
    assert design(frame, "past(g, fill='-')")[0].names[1:] == (
        "past(g, fill='-')[T.c]",
        "past(g, fill='-')[T.-]",
    )


def test_a_lone_level_is_left_for_the_rank_check_to_name():
    columns, matrix, _ = design(FRAME.assign(g="u"), "g")
    assert columns.names == ("Intercept", "g[u]")
    assert (matrix == 1).all()


def test_keys_identify_values_across_formulas():
    jobs, evaluate = evaluator(FRAME)
    pairs = np.flatnonzero(jobs.remaining > 0)

    def keys(text):
        return [c.key for c in evaluate.columns(parse_formula(text, "effect"), pairs).columns]

    assert keys("future(x) + g + x:z") == keys("future(X, 1) + `g` + z:x")
    assert len(set(keys("x + future(x) + g + C(h, contr.sum) + future(g) + poly(x, 2)"))) == 11
    assert len(keys("x + X + future(x) + future(x, 1)")) == 3


def test_transforms_learn_from_the_values_that_are_there():
    frame = FRAME.assign(x=FRAME.x.mask(FRAME.index % 7 == 0))
    text = "center(x) + scale(x) + cr(x, df=3, constraints='center') + bs(x, df=5) + poly(x, 2)"
    expected = model_matrix(text, frame.dropna(), context={})
    np.testing.assert_allclose(design(frame, text, lag=0)[1], expected, atol=1e-12)


def test_knots_may_come_in_any_order():
    ordered = design(FRAME, "bs(x, knots=[3, 6])")[1]
    np.testing.assert_array_equal(design(FRAME, "bs(x, knots=[6, 3])")[1], ordered)


@pytest.mark.parametrize(
    ("text", "learned"),
    [
        ("x + g*z + center(x) + poly(z, 2) + bs(x, knots=[4]) + bs(z, df=3)", False),
        ("g:scale(x, center=5, scale=2) + cr(x, knots=[4], lower_bound=0, upper_bound=9)", False),
        ("future(bs(x, df=4))", True),
        ("cr(x, knots=[4])", True),
        ("0 + center(x)", True),
        ("I(center(x)**2)", True),
        ("z:center(x)", True),
    ],
)
def test_learned(text, learned):
    assert design(FRAME, text)[0].learned is learned


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("x", np.inf),
        ("future(x)", -np.inf),
        ("I(x > 2)", np.inf),
        ("bs(x, df=4)", np.inf),
        ("log(x)", 0),
        ("past(log(x), 2, fill=0)", -1),
        ("exp(log(future(x)))", 0),
        ("I(x / x)", 0),
        ("past_mean(log(x))", 0),
        ("streak(log(x))", 0),
        ("C(np.floor(1 / x))", 0),
        ("center(sqrt(x))", -1),
        ("I(9**9**9**x)", 5),
        ("x:I(x + 1)", 1e200),
        ("poly(x, 3, raw=True)", 1e200),
        ("bs(x, lower_bound=0, upper_bound=10)", 11),
    ],
)
def test_an_invalid_value_is_an_error_that_names_its_row(text, value):
    frame = FRAME.assign(x=FRAME.x if "9**" not in text else -9.0)
    frame.loc[33, "x"] = value
    with pytest.raises(DataError, match=r"row 33\b") as caught:
        design(frame, text)
    assert "'x'" in str(caught.value) or parse_formula(text, "x").terms[0] in str(caught.value)


def test_an_invalid_value_that_no_pair_uses_is_harmless():
    frame = FRAME.copy()
    frame.loc[39, "x"] = 0  # a panel's last job
    assert len(design(frame, "log(x) + np.where(z > 0, log(z), 0)")[2]) == 180


@pytest.mark.parametrize(
    ("text", "error", "message"),
    [
        ("xx", SpecificationError, "Did you mean 'x'"),
        ("log(g)", DataError, "finds text such as 'u'"),
        ("past_mean(g)", DataError, "Compare it with a level"),
        ("past(x, fill='none')", SpecificationError, "fills a numeric column"),
        ("C(g, levels=['u', 'v'])", DataError, "'w', which its levels omit"),
        ("C(g, Treatment('U'))", DataError, "Did you mean 'u'"),
        ("C(g, Poly([1, 2]))", SpecificationError, "do not fit its levels"),
        ("bs(x, knots=[30])", DataError, "knot at 30"),
        ("poly(n, 4)", DataError, "too few distinct"),
        ("scale(0 * x)", DataError, "never varies"),
        ("cr(x, df=1)", DataError, "cannot be fitted"),
        ("center(past(x, 50))", DataError, "missing for every job"),
        ("C(x):C(z)", SpecificationError, "the limit is 2,000"),
    ],
)
def test_terms_that_do_not_suit_the_data(text, error, message):
    with pytest.raises(error, match=message):
        design(FRAME, text)


def test_processes_agree_with_one_even_when_one_lacks_a_level():
    frame = FRAME.copy()
    frame.loc[:99, "g"] = frame.g[:100].replace("u", "w")
    frame.loc[:99, "n"] = frame.n[:100].replace(1, 2)
    text = (
        "future(g)*scale(z) + bs(x, df=5) + C(g, contr.sum) + C(n + 1) + I(g == 'u')"
        " + past(g, fill='a') + C(n)"
    )

    def work(part):
        columns, matrix, _ = design(part, text)
        return columns.names, columns.make_encoder().ranges, matrix

    columns, matrix, _ = design(frame, text)
    results = in_processes(work, [frame[:100], frame[100:]])
    assert all(result[:2] == (columns.names, columns.encoder.ranges) for result in results)
    np.testing.assert_allclose(np.vstack([result[2] for result in results]), matrix, atol=1e-12)


@pytest.mark.parametrize("text", ["log(x)", "I(x > 0 or x < 0 or x - 3)", "f(x)"])
def test_a_fault_in_one_process_is_raised_in_all(text):
    frame = FRAME.assign(x=4.0)
    frame.loc[150, "x"] = 0
    functions = {"f": lambda x: np.array([1 / float(value) for value in x])}

    def work(part):
        design(part, text + " + center(z)", functions=functions)

    errors = in_processes(work, [frame[:100], frame[100:]])
    assert all(isinstance(error, DataError | SpecificationError) for error in errors)
    assert str(errors[0]) == f"In process 1: {errors[1]}"


CAPPED = """
import resource, numpy as np, pandas as pd, formulaic
from seqbias_jax._errors import SeqbiasError
from tests.design.formula_tools import design
n = 200_000
frame = pd.DataFrame({"day": np.arange(n) // 50, "id": np.arange(n), "g": np.arange(n) % 900})
frame["h"] = np.arange(n) % 899
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 200 * 2**20,) * 2)
many = "(" + "+".join(f"x{i}" for i in range(40)) + ")"
for text in ["C(id)", "C(g):C(h)", many + "**8", "*".join([many] * 5), "bs(id, df=1000000000)",
             "history(history(history(id, 500), 500), 500)", "history(id, 1000000000)"]:
    try:
        design(frame, text)
    except SeqbiasError as error:
        print("limit" in str(error))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory through /proc and rlimit")
@pytest.mark.thorough
def test_limits_refuse_before_allocating(request):
    command = [sys.executable, "-c", CAPPED]
    done = subprocess.run(command, capture_output=True, text=True, cwd=request.config.rootpath)
    assert done.stdout.split() == ["True"] * 7, done.stderr


def test_processes_keep_a_declared_order_of_levels_when_one_lacks_the_first():
    frame = FRAME.copy()
    frame.loc[:99, "g"] = frame.g[:100].replace("w", "u")
    frame["g"] = pd.Categorical(frame.g, ["w", "v", "u"])
    names = in_processes(lambda part: design(part, "g")[0].names, [frame[:100], frame[100:]])
    assert names == [("Intercept", "g[T.v]", "g[T.u]")] * 2
