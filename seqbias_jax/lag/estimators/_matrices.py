"""The effect's and the propensity's parts of a doubly robust design, and its trimming."""

from collections.abc import Sequence

import numpy as np

from seqbias_jax._errors import DataError
from seqbias_jax._processes import total
from seqbias_jax.design import Basis, Column
from seqbias_jax.formulas import Formula
from seqbias_jax.lag.estimators._layers import within_trim
from seqbias_jax.lag.fitting import (
    Design,
    fit_propensity,
    unidentified,
)


def add_effect(design: Design) -> None:
    f = design.pairs.whitened(design.effect.columns, design.kept)
    if f.basis.dropped:
        raise unidentified(f.basis.dropped, "among the pairs it is zero, or repeats other columns")
    design.put("f", f)


def add_propensity(
    design: Design, baseline: Sequence[Column], g: Sequence[Column], effect: str
) -> None:
    options = design.options
    propensity = options.probability("propensity")
    if propensity is None and not baseline[0].parts:
        r = g
    elif propensity is None or isinstance(propensity, Formula):
        default = options.formula(options.baseline, "baseline"), options.formula(effect, "effect")
        r = design.columns(propensity or default[0].union(default[1], "propensity"))
        # With the baseline's columns first, g can be read from r and takes no memory.
        place = {column.key: j for j, column in enumerate(baseline)}
        r = sorted(r, key=lambda column: place.get(column.key, len(place)) if column.parts else -1)
    else:
        return design.put_known("p", propensity)
    design.put("r", design.pairs.whitened(r, wide=True))


def propensities(design: Design) -> np.ndarray:
    """p at each pair, fitted or known."""
    if "r" in design.rows:
        return fit_propensity(design.options, design.pairs, design.matrix("r")).p
    return design.known("p")


def trim_pairs(design: Design) -> None:
    design.given["trim"] = np.array(design.options.trim, float)
    design.kept = within_trim(propensities(design), design.given["trim"])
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
