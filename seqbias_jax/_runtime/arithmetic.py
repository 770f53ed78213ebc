"""The JAX settings under which the simulator and the network are written."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax


@contextmanager
def numpy_arithmetic() -> Iterator[None]:
    """Float64, and NumPy's broadcasting and mixing of types, on this thread and for now."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield
