"""A private, bounded cache of compiled programs on disk."""

import contextlib
import os
import stat
import warnings
from pathlib import Path

_MOST_BYTES = 2**28


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled programs between runs, as the command line does. Call it before any fit.

    This changes JAX's global cache settings. `folder` defaults to $SEQBIAS_CACHE_DIR, or to the
    user's cache folder; the oldest programs in it are removed beyond 256 MiB. Whoever can write
    there can run code as you, so a folder that is not yours alone is not used. Returns the folder,
    or None if there is no cache.
    """
    import jax
    import platformdirs

    chosen = folder or os.environ.get("SEQBIAS_CACHE_DIR") or platformdirs.user_cache_dir("seqbias")
    path = Path(chosen).expanduser() / "programs"
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(path):
            return None
        _prune(path)
    except OSError:
        return None
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # A damaged or unwritable entry is compiled again, which is nothing to warn about.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    return path


def _is_private(path: Path) -> bool:
    if not hasattr(os, "getuid"):  # on Windows the user's profile is private already
        return True
    own = path.lstat()
    if own.st_uid != os.getuid() or not stat.S_ISDIR(own.st_mode) or own.st_mode & 0o022:
        return False
    # Another user must not be able to swap the folder for one of their own.
    above = [parent.stat() for parent in path.resolve().parents]
    return not any(
        item.st_mode & stat.S_IWOTH and not item.st_mode & stat.S_ISVTX for item in above
    )


def _prune(path: Path) -> None:
    entries = [(item.stat(), item) for item in path.glob("*-cache")]
    size = 0
    for status, item in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        size += status.st_size
        if size > _MOST_BYTES or not status.st_size:
            with contextlib.suppress(OSError):
                item.unlink()
