"""Running many fits three at a time, so that one's host work overlaps the others' passes."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

from seqbias_jax.analysis.lag._spec import Spec
from seqbias_jax.design._jobs import Jobs
from seqbias_jax.engine._placement import Placement

S = TypeVar("S")
T = TypeVar("T")

_MOST_JOBS = 10**6  # beyond this, further designs take too much memory


def overlapped(fit: Callable[[S], T], items: Sequence[S], spec: Spec, jobs: Jobs) -> Iterator[T]:
    """`map`. The first runs alone, since it builds and compiles what the others share."""
    # Devices and processes must exchange in one order, and a default device is thread-local.
    plain = spec.placement == Placement() and jax.config.values["jax_default_device"] is None
    alone = 1 if plain and len(jobs) < _MOST_JOBS else len(items)
    yield from map(fit, items[:alone])
    pool = ThreadPoolExecutor(3)
    try:
        yield from pool.map(fit, items[alone:])
    finally:
        pool.shutdown(cancel_futures=True)
