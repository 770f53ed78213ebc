"""Turning off the package's own warnings for one task.

The `warnings` module's filters belong to the whole process, so changing them on one thread
silences the others, and two threads that restore them out of order leave them changed.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# The filters that were in force when the silence began.
_earlier: ContextVar[tuple[object, ...] | None] = ContextVar("seqbias_jax_silence", default=None)


def is_silent() -> bool:
    """A filter that was added since the silence began, to record or raise warnings, ends it."""
    if (earlier := _earlier.get()) is None:
        return False
    added = [rule for rule in warnings.filters if not any(rule is old for old in earlier)]
    return not any(action != "ignore" and _covers_ours(kind) for action, _, kind, *_ in added)


def _covers_ours(category: type[Warning] | tuple[type[Warning], ...]) -> bool:
    """`SeqbiasWarning` is known by its name, since its module imports this one."""
    return issubclass(UserWarning, category) or "SeqbiasWarning" in str(category)


@contextmanager
def silently() -> Iterator[None]:
    """Inside, this thread issues no `SeqbiasWarning`. Results still record theirs."""
    token = _earlier.set(tuple(warnings.filters))
    try:
        yield
    finally:
        _earlier.reset(token)
