"""From panel keys to rows of jobs, through one compiled program of a fixed shape.

Panels advance a few slots at a time, and those still open are packed together for the next round.
So no length is fixed in advance, little work goes to ended panels, and a panel's values cannot
depend on its company, even in rounding.
"""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from seqbias_jax._errors import SpecificationError
from seqbias_jax._runtime.arithmetic import numpy_arithmetic
from seqbias_jax.simulation import _process
from seqbias_jax.simulation._process import (
    BAD_DECISION,
    BAD_TIME,
    FREE,
    PRESENT,
    Contrast,
    Job,
    Probe,
    Slots,
)
from seqbias_jax.simulation._system import System, SystemPytree

_Tree = TypeVar("_Tree")

# The program's shape: a block of this many slots, for one panel in each lane.
SLOTS = 16
CPU_LANES = 2048
ACCELERATOR_LANES = 16_384
_BATCH = 16_384  # panels whose blocks are all held in memory, until they are put in order
# Once panels are this long, a few scouts run to their end before the others go on.
_LONG = 16 * SLOTS
_SCOUTS = 128

EVERY_PANEL = -1


class Forced(NamedTuple):
    """Forced decisions, one entry each."""

    panel: np.ndarray  # from 0, or EVERY_PANEL
    slot: np.ndarray  # from 0
    value: np.ndarray


class SimulatedJobs(NamedTuple):
    """The jobs that exist, by panel and then in order."""

    sizes: np.ndarray  # the number of jobs in each panel
    jobs: Job  # each array has an entry for each job
    contrast: Contrast | None  # likewise, if there was a probe


class _Block(NamedTuple):
    """What one call of the program recorded, less its unused lanes."""

    panels: np.ndarray  # the panel in each lane
    first_slot: int
    slots: Slots


def ceil_div(numerator: int, denominator: int) -> int:
    """The quotient, rounded up."""
    return -(-numerator // denominator)


def run_panels(
    system: System, keys: np.ndarray, forced: Forced | None = None, probe: Probe | None = None
) -> SimulatedJobs:
    """Simulate one panel for each key, to its end."""
    lanes = CPU_LANES if _platform() == "cpu" else ACCELERATOR_LANES

    def run_from(first: int) -> SimulatedJobs:
        panels = np.arange(first, min(first + _BATCH, len(keys)))
        return _collect(list(_rounds(system, keys, panels, forced, probe, lanes)), panels)

    with mistakes_explained(system):
        return _joined([run_from(first) for first in range(0, len(keys), _BATCH)])


@contextmanager
def mistakes_explained(system: System) -> Iterator[None]:
    """The context in which a system's methods are traced."""
    try:
        with numpy_arithmetic():
            yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise SpecificationError(
            f"A function of {type(system).__name__} uses a simulated value or a float parameter as "
            "a plain Python or NumPy one. Write jnp.where for `if`, & and | for `and` and `or`, "
            f"and jax.numpy for numpy or math. JAX said: {str(error).splitlines()[0]}"
        ) from error


def _platform() -> str:
    """Of the device that new arrays go to, which `jax.default_device` may have chosen."""
    return jax.device_put(np.int8(0)).device.platform


def _joined(trees: list[_Tree]) -> _Tree:
    if len(trees) == 1:
        return trees[0]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *trees)


def _rounds(
    system: System,
    keys: np.ndarray,
    panels: np.ndarray,
    forced: Forced | None,
    probe: Probe | None,
    lanes: int,
) -> Iterator[_Block]:
    """Advance `panels`, which are ascending places in `keys`, until all have ended."""
    pytree = jax.device_put(SystemPytree.of(system))
    pasts = [_process.open_panels(pytree, keys[panels[block]]) for block in _blocks(panels, lanes)]
    first_slot = 0
    while True:
        # JAX runs calls in the background, so all are started before any result is read.
        started = [
            _process.advance(probe, pytree, past, _forcing(forced, panels[block], first_slot))
            for past, block in zip(pasts, _blocks(panels, lanes), strict=True)
        ]
        results = jax.tree.map(np.asarray, started)
        for index, (_, slots) in enumerate(results):
            _check(system, slots.job.status, first_slot)
            used = panels[index * lanes : (index + 1) * lanes]
            if len(used) < lanes:
                slots = _take(slots, np.s_[:, : len(used)])
            yield _Block(used, first_slot, slots)
        past = _joined([past for past, _ in results])
        still_open = np.flatnonzero(past.open[: len(panels)])
        if not len(still_open):
            return
        panels = panels[still_open]
        first_slot += SLOTS
        if first_slot == _LONG and len(panels) > _SCOUTS:
            # A few run ahead unrecorded, so that a system that never closes fails cheaply.
            deque(_rounds(system, keys, panels[:_SCOUTS], forced, probe, lanes), maxlen=0)
        pasts = [_take(past, still_open[block]) for block in _blocks(panels, lanes)]


