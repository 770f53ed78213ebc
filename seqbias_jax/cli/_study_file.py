"""Reading a study file. It holds only data: opening one runs no code."""

import contextlib
import glob
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from seqbias_jax._errors import DataError, SpecificationError, suggestion
from seqbias_jax._keywords import OPTION_KEYWORDS, REQUIRED_OPTIONS, Kind
from seqbias_jax.files import decoded

FORMAT = 1
_MOST_BYTES = 2**22


class _Wanted(NamedTuple):
    """What a key's value may be."""

    words: str
    types: tuple[type, ...] = ()
    item_types: tuple[type, ...] = ()  # if it may be a list

    def allows(self, value: object) -> bool:
        # By exact type, since true is an int to Python.
        if isinstance(value, list):
            return bool(self.item_types) and all(type(item) in self.item_types for item in value)
        return type(value) in self.types


_TEXT = _Wanted("text", (str,))
_TEXTS = _Wanted("text or a list of text", (str,), (str,))
_TEXT_LIST = _Wanted("a list of text", item_types=(str,))
_COUNT = _Wanted("a whole number", (int,))
_TABLE = _Wanted("a table", (dict,))
_LEVEL = (str, int, float, bool)
_BY_KIND: dict[Kind, _Wanted] = {
    "column": _TEXT,
    "columns": _TEXTS,
    "condition": _TEXT,
    "formula": _TEXT,
    "name": _TEXT,
    "levels": _Wanted("text, a number, true or false, or a list of these", _LEVEL, _LEVEL),
    "count": _COUNT,
    "number": _Wanted("a number", (int, float)),
    "limits": _Wanted("a list of two numbers", item_types=(int, float)),
}
# The keys that are passed to `lag_effects`.
_KEYWORDS = {
    **{name: _BY_KIND[keyword.kind] for name, keyword in OPTION_KEYWORDS.items() if keyword.stored},
    "outcomes": _TEXTS,
    "effects": _TEXTS,
    "lags": _Wanted("a whole number or a list of them", (int,), (int,)),
}
_SETTINGS = {
    "format": _COUNT,
    "title": _TEXT,
    "data": _TEXTS,
    "read": _TABLE,
    "labels": _TABLE,
    "nouns": _TABLE,
    "candidates": _TEXT_LIST,
    "by": _TEXTS,
    "simultaneous": _Wanted("true or false", (bool,)),
    "shuffle": _COUNT,
    "seed": _COUNT,
}
_MARKS = _Wanted("a list of text or numbers", item_types=(str, int, float))
_READ = {
    **dict.fromkeys(("encoding", "delimiter", "decimal", "thousands", "file_format"), _TEXT),
    "sheet": _Wanted("text or a whole number", (str, int)),
    "header_row": _COUNT,
    "names": _TEXT_LIST,
    "source": _TEXT,
    "na_values": _Wanted(f"{_MARKS.words}, or a table of these", (dict,), _MARKS.item_types),
}
_NOUNS = dict.fromkeys(("job", "panel"), _Wanted("a word, or a list of two", (str,), (str,)))
_REQUIRED = ("data", *REQUIRED_OPTIONS, "outcomes")


class Study(NamedTuple):
    """A study file's content. docs/commands.md documents the keys."""

    data: list[Path]  # files, folders or patterns
    keywords: dict[str, Any]  # for `lag_effects`
    title: str = "Sequential bias"
    read: Mapping[str, Any] = {}  # for `read_table`
    labels: Mapping[str, str] = {}
    candidates: list[str] | None = None
    simultaneous: bool = False
    shuffle: int | None = None  # the report chooses
    seed: int = 0
    nouns: Mapping[str, Any] = {}
    by: str | list[str] | None = None


def read_study(path: Path) -> Study:
    try:
        with open(path, "rb") as file:
            content = file.read(_MOST_BYTES + 1)
        if len(content) > _MOST_BYTES:
            raise ValueError("it is over 4 MiB")
        given = _parsed(decoded(content, f"'{path}'"))
    except DataError as error:
        raise SpecificationError(f"'{path}' is not a study file, which is plain text.") from error
    except (OSError, ValueError, RecursionError) as error:
        reason = getattr(error, "strerror", None) or error
        raise SpecificationError(f"Cannot read '{path}' as a TOML study file: {reason}.") from error
    if "format" not in given:
        raise SpecificationError(f"'{path}' must begin with the line: format = {FORMAT}")
    if given["format"] not in (FORMAT, str(FORMAT)):  # the text is refused below, for its type
        raise SpecificationError(
            f"'{path}' has format {given['format']!r}, and this seqbias reads format {FORMAT}. "
            "Correct it, or upgrade."
        )
    _check(given, _KEYWORDS | _SETTINGS, f"'{path}'")
    last = f"table, which must come after the other keys in '{path}',"
    _check(given.get("read", {}), _READ, f"The [read] {last}")
    if isinstance(marks := given.get("read", {}).get("na_values"), dict):
        _check(marks, dict.fromkeys(marks, _MARKS), f"The table of na_values in '{path}'")
    labels = given.get("labels", {})
    _check(labels, dict.fromkeys(labels, _TEXT), f"The [labels] {last}")
    _check(given.get("nouns", {}), _NOUNS, f"The [nouns] {last}")
    for key in _REQUIRED:
        if key not in given:
            raise SpecificationError(f"'{path}' lacks the key '{key}'.")
    if "candidates" in given and "propensity" in given:
        raise SpecificationError(f"'{path}' has both 'propensity' and 'candidates'. Keep one.")
    settings = {key: given[key] for key in _SETTINGS if key in given and key != "format"}
    paths = given["data"] if isinstance(given["data"], list) else [given["data"]]
    settings["data"] = [_beside(path, Path(text).expanduser()) for text in paths]
    return Study(keywords={key: given[key] for key in given if key in _KEYWORDS}, **settings)


def _parsed(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        # Text pasted from a document or a web page has no-break spaces and curly quotes.
        with contextlib.suppress(tomllib.TOMLDecodeError):
            return tomllib.loads(text.translate(str.maketrans("\u00a0“”", ' ""')))
        if re.search(r'"[^"\n]*\\', text):
            raise ValueError(f"{error}. Write a Windows path with / in place of \\") from error
        raise


def _beside(study: Path, path: Path) -> Path:
    """`path` from the study's folder, whose own name must not be read as part of a pattern."""
    folder = study.absolute().parent
    is_pattern = glob.escape(str(path)) != str(path) and not (folder / path).exists()
    return Path(glob.escape(str(folder)) if is_pattern else folder) / path


def _check(given: Mapping[str, object], known: Mapping[str, _Wanted], where: str) -> None:
    for key, value in given.items():
        if key not in known:
            hint = " It belongs under [read]." if key in _READ else suggestion(key, known)
            raise SpecificationError(f"{where} has the unknown key '{key}'.{hint}")
        if not known[key].allows(value):
            raise SpecificationError(
                f"{where} needs {known[key].words} for '{key}', not {value!r}."
            )
