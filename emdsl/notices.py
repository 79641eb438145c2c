"""Warnings, and the wording of numbers and lists in messages."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Notice:
    """A warning: a stable code for programs and a message for people."""

    code: str
    message: str

    def __getitem__(self, key: str) -> str:
        return {"code": self.code, "message": self.message}[key]


def number(value: float, digits: int = 12) -> str:
    if float(value).is_integer() and abs(value) <= 2**53:
        return f"{int(value):,}"
    return f"{value:,.{digits}g}"


def listing(items: Iterable[str], total: int | None = None, most: int = 5) -> str:
    """`a, b and c`, or `a, b, c, d, e and 7 more`. With `total`, only the items shown are read."""
    if total is None:
        items = list(items)
        total = len(items)
    shown = [item for _, item in zip(range(most), items, strict=False)]
    if total > len(shown):
        return f"{', '.join(shown)} and {total - len(shown):,} more"
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def count(amount: int, noun: str) -> str:
    return f"{amount:,} {noun}{'' if amount == 1 else 's'}"
