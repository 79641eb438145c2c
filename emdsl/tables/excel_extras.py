"""What fastexcel misreads, found in the sheet's XML.

It reports errors, formulas never calculated and the rest of a merged range as empty, so that they would be imputed
without a word. It rounds long whole numbers, and makes a date of a duration.
"""

from __future__ import annotations

import contextlib
import html
import io
import re
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from xml.etree import ElementTree

import numpy as np

from emdsl.errors import DataError
from emdsl.tables import sizes
from emdsl.tables.column import DATE, NUMBER, TEXT
from emdsl.tables.names import shown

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
_CELL = re.compile(rb"<c\b([^>]*)(?<!/)>(.*?)</c>", re.S)
_FORMULA = re.compile(rb"<f\b[^>]*?(?:/>|>([^<]*)</f>)")
_VALUE = re.compile(rb"<v\b[^>]*?(?:/>|>([^<]*)</v>)")
_LONG_INTEGER = re.compile(rb"<v>-?[0-9]{16,}</v>")
_ELAPSED_FORMAT = 46  # [h]:mm:ss, which is built in
# XlsxWriter and its ports store 0 for a formula, and ask with this for the workbook to be calculated.
_AWAITS_CALCULATION = re.compile(rb'<calcPr(?=[^>]*calcId="124519")(?=[^>]*fullCalcOnLoad="1")')
_MERGED = re.compile(rb'<mergeCell ref="(([A-Z]+)([0-9]+):([A-Z]+)([0-9]+))"')
REFERENCE = re.compile(rb'\br="([A-Z]+)([0-9]+)"')


@dataclass(frozen=True)
class Merged:
    name: str
    rows: range
    columns: range


@dataclass(frozen=True)
class Extras:
    """Rows and columns count from 0 at A1. `cells` has a text and a type by column, then row."""

    cells: dict[int, dict[int, tuple[str, int]]] = field(default_factory=dict)
    merged: list[Merged] = field(default_factory=list)

    def merged_among(self, rows: np.ndarray, columns: Sequence[int]) -> str | None:
        """A merged range that touches these sorted rows in one of these columns."""
        for merged in self.merged:
            first, last = np.searchsorted(rows, [merged.rows.start, merged.rows.stop])
            if last > first and any(column in merged.columns for column in columns):
                return merged.name
        return None


def check_sizes(content: bytes, source: str) -> None:
    """Refuse a workbook that would exhaust memory: each sheet is read as one block that spans all of its values."""
    with contextlib.suppress(*UNEXPECTED_PACKAGE), zipfile.ZipFile(io.BytesIO(content)) as archive:
        expanded = sum(part.file_size for part in archive.infolist())
        sizes.check_expansion(expanded, len(content), source, "If it is sound, save the sheet as CSV")
        for entry in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
            xml = _plain_xml(archive.read(sheet_part(archive, entry.attrib["name"])))
            last_row = max(map(int, re.findall(rb'<row [^>]*?\br="([0-9]+)"', xml)), default=0)
            most_columns = (
                2**14 if re.search(rb' r="[A-Z]{3}', xml) else 702 if re.search(rb' r="[A-Z]{2}', xml) else 26
            )
            if last_row * most_columns <= sizes.ANY_CELL_COUNT:
                continue
            places = re.findall(rb'<c [^>]*?\br="([A-Z]+)([0-9]+)"[^>]*(?<!/)>(?!</c>)', xml)
            rows = max((int(row) for _, row in places), default=0)
            columns = max(map(column_number, {letters for letters, _ in places}), default=0) + 1
            if rows * columns > max(sizes.ANY_CELL_COUNT, 10 * len(places)):
                raise DataError(
                    f"Sheet {shown(entry.attrib['name'])} of {source} expands to {rows:,} rows by {columns:,} columns, "
                    f"nearly all empty, and the limit for that is {sizes.ANY_CELL_COUNT:,} cells. "
                    "Delete the stray cells far to the right of the table or below it."
                )


