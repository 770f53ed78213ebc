"""Pickling that outlives the package's internals.

A pickle holds a public class's name, a format version and plain data: never a private class, a
compiled program or a pandas object. Pickles name `restore` and `rebuild`, so those must stay where
they are. Format 1 holds pandas objects, which few versions of pandas open.
`_stored/upgrades.py` fills in whatever an older pickle lacks.
"""

import importlib
import pickle
from operator import attrgetter, is_
from typing import Any, Self
from weakref import WeakValueDictionary

import numpy as np

from seqbias_jax._errors import SeqbiasError
from seqbias_jax._stored.upgrades import upgraded

FORMAT = 2


class Stored:
    """An immutable object that is stored as its attributes, which are plain data.

    A class that holds records turns them into plain data in `_state`, and back in `_from_state`.
    Whatever can be rebuilt goes in `_cache`, which is not stored.
    """

    _cache: dict[str, Any]

    def __init__(self, **state: object) -> None:
        self.__dict__.update(state, _cache={})

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable")

    def _state(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_cache"}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        restored = object.__new__(cls)  # a subclass's `__init__` takes a user's arguments
        Stored.__init__(restored, **state)
        return restored

    def _caching(self, **items: object) -> Self:
        self._cache.update(items)
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (type(self).__name__, FORMAT, _plain(self._state()))

    def __copy__(self) -> Self:
        return self


class _StandIn:
    """Is pickled in place of a pandas object, and opens as that object."""

    def __init__(self, original: object) -> None:
        self.original = original

    def __reduce__(self) -> tuple[Any, ...]:
        from seqbias_jax._stored.pandas import take_apart

        kind, parts = take_apart(self.original)
        return restore, (kind, FORMAT, _plain(parts))


# A pickler keeps its stand-ins alive, so a table that many results share is stored once.
_stand_ins: WeakValueDictionary[int, _StandIn] = WeakValueDictionary()


def _is_pandas(kind: type) -> bool:
    return any(base.__module__.partition(".")[0] == "pandas" for base in kind.__mro__)


def _plain(value: object) -> object:
    """`value` with a stand-in for each pandas object, at any depth of ordinary containers."""
    if _is_pandas(type(value)):
        return _stand_ins.setdefault(id(value), _StandIn(value))
    if isinstance(value, np.ndarray) and value.dtype == object:
        items = value.ravel().tolist()
    elif isinstance(value, dict):
        items = list(value.items())
    elif isinstance(value, list | tuple | set | frozenset):
        items = list(value)
    else:
        return value
    if set(map(type, items)) <= {str, int, float, bool, type(None)}:
        return value
    replaced: list[Any] = list(map(_plain, items))
    if all(map(is_, replaced, items)):
        return value
    if isinstance(value, np.ndarray):
        return np.fromiter(replaced, object, len(replaced)).reshape(value.shape)
    if isinstance(value, dict):
        return dict(replaced)
    return getattr(value, "_make", type(value))(replaced)


def restore(kind: str, version: int, state: dict[str, Any]) -> object:
    """Open a pickle: of the public class `kind`, or of a pandas object if that is in lower case."""
    if version > FORMAT:
        raise SeqbiasError(
            f"This {kind} was saved in format {version} by a newer seqbias_jax. Upgrade to open it."
        )
    if kind.islower():
        from seqbias_jax._stored.pandas import put_together

        return put_together(kind, state)
    public_class: type[Stored] = getattr(importlib.import_module("seqbias_jax"), kind)
    return public_class._from_state(upgraded(kind, state))


def rebuild(name: str, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> object:
    """Call a public function again, by its name within the package."""
    return attrgetter(name)(importlib.import_module("seqbias_jax"))(*arguments, **keywords)


def packed(code: object) -> bytes | None:
    """The user's functions as bytes, so that the numbers still load where the functions do not."""
    try:
        return pickle.dumps(code)
    except (pickle.PicklingError, AttributeError, TypeError):
        return None


def unpacked(code: bytes | None) -> Any:
    """The reverse of `packed`."""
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
