"""One analysis of many simulated tables, whose design is built once for them all."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from seqbias_jax._errors import DataError
from seqbias_jax._threads import quiet_blas
from seqbias_jax.analysis.lag._arrays import build_arrays
from seqbias_jax.analysis.lag._model import Model
from seqbias_jax.analysis.lag._setting import Setting
from seqbias_jax.analysis.lag._spec import Cell, Spec
from seqbias_jax.engine._rows import seal
from seqbias_jax.engine._windows import solve_windows


class Pooled(NamedTuple):
    terms: tuple[str, ...]
    estimates: np.ndarray  # tables × terms
    errors: np.ndarray
    solved: np.ndarray  # the others need a fit of their own, which also says why


@quiet_blas()
def fit_pooled(data: Any, spec: Spec, cell: Cell, panels: int, tables: int) -> Pooled | None:
    """Table i holds the panels numbered from `i * panels + 1`.

    Returns None for an analysis in which one table could affect another's design.
    """
    apart = spec.trim, spec.correction, spec.cluster, spec.functions, spec.devices
    if any(option is not None for option in (*apart, spec.device_memory)):
        return None
    try:
        setting = Setting(spec.arrange(data), spec, cell.lag)
        matrices = setting.select(cell).matrices
        arrays = build_arrays(matrices, cell.effect, (setting.outcome(cell.outcome),))
        model = Model(arrays, spec.equations)
        start = jax.tree.leaves(model.starts[0])
    except DataError:
        return None
    if arrays.learned:
        return None
    table, unit = np.divmod(matrices.unit_ids.to_numpy() - 1, panels)
    firsts = np.searchsorted(table, np.arange(tables + 1))
    rows = seal(arrays.rows, unit[matrices.pairs.unit])
    problem = replace(model.problem, buckets=[rows], n_units=panels)
    edges = np.searchsorted(matrices.pairs.unit, firsts)
    beta, covariance, solved = solve_windows(problem, start, edges)
    to_raw, y = arrays.bases["f"].to_raw, arrays.real("y")[:, 0]
    with np.errstate(invalid="ignore", over="ignore"):
        errors = np.sqrt(np.einsum("ij,rjk,ik->ri", to_raw, covariance, to_raw))
        estimates = beta @ to_raw.T
    starts = np.minimum(edges[:-1], len(y) - 1)
    varies = np.maximum.reduceat(y, starts) > np.minimum.reduceat(y, starts)
    solved = solved & varies & (np.diff(firsts) > len(to_raw)) & np.isfinite(errors).all(axis=1)
    return Pooled(arrays.effect.names, estimates, errors, solved)
