"""Arithmetic and loops for code that is written once, and either compiled or run by the host."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


class Control(NamedTuple):
    """The loops have the signatures of those in `jax.lax`."""

    xp: Any  # the module of array functions
    while_loop: Callable[..., Any]
    fori_loop: Callable[..., Any]
    cond: Callable[..., Any]


def _while_loop(condition: Callable[[Any], Any], body: Callable[[Any], Any], state: Any) -> Any:
    while condition(state):
        state = body(state)
    return state


def _fori_loop(start: Any, stop: Any, body: Callable[[Any, Any], Any], state: Any) -> Any:
    for i in range(start, stop):
        state = body(i, state)
    return state


def _cond(which: Any, yes: Callable[[Any], Any], no: Callable[[Any], Any], state: Any) -> Any:
    return yes(state) if which else no(state)


COMPILED = Control(jnp, lax.while_loop, lax.fori_loop, lax.cond)
ON_HOST = Control(np, _while_loop, _fori_loop, _cond)


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of the arrays is JAX's, and otherwise NumPy."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np
