"""Compiling the package's functions, and keeping their programs in memory and on disk.

A program for one CPU device comes from the cache on disk if it is there, and otherwise from XLA.

Programs must not pile up in memory. Each takes up to hundreds of memory maps, Linux allows a
process 65,530 by default, and XLA crashes the interpreter beyond that.
"""

import contextlib
import functools
import gc
import pickle
import secrets
import threading
import weakref
from collections.abc import Callable, Hashable, Mapping, Sequence
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from seqbias_jax._runtime.cache import cache_folder, read_entry, write_entry
from seqbias_jax._runtime.progress import compiling
from seqbias_jax.engine._programs._program_names import program_name

_RESERVE = 16_384  # with fewer memory maps free, the package's programs are dropped
_LAST_RESERVE = 4_096  # with fewer free even then, the user's programs are dropped too
_MOST_PROGRAMS = 2_048  # of one function, where there is no limit on maps

# JAX's settings that change what a function compiles to. Each version has only some of them.
_SETTINGS = (
    "jax_enable_x64",
    "jax_default_dtype_bits",
    "jax_explicit_x64_dtypes",
    "jax_default_matmul_precision",
    "jax_numpy_dtype_promotion",
    "jax_numpy_rank_promotion",
    "jax_use_simplified_jaxpr_constants",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_random_seed_offset",
    "jax_high_dynamic_range_gumbel",
    "jax_disable_most_optimizations",
    "jax_optimization_level",
    "jax_exec_time_optimization_effort",
)
_read_settings = attrgetter(*(name for name in _SETTINGS if hasattr(jax.config, name)))
# With any of these, `jax.jit` must make the call itself.
_read_settings_for_jit = attrgetter(
    "jax_default_device", "jax_disable_jit", "jax_debug_nans", "jax_debug_infs"
)

_LeafType = tuple[tuple[int, ...], np.dtype, bool]
# What picks a program: the static arguments, the others' structure and types, and JAX's settings.
# It is a plain tuple since every pass makes one.
_Signature = tuple[tuple[object, ...], PyTreeDef, tuple[_LeafType, ...], Hashable]

_programs: weakref.WeakSet["CompiledFunction"] = weakref.WeakSet()
_free_after_dropping = 2 * _RESERVE  # free maps after `_make_room` last dropped programs


class _Executable(NamedTuple):
    """A compiled function from a list of arrays to a list of arrays."""

    run: jax.stages.Compiled
    results: PyTreeDef  # the structure that the function gave them


class _Entry(NamedTuple):
    """An `_Executable` as the cache holds it."""

    serialized: tuple[bytes, PyTreeDef, PyTreeDef]  # the code, its inputs and its outputs
    results: PyTreeDef
    calls_out: bool  # whether it calls a library, such as LAPACK


class CompiledFunction:
    """`jax.jit`, with the first `static` arguments static.

    On one CPU device it loads or compiles each program itself, so that the cache on disk can serve
    it with no tracing and no change to JAX's settings. Anywhere else it calls `jax.jit`.
    """

    def __init__(
        self, function: Callable[..., object], static: int, quickly: bool, kept: bool
    ) -> None:
        @functools.wraps(function)
        def guarded(*arguments: object) -> object:
            # Python runs this body only to trace a new program.
            _make_room()
            return function(*arguments)

        # JAX's declared type lacks `clear_cache`.
        self.program: Any = jax.jit(guarded, static_argnums=tuple(range(static)) or None)
        self._function = function
        self._static = static
        self._quickly = quickly
        self._kept = kept
        self._executables: dict[_Signature, _Executable] = {}
        self._locks: dict[_Signature, threading.Lock] = {}
        self._jitted: set[_Signature] = set()  # those that `jax.jit` has compiled
        _programs.add(self)

    def __call__(self, *arguments: object) -> Any:
        static = arguments[: self._static]
        leaves, structure = jax.tree.flatten(arguments[self._static :])
        signature = static, structure, tuple(map(_type_of, leaves)), _read_settings(jax.config)
        if not _on_one_cpu(leaves):
            return self._through_jit(signature, arguments)
        if (ready := self._executables.get(signature)) is None:
            ready = self._new_executable(signature, leaves)
        return ready.results.unflatten(ready.run(*leaves))

    def clear_cache(self) -> None:
        """Drop its programs from memory."""
        self.program.clear_cache()
        self._executables.clear()
        self._jitted.clear()

    def _through_jit(self, signature: _Signature, arguments: Sequence[object]) -> object:
        if signature in self._jitted:
            return self.program(*arguments)
        self._jitted.add(signature)
        with compiling():
            return self.program(*arguments)

    def _new_executable(self, signature: _Signature, leaves: Sequence[ArrayLike]) -> _Executable:
        static, structure, *_ = signature

        def of_leaves(*leaves: jax.Array) -> object:
            return self._function(*static, *structure.unflatten(leaves))

        # Threads that fit a grid's cells often want the same new program at the same moment.
        with self._locks.setdefault(signature, threading.Lock()):
            try:
                if (ready := self._executables.get(signature)) is None:
                    _make_room()
                    if len(self._executables) >= _MOST_PROGRAMS:
                        self._executables.clear()
                    options = _quick_options() if self._quickly else {}
                    identity = self._function, signature, list(options.items())
                    name = program_name(*identity) if self._kept else None
                    ready = _executable(of_leaves, leaves, options, name)
                    self._executables[signature] = ready
                return ready
            finally:
                self._locks.pop(signature, None)


