"""Recoding the decision to 0 and 1, once, before any use."""

import re
from collections.abc import Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from seqbias_jax._errors import DataError, SpecificationError, listing
from seqbias_jax._runtime.processes import everywhere, total, union
from seqbias_jax.cells import as_code, is_absent
from seqbias_jax.jobs._column_kinds import sort_labels
from seqbias_jax.jobs._raw_column import TRUTH, RawColumn, as_number, as_text, is_word, spread

# A number, or text in lower case.
_Meaning = float | str

_PADDED = re.compile(r"0\d")
_MOST_SHOWN = 10  # of the decision's values, in a message
_RARE = 0.1  # a spelling this much rarer than the same in another case is probably a typing error
_NEITHER = 2  # the group that is neither untreated (0) nor treated (1)


class Decision(NamedTuple):
    """Each job's decision as 0, 1 or NaN, and which of the column's values went where."""

    values: np.ndarray  # (jobs,)
    treated: tuple[str, ...]
    untreated: tuple[str, ...]
    neither: tuple[str, ...] = ()
    set_aside: np.ndarray | None = None  # the jobs that are in neither; their value is 0
    warnings: tuple[str, ...] = ()  # warnings

    @property
    def merged(self) -> bool:
        """Whether the column has more than two values."""
        return len(self.treated + self.untreated + self.neither) > 2

    def facts(self) -> list[tuple[str, str]]:
        """A summary's line on a decision of several values, so that an unexpected one shows."""
        if not self.merged:
            return []
        sides = {"treated": self.treated, "untreated": self.untreated, "neither": self.neither}
        lists = [
            f"{side}: {listing(labels, _MOST_SHOWN)}" for side, labels in sides.items() if labels
        ]
        return [("Decision", "; ".join(lists))]

    def unexpected_codes(self, name: str) -> list[str]:
        """A warning, if a yes/no decision has other codes, such as 9, among the untreated."""
        meanings = {label: _meaning(label, answers=True) for label in self.treated + self.untreated}
        others = [label for label in self.untreated if meanings[label] not in (0, 1)]
        # With a 2, the values are more likely a scale or a count.
        yes_or_no = {0, 1} <= set(meanings.values()) and 2 not in meanings.values()
        if not others or not yes_or_no:
            return []
        return [
            f"The decision '{name}' is yes or no but for {listing(others)}, counted as untreated. "
            "If that means missing, blank it or list it in `na_values=`. Otherwise list the "
            "untreated values in `untreated=`."
        ]


def code_decision(
    column: RawColumn, treated: Sequence[object] | None, untreated: Sequence[object] | None
) -> Decision:
    """A side that is None takes all the values that the other does not list."""
    binary = _zeros_and_ones(column) if treated is None and untreated is None else None
    if everywhere(binary is not None):
        assert binary is not None
        return Decision(binary.astype(np.float64, copy=False), ("1",), ("0",))

    codes, labels = column.labels()
    given = {"treated": treated, "untreated": untreated}
    named = {key: list(map(as_text, side)) for key, side in given.items() if side is not None}
    present = _present(union(labels), [label for side in named.values() for label in side])
    answers = _are_answers(present)
    levels: dict[_Meaning, str] = {}  # each one's first spelling
    for place in sort_labels(present):
        levels.setdefault(_level(present[place], answers), present[place])

    sides = _sides(column.name, levels, named, answers)
    side_of_level = {level: number for number, side in enumerate(sides) for level in side}
    side_of_label = {label: side_of_level[_level(label, answers)] for label in present}
    side_of_job = spread(codes, [side_of_label.get(label, np.nan) for label in labels])
    zero, one, neither = (tuple(levels[level] for level in side) for side in sides)
    return Decision(
        values=side_of_job % _NEITHER,  # neither counts as 0
        treated=one,
        untreated=zero,
        neither=neither,
        set_aside=side_of_job == _NEITHER if neither else None,
        warnings=_case_variants_kept_apart(column.name, codes, labels, side_of_label, named),
    )


def _case_variants_kept_apart(
    name: str,
    codes: np.ndarray,
    labels: list[str],
    side_of_label: Mapping[str, int],
    named: Mapping[str, list[str]],
) -> tuple[str, ...]:
    """A warning if a listed code is also there in another letter case, but on another side."""
    listed = [label for side in named.values() for label in side if label in side_of_label]
    for label, variant in product(listed, [x for x in side_of_label if x not in listed]):
        if label.casefold() != variant.casefold() or side_of_label[label] == side_of_label[variant]:
            continue
        counts = [total(np.isin(codes, _places(labels, x)).sum()) for x in (label, variant)]
        is_like_word = len(label) > 2 or label.casefold() in TRUTH
        if is_like_word or min(counts) < _RARE * max(counts):
            return (
                f"The decision '{name}' has both '{label}' and '{variant}', which were kept apart. "
                f"Say where '{variant}' belongs by listing it in `treated=` or `untreated=`.",
            )
    return ()


