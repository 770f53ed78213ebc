"""The causal model of a service system: four structural functions and a summary of the history."""

import dataclasses
import inspect
import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias, dataclass_transform

import jax
import numpy as np
from jax.typing import ArrayLike

from seqbias_jax._errors import SpecificationError
from seqbias_jax._types import PyTree
from seqbias_jax.simulation._noise import Noise

# A job's covariates or outcomes. A system gets JAX scalars, and may give any numbers. A dict's
# value type must match exactly, so a narrower one would refuse some subclass's own annotations.
ByColumn: TypeAlias = dict[str, Any]


class Clock(NamedTuple):
    """What a system's `arrival` and `covariates` may know, and `decision` and `outcome` may not.

    Attributes:
        k: The number of the job being made, from 1.
        time: The latest arrival time. In `arrival` it is the previous job's, or 0 at first, and
            after that it is this job's.
        state: A summary of the history that may use times, from `System.start_clock` and
            `System.update_clock`.
    """

    # A system reads these two as JAX scalars, but a clock made by hand may hold Python's numbers.
    k: Any
    time: Any
    state: PyTree


@dataclass_transform(frozen_default=True, kw_only_default=True)
@dataclasses.dataclass(frozen=True)
class System:
    """A service system. Subclass it, and write the functions for one job with `jax.numpy`.

    A subclass must define `arrival` and `decision`. For each job the simulator calls `arrival`,
    `covariates`, `decision` and `outcome`, in that order, and then `update_clock` and `update`.

    A subclass's annotated attributes are keyword parameters of an immutable object. Those that are
    floats or arrays can change without compiling again, so Python's `if` cannot test them. Any
    other must be hashable. The attributes below are set on the class, with no annotation.

    Attributes:
        panel_column: The name of the table's column for the panel, "panel" by default.
        order_column: That for the job's number, "k" by default.
        time_column: That for the arrival time, "arrival" by default.
        decision_column: That for the decision, "decision" by default.
        categories: A dict of lists of labels, for the covariates and outcomes whose values are
            codes from 0, such as `{"kind": ["minor", "major"]}`.
        max_jobs: The most jobs in a panel, 10,000 by default. A longer one is an error, so that a
            system that never closes cannot fill the memory.

    Example:
        >>> import jax.numpy as jnp
        >>> from seqbias_jax.simulation import System, simulate
        >>> class Coin(System):
        ...     effect: float = 0.1
        ...     def start(self, noise):
        ...         return 0
        ...     def arrival(self, clock, state, noise):
        ...         return jnp.where(clock.k <= 20, clock.k, jnp.inf)
        ...     def decision(self, x, state, noise):
        ...         return noise.bernoulli(0.5 + self.effect * state)
        ...     def update(self, state, x, a, y):
        ...         return a
        >>> Coin(effect=0.2)
        Coin(effect=0.2)
        >>> len(simulate(Coin(), panels=2, seed=0))
        40
    """

    panel_column: ClassVar[str] = "panel"
    order_column: ClassVar[str] = "k"
    time_column: ClassVar[str] = "arrival"
    decision_column: ClassVar[str] = "decision"
    categories: ClassVar[Mapping[str, Sequence[str]]] = {}
    max_jobs: ClassVar[int] = 10_000

    def __init_subclass__(cls) -> None:
        # A dataclass would ignore a new default that is given without an annotation.
        inherited = {f.name: f.type for f in dataclasses.fields(cls) if f.name in vars(cls)}
        if inherited:
            cls.__annotations__ = inherited | inspect.get_annotations(cls)
        dataclasses.dataclass(frozen=True, kw_only=True)(cls)

    def start(self, noise: Noise) -> PyTree:
        """The state before the first job.

        Args:
            noise: A `Noise`. A draw made here is shared by the panel, and is in no column.

        Returns:
            Any pytree of numbers and arrays. The default is empty.
        """
        return ()

    def arrival(self, clock: Clock, state: PyTree, noise: Noise) -> ArrayLike:
        """T_k, the time at which job k arrives.

        Args:
            clock: A `Clock`, whose `time` is the previous job's, or 0 at first.
            state: The summary of the earlier jobs, from `start` and `update`.
            noise: A `Noise`, for this job's draws.

        Returns:
            A number later than `clock.time`, or infinity to end the panel.

        Raises:
            SpecificationError: If the subclass does not define it.
        """
        raise SpecificationError(
            f"{type(self).__name__} has no arrivals. Define arrival(self, clock, state, noise)."
        )

    def covariates(self, clock: Clock, state: PyTree, noise: Noise) -> ByColumn:
        """X_k, what is known of job k before its decision.

        Args:
            clock: A `Clock`, whose `time` is this job's.
            state: The summary of the earlier jobs, from `start` and `update`.
            noise: A `Noise`, for this job's draws.

        Returns:
            A dict of single numbers, by column name. The default is empty.
        """
        return {}

    def decision(self, x: ByColumn, state: PyTree, noise: Noise) -> ArrayLike:
        """A_k, the decision on job k.

        Args:
            x: This job's covariates, as a dict.
            state: The summary of the earlier jobs, from `start` and `update`.
            noise: A `Noise`, for this job's draws.

        Returns:
            0 or 1, and not a probability. `noise.bernoulli` draws one from the other.

        Raises:
            SpecificationError: If the subclass does not define it.
        """
        raise SpecificationError(
            f"{type(self).__name__} makes no decision. Define decision(self, x, state, noise)."
        )

    def outcome(self, x: ByColumn, a: jax.Array, state: PyTree, noise: Noise) -> ByColumn:
        """Y_k, what follows job k's decision.

        Args:
            x: This job's covariates, as a dict.
            a: Its decision, 0 or 1.
            state: The summary of the earlier jobs, from `start` and `update`.
            noise: A `Noise`, for this job's draws.

        Returns:
            A dict of single numbers, by column name. The default is empty.
        """
        return {}

    def update(self, state: PyTree, x: ByColumn, a: jax.Array, y: ByColumn) -> PyTree:
        """The state after a job. It gets no clock, so a time reaches it only as a covariate.

        Args:
            state: The state before this job.
            x: This job's covariates, as a dict.
            a: Its decision, 0 or 1.
            y: Its outcomes, as a dict.

        Returns:
            A pytree with the keys and shapes that `start` gave. The default is `state`, unchanged.
        """
        return state

    def start_clock(self, noise: Noise) -> PyTree:
        """`clock.state` before the first job. It is a summary that may use times, such as a queue.

        Args:
            noise: A `Noise`. A draw made here is shared by the panel.

        Returns:
            Any pytree of numbers and arrays. The default is empty.
        """
        return ()

    def update_clock(self, clock: Clock, x: ByColumn, a: jax.Array, y: ByColumn) -> PyTree:
        """`clock.state` after a job.

        Args:
            clock: A `Clock`, whose `time` is this job's and whose `state` is from before it.
            x: This job's covariates, as a dict.
            a: Its decision, 0 or 1.
            y: Its outcomes, as a dict.

        Returns:
            A pytree with the keys and shapes that `start_clock` gave. The default is `clock.state`,
            unchanged.
        """
        return clock.state


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SystemPytree:
    """A system as an argument of compiled code, which is keyed on `kind` and `fixed`."""

    traced: dict[str, np.ndarray]  # the parameters that are floats or arrays
    kind: type[System] = dataclasses.field(metadata={"static": True})
    # The other parameters, as (name, value).
    fixed: tuple[tuple[str, Hashable], ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, system: System) -> Self:
        traced = {}
        fixed = []
        declared_floats = {f.name for f in dataclasses.fields(system) if f.type in (float, "float")}
        for name, value in vars(system).items():
            # `effect=1` means 1.0, and should share the program of `effect=0.5`.
            stands_for_float = isinstance(value, numbers.Integral) and name in declared_floats
            if stands_for_float or isinstance(value, float | np.floating):
                traced[name] = np.asarray(value, np.float64)
            elif isinstance(value, np.ndarray | jax.Array):
                traced[name] = np.asarray(value, np.float64 if value.dtype.kind == "f" else None)
            else:
                _check_hashable(system, name, value)
                fixed.append((name, value))
        return cls(traced, type(system), tuple(fixed))

    def system(self) -> System:
        # Not through __init__: a subclass's checks cannot run on traced values.
        system = object.__new__(self.kind)
        vars(system).update(self.fixed, **self.traced)
        return system


def _check_hashable(system: System, name: str, value: object) -> None:
    try:
        hash(value)
    except TypeError:
        raise SpecificationError(
            f"The parameter '{name}' of {type(system).__name__} is a {type(value).__name__}, "
            "which could change after the system is compiled. Use a number, a tuple or a NumPy "
            "array."
        ) from None
