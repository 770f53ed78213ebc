"""From a folder, a glob or a list to the files that hold one table."""

import glob
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from seqbias_jax._errors import DataError, SpecificationError, listing, warn

_PACKED = r"(\.(gz|bz2|xz))?$"
_TABLE = re.compile(
    r"\.(csv|tsv|xls[xmb]?|ods|parquet|pq|feather|arrow|dta|z?sav|sas7bdat|xpt|rds|rda|rdata"
    rf"|jsonl|ndjson){_PACKED}",
    re.IGNORECASE,
)
# These hold tables too, but beside the formats above they more often hold notes or settings.
_PERHAPS_TABLE = re.compile(
    rf"(\.(txt|dat|tab|log|json|zip)|^[^._][^.]*){_PACKED}",
    re.IGNORECASE,
)
# Matched at a name's start: hidden files, Office's locks, and what tools put beside data.
_NEVER_TABLE = re.compile(
    r"\.|~\$|(__MACOSX|_SUCCESS|_(common_)?metadata|(readme|licen[cs]e)(\.txt|\.md)?)$",
    re.IGNORECASE,
)
_PARTITION = re.compile(r"([^=]+)=(.*)")


class FileEntry(NamedTuple):
    """One of the files to read."""

    path: str  # "-" for standard input
    label: str  # its name, after any folders that the other files do not share

    @property
    def partitions(self) -> dict[str, str]:
        """The columns that a data set keeps in the names of its folders, as in `year=2024/`."""
        pairs = filter(None, map(_PARTITION.fullmatch, self.label.split("/")[:-1]))
        return {
            unquote(pair[1]): unquote(pair[2]).replace("__HIVE_DEFAULT_PARTITION__", "")
            for pair in pairs
        }


def find_files(paths: object) -> list[FileEntry]:
    """The files that `read_table` reads, in its order."""
    files, roots = [], []
    for path in _as_paths(paths):
        # Only the text "-" is standard input. A Path is a file of that name.
        text = os.path.join(".", "-") if path == Path("-") else os.path.expanduser(path)
        root, matches = _expand(text)
        files += matches
        roots.append(os.path.abspath(root))
    _refuse_repeats(files)
    try:
        shared = os.path.commonpath(roots)
    except ValueError:  # on different drives
        return [FileEntry(file, Path(file).as_posix()) for file in files]
    return [FileEntry(file, Path(os.path.relpath(file, shared)).as_posix()) for file in files]


def is_table(name: str) -> bool:
    return bool(_TABLE.search(name))


def _as_paths(paths: object) -> list[str | os.PathLike[str]]:
    # An open file and a frame can be iterated too, but the message should name their own type.
    if isinstance(paths, Iterable) and not (
        isinstance(paths, str | bytes) or hasattr(paths, "read") or hasattr(paths, "columns")
    ):
        given = list(paths)
    else:
        given = [paths]
    if wrong := [path for path in given if not isinstance(path, str | os.PathLike)]:
        raise SpecificationError(
            "read_table takes the path of a file or folder, a pattern such as 'logs/*.csv', a list "
            f"of these, or '-' for standard input; not {type(wrong[0]).__name__}."
        )
    if not given:
        raise DataError(
            "The list of files is empty. Check the folder or pattern that it came from."
        )
    if isinstance(paths, set | frozenset):
        given.sort(key=_natural_sort_key)
    return given


def _refuse_repeats(files: list[str]) -> None:
    seen = set()
    for file in files:
        if (real := os.path.realpath(file)) in seen:
            raise DataError(
                f"'{file}' is named twice, so its rows would count twice. Name it once."
            )
        seen.add(real)


def _expand(path: str) -> tuple[str, list[str]]:
    """The folder that a path starts from, and its files."""
    if path != "-" and os.path.isdir(path):
        return path, _in_folder(path)
    if os.path.lexists(path) or "://" in path or not re.search(r"[*?]|\[.+\]", path):
        return os.path.dirname(path), [path]
    files = []
    for match in glob.glob(path, recursive=True):
        if _NEVER_TABLE.match(Path(match).name):
            continue
        if not os.path.isdir(match):
            files.append(match)
        elif not path.endswith("**"):  # which lists the files in the folders too
            files += _in_folder(match)
    if not files:
        raise DataError(f"There is no file that matches '{path}'. Check its name and folder.")
    root = os.path.dirname(re.split(r"[*?[]", path)[0])
    return root, sorted(set(files), key=_natural_sort_key)


def _in_folder(folder: str) -> list[str]:
    """Its own tables and those of its partitions; if it has none, those of the folders in it."""
    everything = sorted(_walk(Path(folder)), key=_natural_sort_key)
    direct = [
        path
        for path in everything
        if all(map(_PARTITION.fullmatch, path.relative_to(folder).parts[:-1]))
    ]
    choices = (
        [path for path in among if kind.search(path.name)]
        for kind in (_TABLE, _PERHAPS_TABLE)
        for among in (direct, everything)
    )
    chosen = next(filter(None, choices), None)
    if chosen is None:
        raise DataError(
            f"The folder '{folder}' holds no file with the ending of a table, such as .csv. Name "
            f"the files, or give a pattern such as '{os.path.join(folder, '*.out')}'."
        )
    unread = set(everything).difference(chosen)
    rest = {path for path in unread if is_table(path.name) or _PERHAPS_TABLE.search(path.name)}
    if rest:
        left = listing(
            (path.relative_to(folder) for path in sorted(rest, key=_natural_sort_key)), 3
        )
        warn(
            f"The folder '{folder}' also holds {left}, which may be tables but were not read. To "
            "choose the files yourself, list them or give a pattern such as "
            f"'{os.path.join(folder, '*' + chosen[0].suffix)}'."
        )
    return list(map(str, chosen))


def _walk(folder: Path) -> Iterator[Path]:
    try:
        entries = [entry for entry in folder.iterdir() if not _NEVER_TABLE.match(entry.name)]
    except OSError as error:
        raise DataError(f"Cannot open the folder '{folder}': {error.strerror}.") from error
    for entry in entries:
        if not entry.is_dir():
            yield entry
        elif not folder.resolve().is_relative_to(entry.resolve()):  # a link may lead back up
            yield from _walk(entry)


def _natural_sort_key(path: str | os.PathLike[str]) -> tuple[list[int | str], str]:
    """A key that puts part2 before part10."""
    pieces = re.split(r"([0-9]+)", os.fspath(path).casefold())
    return [int(x) if place % 2 else x for place, x in enumerate(pieces)], os.fspath(path)
