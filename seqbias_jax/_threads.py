"""Keeping NumPy's BLAS to one thread while it alternates with XLA.

After each product its idle threads spin for a while, on the cores that XLA then needs.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_lock = threading.Lock()
_holders: list[Any] = []  # the first entry restores the limits


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def quiet_blas() -> Iterator[None]:
    """Also a decorator. The limit is process-wide, so it lasts until the last thread leaves."""
    with _lock:
        _holders.append(None if _holders else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if (limiter := _holders.pop()) is not None:
                limiter.restore_original_limits()
