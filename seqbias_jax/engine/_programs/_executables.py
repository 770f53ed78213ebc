"""Getting a program for one CPU device: from the cache on disk, or else from XLA."""

import contextlib
import pickle
import secrets
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.experimental import serialize_executable
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from seqbias_jax._runtime.cache import cache_folder, read_entry, write_entry
from seqbias_jax._runtime.progress import compiling


class Executable(NamedTuple):
    """A compiled function from a list of arrays to a list of arrays."""

    run: jax.stages.Compiled
    results: PyTreeDef  # the structure that the function gave them


class _Entry(NamedTuple):
    """An `Executable` as the cache holds it."""

    serialized: tuple[bytes, PyTreeDef, PyTreeDef]  # the code, its inputs and its outputs
    results: PyTreeDef
    calls_out: bool  # whether it calls a library, such as LAPACK


def executable(
    function: Callable[..., object],
    leaves: Sequence[ArrayLike],
    options: Mapping[str, Any],
    name: str | None,
) -> Executable:
    """`function` for arguments like `leaves`. Only a program with a `name` is kept."""
    folder = None if name is None else cache_folder()
    if name is None or folder is None:
        with compiling():
            lowered, results = _lowered(function, leaves, "program")
            return Executable(lowered.compile(dict(options)), results)
    loaded = _loaded(folder, name, lambda: _lowered(function, leaves, "program"))
    if loaded is not None:
        return loaded
    with compiling():
        # A program that came from JAX's own cache serializes without its machine code, and then
        # fails when it is run. That cache goes by the title too, so it cannot know this one.
        lowered, results = _lowered(function, leaves, f"program_{secrets.token_hex(8)}")
        compiled = lowered.compile(dict(options))
    with contextlib.suppress(Exception):  # JAX cannot serialize every program
        calls_out = "custom_call" in lowered.as_text()
        entry = _Entry(serialize_executable.serialize(compiled), results, calls_out)
        write_entry(folder, name, pickle.dumps(entry))
    return Executable(compiled, results)


def _lowered(
    function: Callable[..., object], leaves: Sequence[ArrayLike], title: str
) -> tuple[jax.stages.Lowered, PyTreeDef]:
    """`function` with its results as a flat list, and the structure that they had."""
    structures = []

    def flat(*leaves: jax.Array) -> list[jax.Array]:
        results, structure = jax.tree.flatten(function(*leaves))
        structures.append(structure)
        return results

    flat.__name__ = title
    return jax.jit(flat).lower(*leaves), structures[0]


def _loaded(folder: Path, name: str, lower: Callable[[], object]) -> Executable | None:
    """The program of that name, if the cache has one that loads."""
    if (content := read_entry(folder, name)) is None:
        return None
    try:
        entry: _Entry = pickle.loads(content)
        if entry.calls_out:
            # JAX connects a library when it lowers a call to it. Until then the call would crash.
            lower()
        run = serialize_executable.deserialize_and_load(
            *entry.serialized, execution_devices=jax.devices()[:1]
        )
    except Exception:  # whatever kept it from loading, compiling will do
        return None
    return Executable(run, entry.results)
