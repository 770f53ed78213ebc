"""A study's finished batches, kept in a JSON file so that a killed study can resume."""

import hashlib
import json
import os
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from seqbias_jax._errors import DataError, SpecificationError
from seqbias_jax._output import write_whole
from seqbias_jax.simulation._runs import Batch
from seqbias_jax.simulation._tables import simulate

FORMAT = 1
_SECONDS = 1.0  # between writes


class Checkpoint:
    """`done` maps a batch's place in the study to its results. With no path, nothing is kept."""

    def __init__(self, path: str | os.PathLike[str] | None, batches: Sequence[Batch]) -> None:
        self.path = None if path is None else Path(path).expanduser()
        self.done: dict[str, Any] = {}
        self._written = 0.0
        if self.path is None:
            return
        self._study = _describe(batches)
        if self.path.exists():
            self.done = self._read(self.path)
        self.save()  # an unwritable path should fail now, not after the first batch

    def add(self, number: int, results: Any) -> None:
        self.done[str(number)] = results
        if time.monotonic() - self._written > _SECONDS:
            self.save()

    def save(self) -> None:
        if self.path is not None:
            content = {"seqbias_checkpoint": FORMAT, "study": self._study, "batches": self.done}
            write_whole(self.path, json.dumps(content))
            self._written = time.monotonic() if self.done else 0.0

    def _read(self, path: Path) -> dict[str, Any]:
        try:
            content = json.loads(path.read_bytes())
            version, study, done = (content[k] for k in ("seqbias_checkpoint", "study", "batches"))
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise DataError(
                f"'{path}' is not a readable checkpoint, and is left as it is. Choose another "
                "`checkpoint=`."
            ) from error
        if version != FORMAT:
            raise DataError(f"'{path}' has format {version}, from a newer seqbias_jax. Upgrade.")
        if study != self._study:
            raise SpecificationError(
                f"'{path}' belongs to a study with other systems, estimators, sizes, runs or seed. "
                "Delete it, or choose another `checkpoint=`."
            )
        return dict(done)


def _describe(batches: Sequence[Batch]) -> str:
    """A digest of all that decides the results."""
    # A few panels stand for the system's code, which may have been edited.
    samples = {
        key: simulate(system, panels=8, seed=0).to_csv(float_format="%.6g", lineterminator="\n")
        for key, system in {id(batch.system): batch.system for batch in batches}.items()
    }
    parts = [
        [samples[id(b.system)], vars(b.system), b.estimators, b.panels, b.seed, b.alpha, b.runs]
        for b in batches
    ]
    return hashlib.sha256(json.dumps(parts, default=_text, sort_keys=True).encode()).hexdigest()


def _text(item: Any) -> Any:
    if isinstance(item, Mapping):
        return dict(item)
    if hasattr(item, "tolist"):
        return item.tolist()
    if hasattr(item, "func"):  # functools.partial
        return [item.func, item.args, item.keywords]
    text = getattr(item, "__qualname__", None) or repr(item)
    return type(item).__name__ if " at 0x" in text else text
