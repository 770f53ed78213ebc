"""An estimator's equations for one pair, or for one padded panel, traced for the engine."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from seqbias_jax._types import NamedBlocks
from seqbias_jax.engine import Constants, Problem, TracedSystem, trace, with_padding
from seqbias_jax.equations import Pair, block_keys
from seqbias_jax.lag.fitting._design import Design

PairEquations = Callable[[NamedBlocks, Pair], NamedBlocks]


def pair_of(row: Pair, runtime_constants: Pair) -> Pair:
    """A stored row holds all of a grid's outcomes. The equations see only the one being fitted."""
    pair = row | runtime_constants
    if "y" in row:
        pair["y"] = row["y"] @ pair.pop("outcome")
    return pair


def traced_system(
    equations: PairEquations, design: Design, start: NamedBlocks, anew: bool = False
) -> tuple[TracedSystem, Constants]:
    """The equations of a design's pairs. They are traced once for each shape, unless `anew`."""
    return traced_rows(equations, start, [design.arrays], design.runtime_constants, anew)


def traced_rows(
    equations: PairEquations,
    start: NamedBlocks,
    buckets: Sequence[dict[str, np.ndarray]],
    runtime_constants: dict[str, np.ndarray],
    anew: bool = False,
) -> tuple[TracedSystem, Constants]:
    """The same for any arrays of rows. The target is β, or else the first block."""
    rows = [{key: np.zeros(x.shape[1:]) for key, x in data.items()} for data in buckets]
    leaves, structure = jax.tree.flatten((start, rows, runtime_constants))
    make = _system.__wrapped__ if anew else _system
    system, constants = make(equations, structure, tuple(map(np.shape, leaves)))
    return system, constants._replace(runtime=runtime_constants)


def sharing_programs(
    problem: Problem,
    start: NamedBlocks,
    arrays_of: Callable[[str], Sequence[str]],
    system_for: Callable[..., tuple[TracedSystem, Constants]],
) -> Problem:
    """The problem, on programs that it shares with others whose α and η have other lengths.

    `system_for(start, buckets, runtime_constants)` must trace the equations for any such lengths.
    """
    keys, structure = block_keys(start), jax.tree.structure(start)
    arrays = {keys.index(block): arrays_of(block) for block in ("alpha", "eta") if block in keys}
    if not arrays:
        return problem
    return with_padding(
        problem,
        arrays,
        lambda theta, *shapes: system_for(jax.tree.unflatten(structure, theta), *shapes),
    )


@lru_cache(maxsize=128)
def _system(
    equations: PairEquations, structure: PyTreeDef, shapes: tuple[tuple[int, ...], ...]
) -> tuple[TracedSystem, Constants]:
    def of_row(theta: NamedBlocks, row: Pair, runtime_constants: Pair) -> NamedBlocks:
        return equations(theta, pair_of(row, runtime_constants))

    theta, rows, runtime_constants = jax.tree.unflatten(
        structure, [np.zeros(shape) for shape in shapes]
    )
    with jax.enable_x64(True):
        traced, constants = trace(of_row, theta, rows, runtime_constants)
    keys = block_keys(theta)
    targets = (keys.index("beta") if "beta" in keys else 0,)
    return TracedSystem(traced, traced.stages(), targets), constants
