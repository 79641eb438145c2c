"""Reading Stata, SPSS and SAS files."""

from __future__ import annotations

import io

from emdsl.errors import DataError, require
from emdsl.tables.column import Column
from emdsl.tables.numerals import NumberStyle
from emdsl.tables.options import ReadOptions
from emdsl.tables.stores import ColumnStore
from emdsl.tables.table import Table

_READERS = {
    "dta": ("Stata", "read_dta"),
    "sav": ("SPSS", "read_sav"),
    "por": ("SPSS portable", "read_por"),
    "sas7bdat": ("SAS", "read_sas7bdat"),
    "xpt": ("SAS transport", "read_xport"),
}


def read_stats_file(content: bytes, found: str, source: str, options: ReadOptions) -> Table:
    """The file's own missing codes (.a, SPSS user-missing values) are missing; labelled values stay as their codes."""
    program, reader = _READERS[found]
    pyreadstat = require("pyreadstat", "stats", f"Reading a {program} file")
    settings = {"encoding": options.encoding} if options.encoding and found != "por" else {}
    try:
        values, metadata = getattr(pyreadstat, reader)(io.BytesIO(content), output_format="dict", **settings)
    except Exception as error:  # damaged files raise all kinds
        advice = " Give its --encoding." if isinstance(error, UnicodeError) or "encoding" in str(error) else ""
        raise DataError(f"Cannot read {source} as a {program} file: {error}.{advice}") from error
    columns = tuple(Column.from_values(cells) for cells in values.values())
    n_rows = len(columns[0].cells) if columns else 0
    if n_rows < (metadata.number_rows or 0):
        raise DataError(f"{source} is incomplete: it should have {metadata.number_rows} rows, but has {n_rows}.")
    style = NumberStyle(options.decimal, options.thousands)
    return Table(tuple(map(str, values)), n_rows, source, ColumnStore(columns), style=style)
