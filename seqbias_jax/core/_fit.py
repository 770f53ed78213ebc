"""The root and the sandwich of any estimating equations, on padded arrays."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from numpy.typing import ArrayLike

from seqbias_jax._errors import SpecificationError
from seqbias_jax._types import Array, PyTree
from seqbias_jax.core._padded import Padded, traced_on
from seqbias_jax.engine import (
    MOST_CONDITION,
    Sample,
    Sandwich,
    Status,
    Theta,
    TracedSystem,
    compiled,
    implicit_root,
    jacobian_and_sums,
)
from seqbias_jax.engine import covariance as covariance_of
from seqbias_jax.equations import Equations, is_per_job
from seqbias_jax.solving import on_rows, with_lists_as_needed


class Solution(NamedTuple):
    """A root with its sandwich, from `fit` or `lag_effect`. It is a pytree of JAX arrays.

    Unless `status` is `Status.CONVERGED`, all else is NaN. The matrices are in the order of
    `jax.flatten_util.ravel_pytree(theta)`, which sorts a dict's keys. n is the number of
    independent units that have a job.

    Attributes:
        theta: The root, in the structure of the start.
        bse: Its standard errors, in the same structure. They have no correction for few units.
        status: An integer scalar, to compare with the members of `Status`.
        bread: B, the mean over units of the Jacobian of their sums, with no minus sign.
        meat: C, the mean outer product of the units' sums.
        covariance: B⁻¹CB⁻ᵀ/n.
        influence: Each unit's influence function −B⁻¹Uᵢ, as (panels, parameters). Row i is panel
            i's, or with clusters it is cluster i's. A row that has no jobs is zero.
    """

    theta: PyTree
    bse: PyTree
    status: jax.Array
    bread: jax.Array
    meat: jax.Array
    covariance: jax.Array
    influence: jax.Array


Solution.__module__ = "seqbias_jax.core"  # a pickle must name it by its public home


def fit(
    equations: Equations,
    theta: PyTree,
    data: PyTree,
    mask: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
) -> Solution:
    """Find the θ at which the equations sum to zero, by Newton's method, with its sandwich.

    The result can be differentiated in `data`, in `weights` and in anything that `equations` closes
    over, by the implicit function theorem. Unlike `solve`, this makes no second search, does not
    look for false roots, and does not check that a whole-panel function heeds its mask.

    Args:
        equations: A `per_job` function of `(theta, job)`, a function of `(theta, panel, mask)`, a
            `LagEquations`, or a block or stack from `equations`. It returns the structure of θ.
        theta: The start, as a pytree of numbers and arrays.
        data: A pytree of arrays shaped (panels, slots, ...), as from `Panels.padded`. The padding
            may hold anything.
        mask: An array (panels, slots) that is true for real jobs and false for padding. It may have
            gaps, and empty panels.
        weights: An array (panels,) that multiplies each panel's equations, or for per-job equations
            also (panels, slots). They count as sampling weights, so their scale changes no error.
            Their signs are not checked.
        cluster: An array (panels,) of whole numbers, from 0 and below the number of panels, which
            names each panel's independent unit. By default each panel is one.

    Returns:
        A `Solution`. Its status is `INVALID_DATA` if a cluster's number is out of range, or only
        one unit has any weight.

    Raises:
        SpecificationError: If float64 is off, the arrays' shapes disagree, or the equations cannot
            be traced or do not match θ.

    Example:
        The share of heads in 100 tosses has the standard error √(½ · ½ / 100).

        >>> import jax, numpy as np, seqbias_jax as sb
        >>> heads, mask = np.resize([0.0, 1.0], (100, 1)), np.ones((100, 1), bool)
        >>> share = sb.per_job(lambda p, heads: heads - p)
        >>> with jax.enable_x64(True):
        ...     solution = jax.jit(lambda heads: sb.core.fit(share, 0.0, heads, mask))(heads)
        >>> round(float(solution.theta), 6), round(float(solution.bse), 6)
        (0.5, 0.05)
    """
    call = checked(equations, theta, data, mask, weights, cluster)
    flat = _fit(call.system, call.blocks, call.sample, call.units)
    return unravelled(flat, ravel_pytree(call.theta)[1])


def root(
    equations: Equations,
    theta: PyTree,
    data: PyTree,
    mask: ArrayLike,
    *,
    weights: ArrayLike | None = None,
) -> tuple[PyTree, jax.Array]:
    """The root that `fit` finds, with no sandwich. It can be differentiated likewise.

    Args:
        equations: An estimating function, in any form that `fit` takes.
        theta: The start, as a pytree of numbers and arrays.
        data: A pytree of arrays shaped (panels, slots, ...), as from `Panels.padded`.
        mask: An array (panels, slots) that is true for real jobs and false for padding.
        weights: What multiplies each panel's or each job's equations, as in `fit`.

    Returns:
        `(root, status)`. The root has the structure of `theta`, and is NaN if the search failed.
        The status is an integer scalar array, to compare with the members of `Status`.

    Raises:
        SpecificationError: For any reason that `fit` has.

    Example:
        >>> import jax, jax.numpy as jnp, seqbias_jax as sb
        >>> def mean(y):
        ...     equations = sb.per_job(lambda mu, job: job - mu)
        ...     return sb.core.root(equations, 0.0, y, jnp.array([[True, True], [True, False]]))[0]
        >>> with jax.enable_x64(True):
        ...     (3 * jax.grad(mean)(jnp.ones((2, 2)))).round(9).tolist()
        [[1.0, 1.0], [1.0, 0.0]]
    """
    call = checked(equations, theta, data, mask, weights, None)
    blocks, status = _root(call.system, call.blocks, call.sample)
    return jax.tree.unflatten(jax.tree.structure(call.theta), blocks), status


def covariance(
    equations: Equations,
    theta: PyTree,
    data: PyTree,
    mask: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
) -> jax.Array:
    """The sandwich covariance at a root that was found elsewhere, with no correction.

    Args:
        equations: An estimating function, in any form that `fit` takes.
        theta: The root, as a pytree of numbers and arrays. Nothing checks that it is one.
        data: A pytree of arrays shaped (panels, slots, ...), as from `Panels.padded`.
        mask: An array (panels, slots) that is true for real jobs and false for padding.
        weights: What multiplies each panel's or each job's equations, as in `fit`.
        cluster: Each panel's independent unit, as in `fit`. By default each panel is one.

    Returns:
        A JAX array (parameters, parameters), in the order of `jax.flatten_util.ravel_pytree`,
        which sorts a dict's keys. It is NaN where `fit` would find the bread singular or the data
        invalid.

    Raises:
        SpecificationError: For any reason that `fit` has.
    """
    call = checked(equations, theta, data, mask, weights, cluster)
    return _covariance(call.system, call.blocks, call.sample, call.units)


class Call(NamedTuple):
    """A caller's arguments, checked, and as the engine takes them."""

    theta: PyTree  # in float64
    padded: Padded
    system: TracedSystem
    sample: Sample

    @property
    def blocks(self) -> Theta:
        return jax.tree.leaves(self.theta)

    @property
    def units(self) -> Padded:
        """Without the data, which `sample` holds."""
        return self.padded._replace(data=None)


