"""CR2 errors and their degrees of freedom, against clubSandwich and closed forms."""

import pickle

import numpy as np
import pytest

import seqbias_jax as sb
from tests.tools import SMALL, VISITS, quietly, reference

R = reference("bell_mccaffrey")
CORRECTED = {"correction": "bell-mccaffrey"}


def check(fit, expected):
    table = fit.tidy()
    for column in ("estimate", "std_error", "df", "p_value"):
        np.testing.assert_allclose(table[column], expected[column], rtol=1e-7)
    np.testing.assert_allclose(fit.wald_test(), expected["joint"], rtol=1e-7)
    assert fit.df == pytest.approx(min(expected["df"]))


@pytest.fixture
def wards(trial):
    return trial.assign(ward=np.minimum(trial.person // 2, 12), one=1)


@pytest.mark.essential
def test_known_probabilities_give_clubsandwichs_numbers(wards):
    call = {"panel": "person", "order": "t", "cluster": "ward", "decision": "a", "outcome": "y"}
    known = {"propensity": sb.Known("prob"), "numerator": sb.Known(0.5), "eligible": "available"}
    fit = sb.lag_effect(wards, **call, **known, **CORRECTED, baseline="x + s", effect="s + x")
    columns = ["estimate", "std_error", "df", "conf_low", "conf_high"]
    for own in (fit, pickle.loads(pickle.dumps(fit))):
        check(own, R["lag"])
        for row in (own.effect_at({"s": 1, "x": 1}), own.contrast("Intercept + s + x")):
            np.testing.assert_allclose(row[columns].iloc[0], R["lag"]["sum"], rtol=1e-7)


def test_a_grids_cells_keep_their_own_degrees_of_freedom(visits):
    shared = VISITS | CORRECTED | {"baseline": SMALL["baseline"], "cluster": "week"}
    frame = visits.assign(week=np.minimum(visits.day // 7, 12))
    grid = sb.lag_effects(frame, **shared, outcomes="minutes", effects=["1", "female"])
    cell = grid.cell(effect="female")
    np.testing.assert_allclose(grid.tidy().df[1:], cell.tidy().df)
    np.testing.assert_allclose(grid.wald_test(np.eye(3)[1:]), cell.wald_test())


def test_fitted_probabilities_keep_their_part_of_the_variance(visits):
    """With many units it is the stacked sandwich, which is not that of fixed weights."""
    frame = visits.assign(minutes=visits.minutes + 40 * visits.groupby("day").age.shift().fillna(0))
    call = SMALL | {"baseline": "1", "propensity": "age"}
    stacked = sb.lag_effect(frame, **call)
    frame["p"] = stacked.diagnostics().pairs.propensity.reindex(frame.index, fill_value=0.5)
    with quietly():
        fixed = sb.lag_effect(frame, **call | {"propensity": sb.Known("p")})
    found = sb.lag_effect(frame, **call, **CORRECTED).bse.iloc[0]
    assert stacked.bse.iloc[0] < found < 1.03 * stacked.bse.iloc[0] < fixed.bse.iloc[0] / 2


def test_a_users_least_squares_gives_clubsandwichs_numbers(wards):
    columns = {"x": ["one", "x", "s"], "y": "y"}
    panels = sb.Panels.from_frame(wards, panel="person", cluster="ward", columns=columns)
    equations = sb.per_job(lambda b, job: job["x"] * (job["y"] - job["x"] @ b))
    check(sb.solve(equations, np.zeros(3), panels, **CORRECTED), R["least_squares"])


def linear(wards, instruments, matrix):
    """Instrumental variables, with the instruments recombined by `matrix`."""
    columns = {"x": ["one", "x", "s"], "z": instruments, "y": "y"}
    panels = sb.Panels.from_frame(wards, panel="person", cluster="ward", columns=columns)
    equations = sb.per_job(lambda b, job: (job["z"] @ matrix) * (job["y"] - job["x"] @ b))
    return sb.solve(equations, np.zeros(3), panels, **CORRECTED)


RECOMBINED = {
    "units": np.diag([1.0, 1000, -1e-4]),
    "origin": np.array([[1, 32, 2000], [0, 1.8, 0], [0, 0, 1]]),
    "order": np.eye(3)[[2, 0, 1]],
}


@pytest.mark.parametrize("matrix", RECOMBINED.values(), ids=RECOMBINED)
def test_it_does_not_depend_on_how_the_instruments_are_written(wards, matrix):
    check(linear(wards, ["one", "x", "s"], matrix), R["least_squares"])
    wards["z"] = wards.x + np.random.default_rng(0).normal(size=len(wards))
    plain, other = (linear(wards, ["one", "z", "s"], each).tidy() for each in (np.eye(3), matrix))
    np.testing.assert_allclose(other[["std_error", "df"]], plain[["std_error", "df"]], rtol=1e-6)


@pytest.mark.thorough
def test_it_does_not_depend_on_the_outcomes_units(visits, wards):
    def efficient(scale):
        frame = visits[visits.day <= 12].assign(minutes=scale * visits.minutes)
        with quietly():
            return sb.lag_effect(frame, **SMALL, **CORRECTED, estimator="efficient", variance="age")

    def gee(scale):
        columns = {"x": ["one", "x", "s"], "y": f"{scale} * y"}
        panels = sb.Panels.from_frame(wards, panel="person", cluster="ward", columns=columns)
        start = {"beta": np.zeros(3), "scale": float(scale**2), "correlation": 0.0}
        return sb.solve(sb.equations.gee("x", "y"), start, panels, **CORRECTED)

    for fit in efficient, gee:
        plain, scaled = (fit(scale).tidy()[["statistic", "df"]] for scale in (1, 1000))
        np.testing.assert_allclose(scaled, plain, rtol=1e-6)
