"""Telling a root that the data determine from a point at which Newton merely stops.

Newton marks a root as doubtful, at no cost, if its Jacobian is all but singular or an error is
zero. Sound equations can look so too, with an outlier or with no noise. These tests decide, in a
few passes each.
"""

import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import seqbias_jax.engine._passes._kernels as kernels
from seqbias_jax.engine._passes._rows import Chunk
from seqbias_jax.engine._passes._stage_passes import Passes
from seqbias_jax.engine._reading._structure import Stage
from seqbias_jax.engine._reading._trace import Theta, Traced
from seqbias_jax.engine._roots._newton import COLLAPSED, EXACT

_SHAKE = 1e-15  # a few units in the last place
_FADED = 0.2  # the share of its slope under which an equation counts as flat
_LOST = 1e11  # how much more slope one direction must have lost than another


class Flaw(enum.Enum):
    """Why a point at which the equations are zero is no estimate."""

    ROUNDING = enum.auto()  # the Jacobian's smallest part is rounding error
    FLAT = enum.auto()  # the equations stay at zero from here to infinity
    DEGENERATE = enum.auto()  # they would be zero here whatever the data
    OUTSIDE = enum.auto()  # it lies beyond the bounds


Finding = tuple[Flaw, np.ndarray]  # with a mask of the stage's parameters that it concerns


def false_root(passes: Passes, x: np.ndarray, inverse: np.ndarray) -> Finding | None:
    """What is wrong with the root x, if anything."""
    with np.errstate(all="ignore"):
        return (
            degenerate(passes, x, inverse)
            or _flat(passes, x, inverse)
            or _noise(passes, x, inverse)
        )


def degenerate(passes: Passes, x: np.ndarray, inverse: np.ndarray) -> Finding | None:
    """Some estimates have no error, and would have none on other data. An exact fit would."""
    if passes.traced.is_affine(passes.stage):
        return None
    _, jacobian, squares = passes.linearised(x)

    def pinned(jacobian: np.ndarray, squares: np.ndarray) -> np.ndarray:
        return inverse**2 @ squares <= inverse**2 @ (EXACT * np.abs(jacobian) @ np.abs(x)) ** 2

    if not (still := pinned(jacobian, squares)).any():
        return None
    _, other, squares = passes.sum_rows(_on_other_data, x)
    # An equation that reads no data, such as θ − 3, fixes its parameter on purpose.
    change, size = (np.abs(inverse) @ np.abs(m).sum(axis=1) for m in (other - jacobian, jacobian))
    which = still & pinned(other, squares) & (change > 1e-6 * size)
    return (Flaw.DEGENERATE, which) if which.any() else None


def _on_other_data(traced: Traced, stage: Stage, chunk: Chunk, theta: Theta) -> Any:
    """`kernels.linearised`, with every number that the stage reads changed, each differently."""

    def changed(number: int, x: Any) -> Any:
        if not jnp.issubdtype(x.dtype, jnp.floating):
            return x if x.dtype == bool else x + 1
        shape = x.shape[1:] if number >= 0 else x.shape
        phase = number + 1.3 * np.arange(1, np.prod(shape) + 1).reshape(shape)
        factor, shift = (jnp.broadcast_to(f(phase), x.shape) / 10 for f in (np.cos, np.sin))
        return x * (1 + factor) + jnp.abs(shift)

    leaves, structure = jax.tree.flatten(chunk.data)
    data = jax.tree.unflatten(structure, [changed(*each) for each in enumerate(leaves)])
    theta = [x if b in stage else changed(-1 - b, x) for b, x in enumerate(theta)]
    return kernels.linearised(traced, stage, chunk._replace(data=data), theta)


def _flat(passes: Passes, x: np.ndarray, inverse: np.ndarray) -> Finding | None:
    """The equations are still zero twice as far out, in the direction that lost its slope.

    That is separation, at which rounding error in the other rows' terms makes a root near ±35.
    """
    if passes.traced.is_affine(passes.stage):
        return None
    start = passes.flat(passes.theta)
    ratio = inverse @ passes.linearised(start)[1]
    if not np.isfinite(ratio).all():
        return None
    losses, directions = np.linalg.eig(ratio)
    losses, worst = np.abs(losses), np.abs(losses).argmax()
    if losses[worst] < COLLAPSED:
        return None
    # So dominant an eigenvalue makes the matrix a product of its right and left eigenvectors.
    direction = directions[:, worst].real
    along = direction @ ratio / (direction @ ratio @ direction)
    distance, pull = along @ (x - start), along @ inverse
    back = abs(pull @ passes.residual(x + distance * direction))
    _, _, squares, rounding = passes.sum_rows(kernels.linearised_with_rounding, x)
    lost_in_rounding = back <= 1e-13 * np.abs(pull) @ (rounding + np.sqrt(squares))
    lost_in_noise = back**2 <= 25 * pull**2 @ squares and losses[worst] > _LOST * losses.min()
    if back < _FADED * abs(distance) and (lost_in_rounding or lost_in_noise):
        return Flaw.FLAT, _leading(direction * along)
    return None


def _noise(passes: Passes, x: np.ndarray, inverse: np.ndarray) -> Finding | None:
    """The Jacobian's inverse changes with the last digits of the equations' arithmetic."""
    change = inverse @ (passes.sum_rows(_shaken_jacobian, x) - passes.linearised(x)[1])
    if not np.isfinite(change).all() or np.abs(np.linalg.eigvals(change)).max() < 0.1:
        return None
    return Flaw.ROUNDING, _leading(np.diagonal(change))


def _shaken_jacobian(traced: Traced, stage: Stage, chunk: Chunk, theta: Theta) -> jax.Array:
    def summed(x: jax.Array) -> jax.Array:
        at = kernels.replaced(theta, stage, x)
        return kernels.shaken(traced, stage, chunk, at, _SHAKE).sum(axis=0)

    differentiate = jax.jacfwd if traced.allows_forward else jax.jacrev
    return differentiate(summed)(kernels.flatten(theta, stage))


def _leading(shares: np.ndarray) -> np.ndarray:
    return np.abs(shares) >= 0.01 * np.abs(shares).max()
