"""How much memory a table may take."""

import contextlib
import os
import re
import sys
from collections.abc import Iterator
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
    allowances = []
    if available := _bytes_in(_text(root / "proc/meminfo"), "MemAvailable"):
        allowances.append(available)
    if sys.platform != "win32":
        import resource

        with contextlib.suppress(ValueError, OSError):
            allowances.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            soft_limit, _ = resource.getrlimit(kind)
            if soft_limit != resource.RLIM_INFINITY:
                allowances.append(soft_limit - _bytes_in(status, used))
    return allowances + [limit - _bytes_in(status, "VmRSS") for limit in _group_limits(root)]


def _group_limits(root: Path) -> Iterator[int]:
    """The limit of each control group that the process is in, and of each group above it."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:  # version 2
            mount, file = "", "memory.max"
        elif "memory" in controllers.split(","):
            mount, file = "memory", "memory.limit_in_bytes"
        else:
            continue
        innermost = Path(group.lstrip("/"))
        for folder in (innermost, *innermost.parents):
            text = _text(root / "sys/fs/cgroup" / mount / folder / file).strip()
            if text.isdigit():  # and not "max"
                yield int(text)


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _bytes_in(text: str, field: str) -> int:
    """The amount on a line such as "VmRSS: 120 kB", or 0 if there is none."""
    line = re.search(rf"^{field}:\s*(\d+) kB", text, re.MULTILINE)
    return int(line[1]) * 1024 if line else 0
