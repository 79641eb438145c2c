"""From whatever the user gave to a table."""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from emdsl.errors import DataError, UsageError
from emdsl.tables.delimited import read_delimited
from emdsl.tables.folders import folder_files, read_folder
from emdsl.tables.formats import TEXT_FORMATS, WORKBOOK_FORMATS, input_format
from emdsl.tables.frames import table_from_frame
from emdsl.tables.numerals import NumberStyle
from emdsl.tables.options import ReadOptions
from emdsl.tables.parquet import ParquetStore, parquet_errors, read_parquet
from emdsl.tables.sizes import check_cells, gunzip
from emdsl.tables.table import Table


def open_table(data: Any, options: ReadOptions | None = None, expected: Sequence[str] = ()) -> Table:
    """Read a file, a folder of Parquet files, "-" (standard input), a frame or a dict of columns.

    A list of files with the same columns is one table, with their rows in that order.
    `expected` holds the column names that the model uses. They help to find the header, the sheet and the encoding.
    """
    if isinstance(data, Table):
        return data
    options = options or ReadOptions()
    if isinstance(data, list | tuple) and data and all(isinstance(path, str | os.PathLike) for path in data):
        from emdsl.tables.joining import join_tables

        _check_distinct(data)
        table = join_tables([_open(path, options, expected) for path in data])
    else:
        table = _open(data, options, expected)
    return replace(table, date_order=options.date_order)


def _check_distinct(paths: Sequence[str | os.PathLike[str]]) -> None:
    seen = set()
    for path in paths:
        if (real := os.path.realpath(path)) in seen:
            raise UsageError(f"{os.fsdecode(path)} is given twice, so its rows would count twice.")
        seen.add(real)


def _open(data: Any, options: ReadOptions, expected: Sequence[str]) -> Table:
    style = NumberStyle(options.decimal, options.thousands)
    if not isinstance(data, str | os.PathLike):
        return table_from_frame(data, style)
    path = os.fsdecode(data)
    source = "standard input" if path == "-" else path
    if path != "-" and not os.path.lexists(path):
        path = os.path.expanduser(path)
    if path != "-" and os.path.isdir(path):
        table = _read_parquet_folder(Path(path), source, style)
    else:
        table = _read_content(_load(path, source), source, options, style, expected)
    if not table.n_rows:
        raise DataError(f"{source} has a header but no rows of data.")
    return table


def _read_content(
    content: bytes, source: str, options: ReadOptions, style: NumberStyle, expected: Sequence[str]
) -> Table:
    if not content:
        raise DataError(f"{source} is empty.")
    found = input_format(source, content, options.format)
    if found in WORKBOOK_FORMATS:
        from emdsl.tables.excel_reading import read_workbook

        return read_workbook(content, source, options, expected)
    if options.sheet is not None:
        raise UsageError(f"--sheet is for Excel workbooks, and {source} is not one.")
    if found in TEXT_FORMATS:
        return read_delimited(content, source, options, expected, "\t" if found == "tsv" else ",")
    if found == "parquet":
        return read_parquet(content, source, style)
    from emdsl.tables.stats_files import read_stats_file

    return read_stats_file(content, found, source, options)


def _load(path: str, source: str) -> bytes:
    try:
        if path != "-":
            content = Path(path).read_bytes()
        elif sys.stdin is None or sys.stdin.isatty():
            raise UsageError('"-" reads the data from standard input, but nothing is piped in.')
        else:
            content = sys.stdin.buffer.read() if hasattr(sys.stdin, "buffer") else sys.stdin.read().encode()
    except FileNotFoundError:
        raise DataError(f"The data file {source} does not exist.") from None
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read {source}: {getattr(error, 'strerror', None) or error}.") from error
    if not content.startswith(b"\x1f\x8b"):
        return content
    return gunzip(content, source)


def _read_parquet_folder(folder: Path, source: str, style: NumberStyle) -> Table:
    files = folder_files(folder)
    with parquet_errors(source):
        whole = pl.concat([file.scan() for file in files])
        shape = whole.select(pl.len()).collect().item(), len(whole.collect_schema())
    check_cells(
        *shape, sum(file.path.stat().st_size for file in files), source, "Give --scheduler to read it in pieces"
    )
    frame = read_folder(files, source)
    with parquet_errors(source):
        store = ParquetStore(frame, pl.read_parquet_metadata(files[0].path))
    return Table(tuple(frame.columns), len(frame), source, store, style=style)
