"""Reading a worksheet, cell types included."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from emdsl.errors import DataError, EmdslError, UsageError, require
from emdsl.tables import layout
from emdsl.tables.column import BOOLEAN, DATE, NUMBER, TEXT, Column, cell_value, number_texts, replaced
from emdsl.tables.excel_extras import Extras, check_sizes, find_extras
from emdsl.tables.names import header_names, loose, shown
from emdsl.tables.numerals import NumberStyle
from emdsl.tables.options import ReadOptions
from emdsl.tables.stores import ColumnStore, Origin, SheetLayout
from emdsl.tables.table import Table


def read_workbook(content: bytes, source: str, options: ReadOptions, expected: Sequence[str]) -> Table:
    fastexcel = require("fastexcel", "excel", "Reading an Excel file")
    try:
        check_sizes(content, source)
        book = fastexcel.read_excel(content)
        sheet, notes = _choose_sheet(book, source, options.sheet, expected)
        extras = find_extras(content, sheet)
        grid = _read_grid(book, sheet, extras)
    except (EmdslError, KeyboardInterrupt):
        raise
    except BaseException as error:  # a panic in the Rust reader is no Exception
        raise DataError(
            f"Cannot read {source} as a workbook ({str(error).partition(chr(10))[0]}). "
            "It may be damaged, protected by a password, or a zip archive to be unpacked first."
        ) from error
    table = _find_table(grid, content, sheet, source, options, expected)
    return replace(table, notes=(*notes, *table.notes, *_merge_notes(table, extras)))


def _merge_notes(table: Table, extras: Extras) -> list[str]:
    origin = origin_of(table)
    if origin is None or (name := extras.merged_among(origin.rows, origin.columns)) is None:
        return []
    return [
        f"{table.source} has merged cells, the first at {name}. Their value counts in each of their rows, "
        "in the first column only; in other columns they are missing."
    ]


def origin_of(table: Table) -> Origin | None:
    return table.store.sheet.origin if isinstance(table.store, ColumnStore) and table.store.sheet else None


def _load(book: Any, sheet: str, dtype: str, n_rows: int | None = None) -> Any:
    return book.load_sheet(sheet, header_row=None, skip_rows=0, n_rows=n_rows, dtypes=dtype)


def _frame(loaded: Any) -> pl.DataFrame:
    return pl.DataFrame(loaded) if loaded.width and loaded.height else pl.DataFrame()


def _choose_sheet(book: Any, source: str, stated: str | int | None, expected: Sequence[str]) -> tuple[str, list[str]]:
    names: list[str] = book.sheet_names
    if stated is not None:
        wanted = str(stated)
        matches = [name for name in names if name == wanted] or [name for name in names if loose(name) == loose(wanted)]
        is_position = wanted.isdecimal() and len(wanted) < 9 and 1 <= int(wanted) <= len(names)
        if is_position and (isinstance(stated, int) or not matches):
            return names[int(wanted) - 1], []
        if not matches:
            raise UsageError(f"{source} has no sheet {shown(wanted)}. --sheet takes {', '.join(map(shown, names))}.")
        return matches[0], []
    if len(names) == 1:
        return names[0], []
    wanted_columns = set(map(loose, expected))
    scores = {}
    for name in names:
        try:
            loaded = _load(book, name, "string", layout.HEADER_SEARCH_ROWS)
        except Exception:  # a chart sheet has no cells
            continue
        if rows := _frame(loaded).rows():
            named = max(len(wanted_columns.intersection(loose(cell or "") for cell in row)) for row in rows)
            scores[name] = (named, loaded.visible == "visible", loaded.width > 1 and loaded.height > 1)
    if not scores:
        raise DataError(f"{source} is empty.")
    chosen = max(scores, key=scores.__getitem__)
    others = ", ".join(shown(name) for name in scores if name != chosen)
    note = f"Sheet {shown(chosen)} of {source} was read. For another ({others}), give --sheet."
    return chosen, [note] if others else []


def _read_grid(book: Any, sheet: str, extras: Extras) -> dict[int, Column]:
    """Every cell as text, with its type, by the sheet's column.

    fastexcel gives a column one type, and rounds numbers that it turns into text. So the sheet is read as several
    types: only numbers and booleans can be read as booleans, and only dates as durations.
    """
    loaded = _load(book, sheet, "string")
    if (texts := _frame(loaded)).is_empty():
        return {}
    floats, booleans = (_frame(_load(book, sheet, dtype)) for dtype in ("float", "boolean"))
    has_dates = any(series.str.contains(r"^\d{4}-\d\d-\d\d \d\d:").any() for series in texts)
    durations = _frame(_load(book, sheet, "duration")) if has_dates else None
    grid = {}
    for position, info in enumerate(loaded.selected_columns):
        text = texts.to_series(position).alias("")
        types = np.full(len(text), TEXT, dtype=np.int8)
        types[booleans.to_series(position).is_not_null().to_numpy()] = NUMBER
        types[(types == NUMBER) & text.is_in(["true", "false"]).fill_null(False).to_numpy()] = BOOLEAN
        text = number_texts(floats.to_series(position).alias("")).zip_with(pl.Series(types == NUMBER), text)
        if durations is not None:
            is_date = durations.to_series(position).is_not_null() & pl.Series(types == TEXT)
            types[is_date.to_numpy()] = DATE
            text = _dates_and_times(text.set(~is_date, None), durations.to_series(position)).zip_with(is_date, text)
        column = Column(text.set(text.eq_missing(""), None), types)
        grid[info.absolute_index] = _with_extras(column, info.absolute_index, extras)
    return grid


def _dates_and_times(moments: pl.Series, serials: pl.Series) -> pl.Series:
    """A time of day is stored as a moment on day 0. That is no date in the usual calendar, but is one in 1904's."""
    is_day_0 = (serials.dt.total_days() == 0) & moments.str.starts_with("1904-01-01 ")
    if is_day_0.all() and not moments.str.ends_with(" 00:00:00").all():
        return moments.str.strip_prefix("1904-01-01 ")
    return moments.str.strip_prefix("1899-12-31 ").str.strip_suffix(" 00:00:00")


