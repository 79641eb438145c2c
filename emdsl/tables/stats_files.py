"""Reading Stata, SPSS and SAS files."""

from __future__ import annotations

import io
from dataclasses import dataclass
from typing import Any

import polars as pl

from emdsl.errors import DataError, require
from emdsl.tables import sizes
from emdsl.tables.column import Column
from emdsl.tables.labels import Labels
from emdsl.tables.numerals import NumberStyle
from emdsl.tables.options import ReadOptions
from emdsl.tables.stores import ColumnStore, polars_frame
from emdsl.tables.table import Table

PROGRAMS = {"dta": "Stata", "sav": "SPSS", "por": "SPSS portable", "sas7bdat": "SAS", "xpt": "SAS transport"}
_LEADING_NAMES = (".imp", ".id")  # of multiple imputations; neither program allows them, so they are kept as labels


@dataclass(frozen=True, eq=False)
class StatsStore(ColumnStore):
    """Columns, and what the file says of itself."""

    format: str = "dta"
    title: str | None = None
    notes: tuple[str, ...] = ()

    def native(self, table: Table) -> pl.DataFrame:
        columns = [table.column(position) for position in range(len(table.names))]
        for position, labels in table.labels.items():
            if labels.has_extended_missing:  # a frame's numbers have one way to be missing
                columns[position] = labels.known(columns[position])
        return polars_frame(table.names, columns)


def read_stats_file(content: bytes, found: str, source: str, options: ReadOptions) -> Table:
    """The file's own missing codes (.a, SPSS user-missing values) are missing; labelled values stay as their codes."""
    program = PROGRAMS[found]
    pyreadstat = require("pyreadstat", "stats", f"Reading a {program} file")
    reader = getattr(pyreadstat, "read_xport" if found == "xpt" else f"read_{found}")
    settings: dict[str, Any] = {"encoding": options.encoding} if options.encoding and found != "por" else {}
    if found not in ("por", "xpt"):
        settings["user_missing"] = True

    def read(**more: bool) -> tuple[dict[str, Any], Any]:
        try:
            return reader(io.BytesIO(content), output_format="dict", **settings, **more)
        except Exception as error:  # damaged files raise all kinds
            advice = " Give its --encoding." if isinstance(error, UnicodeError) or "encoding" in str(error) else ""
            raise DataError(f"Cannot read {source} as a {program} file: {error}.{advice}") from error

    _, metadata = read(metadataonly=True)
    advice = "Keep only the rows and columns that you need"
    sizes.check_cells(metadata.number_rows or 0, metadata.number_columns, len(content), source, advice)
    values, metadata = read()
    labels = [_labels(name, metadata) for name in values]
    columns = tuple(_column(cells, described) for cells, described in zip(values.values(), labels, strict=True))
    n_rows = len(columns[0].cells) if columns else 0
    if n_rows < (metadata.number_rows or 0):
        raise DataError(f"{source} is incomplete: it should have {metadata.number_rows} rows, but has {n_rows}.")
    names = tuple(
        described.title if described.title in _LEADING_NAMES else str(name)
        for name, described in zip(values, labels, strict=True)
    )
    store = StatsStore(columns, format=found, title=metadata.file_label, notes=tuple(metadata.notes))
    style = NumberStyle(options.decimal, options.thousands)
    return Table(names, n_rows, source, store, style=style, labels=dict(enumerate(labels)))


def _labels(name: str, metadata: Any) -> Labels:
    kind, values = metadata.readstat_variable_types.get(name), metadata.variable_value_labels.get(name, {})
    if kind != "string":
        values = {_tagged(code): label for code, label in values.items()}
    measure = metadata.variable_measure.get(name)
    return Labels(
        title=metadata.column_names_to_labels.get(name),
        values=values,
        missing=tuple((span["lo"], span["hi"]) for span in metadata.missing_ranges.get(name, ())),
        has_extended_missing=kind != "string"
        and (name in metadata.missing_user_values or any(isinstance(code, str) for code in values)),
        is_single=kind == "float",
        display_format=metadata.original_variable_types.get(name),
        measure=None if measure == "unknown" else measure,
    )


def _tagged(cell: Any) -> Any:
    """pyreadstat gives the missing value .a as the letter alone."""
    return f".{cell.lower()}" if isinstance(cell, str) else cell


def _column(cells: Any, labels: Labels) -> Column:
    column = Column.from_values(list(map(_tagged, cells)) if labels.has_extended_missing else cells)
    # pyreadstat widens a 32-bit float, which would make 99.9 differ from the model's 99.9.
    return Column(column.cells.cast(pl.Float32)) if labels.is_single and column.cells.dtype.is_float() else column
