"""Undo what editors and word processors do to text, and show any text safely."""

from __future__ import annotations

import re
import unicodedata

_LINE_END = re.compile("\r\r?\n|[\r\v\f\x85\u2028\u2029]")
_ODD_SPACE = re.compile("[\xa0\u1680\u2000-\u200a\u202f\u205f\u3000]")
_INVISIBLE = re.compile("[\xad\u200b\u200e\u200f\u202a-\u202e\u2060\u2066-\u2069\ufeff]")
# The joiners are part of the spelling of Persian and Indic words, but only between letters of those scripts.
_LOOSE_JOINER = re.compile("(?<![^\x00-\u05ff])[\u200c\u200d]+")
# Normalising a run of accents takes quadratic time, so long runs are done in pieces.
_NON_ASCII_RUN = re.compile("[\x00-\x7f]?[^\x00-\x7f]{1,2000}")


def clean(text: str) -> str:
    """Text with plain line ends and spaces, no invisible marks, and accents composed (NFC)."""
    text = _LINE_END.sub("\n", text.rstrip("\x1a"))
    if text.isascii():
        return text
    text = _LOOSE_JOINER.sub("", _INVISIBLE.sub("", _ODD_SPACE.sub(" ", text)))
    return _NON_ASCII_RUN.sub(lambda run: unicodedata.normalize("NFC", run[0]), text)


def escape(character: str) -> str:
    return f"\\u{{{ord(character):x}}}"


def printable(text: str) -> str:
    """Text that cannot move a terminal's cursor or fail to encode."""
    return text if text.isprintable() else "".join(c if c.isprintable() else escape(c) for c in text)


def display_width(text: str) -> int:
    """The number of terminal cells that printable text takes."""
    spacing = (c for c in text if unicodedata.category(c) not in ("Mn", "Me"))
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in spacing)
