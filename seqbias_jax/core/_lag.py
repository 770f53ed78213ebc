"""The paper's estimator, from padded arrays to β and its error in one program."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import block_diag
from numpy.typing import ArrayLike

from seqbias_jax._errors import SpecificationError
from seqbias_jax._types import NamedBlocks, PyTree
from seqbias_jax.core._fit import Solution, sandwich, unravelled
from seqbias_jax.core._padded import Padded, check_float64, future, traced_on, widened
from seqbias_jax.core._whiten import Whitened, whiten
from seqbias_jax.engine import (
    InitialJacobian,
    Sample,
    Status,
    TracedSystem,
    compiled,
    implicit_root,
    inverse_of,
    with_runtime_constants,
)
from seqbias_jax.equations import (
    MULTIPLIES,
    Conditioned,
    LagEquations,
    Pair,
    block_keys,
    constant_model,
    unconditioned,
    with_orthonormal_qf,
)

# A model's columns: an array (panels, slots) or (panels, slots, columns), or a list of such.
Columns: TypeAlias = ArrayLike | Sequence[ArrayLike]


class _Jobs(NamedTuple):
    """A caller's arrays. A model is a list of (panels, slots, columns), or None for the default."""

    decision: jax.Array
    outcome: jax.Array  # of the later job
    baseline: list[jax.Array]
    effect: list[jax.Array]
    propensity: list[jax.Array] | None
    numerator: list[jax.Array] | None


def lag_effect(
    decision: ArrayLike,
    outcome: ArrayLike,
    mask: ArrayLike,
    *,
    baseline: Columns | None,
    effect: Columns | None = None,
    propensity: Columns | None = None,
    numerator: Columns | None = None,
    lag: int = 1,
    weights: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
) -> Solution:
    """The doubly robust lag effect of `seqbias_jax.lag_effect`, as a pure function of arrays.

    The pair at slot k is job k's decision and the outcome of job k + `lag`. Each model is its
    columns at job k: an array (panels, slots) or (panels, slots, columns), or a list of such.
    `future` and `past` fetch other jobs' values. Each model gains a constant. A redundant column
    is dropped, except from the effect, which then cannot be identified. A pair is left out if
    either job is absent, or any of its values is NaN.

    Nothing warns here, and **no timing rule is checked**: a column that the decision or the later
    outcome could have changed gives a wrong answer. Fit one such table with
    `seqbias_jax.lag_effect` first.

    Args:
        decision: Each job's decision, 0 or 1, as (panels, slots).
        outcome: Each job's own outcome, as (panels, slots).
        mask: An array (panels, slots) that is true for real jobs and false for padding. A gap in it
            is a job that is missing, so its neighbours do not become a pair at lag 1.
        baseline: What to adjust for, or None for nothing. It also gains the effect's columns, and
            the paper's q·f.
        effect: The moderators. By default there are none.
        propensity: The columns of the propensity's logistic model, which are not probabilities. By
            default they are the baseline's and the effect's.
        numerator: Those of the numerator's. By default they are the effect's.
        lag: The slots from the decision to the outcome, a Python integer from 0.
        weights: An array (panels,) or (panels, slots) that multiplies each pair's equations. That
            at slot k is the pair's. They are scaled to a mean of 1.
        cluster: Each panel's independent unit, as in `fit`. By default each panel is one.

    Returns:
        A `Solution`, which can be differentiated in any array of floats but the decision. Its
        `theta["beta"]` and `bse["beta"]` are the constant's and then each moderator's. The other
        blocks are those of `LagEffect.stacked`, with 0 for a column that was dropped. The status
        is `SINGULAR` if an effect cannot be identified or some columns predict the decision
        perfectly. It is `INVALID_DATA` if a decision is not 0 or 1, the decision or the outcome
        never varies, a value is infinite, a cluster's number is out of range, or the units do not
        outnumber the effect's terms.

    Raises:
        SpecificationError: If float64 is off, the arrays' shapes disagree, or `lag` is not as
            described.

    Example:
        Each treatment adds 1 to the next job's outcome.

        >>> import jax, numpy as np, seqbias_jax as sb
        >>> rng = np.random.default_rng(0)
        >>> x, mask = rng.normal(size=(200, 10)), np.ones((200, 10), bool)
        >>> a = x + rng.logistic(size=x.shape) > 0
        >>> y = np.roll(x + a, 1, axis=1) + rng.normal(size=x.shape)
        >>> with jax.enable_x64(True):
        ...     solution = sb.core.lag_effect(a, y, mask, baseline=x)
        >>> abs(solution.theta["beta"].item() - 1) < 3 * solution.bse["beta"].item()
        True
    """
    check_float64()
    shape = jnp.shape(widened(mask))
    jobs = _Jobs(
        _by_job("decision", decision, shape),
        future(_by_job("outcome", outcome, shape), mask, lag),
        _parts("baseline", baseline, shape),
        _parts("effect", effect, shape),
        None if propensity is None else _parts("propensity", propensity, shape),
        None if numerator is None else _parts("numerator", numerator, shape),
    )
    return _lag_effect(Padded.of(jobs, mask, weights, cluster))


