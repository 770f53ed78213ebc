"""Putting rows where the work will run: on devices, in blocks, across processes."""

import math
import pickle
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cache
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from seqbias_jax._errors import SeqbiasError, SpecificationError
from seqbias_jax._runtime.processes import gather, in_step
from seqbias_jax._types import Devices
from seqbias_jax.engine._passes._rows import Rows
from seqbias_jax.engine._passes._sample import AXIS, OnHost, Part, Sharded

_WITH_FLOAT64 = ("cpu", "gpu", "cuda", "rocm")  # any other platform is tried first
_LEAST_EXCHANGE = 4**6  # bytes

T = TypeVar("T")


@dataclass(frozen=True)
class Placement:
    """Where the user asked for the work to run."""

    devices: tuple[jax.Device, ...] = ()  # none means JAX's default device
    memory: int | None = None  # bytes of data that a device may hold
    distributed: bool = False  # whether other processes hold the rest of the rows

    @classmethod
    def of(
        cls, devices: Devices | None, memory: float | None, distributed: bool = False
    ) -> "Placement":
        """Check the user's `devices=`, `device_memory=` and `distributed=`."""
        chosen: Sequence[jax.Device]
        if devices is None:
            chosen = ()
        elif isinstance(devices, str | int):
            present = jax.local_devices()
            if devices != "all" and devices not in range(1, len(present) + 1):
                raise SpecificationError(
                    f"`devices=` is {devices!r}, but this process has {len(present)}. Give 'all', "
                    "a number up to that, or a list of JAX devices."
                )
            chosen = present if isinstance(devices, str) else present[:devices]
        else:
            chosen = devices
        if memory is not None and not (isinstance(memory, int | float) and 0 < memory < np.inf):
            raise SpecificationError("`device_memory=` must be a positive number of bytes.")
        if distributed and not jax.distributed.is_initialized():
            raise SpecificationError(
                "`distributed=` needs jax.distributed.initialize() to have run in every process."
            )
        return cls(tuple(chosen), None if memory is None else int(memory), distributed)

    @property
    def mesh(self) -> Mesh | None:
        return Mesh(np.array(self.devices), (AXIS,)) if len(self.devices) > 1 else None

    @property
    def platform(self) -> str:
        """The platform of the device in use, which need not be the default backend's."""
        return (self.devices or [default_device()])[0].platform

    @property
    def is_default(self) -> bool:
        """Whether nothing was asked for, here or through `jax.default_device`."""
        return self == Placement() and _chosen_device() is None

    @property
    def in_memory(self) -> bool:
        """Whether rows that are not streamed stay in NumPy's arrays, which XLA can read too."""
        chosen = self.devices or _chosen_device()
        return not chosen and self.platform == "cpu"

    def gather(self, value: T) -> list[T]:
        """Every process's value, in process order."""
        return gather(value, _exchange) if self.distributed else [value]

    def in_step(self) -> AbstractContextManager[None]:
        """The context for the host's work on the data. It keeps distributed processes in step."""
        return in_step(_exchange if self.distributed else None)

    def streams(self, buckets: Sequence[Rows]) -> bool:
        """Whether the rows are too many for the devices, and so are sent anew for each pass."""
        return self.memory is not None and sum(map(_bytes, buckets)) > self.memory * self._shards

    def place(self, buckets: Sequence[Rows]) -> tuple[Part, ...] | OnHost:
        """The `parts` of a `Sample`."""
        for device in self.devices or [default_device()]:
            _check_float64(device)
        if self.streams(buckets):
            return OnHost(lambda: self._blocks(buckets), self.gather)
        if self.in_memory:
            return OnHost(lambda: iter(buckets), self.gather)
        parts = tuple(self._put(rows, 0, int(rows.stop), len(rows.unit)) for rows in buckets)
        return OnHost(lambda: iter(parts), self.gather) if self.distributed else parts

    def on_each_device(self, arrays: T) -> T:
        """A whole copy of `arrays` on every device in use."""
        where = self.devices[0] if self.devices else None
        with jax.enable_x64(True):
            return jax.device_put(
                arrays, where if self.mesh is None else NamedSharding(self.mesh, PartitionSpec())
            )

    @property
    def _shards(self) -> int:
        return max(1, len(self.devices))

    def _blocks(self, buckets: Sequence[Rows]) -> Iterator[Part]:
        assert self.memory is not None
        for rows in buckets:
            per_row = _bytes(rows) // len(rows.unit)
            # Half the budget: the last block may still be alive while the next one arrives.
            slots = min(self.memory // (2 * per_row) * self._shards, len(rows.unit))
            if slots < 1:
                raise SpecificationError(
                    f"`device_memory=` is too small for two rows of {per_row:,} bytes. Raise it."
                )
            for start in range(0, int(rows.stop), slots):
                yield self._put(rows, start, min(start + slots, int(rows.stop)), slots)

    def _put(self, rows: Rows, start: int, stop: int, slots: int) -> Part:
        """Rows `start` to `stop`, shared evenly among the devices, in `slots` slots in all."""
        size = math.ceil(slots / self._shards)
        edges = np.linspace(start, stop, self._shards + 1).round().astype(int)
        with jax.enable_x64(True):
            pieces = [
                jax.device_put(_cut(rows, edges[i], edges[i + 1], size), device)
                for i, device in enumerate(self.devices or [None])
            ]
            if self.mesh is None:
                return pieces[0]
            sharding = NamedSharding(self.mesh, PartitionSpec(AXIS))

            def joined(*arrays: jax.Array) -> jax.Array:
                shards = [array if array.ndim else array[None] for array in arrays]
                shape = (sum(map(len, shards)), *shards[0].shape[1:])
                return jax.make_array_from_single_device_arrays(shape, sharding, shards)

            return Sharded(jax.tree.map(joined, *pieces), self.mesh)


def _chosen_device() -> "jax.Device | str | None":
    """What `jax.default_device` has set in this thread: a device, a platform's name or None."""
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def default_device() -> jax.Device:
    """Where JAX puts work in this thread."""
    chosen = _chosen_device()
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def _check_float64(device: jax.Device) -> None:
    if device.platform not in _WITH_FLOAT64 and not _computes_in_float64(device):
        raise SpecificationError(
            f"The device {device} cannot compute in float64, which the standard errors need. Use "
            'the CPU: pass `devices=` jax.devices("cpu"), or set JAX_PLATFORMS=cpu.'
        )


@cache
def _computes_in_float64(device: jax.Device) -> bool:
    # This matrix is singular in float32, which has only 24 bits.
    nearly_singular = np.array([[1, 1], [1, 1 + 2.0**-40]])
    try:
        with jax.enable_x64(True):
            inverse = np.asarray(jnp.linalg.inv(jax.device_put(nearly_singular, device)))
    except (RuntimeError, TypeError):
        return False
    return bool(np.isclose(inverse[1, 1], 2.0**40))


def _bytes(rows: Rows) -> int:
    return sum(leaf.nbytes for leaf in jax.tree.leaves((rows.data, rows.unit)))


def _cut(rows: Rows, start: int, stop: int, size: int) -> Rows:
    """A view of `size` slots that holds rows `start` to `stop`."""
    first_slot = min(start, len(rows.unit) - size)
    data, unit = jax.tree.map(lambda x: x[first_slot : first_slot + size], (rows.data, rows.unit))
    ends = np.int64(start - first_slot), np.int64(stop - first_slot)
    return Rows(data, unit, *ends, min(rows.chunk, size), rows.platform)


def _exchange(value: T) -> list[T]:
    """Send a value to every process, and get all of theirs."""
    from jax.experimental.multihost_utils import process_allgather

    payload = np.frombuffer(pickle.dumps(value), np.uint8)
    try:
        with jax.enable_x64(True):
            sizes = np.ravel(process_allgather(np.array([len(payload)])))
            # Lengths are powers of 4, so that the exchange compiles only a few times.
            length = max(_LEAST_EXCHANGE, 4 ** math.ceil(int(sizes.max()).bit_length() / 2))
            everyone = process_allgather(np.pad(payload, (0, length - len(payload))))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise SeqbiasError(
            "Lost contact with another process of this distributed fit. It has probably died or "
            f"raised an error; see its output. ({str(error).splitlines()[0]})"
        ) from error
    return [pickle.loads(row[:size].tobytes()) for row, size in zip(everyone, sizes, strict=True)]
