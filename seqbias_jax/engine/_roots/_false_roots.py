"""Telling a root that the data determine from a point at which Newton merely stops.

Newton marks a root as doubtful, at no cost, if its Jacobian is nearly singular or a standard error
is zero. Sound equations can look so too, with an outlier or with no noise. These tests decide, in
a few passes each.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import seqbias_jax.engine._passes._kernels as kernels
from seqbias_jax.engine._passes._rows import Chunk
from seqbias_jax.engine._passes._sample import StageEquations
from seqbias_jax.engine._reading._structure import Stage
from seqbias_jax.engine._reading._trace import Theta, Traced
from seqbias_jax.engine._roots._newton import COLLAPSED, EXACT

_LEADING = 0.01  # a parameter is named if its part in a flaw is this share of the largest

# For `degenerate`.
_READS_DATA = 1e-6  # a relative change in the Jacobian on other data that is beyond rounding
_PHASE_STEP = 1.3  # radians; no simple fraction of a turn, so that no two numbers change alike

# For `_flat`.
_FADED = 0.2  # the share of its slope under which an equation counts as flat
_ROUNDING = 1e-13  # of the numbers that make up a sum: some hundreds of units in the last place
_NOISE = 5  # standard deviations of a sum
_LOST = 1e11  # how much more slope one direction must have lost than another

# For `_made_of_rounding`.
_PERTURBATION = 1e-15  # a few units in the last place
_UNSTABLE = 0.1  # a relative change in the Jacobian, in any direction, that leaves no sure digit


class Flaw(enum.Enum):
    """Why a point at which the equations are zero is no estimate."""

    ROUNDING = enum.auto()  # the Jacobian's smallest part is rounding error
    FLAT = enum.auto()  # the equations stay at zero from here to infinity
    DEGENERATE = enum.auto()  # they would be zero here whatever the data
    OUTSIDE = enum.auto()  # it lies beyond the bounds


class Finding(NamedTuple):
    """What is wrong with a root."""

    flaw: Flaw
    parameters: np.ndarray  # a mask of those of the stage's that it concerns


def false_root(equations: StageEquations, x: np.ndarray, inverse: np.ndarray) -> Finding | None:
    """What is wrong with the root x, if anything. `inverse` is the summed Jacobian's, there."""
    with np.errstate(all="ignore"):
        return (
            degenerate(equations, x, inverse)
            or _flat(equations, x, inverse)
            or _made_of_rounding(equations, x, inverse)
        )


def degenerate(equations: StageEquations, x: np.ndarray, inverse: np.ndarray) -> Finding | None:
    """Finds estimates whose standard error is zero on these data and on altered data too.

    That tells them from an exact fit, whose errors would not stay zero.
    """
    if equations.is_affine:
        return None

    def has_no_error(jacobian: np.ndarray, squares: np.ndarray) -> np.ndarray:
        return inverse**2 @ squares <= inverse**2 @ (EXACT * np.abs(jacobian) @ np.abs(x)) ** 2

    def size(matrix: np.ndarray) -> np.ndarray:
        return np.abs(inverse) @ np.abs(matrix).sum(axis=1)

    _, jacobian, squares = equations.linearised(x)
    exact_here = has_no_error(jacobian, squares)
    if not exact_here.any():
        return None
    _, other_jacobian, other_squares = equations.sum_rows(_on_other_data, x)
    # An equation that reads no data, such as θ − 3, fixes its parameter on purpose.
    reads_data = size(other_jacobian - jacobian) > _READS_DATA * size(jacobian)
    flawed = exact_here & has_no_error(other_jacobian, other_squares) & reads_data
    return Finding(Flaw.DEGENERATE, flawed) if flawed.any() else None


