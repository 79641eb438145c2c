"""Small tables, drawn as plain text or as HTML. Users' text is escaped here, for both."""

from __future__ import annotations

import html
import math
from collections.abc import Sequence
from dataclasses import dataclass

from emdsl.syntax.characters import display_width, printable

WIDEST_CELL = 48


@dataclass(frozen=True)
class Section:
    """`align` has an l or an r for each column."""

    title: str = ""
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    align: str = ""
    note: str = ""


def figure(value: float | None, digits: int = 6) -> str:
    if value is None or not math.isfinite(value):
        return "-"
    if 10 ** (digits - 1) <= abs(value) < 1e13:
        return f"{value:,.0f}"
    return f"{value + 0.0:,.{digits}g}"


def _shortened(text: str) -> str:
    text = printable(" ".join(text.split()))
    return text if len(text) <= WIDEST_CELL else text[: WIDEST_CELL - 3] + "..."


def as_text(sections: Sequence[Section]) -> str:
    blocks = []
    for section in sections:
        rows = [[_shortened(cell) for cell in row] for row in (section.header, *section.rows) if row and section.rows]
        widths = [max(map(display_width, column)) for column in zip(*rows, strict=True)]
        lines = [printable(section.title)] if section.title else []
        for row in rows:
            gaps = (" " * (width - display_width(cell)) for cell, width in zip(row, widths, strict=True))
            cells = (
                cell + gap if side == "l" else gap + cell
                for cell, gap, side in zip(row, gaps, section.align, strict=True)
            )
            lines.append(("  " + "  ".join(cells)).rstrip())
        lines += [("  " if rows else "") + printable(line) for line in section.note.splitlines()]
        blocks.append("\n".join(lines))
    return "\n\n".join(filter(None, blocks))


def as_html(sections: Sequence[Section]) -> str:
    def cells(tag: str, row: Sequence[str], align: str) -> str:
        sides = ("left" if side == "l" else "right" for side in align)
        drawn = (
            f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>'
            for cell, side in zip(row, sides, strict=False)
        )
        return f"<tr>{''.join(drawn)}</tr>"

    parts = []
    for section in sections:
        parts.append(f"<p><strong>{html.escape(section.title)}</strong></p>" if section.title else "")
        if section.rows:
            body = "".join(cells("td", row, section.align) for row in section.rows)
            parts.append(
                f"<table><thead>{cells('th', section.header, section.align)}</thead><tbody>{body}</tbody></table>"
            )
        parts += [f"<p>{html.escape(line)}</p>" for line in section.note.splitlines()]
    # The class keeps MathJax from reading dollar signs in a notebook.
    return f'<div class="emdsl tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


class Printable:
    """Shows as its sections, in a terminal and in a notebook."""

    def sections(self) -> list[Section]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(self.sections())

    def _repr_html_(self) -> str:
        return as_html(self.sections())
