"""Running many fits three at a time, so that one's host work overlaps the others' passes."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from seqbias_jax.analysis.lag._spec import Spec
from seqbias_jax.design._jobs import Jobs

S = TypeVar("S")
T = TypeVar("T")

_MOST_JOBS = 10**6  # beyond this, further designs take too much memory


def overlapped(fit: Callable[[S], T], items: Sequence[S], spec: Spec, jobs: Jobs) -> Iterator[T]:
    """`map`. The first runs alone, since it builds and compiles what the others share."""
    # Devices and processes must exchange in one order, and a default device is thread-local.
    alone = 1 if spec.placement.is_default and len(jobs) < _MOST_JOBS else len(items)
    yield from map(fit, items[:alone])
    pool = ThreadPoolExecutor(3)
    try:
        yield from pool.map(fit, items[alone:])
    finally:
        pool.shutdown(cancel_futures=True)