def _on_other_data(
    traced: Traced, stage: Stage, chunk: Chunk, theta: Theta
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """`kernels.linearised`, with every number that the stage reads changed, each differently."""
    leaves, structure = jax.tree.flatten(chunk.data)
    data = jax.tree.unflatten(
        structure, [_changed(x, x.shape[1:], i) for i, x in enumerate(leaves)]
    )
    theta = [x if b in stage else _changed(x, x.shape, -1 - b) for b, x in enumerate(theta)]
    return kernels.linearised(traced, stage, chunk._replace(data=data), theta)


def _changed(x: jax.Array, shape: tuple[int, ...], first_phase: int) -> jax.Array:
    """Scaled and raised by up to a tenth, so that what is positive stays so.

    The change differs along the last axes, which have this `shape`, and is the same for each row.
    """
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x if x.dtype == bool else x + 1
    phase = first_phase + _PHASE_STEP * np.arange(1, np.prod(shape) + 1).reshape(shape)
    factor = jnp.broadcast_to(np.cos(phase), x.shape) / 10
    shift = jnp.broadcast_to(np.sin(phase), x.shape) / 10
    return x * (1 + factor) + jnp.abs(shift)


def _flat(equations: StageEquations, x: np.ndarray, inverse: np.ndarray) -> Finding | None:
    """Finds equations that are still zero twice as far out, in the direction that lost most slope.

    That is separation. There is no root, but rounding error in the other rows' terms makes one
    appear, at log odds near ±35.
    """
    if equations.is_affine:
        return None
    # The eigenvalues of this are the slopes at the start over those at the root.
    start = equations.start
    ratio = inverse @ equations.jacobian(start)
    if not np.isfinite(ratio).all():
        return None
    eigenvalues, directions = np.linalg.eig(ratio)
    losses = np.abs(eigenvalues)
    worst = losses.argmax()
    if losses[worst] < COLLAPSED:
        return None

    # So dominant an eigenvalue makes the matrix a product of its right and left eigenvectors.
    direction = directions[:, worst].real
    along = direction @ ratio / (direction @ ratio @ direction)  # a move's coordinate along it
    distance = along @ (x - start)
    to_step = along @ inverse  # turns a residual into Newton's step in that direction
    # Had the slope at the root held, Newton would step back by the whole distance.
    back = abs(to_step @ equations.residual(x + distance * direction))

    _, _, squares, rounding = equations.sum_rows(kernels.linearised_with_rounding, x)
    lost_in_rounding = back <= _ROUNDING * np.abs(to_step) @ (rounding + np.sqrt(squares))
    within_noise = back**2 <= _NOISE**2 * to_step**2 @ squares
    lost_in_noise = within_noise and losses[worst] > _LOST * losses.min()
    if back < _FADED * abs(distance) and (lost_in_rounding or lost_in_noise):
        return Finding(Flaw.FLAT, _leading(direction * along))
    return None


def _made_of_rounding(
    equations: StageEquations, x: np.ndarray, inverse: np.ndarray
) -> Finding | None:
    """Finds a Jacobian whose inverse changes with the last digits of the equations' arithmetic."""
    change = inverse @ (equations.sum_rows(_perturbed_jacobian, x) - equations.jacobian(x))
    if not np.isfinite(change).all() or np.abs(np.linalg.eigvals(change)).max() < _UNSTABLE:
        return None
    return Finding(Flaw.ROUNDING, _leading(np.diagonal(change)))


def _perturbed_jacobian(traced: Traced, stage: Stage, chunk: Chunk, theta: Theta) -> jax.Array:
    def summed(x: jax.Array) -> jax.Array:
        at = kernels.replaced(theta, stage, x)
        return kernels.perturbed(traced, stage, chunk, at, _PERTURBATION).sum(axis=0)

    differentiate = jax.jacfwd if traced.allows_forward else jax.jacrev
    return differentiate(summed)(kernels.flatten(theta, stage))


def _leading(shares: np.ndarray) -> np.ndarray:
    return np.abs(shares) >= _LEADING * np.abs(shares).max()
