"""Files and frames in, filled tables out. Names load on first use, so that the command line starts quickly."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from emdsl.tables.atomic import check_destinations, is_standard_output, write_files
    from emdsl.tables.building import stack_imputations, table_from_columns
    from emdsl.tables.dates import Dates
    from emdsl.tables.formats import check_table_format
    from emdsl.tables.options import ReadOptions
    from emdsl.tables.ranges import Limits
    from emdsl.tables.reading import open_table
    from emdsl.tables.rendering import render_table
    from emdsl.tables.table import Table

__all__ = [
    "Dates",
    "Limits",
    "ReadOptions",
    "Table",
    "check_destinations",
    "check_table_format",
    "is_standard_output",
    "open_table",
    "render_table",
    "stack_imputations",
    "table_from_columns",
    "write_files",
]

_MODULES = {
    "Dates": "dates",
    "Limits": "ranges",
    "ReadOptions": "options",
    "Table": "table",
    "check_destinations": "atomic",
    "check_table_format": "formats",
    "is_standard_output": "atomic",
    "open_table": "reading",
    "render_table": "rendering",
    "stack_imputations": "building",
    "table_from_columns": "building",
    "write_files": "atomic",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
