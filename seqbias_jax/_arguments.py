"""Checks on simple arguments, with one wording."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

from seqbias_jax._errors import SpecificationError, suggestion


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise SpecificationError(
            f"`{name}=` must be a whole number from {least} up, not {value!r}."
        )
    return int(value)


def fraction(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise SpecificationError(f"`{name}=` must lie strictly between 0 and 1, not {value!r}.")
    return float(value)


def choice(name: str, value: Any, known: Collection[str]) -> str:
    if not isinstance(value, str) or value not in known:
        raise SpecificationError(f"`{name}=` cannot be {value!r}.{suggestion(value, known)}")
    return value
