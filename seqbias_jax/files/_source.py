"""From a path to unpacked bytes and the name of their format."""

import importlib
import io
import os
import sys
import zipfile
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO

from seqbias_jax._errors import DataError, listing
from seqbias_jax.files._memory import check_size

_COMPRESSORS = {b"\x1f\x8b": "gzip", b"BZh91AY": "bz2", b"\xfd7zXZ\x00": "lzma"}
_COMPRESSORS |= {b"BZh%d1AY" % level: "bz2" for level in range(1, 9)}
_SIGNATURES = {
    b"PAR1\x15": "parquet",
    b"ARROW1\x00": "feather",
    b"\xff\xff\xff\xff": "feather",
    b"\xd0\xcf\x11\xe0": "excel",
    b"PK\x03\x04": "excel",  # any other archive has been unpacked by now
    b"<stata_dta>": "stata",
    b"$FL2": "spss",
    b"$FL3": "spss",
    b"HEADER RECORD*******LIB": "sas",
    bytes(12) + b"\xc2\xea\x81\x60": "sas",
}
# Old Stata files begin with their version, byte order and type.
_SIGNATURES |= {bytes([v, order, 1]): "stata" for v in range(104, 116) for order in (1, 2)}
_TABLES = (".csv", ".tsv", ".xlsx", ".xls", ".parquet", ".feather", ".dta", ".sav", ".sas7bdat")


@dataclass(frozen=True)
class Source:
    name: str  # as messages spell it
    data: bytes
    limit: int  # on the unpacked size

    @property
    def file_format(self) -> str:
        """Going by content, as many an '.xls' export is text, and standard input has no name."""
        found = (kind for mark, kind in _SIGNATURES.items() if self.data.startswith(mark))
        return next(found, "csv")


def load(path: str | os.PathLike[str], name: str, limit: int) -> Source:
    data = _bytes(path, name, limit)
    for _ in range(3):  # a .gz inside a .zip is ordinary; an endless nest is not
        module = next((m for mark, m in _COMPRESSORS.items() if data.startswith(mark)), None)
        if module is not None:
            with importlib.import_module(module).open(io.BytesIO(data)) as stream:
                data = _drain(stream, name, limit)
        elif data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
                    check_size(sum(part.file_size for part in archive.infolist()), limit, name)
                    break  # a workbook
                member = _only_table(archive, name)
                check_size(member.file_size, limit, name)
                with archive.open(member) as stream:
                    data = _drain(stream, name, limit)
        else:
            break
    return Source(name, data, limit)


def _bytes(path: str | os.PathLike[str], name: str, limit: int) -> bytes:
    if path == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise DataError("Nothing is piped to standard input. Pipe a table in, or name a file.")
        return _drain(sys.stdin.buffer, name, limit)
    file = Path(os.path.expanduser(path))
    if file.is_dir():
        raise DataError(f"{name} is a folder. Name the file in it that holds the table.")
    try:
        if file.is_file():
            check_size(file.stat().st_size, limit, name)
            return file.read_bytes()
        with file.open("rb") as stream:
            return _drain(stream, name, limit)
    except FileNotFoundError as error:
        hint = "Download it first." if "://" in str(path) else "Check its name and folder."
        raise DataError(f"There is no file {name}. {hint}") from error
    except OSError as error:
        raise DataError(
            f"Cannot open {name}: {error.strerror}. Check its permissions, and that no program "
            "has it locked."
        ) from error


def _drain(stream: IO[bytes], name: str, limit: int) -> bytes:
    """Read a stream whose size is unknown, or declared and not to be trusted."""
    buffer = io.BytesIO()
    while block := stream.read(2**20):
        check_size(buffer.tell() + len(block), limit, name)
        buffer.write(block)
    return buffer.getvalue()


def _only_table(archive: zipfile.ZipFile, name: str) -> zipfile.ZipInfo:
    members = [
        member
        for member in archive.infolist()
        if not member.is_dir() and not PurePosixPath(member.filename).name.startswith(".")
    ]
    tables = [member for member in members if member.filename.lower().endswith(_TABLES)]
    # Beside a README the table is plain to see; beside another text file it is not.
    rest = [m for m in members if m not in tables and m.filename.lower().endswith((".txt", ".gz"))]
    rivals = [member for member in rest if "readme" not in member.filename.lower()]
    candidates = tables + rivals or members
    if len(candidates) != 1:
        held = listing(member.filename for member in candidates) or "no file"
        raise DataError(f"{name} holds {held}. Unpack it, and name the one table to read.")
    if candidates[0].flag_bits & 1:
        raise DataError(f"{name} is protected by a password. Unpack it first.")
    return candidates[0]
