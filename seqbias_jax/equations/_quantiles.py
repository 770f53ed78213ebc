"""Smoothed quantiles and quantile regression (Fernandes, Guerre and Horta, 2021)."""

import math
from collections.abc import Callable
from functools import partial
from numbers import Real

import jax
import jax.numpy as jnp
import numpy as np

from seqbias_jax._errors import SpecificationError, fraction
from seqbias_jax._types import Array, PyTree
from seqbias_jax.equations._bandwidth import LocalSpread, fewest_near, pilot_fit
from seqbias_jax.equations._blocks import Block, Input, Prepared, PublicCall, Reader, public, read

_FEW = 10  # jobs beyond the quantile, for each parameter and once more
_IN_PART = " of the smallest group, or at the sparse end of a column,"
_FEWEST_NEAR = 2  # effective jobs within the bandwidth, for any coefficient


@public
def quantile(y: Input, level: float, bandwidth: float | None = None) -> Block:
    """A smoothed quantile, from level − Φ((θ − y)/bandwidth).

    The normal distribution function Φ takes the place of the step 1{y ≤ θ}, which has no
    derivative. `solve` finds its own start, so zero will do, and it warns if few jobs lie beyond
    the quantile.

    Args:
        y: The outcome, as a key of the job or a function of `(theta, job)`.
        level: The quantile's level, strictly between 0 and 1.
        bandwidth: A positive number, in the units of y. By default `solve` chooses it from the
            spacing of the data near the quantile, and lets it shrink as n^(−1/3). Set it in the
            core, inside your own function, or when y has many ties.

    Returns:
        A block whose θ is the quantile.

    Raises:
        SpecificationError: If `level` or `bandwidth` is out of range.
    """
    return _block(None, y, level, bandwidth, partial(quantile, y, level))


@public
def quantile_regression(x: Input, y: Input, level: float, bandwidth: float | None = None) -> Block:
    """Smoothed quantile regression, from (level − Φ((x′β − y)/bandwidth))·x.

    x′β is that quantile of y given x. The smoothing and the start are as for `quantile`.

    Args:
        x: The vector of regressors, as a key of the job or a function of `(theta, job)`. No
            intercept is added.
        y: The outcome, given likewise.
        level: The quantile's level, strictly between 0 and 1.
        bandwidth: A positive number, in the units of y. By default `solve` chooses it from the
            residuals, and if their spread changes a lot with x, so does the bandwidth. Set it in
            the core, inside your own function, or when y has many ties.

    Returns:
        A block whose θ is the vector β.

    Raises:
        SpecificationError: If `level` or `bandwidth` is out of range.
    """
    return _block(x, y, level, bandwidth, partial(quantile_regression, x, y, level))


def _with_local_bandwidth(x: Input, y: Input, level: float, *spread: np.ndarray) -> Block:
    """What `solve` makes of a regression whose bandwidth differs by row. Pickles name this."""
    bandwidths = LocalSpread(*spread)

    def equations(beta: jax.Array, theta: PyTree, job: PyTree) -> jax.Array:
        row = jnp.atleast_1d(read(x, theta, job))
        residual = read(y, theta, job) - row @ beta
        return _score(level, residual, math.sqrt(2) * bandwidths.of_row(row)) * row

    call = PublicCall("equations._quantiles._with_local_bandwidth", (x, y, level, *spread), {})
    return Block(equations, call=call)


def _score(level: float, residual: Array, scale: jax.Array) -> jax.Array:
    """level − Φ(−residual/bandwidth), where `scale` is √2 bandwidths: Φ(−z) = erfc(z/√2)/2."""
    return level - jax.lax.erfc(residual / scale) / 2


def _block(
    x: Input | None,
    y: Input,
    level: float,
    bandwidth: float | None,
    remake: Callable[[float], Block],
) -> Block:
    """With no `x`, a plain quantile. `remake` gives the same block with another bandwidth."""
    level = fraction("level", level)
    positive = isinstance(bandwidth, Real) and 0 < float(bandwidth) < np.inf
    if not (bandwidth is None or positive):
        raise SpecificationError(f"`bandwidth=` must be a positive number, not {bandwidth!r}.")
    # As an array, a new bandwidth needs no new compiled program.
    scale = None if bandwidth is None else np.array([math.sqrt(2) * float(bandwidth)])

    def equations(beta: jax.Array, theta: PyTree, job: PyTree) -> jax.Array:
        row = 1.0 if x is None else jnp.atleast_1d(read(x, theta, job))
        residual = read(y, theta, job) - (beta if x is None else row @ beta)
        if scale is None:
            raise SpecificationError(
                "A quantile's bandwidth is chosen from the data only when its block goes to "
                "`solve` or `sandwich`, alone or in a `stack`. Here, set `bandwidth=`."
            )
        return _score(level, residual, jnp.asarray(scale)[0]) * row

    def prepare(reader: Reader) -> Prepared:
        outcome = reader.finite(y, "y")
        if outcome.ndim != 1:
            raise SpecificationError("A quantile's `y=` must be one number for each job.")
        rows = np.ones(len(outcome)) if x is None else reader.finite(x, "x")
        rows = rows.reshape(len(outcome), -1)
        pilot = pilot_fit(rows, outcome, level, bandwidth)
        notes = _warning_if_few(level, len(rows), rows.shape[1])
        if not notes and pilot.spread is not None:
            notes = _warning_if_few(level, pilot.spread.fewest_alike(rows), 0, _IN_PART)
        if not notes and x is not None:
            notes = _warning_if_sparse(level, fewest_near(rows, outcome, pilot))
        if x is None or pilot.spread is None:
            return Prepared(remake(pilot.bandwidth), pilot.coefficients, notes)
        block = _with_local_bandwidth(x, y, level, *pilot.spread.times(pilot.bandwidth))
        return Prepared(block, pilot.coefficients, notes)

    # A stand-in is only traced, so any bandwidth will do.
    stand_in = remake(1.0) if bandwidth is None else None
    return Block(equations, prepare=prepare, stand_in=stand_in)


def _warning_if_few(level: float, jobs: float, parameters: int, among: str = "") -> tuple[str, ...]:
    beyond = round(jobs * min(level, 1 - level))
    needed = _FEW * (parameters + 1)
    if beyond >= needed:
        return ()
    return (
        f"Only about {beyond} jobs{among} lie beyond the {level:g} quantile, so its standard "
        f"errors are probably too small. They need about {needed}: use more data or a less extreme "
        "`level=`.",
    )


def _warning_if_sparse(level: float, near: float) -> tuple[str, ...]:
    if near >= _FEWEST_NEAR:
        return ()
    return (
        f"For some coefficient, only about {near:.0f} of the jobs lie near the {level:g} quantile, "
        "so its standard error is unreliable. The usual cause is a small group, or one whose "
        "noise is much wider than the rest. Merge it, use more data, or set a larger `bandwidth=`.",
    )
