"""Arithmetic and loops for code that is written once, and either compiled or run by the host."""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from seqbias_jax._types import Array

S = TypeVar("S")  # a loop's state


class _WhileLoop(Protocol):
    """`state = body(state)`, for as long as `condition(state)`."""

    def __call__(
        self, condition: Callable[[S], object], body: Callable[[S], S], state: S, /
    ) -> S: ...


class _ForiLoop(Protocol):
    """`state = body(i, state)`, for each i from `start` up to `stop`."""

    def __call__(
        self, start: int | Array, stop: int | Array, body: Callable[[int, S], S], state: S, /
    ) -> S: ...


class _Cond(Protocol):
    """`yes(state)` if `which`, and otherwise `no(state)`."""

    def __call__(
        self, which: object, yes: Callable[[S], S], no: Callable[[S], S], state: S, /
    ) -> S: ...


class Control(NamedTuple):
    """The array functions and loops of a program, or of the host. The loops are as in `jax.lax`.

    Code that takes them must keep to a program's rules even on the host: no `if` on an array's
    value, and a state whose shapes and dtypes never change.
    """

    xp: ModuleType  # `jax.numpy` or NumPy
    while_loop: _WhileLoop
    fori_loop: _ForiLoop
    cond: _Cond


def _while_loop(condition: Callable[[S], object], body: Callable[[S], S], state: S) -> S:
    while condition(state):
        state = body(state)
    return state


def _fori_loop(start: int | Array, stop: int | Array, body: Callable[[int, S], S], state: S) -> S:
    for i in range(start, stop):
        state = body(i, state)
    return state


def _cond(which: object, yes: Callable[[S], S], no: Callable[[S], S], state: S) -> S:
    return yes(state) if which else no(state)


COMPILED = Control(jnp, lax.while_loop, lax.fori_loop, lax.cond)
ON_HOST = Control(np, _while_loop, _fori_loop, _cond)


def namespace(*arrays: object) -> ModuleType:
    """`jax.numpy` if any of the arrays is JAX's, and otherwise NumPy."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np
