"""Operations on one job at a time: operators, NumPy's functions, and the user's in `functions=`.

A missing input gives a missing result, except in `and`, `or`, `where`, `isna` and `fillna`. What a
user's function returns is checked, and so is that it works on one job at a time.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple, TypeAlias

import numpy as np

from seqbias_jax._errors import listing, suggestion
from seqbias_jax.formulas._levels import (
    Level,
    find_level,
    is_missing,
    level_number,
    present,
    with_level,
)
from seqbias_jax.formulas._nodes import Constant, Node
from seqbias_jax.formulas._refusals import Misuse, Unfit
from seqbias_jax.jobs import CALENDAR, SECONDS_IN, Categories, Values, calendar

Operand: TypeAlias = Values | Constant

_UNARY = (
    "abs absolute arccos arcsin arcsinh arctan cbrt ceil cos cosh exp exp2 expm1 floor log log10 "
    "log1p log2 logical_not sign sin sinh sqrt square tan tanh trunc"
)
_BINARY = "arctan2 hypot logical_and logical_or maximum minimum mod power"
# The functions that may follow `np.`, and how many arguments each takes.
NUMPY_FUNCTIONS = (
    dict.fromkeys(_UNARY.split(), 1) | dict.fromkeys(_BINARY.split(), 2) | {"clip": 3, "where": 3}
)
COMPARISONS = ("equal", "not_equal", "less", "less_equal", "greater", "greater_equal", "isin")


class _LevelTest(NamedTuple):
    """A comparison of a categorical operand with constants."""

    values: Categories
    constants: list[Constant]


def is_logical(node: Node) -> bool:
    """Whether a node's values are true and false."""
    return node.kind == "operation" and (
        node.name in (*COMPARISONS, "isna") or "logical" in node.name
    )


def numbers(operand: Operand) -> np.ndarray:
    """An operand as float64. Levels count only if they are numbers, or yes and no."""
    if isinstance(operand, str):
        raise Misuse(
            f"uses the text '{operand}' where a number is needed. The decision and other yes/no "
            "values are 1 and 0, and a column name goes in backticks, not quotes. A decision that "
            "is written as a comparison leaves its column's own values free to compare."
        )
    if not isinstance(operand, Categories):
        return np.asarray(operand, np.float64)
    if text := [level for level in present(operand) if level_number(level) is None]:
        raise Unfit(
            f"needs numbers or yes/no values, but finds text such as {listing(text, 3)}. "
            f"Compare it with a level, as in x == {str(text[0])!r}."
        )
    by_code = np.array([*map(level_number, operand.levels), None], np.float64)  # -1 gives NaN
    return by_code[operand.codes]


def truth(operand: Operand) -> np.ndarray:
    """An operand as 1, 0 or NaN."""
    values = numbers(operand)
    known = np.isfinite(values)
    if (other := known & (values != 0) & (values != 1)).any():
        examples = listing([f"{value:g}" for value in np.unique(values[other])[:3]])
        raise Unfit(
            f"needs true or false (1 or 0), but finds {examples}. "
            "Write a comparison, such as x > 0."
        )
    return np.where(known, values, np.nan)


def compared_levels(node: Node, operands: Sequence[Operand]) -> _LevelTest | None:
    """The categorical operand and the constants, if the node tests one against the other."""
    if node.name == "isin" and isinstance(operands[0], Categories):
        return _LevelTest(operands[0], list(node.option("among")))
    if node.name in ("equal", "not_equal"):
        for values, other in (operands, operands[::-1]):
            if isinstance(values, Categories) and isinstance(other, str | int | float):
                return _LevelTest(values, [other])
    return None


def matches(levels: Sequence[Level], constant: Level) -> list[int]:
    """The codes that equal a constant: its own level or, for 1 and 0, the yeses and noes."""
    if (code := find_level(levels, constant)) >= 0:
        return [code]
    return [code for code, level in enumerate(levels) if level_number(level) == constant]


def unknown_level(constant: Constant, levels: Sequence[Level]) -> Unfit:
    return Unfit(f"compares with {constant!r}, which no job has.{suggestion(constant, levels)}")


