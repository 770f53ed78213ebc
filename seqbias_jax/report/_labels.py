"""The reader's words: for a job and a panel (a foul and a game, say), and for columns and terms."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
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
_AVERAGE_EFFECT = "Average effect"
_CALL = re.compile(r"([\w.]+)\((.*)\)", re.DOTALL)
_LEVEL = re.compile(r"(.*?[\w)`])\[(?:T\.)?(.*)\]", re.DOTALL)
_OPENERS, _CLOSERS = "([{", ")]}"


@dataclass(frozen=True)
class Nouns:
    """The words for a job and a panel, each in the singular and the plural."""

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

    def say(self, text: str, *verbatim: object) -> str:
        """`text` in these nouns. Any `verbatim` values then fill its braces, unchanged."""
        reworded = _NOUN.sub(self._replaced, text)
        if not verbatim:
            return reworded
        first, *others = reworded.split("{}")
        return first + "".join(f"{word}{rest}" for word, rest in zip(verbatim, others, strict=True))

    def _replaced(self, match: re.Match[str]) -> str:
        if match["quoted"]:
            return match[0]
        word: str = getattr(self, match["noun"].lower())
        if match["noun"][0].isupper():
            word = word[0].upper() + word[1:]
        if not (article := match["article"]):
            return word
        return f"{article[0]}{'n' if _TAKES_AN.match(word) else ''} {word}"


def _plural(word: str) -> str:
    if re.search(r"(s|x|z|ch|sh)$", word):
        return f"{word}es"
    return f"{word[:-1]}ies" if re.search(r"[^aeiou]y$", word) else f"{word}s"


class Labels(Mapping[str, str]):
    """The user's `labels=`, with plain words for whatever they leave out.

    `lags` are those that are shown together, and say which job `future` means. As a mapping it is
    the labels that were given, so a report can pass it to a plot, and its `nouns` go along.
    """

    def __init__(
        self,
        given: Mapping[str, str] | None,
        lags: Iterable[int] = (1,),
        nouns: Nouns | None = None,
    ) -> None:
        given = {} if given is None else given
        if not isinstance(given, Mapping) or not all(isinstance(x, str) for x in given.values()):
            raise SpecificationError(
                '`labels=` maps names to text, like {"los": "Length of stay"}.'
            )
        self._as_given = dict(given)
        self._given = {_folded(str(name)): text for name, text in given.items()}
        self.nouns: Nouns = nouns or (given.nouns if isinstance(given, Labels) else Nouns())
        # What goes before a term that is read at the later job.
        by_lags = {frozenset([0]): "", frozenset([1]): "next job's "}
        self._later = self.nouns.say(by_lags.get(frozenset(lags), "later job's "))

    def __getitem__(self, name: str) -> str:
        return self._as_given[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._as_given)

    def __len__(self) -> int:
        return len(self._as_given)

    def given(self, name: str) -> str | None:
        """The user's label, whatever its key's case, spaces and backticks."""
        return self._given.get(_folded(name))

    def column(self, name: str) -> str:
        """A column, or an expression that stands for one."""
        return self.given(name) or name.replace("`", "")

    def unit(self, name: str) -> str:
        """The unit that a label ends with, as in "Length of stay (hours)"."""
        match = re.search(r" \(([^()]+)\)$", self.given(name) or "")
        return match[1] if match and not match[1].isupper() else ""  # capitals are an abbreviation

    def term(self, name: str) -> str:
        """A term of a formula, or one of its columns."""
        if name == "Intercept":
            return self.given(name) or _AVERAGE_EFFECT
        return self.given(name) or " × ".join(map(self._factor, _split(name, ":")))

    def formula(self, text: str) -> str:
        """A formula's terms in a list, less its intercept."""
        terms = _split(re.sub(r"-\s*1\s*$", "", text), "+")
        words = [self.term(term) for term in terms if term not in ("0", "1")]
        separator = "; " if any(", " in word for word in words) else ", "
        return self.given(text) or separator.join(words)

    def effect(self, text: str) -> str:
        """An effect model, by its moderators."""
        return self.formula(text) or self.term("Intercept")

    def _factor(self, text: str) -> str:
        if label := self.given(text):
            return label
        if (level := _LEVEL.fullmatch(text)) and len(list(_split(level[1], ","))) == 1:
            return f"{self._factor(level[1])}: {level[2]}"
        if not (call := _CALL.fullmatch(text)) or not _is_balanced(call[2]):
            return self.column(text)
        first, *others = _split(call[2], ",")
        steps = others[0] if others and others[0].isdecimal() else ""
        inner = in_words(map(self._factor, _split(first, "+")))
        job, jobs = self.nouns.job, self.nouns.jobs
        match call[1], steps:
            case "future", "":
                return self._later + inner
            case "future", _:
                return f"next {job}'s {inner}" if steps == "1" else f"{inner} {steps} {jobs} later"
            case "past", "" | "1":
                return f"previous {job}'s {inner}"
            case "past", _:
                return f"{inner} {steps} {jobs} earlier"
            case "history", _:
                return f"{inner} of the last {steps} {jobs}"
            case "past_mean", _:
                return f"mean {inner} so far"
            case "streak", _:
                return f"length of the run of {inner}"
            case "position", _:
                return f"position in the {self.nouns.panel}"
            case "C" | "I", _:
                return self._factor(first)
            case "bs" | "cr" | "cc" | "poly", _:
                return f"curve in {inner}"
            case "log" | "log2" | "log10" | "log1p" | "sqrt" | "abs" | "scale" | "center", _ if (
                not others
            ):
                return f"{call[1]}({self.column(first)})"
        return self.column(text)


def in_words(items: Iterable[str]) -> str:
    """A list as in a sentence: "a, b and c"."""
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last


def _folded(name: str) -> str:
    return "".join(name.replace("`", "").split()).casefold()


def _depths(text: str) -> Iterator[int]:
    """How deep each character lies in brackets or quotes."""
    depth, quote = 0, ""
    for character in text:
        if quote:
            quote = "" if character == quote else quote
        elif character == "`" or (character in "'\"" and text.count(character) % 2 == 0):
            quote = character
        else:
            depth += (character in _OPENERS) - (character in _CLOSERS)
        yield depth + bool(quote)


def _is_balanced(text: str) -> bool:
    return min(_depths(text), default=0) >= 0


def _split(text: str, separator: str) -> Iterator[str]:
    """At each `separator` that is outside all brackets and quotes."""
    start = 0
    for place, (character, depth) in enumerate(zip(text, _depths(text), strict=True)):
        if character == separator and not depth:
            yield text[start:place].strip()
            start = place + 1
    yield text[start:].strip()
