"""Comparing and completing column names."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable, Sequence

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u00ad"))


def loose(name: str) -> str:
    """A name without the differences that people do not mean: spacing, letter case, Unicode form, underscores."""
    folded = unicodedata.normalize("NFC", unicodedata.normalize("NFD", name.translate(_INVISIBLE)).casefold())
    return " ".join(folded.replace("_", " ").split())


def header_names(cells: Sequence[str]) -> tuple[str, ...]:
    """Names for a header row. An empty cell is named after its position."""
    names = [cell.strip() for cell in cells]
    taken = {loose(name) for name in names}
    for position, name in enumerate(names):
        if not name:
            name = f"column_{position + 1}"
            while loose(name) in taken:
                name += "x"
            names[position] = name
    return tuple(names)


def distinct(names: Iterable[str]) -> list[str]:
    """Names for the formats that allow no duplicates: a second `x` becomes `x_2`."""
    names = list(names)
    taken, seen, result = set(names), set(), []
    for name in names:
        candidate, copy = name, 1
        while name in seen and candidate in taken:
            copy += 1
            candidate = f"{name}_{copy}"
        seen.add(name)
        taken.add(candidate)
        result.append(candidate)
    return result


def shown(text: str, limit: int = 60) -> str:
    """A user's text in quotes for a message: short, and with no control characters for the terminal to act on."""
    visible = "".join(char if char.isprintable() else repr(char)[1:-1] for char in text[:limit])
    return f'"{visible}{"..." if len(text) > limit else ""}"'
