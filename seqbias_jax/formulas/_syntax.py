"""A formula's text: its quotes and brackets, and the way to Python's syntax tree.

For text that is written as R or pandas would have it, there is advice on how to write it here.
"""

import ast
import re
from collections.abc import Iterator
from typing import NamedTuple

from seqbias_jax.formulas._refusals import MAX_DEPTH, MAX_LENGTH, MAX_NESTING, Refusal, Unreadable

_QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


class Parsed(NamedTuple):
    """An expression that Python has parsed."""

    tree: ast.expr
    written: str  # its text in formulaic's spelling, which names its columns


def blank_quotes(text: str) -> str:
    """The text at the same length, with whatever is quoted reduced to a run of backticks."""
    return re.sub(_QUOTED, lambda match: "`" * len(match[0]), text)


def check_shape(text: str) -> None:
    """Refuse text that is too long, too deeply nested or unbalanced."""
    if len(text) > MAX_LENGTH:
        raise Refusal(f"it has {len(text):,} characters, and the limit is {MAX_LENGTH:,}.")
    bare = re.sub(_QUOTED, " ", text)
    if stray := re.search(r"""[`"'#\\\x00]""", bare):
        raise Unreadable(f"it has a stray {stray[0]!r}. Put an unusual column name in backticks.")
    expected: list[str] = []
    for bracket in re.findall(r"[][(){}]", bare):
        if bracket in _CLOSERS:
            expected.append(_CLOSERS[bracket])
            if len(expected) > MAX_NESTING:
                raise Refusal(f"its brackets nest deeper than the limit of {MAX_NESTING}.")
        elif not expected or expected.pop() != bracket:
            raise Unreadable(f"its '{bracket}' closes nothing.")
    if expected:
        raise Unreadable(f"a closing '{expected[-1]}' is missing.")


def outside_brackets(blanked: str, start: int = 0) -> Iterator[tuple[int, str]]:
    """The characters from `start` that no bracket encloses, and each outermost closing bracket."""
    depth = 0
    for index in range(start, len(blanked)):
        character = blanked[index]
        if character in "([{":
            depth += 1
        elif character in ")]}":
            depth -= 1
        if not depth:
            yield index, character


def python_tree(text: str) -> Parsed:
    """Parse, never run, an expression."""
    # Python cannot read a name in backticks, so each gets an alias that the text does not hold.
    stem = "_quoted"
    while stem in text:
        stem += "_"
    quoted: dict[str, str] = {}

    def hide(match: re.Match[str]) -> str:
        if match[0][0] != "`":
            # Python would warn of an escape that it does not know; keep the backslash instead.
            return re.sub(r"\\(.)", lambda m: m[0] if m[1] in "\\'\"" else "\\" + m[0], match[0])
        alias = f"{stem}{len(quoted)}_"
        quoted[alias] = match[0][1:-1]
        return f" {alias} "

    hidden = re.sub(_QUOTED, hide, text)
    # In Python `a > 1 & b < 2` is `a > (1 & b) < 2`, which nobody means.
    words = {"&": " and ", "|": " or "}
    logical = re.sub(_QUOTED + r"|&&?|\|\|?", lambda m: words.get(m[0][0], m[0]), hidden)
    tree = _parse(logical, text)
    try:
        written = ast.unparse(tree if logical == hidden else _parse(hidden, text))
    except Unreadable:
        written = ast.unparse(tree)
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = quoted.get(node.id, node.id)
    return Parsed(tree, re.sub(rf"{stem}\d+_", lambda match: f"`{quoted[match[0]]}`", written))


def _parse(source: str, text: str) -> ast.expr:
    """The tree of `source`. A refusal quotes `text`, which is what the user wrote."""
    too_deep = Refusal(f"it chains more operations than the limit of {MAX_DEPTH}.")
    unreadable = Unreadable(
        f"'{shorten(text)}' is not a valid expression. Compare with ==, and put a column name "
        "that has spaces or punctuation in backticks."
    )
    # Python reads `1if` and `2or` with a warning of its own.
    if re.search(r"(?<![\w.])\d[\d.]*(?:and|else|for|i[fns]|not|or)", blank_quotes(source)):
        raise unreadable
    try:
        tree = ast.parse(f"({source}\n)", mode="eval").body
    except (SyntaxError, ValueError):
        raise unreadable from None
    except (RecursionError, MemoryError):
        raise too_deep from None
    level: list[ast.AST] = [tree]
    for _ in range(MAX_DEPTH + 2):  # beneath the last operation lie a name and its context
        level = [child for node in level for child in ast.iter_child_nodes(node)]
        if not level:
            return tree
    raise too_deep


