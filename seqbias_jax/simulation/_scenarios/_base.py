"""What the built-in systems share."""

import math
import numbers
from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from seqbias_jax._errors import SpecificationError
from seqbias_jax.simulation._system import Clock, System


class Scenario(System):
    """A system that comes with a sound analysis and that analysis's exact answer."""

    effect: float

    # By parameter, the lowest and highest values at which `truth` is exact.
    _ranges: ClassVar[Mapping[str, tuple[float, float]]] = {}

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not isinstance(value, numbers.Real) or not math.isfinite(value):
                raise SpecificationError(f"`{name}=` must be a finite number, not {value!r}.")
            low, high = self._ranges.get(name, (-math.inf, math.inf))
            if not low <= float(value) <= high:
                raise SpecificationError(
                    f"`{name}=` is {value}, but this scenario's true effects hold only from {low} "
                    f"to {high}. Choose a value in that range."
                )

    @property
    def analysis(self) -> dict[str, Any]:
        """Keywords for `lag_effect`, at lag 1."""
        return {
            "panel": self.panel_column,
            "order": self.order_column,
            "decision": self.decision_column,
            **self._models(),
        }

    @property
    def truth(self) -> dict[str, float]:
        """The exact β of `analysis`, by term."""
        return {"Intercept": float(self.effect)}

    def _models(self) -> dict[str, Any]:
        """The keywords of `analysis` that name the outcome and the working models."""
        raise NotImplementedError


def until(closing: float, clock: Clock, gap: jax.Array) -> jax.Array:
    """The next arrival, unless it falls after closing. The first job always comes."""
    time = clock.time + gap
    return jnp.where((time < closing) | (clock.k == 1), time, jnp.inf)
