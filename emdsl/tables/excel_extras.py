"""What fastexcel reports as empty cells: errors, formulas never calculated, and the rest of a merged range.

Taken for empty, they would be imputed without a word.
"""

from __future__ import annotations

import html
import io
import re
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from xml.etree import ElementTree

import numpy as np

# What a file raises that is not an .xlsx package as expected.
UNEXPECTED_PACKAGE = (
    zipfile.BadZipFile,
    zlib.error,
    ElementTree.ParseError,
    EOFError,
    LookupError,
    StopIteration,
    RuntimeError,
    ValueError,
)
_ERROR = re.compile(rb'<c ([^>]*?\bt="e"[^>]*)>\s*(?:<f[^>]*/>|<f[^>]*>[^<]*</f>)?\s*<v>([^<]*)</v>')
_UNCALCULATED = re.compile(rb'<c ((?:(?!t="str")[^>])*)>\s*<f[^>]*>([^<]*)</f>\s*(?:<v ?/>|<v></v>)?\s*</c>')
_MERGED = re.compile(rb'<mergeCell ref="(([A-Z]+)([0-9]+):([A-Z]+)([0-9]+))"')
REFERENCE = re.compile(rb'\br="([A-Z]+)([0-9]+)"')


@dataclass(frozen=True)
class Merged:
    name: str
    rows: range
    columns: range


@dataclass(frozen=True)
class Extras:
    """Rows and columns count from 0 at A1. `texts` is keyed by column, then row."""

    texts: dict[int, dict[int, str]] = field(default_factory=dict)
    merged: list[Merged] = field(default_factory=list)

    def merged_among(self, rows: np.ndarray, columns: Sequence[int]) -> str | None:
        """A merged range that touches these sorted rows in one of these columns."""
        for merged in self.merged:
            first, last = np.searchsorted(rows, [merged.rows.start, merged.rows.stop])
            if last > first and any(column in merged.columns for column in columns):
                return merged.name
        return None


def find_extras(content: bytes, sheet: str) -> Extras:
    """Empty for the formats other than .xlsx and .xlsm."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            xml = archive.read(sheet_part(archive, sheet))
    except UNEXPECTED_PACKAGE:
        return Extras()
    if prefixed := re.search(rb"<(\w+:)worksheet\b", xml[:1000]):  # as .NET programs write it
        xml = xml.replace(b"<" + prefixed[1], b"<").replace(b"</" + prefixed[1], b"</")
    extras = Extras(merged=merged_ranges(xml))
    for clue, pattern, prefix in ((b't="e"', _ERROR, ""), (b"</f>", _UNCALCULATED, "=")):
        for attributes, text in pattern.findall(xml) if clue in xml else ():
            if place := REFERENCE.search(attributes):
                cells = extras.texts.setdefault(column_number(place[1]), {})
                cells[int(place[2]) - 1] = prefix + html.unescape(text.decode(errors="replace"))
    return extras


def merged_ranges(xml: bytes) -> list[Merged]:
    return [
        Merged(name.decode(), range(int(top) - 1, int(bottom)), range(column_number(left), column_number(right) + 1))
        for name, left, top, right, bottom in _MERGED.findall(xml)
    ]


def column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters))) - 1


def column_letters(number: int) -> bytes:
    return (column_letters(number // 26 - 1) if number >= 26 else b"") + bytes([ord("A") + number % 26])


def sheet_part(archive: zipfile.ZipFile, sheet: str) -> str:
    """The name of a sheet's XML within the package."""
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    entry = next(entry for entry in sheets if entry.get("name") == sheet)
    link = next(value for key, value in entry.items() if key.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(entry.attrib["Target"] for entry in links if entry.get("Id") == link)
    return target[1:] if target.startswith("/") else f"xl/{target}"
