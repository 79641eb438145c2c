"""One column's cells, whatever they came from."""

from __future__ import annotations

import datetime
import decimal
import numbers
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from emdsl.errors import DataError
from emdsl.tables.zones import fixed_offset, offset_texts

TEXT, NUMBER, DATE, BOOLEAN = range(4)
LARGEST_EXACT_INTEGER = 2**53


@dataclass(frozen=True, eq=False)
class Column:
    """Cells as an unnamed series.

    A spreadsheet or object column can mix types. Then `cells` is text, and `types` says what each cell was.
    """

    cells: pl.Series
    types: np.ndarray | None = None

    @classmethod
    def of(cls, series: pl.Series) -> Column:
        series = series.alias("")  # polars takes names such as "^a$" for patterns
        if series.dtype == pl.Object:
            return cls.from_objects(series.to_list())
        if (minutes := fixed_offset(series.dtype)) is not None:
            return cls(offset_texts(series, minutes).alias(""))
        return cls(series)

    @classmethod
    def from_values(cls, values: Any) -> Column:
        """From an array, a series or a list. NaN becomes null."""
        if isinstance(values, pl.Series):
            column = cls.of(values)
        elif isinstance(values, np.ndarray) and values.dtype.kind in "fiubMm" and not np.ma.isMaskedArray(values):
            column = cls.from_array(values)
        elif isinstance(values, np.ndarray):
            column = cls.from_objects(values.tolist())
        else:
            column = cls.from_objects(values.to_pylist() if hasattr(values, "to_pylist") else values)
        return cls(column.cells.fill_nan(None)) if column.cells.dtype.is_float() else column

    @classmethod
    def from_array(cls, array: np.ndarray) -> Column:
        kind = array.dtype.kind
        if kind in "Mm" and np.datetime_data(array.dtype)[0] not in ("ms", "us", "ns"):
            array = array.astype(f"{kind}8[us]")
        elif kind == "f" and array.dtype.itemsize not in (4, 8):
            array = array.astype(np.float64)
        return cls(pl.Series(array.astype(array.dtype.newbyteorder("="), copy=False)))

    @classmethod
    def from_objects(cls, objects: Iterable[Any]) -> Column:
        values = list(objects)
        classes = set(map(type, values)) - {type(None)}
        if len(classes) == 1 and classes <= {str, float, int, bool, datetime.date}:
            try:
                return cls(pl.Series(values))
            except (TypeError, OverflowError, ValueError):
                pass  # huge integers and broken Unicode take the slow way
        described = [_describe(value) for value in values]
        text = pl.Series([cell for cell, _ in described], dtype=pl.String)
        column = cls.from_mixed(text, np.array([kind for _, kind in described], dtype=np.int8))
        if column.cells.dtype == pl.Int64 and any(issubclass(kind, float | np.floating) for kind in classes):
            return cls(column.cells.cast(pl.Float64))
        return column

    @classmethod
    def from_mixed(cls, text: pl.Series, types: np.ndarray) -> Column:
        """A typed column if the cells agree on a type."""
        present = set(np.unique(types[text.is_not_null().to_numpy()]).tolist())
        typed = None
        if not present:
            typed = text.cast(pl.Float64)
        elif present == {TEXT}:
            typed = text
        elif present == {NUMBER}:
            typed = text.cast(pl.Int64, strict=False)
            if typed.null_count() > text.null_count() and not text.str.contains(r"^-?[0-9]{17,}$|^-?9[0-9]{15}$").any():
                typed = text.cast(pl.Float64, strict=False)
        elif present == {BOOLEAN}:
            typed = text == "true"
        elif present == {DATE}:
            typed = text.str.to_date("%Y-%m-%d", strict=False)
            if typed.null_count() > text.null_count():
                padded = text.str.replace(r"^(\d{4}-\d\d-\d\d)$", "${1} 00:00:00")
                typed = padded.str.to_datetime("%Y-%m-%d %H:%M:%S%.f", strict=False)
        if typed is not None and typed.null_count() == text.null_count():
            return cls(typed)
        return cls(text, types)

    @classmethod
    def joined(cls, parts: Sequence[Column]) -> Column:
        if all(part.types is None and part.cells.dtype == parts[0].cells.dtype for part in parts):
            return cls(pl.concat([part.cells for part in parts]))
        text = pl.concat([part.text() for part in parts])
        return cls.from_mixed(text, np.concatenate([part.cell_types() for part in parts]))

    @property
    def is_typed_number(self) -> bool:
        return self.cells.dtype.is_numeric() or self.cells.dtype in (pl.Boolean, pl.Null)

    def cell_types(self) -> np.ndarray:
        if self.types is not None:
            return self.types
        dtype = self.cells.dtype
        is_date = dtype == pl.Date or (isinstance(dtype, pl.Datetime) and dtype.time_zone is None)
        kind = NUMBER if dtype.is_numeric() else BOOLEAN if dtype == pl.Boolean else DATE if is_date else TEXT
        return np.full(len(self.cells), kind, dtype=np.int8)

    def take(self, rows: np.ndarray) -> Column:
        return Column(self.cells.gather(rows), None if self.types is None else self.types[rows])

    def text(self) -> pl.Series:
        """The cells as text, null where there is nothing."""
        cells, dtype = self.cells, self.cells.dtype
        if dtype.is_float():
            return number_texts(cells)
        if isinstance(dtype, pl.Datetime) and dtype.time_zone is None:
            text = cells.dt.to_string("%Y-%m-%d %H:%M:%S%.f")
            return text.str.strip_suffix(" 00:00:00") if text.str.ends_with(" 00:00:00").all() else text
        if not dtype.is_nested() and dtype not in (pl.Binary, pl.Duration):
            try:
                return cells.cast(pl.String)
            except pl.exceptions.PolarsError:
                pass
        return pl.Series([None if cell is None else str(cell) for cell in cells.to_list()], dtype=pl.String)

    def filled(self, rows: np.ndarray, values: np.ndarray) -> Column:
        """A column of numbers or of mixed types with these numbers set, in the same type if that holds them exactly."""
        if self.is_typed_number:
            return Column(_filled_numbers(self.cells, rows, values))
        types = self.cell_types().copy()
        types[rows] = NUMBER
        return Column.from_mixed(replaced(self.cells, rows, number_texts(pl.Series(values))), types)

    def with_cells(self, rows: np.ndarray, new: Column) -> Column:
        """With `rows` replaced by `new`, in the same type if that holds them."""
        cells, added = self.cells, new.cells
        if self.types is None and new.types is None:
            if isinstance(cells.dtype, pl.Enum):
                cells = cells.cast(
                    pl.Enum(pl.concat([cells.dtype.categories, new.text()]).drop_nulls().unique(maintain_order=True))
                )
            if cells.dtype in (pl.Enum, pl.Categorical):
                added = new.text().cast(cells.dtype)
            if added.dtype == cells.dtype:
                return Column(replaced(cells, rows, added))
        source = np.arange(len(cells))
        source[rows] = len(cells) + np.arange(len(rows))
        return Column.joined([self, new]).take(source)

    def rows_like(self, others: Column) -> np.ndarray:
        """For each of `others`, the first row that is written the same way, or -1."""
        text = self.text()
        first = text.is_first_distinct() & text.is_not_null()
        if not first.any():
            return np.full(len(others.cells), -1)
        rows = others.text().replace_strict(text.filter(first), first.arg_true(), default=-1, return_dtype=pl.Int64)
        return rows.fill_null(-1).to_numpy()

    def values(self) -> list[Any]:
        """The cells as Python's values."""
        if self.types is None:
            return self.cells.to_list()
        return [cell_value(text, kind) for text, kind in zip(self.cells, self.types.tolist(), strict=True)]


