"""An estimator's equations for one pair, traced for the engine."""

from collections.abc import Callable
from functools import lru_cache

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from seqbias_jax._types import NamedBlocks
from seqbias_jax.engine import Constants, TracedSystem, trace
from seqbias_jax.equations import Pair
from seqbias_jax.lag.fitting._design import Design

PairEquations = Callable[[NamedBlocks, Pair], NamedBlocks]


def pair_of(row: Pair, given: Pair) -> Pair:
    """A stored row holds all of a grid's outcomes. The equations see only the one being fitted."""
    pair = row | given
    pair["y"] = row["y"] @ pair.pop("outcome")
    return pair


def traced_system(
    equations: PairEquations, design: Design, start: NamedBlocks, anew: bool = False
) -> tuple[TracedSystem, Constants]:
    """The equations are traced once for each shape, unless `anew`."""
    row = {key: np.zeros(values.shape[1:]) for key, values in design.arrays.items()}
    leaves, structure = jax.tree.flatten((start, row, design.given))
    make = _system.__wrapped__ if anew else _system
    system, constants = make(equations, structure, tuple(map(np.shape, leaves)))
    return system, constants._replace(given=design.given)


def block_keys(theta: NamedBlocks) -> list[str]:
    """The key in θ of each of the engine's blocks."""
    return [path[0].key for path, _ in jax.tree.flatten_with_path(theta)[0]]


@lru_cache(maxsize=128)
def _system(
    equations: PairEquations, structure: PyTreeDef, shapes: tuple[tuple[int, ...], ...]
) -> tuple[TracedSystem, Constants]:
    def of_row(theta: NamedBlocks, row: Pair, given: Pair) -> NamedBlocks:
        return equations(theta, pair_of(row, given))

    theta, row, given = jax.tree.unflatten(structure, [np.zeros(shape) for shape in shapes])
    with jax.enable_x64(True):
        traced, constants = trace(of_row, theta, [row], given)
    targets = (block_keys(theta).index("beta"),)
    return TracedSystem(traced, traced.stages(), targets), constants
