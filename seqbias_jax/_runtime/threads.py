"""How the host's work uses the cores.

Long arrays are handled in blocks, on several threads. NumPy's BLAS is kept to one: after each
product its idle threads spin for a while, on the cores that XLA then needs.
"""

import os
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_BLOCK = 2**15  # rows; their temporaries stay in the cache, and in memory that is already mapped
_FEWEST_BLOCKS = 8  # that repay the start of threads
_MOST_THREADS = 8  # they share one path to memory, and one interpreter
_FITS_AT_ONCE = 3  # in `overlapped`

_limiting = threading.Lock()  # held by the thread that limits the BLAS


def cores() -> int:
    """How many threads are worth starting."""
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
    return min(len(allowed) or os.cpu_count() or 1, _MOST_THREADS)


def in_blocks(
    function: Callable[[slice], _Result], count: int, ordered: bool = False
) -> list[_Result]:
    """`function` of each block of `count` rows. The blocks do not depend on the machine.

    If `ordered`, each call ends before the next begins. With no rows there is one empty block.
    """
    blocks = _blocks(count, _BLOCK)
    threads = 1 if ordered or len(blocks) < _FEWEST_BLOCKS else cores()
    return list(_mapped(function, blocks, threads))


def in_slow_blocks(function: Callable[[slice], _Result], count: int, size: int) -> list[_Result]:
    """`in_blocks` for work on which a block of `size` rows already repays a thread."""
    blocks = _blocks(count, size)
    return list(_mapped(function, blocks, min(cores(), len(blocks))))


def _blocks(count: int, size: int) -> list[slice]:
    return [slice(first, min(first + size, count)) for first in range(0, count or 1, size)]


def sum_blocks(function: Callable[[slice], Sequence[Any]], count: int) -> list[Any]:
    """The sum of each of `function`'s results."""
    return [sum(each) for each in zip(*in_blocks(function, count), strict=True)]


def overlapped(
    fit: Callable[[_Item], _Result],
    items: Sequence[_Item],
    together: bool,
    first_alone: bool = True,
) -> Iterator[_Result]:
    """`map`. If `together`, a few run at a time, so that one's host work overlaps others' passes.

    The first must run alone if it builds what the others share, and no lock makes them wait for it.
    """
    alone = 1 if first_alone or len(items) == 1 else 0
    yield from map(fit, items[:alone])
    yield from _mapped(fit, items[alone:], _FITS_AT_ONCE if together else 1)


def _mapped(
    function: Callable[[_Item], _Result], items: Sequence[_Item], threads: int
) -> Iterator[_Result]:
    if threads == 1:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(function, items)
    finally:
        pool.shutdown(cancel_futures=True)


@cache
def _blas() -> "ThreadpoolController":
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def quiet_blas() -> Iterator[None]:
    """Keep NumPy's BLAS to one thread, as a context or as a decorator.

    One thread at a time sets the limit, and that same thread lifts it. A limit may be process-wide,
    and yet threadpoolctl lets only the thread that set it change it, until that thread leaves its
    `with`. So calls that overlap the first leave the limit alone.
    """
    with ExitStack() as stack:
        if _limiting.acquire(blocking=False):
            stack.callback(_limiting.release)
            # If other code has set a limit of one, we might restore it after that code lifted it.
            if any(library.num_threads != 1 for library in _blas().lib_controllers):
                stack.enter_context(_blas().limit(limits=1))
        yield


T = TypeVar("T")


class Memory:
    """Values by key. Each is made once, even if several threads ask."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, Any] = {}  # each key has a type of its own
        self._locks: dict[Hashable, threading.Lock] = {}

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        """What `make` gives, or gave when this key was first asked for."""
        with self._locks.setdefault(key, threading.Lock()):
            if key not in self._kept:
                self._kept[key] = make()
            return self._kept[key]

    def forget(self, key: Hashable) -> None:
        self._kept.pop(key, None)
