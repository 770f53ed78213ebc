"""A program's name in the cache, found without tracing it.

Equal names must mean equal programs, in any process. So a name covers the program's arguments,
the package's source, the libraries and the CPU. Whatever cannot be described exactly, or may be a
user's data, gives no name, and that program is not kept.
"""

import contextlib
import enum
import hashlib
import math
import os
import platform
import sys
from functools import cache, lru_cache
from pathlib import Path
from types import FunctionType

import jax
import jaxlib.version
import numpy as np

from seqbias_jax._runtime.threads import cores
from seqbias_jax._version import __version__
from seqbias_jax.engine._reading._identity import WrittenNumber
from seqbias_jax.engine._reading._trace import Traced

_FORMAT = 1  # of an entry
_PACKAGE = "seqbias_jax"
_CPU_FIELDS = {"vendor_id", "cpu family", "model", "stepping", "flags", "CPU part", "Features"}
# JAX's own operations that `jax.lax` does not list.
_UNLISTED_PRIMITIVES = {"jit", "custom_jvp_call", "add_any", "remat2", "checkpoint"}
_PLAIN_DIGITS = 2  # a number with more may have been computed from the data
# The constants that JAX's densities and special functions are written with.
_MATHEMATICAL = np.array(
    [
        f(x)
        for x in (2, 10, math.pi, 2 * math.pi, math.pi / 2, math.pi / 4)
        for f in (float, math.sqrt, math.log, lambda x: x**-0.5, lambda x: math.log(x) / 2)
    ]
)


class _Unnamed(Exception):
    """Something in a program has no description that is exact and free of data."""


def program_name(*identity: object) -> str | None:
    """The name for a function with all that its program depends on, or None if it has none."""
    try:
        described = _describe(identity)
    except _Unnamed:
        return None
    return _digest(f"{_surroundings()} {os.environ.get('XLA_FLAGS', '')} {described}")


def _describe(item: object) -> str:
    """Text that is the same in every process, and differs for whatever compiles differently."""
    if isinstance(item, WrittenNumber):
        values = np.frombuffer(item.content, item.dtype)
        if len(values) != 1 or not _is_plain(values[0]):
            raise _Unnamed
        return f"{item.aval!r}={item.content.hex()}"
    if isinstance(item, float | np.floating):
        if not _is_plain(item):
            raise _Unnamed
        return repr(item)
    if item is None or isinstance(item, bool | int | str | np.integer | np.dtype | enum.Enum):
        return repr(item)
    if isinstance(item, tuple | list):
        return f"{_describe(type(item))}({', '.join(map(_describe, item))})"
    if isinstance(item, Traced):
        return _describe_equations(item)
    if isinstance(item, jax.tree_util.PyTreeDef):
        return _describe((item.node_data(), item.children()))
    if isinstance(item, type):
        return "<".join(map(_qualified, item.__mro__))
    if isinstance(item, FunctionType):
        return _qualified(item)
    if type(item).__module__.startswith(f"{_PACKAGE}."):
        return _describe((type(item), sorted(vars(item).items())))
    return _describe_jax_object(item)


@lru_cache(maxsize=128)
def _describe_equations(traced: Traced) -> str:
    return _digest(_describe(traced.fingerprints))


def _qualified(item: type | FunctionType) -> str:
    """A name stands for code only if the code is ours or Python's, and closes over nothing."""
    known = item.__module__.partition(".")[0] in (_PACKAGE, "builtins", "abc", "typing")
    if not known or "<" in item.__qualname__:
        raise _Unnamed
    return f"{item.__module__}.{item.__qualname__}"


def _describe_jax_object(item: object) -> str:
    """An operation of a trace, or a setting of one, such as a shape or a sharding."""
    text = repr(item)
    if isinstance(item, type(jax.lax.add_p)):
        # Another library's operation, or a callback, may do anything under the same name.
        if item in _listed_primitives() or text in _UNLISTED_PRIMITIVES:
            return text
        raise _Unnamed
    is_from_jax = type(item).__module__.startswith(("jax.", "jaxlib."))
    holds_code = (callable(item) and not isinstance(item, jax.sharding.Mesh)) or " at 0x" in text
    if not is_from_jax or holds_code or isinstance(item, jax.Array | np.ndarray):
        raise _Unnamed
    return text


@cache
def _listed_primitives() -> set[object]:
    listed = (*vars(jax.lax).values(), *vars(jax.lax.linalg).values())
    return {item for item in listed if isinstance(item, type(jax.lax.add_p))}


def _is_plain(number: np.generic | float) -> bool:
    """Whether it looks like a written constant and not like data: 0.35, 100, 1e-8 or log 2π."""
    size = float(np.abs(np.asarray(number) * 1.0))
    if not math.isfinite(size) or float(f"{size:.{_PLAIN_DIGITS}g}") == size:
        return True
    # JAX may have computed the constant in another way, to within a few last bits.
    return bool(np.isclose(size, np.abs(_MATHEMATICAL), rtol=1e-15, atol=0).any())


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()


def _source_digest() -> str:
    """A hash of all the source, since a program may call any function of the package by name."""
    package = Path(__file__).parents[__name__.count(".") - 1]
    digest = hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        with contextlib.suppress(OSError):
            digest.update(path.read_bytes())
    return digest.hexdigest()


# Read on import, since the files may be edited or upgraded while this process runs the old code.
_SOURCE = _source_digest()


@cache
def _surroundings() -> str:
    """What all of this process's programs depend on."""
    versions = _FORMAT, __version__, jax.__version__, jaxlib.version.__version__, np.__version__
    # XLA splits a program's loops by the number of cores.
    machine = sys.platform, platform.machine(), _cpu(), cores()
    return repr((_SOURCE, versions, sys.version_info[:2], machine))


def _cpu() -> str:
    """The CPU's model and features. Programs use them all, and machines may share one cache."""
    fields = []
    with contextlib.suppress(OSError), open("/proc/cpuinfo", errors="replace") as lines:
        for line in lines:
            if not line.strip():  # the end of the first core
                break
            if line.partition(":")[0].strip() in _CPU_FIELDS:
                fields.append(line)
    # Where the CPU is not described, programs are kept for this machine alone.
    return "".join(fields) or platform.node()