def cell_value(text: str | None, kind: int) -> Any:
    """A mixed column's cell as the Python value that it was."""
    if text is None or kind == TEXT:
        return text
    if kind == BOOLEAN:
        return text == "true"
    try:
        if kind == NUMBER:
            return int(text) if text.lstrip("-").isdigit() else float(text)
        if elapsed := re.fullmatch(r"([0-9]+):([0-9]{2}):([0-9.]+)", text):
            span = datetime.timedelta(hours=int(elapsed[1]), minutes=int(elapsed[2]), seconds=float(elapsed[3]))
            return span if span.days else datetime.time.fromisoformat(text)
        if ":" not in text:
            return datetime.date.fromisoformat(text)
        return datetime.datetime.fromisoformat(text)
    except ValueError:
        return text


def number_texts(values: pl.Series, decimal_mark: str = ".") -> pl.Series:
    """The shortest text that reads back as the same number."""
    text = values.fill_nan(None).cast(pl.String).str.strip_suffix(".0").replace("-0", "0")
    return text if decimal_mark == "." else text.str.replace(".", decimal_mark, literal=True)


def replaced(cells: pl.Series, rows: np.ndarray, new: pl.Series) -> pl.Series:
    """A copy with `rows` replaced; unlike `scatter`, this works for every type and never in place."""
    source = np.arange(len(cells), dtype=np.uint32)
    source[rows] = len(cells) + np.arange(len(rows))
    return pl.concat([cells, new.alias(cells.name)], rechunk=True).gather(source)