def find_extras(content: bytes, sheet: str) -> Extras:
    """Empty for the formats other than .xlsx and .xlsm."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            xml = with_references(_plain_xml(archive.read(sheet_part(archive, sheet))))
            awaits_calculation = _AWAITS_CALCULATION.search(archive.read("xl/workbook.xml")) is not None
            elapsed = _elapsed_styles(archive)
    except UNEXPECTED_PACKAGE:
        return Extras()
    extras = Extras(merged=merged_ranges(xml))
    if not (elapsed or re.search(rb"""<f[ >/]|\bt=["']e["']""", xml) or _LONG_INTEGER.search(xml)):
        return extras
    zeros: dict[int, dict[int, tuple[str, int]]] = {}
    calculated = set()
    for attributes, inner in _CELL.findall(xml):
        if not (place := REFERENCE.search(attributes)):
            continue
        column, row = column_number(place[1]), int(place[2]) - 1
        formula, value = _FORMULA.search(inner), _VALUE.search(inner)
        written = formula and ("=" + (_unescaped(formula[1]) or "(shared formula)"), TEXT)
        if cell := _misread(attributes, inner, value, written or None, elapsed):
            extras.cells.setdefault(column, {})[row] = cell
        elif written and value and value[1] == b"0":
            zeros.setdefault(column, {})[row] = written
        elif written:
            calculated.add(column)
    # A writer that was given the results has left some other than 0.
    for column in zeros.keys() - calculated if awaits_calculation else ():
        extras.cells.setdefault(column, {}).update(zeros[column])
    return extras


def _misread(
    attributes: bytes, inner: bytes, value: re.Match[bytes] | None, formula: tuple[str, int] | None, elapsed: set[bytes]
) -> tuple[str, int] | None:
    """A cell's text and type, if fastexcel gets it wrong."""
    kind, text = _attribute(attributes, b"t") or b"n", _unescaped(value and value[1])
    if kind == b"e" and text:
        return text, TEXT
    if formula and not text and not (kind == b"str" and value) and b"<is>" not in inner:  # "" is a result too
        return formula
    if kind == b"n" and _LONG_INTEGER.search(inner):
        return text, NUMBER
    if kind == b"n" and _attribute(attributes, b"s") in elapsed and re.fullmatch(r"[0-9]{1,7}(\.[0-9]*)?", text):
        minutes, milliseconds = divmod(round(float(text) * 86_400_000), 60_000)
        return f"{minutes // 60:02}:{minutes % 60:02}:{milliseconds / 1000:06.3f}".removesuffix(".000"), DATE
    return None


def _attribute(attributes: bytes, name: bytes) -> bytes | None:
    found = re.search(rb"""\b%b=["']([^"']*)""" % name, attributes)
    return found[1] if found else None


def _unescaped(text: bytes | None) -> str:
    return html.unescape((text or b"").decode(errors="replace"))


def _elapsed_styles(archive: zipfile.ZipFile) -> set[bytes]:
    """The numbers of the cell styles that show a duration, as [h]:mm does."""
    if "xl/styles.xml" not in archive.namelist():
        return set()
    styles = ElementTree.fromstring(archive.read("xl/styles.xml"))
    formats = {str(_ELAPSED_FORMAT)} | {
        entry.get("numFmtId")
        for entry in styles.iterfind("{*}numFmts/{*}numFmt")
        if re.search(r"(?i)\[(h+|m+|s+)\]", entry.get("formatCode", ""))
    }
    entries = styles.iterfind("{*}cellXfs/{*}xf")
    return {b"%d" % number for number, entry in enumerate(entries) if entry.get("numFmtId") in formats}


def _plain_xml(xml: bytes) -> bytes:
    if prefixed := re.search(rb"<(\w+:)worksheet\b", xml[:1000]):  # as .NET programs write it
        return xml.replace(b"<" + prefixed[1], b"<").replace(b"</" + prefixed[1], b"</")
    return xml


def with_references(xml: bytes) -> bytes:
    """A sheet's XML with a place on every row and cell. One that states none follows the one before it."""
    if not re.search(rb'<(?:c|row)(?=[ >/])(?! r=")(?![^>]*\br=")', xml):
        return xml
    row = column = 0

    def placed(tag: re.Match[bytes]) -> bytes:
        nonlocal row, column
        stated, others = _attribute(tag[2], b"r"), re.sub(rb"""\sr=["'][^"']*["']""", b"", tag[2])
        if tag[1] == b"row":
            row, column = int(stated or row + 1), -1
            return b'<row r="%d"%b>' % (row, others)
        column = column_number(stated.rstrip(b"0123456789")) if stated else column + 1
        return b'<c r="%b%d"%b>' % (column_letters(column), row, others)

    return re.sub(rb"<(c|row)(?=[ >/])([^>]*)>", placed, xml)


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
