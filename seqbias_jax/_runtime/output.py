"""Writing results: files whole or not at all, and CSV that a spreadsheet cannot run."""

import contextlib
import os
import re
import secrets
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from seqbias_jax._errors import SeqbiasError, SpecificationError

if TYPE_CHECKING:
    import pandas as pd

# In many locales a spreadsheet also starts a new cell after a semicolon or a tab.
_FORMULA = re.compile(r"(^|[;\t\n])(?=[\s\"]*[=+\-@＝＋－＠])")
_SIGNED_NUMBER = re.compile(r"[+-]\d+(\.\d+)?")  # starts like a formula, and is harmless


def refuse_input(path: Path, inputs: Iterable[Path]) -> None:
    """Raise if `path` is one of `inputs`, under any name."""
    for source in inputs:
        with contextlib.suppress(OSError):
            if path.samefile(source):
                raise SpecificationError(
                    f"'{path}' is also an input, and is never overwritten. Choose another name."
                )


def write_whole(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Write `path` atomically, text as UTF-8."""
    data = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    try:
        target = Path(os.path.expanduser(path))
        if target.exists() and not target.is_file():
            target.write_bytes(data)  # a pipe or a device must not be replaced by a file
            return
        _replace(Path(os.path.realpath(target)), data)
    except BrokenPipeError:
        raise  # the command line ends quietly on this
    except (OSError, ValueError) as error:
        raise SeqbiasError(
            f"Cannot write '{path}': {getattr(error, 'strerror', None) or error}. Check that its "
            "folder exists, is writable and has room, and that no program holds the file open."
        ) from error


def csv_text(frame: "pd.DataFrame") -> str:
    """The frame as CSV, without its index. Text that looks like a formula gets a leading '."""
    safe = frame.set_axis([_inert(name) for name in frame.columns], axis="columns")
    for place, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufcmM":  # numbers and times hold no text
            cells = frame.iloc[:, place].astype(object)
            inert = cells.to_numpy(copy=True)
            inert[:] = [_inert(cell) for cell in cells]
            safe.isetitem(place, inert)
    return safe.to_csv(index=False, lineterminator="\n")


def _inert(cell: object) -> object:
    """The cell, with a ' wherever a spreadsheet would see a formula begin."""
    if not isinstance(cell, str) or _SIGNED_NUMBER.fullmatch(cell):
        return cell
    # A bare carriage return would go unquoted, and start a new row.
    return _FORMULA.sub(r"\1'", re.sub(r"\r\n?", "\n", cell))


def _replace(target: Path, data: bytes) -> None:
    """Write a draft beside the target, since a rename is atomic only within one file system."""
    draft = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with open(draft, "xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
