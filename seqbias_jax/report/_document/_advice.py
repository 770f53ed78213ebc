"""Parting what a message states from its advice about keywords, which is no part of a paper."""

import re

_SENTENCE_END = re.compile(r"(?<=\.) (?=[A-Z])")
_NAMES_CODE = re.compile(r"`\w+=`|\w\(\)")


def statements(message: str) -> str:
    """Its sentences that name no keyword and no function."""
    return " ".join(x for x in _SENTENCE_END.split(message) if not _NAMES_CODE.search(x))


def has_advice(message: str) -> bool:
    return _NAMES_CODE.search(message) is not None
