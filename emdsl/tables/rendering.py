"""From a table to the bytes of a file."""

from __future__ import annotations

import gzip
import io
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from emdsl.errors import DataError
from emdsl.tables.column import NUMBER, replaced
from emdsl.tables.delimited import DelimitedStore, Dialect
from emdsl.tables.formats import output_format
from emdsl.tables.splitting import quote_all
from emdsl.tables.table import Table


def render_table(table: Table, path: str | os.PathLike[str], format: str | None = None) -> bytes:
    """The table in `format`, or else the format that the path's extension names. Nothing is written."""
    found, compressed = output_format(path, format)
    if found == "xlsx":
        from emdsl.tables.excel_writing import render_workbook

        return render_workbook(table)
    if found == "parquet":
        from emdsl.tables.parquet import render_parquet

        return render_parquet(table)
    if found in ("dta", "sav"):
        from emdsl.tables.stats_writing import render_stats_file

        return render_stats_file(table, found)
    content = _render_delimited(table, found)
    return gzip.compress(content, compresslevel=6, mtime=0) if compressed else content


def _render_delimited(table: Table, found: str) -> bytes:
    store = table.store if isinstance(table.store, DelimitedStore) else _as_delimited(table)
    dialect = store.dialect
    delimiter = dialect.delimiter
    if found == "tsv":
        delimiter = "\t"
    elif found == "csv" and delimiter in "\t " and not table.source.lower().endswith((".csv", ".csv.gz")):
        delimiter = ","

    def line(fields: Sequence[str]) -> str:
        if delimiter == dialect.delimiter:
            return delimiter.join(fields)
        return delimiter.join(_requoted(pl.Series(fields, dtype=pl.String), delimiter))

    columns = list(store.fields)
    if store is table.store:
        for position, (rows, _) in table.fills.items():
            columns[position] = replaced(
                columns[position], rows, store.as_fields(position, table.imputed_texts(position), numbers=True)
            )
    if delimiter != dialect.delimiter:
        columns = [_requoted(fields, delimiter) for fields in columns]
    top = [f"sep={delimiter}"] if dialect.declares_delimiter else []
    top += [*map(line, store.titles), line(store.header)]
    is_regular = len(table.names) > 1 and not store.other_rows and not any(fields.has_nulls() for fields in columns)
    if is_regular and dialect.encoding == "utf-8" and dialect.ends_with_line_end and delimiter.isascii():
        file = io.BytesIO()
        file.write(("\ufeff" * dialect.has_byte_order_mark + dialect.line_end.join([*top, ""])).encode())
        settings: dict[str, Any] = {"separator": delimiter, "line_terminator": dialect.line_end, "quote_style": "never"}
        _numbered(columns).write_csv(file, include_header=False, **settings)
        return file.getvalue()

    lines = _joined(columns, delimiter)
    if len(table.names) == 1 and len(lines) and not lines[-1].strip():
        lines = replaced(lines, np.array([len(lines) - 1]), pl.Series(['""']))  # or it would read as padding
    if store.other_rows:
        places = [above for above, _ in store.other_rows]
        order = np.insert(np.arange(len(lines)), places, len(lines) + np.arange(len(places)))
        others = pl.Series([line(fields) for _, fields in store.other_rows], dtype=pl.String)
        lines = pl.concat([lines, others]).gather(order)

    text = dialect.line_end.join([*top, *lines.to_list(), *([""] if dialect.ends_with_line_end else [])])
    try:
        return (("\ufeff" if dialect.has_byte_order_mark else "") + text).encode(dialect.encoding)
    except UnicodeError as error:
        raise DataError(f"Cannot write {table.source} back as {dialect.encoding}: {error}.") from error


def _joined(columns: Sequence[pl.Series], delimiter: str) -> pl.Series:
    if not columns:
        return pl.Series([], dtype=pl.String)
    joined = pl.concat_str(pl.all(), separator=delimiter, ignore_nulls=True)
    return _numbered(columns).select(joined).to_series().alias("")


def _numbered(columns: Sequence[pl.Series]) -> pl.DataFrame:
    return pl.DataFrame({str(position): fields for position, fields in enumerate(columns)})


def _requoted(fields: pl.Series, delimiter: str) -> pl.Series:
    """Fields of one dialect as fields of another."""
    is_quoted = fields.str.contains(r'(?s)^ *".*" *$').fill_null(True)
    return fields.zip_with(is_quoted, quote_all(fields, delimiter))


def _as_delimited(table: Table) -> DelimitedStore:
    """A typed table, imputed values included, as the fields of a plain CSV file."""
    fields = []
    for position in range(len(table.names)):
        column = table.column(position)
        text = column.text()
        if column.types is not None and table.decimal_mark(position) == ",":  # one mark for the whole column
            text = text.str.replace(".", ",", literal=True).zip_with(pl.Series(column.types == NUMBER), text)
        if table.is_composed and not column.is_typed_number:
            text = _without_formulas(text)
        fields.append(quote_all(text.fill_null(""), ","))
    header = pl.Series(table.names, dtype=pl.String)
    header = quote_all(_without_formulas(header) if table.is_composed else header, ",")
    return DelimitedStore(tuple(fields), tuple(header), Dialect())


def _without_formulas(text: pl.Series) -> pl.Series:
    """With an apostrophe before any text that a spreadsheet would calculate. A number such as -5 needs none."""
    is_formula = text.str.contains(r"^\s*[-=+@＝＋－＠]|^[\t\r]") & ~text.str.contains(
        r"^[-+]([0-9.,]+([eE][-+]?[0-9]+)?)?$"
    )
    return ("'" + text).alias("").zip_with(is_formula.fill_null(False), text)
