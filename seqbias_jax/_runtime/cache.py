"""A private, bounded folder of compiled programs.

It holds our own entries and, after `enable_cache`, JAX's. Nothing that is wrong with it raises or
warns: an entry that cannot be read or written is compiled again.
"""

import contextlib
import hashlib
import os
import stat
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

_MOST_BYTES = 2**28
_PRUNE_AFTER = 2**24  # bytes written; listing a full folder takes longer than writing an entry
_OURS, _JAXS = ".program", "-cache"  # how the names of entries end
# The first and last versions of JAX that print a page of false errors for each program they load.
_NOISY = (0, 8, 2), (0, 10, 1)
_CHECKSUM_BYTES = hashlib.sha256().digest_size

_enabled_folder: Path | None = None
_written_since_pruning = _PRUNE_AFTER  # so a process prunes at its first write


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Also keep on disk the compiled programs that are not kept by default.

    Those are programs for accelerators and for several devices, and any that may hold numbers from
    your data. Call it before any fit. It turns on JAX's own cache, so it changes JAX's global
    settings.

    Args:
        folder: The path under which to keep them, in `programs`. By default it is
            `$SEQBIAS_CACHE_DIR`, or else the user's cache folder. Beyond 256 MiB, the least
            recently used programs are removed. Whoever can write there can run code as you, so a
            folder that is not yours alone is not used.

    Returns:
        The `Path` of the programs' folder, or None if it cannot be made or is not yours alone.
    """
    import jax

    global _enabled_folder
    if (path := _private_folder(folder)) is None:
        return None
    _prune(path)
    _enabled_folder = path.absolute() if folder else None
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # A damaged or unwritable entry is compiled again, which is nothing to warn about.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    return path


def cache_folder() -> Path | None:
    """Where our own entries go, or None if the cache is off or not fit to use."""
    import jax

    if os.environ.get("SEQBIAS_NO_CACHE") or _NOISY[0] <= jax.__version_info__ <= _NOISY[1]:
        return None
    return _private_folder(_enabled_folder and _enabled_folder.parent)


@contextlib.contextmanager
def without_cache() -> Iterator[None]:
    """Set SEQBIAS_NO_CACHE for now, which reaches other threads and new processes too."""
    earlier = os.environ.get("SEQBIAS_NO_CACHE")
    os.environ["SEQBIAS_NO_CACHE"] = "1"
    try:
        yield
    finally:
        if earlier is None:
            del os.environ["SEQBIAS_NO_CACHE"]
        else:
            os.environ["SEQBIAS_NO_CACHE"] = earlier


def read_entry(folder: Path, name: str) -> bytes | None:
    """What `write_entry` was given, or None if that is missing or has changed since."""
    path = folder / (name + _OURS)
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    # Damaged machine code would crash the process, or worse, run.
    if checksum != _checksum(name, content):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # pruning spares what was used last
    return content


def write_entry(folder: Path, name: str, content: bytes) -> None:
    """Write an entry atomically, so other processes may read or write it meanwhile."""
    global _written_since_pruning
    with contextlib.suppress(OSError):
        # If this process is killed, the draft's ending lets a later one prune it.
        handle, draft = tempfile.mkstemp(_OURS, "draft-", folder)
        try:
            with open(handle, "wb") as file:
                file.write(_checksum(name, content) + content)
            os.replace(draft, folder / (name + _OURS))
        finally:
            Path(draft).unlink(missing_ok=True)
    _written_since_pruning += len(content)
    if _written_since_pruning >= _PRUNE_AFTER:
        _written_since_pruning = 0
        _prune(folder)


def _checksum(name: str, content: bytes) -> bytes:
    """It covers the name, so that an entry that was copied over another is refused too."""
    return hashlib.sha256(name.encode() + content).digest()


def _private_folder(chosen: str | os.PathLike[str] | None) -> Path | None:
    import platformdirs

    try:
        chosen = chosen or os.environ.get("SEQBIAS_CACHE_DIR")
        path = Path(chosen or platformdirs.user_cache_dir("seqbias")).expanduser() / "programs"
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        return path if _is_private(path) else None
    except (OSError, RuntimeError):  # the second means that there is no home folder
        return None


def _is_private(path: Path) -> bool:
    if not hasattr(os, "getuid"):  # on Windows the user's profile is private already
        return True
    status = path.lstat()
    if status.st_uid != os.getuid() or not stat.S_ISDIR(status.st_mode) or status.st_mode & 0o022:
        return False
    # Another user must not be able to swap the folder for one of their own.
    above = [parent.stat() for parent in path.resolve().parents]
    return not any(
        item.st_mode & stat.S_IWOTH and not item.st_mode & stat.S_ISVTX for item in above
    )


def _prune(folder: Path) -> None:
    """Remove the least recently used entries, beyond `_MOST_BYTES`."""
    entries = []
    with contextlib.suppress(OSError):
        for item in folder.iterdir():
            if item.name.endswith((_OURS, _JAXS)):
                with contextlib.suppress(OSError):  # another process may have just removed it
                    entries.append((item.stat(), item))
    size = 0
    for status, item in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        size += status.st_size
        # JAX never writes over an entry, so one that a full disk left empty would stay for good.
        left_empty = not status.st_size and item.name.endswith(_JAXS)
        if size > _MOST_BYTES or left_empty:
            with contextlib.suppress(OSError):
                item.unlink()
