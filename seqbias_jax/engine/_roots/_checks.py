"""Faults in a user's equations that would otherwise give a plausible wrong answer."""

from collections.abc import Callable

import jax
import numpy as np

import seqbias_jax.engine._passes._kernels as kernels
from seqbias_jax._errors import SpecificationError, listing
from seqbias_jax._types import PyTree
from seqbias_jax.engine._passes._layouts import Spans
from seqbias_jax.engine._passes._rows import Rows
from seqbias_jax.engine._passes._sample import Sample, StageEquations, by_row, running
from seqbias_jax.engine._reading._trace import Theta, trace
from seqbias_jax.engine._roots._explain import flawed
from seqbias_jax.engine._roots._false_roots import false_root
from seqbias_jax.engine._roots._newton import EXACT, ill_posed
from seqbias_jax.engine._roots._problem import Problem

# For `check_mask`.
_PANELS = 4  # that are tried; always as many, so that the check's programs are shared
# Longer padding changes the order of a sum, and so its last digits.
_RELATIVE_CHANGE = 1e-7
_ABSOLUTE_CHANGE = 1e-12
# What tracing raises for a function that holds arrays of one length, and is given another.
_MISMATCH = (TypeError, ValueError)

# For `hidden_steps`.
_NEGLIGIBLE = 20  # a jump this many times less than an equation's noise and slope is ignored
_INTERVALS = 32  # within each, a smooth equation's slope is taken to lie between those at its ends


def check_mask(
    function: Callable[..., PyTree],
    theta: PyTree,
    jobs: PyTree,
    spans: Spans,
    length: int | None,
    rounding: np.ndarray | float = 0.0,
) -> None:
    """Refuse a whole-panel function whose value changes with the padding, beyond `rounding`.

    `length` is that of the caller's own padded arrays, if any. The function may take no other.
    """
    if spans.is_even and length is None:
        return

    def changes(chosen: Spans, tight: int, loose: int) -> bool:
        # The same panels again, padded with jobs from anywhere.
        data, mask = chosen.pad(jobs, loose)
        random_jobs = np.random.default_rng(0).integers(spans.sizes.sum(), size=(~mask).sum())
        for padded, column in zip(jax.tree.leaves(data), jax.tree.leaves(jobs), strict=True):
            padded[~mask] = column[random_jobs]
        return _differ(function, theta, chosen.pad(jobs, tight), (data, mask), rounding)

    chosen = _middling(spans)
    tight = 2 ** int(chosen.extents.max()).bit_length()
    try:
        ignores_mask = changes(chosen, tight, 2 * tight)
    except _MISMATCH:
        if length is None:
            raise
        with_padding = spans.take(np.flatnonzero(spans.sizes < length))
        ignores_mask = changes(_middling(with_padding), length, length)
    if ignores_mask:
        raise SpecificationError(
            "The estimating function ignores its mask: its value changes with the padding. "
            "Zero the padded jobs with jnp.where(mask, value, 0) before summing, and count "
            "jobs with mask.sum(), not len(mask). Or write it for one job, with @per_job."
        )


def needs_length(
    function: Callable[..., PyTree], theta: PyTree, jobs: PyTree, spans: Spans, length: int
) -> bool:
    """Whether a whole-panel function fails, or changes, on fewer than `length` slots."""
    chosen = _middling(spans)
    tight = chosen.pad(jobs, int(chosen.extents.max()))
    try:
        return _differ(function, theta, tight, chosen.pad(jobs, length), 0.0)
    except _MISMATCH:
        return True


