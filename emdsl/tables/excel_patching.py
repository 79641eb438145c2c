"""Setting the imputed cells in a copy of the user's own workbook.

Spreadsheet libraries rewrite a whole workbook and drop what they do not know. Editing the XML keeps the other
sheets, the number formats, the formulas and the charts.
"""

from __future__ import annotations

import datetime
import html
import io
import re
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np

from emdsl.tables.excel_extras import (
    REFERENCE,
    UNEXPECTED_PACKAGE,
    Extras,
    column_letters,
    column_number,
    merged_ranges,
    sheet_part,
    with_references,
)
from emdsl.tables.stores import Origin

Changes = Mapping[int, tuple[np.ndarray, list[Any]]]  # by column position, the records and their new values
_STYLES, _WORKBOOK, _TYPES = "xl/styles.xml", "xl/workbook.xml", "[Content_Types].xml"


def _element(tag: bytes) -> re.Pattern[bytes]:
    """Matches an element that does not nest in itself; the groups are its attributes and its content."""
    return re.compile(rb"<%b\b([^>]*?)(?:/>|>(.*?)</%b>)" % (tag, tag), re.S)


_ROW, _CELL = _element(b"row"), _element(b"c")


def _first(pattern: re.Pattern[bytes] | bytes, xml: bytes) -> re.Match[bytes]:
    if match := re.search(pattern, xml):
        return match
    raise LookupError(pattern)


def patch_workbook(origin: Origin, sheet: str, fills: Changes, colour: str) -> bytes | None:
    """None where the workbook cannot be edited safely, and has to be written anew."""
    try:
        with zipfile.ZipFile(io.BytesIO(origin.content)) as archive:
            name = sheet_part(archive, sheet)
            parts = {part: archive.read(part) for part in archive.namelist()}
        if b"spreadsheetml.sheet.main" not in parts[_TYPES]:  # Excel refuses macros or a template named .xlsx
            return None
        if not fills:
            return origin.content
        _fill(parts, name, origin, fills, colour)
        _recalculate_on_opening(parts)
    except UNEXPECTED_PACKAGE:
        return None
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for part, content in parts.items():
            archive.writestr(zipfile.ZipInfo(part), content, zipfile.ZIP_DEFLATED)
    return file.getvalue()


def _fill(parts: dict[str, bytes], name: str, origin: Origin, fills: Changes, colour: str) -> None:
    xml = with_references(parts[name])
    extras = Extras(merged=merged_ranges(xml))
    cells: dict[int, dict[int, bytes]] = {}
    from_1904 = re.search(rb'date1904="(1|true)"', parts[_WORKBOOK]) is not None
    for position, (records, values) in fills.items():
        column, rows = origin.columns[position], origin.rows[records]
        if extras.merged_among(np.sort(rows), [column]):
            raise ValueError("a merged range shows one value only")
        letters = column_letters(column)
        usual = _number_style(xml, letters, origin.rows)
        if not usual and any(isinstance(value, datetime.date) for value in values):
            raise ValueError("no cell shows how to format a date")
        parts[_STYLES], style = _with_highlight(parts[_STYLES], usual, colour)
        for row, value in zip((rows + 1).tolist(), values, strict=True):
            kind, content = _cell_content(value, from_1904)
            cells.setdefault(row, {})[column] = b'<c r="%b%d" s="%d"%b>%b</c>' % (letters, row, style, kind, content)

    start, end = _first(rb"<sheetData>", xml).end(), xml.rindex(b"</sheetData>")
    lines = {int(_first(rb'\br="([0-9]+)"', row[1])[1]): row[0] for row in _ROW.finditer(xml, start, end)}
    for row, new in cells.items():
        lines[row] = _with_cells(lines.get(row, b'<row r="%d"/>' % row), new)
    parts[name] = b"".join([xml[:start], *(lines[row] for row in sorted(lines)), xml[end:]])


def _cell_content(value: Any, from_1904: bool) -> tuple[bytes, bytes]:
    """A cell's attribute for its type, and its content."""
    if isinstance(value, bool):
        return b' t="b"', b"<v>%d</v>" % value
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        value = serial_number(value, from_1904)
    if isinstance(value, str):
        text = re.sub(r"[\x00-\x08\x0b-\x1f]", lambda char: f"_x{ord(char[0]):04X}_", html.escape(value, quote=False))
        return b' t="inlineStr"', b'<is><t xml:space="preserve">%b</t></is>' % text.encode()
    if value is None or not np.isfinite(value):
        return b"", b""
    return b"", b"<v>%b</v>" % repr(value + 0.0).removesuffix(".0").encode()


