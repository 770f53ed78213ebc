"""The package's errors and its warning.

A message says what happened, the likely cause and what to change. It spells a keyword as
`name=`, in backticks, which the command line rewrites to `--name`.
"""

import contextlib
import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import TYPE_CHECKING

from seqbias_jax._silence import is_silent
from seqbias_jax._types import PyTree

if TYPE_CHECKING:
    import pandas as pd

# Where frames are not the user's. Our context managers, as decorators, add one in contextlib.
_INSIDE = (str(Path(__file__).parent), contextlib.__file__)
_collected: ContextVar[list[str] | None] = ContextVar("seqbias_jax_warnings", default=None)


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
    return f" Choose from {listing(names.values(), 12)}." if names else ""
