"""Agreement between the processes of a distributed fit, each of which holds some of the panels.

Other code asks for a `total`, or whether something holds `everywhere`, and raises errors as it
likes. Outside `in_step` there is one process, and each of these gives back its own argument.
Inside, all processes must ask the same questions in the same order.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from seqbias_jax._errors import SeqbiasError


class _Summable(Protocol):
    """A number, an array or a Counter."""

    def __add__(self, other: Any, /) -> object: ...


_Value = TypeVar("_Value")
_Sum = TypeVar("_Sum", bound=_Summable)
_Item = TypeVar("_Item", bound=Hashable)

# Hands every process the list of all processes' values, in process order.
Exchange = Callable[[object], list[Any]]


class _Failure(NamedTuple):
    """What a process that has raised an error sends in place of its next value."""

    kind: type[Exception]
    message: str

    @classmethod
    def of(cls, error: Exception) -> "_Failure":
        """Any error but a `SeqbiasError` is sent as a `RuntimeError`, which no grid will skip."""
        if isinstance(error, SeqbiasError):
            return cls(type(error), str(error))
        return cls(RuntimeError, f"{type(error).__name__}: {error}")


@dataclass
class _Group:
    """The processes that are in step."""

    exchange: Exchange
    broken: bool = False  # whether the others already know of a failure, or cannot be told


_group: ContextVar[_Group | None] = ContextVar("group", default=None)


@contextmanager
def in_step(exchange: Exchange | None) -> Iterator[None]:
    """Run the body in every process, or alone if None. An error in one is raised in all."""
    group = None if exchange is None else _Group(exchange)
    token = _group.set(group)
    try:
        yield
        gather(None)  # another process may yet fail
    except Exception as error:
        if group is not None and not group.broken:
            group.exchange(_Failure.of(error))
        raise
    finally:
        _group.reset(token)


def gather(value: _Value, exchange: Exchange | None = None) -> list[_Value]:
    """Every process's value, in process order. `exchange` serves outside `in_step`."""
    group = _group.get()
    if group is None and exchange is not None:
        group = _Group(exchange)
    if group is None:
        return [value]
    group.broken = True  # and stays so if the exchange fails, or brings another's failure
    values = group.exchange(value)
    for process, failure in enumerate(values):
        if isinstance(failure, _Failure):
            raise failure.kind(f"In process {process}: {failure.message}")
    group.broken = False
    return values


def several_processes() -> bool:
    return _group.get() is not None


def total(value: _Sum) -> _Sum:
    """The sum over the processes of a number, an array or a Counter."""
    first, *others = gather(value)
    return sum(others, first)


def everywhere(flag: object) -> bool:
    """Whether `flag` is true in every process."""
    return all(gather(flag))


def anywhere(flag: object) -> bool:
    """Whether `flag` is true in some process."""
    return any(gather(flag))


def extremes(values: np.ndarray) -> tuple[float, float]:
    """The least and the greatest value; infinite if there are none."""
    ends = concatenated([[values.min(initial=np.inf), values.max(initial=-np.inf)]])
    return float(ends[:, 0].min()), float(ends[:, 1].max())


def concatenated(values: ArrayLike) -> np.ndarray:
    """Arrays or lists, joined along their first axis."""
    return np.concatenate(gather(values))


def union(items: Iterable[_Item]) -> list[_Item]:
    """This process's items, followed by those that only other processes have."""
    local = list(items)
    if not several_processes():
        return local
    return list(dict.fromkeys(local + [item for part in gather(local) for item in part]))
