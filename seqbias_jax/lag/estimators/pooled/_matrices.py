"""The propensity's part of a doubly robust design, and its trimming."""

from collections.abc import Sequence

import numpy as np

from seqbias_jax._errors import DataError
from seqbias_jax._runtime.processes import total
from seqbias_jax.design import Basis, Column
from seqbias_jax.formulas import Formula
from seqbias_jax.lag.estimators.pooled._layers import within_trim
from seqbias_jax.lag.fitting import Design, fit_propensity


def add_propensity(
    design: Design, baseline: Sequence[Column], g: Sequence[Column], effect: str
) -> None:
    """Add the matrix "r", or else the known probability "p"."""
    options = design.options
    propensity = options.probability("propensity")
    if propensity is not None and not isinstance(propensity, Formula):
        design.put_known("p", propensity)
        return
    has_intercept = not baseline[0].parts
    if propensity is None and has_intercept:
        r = g
    else:
        if propensity is None:
            effect_formula = options.formula(effect, "effect")
            propensity = options.baseline_formula.union(effect_formula, "propensity")
        r = _baseline_first(design.columns(propensity), baseline)
    design.put("r", design.pairs.whitened(r))


def _baseline_first(columns: Sequence[Column], baseline: Sequence[Column]) -> list[Column]:
    """In this order g can be read from r, and takes no memory."""
    places = {column.key: j for j, column in enumerate(baseline)}

    def place(column: Column) -> int:
        is_intercept = not column.parts
        return -1 if is_intercept else places.get(column.key, len(places))

    return sorted(columns, key=place)


def _propensities(design: Design) -> np.ndarray:
    """p at each pair, fitted or known."""
    if "r" in design.rows:
        return fit_propensity(design.options, design.pairs, design.matrix("r")).p
    return design.known("p")


def trim_pairs(design: Design) -> None:
    """Keep only the pairs whose propensity is within `trim`."""
    design.runtime_constants["trim"] = np.array(design.options.trim, float)
    design.kept = within_trim(_propensities(design), design.runtime_constants["trim"])
    decisions = design.real("a")[design.kept]
    treated, count = total(np.array([decisions.sum(), len(decisions)], int)).tolist()
    if treated in (0, count):
        raise DataError(
            f"`trim=` keeps {count:,} pairs, {treated:,} of them treated, so there is nothing to "
            "compare. Widen it."
        )
    design.left_out["trimmed"] = design.pairs.count - count


def leads(columns: Sequence[Column], basis: Basis) -> bool:
    """Whether these were the first columns that `basis` was given."""
    return tuple(column.key for column in columns) == basis.given[: len(columns)]
