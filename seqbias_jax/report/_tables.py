"""The paper's tables: estimate, interval and P, by outcome and moderator."""

import re
from collections.abc import Iterator, Mapping
from html import escape
from typing import Literal, NamedTuple

import pandas as pd

from seqbias_jax._errors import choice
from seqbias_jax._runtime.output import csv_text
from seqbias_jax.inference import aligned, p_text
from seqbias_jax.lag import LagResult, failures_of
from seqbias_jax.report._rows import digits, estimates, level, words_for

_ACROSS = 2  # outcomes side by side, which is what fits on a page
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


class _Block(NamedTuple):
    """One table of text, for a few outcomes side by side."""

    outcomes: list[str]  # each stands over two columns: its estimate and its P
    heading: list[str]
    rows: list[list[str]]
    labels: int  # leading columns that hold no numbers

    @property
    def left(self) -> list[bool]:
        return [j < self.labels for j in range(len(self.heading))]


def table(
    result: LagResult,
    format: Literal["text", "markdown", "latex", "html", "csv"] = "text",
    *,
    alpha: float = 0.05,
    simultaneous: bool = False,
    labels: Mapping[str, str] | None = None,
) -> str:
    """Write a table of each estimate, interval and P, by outcome and moderator.

    A row holds the main effect, or a moderator's interaction with the decision. Effects on 0/1
    outcomes are in percentage points, or are odds ratios under the logit link. An estimator that
    warned that it does not apply has "unreliable" in place of P, except in CSV.

    Args:
        result: A `LagEffects` or a `LagEffect`.
        format: "text", "markdown", "latex" (with booktabs), "html" or "csv".
        alpha: One less the intervals' level.
        simultaneous: Whether the intervals and P values allow for every parameter of the grid.
        labels: A dict of the words to show for columns and terms.

    Returns:
        The table, as a string.

    Raises:
        SpecificationError: If `result` is of another type, or another argument is at fault.

    Example:
        >>> import seqbias_jax as sb
        >>> judge = sb.simulation.judge()
        >>> fit = sb.lag_effect(sb.simulation.simulate(judge, panels=200, seed=0), **judge.analysis)
        >>> sb.report.table(fit).split()[:3]
        ['granted', '(percentage', 'points)']
    """
    choice("format", format, [*_WRITERS, "csv"])
    shown = estimates(result, alpha, simultaneous, labels)
    shown = shown[shown["shown"]]
    if format == "csv":
        return _csv(shown)
    shown = _with_failures(shown, result, labels)
    blocks = _blocks(shown, f"Estimate ({level(alpha, simultaneous)})")
    gap = "\n\n\\bigskip\n" if format == "latex" else "\n\n"
    return gap.join(map(_WRITERS[format], blocks)) + "\n"


def _with_failures(
    shown: pd.DataFrame, result: LagResult, labels: Mapping[str, str] | None
) -> pd.DataFrame:
    """A row with no numbers for each cell that could not be fitted."""
    words = words_for(result, labels)
    headings = dict(zip(shown["outcome"], shown["heading"], strict=True))
    rows = [
        {
            "heading": headings.get(outcome, words.column(outcome)),
            "lag": lag,
            "label": words.effect(effect),
        }
        for (outcome, lag, effect), _ in failures_of(result)
    ]
    return pd.concat([shown, pd.DataFrame(rows)]) if rows else shown


def _blocks(shown: pd.DataFrame, title: str) -> Iterator[_Block]:
    labels = ["Moderator", "Lag"] if shown["lag"].nunique() > 1 else ["Moderator"]
    outcomes = shown["heading"].unique().tolist()
    for first in range(0, len(outcomes), _ACROSS):
        across = outcomes[first : first + _ACROSS]
        rows = []
        for (label, lag), group in shown.groupby(["label", "lag"], sort=False):
            texts = {row["heading"]: _texts(row) for _, row in group.iterrows()}
            numbers = [text for name in across for text in texts.get(name, ["", ""])]
            rows.append([" ".join(label.split()), str(lag)][: len(labels)] + numbers)
        across = [" ".join(name.split()) for name in across]
        yield _Block(across, labels + [title, "P"] * len(across), rows, len(labels))


def _texts(row: pd.Series) -> list[str]:
    if pd.isna(row.estimate):
        return ["not fitted", ""]
    places = digits(row.std_error)
    numbers = row.estimate, row.conf_low, row.conf_high
    value, low, high = (row.scale.beyond_reading(x) or f"{x:z.{places}f}" for x in numbers)
    return [f"{value} ({low}, {high})", p_text(row.p_value) if row.applies else "unreliable"]


def _text(block: _Block) -> str:
    above = [""] * block.labels + [text for name in block.outcomes for text in (name, "")]
    return aligned([above, block.heading, *block.rows], block.left)


def _markdown(block: _Block) -> str:
    heading = list(block.heading)
    for j, name in enumerate(block.outcomes):
        heading[block.labels + 2 * j] = f"{name}: {heading[block.labels + 2 * j]}"
    lines = [
        [re.sub(r"[\\`*_\[\]<>|&~$]", r"\\\g<0>", c) for c in r] for r in (heading, *block.rows)
    ]
    lines.insert(1, [":--" if left else "--:" for left in block.left])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _latex(block: _Block) -> str:
    def safe(text: str) -> str:
        return "".join(_LATEX.get(character, character) for character in text)

    def line(cells: list[str]) -> str:
        numbers = [safe(cell).replace("-", "$-$") for cell in cells[block.labels :]]
        return " & ".join([*map(safe, cells[: block.labels]), *numbers]) + r" \\"

    spans = [rf"\multicolumn{{2}}{{c}}{{{safe(name)}}}" for name in block.outcomes]
    firsts = range(block.labels + 1, len(block.heading), 2)
    return "\n".join(
        [
            rf"\begin{{tabular}}{{{''.join('l' if left else 'r' for left in block.left)}}}",
            r"\toprule",
            " & ".join([""] * block.labels + spans) + r" \\",
            " ".join(rf"\cmidrule(lr){{{j}-{j + 1}}}" for j in firsts),
            line(block.heading),
            r"\midrule",
            *map(line, block.rows),
            r"\bottomrule",
            r"\end{tabular}",
        ]
    )


def _html(block: _Block) -> str:
    def line(cells: list[str], tag: str) -> str:
        sides = ("left" if left else "right" for left in block.left)
        pairs = zip(cells, sides, strict=True)
        return "".join(f'<{tag} style="text-align:{s}">{escape(c)}</{tag}>' for c, s in pairs)

    spans = "".join(f'<th colspan="2">{escape(name)}</th>' for name in block.outcomes)
    head = f"<tr>{'<td></td>' * block.labels}{spans}</tr><tr>{line(block.heading, 'th')}</tr>"
    body = "".join(f"<tr>{line(row, 'td')}</tr>" for row in block.rows)
    return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"


def _csv(shown: pd.DataFrame) -> str:
    shown = shown.rename(columns={"label": "moderator"}).set_index(["moderator", "lag"])
    columns = ["estimate", "conf_low", "conf_high", "p_value"]
    parts = [
        rows[columns].add_prefix(f"{name} ") for name, rows in shown.groupby("heading", sort=False)
    ]
    return csv_text(pd.concat(parts, axis=1, sort=False).reset_index())


_WRITERS = {"text": _text, "markdown": _markdown, "latex": _latex, "html": _html}