class _CountedEquations(LagEquations):
    """U_stacked as it is. Only the basis of q·f reads `kept`, to pass over pairs of no weight."""

    def kept(self, theta: NamedBlocks, job: Pair) -> jax.Array:
        return job["counted"]


_MODEL = Conditioned(_CountedEquations())
_LOGISTIC = ("xi", "eta")


@compiled()
def _lag_effect(jobs: Padded) -> Solution:
    pairs = _usable_pairs(jobs)
    # A pair of no weight stays in the equations, for their derivative in that weight.
    counted = pairs.counted
    matrices = _whitened_models(pairs, counted)
    by_block = {block: matrices[key] for block, key in MULTIPLIES.items()}
    rate = pairs.data.decision.mean(where=counted.mask)
    index, slope = constant_model(_MODEL.equations, rate)
    start = _start(by_block, index)
    system, sample = _traced(pairs, counted, matrices, start)

    keys = block_keys(start)
    logistic = [stage for stage in system.stages if keys[stage[0]] in _LOGISTIC]
    # At the start, on orthonormal columns, their Jacobian is a multiple of the identity.
    information = pairs.mask.sum(dtype=float) * slope
    sizes = {stage: len(start[keys[stage[0]]]) for stage in logistic}
    initial_jacobians = {
        stage: InitialJacobian(-jnp.eye(size) / information, jnp.full(size, information**-0.5))
        for stage, size in sizes.items()
    }
    root, status, doubtful = implicit_root(
        system, jax.tree.leaves(start), sample, False, initial_jacobians
    )

    # Under separation, rounding error can make a root of a logistic model where there is none.
    is_separated = (doubtful & np.array([stage in logistic for stage in system.stages])).any()
    status = jnp.where(is_separated, Status.SINGULAR, status)
    status = jnp.where(_is_valid(jobs, counted, matrices), status, Status.INVALID_DATA)

    to_raw = {block: matrix.to_raw for block, matrix in by_block.items()}
    to_user = block_diag(*jax.tree.leaves(to_raw | {"alpha_qf": jnp.eye(len(start["alpha_qf"]))}))
    change = to_user, jnp.asarray(inverse_of(to_user))
    sample = with_runtime_constants(sample, root.runtime_constants)
    flat = sandwich(system, root.theta, sample, pairs, status, change)
    return unravelled(flat, ravel_pytree(start)[1])


def _traced(
    pairs: Padded, counted: Padded, matrices: dict[str, Whitened], start: NamedBlocks
) -> tuple[TracedSystem, Sample]:
    """U_stacked on the pairs, with the basis of q·f to be made once q is known."""
    pair = {
        "a": pairs.data.decision,
        "y": pairs.data.outcome,
        "counted": counted.mask.astype(float),
    }
    rows = pairs.job_rows(pair | {key: matrix.values for key, matrix in matrices.items()})
    basis = unconditioned(len(start["alpha"]), len(start["beta"]), len(start["alpha_qf"]))
    system, sample = traced_on(_equations, start, rows, dict(basis))
    # A dropped column's coefficient stays at zero. One of f is left to make the bread singular.
    dropped = {block: jnp.zeros(len(values), bool) for block, values in start.items()}
    dropped |= {block: matrices[MULTIPLIES[block]].dropped for block in (*_LOGISTIC, "alpha")}
    sample = sample._replace(padding=ravel_pytree(dropped)[0])
    return with_orthonormal_qf(system, _MODEL, _pair_of, start), sample


