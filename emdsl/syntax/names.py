"""How names and texts are written in a model, and hints for misspelt ones."""

from __future__ import annotations

import difflib
import re
import sys
from collections.abc import Iterable

from emdsl.syntax.characters import clean, escape, printable

_ESCAPE = re.compile(r"\\u\{([0-9A-Fa-f]{1,6})\}")
_LONGEST_CITED = 60


def is_plain_name(name: str) -> bool:
    # U+02C6 is a letter to Unicode but a caret to the grammar.
    return name.replace("\u200c", "").replace("\u200d", "").isidentifier() and "\u02c6" not in name


def quote_name(name: str) -> str:
    """A column name as it must be written in a model."""
    # `not` is the one keyword that context cannot always tell from a column: `where not - 1 > 0`.
    if is_plain_name(name) and name.isprintable() and clean(name) == name and name != "not":
        return name
    return quote(name, "`")


def quote(text: str, mark: str) -> str:
    """Text between two marks, such that `unquote` gives it back exactly."""
    body = printable(text.replace("\\u{", escape("\\") + "u{"))
    if clean(body) != body:
        body = "".join(c if c.isascii() else escape(c) for c in body)
    return mark + body.replace(mark, mark * 2) + mark


def unquote(written: str) -> str:
    mark, body = written[0], written[1:-1]
    if mark in "`'\"":
        body = body.replace(mark * 2, mark)
    elif mark == "«":
        body = body.strip(" ")
    return _ESCAPE.sub(lambda code: chr(n) if (n := int(code[1], 16)) <= sys.maxunicode else code[0], body)


def shorten(text: str) -> str:
    return text if len(text) <= _LONGEST_CITED else text[: _LONGEST_CITED - 3] + "..."


def cite(name: str) -> str:
    """A name set off from the words of a message."""
    written = quote_name(shorten(name))
    return written if written.startswith("`") else f"'{written}'"


def suggest(name: str, candidates: Iterable[str]) -> str | None:
    """A hint that names the candidate nearest to `name`, if any is near."""
    wanted = _skeleton(name)
    by_skeleton: dict[str, str] = {}
    for candidate in sorted(candidates):
        if candidate != name:
            by_skeleton.setdefault(_skeleton(candidate), candidate)
    if wanted in by_skeleton:
        nearest = [wanted]
    else:
        # Swapped letters spoil the likeness of a short name, so they are tried first.
        swaps = (wanted[:i] + wanted[i + 1] + wanted[i] + wanted[i + 2 :] for i in range(len(wanted) - 1))
        nearest = [swap for swap in swaps if swap in by_skeleton]
        nearest = nearest or difflib.get_close_matches(wanted, list(by_skeleton), n=1, cutoff=0.66)
        nearest = nearest or [other for other in by_skeleton if len(wanted) >= 3 and other.startswith(wanted)]
    return f"did you mean {quote_name(by_skeleton[nearest[0]])}?" if nearest else None


def _skeleton(name: str) -> str:
    """The name without the case, spaces and punctuation that people vary."""
    return (re.sub(r"[\W_]+", "", name.casefold()) or name)[:_LONGEST_CITED]
