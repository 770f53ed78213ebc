"""Faults in a user's equations that would otherwise give a plausible wrong answer."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import seqbias_jax.engine._passes._kernels as kernels
from seqbias_jax._errors import SpecificationError, listing
from seqbias_jax.engine._passes._layouts import is_even, pad
from seqbias_jax.engine._passes._rows import Rows
from seqbias_jax.engine._passes._sample import Sample, by_row, running
from seqbias_jax.engine._passes._stage_passes import Passes
from seqbias_jax.engine._reading._trace import Theta, trace
from seqbias_jax.engine._roots._explain import flawed
from seqbias_jax.engine._roots._false_roots import false_root
from seqbias_jax.engine._roots._newton import EXACT, ill_posed
from seqbias_jax.engine._roots._problem import Problem

_PANELS = 4
_STRETCHES = 32


def check_mask(
    function: Callable[..., Any], theta: Any, jobs: Any, starts: np.ndarray, rounding: Any = 0.0
) -> None:
    """Refuse a whole-panel function whose value changes with the padding, beyond `rounding`."""
    sizes, rng = np.diff(starts), np.random.default_rng(0)
    if is_even(sizes):
        return
    # Middling panels: a one-job panel shows little, and the longest may be huge.
    which = np.argsort(sizes, kind="stable")[len(sizes) // 2 :][:_PANELS]
    which = np.resize(which, _PANELS)
    length = 2 ** int(sizes[which].max()).bit_length()
    tight = pad(jobs, starts[which], sizes[which], length)
    data, mask = pad(jobs, starts[which], sizes[which], 2 * length)
    strangers = rng.integers(starts[-1], size=(~mask).sum())
    for padded, column in zip(jax.tree.leaves(data), jax.tree.leaves(jobs), strict=True):
        padded[~mask] = column[strangers]
    found = []
    with running():
        for rows in (tight, (data, mask)):
            traced, constants = trace(function, theta, [jax.tree.map(lambda x: x[0], rows)])
            own = Rows(
                rows, np.arange(_PANELS, dtype=np.int32), np.int64(0), np.int64(_PANELS), _PANELS
            )
            kernel = kernels.values, traced, traced.blocks
            found.append(by_row(Sample((own,), constants), kernel, jax.tree.leaves(theta)))
    with np.errstate(invalid="ignore"):
        allowed = 1e-7 * np.abs(found).max(axis=(0, 1)) + rounding + 1e-12
        if (np.abs(found[0] - found[1]) > allowed).any():
            raise SpecificationError(
                "The estimating function ignores its mask: its value changes with the padding. "
                "Zero the padded jobs with jnp.where(mask, value, 0) before summing, and count "
                "jobs with mask.sum(), not len(mask). Or write it for one job, with @per_job."
            )


def check_root(problem: Problem, theta: Theta, jacobian: Any, inverse: Any, errors: Any) -> None:
    """Refuse a false root that was found elsewhere, as `find_roots` refuses its own."""
    traced = problem.system.traced
    for stage in problem.system.stages:
        passes, index = Passes(traced, stage, theta, problem.sample()), traced.index(stage)
        x, own, inverted = (
            passes.flat(theta),
            *(m[np.ix_(index, index)] for m in (jacobian, inverse)),
        )
        condition = np.abs(inverted * own.T).sum(axis=1).max()
        doubtful = ill_posed(own, condition) or (errors[index] <= EXACT * np.abs(x)).any()
        if doubtful and (finding := false_root(passes, x, inverted)):
            raise flawed(problem, stage, finding)


def hidden_steps(
    problem: Problem, theta: Theta, jacobian: np.ndarray, errors: np.ndarray, noise: np.ndarray
) -> list[str]:
    """A warning if the equations move with a parameter in a way that their derivative misses."""
    traced, sample = problem.system.traced, problem.sample()
    if not any(form.has_step for form in traced.forms):
        return []
    passes = Passes(traced, traced.blocks, theta, sample)
    flat, missed = passes.flat(theta), []
    for j, move in enumerate(np.diag(errors)):
        expected = jacobian @ move
        allowed = (noise + np.abs(expected)) / 20 + EXACT * np.abs(jacobian) @ np.abs(flat)
        change = (passes.residual(flat + move) - passes.residual(flat - move)) / 2
        # A curve departs from its tangent too, so only a closer look can tell.
        if (np.abs(change - expected) > allowed).any() and (
            np.abs(_jumps(passes, flat, move)) / 2 > allowed
        ).any():
            missed.append(problem.labels[j])
    if not missed:
        return []
    return [
        f"The equations jump with {listing(missed)}. The derivative of a step is zero, so the "
        "standard errors leave that dependence out. Smooth the step, or use the bootstrap."
    ]


def _jumps(passes: Passes, x: np.ndarray, move: np.ndarray) -> np.ndarray:
    """The change from x − move to x + move that the slopes on the way cannot explain."""
    found = [passes.linearised(x + t * move) for t in np.linspace(-1, 1, _STRETCHES + 1)]
    changes = np.diff([residual for residual, _, _ in found], axis=0)
    slopes = np.array([jacobian @ move for _, jacobian, _ in found]) * 2 / _STRETCHES
    ends = np.sort([slopes[:-1], slopes[1:]], axis=0)
    return (changes - changes.clip(*ends)).sum(axis=0)