def _places(labels: list[str], label: str) -> list[int]:
    return [place for place, each in enumerate(labels) if each == label]


def _zeros_and_ones(column: RawColumn) -> np.ndarray | None:
    """The cells, if they are the numbers 0 and 1, both occur, and none is missing."""
    dtype = column.series.dtype
    if not isinstance(dtype, np.dtype) or dtype.kind not in "iuf":
        return None
    values = column.take(column.series.to_numpy())
    ones = np.count_nonzero(values == 1)
    zeros = np.count_nonzero(values == 0)
    return values if ones and zeros and ones + zeros == len(values) else None


def _present(labels: list[str], named: list[str]) -> list[str]:
    """The labels that are values of the decision, and not marks for a missing one."""
    present = [label for label in labels if not is_absent(label)]
    count = len({_level(label, answers=False) for label in present})
    wanted = {label.casefold() for label in named}
    if not _are_answers(present):
        if count < 2:
            return labels  # 'none' against 'drug' is a decision, not a missing value
        if count > 2 and np.isnan([as_number(label) for label in present]).all():
            wanted.add("none")  # it is a decision among 'warning', 'fine' and 'arrest' too
    return [label for label in labels if not is_absent(label) or label.casefold() in wanted]


def _sides(
    name: str, levels: Mapping[_Meaning, str], named: Mapping[str, list[str]], answers: bool
) -> list[list[_Meaning]]:
    """The levels that are untreated, treated and neither."""
    shown = listing(levels.values(), _MOST_SHOWN)
    if len(levels) < 2:
        state = f"is always {shown}" if levels else "is missing in every job"
        raise DataError(
            f"The decision '{name}' never varies: it {state}, so there is nothing to compare. "
            "Check `decision=` and any filter applied to the table."
        )
    if not named and len(levels) > 2:
        raise DataError(
            f"The decision '{name}' must be binary, but it has {len(levels):,} values: {shown}. "
            "List those that count as 1 in `treated=`, and those that count as 0 in `untreated=` "
            'if not all the others do. Or give `decision=` a comparison, such as "x > 5". Blank '
            "any value that means missing (or list it in `na_values=`)."
        )
    if not named and not answers:
        raise SpecificationError(
            f"The decision '{name}' has the values {shown}. "
            "Say with `treated=` which of them counts as 1."
        )
    chosen: dict[str, set[_Meaning]] = {} if named else {"treated": {1.0}}
    for keyword, labels in named.items():
        level_of_label = {label: _find(label, levels, answers) for label in labels}
        chosen[keyword] = {level for level in level_of_label.values() if level is not None}
        if unknown := [label for label, level in level_of_label.items() if level is None]:
            raise SpecificationError(
                f"`{keyword}=` {'is' if len(labels) == 1 else 'holds'} '{unknown[0]}', but the "
                f"decision '{name}' has the values {shown}. Choose among them."
            )
    rest = set(levels).difference(*chosen.values())
    zero = chosen.get("untreated", rest)
    one = chosen.get("treated", rest)
    if both := [levels[level] for level in levels if level in zero & one]:
        raise SpecificationError(
            f"`treated=` and `untreated=` both hold {listing(both)}. Put each value in one."
        )
    if not zero or not one:
        raise SpecificationError(
            f"`{next(iter(named))}=` holds every value of the decision '{name}', so there is "
            "nothing to compare them with. Leave some out."
        )
    neither = set(levels) - zero - one
    return [[level for level in levels if level in side] for side in (zero, one, neither)]


def _are_answers(labels: list[str]) -> bool:
    """Whether each is a way to write yes or no."""
    return all(_meaning(label, answers=True) in (0.0, 1.0) for label in labels)


def _level(label: str, answers: bool) -> _Meaning:
    """What makes two of the table's spellings one level, as it does in any column of categories."""
    if answers:
        return _meaning(label, answers)
    if not np.isnan(as_number(label)):
        return as_code(label)
    return label.casefold() if is_word(label) else label


def _find(label: str, levels: Mapping[_Meaning, str], answers: bool) -> _Meaning | None:
    """The level that a user's label names: its own, or else the only one that is like it."""
    if (level := _level(label, answers)) in levels:
        return level
    # Among codes with leading zeros, 0414 that is absent is not 414.
    if _PADDED.match(label) and any(map(_PADDED.match, levels.values())):
        return None
    meaning = _meaning(label, answers)
    alike = [level for level, spelt in levels.items() if _meaning(spelt, answers) == meaning]
    return alike[0] if len(alike) == 1 else None


def _meaning(label: str, answers: bool) -> _Meaning:
    """The same for spellings that are alike. Only among `answers` does F mean false."""
    number = as_number(label)
    if not np.isnan(number):
        return number
    folded = label.casefold()
    return TRUTH.get(folded, folded) if answers else folded
