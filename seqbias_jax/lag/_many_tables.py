"""One analysis of many simulated tables, whose design is built once for them all."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from seqbias_jax._errors import DataError
from seqbias_jax._runtime.threads import quiet_blas
from seqbias_jax._types import TableLike
from seqbias_jax.engine import finalise_rows, solve_many_samples
from seqbias_jax.lag._effect import check_keywords
from seqbias_jax.lag.fitting import Model, build_design, choose_pairs


class ManyFits(NamedTuple):
    """The fits of several tables."""

    terms: tuple[str, ...]
    estimates: np.ndarray  # tables × terms
    errors: np.ndarray  # the same
    solved: np.ndarray  # the others need a fit of their own, which also says why


@quiet_blas()
def fit_many_tables(
    data: TableLike, keywords: Mapping[str, object], panels: int, tables: int
) -> ManyFits | None:
    """Table i holds the panels numbered from `i * panels + 1`.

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
