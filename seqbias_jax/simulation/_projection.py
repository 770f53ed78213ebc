"""The limit 𝔾⁻¹g of the estimator when the effect model may be wrong."""

import re

import numpy as np
import pandas as pd

from seqbias_jax._errors import ConvergenceError, SeqbiasError, SpecificationError, whole_number
from seqbias_jax.design import Evaluator, raw
from seqbias_jax.formulas import parse_formula
from seqbias_jax.jobs import Table, arrange
from seqbias_jax.simulation._effects import DEFAULT_PANELS, LagContrast, pair_table, simulate_pairs
from seqbias_jax.simulation._scenarios import ScenarioName, as_system
from seqbias_jax.simulation._system import System

_LEAST_SINGULAR_VALUE = 1e-10  # of columns of length 1; a smaller one is a redundant direction
# The logistic fit of q, by Newton's method.
_MOST_STEPS = 50
_LOGIT_TOLERANCE = 1e-10
_LARGEST_LOGIT = 30  # beyond it q is within 1e-13 of 0 or 1, so the terms separate the decisions


def true_projection(
    system: System | ScenarioName,
    *,
    outcome: str,
    lag: int = 1,
    effect: str = "1",
    numerator: str | None = None,
    hold_decision: bool = True,
    panels: int = DEFAULT_PANELS,
    seed: int,
) -> pd.DataFrame:
    """𝔾⁻¹g, the least-squares fit of f(S_k)′β to the lag effect, with weights q(1 − q).

    The pooled estimate tends to it under a right propensity model, even if the effect model is
    wrong. Both formulas may use `position()` and the columns of the table of `true_lag_effect`,
    which also says what R_k is. There, `future(name)` takes one column at a time.

    Args:
        system: A `System`, or a scenario's name.
        outcome: The name of one of the system's outcomes, or of its decision.
        lag: ℓ, from 0. It must be at least 1 if the outcome is the decision.
        effect: The formula for f.
        numerator: The formula for q, which is the logistic fit of the decision on its terms. The
            default is the effect's terms and an intercept.
        hold_decision: Whether R_k holds the later job's own decision, as in `true_lag_effect`.
        panels: The number of panels to simulate. More give a smaller Monte Carlo error.
        seed: A whole number from 0, which fixes the noise.

    Returns:
        A frame of `truth` and `mc_error`, indexed by `term`, which `study` takes as its `truth`.
        The error allows for the fit of q.

    Raises:
        SpecificationError: If an argument or the system is invalid, the outcome is not finite, a
            formula cannot be evaluated, or `effect` has a redundant term.
        DataError: If no simulated job is followed by another `lag` later.
        ConvergenceError: If the numerator's terms predict some decisions perfectly.
    """
    system = as_system(system)
    probe = LagContrast(outcome, lag, hold_decision, draws=1)
    pairs = simulate_pairs(system, probe, whole_number("panels", panels, 2), seed)
    table = pair_table(system, pairs, probe)
    terms = _terms(effect, table, system, "effect")
    if numerator is None:
        numerator_terms = np.column_stack([np.ones(len(terms)), terms.to_numpy()])
    else:
        numerator_terms = _terms(numerator, table, system, "numerator").to_numpy()

    f = _basis(terms.to_numpy())
    s = _basis(numerator_terms)
    if f.shape[1] < terms.shape[1]:
        raise SpecificationError(f"`effect=` has a redundant term in '{effect}'. Remove it.")
    a = np.asarray(pairs.simulated.jobs.a)[pairs.rows]
    beta, influence = _project(pairs.effect, f, s, a, pairs.panel)

    to_terms = np.linalg.inv(f.T @ terms.to_numpy())
    error = np.sqrt(((to_terms @ influence) ** 2).sum(axis=1) * panels / (panels - 1))
    return pd.DataFrame({"truth": to_terms @ beta, "mc_error": error}, terms.columns.rename("term"))


def _project(
    zeta: np.ndarray, f: np.ndarray, s: np.ndarray, a: np.ndarray, panel: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """β, and each panel's influence on it (terms × panels). Each argument has a row a pair."""
    q = _logistic(s, a)
    w = (q * (1 - q))[:, None]
    gram = f.T @ (w * f)
    beta = np.linalg.solve(gram, (w * f).T @ zeta)

    score = w * f * (zeta - f @ beta)[:, None]
    # q is fitted too. Its error reaches the score through w, whose slope in the logit is w(1 − 2q).
    through_q = np.linalg.solve(s.T @ (w * s), s.T @ (score * (1 - 2 * q)[:, None]))
    score += (s * (a - q)[:, None]) @ through_q
    return beta, np.linalg.solve(gram, pd.DataFrame(score).groupby(panel).sum().T)


def _basis(columns: np.ndarray) -> np.ndarray:
    """Orthonormal columns with the same span, whatever the units."""
    norms = np.linalg.norm(columns, axis=0)
    basis, sizes, _ = np.linalg.svd(columns / np.where(norms, norms, 1), full_matrices=False)
    return basis[:, sizes > _LEAST_SINGULAR_VALUE]


def _logistic(s: np.ndarray, a: np.ndarray) -> np.ndarray:
    """q at each pair: the fitted chance of the decision `a`, given the columns `s`."""
    logit = np.zeros(len(a))
    for _ in range(_MOST_STEPS):
        q = 1 / (1 + np.exp(-logit))
        change = s @ np.linalg.solve(s.T @ (s * (q * (1 - q))[:, None]), s.T @ (a - q))
        if np.abs(change).max() < _LOGIT_TOLERANCE:
            return q
        logit += change
        if np.abs(logit).max() > _LARGEST_LOGIT:
            break
    raise ConvergenceError(
        "The terms of `numerator=` predict some decisions perfectly, so q has no limit. Use fewer "
        "terms, or give every job a chance of either decision."
    )


def _terms(text: str, pairs: pd.DataFrame, system: System, keyword: str) -> pd.DataFrame:
    """A formula's columns on the table of pairs, in which `future(x)` is a column's name."""
    quoted = re.sub(r"\bfuture\(\s*(\w+)\s*\)", r"`future(\1)`", text)
    hint = f"It may use position() and these parts of R_k: {', '.join(pairs.columns[1:])}."
    # Any other look along the panel would read a neighbouring pair, and not the job that it means.
    if re.search(r"(?<!`)\b(future|past|history|past_mean|streak)\(", quoted):
        raise SpecificationError(f"`{keyword}=` cannot be evaluated. {hint}")
    jobs = arrange(Table(pairs), panel=system.panel_column, order=None)
    formula = parse_formula(quoted, keyword)
    try:
        columns = Evaluator(jobs, lag=0).columns(formula, np.arange(len(pairs)))
    except SeqbiasError as error:
        raise SpecificationError(f"`{keyword}=` cannot be evaluated: {error} {hint}") from error
    if not columns.names:
        raise SpecificationError(f"`{keyword}=` has no terms. Use '1' for a constant.")
    names = [name.replace("`", "") for name in columns.names]
    return pd.DataFrame(raw(columns.columns, np.arange(len(pairs))), columns=names)
