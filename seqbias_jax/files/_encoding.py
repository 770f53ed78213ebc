"""Text in any encoding to UTF-8."""

import codecs
import re
from itertools import islice

from seqbias_jax._errors import DataError, warn
from seqbias_jax.files._loading import KNOWN_FORMATS, LoadedFile

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_INVALID_BYTE = re.compile("[\udc80-\udcff]")  # what a byte that is not UTF-8 is escaped as
# What spreadsheets and hospital systems write, commonest first. Offered every code page, the
# detector picks exotic ones for the few accents in a table.
_LEGACY = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"]
_LEGACY += ["cp932", "gb18030", "euc_kr", "cp950", "euc_jp", "cp874", "mac_roman", "cp850"]

_START = 4096  # the bytes that are searched for signs of UTF-16, or of a binary format
_MOST_CONTROL_CODES = 40  # in those bytes: about 1%, where random bytes would have 7%
_UTF8_SAMPLE = 2**22  # bytes
# A code page's bytes are now and then valid UTF-8 by chance, so the characters that are must
# outnumber the invalid bytes by this factor.
_VALID_PER_INVALID = 4
_MOST_ACCENTED_CELLS = 2000  # that the detector is shown
_CELL_START = 30  # the bytes before an accent, in which its cell's start is sought
# Other scripts make runs of three bytes beyond ASCII. Western text has under one in this many.
_BYTES_PER_RUN = 30


def decoded(data: bytes, name: str) -> str:
    """The text of a file that is not a table, and whose encoding no keyword sets."""
    file = LoadedFile(name, data, len(data))
    text = to_utf8(file, None, remedy="save it as UTF-8").decode()
    for note in file.notes.values():
        warn(note)
    return re.sub(r"\r+\n?", "\n", text).removesuffix("\x1a")


def to_utf8(file: LoadedFile, encoding: str | None, remedy: str = "set `encoding=`") -> bytes:
    """The text as UTF-8 with no byte-order mark."""
    data, name = file.data, file.name
    encoding = encoding or _evident_encoding(data)
    if encoding is None:
        _refuse_binary(data, name, remedy)
        return data if _is_utf8(data) else _from_legacy(file, remedy)
    try:
        data = data.decode(encoding).encode()
    except UnicodeError as error:
        raise DataError(
            f"{name} is not valid {encoding} at byte {getattr(error, 'start', 0):,}. It may be "
            f"cut short or mix encodings. If it is whole, {remedy}."
        ) from error
    _refuse_binary(data, name, remedy)
    return data.removeprefix(codecs.BOM_UTF8)


def _is_utf8(data: bytes) -> bool:
    if data.isascii():  # which needs no copy
        return True
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True


def _from_legacy(file: LoadedFile, remedy: str) -> bytes:
    """UTF-8 from text that is wholly or partly in a code page, with a note of the guess."""
    if (mended := _repaired_utf8(file)) is not None:
        return mended
    encoding, example = _guess_code_page(file.data)
    file.notes["encoding"] = (
        f"{file.name} is not UTF-8, and was read as {encoding}, which gives text such as "
        f"'{example}'. If that looks wrong, {remedy}."
    )
    return file.data.decode(encoding).encode()


def _evident_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark or a pattern of zeros shows."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Digits and delimiters in UTF-16 make every other byte zero. The thresholds allow for
    # letters of other scripts, which have no zero or have it in the other byte.
    even, odd = data[0:_START:2], data[1:_START:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 3 and others.count(0) < len(others) / 20:
            return encoding
    return None


def _refuse_binary(data: bytes, name: str, remedy: str) -> None:
    if (
        b"\0" in data
        or len(re.findall(rb"[\x02-\x08\x0e-\x19]", data[:_START])) > _MOST_CONTROL_CODES
    ):
        raise DataError(
            f"{name} holds zero bytes or control codes, so it is neither plain text nor in another "
            f"format that is understood ({KNOWN_FORMATS}). Export it again as one of these; if it "
            f"is text, {remedy}."
        )


def _repaired_utf8(file: LoadedFile) -> bytes | None:
    """Text that is UTF-8 but for a few bytes, which are read as cp1252. None for other text.

    Reading all of it in one code page would garble every valid character beyond ASCII.
    """
    sample = file.data[:_UTF8_SAMPLE].decode(errors="surrogateescape")
    valid = len(re.findall("[^\0-\x7f\udc80-\udcff]", sample))  # beyond ASCII
    if valid <= _VALID_PER_INVALID * len(_INVALID_BYTE.findall(sample)):
        return None
    text = file.data.decode(errors="surrogateescape")
    line = _INVALID_BYTE.split(text, maxsplit=1)[0].count("\n") + 1
    file.notes["encoding"] = (
        f"{file.name} is UTF-8 but for some bytes, first on line {line:,}, which were read as "
        "cp1252. Check the text there."
    )
    return _INVALID_BYTE.sub(_as_cp1252, text).encode()


def _as_cp1252(invalid: re.Match[str]) -> str:
    return invalid[0].encode(errors="surrogateescape").decode("cp1252", "replace")


def _accented_cells(data: bytes) -> list[bytes]:
    """The first cells that have a byte beyond ASCII."""
    cells = []
    for rest in islice(re.finditer(rb"[\x80-\xff][^,;\t\r\n]*", data), _MOST_ACCENTED_CELLS):
        before = data[max(rest.start() - _CELL_START, 0) : rest.start()]
        cells.append(re.split(rb"[,;\t\r\n]", before)[-1] + rest[0])
    return cells


def _guess_code_page(data: bytes) -> tuple[str, str]:
    """A legacy code page, and some text as that reads it."""
    from charset_normalizer import from_bytes

    cells = _accented_cells(data)
    sample = b" ".join(dict.fromkeys(cells))
    matches = list(from_bytes(sample, cp_isolation=_LEGACY, threshold=1.0))
    ranked = [match.encoding for match in matches]
    # Accents scattered among ASCII letters are too little to detect from, and most often Western.
    western = len(re.findall(rb"[\x80-\xff]{3}", sample)) * _BYTES_PER_RUN < len(sample)
    # But not if cp1252 would put a sign, such as £ or ³, in the middle of a word.
    if western and not re.search(rb"[A-Za-z][\x80-\x91\x93-\x95\xa1-\xb3\xb9][A-Za-z]", sample):
        ranked.insert(0, "cp1252")
    for encoding in [*ranked, "latin-1"]:  # the last reads any bytes
        try:
            data.decode(encoding)
        except UnicodeDecodeError:
            continue
        break
    return encoding, cells[0].decode(encoding, "replace")[:40]
