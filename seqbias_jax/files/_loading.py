"""From a path to unpacked bytes and the name of their format, within the memory that is free."""

import contextlib
import importlib
import io
import os
import re
import sys
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import IO

from seqbias_jax._errors import DataError, listing
from seqbias_jax.files._options import FileFormat
from seqbias_jax.files._paths import is_table

KNOWN_FORMATS = "CSV, JSON, Excel, Parquet, Feather, Stata, SAS, SPSS or R"

_MOST_WRAPPINGS = 3  # a .gz inside a .zip is ordinary, but an archive can be made to hold itself
_READ_BYTES = 2**20  # at a time, between checks of the size
_ENCRYPTED = 1  # among the flag bits of a zip archive's member

# By a file's first bytes: the standard module that unpacks it, and the format that it is in.
_COMPRESSORS = {b"\x1f\x8b": "gzip", b"\xfd7zXZ\x00": "lzma"}
_COMPRESSORS |= {b"BZh%d1AY" % level: "bz2" for level in range(1, 10)}
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")  # the second is an empty archive
_SIGNATURES: dict[bytes, FileFormat] = {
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
_SIGNATURES |= {
    bytes([version, order, 1]): "stata" for version in range(104, 116) for order in (1, 2)
}
_R = re.compile(rb"RD[XAB][23]\r?\n|X\n\0\0\0|B\n[\2\3]\0|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}")
_JSON = re.compile(rb'\s*(\{\s*["}]|\[\s*[][{"]|\[\s*-?\d[^\n\t;]*\]\s*(\n|$))')
# What people take for a table, and no reader here opens.
_OTHERS = {
    rb"SQLite format 3": "an SQLite database",
    rb".{8}DUCK": "a DuckDB database",
    rb".{4}Standard (Jet|ACE) DB": "an Access database",
    rb"\x89HDF": "an HDF5 file",
    rb"MATLAB \d\.\d MAT": "a MATLAB file",
    rb"\x93NUMPY": "a NumPy array",
    rb"\x80[\2-\5][\x95c(}\]]": "a Python pickle, which could run code",
    rb"Obj\x01": "an Avro file",
    rb"ORC[\0-\x08\x11]": "an ORC file",
    rb"FEA1\0": "a Feather file of version 1",
    rb".{0,250}SPSS PORT FILE": "an SPSS portable file",
    rb"%PDF": "a PDF document",
    rb"\{\\rtf": "a rich text document",
    rb"\x89PNG|\xff\xd8\xff": "a picture",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar": "a zstd, 7z, RAR or tar archive",
}


@dataclass(frozen=True)
class LoadedFile:
    """A file's unpacked bytes, and the warnings that arise in reading them."""

    name: str  # as messages spell it
    data: bytes
    limit: int  # on the unpacked size
    # Warnings by topic, held back so that a thousand files alike give one.
    notes: dict[str, str] = field(default_factory=dict)

    @property
    def file_format(self) -> FileFormat:
        """Going by content, as many an '.xls' export is text, and standard input has no name."""
        for mark, kind in _SIGNATURES.items():
            if self.data.startswith(mark):
                return kind
        if _R.match(self.data):
            return "r"
        # Without zeros and a byte-order mark, JSON starts alike in any encoding.
        start = self.data[:4096].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff")
        return "json" if _JSON.match(start) else "csv"

    def refuse_other_formats(self) -> None:
        for mark, what in _OTHERS.items():
            if re.match(mark, self.data, re.DOTALL):
                action = "Unpack it first" if "archive" in what else "Export its table as CSV"
                raise DataError(f"{self.name} is {what}, and is not read here. {action}.")


def load(path: str, name: str, limit: int) -> LoadedFile:
    """Read and unpack a file, which at no stage may take more than `limit` bytes."""
    data = _bytes(path, name, limit)
    for _ in range(_MOST_WRAPPINGS):
        unpacked = _unpacked(data, name, limit)
        if unpacked is None:
            break
        data = unpacked
    return LoadedFile(name, data, limit)


def _unpacked(data: bytes, name: str, limit: int) -> bytes | None:
    """What one wrapping holds, or None if a reader takes the data as they are."""
    for mark, module in _COMPRESSORS.items():
        if data.startswith(mark):
            with importlib.import_module(module).open(io.BytesIO(data)) as stream:
                return _read_within_limit(stream, name, limit)
    if not data.startswith(_ZIP):
        return None
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        paths = archive.namelist()
        is_office = "[Content_Types].xml" in paths
        if is_office and any(path.startswith(("word/", "ppt/")) for path in paths):
            raise DataError(f"{name} is a document, not a table. Export its table as CSV.")
        if is_office or "mimetype" in paths:  # a workbook, of Excel's or OpenDocument's kind
            check_size(sum(member.file_size for member in archive.infolist()), limit, name)
            return None
        member = _only_table(archive, name)
        check_size(member.file_size, limit, name)
        with archive.open(member) as stream:
            return _read_within_limit(stream, name, limit)


def _bytes(path: str, name: str, limit: int) -> bytes:
    if path == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise DataError("Nothing is piped to standard input. Pipe a table in, or name a file.")
        return _read_within_limit(sys.stdin.buffer, name, limit)
    file = Path(path)
    try:
        if file.is_file():
            check_size(file.stat().st_size, limit, name)
            return file.read_bytes()
        with file.open("rb") as stream:
            return _read_within_limit(stream, name, limit)
    except FileNotFoundError as error:
        hint = "Download it first." if "://" in path else "Check its name and folder."
        raise DataError(f"There is no file {name}. {hint}") from error
    except OSError as error:
        raise DataError(
            f"Cannot open {name}: {error.strerror}. Check its permissions, and that no program "
            "has it locked."
        ) from error


def _read_within_limit(stream: IO[bytes], name: str, limit: int) -> bytes:
    """Read a stream whose size is unknown, or declared and not to be trusted."""
    buffer = io.BytesIO()
    while block := stream.read(_READ_BYTES):
        check_size(buffer.tell() + len(block), limit, name)
        buffer.write(block)
    return buffer.getvalue()


def _only_table(archive: zipfile.ZipFile, name: str) -> zipfile.ZipInfo:
    members = [
        member
        for member in archive.infolist()
        if not member.is_dir() and not PurePosixPath(member.filename).name.startswith(".")
    ]
    tables = [member for member in members if is_table(member.filename)]
    # Any other text file but a README could be the table too, which makes the choice ambiguous.
    other_texts = [
        member
        for member in members
        if member not in tables
        and member.filename.lower().endswith((".txt", ".gz"))
        and "readme" not in member.filename.lower()
    ]
    candidates = (tables + other_texts) or members
    if len(candidates) != 1:
        held = listing(member.filename for member in candidates) or "no file"
        raise DataError(
            f"{name} holds {held}. Unpack it, and name the table or the folder to read."
        )
    if candidates[0].flag_bits & _ENCRYPTED:
        raise DataError(f"{name} is protected by a password. Unpack it first.")
    return candidates[0]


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
