"""The type of an array that may be the host's or a program's. It is apart since it loads JAX."""

from typing import TypeAlias

import jax
import numpy as np

# For code that runs both on the host, with NumPy's arrays, and in a program, with JAX's.
Array: TypeAlias = jax.Array | np.ndarray
