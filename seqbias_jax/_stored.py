"""Pickling that outlives the package's internals.

A pickle holds a public class's name, a format version and plain data: never a private class or
a compiled program. Pickles name `restore` and `rebuild`, so those must stay where they are.
"""

import importlib
import pickle
from operator import attrgetter
from typing import Any, Self

from seqbias_jax._errors import SeqbiasError

FORMAT = 1


class Stored:
    """An immutable object whose attributes are the plain data that it is stored as.

    Whatever can be rebuilt from them goes in `_cache`, which is not stored.
    """

    _cache: dict[str, Any]

    def __init__(self, **state: Any) -> None:
        self.__dict__.update(state, _cache={})

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable")

    def _state(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_cache"}

    def _caching(self, **items: Any) -> Self:
        self._cache.update(items)
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (type(self).__name__, FORMAT, self._state())


def restore(kind: str, version: int, state: dict[str, Any]) -> Any:
    if version > FORMAT:
        raise SeqbiasError(
            f"This {kind} was saved in format {version} by a newer seqbias_jax. Upgrade to open it."
        )
    restored = object.__new__(getattr(importlib.import_module("seqbias_jax"), kind))
    Stored.__init__(restored, **state)
    return restored


def rebuild(name: str, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    """Call a public function again, by its name within the package."""
    return attrgetter(name)(importlib.import_module("seqbias_jax"))(*arguments, **keywords)


def packed(code: Any) -> bytes | None:
    """The user's functions as bytes, so that the numbers still load where the functions do not."""
    try:
        return pickle.dumps(code)
    except (pickle.PicklingError, AttributeError, TypeError):
        return None


def unpacked(code: bytes | None) -> Any:
    problem = SeqbiasError(
        "This needs the functions that the fit was made with, and they did not survive pickling. "
        "Define them at the top level of an importable module, or fit again."
    )
    if code is None:
        raise problem
    try:
        return pickle.loads(code)
    except (AttributeError, ImportError) as error:
        raise problem from error
