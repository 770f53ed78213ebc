"""`lag_effect`, and the forms of it that studies call: with no warnings, or on many tables."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from seqbias_jax._errors import DataError, warn
from seqbias_jax._keywords import (
    Estimand,
    EstimatorName,
    Link,
    PropensityLink,
)
from seqbias_jax._known import Known
from seqbias_jax._runtime.threads import quiet_blas
from seqbias_jax._types import ColumnNames, Correction, Devices, Missing, TableLike, UserFunctions
from seqbias_jax.engine import finalise_rows, solve_many_samples
from seqbias_jax.lag._result import LagEffect, as_result
from seqbias_jax.lag.cell import Cell, cells_of, summarise
from seqbias_jax.lag.estimators import choose_estimator, estimator_class
from seqbias_jax.lag.fitting import (
    Estimator,
    Model,
    build_design,
    choose_pairs,
    estimand_of,
    solve_design,
)
from seqbias_jax.lag.groups import check_gives_groups


def lag_effect(
    data: TableLike,
    *,
    panel: ColumnNames,
    order: ColumnNames | None = None,
    decision: str,
    outcome: str,
    lag: int = 1,
    baseline: str,
    effect: str = "1",
    propensity: str | Known | None = None,
    numerator: str | Known | None = None,
    treated: object = None,
    untreated: object = None,
    eligible: str | None = None,
    after_decision: ColumnNames | None = None,
    cluster: ColumnNames | None = None,
    missing: Missing = "drop",
    estimator: EstimatorName = "weighted",
    variance: str = "1",
    link: Link = "identity",
    propensity_link: PropensityLink = "logit",
    trim: Sequence[float] | None = None,
    window: int | None = None,
    correction: Correction | None = None,
    functions: UserFunctions | None = None,
    devices: Devices | None = None,
    device_memory: float | None = None,
    distributed: bool = False,
) -> LagEffect:
    """Estimate the effect of job k's decision on the outcome of job k + `lag`.

    The default is the paper's pooled estimator. It is doubly robust: it is right if the propensity
    model is, and also if the baseline and effect models both are. Unless the decision was
    randomized, follow it with `LagEffect.shared_cause_test`.

    Wherever a column is named, an expression may stand in its place, as in
    `outcome="minutes(departure - arrival)"`, `decision="score > 5"` or `panel="date(arrival)"`.
    A formula is text such as `"age + future(age)"`, where `age` is read at job k and `future(age)`
    at the later job.

    Args:
        data: A pandas, Polars or Arrow table with a row for each job. It is never modified.
        panel: The column, or a list of them, that names a job's panel (a shift, a day).
        order: The column, or a list of them, that orders a panel's jobs. None means row order.
        decision: The column of the yes/no decision.
        outcome: The column of the outcome, which may be the decision.
        lag: How many jobs later the outcome is, from 0, which is the job's own.
        baseline: The formula g for the outcome without the effect; "1" for none.
        effect: The formula f for the effect. "1" gives one average effect, called `Intercept`.
            Further terms are moderators.
        propensity: The chance p that job k is treated, as a formula, `Known("column")` or
            `Known(0.5)`. By default, the baseline's and the effect's terms.
        numerator: The weights' numerator q, in the same three forms. By default, the effect's
            terms.
        treated: The decision's value, or a list of them, that counts as 1. By default it is
            inferred: 1, true or yes.
        untreated: The value or values that count as 0; by default, all the others. A job in neither
            keeps its place and starts no pair. As an outcome or in a formula, it is 0.
        eligible: A column or expression that is true for the pairs to use; by default, all. Other
            jobs still count as history and as outcomes.
        after_decision: The column or columns that are recorded after a job's decision, so that a
            formula cannot read them by mistake.
        cluster: The column or columns that name an independent unit coarser than the panel, such
            as the physician. Each panel must lie in one. By default the units are the panels.
        missing: "drop" pairs that lack a value, with a warning, or "raise".
        estimator: One of the paper's pooled estimators, "weighted", "overlap" or "efficient"; or
            "within-panel" or "drift", if a panel's jobs may share an unrecorded cause.
        variance: The formula for the efficient estimator's log variances.
        link: "identity" for differences, "log" for log ratios, or "logit" for log odds ratios,
            which are not doubly robust. Only "weighted" and "overlap" take the last two.
        propensity_link: "logit" or "log", for the models of p and q.
        trim: Two probabilities, the lower first. Only the pairs whose propensity lies between them
            are used.
        window: How many jobs on each side the within-panel estimator compares a pair with. By
            default, the whole panel.
        correction: For few or unequal units: "bell-mccaffrey", which is recommended,
            "mancl-derouen", "fay-graubard" or "jackknife". None gives the plain sandwich.
        functions: A dict of your own functions for formulas to call, by name.
        devices: "all", a number or a list of JAX devices to shard the pairs over. By default, one.
        device_memory: The bytes of data that a device may hold. The rest is streamed.
        distributed: Whether `data` is this process's share under `jax.distributed`.

    Returns:
        A `LagEffect`. Each warning about it is issued as a `SeqbiasWarning`, and repeated in its
        summary.

    Raises:
        SpecificationError:
            If a keyword or a formula is at fault, or the estimator has no use for a keyword.
        DataError:
            If the data cannot answer the question, as with too few independent units, or with a
            missing value under `missing="raise"`.
        ConvergenceError:
            If the equations have no root that the solver can find.

    Example:
        The scenario's true effect is -0.05.

        >>> import seqbias_jax as sb
        >>> cases = sb.simulation.simulate("judge", panels=200, seed=0)
        >>> fit = sb.lag_effect(cases, panel="sitting", order="k", decision="granted",
        ...                     outcome="granted", baseline="merit + future(merit)")
        >>> low, high = fit.conf_int().loc["Intercept"]
        >>> low < -0.05 < high < 0
        True
    """
    keywords = {name: value for name, value in locals().items() if name != "data"}
    result = fit_silently(data, keywords)
    issue_warnings(cells_of(result))
    return result


def check_keywords(keywords: Mapping[str, object]) -> tuple[Estimator, Estimand]:
    """What the keywords of a `lag_effect` call ask for, before any table is touched."""
    return choose_estimator(keywords), estimand_of(keywords)


def refused_keywords(estimator: str) -> list[str]:
    """The keywords that this estimator has no use for."""
    return estimator_class(estimator).refused()


def check_effect_by(keywords: Mapping[str, object]) -> None:
    """Raise if a fit with these keywords could not give each group's effect."""
    check_gives_groups(type(choose_estimator(keywords)))