def emptied(cells: pl.Series, mask: pl.Series | np.ndarray) -> pl.Series:
    """A copy that is null where `mask` is true. For text, this is many times as fast as `set`."""
    return cells.clear(1).zip_with(pl.Series(mask), cells) if len(cells) > 1 else cells.set(pl.Series(mask), None)


def _filled_numbers(cells: pl.Series, rows: np.ndarray, values: np.ndarray) -> pl.Series:
    new = pl.Series(values).fill_nan(None)
    # A column keeps its type only if that holds the values exactly; rounded, they would miss their constraints.
    for dtype in (cells.dtype, pl.Int64) if cells.dtype.is_integer() else (cells.dtype,):
        if dtype != pl.Null:
            narrowed = new.cast(dtype, strict=False)
            kept = cells.cast(dtype, strict=False)
            if narrowed.cast(pl.Float64).equals(new) and kept.null_count() == cells.null_count():
                return replaced(kept, rows, narrowed)
    widened = cells.cast(pl.Float64)
    if cells.dtype.is_integer():
        changed = widened.cast(cells.dtype, strict=False).ne_missing(cells).to_numpy().copy()
        changed[rows] = False
        if changed.any():
            row = int(changed.argmax())
            raise DataError(
                f"Row {row + 1} holds {cells[row]}, which would be rounded in a column that also holds fractions. "
                "Declare the column `integer`, or rescale it."
            )
    return replaced(widened, rows, new)


def _describe(value: Any) -> tuple[str | None, int]:
    if isinstance(value, str):
        return value.encode(errors="replace").decode(), TEXT
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return None, TEXT
    if isinstance(value, bool | np.bool_):
        return str(value).lower(), BOOLEAN
    if isinstance(value, numbers.Integral) and not isinstance(value, np.timedelta64):
        return str(value), NUMBER
    if isinstance(value, decimal.Decimal) and value.is_nan():  # a signalling one cannot even be compared
        return None, NUMBER
    if isinstance(value, decimal.Decimal) and value.is_finite() and value == value.to_integral_value():
        return str(int(value)), NUMBER  # it may be a long identifier
    if isinstance(value, float | np.floating | decimal.Decimal):
        return (None if value != value else repr(float(value) + 0.0).removesuffix(".0")), NUMBER
    if isinstance(value, datetime.date):
        return str(value).removesuffix(" 00:00:00"), DATE
    return str(value).encode(errors="replace").decode(), TEXT
