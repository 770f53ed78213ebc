"""Checks on simple arguments, with one wording."""

import difflib
import inspect
from collections.abc import Callable, Collection
from numbers import Integral, Real

from seqbias_jax._errors import SpecificationError, listing

_MOST_CHOICES = 12  # that a message lists
_SLIP_LIKENESS = 0.8  # above difflib's usual 0.6, at which a different word may pass for a slip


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


def misspelling(name: object, known: Collection[str]) -> str:
    """A sentence, with a leading space, if `name` is a slip for a known one and no other word."""
    names = {item.casefold(): item for item in known}
    nearest = difflib.get_close_matches(str(name).casefold(), names, n=1, cutoff=_SLIP_LIKENESS)
    return f" Did you mean '{names[nearest[0]]}'?" if nearest else ""