def serial_number(value: datetime.date | datetime.time | datetime.timedelta, from_1904: bool = False) -> float | str:
    """The number that Excel keeps for a date, time or duration; text for a date before its calendar starts."""
    if isinstance(value, datetime.timedelta):
        return value / datetime.timedelta(days=1)
    if isinstance(value, datetime.time):
        return (value.hour * 3600 + value.minute * 60 + value.second + value.microsecond / 1e6) / 86_400
    moment = value if isinstance(value, datetime.datetime) else datetime.datetime.combine(value, datetime.time())
    days = (moment - datetime.datetime(1904 if from_1904 else 1900, 1, 1)) / datetime.timedelta(days=1)
    if days < 0:
        return str(value)
    # The usual calendar starts at 1, and counts a 29 February 1900 that never was.
    return days if from_1904 else days + (2 if days >= 59 else 1)


def _with_cells(row: bytes, new: Mapping[int, bytes]) -> bytes:
    attributes, content = _first(_ROW, row).groups(b"")
    cells = {column_number(_first(REFERENCE, cell[1])[1]): cell[0] for cell in _CELL.finditer(content)}
    if any(re.search(rb"<f [^>]*\bref=", cells.get(column, b"")) for column in new):
        raise ValueError("other cells share this cell's formula")
    cells.update(new)
    attributes = re.sub(rb' spans="[^"]*"', b"", attributes)  # only a hint, and now perhaps a wrong one
    return b"<row%b>%b</row>" % (attributes, b"".join(cells[column] for column in sorted(cells)))


def _number_style(xml: bytes, letters: bytes, rows: np.ndarray) -> int:
    """The style of the column's first number. An empty cell's own could show a number as a date."""
    for cell in re.finditer(rb'<c r="%b([0-9]+)"([^>/]*)>\s*<[fv]\b' % letters, xml):
        if rows[0] < int(cell[1]) <= rows[-1] + 1 and not re.search(rb'\bt="[^n]', cell[2]):
            style = re.search(rb'\bs="([0-9]+)"', cell[2])
            return int(style[1]) if style else 0
    return 0


def _with_highlight(styles: bytes, style: int, colour: str) -> tuple[bytes, int]:
    """Add a coloured copy of a cell style, and give its number."""
    fill = b'<fill><patternFill patternType="solid"><fgColor rgb="FF%b"/></patternFill></fill>' % colour[1:].encode()
    styles, fill_number = _appended(styles, b"fills", b"fill", fill)
    attributes, content = _element(b"xf").findall(_first(_element(b"cellXfs"), styles)[2] or b"")[style]
    attributes = re.sub(rb'\s(fillId|applyFill)="[^"]*"', b"", attributes)
    copy = b'<xf%b fillId="%d" applyFill="1">%b</xf>' % (attributes, fill_number, content)
    return _appended(styles, b"cellXfs", b"xf", copy)


def _appended(styles: bytes, tag: bytes, item_tag: bytes, item: bytes) -> tuple[bytes, int]:
    found = _first(_element(tag), styles)
    items = [match[0] for match in _element(item_tag).finditer(found[2] or b"")]
    if item in items:
        return styles, items.index(item)
    listed = b'<%b count="%d">%b%b</%b>' % (tag, len(items) + 1, found[2] or b"", item, tag)
    return styles[: found.start()] + listed + styles[found.end() :], len(items)


def _recalculate_on_opening(parts: dict[str, bytes]) -> None:
    """Formulas may depend on the new values, and the order of calculation may list a cell that has none now."""
    if parts.pop("xl/calcChain.xml", None) is not None:
        for index in (_TYPES, "xl/_rels/workbook.xml.rels"):
            parts[index] = re.sub(rb"<(Override|Relationship) [^>]*calcChain\.xml[^>]*/>", b"", parts[index])
    book = re.sub(rb'\sfullCalcOnLoad="[^"]*"', b"", parts[_WORKBOOK])
    parts[_WORKBOOK] = book.replace(b"<calcPr", b'<calcPr fullCalcOnLoad="1"', 1)
