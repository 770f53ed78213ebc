"""Names for the types that many subpackages pass to each other. Importing this loads no library."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias

if TYPE_CHECKING:
    import jax
    import numpy as np

    # For code that runs both on the host, with NumPy's arrays, and in a program, with JAX's.
    Array: TypeAlias = jax.Array | np.ndarray
else:
    Array = object  # it is used only in annotations, and so need not load JAX

# Arrays in a structure that the user chose, such as their θ or their job. Nothing more is known
# of it, so this is the one alias of `Any`. A structure of our own has a type of its own.
PyTree: TypeAlias = Any

# θ, or its equations, by the name of each block. A block that a user adds may be any pytree.
NamedBlocks: TypeAlias = dict[str, PyTree]

Correction: TypeAlias = Literal["bell-mccaffrey", "mancl-derouen", "fay-graubard", "jackknife"]
Missing: TypeAlias = Literal["drop", "raise"]

# What `functions=` takes: the user's own, by the name that formulas call.
UserFunctions: TypeAlias = Mapping[str, Callable[..., object]]

# What `devices=` takes: every device, the first few, or these.
Devices: TypeAlias = Literal["all"] | int | Sequence["jax.Device"]

# One column's name, or several. An expression may stand for a column.
ColumnNames: TypeAlias = str | Sequence[str]


class TableLike(Protocol):
    """A pandas or Polars frame, or an Arrow table. None of them need be imported to say so."""

    @property
    def columns(self) -> object: ...
