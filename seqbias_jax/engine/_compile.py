"""How the engine's programs are compiled, and kept from piling up."""

import contextlib
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

_CHECK_EVERY = 16  # new programs
_FULL = 0.6
_new_programs = 0


def compiled(static: int) -> Callable[[Callable[..., Any]], Any]:
    """`jit`, with the first `static` arguments static."""

    def decorate(function: Callable[..., Any]) -> Any:
        @functools.wraps(function)
        def counted(*arguments: Any) -> Any:
            global _new_programs
            _new_programs += 1
            return function(*arguments)

        return jax.jit(counted, static_argnums=tuple(range(static)))

    return decorate


def make_room() -> None:
    """Drop JAX's compiled programs before they use up the process's memory maps.

    Each model shape takes hundreds. Linux allows 65,530 by default, and XLA crashes beyond that.
    """
    global _new_programs
    if _new_programs >= _CHECK_EVERY:
        _new_programs = 0
        with contextlib.suppress(OSError):
            used = Path("/proc/self/maps").read_bytes().count(b"\n")
            if used > _FULL * int(Path("/proc/sys/vm/max_map_count").read_text()):
                jax.clear_caches()