def compiled(
    static: int = 0, *, quickly: bool = False, kept: bool = True
) -> Callable[[Callable[..., object]], CompiledFunction]:
    """Make a function a `CompiledFunction`.

    `_quick_options` says what may be compiled `quickly`. A function that calls a library other than
    JAX must not be `kept` on disk, since that library's version is no part of a program's name.
    """
    return lambda function: CompiledFunction(function, static, quickly, kept)


def _quick_options() -> dict[str, bool | int]:
    """With these, XLA compiles a fit's passes in about half the time, and they run as fast.

    They suit nothing else. A batch of replicates runs half as fast, and last bits may change, which
    would matter to a seed's table or to a threshold in a user's equations.
    """
    options: dict[str, bool | int] = {}
    if not jax.config.values.get("jax_disable_most_optimizations"):
        options["xla_backend_optimization_level"] = 1
    if jax.__version_info__ < (0, 11):  # later versions have only the slower code generator
        options["xla_cpu_use_fusion_emitters"] = False
    return options


def _type_of(leaf: ArrayLike) -> _LeafType:
    """The shape, the dtype, and whether the type is weak, as a Python number's is."""
    if type(leaf) is np.ndarray or isinstance(leaf, np.generic):  # far quicker than asking JAX
        return leaf.shape, leaf.dtype, False
    abstract = jax.typeof(leaf)
    return abstract.shape, abstract.dtype, abstract.weak_type


def _on_one_cpu(leaves: Sequence[ArrayLike]) -> bool:
    """Whether a call would run, as it stands, on the first CPU device of a single process."""
    if any(_read_settings_for_jit(jax.config)):
        return False
    first = jax.devices()[0]
    if first.platform != "cpu" or jax.process_count() > 1:
        return False
    arrays = (x for x in leaves if type(x) is not np.ndarray and isinstance(x, jax.Array))
    return all(not isinstance(x, jax.core.Tracer) and x.devices() == {first} for x in arrays)


def _make_room() -> None:
    """Drop programs from memory if few maps are free."""
    global _free_after_dropping
    # Where something else holds most maps, a fit must still be able to keep its few programs.
    if _free_maps() >= min(_RESERVE, _free_after_dropping // 2):
        return
    for program in list(_programs):
        program.clear_cache()
    gc.collect()
    if _free_maps() < _LAST_RESERVE:
        jax.clear_caches()
        gc.collect()
    _free_after_dropping = max(_free_maps(), _LAST_RESERVE // 2)


def _free_maps() -> int:
    try:
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
        return int(Path("/proc/sys/vm/max_map_count").read_text()) - used
    except OSError:  # only Linux has the limit
        return _RESERVE


def _executable(
    function: Callable[..., object],
    leaves: Sequence[ArrayLike],
    options: Mapping[str, Any],
    name: str | None,
) -> _Executable:
    """`function` for arguments like `leaves`. Only a program with a `name` is kept."""
    folder = None if name is None else cache_folder()
    if name is None or folder is None:
        with compiling():
            lowered, results = _lowered(function, leaves, "program")
            return _Executable(lowered.compile(dict(options)), results)
    loaded = _loaded(folder, name, lambda: _lowered(function, leaves, "program"))
    if loaded is not None:
        return loaded
    with compiling():
        # A program that came from JAX's own cache serializes without its machine code, and then
        # fails when it is run. That cache's key includes the title, so a random one never hits.
        lowered, results = _lowered(function, leaves, f"program_{secrets.token_hex(8)}")
        program = lowered.compile(dict(options))
    with contextlib.suppress(Exception):  # JAX cannot serialize every program
        calls_out = "custom_call" in lowered.as_text()
        entry = _Entry(serialize_executable.serialize(program), results, calls_out)
        write_entry(folder, name, pickle.dumps(entry))
    return _Executable(program, results)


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


def _loaded(folder: Path, name: str, lower: Callable[[], object]) -> _Executable | None:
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
    return _Executable(run, entry.results)
