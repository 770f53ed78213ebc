"""The engine as pure functions, for use inside `jit`, `vmap` and `grad`.

Nothing here checks the data's values or raises on a failed solve: read the status. Enable float64
first, with `jax.config.update("jax_enable_x64", True)` or around the outermost transformation.
"""

from collections.abc import Callable
from dataclasses import replace

import chex
import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from seqbias_jax._errors import SpecificationError
from seqbias_jax._types import PyTree
from seqbias_jax.engine import (
    Rows,
    Sample,
    Status,
    Theta,
    TracedSystem,
    affordable,
    chunk_size,
    default_device,
    implicit_root,
    stack_pieces,
    trace,
)
from seqbias_jax.equations import is_per_job
from seqbias_jax.solving import on_rows

__all__ = ["Status", "covariance", "root"]


def root(
    equations: Callable[..., PyTree], theta: PyTree, data: PyTree, mask: ArrayLike
) -> tuple[PyTree, jax.Array]:
    """Find the θ at which the equations sum to zero, by Newton's method.

    The root can be differentiated in `data` and in anything that `equations` closes over, by the
    implicit function theorem. Unlike `solve`, this makes no second search and does not look for
    false roots.

    Args:
        equations: A `per_job` function of `(theta, job)`, a function of `(theta, panel, mask)`, or
            a block or stack from `equations`. It returns the structure of θ.
        theta: The start, as a pytree of numbers and arrays.
        data: A pytree of arrays shaped (panels, slots, ...), as from `Panels.padded`.
        mask: An array (panels, slots) that is true for real jobs and false for padding.

    Returns:
        `(root, status)`. The root has the structure of `theta`, and is NaN if the search failed.
        The status is an integer scalar array, to compare with the members of `Status`.

    Raises:
        SpecificationError: If float64 is off, the shapes of `data` and `mask` disagree, or the
            equations cannot be traced or do not match θ.

    Example:
        >>> import jax, jax.numpy as jnp, seqbias_jax as sb
        >>> def mean(y):
        ...     equations = sb.per_job(lambda mu, job: job - mu)
        ...     return sb.core.root(equations, 0.0, y, jnp.array([[True, True], [True, False]]))[0]
        >>> with jax.enable_x64(True):
        ...     (3 * jax.grad(mean)(jnp.ones((2, 2)))).round(9).tolist()
        [[1.0, 1.0], [1.0, 0.0]]
    """
    system, leaves, sample = _pose(equations, theta, data, mask)
    blocks, status = implicit_root(system, leaves, sample)
    return jax.tree.unflatten(jax.tree.structure(theta), blocks), status


def covariance(
    equations: Callable[..., PyTree], theta: PyTree, data: PyTree, mask: ArrayLike
) -> jax.Array:
    """The sandwich covariance at a root, with each panel an independent unit and no correction.

    Args:
        equations: An estimating function, in any form that `root` takes.
        theta: The root, as a pytree of numbers and arrays. Nothing checks that it is one.
        data: A pytree of arrays shaped (panels, slots, ...), as from `Panels.padded`.
        mask: An array (panels, slots) that is true for real jobs and false for padding.

    Returns:
        A JAX array (parameters, parameters), in the order of `jax.flatten_util.ravel_pytree`,
        which sorts a dict's keys.

    Raises:
        SpecificationError: If float64 is off, the shapes of `data` and `mask` disagree, or the
            equations cannot be traced or do not match θ.
    """
    system, leaves, sample = _pose(equations, theta, data, mask)
    n_panels = len(jnp.asarray(mask))
    _, sums_by_shard, inverse, _ = stack_pieces(system.traced, n_panels, leaves, sample)
    deviations = sums_by_shard[0] @ inverse.T
    return jnp.asarray(deviations.T @ deviations)


def _pose(
    equations: Callable[..., PyTree], theta: PyTree, data: PyTree, mask: ArrayLike
) -> tuple[TracedSystem, Theta, Sample]:
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise SpecificationError(
            'The core needs float64. Call jax.config.update("jax_enable_x64", True) first, or '
            "wrap the outermost jit or grad in `with jax.enable_x64(True):`."
        )
    theta = jax.tree.map(lambda x: jnp.asarray(x, float), theta)
    data = jax.tree.map(jnp.asarray, data)
    mask = jnp.asarray(mask, bool)
    try:
        chex.assert_rank(mask, 2)
        chex.assert_tree_shape_prefix(data, mask.shape)
    except AssertionError as error:
        raise SpecificationError(
            "`mask` must be (panels, slots), and each array of `data` (panels, slots, ...)."
        ) from error
    rows = _as_rows(data, mask, is_per_job(equations))
    traced, constants = trace(on_rows(equations), theta, [rows.example()])
    rows = replace(rows, chunk=min(rows.chunk, affordable(traced.row_bytes(rows.data).jacobian)))
    system = TracedSystem(traced, traced.stages(), traced.blocks)
    return system, jax.tree.leaves(theta), Sample((rows,), constants)


def _as_rows(data: PyTree, mask: jax.Array, per_job: bool) -> Rows:
    """A row for each slot, or else for each panel. Each panel is a unit."""
    panels, slots = mask.shape
    first_job = jnp.argmax(mask.ravel())

    def by_slot(x: jax.Array) -> jax.Array:
        return x.reshape(-1, *x.shape[2:])

    def filled(x: jax.Array) -> jax.Array:
        """With a real job in the padding, where the user may have left anything."""
        jobs = by_slot(x)
        return jnp.where(mask.reshape(*mask.shape, *[1] * (x.ndim - 2)), x, jobs[first_job])

    data = jax.tree.map(filled, data)
    chunk = min(mask.size, chunk_size(mask.size, default_device().platform))
    unit = jnp.where(mask, jnp.arange(panels)[:, None], -1)
    if per_job:
        return Rows(jax.tree.map(by_slot, data), unit.ravel(), start=None, stop=None, chunk=chunk)
    # An empty panel borrows a job, so that a division by its length stays finite.
    marks = mask.at[:, 0].set(mask[:, 0] | ~mask.any(axis=1))
    return Rows(
        (data, marks), unit.max(axis=1), start=None, stop=None, chunk=max(1, chunk // slots)
    )
