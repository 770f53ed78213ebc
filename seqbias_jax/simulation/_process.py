"""The marked point process in pure JAX: one job, and a scan over the jobs of many panels."""

from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from seqbias_jax._errors import SpecificationError
from seqbias_jax._types import Array, PyTree
from seqbias_jax.engine import compiled
from seqbias_jax.simulation._noise import (
    ARRIVAL,
    COVARIATES,
    DECISION,
    OUTCOME,
    VARIABLES,
    Draws,
    Noise,
    Plan,
    noise_of,
)
from seqbias_jax.simulation._system import ByColumn, Clock, System, SystemPytree

_Tree = TypeVar("_Tree")

FREE = -1
"""In place of a forced decision: let the natural one stand."""

# A slot's status. The order matters: the host sums them to count jobs, and takes any that is above
# PRESENT for a fault.
ENDED, PRESENT, BAD_TIME, BAD_DECISION = range(4)


class Past(NamedTuple):
    """All that a panel carries from one job to the next. For many, each array has a first axis."""

    key: Array  # of the panel's noise
    open: Array  # whether another job may come
    clock: Clock
    state: PyTree


class Job(NamedTuple):
    """One slot. Unless its status is PRESENT, its values stand for the irrelevant mark."""

    status: Array
    time: Array
    x: ByColumn
    natural: Array  # the decision that the system made
    a: Array  # the one that was passed forward, which may have been forced
    y: ByColumn


class Contrast(NamedTuple):
    """What a job's decision does to a later job."""

    defined: Array  # whether that later job comes
    mean: Array
    error: Array | float  # the mean's Monte Carlo error


# Gives a slot's contrast, from the past before it. A program is keyed on it, so it is hashable.
Probe: TypeAlias = Callable[[System, Past], Contrast]


class Slots(NamedTuple):
    """What `advance` records. Each array is slots × panels."""

    job: Job
    contrast: Contrast | None  # if there is a probe


def _number(value: object, source: str) -> jax.Array:
    if not isinstance(value, int | float | np.number | np.bool_ | np.ndarray | jax.Array):
        given = f"a {type(value).__name__}"
    elif jnp.ndim(value):
        given = f"an array of shape {jnp.shape(value)}"
    else:
        return jnp.asarray(value, float if jnp.result_type(value).kind == "f" else int)
    raise SpecificationError(
        f"{source} is {given}, but must be one number for one job. Give each number its own "
        "column, and for text return a code from 0 and list the labels in `categories`."
    )


def _columns(values: object, function: str) -> ByColumn:
    if not isinstance(values, Mapping) or not all(isinstance(name, str) for name in values):
        raise SpecificationError(
            f"{function}() must return a dict from column names to numbers, such as {{'y': value}}."
        )
    # JAX would sort a plain dict, and the table should keep the author's order.
    return OrderedDict(
        (name, _number(value, f"'{name}' from {function}()")) for name, value in values.items()
    )


def _copy(tree: _Tree) -> _Tree:
    """New containers, so that a function that edits its argument affects no other."""
    return jax.tree.map(lambda leaf: leaf, tree)


def decide(system: System, x: ByColumn, state: PyTree, noise: Noise) -> jax.Array:
    """`System.decision`, checked."""
    return _number(system.decision(dict(x), _copy(state), noise), "The result of decision()")


def respond(system: System, x: ByColumn, a: jax.Array, state: PyTree, noise: Noise) -> ByColumn:
    """`System.outcome`, checked."""
    return _columns(system.outcome(dict(x), a, _copy(state), noise), "outcome")


def remember(system: System, state: PyTree, x: ByColumn, a: jax.Array, y: ByColumn) -> PyTree:
    """`System.update`, checked."""
    return _like(state, system.update(_copy(state), dict(x), a, dict(y)), "update", "start")


