"""Values that several fits share, each made once."""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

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
