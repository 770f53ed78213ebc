"""Letting the built-in blocks look at all the data once, before they are traced."""

from collections.abc import Callable
from contextlib import suppress

import jax
import numpy as np

from seqbias_jax._errors import ConvergenceError, DataError, SpecificationError, listing
from seqbias_jax._types import PyTree
from seqbias_jax.equations._blocks import Block, Equations, Prepared, Reader, blocks_of, stack
from seqbias_jax.equations._lag import LagEquations
from seqbias_jax.equations._means import check_decision


def prepare(
    equations: Equations,
    start: PyTree,
    jobs: PyTree,
    name_job: Callable[[int], str],
    root_of: Callable[[Equations, PyTree], PyTree],
) -> Prepared:
    """The equations with their data checked and their tuning chosen, and a start to suit them.

    `root_of(equations, start)` solves the simpler equations that this may need.
    """
    ready = _tuned(equations, start, jobs, name_job, root_of)
    blocks = blocks_of(ready.equations)
    if not any(map(_starter, blocks.values() or [ready.equations])):
        return ready
    starters = {name: _starter(block) or block for name, block in blocks.items()}
    with suppress(ConvergenceError):  # the search proper will say what is wrong
        easier = _starter(ready.equations) or stack(**starters)
        return ready._replace(start=root_of(easier, ready.start))
    return ready


def _starter(block: Equations) -> Block | None:
    return block.starter if isinstance(block, Block) else None


def _tuned(
    equations: Equations,
    start: PyTree,
    jobs: PyTree,
    name_job: Callable[[int], str],
    root_of: Callable[[Equations, PyTree], PyTree],
) -> Prepared:
    """Each block, once it has seen the data.

    A block may read other blocks' parameters, as a quantile of residuals does. It is then fixed
    while the others are solved, and is tuned at their root.
    """
    blocks = blocks_of(equations)
    if not blocks:
        return _prepare_block(equations, start, Reader(start, jobs, name_job))
    waiting = [name for name, block in blocks.items() if _looks_at_data(block)]
    if not waiting:
        return Prepared(equations, start)
    if not isinstance(start, dict) or not set(waiting) <= set(start):
        raise SpecificationError(f"theta must be a dict with the stack's keys: {listing(blocks)}.")

    ready = dict(blocks)
    start = start.copy()
    notes: dict[str, tuple[str, ...]] = {}  # by block, from its latest round
    # Each round settles at least one block, even if each of them reads the one before.
    for rounds_left in reversed(range(len(waiting) + 1)):
        unsettled = []
        for name in waiting:
            reader = Reader(start, jobs, name_job)
            try:
                prepared = _prepare_block(blocks[name], start[name], reader)
            except DataError:
                # What it read at this θ may be sound at the other blocks' root.
                if not (reader.used_theta and rounds_left):
                    raise
            else:
                ready[name] = prepared.equations
                start[name] = prepared.start
                notes[name] = prepared.notes
            if reader.used_theta:
                unsettled.append(name)
        waiting = unsettled
        if not waiting or not rounds_left:
            break
        fixed = {name: _fixed_at(start[name]) for name in waiting}
        start = root_of(stack(**ready | fixed), start)
    distinct_notes = dict.fromkeys(note for of_block in notes.values() for note in of_block)
    return Prepared(stack(**ready), start, tuple(distinct_notes))


def traceable(equations: Equations) -> Equations:
    """Equations that read the same data, and can be traced before `prepare` has seen any."""
    if blocks := blocks_of(equations):
        return stack(**{name: traceable(block) for name, block in blocks.items()})
    if isinstance(equations, Block) and equations.stand_in is not None:
        return equations.stand_in
    return equations


def _looks_at_data(block: Equations) -> bool:
    return type(block) is LagEquations or (isinstance(block, Block) and block.prepare is not None)


def _prepare_block(block: Equations, start: PyTree, reader: Reader) -> Prepared:
    """`start` is the block's part of θ. It gives way to the block's choice, if that fits it."""
    unchanged = Prepared(block, start)
    if type(block) is LagEquations:  # a subclass may mean something else by its keys
        _check_pairs(reader)
    if not isinstance(block, Block) or block.prepare is None:
        return unchanged
    try:
        prepared = block.prepare(reader)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        return unchanged  # tracing meets the same fault, and explains it
    if prepared is None:
        return unchanged
    fits = isinstance(start, np.ndarray) and start.size == prepared.start.size
    return prepared._replace(start=prepared.start.reshape(start.shape) if fits else start)


def _check_pairs(reader: Reader) -> None:
    check_decision("a", reader)
    for key in {"p", "q"}.intersection(reader.jobs):
        values = reader.values(key)
        if (bad := np.argwhere(~((values > 0) & (values < 1)))).size:
            raise DataError(
                f"The known probability '{key}' must lie strictly between 0 and 1, but is "
                f"{values[tuple(bad[0])]:g} for {reader.name_job(int(bad[0, 0]))}."
            )


def _fixed_at(values: PyTree) -> Block:
    """A block whose root is `values`."""
    return Block(lambda part, theta, job: jax.tree.map(lambda a, b: a - b, part, values))
