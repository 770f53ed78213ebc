"""How much memory a table may take."""

import contextlib
import os
import re
import sys
from pathlib import Path

from seqbias_jax._errors import DataError

# The bytes, the parser's copy and the finished frame are all held at once.
_COPIES = 4


def size_limit() -> int:
    """The most bytes that a file may unpack to."""
    return max(min(_allowances(), default=sys.maxsize), 0) // _COPIES


def check_size(size: int, limit: int, name: str) -> None:
    if size > limit:
        raise DataError(
            f"{name} takes at least {size / 2**20:,.0f} MiB unpacked, and the memory available "
            f"allows {limit / 2**20:,.0f} MiB (a quarter of it). Export only the columns and rows "
            "that you need, or use a machine with more memory."
        )


def _allowances(root: Path = Path("/")) -> list[int]:
    """What the machine, the process's limits and its control groups each leave free."""
    status = _text(root / "proc/self/status")
    found = []
    if available := _kibibytes(_text(root / "proc/meminfo"), "MemAvailable"):
        found.append(available)
    if sys.platform != "win32":
        import resource

        with contextlib.suppress(ValueError, OSError):
            found.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            cap = resource.getrlimit(kind)[0]
            if cap != resource.RLIM_INFINITY:
                found.append(cap - _kibibytes(status, used))
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, file = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            text = _text(root / "sys/fs/cgroup" / mount / folder / file).strip()
            if text.isdigit():
                found.append(int(text) - _kibibytes(status, "VmRSS"))
    return found


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _kibibytes(text: str, field: str) -> int:
    found = re.search(rf"^{field}:\s*(\d+) kB", text, re.MULTILINE)
    return int(found[1]) * 1024 if found else 0