def _blocks(panels: np.ndarray, lanes: int) -> np.ndarray:
    """Positions in `panels`, as blocks × lanes; unused lanes repeat the last panel."""
    count = ceil_div(len(panels), lanes)
    return np.minimum(np.arange(count * lanes), len(panels) - 1).reshape(count, lanes)


def _take(tree: _Tree, index: np.ndarray | tuple[slice, ...]) -> _Tree:
    return jax.tree.map(lambda leaf: np.ascontiguousarray(leaf[index]), tree)


def _forcing(forced: Forced | None, panels: np.ndarray, first_slot: int) -> np.ndarray:
    """One block's forced decisions, as slots × lanes. `panels` has the panel in each lane."""
    decisions = np.full((SLOTS, len(panels)), FREE, np.int8)
    if forced is None:
        return decisions
    in_round = (forced.slot >= first_slot) & (forced.slot < first_slot + SLOTS)
    panel, slot, value = _take(forced, in_round)
    # An entry for one panel is written second, so it overrides one for every panel.
    everywhere = panel == EVERY_PANEL
    decisions[slot[everywhere] - first_slot] = value[everywhere, None]
    here = np.isin(panel, panels)
    decisions[slot[here] - first_slot, np.searchsorted(panels, panel[here])] = value[here]
    # Unused lanes must stay copies of the panel that they repeat.
    return decisions[:, np.searchsorted(panels, panels)]


def _check(system: System, status: np.ndarray, first_slot: int) -> None:
    """Refuse a block with a faulty job, or with one beyond `max_jobs`."""
    name = type(system).__name__
    if status.max() > PRESENT:
        slot, lane = np.argwhere(status > PRESENT)[0]
        advice = {
            BAD_TIME: "arrival() gave a time that is NaN or not later than `clock.time`. Return "
            "the time itself, such as clock.time + noise.exponential(), or jnp.inf to close",
            BAD_DECISION: "decision() gave neither 0 nor 1. If it returns a probability, return "
            "noise.bernoulli(probability)",
        }
        raise SpecificationError(
            f"At job {first_slot + slot + 1} of {name}, {advice[status[slot, lane]]}."
        )
    if status[max(system.max_jobs - first_slot, 0) :].any():
        raise SpecificationError(
            f"A panel of {name} has more than {system.max_jobs:,} jobs, so it may never end. Have "
            "arrival() return jnp.inf at closing, or set a larger `max_jobs` on the class."
        )


def _collect(blocks: list[_Block], batch: np.ndarray) -> SimulatedJobs:
    """Put the slots that hold a job in order. `batch` has the blocks' panels, with no gap."""
    sizes = np.zeros(len(batch), np.int64)
    for block in blocks:
        sizes[block.panels - batch[0]] += block.slots.job.status.sum(axis=0, dtype=np.int8)
    starts = np.cumsum(sizes) - sizes
    # Slots without a job all go to one unused row at the end.
    unused_row = sizes.sum()
    places = []
    for panels, first_slot, slots in blocks:
        rows = starts[panels - batch[0]] + np.arange(first_slot, first_slot + SLOTS)[:, None]
        places.append(np.where(slots.job.status == PRESENT, rows, unused_row).ravel())

    def column(*parts: np.ndarray) -> np.ndarray:
        values = np.empty(unused_row + 1, parts[0].dtype)
        for place, part in zip(places, parts, strict=True):
            values[place] = part.ravel()
        return values[:unused_row]

    jobs, contrast = jax.tree.map(column, *(block.slots for block in blocks))
    return SimulatedJobs(sizes, jobs, contrast)
