"""A study's finished batches, kept in a JSON file so that a killed study can resume."""

import hashlib
import json
import os
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

import jax
import numpy as np

from seqbias_jax._errors import DataError, SpecificationError
from seqbias_jax._runtime.arithmetic import numpy_arithmetic
from seqbias_jax._runtime.output import write_whole
from seqbias_jax.simulation._pure import Pure
from seqbias_jax.simulation._runs import BatchResults, RunBatch
from seqbias_jax.simulation._system import System
from seqbias_jax.simulation._tables import simulate

_FORMAT = 2  # format 1 is the same, less two keys of `EstimatorRuns`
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

    def forget_unnumbered(self) -> None:
        """Have the batches of format 1 run again, since they do not say which run gave what."""
        self._done = {
            place: batch
            for place, batch in self._done.items()
            if all("runs" in results for results in batch.values())
        }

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
        if version not in (1, _FORMAT):
            raise DataError(f"'{path}' has format {version}, from a newer seqbias_jax. Upgrade.")
        if study != self._study:
            raise SpecificationError(
                f"'{path}' belongs to a study with other systems, estimators, sizes, runs, seed or "
                "alpha. Delete it, or choose another `checkpoint=`."
            )
        return dict(done)


def _digest(batches: Sequence[RunBatch]) -> str:
    """A digest of all that decides the results. Any change to it disowns every checkpoint."""
    by_system = {id(batch.system): batch for batch in batches}
    samples = {key: _sample(batch) for key, batch in by_system.items()}
    parts = [
        [samples[id(b.system)], vars(b.system), b.estimators, b.panels, b.seed, b.alpha, b.runs]
        for b in batches
    ]
    return hashlib.sha256(json.dumps(parts, default=_for_json, sort_keys=True).encode()).hexdigest()


def _sample(batch: RunBatch) -> str:
    """A few panels stand for the system's code, which may have been edited."""
    # Six digits, so that a difference in the last bits does not make it another study.
    if isinstance(batch.system, System):
        table = simulate(batch.system, panels=8, seed=0)
        return table.to_csv(float_format="%.6g", lineterminator="\n")
    # A generator may work only at the study's size, so a whole run is summed up.
    with numpy_arithmetic():
        data, mask = batch.system.traced(batch.panels).map(*np.zeros((2, 1), np.int64), most=1)
    columns = [np.nan_to_num(x[mask].astype(float)) for x in jax.tree.leaves((data, mask))]
    with np.errstate(over="ignore", invalid="ignore"):
        return " ".join(f"{np.abs(x).sum():.6g} {np.maximum(x, 0).sum():.6g}" for x in columns)


def _for_json(item: object) -> object:
    """What stands for an item that JSON cannot hold. It must be the same in the next process."""
    if isinstance(item, Mapping):
        return dict(item)
    if isinstance(item, Pure):
        return ["pure", getattr(item, "__qualname__", item.function)]
    if hasattr(item, "tolist"):
        return item.tolist()
    if hasattr(item, "func"):  # functools.partial
        return [getattr(item, name) for name in ("func", "args", "keywords")]
    text = getattr(item, "__qualname__", None) or repr(item)
    has_address = " at 0x" in text
    return type(item).__name__ if has_address else text
