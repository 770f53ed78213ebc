"""How the engine's programs are compiled."""

from collections.abc import Callable
from typing import Any

import jax


def compiled(static: int) -> Callable[[Callable[..., Any]], Any]:
    """`jit`, with the first `static` arguments static."""
    return lambda function: jax.jit(function, static_argnums=tuple(range(static)))
