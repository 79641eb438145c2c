"""Reading CSV and its relatives, keeping all that is needed to write the same bytes back."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from emdsl.errors import DataError
from emdsl.tables import layout, sizes
from emdsl.tables.column import Column, replaced
from emdsl.tables.decoding import decode
from emdsl.tables.names import header_names, shown
from emdsl.tables.numerals import NumberStyle
from emdsl.tables.options import ReadOptions
from emdsl.tables.splitting import (
    Records,
    guess_delimiter,
    quote_all,
    split_records,
    split_regular,
    unquote,
    unquote_all,
)
from emdsl.tables.stores import Store
from emdsl.tables.table import Table

_STYLE_ROWS = 1000


@dataclass(frozen=True)
class Dialect:
    delimiter: str = ","
    encoding: str = "utf-8"
    has_byte_order_mark: bool = False
    line_end: str = "\n"
    ends_with_line_end: bool = True
    declares_delimiter: bool = False  # Excel's first line, sep=;


@dataclass(frozen=True, eq=False)
class DelimitedStore(Store):
    """Fields as they stood in the file, quotes included, and null where a row stopped short.

    Past the named columns there may be empty ones, left by trailing delimiters. `other_rows` pairs each line
    that is no record with the number of records above it.
    """

    fields: tuple[pl.Series, ...]
    header: tuple[str, ...]
    dialect: Dialect
    titles: tuple[tuple[str, ...], ...] = ()
    other_rows: tuple[tuple[int, tuple[str, ...]], ...] = ()
    may_have_quotes: bool = True

    def column(self, position: int) -> Column:
        return Column(unquote_all(self.fields[position], self.may_have_quotes))

    def with_cells(self, position: int, rows: np.ndarray, cells: Column) -> Store:
        fields, sources = list(self.fields), self.column(position).rows_like(cells)
        copies = fields[position].gather(np.maximum(sources, 0))
        new = copies.zip_with(pl.Series(sources >= 0), self.as_fields(position, cells.text(), numbers=False))
        fields[position] = replaced(fields[position], rows, new)
        return replace(self, fields=tuple(fields), may_have_quotes=True)

    def as_fields(self, position: int, text: pl.Series, numbers: bool) -> pl.Series:
        """New cells of a column, quoted and padded as its others are: its other numbers, if these are `numbers`."""
        delimiter, fields = self.dialect.delimiter, self.fields[position]
        fields = fields.gather_every(len(fields) // _STYLE_ROWS + 1)
        alike = fields.filter(fields.str.contains("[0-9]" if numbers else r'[^"\s]'))
        # Quotes that are there only for a delimiter in the cell say nothing.
        optional = alike.filter(~alike.str.contains(delimiter, literal=True))
        quoted = (optional if len(optional) or len(alike) else fields).str.starts_with('"')
        if len(alike) and alike.str.contains(r"^[^ ]+ [a-z]*$").all() and alike.str.ends_with(" ").any():
            text = text + " "  # Eurostat leaves room for a flag
        text = text.fill_null("NA" if delimiter == " " else "")
        return quote_all(text, delimiter, always=len(quoted) > 0 and bool(quoted.all()))

    def stacked(self, others: Sequence[Self], leading: Mapping[str, np.ndarray]) -> Store:
        parts = zip(self.fields, *(other.fields for other in others), strict=True)
        quote = '"' if self.header[0].startswith('"') else ""
        return replace(
            self,
            fields=(*(pl.Series(values).cast(pl.String) for values in leading.values()), *map(pl.concat, parts)),
            header=(*(quote + name + quote for name in leading), *self.header),
            dialect=replace(self.dialect, declares_delimiter=False),
            titles=(),
            other_rows=(),
            may_have_quotes=any(store.may_have_quotes for store in (self, *others)),
        )


def read_delimited(content: bytes, source: str, options: ReadOptions, expected: Sequence[str], usual: str) -> Table:
    decoded = decode(content, source, options.encoding, expected)
    text = decoded.text.rstrip("\x00\x1a")  # padding, and the end-of-file mark of DOS
    if re.match(r'\s*(<(\?xml|!doctype|html|table)|[\[{]\s*[\[{]?\s*"[^"\n]*"\s*:)', text, re.I):
        raise DataError(f"{source} holds HTML, XML or JSON, not a table. Save it as CSV or .xlsx.")
    declared = re.match(r'"?sep=([^"\r\n])"?[,;\t]*(\r\n|\r|\n)', text, re.I)
    if declared:
        text = text[declared.end() :]
    lines_before = 1 if declared else 0
    stated_row = options.header_row and max(1, options.header_row - lines_before)
    from_header = re.split(r"\r\n|\r|\n", text, maxsplit=stated_row - 1)[-1] if stated_row and stated_row > 1 else text
    delimiter = options.delimiter or (declared[1] if declared else guess_delimiter(from_header, expected, usual))
    is_verbatim = decoded.encoding == "utf-8" and not decoded.has_mark and len(text) == len(decoded.text)
    records = split_regular(text, delimiter, content if is_verbatim else None) or split_records(text, delimiter)
    sizes.check_columns(records.width(), source)
    found = layout.find_header(records.head(), expected)
    if found is None:  # a long run of empty lines, at most
        found = next((index for index in range(len(records)) if "".join(records.cells(index)).strip()), None)
    header = layout.checked_header(found, stated_row, len(records), source)
    raw_header = records.fields(header)
    if records.rest and (header >= len(records.lines) or len(raw_header) != len(records.rest)):
        records = split_records(text, delimiter)

    advice = "Delete its empty lines, and give every row all its cells"
    sizes.check_cells(len(records), len(raw_header), len(content), source, advice)
    grid = records.grid(header + 1, len(raw_header))
    fields, lengths, blank = grid.fields, grid.lengths, grid.blank
    n_columns = _named_width(records.cells(header), fields)
    empty = blank if n_columns == 1 else grid.empty
    body = layout.Body(
        source=source,
        first_line=header + 2 + lines_before,
        n_columns=n_columns,
        column=lambda position: unquote_all(fields[position]),
        row=lambda index: records.cells(header + 1 + index),
        empty=empty,
        blank=blank,
    )
    keep, body_notes = layout.find_records(body)
    for index in np.flatnonzero(keep & ~empty & (lengths != n_columns)):
        _check_length(records, header + 1 + int(index), n_columns, delimiter, source, lines_before)

    above = np.cumsum(keep)
    others = np.flatnonzero(~keep)
    kept = [series.filter(keep) if len(others) else series for series in fields]
    if delimiter != "\t" and '"' in text:
        _check_quotes(kept, source)
    store = DelimitedStore(
        fields=tuple(series.fill_null("") if position < n_columns else series for position, series in enumerate(kept))
        + _trailing_delimiters(lengths[keep] - len(raw_header)),
        header=tuple(raw_header),
        dialect=Dialect(
            delimiter, decoded.encoding, decoded.has_mark, records.line_end, records.ends_with_line_end, bool(declared)
        ),
        titles=tuple(tuple(line.split(records.separator)) for line in records.lines[:header]),
        other_rows=tuple((int(above[i]), tuple(records.fields(header + 1 + i))) for i in others.tolist()),
        may_have_quotes='"' in text,
    )
    notes = [decoded.note] if decoded.note else []
    if options.header_row is None:
        notes += layout.title_note(source, header + lines_before, store.titles)
    # A single column has no delimiter to say anything about its decimal mark.
    style = NumberStyle(options.decimal, options.thousands, delimiter if len(raw_header) > 1 else ",")
    names = header_names([unquote(field) for field in raw_header[:n_columns]])
    return Table(names, int(keep.sum()), source, store, (*notes, *body_notes), style)


def _named_width(header: Sequence[str], fields: Sequence[pl.Series]) -> int:
    """The number of columns, not counting those at the end that have neither a name nor a value."""
    width = len(header)
    while width > 1 and not header[width - 1].strip() and fields[width - 1].str.contains(r'^[\s"]*$').all():
        width -= 1
    return width


def _trailing_delimiters(surplus: np.ndarray) -> tuple[pl.Series, ...]:
    if not (surplus > 0).any():
        return ()
    return (pl.Series(["" if extra > 0 else None for extra in surplus.tolist()], dtype=pl.String),)


def _check_length(records: Records, index: int, n_columns: int, delimiter: str, source: str, lines_before: int) -> None:
    fields = records.fields(index)
    length = len(fields)
    if length > n_columns and not any(unquote(field).strip() for field in fields[n_columns:]):
        return
    number = lines_before + index + 1 + sum(earlier.count("\n") for earlier in records.lines[:index])
    advice = (
        f"Put quotes around any cell that holds {shown(delimiter)}"
        if length > n_columns
        else "Give every row all its cells, empty or not"
    )
    raise DataError(
        f"Line {number} of {source} has {length} {'field' if length == 1 else 'fields'}, but the header has "
        f"{n_columns}: {shown(delimiter.join(fields))}. {advice}, "
        "or give --delimiter or --header-row if the file was misread."
    )


def _check_quotes(fields: Sequence[pl.Series], source: str) -> None:
    for position, series in enumerate(fields):
        if (unclosed := series.str.contains(r'^"[^"]+$')).any():
            row = unclosed.arg_true()[0]
            raise DataError(
                f"Row {row + 1}, column {position + 1} of {source} opens a quote that is never closed: "
                f"{shown(series[row])}."
            )
