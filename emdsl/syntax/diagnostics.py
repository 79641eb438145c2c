"""Errors in a model as data, and the one place that draws them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from emdsl.errors import EmdslError
from emdsl.syntax.characters import display_width, printable
from emdsl.syntax.nodes import Source, Span

_WINDOW = 100
_CONTEXT_BEFORE = 40


@dataclass(frozen=True)
class Diagnostic:
    message: str
    span: Span
    hint: str | None = None


class ModelError(EmdslError):
    """One or more errors in a model, each with its place."""

    def __init__(self, source: Source, diagnostics: Sequence[Diagnostic]) -> None:
        self.source = source
        self.diagnostics = tuple(sorted(diagnostics, key=lambda found: (found.span.line, found.span.column)))
        # Pickle rebuilds an exception from these arguments.
        super().__init__(source, self.diagnostics)

    def __str__(self) -> str:
        lines = self.source.text.split("\n")
        return "\n\n".join(_render(diagnostic, self.source.name, lines) for diagnostic in self.diagnostics)

    def __repr__(self) -> str:
        return f"ModelError({str(self)!r})"


class Mistake(Exception):
    """Abandons one statement, or one part of it. It never leaves this package."""

    def __init__(self, message: str, span: Span, hint: str | None = None) -> None:
        super().__init__(message)
        self.diagnostic = Diagnostic(message, span, hint)


class Refusal(Exception):
    """Abandons the whole model, when a limit is passed. It never leaves this package."""

    def __init__(self, message: str, span: Span, hint: str | None = None) -> None:
        super().__init__(message)
        self.diagnostic = Diagnostic(message, span, hint)


def _render(diagnostic: Diagnostic, file_name: str, lines: list[str]) -> str:
    span = diagnostic.span
    gutter = " " * (len(str(span.line)) + 2)
    rows = [f"{printable(file_name)}:{span.line}:{span.column}: error: {printable(diagnostic.message)}"]
    if 1 <= span.line <= len(lines) and lines[span.line - 1].strip():
        excerpt, carets = _underline(lines[span.line - 1], span)
        rows += [f"  {span.line} | {excerpt}", f"{gutter} | {carets}"]
    if diagnostic.hint:
        rows.append(f"{gutter} = hint: {printable(diagnostic.hint)}")
    return "\n".join(rows)


def _underline(line: str, span: Span) -> tuple[str, str]:
    """The part of the line to show, and the carets that go under it."""
    start = min(max(span.column - 1, 0), len(line))
    end = max(start, span.end_column - 1) if span.end_line == span.line else len(line)
    first = max(0, min(start - _CONTEXT_BEFORE, len(line) - _WINDOW))
    last = first + _WINDOW
    end = min(end, last)
    before, marked, after = (
        printable(part.replace("\t", "    ")) for part in (line[first:start], line[start:end], line[end:last])
    )
    before = ("..." if first else "") + before
    after += "..." if last < len(line) else ""
    return (before + marked + after).rstrip(), " " * display_width(before) + "^" * max(1, display_width(marked))
