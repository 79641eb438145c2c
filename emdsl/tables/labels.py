"""What a Stata, SPSS or SAS file says about its columns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from emdsl.tables.column import Column

EXTENDED_MISSING = r"^\.[a-z_]$"


@dataclass(frozen=True, eq=False)
class Labels:
    """One column's description. A cell with one of the file's own missing codes keeps it, and reads as missing."""

    title: str | None = None
    values: Mapping[Any, str] = field(default_factory=dict)  # by code: a number, a text, or one of .a to .z
    missing: tuple[tuple[float | str, float | str], ...] = ()  # SPSS's user-missing values, as ranges
    has_extended_missing: bool = False  # .a to .z, which are text among the numbers
    is_single: bool = False  # 32-bit floats
    display_format: str | None = None
    measure: str | None = None

    def is_missing(self, column: Column) -> np.ndarray:
        """(n_rows,): the cells that hold one of the file's missing codes."""
        cells = column.cells
        found = np.zeros(len(cells), dtype=bool)
        if self.has_extended_missing and cells.dtype == pl.String:
            found |= cells.str.contains(EXTENDED_MISSING).fill_null(False).to_numpy()
        for low, high in self.missing:
            if cells.dtype == pl.String if isinstance(low, str) else cells.dtype.is_numeric():
                found |= ((cells >= low) & (cells <= high)).fill_null(False).to_numpy()
        return found

    def known(self, column: Column) -> Column:
        """The column with those cells empty."""
        if not (absent := self.is_missing(column)).any():
            return column
        cells = column.cells.set(pl.Series(absent), None)
        if column.types is None:
            return Column(cells)
        typed = Column.from_mixed(cells, column.types)
        if self.is_single and typed.is_typed_number:
            narrow = typed.cells.cast(pl.Float32)
            return Column(narrow) if narrow.cast(pl.Float64).equals(typed.cells.cast(pl.Float64)) else typed
        return typed
