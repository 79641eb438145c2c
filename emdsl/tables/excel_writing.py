"""Writing a table as a workbook, with its imputed cells highlighted."""

from __future__ import annotations

import datetime
import decimal
import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from emdsl.errors import DataError, require
from emdsl.tables.delimited import DelimitedStore
from emdsl.tables.excel_patching import Changes, patch_workbook, serial_number
from emdsl.tables.splitting import unquote
from emdsl.tables.stores import ColumnStore, SheetLayout
from emdsl.tables.table import Table

HIGHLIGHT = "#FFF2CC"
_DIGITS = 15
_MAX_ROWS, _MAX_COLUMNS, _MAX_CHARACTERS = 1_048_576, 16_384, 32_767
_DATE_FORMATS = {
    datetime.datetime: "yyyy-mm-dd hh:mm:ss",
    datetime.date: "yyyy-mm-dd",
    datetime.time: "hh:mm:ss",
    datetime.timedelta: "[h]:mm:ss",
}


class _Exact(float):
    """xlsxwriter formats numbers to 16 digits, one fewer than a float needs to read back unchanged."""

    def __format__(self, specification: str) -> str:
        return float.__repr__(self).removesuffix(".0").upper()


class _SheetWriter:
    def __init__(self, book: Any, name: str) -> None:
        try:
            self.sheet = book.add_worksheet(name)
        except Exception:  # other programs allow names that Excel does not
            self.sheet = book.add_worksheet()
        self.book = book
        self.bold = book.add_format({"bold": True})
        self.highlight = book.add_format({"bg_color": HIGHLIGHT})
        self.dates = {
            (kind, bool(colour)): book.add_format({"num_format": pattern, **colour})
            for kind, pattern in _DATE_FORMATS.items()
            for colour in ({}, {"bg_color": HIGHLIGHT})
        }

    def fixed(self, places: int) -> Any:
        return self.book.add_format({"num_format": "0." + "0" * places}) if places else None

    def write_row(self, row: int, values: Sequence[Any], style: Any = None) -> None:
        for position, value in enumerate(values):
            self.write(row, position, value, style)

    def write(self, row: int, position: int, value: Any, style: Any = None) -> None:
        if value is None or value == "" or value != value:
            return
        if isinstance(value, bool):
            self.sheet.write_boolean(row, position, value, style)
        elif _is_exact_number(value):
            self.sheet.write_number(row, position, _Exact(value), style)
        elif _is_excel_date(value):
            # xlsxwriter's own conversion takes 1 January 1900 for a time of day.
            serial = _Exact(serial_number(value))
            self.sheet.write_number(row, position, serial, self.dates[type(value), style is self.highlight])
        else:
            self._write_text(row, position, str(value), style)

    def _write_text(self, row: int, position: int, text: str, style: Any) -> None:
        if len(text) > _MAX_CHARACTERS:
            raise DataError(
                f"A cell in column {position + 1} has {len(text):,} characters, and Excel holds {_MAX_CHARACTERS:,}. "
                "Write .csv or .parquet instead."
            )
        if text.startswith("<r>") and text.endswith("</r>"):  # xlsxwriter would take it for its own markup
            self.sheet.write_rich_string(row, position, text[0], text[1], text[2:])
        else:
            self.sheet.write_string(row, position, text, style)


def _is_exact_number(value: Any) -> bool:
    """Excel keeps 15 digits, so a longer identifier has to be text."""
    if isinstance(value, int):
        return abs(value) < 10**_DIGITS
    if isinstance(value, decimal.Decimal):
        return value.is_finite() and abs(value) < 10**_DIGITS
    return isinstance(value, float) and math.isfinite(value)


def _is_excel_date(value: Any) -> bool:
    """Excel knows no time zones, no negative durations and no years before 1900."""
    if isinstance(value, datetime.timedelta):
        return type(value) is datetime.timedelta and value.days >= 0
    return (
        type(value) in _DATE_FORMATS and getattr(value, "tzinfo", None) is None and getattr(value, "year", 1900) >= 1900
    )


def render_workbook(table: Table) -> bytes:
    layout = _layout(table)
    if layout.origin and (patched := patch_workbook(layout.origin, layout.name, _changes(table), HIGHLIGHT)):
        return patched
    xlsxwriter = require("xlsxwriter", "excel", "Writing an Excel file")
    top = len(layout.titles) + 1
    if top + table.n_rows + len(layout.other_rows) > _MAX_ROWS or len(table.names) > _MAX_COLUMNS:
        raise DataError(
            f"The table has {table.n_rows:,} rows and {len(table.names):,} columns, and an Excel sheet holds "
            f"{_MAX_ROWS:,} by {_MAX_COLUMNS:,}, header included. Write .csv or .parquet instead."
        )
    file = io.BytesIO()
    book = xlsxwriter.Workbook(file, {"in_memory": True})
    book.set_properties({"created": datetime.datetime(2000, 1, 1)})  # the same table gives the same bytes
    writer = _SheetWriter(book, layout.name)
    for row, title in enumerate(layout.titles):
        writer.write_row(row, title)
    writer.write_row(top - 1, layout.header or table.names, writer.bold)
    writer.sheet.freeze_panes(top, 0)
    for earlier, (above, other) in enumerate(layout.other_rows):
        writer.write_row(top + above + earlier, other)

    records = np.arange(table.n_rows)
    rows = top + records + np.searchsorted([above for above, _ in layout.other_rows], records, side="right")
    for position, name in enumerate(table.names):
        cells = _cell_values(table, position)
        styles = [writer.fixed(_decimal_places(table, position))] * table.n_rows
        if position in table.fills:
            for record, value in zip(*(part.tolist() for part in table.fills[position]), strict=True):
                cells[record] = value
        for record in table.changed_rows(position).tolist():
            styles[record] = writer.highlight
        for row, value, style in zip(rows.tolist(), cells, styles, strict=True):
            writer.write(row, position, value, style)
        longest = max(len(str(value)) for value in [name, *cells[:200]] if not isinstance(value, float))
        writer.sheet.set_column(position, position, min(max(longest + 2, 11), 50))
    book.close()
    return file.getvalue()


def _changes(table: Table) -> Changes:
    changes = {position: (rows, values.tolist()) for position, (rows, values) in table.fills.items()}
    return changes | {
        position: (rows, table.store.column(position).take(rows).values()) for position, rows in table.edited.items()
    }


def _layout(table: Table) -> SheetLayout:
    store = table.store
    if isinstance(store, DelimitedStore):
        return SheetLayout(
            titles=tuple(tuple(map(unquote, fields)) for fields in store.titles),
            other_rows=tuple((above, tuple(map(unquote, fields))) for above, fields in store.other_rows),
        )
    return store.sheet if isinstance(store, ColumnStore) and store.sheet else SheetLayout()


def _decimal_places(table: Table, position: int) -> int:
    """How many decimals all of a text file's numbers were written with, so that 1.50 still shows as 1.50."""
    if not isinstance(table.store, DelimitedStore):
        return 0
    text = table.store.column(position).cells.str.strip_chars()
    text = text.filter(text.str.contains("[0-9]"))
    if not text.str.contains("[.,][0-9]*0$").any():
        return 0
    places = text.str.extract(f"[{table.decimal_mark(position)}]([0-9]{{1,15}})$").str.len_bytes().unique()
    return (places[0] or 0) if len(places) == 1 else 0


def _cell_values(table: Table, position: int) -> list[Any]:
    # In delimited text everything is text; elsewhere a text cell was meant as one.
    column = table.typed_column(position) if isinstance(table.store, DelimitedStore) else table.store.column(position)
    return column.values()
