"""Calling the functions that a user gives in `functions=`, and checking what they return."""

from collections.abc import Callable, Sequence

import numpy as np

from seqbias_jax.formulas._elementwise import Operand
from seqbias_jax.formulas._levels import is_missing
from seqbias_jax.formulas._nodes import Node
from seqbias_jax.formulas._refusals import Misuse
from seqbias_jax.jobs import Categories, Values

_PROBES = 32  # jobs on which a function is called again, apart from the others
_SAME_WITHIN = 1e-6  # relative; an elementwise function may round differently on another array


def call_function(
    node: Node, function: Callable[..., object], operands: Sequence[Operand], size: int
) -> Values:
    """Call a user's function on those of the `size` jobs that have all its inputs."""
    known = np.ones(size, bool)
    for operand in operands:
        if isinstance(operand, np.ndarray | Categories):
            known &= ~is_missing(operand)
    jobs = np.flatnonzero(known)
    if not len(jobs):
        return np.full(size, np.nan)
    result = _call(node, function, operands, jobs)
    # A function that reads its neighbours would get past the timing check and panels' edges.
    for places in _trials(len(jobs)):
        if not _same(result[places], _call(node, function, operands, jobs[places])):
            raise Misuse(
                f"calls {node.name}(), whose value for one job depends on the other jobs. "
                "Make it elementwise; for the rest use past(), past_mean() or scale()."
            )
    return _at_every_job(result, jobs, size)


def _trials(count: int) -> list[np.ndarray]:
    """A few of `count` places, and all in reverse. Neither changes an elementwise function."""
    if count == 1:
        return []
    few = np.random.default_rng(0).choice(count, min(_PROBES, count // 2), replace=False)
    return [few, np.arange(count)[::-1]]


def _call(
    node: Node, function: Callable[..., object], operands: Sequence[Operand], jobs: np.ndarray
) -> np.ndarray:
    """The function's value at each of `jobs`: as float64, or as objects that are text or None."""
    arguments = [_argument(operand, jobs) for operand in operands]
    try:
        with np.errstate(all="ignore"):
            result = np.asarray(function(*arguments, **dict(node.options)))
    except Exception as error:
        raise Misuse(f"calls {node.name}(), which raised {error!r}.") from error
    if result.shape != jobs.shape or result.dtype.kind not in "biufUO":
        raise Misuse(
            f"calls {node.name}(), which returned {result.dtype} of shape {result.shape} for "
            f"{len(jobs):,} jobs. It must return one number or one text per job."
        )
    if result.dtype.kind in "UO" and any(isinstance(value, str) for value in result):
        return np.array([x if isinstance(x, str) else None for x in result.tolist()], object)
    try:
        return result.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise Misuse(f"calls {node.name}(), which returned neither numbers nor text.") from error


def _argument(operand: Operand, jobs: np.ndarray) -> Operand:
    if isinstance(operand, Categories):
        return np.array(operand.levels, object)[operand.codes[jobs]]
    return operand[jobs] if isinstance(operand, np.ndarray) else operand


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    if first.dtype.kind == second.dtype.kind == "f":
        return np.allclose(first, second, rtol=_SAME_WITHIN, atol=0.0, equal_nan=True)
    return np.array_equal(first, second)


def _at_every_job(result: np.ndarray, jobs: np.ndarray, size: int) -> Values:
    """The result at `jobs`, and a missing value at the others."""
    if result.dtype.kind == "f":
        values = np.full(size, np.nan)
        values[jobs] = result
        return values
    import pandas as pd

    result_codes, levels = pd.factorize(result, sort=True)
    codes = np.full(size, -1, np.int32)
    codes[jobs] = result_codes
    return Categories(codes, tuple(levels.tolist()))