def can_share_cores(keywords: Mapping[str, object]) -> bool:
    """Whether fits with these keywords may run on several threads: they call no code but ours."""
    options = choose_estimator(keywords).options
    return not options.functions and options.placement.is_default


def fit_silently(data: TableLike, keywords: Mapping[str, object]) -> LagEffect:
    """One fit, from table to result. The caller issues its warnings."""
    estimator, estimand = check_keywords(keywords)
    with quiet_blas(), estimator.options.placement.in_step():
        jobs = estimator.options.arrange(data)
        pairs = choose_pairs(estimator, jobs, [estimand])
        design = build_design(estimator, pairs)
        solutions = solve_design(estimator, design, pairs)
        return as_result(summarise(solutions)[0])


def issue_warnings(cells: Iterable[Cell]) -> None:
    """Issue each warning that any of the cells holds, once."""
    for message in dict.fromkeys(message for cell in cells for message in cell.warnings):
        warn(message)


class ManyFits(NamedTuple):
    """The fits of several tables."""

    terms: tuple[str, ...]
    estimates: np.ndarray  # tables × terms
    errors: np.ndarray  # the same
    solved: np.ndarray  # for each table; one that is not must be fitted alone, to learn why


@quiet_blas()
def fit_many_tables(
    data: TableLike, keywords: Mapping[str, object], panels: int, tables: int
) -> ManyFits | None:
    """Run one analysis on many simulated tables, with a design that is built once for them all.

    `data` holds all the tables. Table i has the panels numbered from `i * panels + 1`.

    Returns None for an analysis in which one table could affect another's design.
    """
    estimator, estimand = check_keywords(keywords)
    options = estimator.options
    if not (estimator.safe_in_batches and options.safe_in_batches):
        return None
    try:
        chosen = choose_pairs(estimator, options.arrange(data), [estimand])
        design = build_design(estimator, chosen)
        model, pairs = Model(estimator, design), design.pairs
        start = jax.tree.leaves(model.starts[0])
    except DataError:
        return None
    if design.learned:
        return None
    table, unit = np.divmod(pairs.unit_ids.to_numpy() - 1, panels)
    # Where each table begins, among the units and then among the pairs.
    firsts = np.searchsorted(table, np.arange(tables + 1))
    edges = np.searchsorted(pairs.unit, firsts)
    rows = finalise_rows(design.arrays, unit[pairs.unit])
    problem = replace(model.problem, buckets=[rows], n_units=panels)
    beta, covariance, solved = solve_many_samples(problem, start, edges)
    to_raw, y = design.bases["f"].to_raw, design.y(design.outcomes[0])
    with np.errstate(invalid="ignore", over="ignore"):
        errors = np.sqrt(np.einsum("ij,rjk,ik->ri", to_raw, covariance, to_raw))
        estimates = beta @ to_raw.T
    # What a single fit would refuse: a constant outcome, or too few units.
    starts = np.minimum(edges[:-1], len(y) - 1)
    varies = np.maximum.reduceat(y, starts) > np.minimum.reduceat(y, starts)
    solved = solved & varies & (np.diff(firsts) > len(to_raw)) & np.isfinite(errors).all(axis=1)
    return ManyFits(design.effect.names, estimates, errors, solved)