def _equations(theta: NamedBlocks, pair: Pair, basis: Pair) -> NamedBlocks:
    return _MODEL(theta, pair | basis)


def _pair_of(row: tuple[Pair, jax.Array | None], basis: Pair) -> Pair:
    pair, _ = row
    return pair | basis


def _usable_pairs(jobs: Padded) -> Padded:
    """The same, with a mask that marks the pairs that can be used.

    The others get a decision and an outcome of 0, at which every equation is finite.
    """
    data, usable = jobs.data, jobs.mask
    for values in jax.tree.leaves(data):
        usable &= ~jnp.isnan(jnp.atleast_3d(values)).any(axis=2)
    a, y = jnp.where(usable, data.decision, 0.0), jnp.where(usable, data.outcome, 0.0)
    pairs = jobs._replace(data=data._replace(decision=a, outcome=y), mask=usable)
    if (weights := pairs.job_weights) is None:
        return pairs
    return pairs._replace(weights=weights / weights.mean(where=usable))


def _whitened_models(pairs: Padded, counted: Padded) -> dict[str, Whitened]:
    """f, g, r and s, with the defaults of `lag_effect`'s formulas."""
    rows = counted.job_rows(pairs.data)
    data: _Jobs = rows.data[0]

    def model(parts: list[jax.Array]) -> Whitened:
        whitened = whiten(parts, pairs.mask.ravel(), rows)
        return whitened._replace(values=whitened.values.reshape(*pairs.mask.shape, -1))

    f, g = model(data.effect), model(data.baseline + data.effect)
    r = g if data.propensity is None else model(data.propensity)
    s = f if data.numerator is None else model(data.numerator)
    return {"f": f, "g": g, "r": r, "s": s}


def _start(by_block: dict[str, Whitened], index: jax.Array) -> NamedBlocks:
    """Both probabilities start at `index`, which multiplies the first whitened column, of ones."""
    start = {block: jnp.zeros(len(matrix.dropped)) for block, matrix in by_block.items()}
    start |= {block: start[block].at[0].set(index) for block in _LOGISTIC}
    q_is_constant = len(start["xi"]) == 1  # and then g spans q·f, whatever the data
    return start | {"alpha_qf": jnp.zeros(0 if q_is_constant else len(start["beta"]))}


def _is_valid(jobs: Padded, pairs: Padded, matrices: dict[str, Whitened]) -> jax.Array:
    """Whether the values are such as `lag_effect` would accept in a table."""

    def varies(x: jax.Array) -> jax.Array:
        return x.min(where=pairs.mask, initial=jnp.inf) < x.max(where=pairs.mask, initial=-jnp.inf)

    a = jobs.data.decision
    is_binary = ((a == 0) | (a == 1) | jnp.isnan(a)).all(where=jobs.mask)
    outputs = pairs.data.outcome, *(matrix.to_raw for matrix in matrices.values())
    is_finite = jnp.stack([jnp.isfinite(x).all() for x in outputs]).all()
    both_vary = varies(pairs.data.decision) & varies(pairs.data.outcome)
    return is_binary & is_finite & both_vary & (pairs.n_units > len(matrices["f"].dropped))


def _by_job(name: str, values: ArrayLike, shape: tuple[int, ...]) -> jax.Array:
    array = widened(values).astype(float)
    if array.shape != shape or len(shape) != 2:
        raise SpecificationError(
            f"`{name}` and `mask` must both be (panels, slots), but they are {array.shape} and "
            f"{shape}."
        )
    return array


def _parts(name: str, columns: Columns | None, shape: tuple[int, ...]) -> list[jax.Array]:
    """A model's columns, as arrays (panels, slots, columns)."""
    if columns is None:
        return []
    expected = (
        f"`{name}=` takes an array (panels, slots) or (panels, slots, columns), or a list of them, "
        f"where the mask is {shape}."
    )
    parts = []
    given: Sequence[PyTree] = columns if isinstance(columns, list | tuple) else [columns]
    for part in given:
        try:
            array = widened(part).astype(float)
        except (TypeError, ValueError) as error:
            raise SpecificationError(f"{expected} It got a {type(part).__name__}.") from error
        if array.shape[:2] != shape or array.ndim > 3:
            raise SpecificationError(f"{expected} It got the shape {array.shape}.")
        parts.append(jnp.atleast_3d(array))
    return parts
