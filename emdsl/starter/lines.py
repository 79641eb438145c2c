"""Statements with their evidence, and the spelling of names and values in a model."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from emdsl.notices import listing
from emdsl.syntax import quote_name
from emdsl.syntax.characters import printable

WIDTH = 110
SHORTEST_RANGE = 6  # columns


@dataclass(frozen=True)
class Rule:
    """A statement under a comment that gives its evidence. One that is not `active` is written as a comment too."""

    text: str
    evidence: str = ""
    active: bool = True
    doubtful: bool = False  # the user must check it, so the evidence is also a warning

    def switched_off(self, reason: str) -> Rule:
        return replace(self, active=False, doubtful=True, evidence=f"{self.evidence} {reason}".strip())

    def lines(self) -> list[str]:
        statement = self.text.split("\n") if self.text else []
        evidence = comment(("CHECK: " if self.doubtful else "") + self.evidence)
        return [*evidence, *(line if self.active else f"# {line}" for line in statement)]


class Speller:
    """Writes lists of a table's columns, with a range for each long run of neighbours."""

    def __init__(self, names: Sequence[str]) -> None:
        self.position = {name: at for at, name in enumerate(names)}

    def items(self, names: Iterable[str], transforms: Mapping[str, str] | None = None) -> list[str]:
        transforms = transforms or {}
        runs: list[list[str]] = []
        for name in sorted(names, key=self.position.__getitem__):
            last = runs[-1][-1] if runs else None
            if last and self.position[last] + 1 == self.position[name] and transforms.get(last) == transforms.get(name):
                runs[-1].append(name)
            else:
                runs.append([name])
        items = []
        for run in runs:
            spelled = list(map(quote_name, run))
            for item in [f"{spelled[0]} .. {spelled[-1]}"] if len(run) >= SHORTEST_RANGE else spelled:
                items.append(f"{transforms[run[0]]}({item})" if run[0] in transforms else item)
        return items

    def listed(self, names: Iterable[str], transforms: Mapping[str, str] | None = None) -> str:
        return joined(self.items(names, transforms))


def joined(items: Sequence[str], joint: str = ",") -> str:
    """Long lists break after a comma or a plus sign, where a line may continue."""
    lines = [""]
    for at, item in enumerate(items):
        piece = item + (joint if at < len(items) - 1 else "")
        if at and len(lines[-1]) + len(piece) > WIDTH - 16:
            lines.append("   ")
        lines[-1] += f" {piece}" if lines[-1] else piece
    return "\n".join(lines)


def comment(text: str, indent: str = "") -> list[str]:
    starts = {"initial_indent": f"# {indent}", "subsequent_indent": f"# {indent * 2}"}
    return textwrap.wrap(printable(text), WIDTH, break_long_words=False, break_on_hyphens=False, **starts)  # type: ignore[arg-type]


def quoted(text: str) -> str:
    plain = (mark if mark.isprintable() and mark != "\\" else f"\\u{{{ord(mark):x}}}" for mark in text)
    return '"' + "".join(plain).replace('"', '""') + '"'


def literal(value: float) -> str:
    return f"{value + 0.0:.15g}"


def named(names: Iterable[str], most: int = 4) -> str:
    return listing(map(quote_name, names), most=most)