def shorten(text: str, most: int = 80) -> str:
    return text if len(text) <= most else text[: most - 3] + "..."


_PANEL_MEAN = (
    "center(x) for x less its mean, or past_mean(x) for the mean of a panel's earlier jobs"
)
_AS_THEY_ARE = "the column as it is: text that holds numbers or times is read as such"

# Functions, methods and attributes, by the last part of their name.
_SPELLINGS = {
    "factor as.factor ordered as.character Categorical get_dummies": "C(x)",
    "relevel": "C(x, Treatment('level'))",
    "ns rcs s": "cr(x, df=3, constraints='center') for a natural spline",
    "ifelse if_else case_when where": "np.where(x > 0, 1, 0)",
    "shift lag": "past(x) or past(x, i) for an earlier job, and future(x) for a later one",
    "lead": "future(x) or future(x, i)",
    "diff": "I(x - past(x))",
    "isin c": "x in [1, 2]",
    "between": "I(1 <= x <= 5)",
    "cut qcut digitize": "I(x > 40) + I(x > 65), with a comparison for each edge of a band",
    "mean average nanmean cummean expanding": _PANEL_MEAN,
    "std sd zscore": "scale(x)",
    "row_number cumcount seq_along": "position() within a panel, or row() or row(id) in the table",
    "is.na isna isnull isnan": "isna(x)",
    "notna notnull complete.cases": "I(not isna(x))",
    "fillna coalesce replace_na nan_to_num": "fillna(x, 0)",
    "pmax max": "np.maximum(x, 0)",
    "pmin min": "np.minimum(x, 0)",
    "clip": "np.clip(x, 0, 1)",
    "round": "np.round(x, 1)",
    "floor": "np.floor(x)",
    "ceil ceiling": "np.ceil(x)",
    "abs": "abs(x)",
    "ln": "log(x)",
    "pow": "I(x**2)",
    "interaction": "a:b",
    "as.numeric as.integer to_numeric to_datetime as.POSIXct ymd_hms int float": _AS_THEY_ARE,
    "astype": f"C(x) for categories, and otherwise {_AS_THEY_ARE}",
    "date as.Date as_date normalize floor_date": "date(t)",
    "hour": "hour(t)",
    "weekday weekdays wday dayofweek day_of_week day_name": "weekday(t), in which Monday is 0",
    "month": "month(t)",
    "year": "year(t)",
    "total_seconds seconds difftime": "seconds(end - start), or minutes() or hours()",
    "days": "days(end - start)",
    "Timedelta": "a comparison in a unit, such as minutes(end - start) < 30",
    "Timestamp": "a date as quoted text, as in t >= '2024-01-31'",
}
_SPELLING_OF = {name: spelling for names, spelling in _SPELLINGS.items() for name in names.split()}
# R's constants, which read as names of columns.
_WORDS = {"TRUE": "True", "FALSE": "False"} | dict.fromkeys(("NA", "NaN", "nan"), "isna(x)")
# What Python cannot parse, or what is no call by name.
_NOTATION = {
    r"%in%": "x in [1, 2]",
    r"!(?!=)": "'not' for '!'",
    r"\w\$\w|\w\[\s*`": "the column's name alone, without its table's",
    r"\bis (?:not )?None|[=!]= *None|np\.nan": "isna(x)",
    r"\bif\b.*\belse\b": "np.where(x > 0, 1, 0)",
}


def advice_for_name(name: str, called: bool) -> str:
    """A sentence, with a leading space, on how a function or an attribute is written, or ""."""
    last = re.split(r"\.|::", name)[-1]
    if called or last != name:
        return _sentence(_SPELLING_OF.get(name) or _SPELLING_OF.get(last))
    return _sentence(_WORDS.get(name))


def advice_for_text(text: str) -> str:
    """Like `advice_for_name`, for the first R or pandas idiom in a text that was refused."""
    bare = blank_quotes(text)
    for pattern, spelling in _NOTATION.items():
        if re.search(pattern, bare):
            return _sentence(spelling)
    for qualified_name in re.findall(r"([\w:]*\.[\w.]+|\w+::\w+)", bare):
        if sentence := advice_for_name(qualified_name, called=True):
            return sentence
    return ""


def _sentence(spelling: str | None) -> str:
    return f" Write {spelling}." if spelling else ""