def _with_extras(column: Column, number: int, extras: Extras) -> Column:
    text, types = column.cells, column.cell_types().copy()
    if cells := {row: cell for row, cell in extras.cells.get(number, {}).items() if row < len(text)}:
        text = replaced(text, np.array(list(cells)), pl.Series([cell for cell, _ in cells.values()]))
        types[list(cells)] = [kind for _, kind in cells.values()]
    source = np.arange(len(text))
    for merged in extras.merged:
        if merged.columns.start == number:
            source[merged.rows.start : merged.rows.stop] = merged.rows.start
    return Column(text, types).take(source)


def _find_table(
    columns: dict[int, Column], content: bytes, sheet: str, source: str, options: ReadOptions, expected: Sequence[str]
) -> Table:
    grid, notes = list(columns.values()), []

    def row(index: int) -> list[str]:
        return [column.cells[index] or "" for column in grid]

    def values(index: int) -> tuple[Any, ...]:
        return tuple(cell_value(column.cells[index], column.cell_types()[index]) for column in grid)

    used = [(column.cells.str.strip_chars() != "").fill_null(False).to_numpy() for column in grid]
    if not any(cells.any() for cells in used):
        raise DataError(f"Sheet {shown(sheet)} of {source} is empty.")
    empty = ~np.any(used, axis=0)
    first = int(empty.argmin())
    head = [row(index) for index in range(first, min(len(empty), first + layout.HEADER_SEARCH_ROWS))]
    found = first + (layout.find_header(head, expected) or 0)
    header = layout.checked_header(found, options.header_row, len(empty), source)
    titles = tuple(values(index) for index in range(header))
    if options.header_row is None:
        notes += layout.title_note(source, header, [row(index) for index in range(header)])

    # A title can be wider than the table.
    in_table = [position for position, cells in enumerate(used) if cells[header:].any()]
    if not in_table:
        raise DataError(f"Sheet {shown(sheet)} of {source} is empty from row {header + 1} on.")
    span = slice(in_table[0], in_table[-1] + 1)
    grid = grid[span]
    top = header + 1
    body = layout.Body(
        source=source,
        first_line=top + 1,
        n_columns=len(grid),
        column=lambda position: grid[position].cells[top:],
        row=lambda index: row(top + index),
        empty=empty[top:],
        blank=np.zeros(len(empty) - top, dtype=bool),
    )
    keep, body_notes = layout.find_records(body)
    above = np.cumsum(keep)
    last_used = int(np.flatnonzero(~empty)[-1]) - top
    others = tuple((int(above[i]), values(top + int(i))) for i in np.flatnonzero(~keep) if i <= last_used)
    origin = Origin(content, top + np.flatnonzero(keep), list(columns)[span])
    records = [column.take(origin.rows) for column in grid]
    store = ColumnStore(
        tuple(Column.from_mixed(column.cells, column.cell_types()) for column in records),
        SheetLayout(sheet, titles, values(header), others, origin),
    )
    style = NumberStyle(options.decimal, options.thousands)
    return Table(header_names(row(header)), int(keep.sum()), source, store, (*notes, *body_notes), style)
