"""The package's errors and its warning, with what is needed to issue them.

In order: the classes, issuing and silencing warnings, phrases for messages, and checks of simple
arguments and optional packages.

A message says what happened, the likely cause and what to change. It spells a keyword as
`name=`, in backticks, which the command line rewrites to `--name`.
"""

import contextlib
import difflib
import importlib
import inspect
import sys
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextvars import ContextVar
from numbers import Integral, Real
from pathlib import Path
from types import FrameType, ModuleType
from typing import TYPE_CHECKING

from seqbias_jax._types import PyTree

if TYPE_CHECKING:
    import pandas as pd

_MOST_CHOICES = 12  # that a message lists
_SLIP_LIKENESS = 0.8  # above difflib's usual 0.6, at which a different word may pass for a slip

# A warning skips the stack frames in these files. A context manager that decorates one of our
# functions adds a frame in contextlib.
_INSIDE = (str(Path(__file__).parent), contextlib.__file__)
# The list that `collected_warnings` is filling, if any.
_collected: ContextVar[list[str] | None] = ContextVar("seqbias_jax_warnings", default=None)
# Inside `silently`, the warning filters that were in force when it began.
_earlier: ContextVar[tuple[object, ...] | None] = ContextVar("seqbias_jax_silence", default=None)


class SeqbiasError(Exception):
    """The root of every error that the package raises on purpose.

    Its subclasses are `DataError`, `SpecificationError` and `ConvergenceError`.
    """


class DataError(SeqbiasError, ValueError):
    """The data cannot answer the question as they stand. It is also a `ValueError`."""


class SpecificationError(SeqbiasError, ValueError):
    """An argument, a formula or an estimating function is at fault. It is also a `ValueError`."""


class ConvergenceError(SeqbiasError):
    """The equations have no root that the solver could find and confirm.

    Attributes:
        theta: After a search by `solve`, Newton's last iterate, in the structure of the start.
            Otherwise None.
        history: After such a search, a DataFrame with a row for each step. It has
            `largest_residual`, and a column for each parameter that was being sought. Otherwise
            None.
    """

    theta: PyTree = None
    history: "pd.DataFrame | None" = None


class SeqbiasWarning(UserWarning):
    """A result was returned, with a reason to read it carefully. A fit's summary repeats it."""


# Issuing and silencing warnings.


def warn(message: str) -> None:
    """Issue a `SeqbiasWarning` that points at the user's own line."""
    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    if is_silent():
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_INSIDE):
        level += 1
        frame = frame.f_back
    warnings.warn(message, SeqbiasWarning, stacklevel=level)


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Inside, this thread's warnings are put in a list, and not issued."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


@contextlib.contextmanager
def silently() -> Iterator[None]:
    """Inside, this thread issues no `SeqbiasWarning`. Results still record theirs.

    The `warnings` module's filters would not do. They belong to the whole process, so changing them
    on one thread silences the others, and two threads can restore them out of order.
    """
    token = _earlier.set(tuple(warnings.filters))
    try:
        yield
    finally:
        _earlier.reset(token)


def is_silent() -> bool:
    """Whether this is inside `silently`, with no filter added since to record or raise warnings."""
    if (earlier := _earlier.get()) is None:
        return False
    added = [rule for rule in warnings.filters if not any(rule is old for old in earlier)]
    return not any(action != "ignore" and _covers_ours(kind) for action, _, kind, *_ in added)


def _covers_ours(category: type[Warning] | tuple[type[Warning], ...]) -> bool:
    return issubclass(SeqbiasWarning, category)


# Phrases for messages.


def listing(items: Iterable[object], most: int = 6) -> str:
    """Quote the first few items and count the rest."""
    quoted = [f"'{item}'" for item in items]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence, with a leading space, that offers the nearest known name or lists them."""
    names = {str(item).casefold(): str(item) for item in known}
    nearest = difflib.get_close_matches(str(name).casefold(), names, n=1)
    if nearest:
        return f" Did you mean '{names[nearest[0]]}'?"
    return f" Choose from {listing(names.values(), _MOST_CHOICES)}." if names else ""


def misspelling(name: object, known: Collection[str]) -> str:
    """A sentence, with a leading space, if `name` is a slip for a known one and no other word."""
    names = {item.casefold(): item for item in known}
    nearest = difflib.get_close_matches(str(name).casefold(), names, n=1, cutoff=_SLIP_LIKENESS)
    return f" Did you mean '{names[nearest[0]]}'?" if nearest else ""


# Checks of arguments and of optional packages.


def whole_number(name: str, value: object, least: int) -> int:
    """The keyword `name`'s value, if it is an integer from `least` up. True is not one."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise SpecificationError(
            f"`{name}=` must be a whole number from {least} up, not {value!r}."
        )
    return int(value)


def fraction(name: str, value: object) -> float:
    """The keyword `name`'s value, if it lies strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise SpecificationError(f"`{name}=` must lie strictly between 0 and 1, not {value!r}.")
    return float(value)


def choice(name: str, value: object, known: Collection[str]) -> str:
    """The keyword `name`'s value, if it is one of the `known` words."""
    if not isinstance(value, str) or value not in known:
        hint = misspelling(value, known) or f" Choose from {listing(known, _MOST_CHOICES)}."
        raise SpecificationError(f"`{name}=` cannot be {value!r}.{hint}")
    return value


def can_take(function: Callable[..., object], count: int) -> bool:
    """Whether a user's function can be called with this many arguments, by position."""
    try:
        inspect.signature(function).bind(*[None] * count)
    except TypeError:
        return False
    return True


def require(module: str, *, extra: str, package: str, purpose: str) -> ModuleType:
    """Import `module`, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise SeqbiasError(
            f"{purpose} needs the '{extra}' extra. Install it with: pip install {package} "
            f'(or, in a clone of seqbias_jax: pip install ".[{extra}]")'
        ) from error