def checked(
    equations: Equations,
    theta: PyTree,
    data: PyTree,
    mask: ArrayLike,
    weights: ArrayLike | None,
    cluster: ArrayLike | None,
) -> Call:
    padded = Padded.of(data, mask, weights, cluster)
    rows = padded.job_rows(padded.jobs()) if is_per_job(equations) else padded.panel_rows()

    def call_from(start: PyTree) -> Call:
        start = jax.tree.map(lambda x: jnp.asarray(x, float), start)
        if not any(block.size for block in jax.tree.leaves(start)):
            raise SpecificationError("theta holds no parameters.")
        return Call(start, padded, *traced_on(on_rows(equations), start, rows))

    return with_lists_as_needed(call_from, theta)


# Outside `jit`, a second call with the same equations and shapes then compiles nothing.


@compiled(static=1)
def _root(system: TracedSystem, start: Theta, sample: Sample) -> tuple[Theta, Array]:
    attempt = implicit_root(system, start, sample)
    return attempt.root.theta, attempt.status


@compiled(static=1)
def _fit(system: TracedSystem, start: Theta, sample: Sample, units: Padded) -> Solution:
    attempt = implicit_root(system, start, sample)
    return sandwich(system, attempt.root.theta, sample, units, attempt.status)


@compiled(static=1)
def _covariance(system: TracedSystem, theta: Theta, sample: Sample, units: Padded) -> jax.Array:
    return sandwich(system, theta, sample, units, jnp.int32(Status.CONVERGED)).covariance


def sandwich(
    system: TracedSystem,
    theta: Theta,
    sample: Sample,
    units: Padded,
    status: Array,
    change: tuple[jax.Array, jax.Array] | None = None,
) -> Solution:
    """The `Solution` where a search ended with `status`. Its θ and errors are flat vectors.

    Only the mask, weights and clusters of `units` are read.
    `change` is a matrix that takes θ to the parameters that are wanted, and its inverse.
    """
    jacobian, [sums] = jacobian_and_sums(system.traced, len(units.mask), theta, sample)
    flat, parts = ravel_pytree(theta)[0], Sandwich.of(jnp.asarray(jacobian), jnp.asarray(sums))
    if change is not None:
        flat, parts = change[0] @ flat, parts.reparametrised(*change)
    matrix = covariance_of(parts.influence)

    is_finite = jnp.isfinite(jacobian).all() & jnp.isfinite(sums).all()
    at_root = jnp.where(parts.condition > MOST_CONDITION, Status.SINGULAR, Status.CONVERGED)
    at_root = jnp.where(is_finite, at_root, Status.NOT_FINITE)
    status = jnp.where(status == Status.CONVERGED, at_root, status)
    n_units = units.n_units
    is_valid = jnp.minimum(n_units, units.counted.n_units) > 1  # and neither is NaN
    status = jnp.where(is_valid, status, Status.INVALID_DATA)
    # A factor, and not a `where`, so that a failure's derivatives are NaN too.
    one = jnp.where(status == Status.CONVERGED, 1.0, jnp.nan)
    return Solution(
        theta=one * flat,
        bse=one * _square_root(jnp.diagonal(matrix)),
        status=status.astype(jnp.int32),
        bread=one * parts.bread(n_units),
        meat=one * parts.meat(n_units),
        covariance=one * matrix,
        influence=one * n_units * parts.influence,
    )


def unravelled(solution: Solution, unravel: Callable[[jax.Array], PyTree]) -> Solution:
    """With θ and its errors in the caller's structure."""
    return solution._replace(theta=unravel(solution.theta), bse=unravel(solution.bse))


def _square_root(variance: jax.Array) -> jax.Array:
    """Its slope at 0 is taken as 0, or one fixed parameter would make every gradient NaN."""
    is_zero = variance == 0
    return jnp.where(is_zero, 0.0, jnp.sqrt(jnp.where(is_zero, 1.0, variance)))