def operate(node: Node, operands: Sequence[Operand]) -> Values:
    """Apply an operator, a NumPy function or one of the language's own."""
    name = node.name
    if name == "isna":
        return _is_blank(operands[0]).astype(np.float64)
    if name == "fillna":
        return _filled(*operands)
    if name == "logical_not":
        return 1.0 - truth(operands[0])
    if name in ("logical_and", "logical_or"):
        return _and_or(name, operands)
    if name == "where":
        test = truth(operands[0])
        chosen = np.where(test == 1, numbers(operands[1]), numbers(operands[2]))
        return np.where(np.isnan(test), np.nan, chosen)
    if level_test := compared_levels(node, operands):
        return _test_levels(level_test, negated=name == "not_equal")
    if name in ("equal", "not_equal"):
        left, right = operands
        if isinstance(left, Categories) and isinstance(right, Categories):
            operands = _in_shared_codes(left, right)
    inputs = [numbers(operand) for operand in operands]
    with np.errstate(all="ignore"):
        result = _on_numbers(node, inputs)
    all_known = reduce(np.logical_and, map(np.isfinite, inputs))
    return np.where(all_known, result, np.nan)


def _and_or(name: str, operands: Sequence[Operand]) -> np.ndarray:
    """One true operand settles an 'or', and one false an 'and', even if another is missing."""
    flags = [truth(operand) for operand in operands]
    settling = 1.0 if name == "logical_or" else 0.0
    settled = reduce(np.logical_or, [flag == settling for flag in flags])
    # Elsewhere the flags are all alike, or one is NaN, which the maximum passes on.
    return np.where(settled, settling, reduce(np.maximum, flags))


def _test_levels(test: _LevelTest, negated: bool) -> np.ndarray:
    levels = test.values.levels
    by_code = np.append(np.zeros(len(levels)), np.nan)  # -1 gives NaN
    by_code[[code for constant in test.constants for code in matches(levels, constant)]] = 1.0
    if negated:
        by_code = 1.0 - by_code
    return by_code[test.values.codes]


def _in_shared_codes(*operands: Categories) -> list[np.ndarray]:
    """Each operand as numbers, in which equal levels have the same number."""
    shared: dict[Level, int] = {}
    recoded = []
    for operand in operands:
        codes = [shared.setdefault(level, len(shared)) for level in operand.levels]
        recoded.append(np.array([*codes, np.nan])[operand.codes])
    return recoded


def _on_numbers(node: Node, inputs: list[np.ndarray]) -> np.ndarray:
    name = node.name
    if name in COMPARISONS:
        among = [numbers(item) for item in node.option("among", ())]
        # As in pandas, a literal takes the precision of the column that it meets.
        first, *others = (x.astype(node.option("precision", float)) for x in inputs + among)
        return np.isin(first, others) if name == "isin" else getattr(np, name)(first, *others)
    if name in CALENDAR:
        return calendar(name, inputs[0], node.option("start", 0))
    if name in SECONDS_IN:
        return inputs[0] / SECONDS_IN[name]
    if name == "round":
        return np.round(inputs[0], int(node.option("decimals", 0)))
    return getattr(np, name)(*inputs)


def _is_blank(operand: Operand) -> np.ndarray:
    return operand.codes < 0 if isinstance(operand, Categories) else np.isnan(numbers(operand))


def _filled(values: Operand, fill: Operand) -> Values:
    blank = _is_blank(values)
    if not isinstance(values, Categories) or isinstance(fill, np.ndarray):
        return np.where(blank, numbers(fill), numbers(values))
    if not isinstance(fill, Categories):
        fill = Categories(np.zeros(len(blank), np.int32), (fill,))
    new_codes = []  # of the fill's levels, among those of `values`
    for level in fill.levels:
        values, code = with_level(values, level)
        new_codes.append(code)
    fill_codes = np.array([*new_codes, -1])[fill.codes]
    return Categories(np.where(blank, fill_codes, values.codes), values.levels)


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
