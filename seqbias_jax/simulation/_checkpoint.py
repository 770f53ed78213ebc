"""A study's finished batches, kept in a JSON file so that a killed study can resume."""

import hashlib
import json
import os
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from seqbias_jax._errors import DataError, SpecificationError
from seqbias_jax._output import write_whole
from seqbias_jax.simulation._runs import BatchResults, RunBatch
from seqbias_jax.simulation._system import System
from seqbias_jax.simulation._tables import simulate

_FORMAT = 1
_SECONDS_BETWEEN_WRITES = 1.0  # each write is of the whole file


class Checkpoint:
    """Results by their batch's place in the study. With no path, they are held only in memory."""

    def __init__(self, path: str | os.PathLike[str] | None, batches: Sequence[RunBatch]) -> None:
        self.path = None if path is None else Path(path).expanduser()
        self._done: dict[str, BatchResults] = {}  # JSON's keys are text
        self._written_at = 0.0
        if self.path is None:
            return
        self._study = _digest(batches)
        if self.path.exists():
            self._done = self._read(self.path)
        self.save()  # an unwritable path should fail now, not after the first batch

    def __contains__(self, place: int) -> bool:
        return str(place) in self._done

    def __getitem__(self, place: int) -> BatchResults:
        return self._done[str(place)]

    def add(self, place: int, results: BatchResults) -> None:
        self._done[str(place)] = results
        if time.monotonic() - self._written_at > _SECONDS_BETWEEN_WRITES:
            self.save()

    def save(self) -> None:
        if self.path is not None:
            content = {"seqbias_checkpoint": _FORMAT, "study": self._study, "batches": self._done}
            write_whole(self.path, json.dumps(content))
            # A write with nothing in it must not put off that of the first batch.
            self._written_at = time.monotonic() if self._done else 0.0

    def _read(self, path: Path) -> dict[str, BatchResults]:
        try:
            content = json.loads(path.read_bytes())
            version, study, done = (content[k] for k in ("seqbias_checkpoint", "study", "batches"))
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise DataError(
                f"'{path}' is not a readable checkpoint, and is left as it is. Choose another "
                "`checkpoint=`."
            ) from error
        if version != _FORMAT:
            raise DataError(f"'{path}' has format {version}, from a newer seqbias_jax. Upgrade.")
        if study != self._study:
            raise SpecificationError(
                f"'{path}' belongs to a study with other systems, estimators, sizes, runs or seed. "
                "Delete it, or choose another `checkpoint=`."
            )
        return dict(done)


def _digest(batches: Sequence[RunBatch]) -> str:
    """A digest of all that decides the results. Any change to it disowns every checkpoint."""
    systems = {id(batch.system): batch.system for batch in batches}
    samples = {key: _sample(system) for key, system in systems.items()}
    parts = [
        [samples[id(b.system)], vars(b.system), b.estimators, b.panels, b.seed, b.alpha, b.runs]
        for b in batches
    ]
    return hashlib.sha256(json.dumps(parts, default=_for_json, sort_keys=True).encode()).hexdigest()


def _sample(system: System) -> str:
    """A few panels stand for the system's code, which may have been edited."""
    # Six digits, so that a difference in the last bits does not make it another study.
    return simulate(system, panels=8, seed=0).to_csv(float_format="%.6g", lineterminator="\n")


def _for_json(item: object) -> object:
    """What stands for an item that JSON cannot hold. It must be the same in the next process."""
    if isinstance(item, Mapping):
        return dict(item)
    if hasattr(item, "tolist"):
        return item.tolist()
    if hasattr(item, "func"):  # functools.partial
        return [getattr(item, name) for name in ("func", "args", "keywords")]
    text = getattr(item, "__qualname__", None) or repr(item)
    has_address = " at 0x" in text
    return type(item).__name__ if has_address else text
