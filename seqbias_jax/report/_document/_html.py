"""A self-contained HTML page, with numbered tables and figures. All text is escaped going in."""

import base64
import io
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from html import escape
from typing import NamedTuple

from seqbias_jax.report._axes import SomeAxes, listed, pyplot

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 Georgia, serif; color: #1a1a1a; background: #fff; max-width: 50rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1, h2, h3, h4, table, figcaption { font-family: system-ui, sans-serif }
h1 { font-size: 1.7rem; line-height: 1.2 }
h2 { font-size: 1.25rem; margin-top: 2.2rem; border-bottom: 1px solid #ddd }
h3 { font-size: 1rem; margin: 1.6rem 0 .3rem }
h4 { font-size: .95rem; margin: .6rem 0 .2rem }
h2, h3, h4, figcaption:first-child { break-after: avoid }
code { font-size: .85em }
figure { margin: 1.2rem 0 }
figcaption { font-size: .85rem; color: #444 }
img { max-width: 100% }
tr, figure:has(img), .finding { break-inside: avoid }
.wide { overflow-x: auto }
table { border-collapse: collapse; font-size: .85rem; margin: .4rem 0; width: 100%;
        border-top: 2px solid; border-bottom: 2px solid; font-variant-numeric: tabular-nums }
thead { border-bottom: 1px solid }
th, td { padding: .2rem .5rem; text-align: left; vertical-align: top }
thead th { vertical-align: bottom }
.number { text-align: right }
td.number { white-space: nowrap }
.group { padding-top: .6rem; break-after: avoid }
.flagged { background: #fff0d6; font-weight: bold }
.record td { overflow-wrap: anywhere }
.finding, .warnings { border-left: 4px solid #0072b2; padding: .1rem .9rem; margin: 1rem 0 }
.finding p, .warnings ul { margin: .4rem 0 }
.warnings ul { padding-left: 1.2rem }
.doubt, .warnings { border-color: #e69f00; background: #fff9ee }
@media (max-width: 32rem) { table { font-size: .75rem } th, td { padding: .2rem .3rem }
                            td.number { white-space: normal } }
@media print { body { font-size: 10.5pt; margin: 0; max-width: none } table { font-size: 8.5pt }
               .wide { overflow: visible } img { max-height: 8.5cm } }
"""


class Flagged(str):
    """A table's cell that is past its limit."""


class Verdict(NamedTuple):
    """What the checks say of one finding."""

    conclusion: str
    reasons: str
    is_warning: bool  # whether it is shown as a warning
    about: str = ""  # goes before it, if the finding has several terms


class Page:
    """A page that is written from top to bottom."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._parts = [_tag("h1", title)]
        self._counts: Counter[str] = Counter()  # of the tables and the figures so far

    def whole(self) -> str:
        return (
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"{_tag('title', self._title)}<style>{_STYLE}</style></head>\n"
            "<body>" + "\n".join(self._parts) + "\n</body></html>\n"
        )

    def heading(self, text: str, level: int = 2) -> None:
        self._parts.append(_tag(f"h{level}", text))

    def paragraph(self, text: str) -> None:
        self._parts.append(_tag("p", text))

    def message(self, text: str) -> None:
        """A paragraph that may name keywords or expressions, in backticks."""
        self._parts.append(f"<p>{_marked(text)}</p>")

    def bullets(self, items: Iterable[str]) -> None:
        self._parts.append(_list(items))

    def finding(self, title: str, text: str, verdicts: Sequence[Verdict]) -> None:
        style = "finding doubt" if any(verdict.is_warning for verdict in verdicts) else "finding"
        lines = (
            f"<p>{escape(x.about)} {_tag('strong', x.conclusion)} {escape(x.reasons.strip())}</p>"
            for x in verdicts
        )
        self._parts.append(
            f'<div class="{style}">{_tag("h4", title)}{_tag("p", text)}{"".join(lines)}</div>'
        )

    def grouped(self, messages: Mapping[str, Sequence[str]]) -> None:
        groups = "".join(_tag("h4", title) + _list(notes) for title, notes in messages.items())
        self._parts.append(f'<div class="warnings">{groups}</div>')

    def table(
        self, caption: str, rows: Sequence[Sequence[str]], text_columns: Collection[int] = (0,)
    ) -> None:
        """Row one is the heading. A row of one cell heads a group; a short one is a message."""
        width = len(rows[0])

        def line(row: Sequence[str], tag: str = "td") -> str:
            if len(row) == 1:
                return f'<tr><th class="group" colspan="{width}">{escape(row[0])}</th></tr>'
            if len(row) < width:
                return (
                    f'<tr>{_tag("td", row[0])}<td colspan="{width - 1}">{_marked(row[1])}</td></tr>'
                )
            return (
                f"<tr>{''.join(_cell(tag, x, j in text_columns) for j, x in enumerate(row))}</tr>"
            )

        body = f"<thead>{line(rows[0], 'th')}</thead><tbody>{''.join(map(line, rows[1:]))}</tbody>"
        table = f'<div class="wide"><table>{body}</table></div>'
        self._parts.append(f"<figure>{self._caption('Table', caption)}{table}</figure>")

    def facts(self, rows: Mapping[str, str]) -> None:
        lines = (f"<tr>{_tag('th', name)}{_tag('td', text)}</tr>" for name, text in rows.items())
        self._parts.append(f'<table class="record">{"".join(lines)}</table>')

    def figure(self, caption: str, ax: SomeAxes) -> None:
        """The axes' figure as an inline image. The figure is closed."""
        plt = pyplot()
        whole = listed(ax)[0].get_figure()
        assert isinstance(whole, plt.Figure)
        buffer = io.BytesIO()
        # With a fixed salt and no date, the same analysis gives the same file.
        with plt.rc_context({"svg.hashsalt": "seqbias"}):
            whole.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
        plt.close(whole)
        source = "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
        image = f'<img src="{source}" alt="{escape(caption)}">'
        self._parts.append(f"<figure>{image}{self._caption('Figure', caption)}</figure>")

    def _caption(self, kind: str, text: str) -> str:
        self._counts[kind] += 1
        return f"<figcaption><b>{kind} {self._counts[kind]}.</b> {escape(text)}</figcaption>"


def _tag(name: str, text: str) -> str:
    return f"<{name}>{escape(text)}</{name}>"


def _cell(tag: str, text: str, is_text: bool) -> str:
    kinds = [] if is_text else ["number"]
    mark = ""
    if isinstance(text, Flagged):
        kinds.append("flagged")
        mark = "⚠ "
    return f'<{tag} class="{" ".join(kinds)}">{mark}{escape(text)}</{tag}>'


def _list(items: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{_marked(item)}</li>' for item in items)}</ul>"


def _marked(message: str) -> str:
    """Escaped, with what was in backticks set as code."""
    return re.sub(r"`([^`]*?)=?`", r"<code>\1</code>", escape(message)).replace("`", "")
