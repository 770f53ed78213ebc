"""Padded arrays: their shapes, their padding, and moving along their slots."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from seqbias_jax._errors import SpecificationError, whole_number
from seqbias_jax._types import PyTree
from seqbias_jax.engine import (
    Rows,
    RuntimeConstants,
    Sample,
    TracedSystem,
    affordable,
    chunk_size,
    default_device,
    trace,
)
from seqbias_jax.solving import wide_type


class Padded(NamedTuple):
    """A caller's arrays, with their shapes checked and their numbers in 64 bits."""

    data: PyTree  # each leaf is (panels, slots, ...)
    mask: jax.Array  # (panels, slots) bool
    weights: jax.Array | None  # (panels,) or (panels, slots)
    cluster: jax.Array  # (panels,) int: each panel's independent unit

    @classmethod
    def of(
        cls,
        data: PyTree,
        mask: ArrayLike,
        weights: ArrayLike | None = None,
        cluster: ArrayLike | None = None,
    ) -> Self:
        check_float64()
        data = jax.tree.map(widened, data, is_leaf=_is_list_of_numbers)
        real = jnp.nan_to_num(widened(mask)).astype(bool)  # a pivot leaves NaN for an absent job
        shapes = [x.shape for x in jax.tree.leaves(data)]
        if real.ndim != 2 or not real.size or any(shape[:2] != real.shape for shape in shapes):
            raise SpecificationError(
                "`mask` must be (panels, slots), and each array of the data (panels, slots, ...). "
                f"The mask is {real.shape}, and the data are {jax.tree.map(jnp.shape, data)}."
            )
        return cls(data, real, _weights(weights, real.shape), _cluster(cluster, len(real)))

    @property
    def n_units(self) -> jax.Array:
        """The number of units that have a job. It is NaN if a cluster's number is out of range."""
        has_jobs, panels = self.mask.any(axis=1), len(self.mask)
        count = jnp.zeros(panels).at[self.cluster].max(has_jobs.astype(float)).sum()
        out_of_range = has_jobs & ((self.cluster < 0) | (self.cluster >= panels))
        return jnp.where(out_of_range.any(), jnp.nan, count)

    @property
    def counted(self) -> "Padded":
        """The same, less the jobs whose weight is zero."""
        weights = self.job_weights
        return self if weights is None else self._replace(mask=weights != 0)

    @property
    def job_weights(self) -> jax.Array | None:
        """The weights as (panels, slots), and zero on the padding."""
        if self.weights is None:
            return None
        return jnp.where(self.mask, self.weights.reshape(len(self.mask), -1), 0.0)

    def jobs(self) -> PyTree:
        """The data for per-job equations, with a real job in the padding.

        The caller may have left anything there, and masking alone would not do: a zero under `log`
        makes the derivative NaN even where the value is discarded.
        """
        any_job = jnp.unravel_index(jnp.argmax(self.mask), self.mask.shape)
        return jax.tree.map(lambda x: jnp.where(_along(self.mask, x), x, x[any_job]), self.data)

    def panels(self) -> tuple[PyTree, jax.Array, jax.Array | None]:
        """The data, masks and weights for whole-panel equations.

        Padding repeats the panel's own latest job, or else its first, as in `Panels.padded`. An
        empty panel is a copy of a real one, so that a division by its length stays finite. The
        caller must not count it.
        """
        if self.weights is not None and self.weights.ndim == 2:
            raise SpecificationError(
                "Equations of a whole panel take one weight for each panel, so `weights=` must be "
                "(panels,). Put each job's weight in the data, or write them with @per_job."
            )
        has_jobs = self.mask.any(axis=1)
        panel = jnp.where(has_jobs, jnp.arange(len(has_jobs)), jnp.argmax(has_jobs))
        mask = self.mask[panel]
        slot = jnp.where(mask, jnp.arange(mask.shape[1]), jnp.argmax(mask, axis=1)[:, None])
        slot = jax.lax.cummax(slot, axis=1)
        data = jax.tree.map(lambda x: x[panel[:, None], slot], self.data)
        return data, mask, None if self.weights is None else self.weights[panel]

    def job_rows(self, jobs: PyTree) -> Rows:
        """The engine's rows, each a slot of `jobs` and its weight."""
        size = self.mask.size
        data = jax.tree.map(lambda x: x.reshape(size, *x.shape[2:]), (jobs, self.job_weights))
        unit = jnp.where(self.mask, self.cluster[:, None], -1).ravel()
        return Rows(data, unit, start=None, stop=None, chunk=self._jobs_in_a_chunk)

    def panel_rows(self) -> Rows:
        """The engine's rows, each a panel with its mask, and its weight."""
        data, mask, weights = self.panels()
        unit = jnp.where(self.mask.any(axis=1), self.cluster, -1)
        chunk = max(1, self._jobs_in_a_chunk // mask.shape[1])
        return Rows(((data, mask), weights), unit, start=None, stop=None, chunk=chunk)

    @property
    def _jobs_in_a_chunk(self) -> int:
        return min(self.mask.size, chunk_size(self.mask.size, default_device().platform))


def traced_on(
    function: Callable[..., PyTree],
    theta: PyTree,
    rows: Rows,
    runtime_constants: RuntimeConstants | None = None,
) -> tuple[TracedSystem, Sample]:
    """`function(theta, row, constants)` times each row's weight, as the engine takes it."""

    def weighted(
        theta: PyTree, row: tuple[PyTree, jax.Array | None], runtime_constants: object
    ) -> PyTree:
        # As a factor of the equations, a weight has its derivative even where it is zero.
        data, weight = row
        equations = function(theta, data, runtime_constants)
        return equations if weight is None else jax.tree.map(lambda u: weight * u, equations)

    traced, constants = trace(weighted, theta, [rows.example()], runtime_constants)
    rows = replace(rows, chunk=min(rows.chunk, affordable(traced.row_bytes(rows.data).jacobian)))
    return TracedSystem(traced, traced.stages(), traced.blocks), Sample((rows,), constants)


def future(x: ArrayLike, mask: ArrayLike, lag: int = 1) -> jax.Array:
    """At each slot, the value of the job that comes `lag` slots later in the same panel.

    Args:
        x: An array (panels, slots, ...).
        mask: An array (panels, slots) that is true for real jobs and false for padding.
        lag: The number of slots, a Python integer from 0.

    Returns:
        A JAX array of floats like `x`, which is NaN where that later slot has no job.

    Raises:
        SpecificationError: If float64 is off, the shapes disagree, or `lag` is not as described.

    Example:
        >>> import jax, seqbias_jax as sb
        >>> with jax.enable_x64(True):
        ...     sb.core.future([[1, 2, 3]], [[True, True, False]]).tolist()
        [[2.0, nan, nan]]
    """
    return _shifted(x, mask, whole_number("lag", lag, 0), jnp.nan)


def past(x: ArrayLike, mask: ArrayLike, lag: int = 1, fill: ArrayLike = np.nan) -> jax.Array:
    """At each slot, the value of the job that came `lag` slots earlier in the same panel.

    Args:
        x: An array (panels, slots, ...).
        mask: An array (panels, slots) that is true for real jobs and false for padding.
        lag: The number of slots, a Python integer from 0.
        fill: The value where that earlier slot has no job. A real job's NaN stays NaN.

    Returns:
        A JAX array of floats like `x`.

    Raises:
        SpecificationError: If float64 is off, the shapes disagree, or `lag` is not as described.

    Example:
        >>> import jax, seqbias_jax as sb
        >>> with jax.enable_x64(True):
        ...     sb.core.past([[1, 2, 3]], [[True, True, True]], fill=0).tolist()
        [[0.0, 1.0, 2.0]]
    """
    return _shifted(x, mask, -whole_number("lag", lag, 0), fill)


def _shifted(x: ArrayLike, mask: ArrayLike, ahead: int, fill: ArrayLike) -> jax.Array:
    values, real, *_ = Padded.of(widened(x), mask)
    source = np.arange(real.shape[1]) + ahead
    exists = jnp.roll(real, -ahead, axis=1) & ((source >= 0) & (source < len(source)))[None]
    moved = jnp.roll(values.astype(float), -ahead, axis=1)
    return jnp.where(_along(exists, values), moved, jnp.asarray(fill, float))


def check_float64() -> None:
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise SpecificationError(
            'The core needs float64. Call jax.config.update("jax_enable_x64", True) first, or '
            "wrap the outermost jit or grad in `with jax.enable_x64(True):`."
        )


def widened(values: ArrayLike) -> jax.Array:
    """Anything array-like as JAX's array, in 64 bits, and with NaN where it is missing."""
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    elif isinstance(values, pd.DataFrame | pd.Series) and values.to_numpy().dtype == object:
        values = values.astype(float).to_numpy()
    array = jnp.asarray(values)
    return array if (wide := wide_type(array.dtype)) == array.dtype else array.astype(wide)


def _is_list_of_numbers(node: object) -> bool:
    return (
        isinstance(node, list)
        and all(isinstance(x, Real) for x in jax.tree.leaves(node))
        and bool(node)
    )


def _along(mask: jax.Array, x: jax.Array) -> jax.Array:
    """A mask (panels, slots), ready to broadcast against `x`."""
    return mask.reshape(*mask.shape, *[1] * (x.ndim - 2))


def _weights(weights: ArrayLike | None, shape: tuple[int, ...]) -> jax.Array | None:
    if weights is None:
        return None
    array = jnp.asarray(weights, float)
    if array.shape not in (shape[:1], shape):
        raise SpecificationError(
            f"`weights=` must be (panels,) or (panels, slots), which is {shape[:1]} or {shape}, "
            f"and not {array.shape}. An empty panel needs an entry too, of any value."
        )
    return array


def _cluster(cluster: ArrayLike | None, panels: int) -> jax.Array:
    if cluster is None:
        return jnp.arange(panels)
    advice = "Number them from 0, as `Panels.clusters` and `pandas.factorize` do."
    try:
        array = jnp.asarray(cluster)
    except (TypeError, ValueError) as error:
        raise SpecificationError(f"`cluster=` takes whole numbers, not labels. {advice}") from error
    if array.shape != (panels,):
        raise SpecificationError(
            f"`cluster=` must be (panels,), which is {(panels,)}, and not {array.shape}. An empty "
            "panel needs an entry too, of any value."
        )
    # A fraction or NaN names no cluster, and so counts as out of range.
    whole = array.astype(int)
    return jnp.where(whole.astype(array.dtype) == array, whole, -1)
