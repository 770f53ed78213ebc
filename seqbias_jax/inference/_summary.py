"""A summary that prints as text and shows as HTML in a notebook."""

import textwrap
from collections.abc import Sequence
from html import escape
from typing import Self

import pandas as pd

from seqbias_jax._errors import listing

_WIDTH = 88
_HEADINGS = {
    "std_error": "std. error",
    "p_value": "P",
    "conf_low": "95% low",
    "conf_high": "95% high",
}


class Summary(str):
    """Text, with an HTML form."""

    _html: str

    @classmethod
    def of(
        cls, lead: str, table: pd.DataFrame, facts: Sequence[tuple[str, str]], notes: Sequence[str]
    ) -> Self:
        """An opening sentence, the rows of `tidy`, labelled lines and notes."""
        shown = table.rename(columns=_HEADINGS)
        cells = [list(shown.columns)] + [
            [p_text(v) if c == "P" else _cell(v) for c, v in zip(shown.columns, row, strict=True)]
            for row in shown.itertuples(index=False)
        ]
        left = [not pd.api.types.is_float_dtype(dtype) for dtype in shown.dtypes]
        label = max((len(name) for name, _ in facts), default=0) + 2
        parts = [
            textwrap.fill(lead, _WIDTH),
            aligned(cells, left),
            "\n".join(_hanging(name.ljust(label), text) for name, text in facts),
            "\n".join(_hanging("- ", note) for note in notes),
        ]
        summary = cls("\n\n".join(part for part in parts if part))
        summary._html = (
            f"<p>{escape(lead)}</p>{_html_table(cells, left)}"
            + _html_table([["", ""], *map(list, facts)], [True, True])
            + "".join(f"<p>{escape(note)}</p>" for note in notes)
        )
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (str(self),)


def combined_units(columns: Sequence[object]) -> list[tuple[str, str]]:
    """A summary's line for units that several columns name, which could be taken for two-way."""
    if len(columns) < 2:
        return []
    return [("Units", f"each combination of {listing(columns)} is one; this is not two-way")]


def p_text(p: float) -> str:
    return "<0.001" if p < 0.001 else f"{p:.3f}"


def aligned(cells: Sequence[Sequence[str]], left: Sequence[bool]) -> str:
    """Rows of text as a table with even columns."""
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if flush else cell.rjust(width)
            for cell, width, flush in zip(row, widths, left, strict=True)
        ).rstrip()
        for row in cells
    )


def _html_table(cells: Sequence[Sequence[str]], left: Sequence[bool]) -> str:
    """The same as HTML. The first row is the heading, unless it is blank."""

    def row(texts: Sequence[str], tag: str) -> str:
        inner = (
            f'<{tag} style="text-align:{"left" if flush else "right"}">{escape(text)}</{tag}>'
            for text, flush in zip(texts, left, strict=True)
        )
        return f"<tr>{''.join(inner)}</tr>"

    head = f"<thead>{row(cells[0], 'th')}</thead>" if any(cells[0]) else ""
    return f"<table>{head}<tbody>{''.join(row(texts, 'td') for texts in cells[1:])}</tbody></table>"


def _cell(value: object) -> str:
    return f"{value:#.4g}".rstrip(".") if isinstance(value, float) else str(value)


def _hanging(label: str, text: str) -> str:
    return textwrap.fill(
        text,
        _WIDTH,
        initial_indent=label,
        subsequent_indent=" " * len(label),
        break_on_hyphens=False,
    )