def _like(old: PyTree, new: PyTree, update: str, start: str) -> PyTree:
    """The `new` state, in types that hold the `old` too. `update` and `start` name their makers."""
    before, after = (jax.tree.map(lambda leaf: str(jnp.shape(leaf)), tree) for tree in (old, new))
    if before != after:
        raise SpecificationError(
            f"{update}() returned a state with the shapes {after}, but {start}() gave {before}. "
            "Return the same keys and shapes from both."
        )
    return jax.tree.map(lambda a, b: jnp.asarray(b, jnp.result_type(a, b)), old, new)


def step(
    system: System, past: Past, forced: Array | int, noise: Sequence[Noise] = ()
) -> tuple[Past, Job]:
    """Assign T_k, X_k, A_k and Y_k, each from its parents and its own noise."""
    key, is_open, clock, state = past
    noise = noise or [noise_of(key, clock.k, variable) for variable in VARIABLES]

    arrival = system.arrival(_copy(clock), _copy(state), noise[ARRIVAL])
    time = _number(arrival, "The result of arrival()").astype(float)
    arrived = is_open & (time != jnp.inf)
    in_order = time > clock.time
    clock = clock._replace(time=jnp.where(arrived & in_order, time, clock.time))
    x = _columns(system.covariates(_copy(clock), _copy(state), noise[COVARIATES]), "covariates")
    natural = decide(system, x, state, noise[DECISION])
    a = jnp.where(forced == FREE, natural, forced).astype(int)
    y = respond(system, x, a, state, noise[OUTCOME])

    status = jnp.where((natural == 0) | (natural == 1), PRESENT, BAD_DECISION)
    status = jnp.where(arrived, jnp.where(in_order, status, BAD_TIME), ENDED).astype(jnp.int8)
    clock_state = system.update_clock(_copy(clock), dict(x), a, dict(y))
    clock_state = _like(clock.state, clock_state, "update_clock", "start_clock")
    next_state = remember(system, state, x, a, y)

    # An ended panel stands still, so its slots never hand the functions an impossible state.
    present = status == PRESENT
    clock_state = jax.tree.map(partial(jnp.where, present), clock_state, clock.state)
    next_state = jax.tree.map(partial(jnp.where, present), next_state, state)
    following = Past(key, present, Clock(clock.k + present, clock.time, clock_state), next_state)
    return following, Job(status, time, x, natural.astype(jnp.int8), a, y)


@compiled(static=0)
def open_panels(pytree: SystemPytree, keys: Array) -> Past:
    """Each panel's past before its first job."""
    system = pytree.system()

    def open_panel(key: Array) -> Past:
        # The draws that a whole panel shares are addressed to job 0.
        clock = Clock(1, 0.0, system.start_clock(noise_of(key, 0, ARRIVAL)))
        past = Past(key, np.array(True), clock, system.start(noise_of(key, 0, DECISION)))
        past = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), past)
        return _in_lasting_types(system, past)

    return jax.vmap(open_panel)(keys)


def _in_lasting_types(system: System, past: Past) -> Past:
    """A state that starts as 0 may go on as a float, and a scan needs one type throughout."""
    while True:
        later = jax.eval_shape(lambda past: step(system, past, FREE)[0], past)
        if all(jax.tree.leaves(jax.tree.map(lambda a, b: a.dtype == b.dtype, past, later))):
            return past
        past = jax.tree.map(lambda a, b: a.astype(b.dtype), past, later)


@compiled(static=1)
def advance(
    probe: Probe | None, pytree: SystemPytree, past: Past, forced: Array
) -> tuple[Past, Slots]:
    """Run every panel through as many slots as `forced` (slots × panels) has rows."""
    system = pytree.system()

    first_panel = jax.tree.map(lambda leaf: leaf[0], past)
    plan = Plan(partial(step, system, first_panel, FREE))
    drawn = plan.draw(past.key, past.clock.k + jnp.arange(len(forced))[:, None])

    def slot(past: Past, given: tuple[Array, Draws]) -> tuple[Past, Slots]:
        decision, draws = given
        following, job = step(system, past, decision, plan.noise(draws))
        return following, Slots(job, probe(system, past) if probe else None)

    # The map of a scan, written inside out so that panels stay the last, contiguous axis.
    return jax.lax.scan(jax.vmap(slot, in_axes=(0, (0, 1))), past, (forced, drawn))
