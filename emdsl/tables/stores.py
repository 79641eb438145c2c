"""Where a table's cells are kept. A store holds them as they were read; imputed values stay in the table."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import polars as pl

from emdsl.errors import DataError
from emdsl.tables.column import Column
from emdsl.tables.names import distinct, shown

if TYPE_CHECKING:
    from emdsl.tables.table import Table


class Store(ABC):
    @abstractmethod
    def column(self, position: int) -> Column: ...

    @abstractmethod
    def stacked(self, others: Sequence[Self], leading: Mapping[str, np.ndarray]) -> Store:
        """These rows and then those of the others, with new columns in front and no titles to get in R's way."""

    @abstractmethod
    def with_cells(self, position: int, rows: np.ndarray, cells: Column) -> Store:
        """A copy in which these rows of a column hold `cells`."""

    def with_copies(self, position: int, rows: np.ndarray, sources: np.ndarray) -> Store:
        """A copy in which these rows of a column hold what its rows `sources` do."""
        return self.with_cells(position, rows, self.column(position).take(sources))

    def floats(self, position: int) -> np.ndarray | None:
        """The column's own memory, if it is a float64 array already."""
        return None

    def native(self, table: Table) -> Any:
        """The table, imputed values included, as a frame."""
        return polars_frame(table.names, [table.typed_column(position) for position in range(len(table.names))])

    def like(self, columns: Mapping[str, Any]) -> Any:
        return polars_frame(list(columns), columns_from(columns))


@dataclass(frozen=True, eq=False)
class Origin:
    """A workbook, and the sheet's row for each record and its column for each column, from 0 at A1."""

    content: bytes
    rows: np.ndarray
    columns: Sequence[int]


@dataclass(frozen=True)
class SheetLayout:
    """What surrounded a table on a worksheet. `other_rows` pairs cells with the number of data rows above them."""

    name: str = "Sheet1"
    titles: tuple[tuple[Any, ...], ...] = ()
    header: tuple[Any, ...] | None = None
    other_rows: tuple[tuple[int, tuple[Any, ...]], ...] = ()
    origin: Origin | None = None


@dataclass(frozen=True, eq=False)
class ColumnStore(Store):
    """Columns from a typed file or a dict. In a worksheet, text cells may hold numbers, as in a CSV."""

    columns: tuple[Column, ...]
    sheet: SheetLayout | None = None

    def column(self, position: int) -> Column:
        return self.columns[position]

    def with_cells(self, position: int, rows: np.ndarray, cells: Column) -> Store:
        columns = list(self.columns)
        columns[position] = columns[position].with_cells(rows, cells)
        return replace(self, columns=tuple(columns))

    def stacked(self, others: Sequence[Self], leading: Mapping[str, np.ndarray]) -> Store:
        parts = zip(self.columns, *(other.columns for other in others), strict=True)
        sheet = self.sheet and SheetLayout(self.sheet.name)
        return replace(self, columns=(*columns_from(leading), *map(Column.joined, parts)), sheet=sheet)

    def native(self, table: Table) -> Any:
        if self.sheet is not None:
            return super().native(table)
        return polars_frame(table.names, [table.column(position) for position in range(len(table.names))])


def columns_from(columns: Mapping[str, Any]) -> tuple[Column, ...]:
    result: list[Column] = []
    for name, values in columns.items():
        is_sequence = hasattr(values, "__len__") and not isinstance(values, str | bytes | Mapping | set)
        if not is_sequence or getattr(values, "ndim", 1) != 1:
            raise DataError(f"Column {shown(str(name))} must be a list or a one-dimensional array.")
        result.append(Column.from_values(values))
        if len(values) != len(result[0].cells):
            raise DataError(
                f"Column {shown(str(name))} has {len(values)} values, "
                f"but {shown(str(next(iter(columns))))} has {len(result[0].cells)}."
            )
    return tuple(result)


def polars_frame(names: Sequence[str], columns: Sequence[Column]) -> pl.DataFrame:
    return pl.DataFrame(dict(zip(distinct(map(str, names)), (column.cells for column in columns), strict=True)))