def _middling(spans: Spans) -> Spans:
    """A few panels to try. One of a single job shows little, and the longest may be huge."""
    by_size = np.argsort(spans.sizes, kind="stable")
    return spans.take(np.resize(by_size[len(by_size) // 2 :][:_PANELS], _PANELS))


def _differ(
    function: Callable[..., PyTree],
    theta: PyTree,
    first: tuple[PyTree, np.ndarray],
    second: tuple[PyTree, np.ndarray],
    rounding: np.ndarray | float,
) -> bool:
    """Whether two paddings of the same panels give different equations."""
    with running():
        values = [_panel_values(function, theta, panels) for panels in (first, second)]
        allowed = _RELATIVE_CHANGE * np.abs(values).max(axis=(0, 1)) + rounding + _ABSOLUTE_CHANGE
        return bool((np.abs(values[0] - values[1]) > allowed).any())


def _panel_values(
    function: Callable[..., PyTree], theta: PyTree, panels: tuple[PyTree, np.ndarray]
) -> np.ndarray:
    """The equations of each of a few padded panels, as (panels, equations)."""
    traced, constants = trace(function, theta, [jax.tree.map(lambda x: x[0], panels)])
    unit = np.arange(_PANELS, dtype=np.int32)
    rows = Rows(panels, unit, start=np.int64(0), stop=np.int64(_PANELS), chunk=_PANELS)
    kernel = kernels.values, traced, traced.blocks
    return by_row(Sample((rows,), constants), kernel, jax.tree.leaves(theta))


def check_root(
    problem: Problem, theta: Theta, jacobian: np.ndarray, inverse: np.ndarray, errors: np.ndarray
) -> None:
    """Refuse a false root that was found elsewhere, as `find_roots` refuses its own.

    The summed Jacobian, its inverse and the standard errors are those of all of θ.
    """
    traced = problem.system.traced
    for stage in problem.system.stages:
        equations = StageEquations(traced, stage, theta, problem.sample())
        x = equations.flat(theta)
        index = traced.index(stage)
        block = np.ix_(index, index)
        condition = np.abs(inverse[block] * jacobian[block].T).sum(axis=1).max()
        has_no_error = (errors[index] <= EXACT * np.abs(x)).any()
        doubtful = ill_posed(jacobian[block], condition) or has_no_error
        if doubtful and (finding := false_root(equations, x, inverse[block])):
            raise flawed(problem, stage, finding)


def hidden_steps(
    problem: Problem, theta: Theta, jacobian: np.ndarray, errors: np.ndarray, noise: np.ndarray
) -> list[str]:
    """A warning if the equations move with a parameter in a way that their derivative misses.

    Each parameter is moved by its standard error. `noise` is the spread of each equation's sum.
    """
    traced, sample = problem.system.traced, problem.sample()
    if not traced.has_step:
        return []
    equations = StageEquations(traced, traced.blocks, theta, sample)
    x = equations.flat(theta)
    missed = []
    for j, move in enumerate(np.diag(errors)):
        expected = jacobian @ move
        allowed = (noise + np.abs(expected)) / _NEGLIGIBLE + EXACT * np.abs(jacobian) @ np.abs(x)
        change = (equations.residual(x + move) - equations.residual(x - move)) / 2
        departs = (np.abs(change - expected) > allowed).any()
        # A smooth curve departs from its tangent too, so `_jumps` must confirm a step.
        if departs and (np.abs(_jumps(equations, x, move)) / 2 > allowed).any():
            missed.append(problem.labels[j])
    if not missed:
        return []
    return [
        f"The equations jump with {listing(missed)}. The derivative of a step is zero, so the "
        "standard errors leave that dependence out. Smooth the step, or use the bootstrap."
    ]


def _jumps(equations: StageEquations, x: np.ndarray, move: np.ndarray) -> np.ndarray:
    """The change from x − move to x + move that the slopes on the way cannot explain."""
    sums = [equations.linearised(x + t * move) for t in np.linspace(-1, 1, _INTERVALS + 1)]
    changes = np.diff([residual for residual, _, _ in sums], axis=0)
    slopes = np.array([jacobian @ move for _, jacobian, _ in sums]) * 2 / _INTERVALS
    least, most = np.sort([slopes[:-1], slopes[1:]], axis=0)
    return (changes - changes.clip(least, most)).sum(axis=0)
