"""The reader's own words for a job and a panel, such as a foul and a game."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias

from seqbias_jax._errors import SpecificationError, suggestion

GivenNouns: TypeAlias = Mapping[str, str | Sequence[str]]

# Either text in quotes, which is the user's own and is left alone, or a noun with any article.
_NOUN = re.compile(
    r"""(?P<quoted>`[^`]*`|"[^"]*"|(?<!\w)'[^']*'(?!\w))"""
    r"|(?P<article>\b[Aa] )?\b(?P<noun>[Jj]obs?|[Pp]anels?)\b"
)
_TAKES_AN = re.compile(r"(?!one|eu|u[nsrt][aeiou])[aeiou]|hour|hono", re.IGNORECASE)


@dataclass(frozen=True)
class Nouns:
    """Each in the singular and the plural."""

    job: str = "job"
    jobs: str = "jobs"
    panel: str = "panel"
    panels: str = "panels"

    @classmethod
    def of(cls, given: GivenNouns | None) -> Self:
        """From the user's `nouns=`."""
        if given is not None and not isinstance(given, Mapping):
            raise SpecificationError('`nouns=` is a dict, like {"job": "foul", "panel": "game"}.')
        words = {}
        for key, value in (given or {}).items():
            if key not in ("job", "panel"):
                hint = suggestion(key, ["job", "panel"])
                raise SpecificationError(f"`nouns=` has the unknown key {key!r}.{hint}")
            forms = [value, _plural(value)] if isinstance(value, str) else value
            is_pair = isinstance(forms, list | tuple) and len(forms) == 2
            if not is_pair or not all(isinstance(x, str) and x.strip() for x in forms):
                raise SpecificationError(
                    f"`nouns=` needs a word for '{key}', or its singular and its plural as in "
                    f'["match", "matches"], not {value!r}.'
                )
            words[key], words[f"{key}s"] = forms
        return cls(**words)

    def say(self, text: str, *own_words: object) -> str:
        """Our `text` in these nouns. Any `own_words` then fill its braces, as they are."""
        reworded = _NOUN.sub(self._replaced, text)
        if not own_words:
            return reworded
        first, *others = reworded.split("{}")
        return first + "".join(
            f"{word}{rest}" for word, rest in zip(own_words, others, strict=True)
        )

    def _replaced(self, found: re.Match[str]) -> str:
        if found["quoted"]:
            return found[0]
        word: str = getattr(self, found["noun"].lower())
        if found["noun"][0].isupper():
            word = word[0].upper() + word[1:]
        if not (article := found["article"]):
            return word
        return f"{article[0]}{'n' if _TAKES_AN.match(word) else ''} {word}"


def _plural(word: str) -> str:
    if re.search(r"(s|x|z|ch|sh)$", word):
        return f"{word}es"
    return f"{word[:-1]}ies" if re.search(r"[^aeiou]y$", word) else f"{word}s"
