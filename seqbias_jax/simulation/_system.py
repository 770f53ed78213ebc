"""The causal model of a service system: four structural functions and a summary of the history."""

import dataclasses
import inspect
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, dataclass_transform

import jax
import numpy as np

from seqbias_jax._errors import SpecificationError
from seqbias_jax.simulation._noise import Noise

Values = dict[str, Any]


class Clock(NamedTuple):
    """What `arrival` and `covariates` may know, and `decision` and `outcome` may not."""

    k: Any
    """The number of the job being made, from 1."""
    time: Any
    """The latest arrival time: the previous job's in `arrival` (0 at first), then this job's."""
    state: Any
    """A summary of the history that may use times, from `start_clock` and `update_clock`."""


@dataclass_transform(frozen_default=True, kw_only_default=True)
@dataclasses.dataclass(frozen=True)
class System:
    """A service system. Subclass it, and write the functions for one job with `jax.numpy`.

    Annotated attributes are keyword parameters of an immutable object. Those that are floats or
    arrays can change without compiling again, so Python's `if` cannot test them.

    >>> class Coin(System):
    ...     effect: float = 0.1
    ...     def start(self, noise):
    ...         return 0
    ...     def arrival(self, clock, state, noise):
    ...         return jax.numpy.where(clock.k <= 20, clock.k, jax.numpy.inf)
    ...     def decision(self, x, state, noise):
    ...         return noise.bernoulli(0.5 + self.effect * state)
    ...     def update(self, state, x, a, y):
    ...         return a
    >>> Coin(effect=0.2)
    Coin(effect=0.2)
    """

    panel_column: ClassVar[str] = "panel"
    order_column: ClassVar[str] = "k"
    time_column: ClassVar[str] = "arrival"
    decision_column: ClassVar[str] = "decision"
    categories: ClassVar[Mapping[str, Sequence[str]]] = {}
    """Labels for the columns whose values are codes from 0."""
    max_jobs: ClassVar[int] = 10_000
    """A longer panel is an error, so that a system that never closes cannot fill the memory."""

    def __init_subclass__(cls) -> None:
        # A dataclass would ignore a new default that is given without an annotation.
        inherited = {f.name: f.type for f in dataclasses.fields(cls) if f.name in vars(cls)}
        if inherited:
            cls.__annotations__ = inherited | inspect.get_annotations(cls)
        dataclasses.dataclass(frozen=True, kw_only=True)(cls)

    def start(self, noise: Noise) -> Any:
        """The state before the first job: any pytree. A draw made here is shared by the panel."""
        return ()

    def arrival(self, clock: Clock, state: Any, noise: Noise) -> Any:
        """T_k, later than `clock.time`; infinity ends the panel."""
        raise SpecificationError(
            f"{type(self).__name__} has no arrivals. Define arrival(self, clock, state, noise)."
        )

    def covariates(self, clock: Clock, state: Any, noise: Noise) -> Values:
        """X_k, as numbers by column name."""
        return {}

    def decision(self, x: Values, state: Any, noise: Noise) -> Any:
        """A_k, 0 or 1."""
        raise SpecificationError(
            f"{type(self).__name__} makes no decision. Define decision(self, x, state, noise)."
        )

    def outcome(self, x: Values, a: Any, state: Any, noise: Noise) -> Values:
        """Y_k, as numbers by column name."""
        return {}

    def update(self, state: Any, x: Values, a: Any, y: Values) -> Any:
        """The state after a job. It gets no time, so none can reach a decision or an outcome."""
        return state

    def start_clock(self, noise: Noise) -> Any:
        """`clock.state` before the first job."""
        return ()

    def update_clock(self, clock: Clock, x: Values, a: Any, y: Values) -> Any:
        """`clock.state` after the job that arrived at `clock.time`."""
        return clock.state


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Parameters:
    """A system as a pytree: compiled code is keyed on its class and its other parameters."""

    traced: Values
    kind: type[System] = dataclasses.field(metadata={"static": True})
    fixed: tuple[tuple[str, Any], ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, system: System) -> "Parameters":
        traced, fixed = {}, []
        annotations = {field.name: field.type for field in dataclasses.fields(system)}
        for name, value in vars(system).items():
            whole = isinstance(value, numbers.Integral) and annotations.get(name) in (
                float,
                "float",
            )
            if whole or isinstance(value, float | np.floating):
                traced[name] = np.asarray(value, np.float64)
            elif isinstance(value, np.ndarray | jax.Array):
                traced[name] = np.asarray(value, np.float64 if value.dtype.kind == "f" else None)
            else:
                try:
                    hash(value)
                except TypeError:
                    raise SpecificationError(
                        f"The parameter '{name}' of {type(system).__name__} is a "
                        f"{type(value).__name__}, which could change after the system is compiled. "
                        "Use a number, a tuple or a NumPy array."
                    ) from None
                fixed.append((name, value))
        return cls(traced, type(system), tuple(fixed))

    def system(self) -> System:
        # Not through __init__: a subclass's checks cannot run on traced values.
        system = object.__new__(self.kind)
        vars(system).update(self.fixed, **self.traced)
        return system
