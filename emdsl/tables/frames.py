"""The caller's frame, converted a column at a time and handed back as the same kind."""

from __future__ import annotations

import contextlib
import decimal
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import polars as pl

from emdsl.errors import DataError, UsageError
from emdsl.tables import zones
from emdsl.tables.column import Column
from emdsl.tables.numerals import NumberStyle
from emdsl.tables.stores import ColumnStore, Store, columns_from
from emdsl.tables.table import Table


def table_from_frame(data: Any, style: NumberStyle, source: str = "the data frame") -> Table:
    # A caller who holds such a frame has imported its library already.
    pandas, arrow = sys.modules.get("pandas"), sys.modules.get("pyarrow")
    store: Store
    if isinstance(data, Mapping):
        columns = columns_from(data)
        n_rows = len(columns[0].cells) if columns else 0
        return Table(tuple(map(str, data)), n_rows, source, ColumnStore(columns), style=style)
    if pandas is not None and isinstance(data, pandas.DataFrame):
        store, names = PandasStore(data.copy(deep=False)), [_label_text(label) for label in data.columns]
    elif arrow is not None and isinstance(data, arrow.Table | arrow.RecordBatch):
        store, names = ArrowStore(data), data.schema.names
    elif isinstance(data, pl.DataFrame | pl.LazyFrame) or _is_arrow_stream(data):
        try:
            data = data.collect() if isinstance(data, pl.LazyFrame) else pl.DataFrame(data)
        except pl.exceptions.PolarsError as error:
            raise DataError(f"Cannot read {source}: {error}") from error
        store, names = PolarsStore(data), data.columns
    else:
        raise UsageError(
            "The data must be a file name, a pandas, polars or Arrow table, or a dict of columns, "
            f"not {type(data).__name__}."
        )
    return Table(tuple(names), len(data), source, store, style=style)


def _is_arrow_stream(data: Any) -> bool:
    return hasattr(data, "__arrow_c_stream__") and (hasattr(data, "columns") or hasattr(data, "schema"))


def _label_text(label: Any) -> str:
    return " ".join(map(str, label)).strip() if isinstance(label, tuple) else str(label)


@dataclass(frozen=True, eq=False)
class PolarsStore(Store):
    frame: pl.DataFrame

    def column(self, position: int) -> Column:
        return Column.of(self.frame.to_series(position))

    def with_cells(self, position: int, rows: np.ndarray, cells: Column) -> Store:
        new, dtype = self.column(position).with_cells(rows, cells).cells, self.frame.dtypes[position]
        if zones.fixed_offset(dtype) is not None:
            new = zones.from_offset_texts(new, dtype)
        return replace(self, frame=self.frame.clone().replace_column(position, new.alias(self.frame.columns[position])))

    def native(self, table: Table) -> pl.DataFrame:
        columns = self.frame.get_columns()
        for position in table.fills:
            columns[position] = table.column(position).cells
        return pl.DataFrame(dict(zip(table.names, columns, strict=True)))

    def stacked(self, others: Sequence[Self], leading: Mapping[str, np.ndarray]) -> Store:
        body = pl.concat([self.frame, *(other.frame for other in others)], how="vertical_relaxed")
        return PolarsStore(pl.DataFrame(dict(leading)).hstack(body))


@dataclass(frozen=True, eq=False)
class ArrowStore(Store):
    frame: Any

    def column(self, position: int) -> Column:
        cells = self.frame.column(position)
        try:
            with zones.offsets_allowed():
                return Column.of(pl.Series(cells))
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
            return Column.from_objects(cells.to_pylist())

    def with_cells(self, position: int, rows: np.ndarray, cells: Column) -> ArrowStore:
        field = self.frame.schema.field(position)
        new = _arrow_with_cells(self.frame.column(position), self.column(position), rows, cells)
        field = field.with_type(new.type).with_nullable(field.nullable or new.null_count > 0)
        return ArrowStore(self.frame.set_column(position, field, new))

    def native(self, table: Table) -> Any:
        frame = self.frame
        for position in table.fills:
            field = frame.schema.field(position)
            cells = _to_arrow(table.column(position), self.column(position), field.type)
            field = field.with_type(cells.type).with_nullable(field.nullable or cells.null_count > 0)
            frame = frame.set_column(position, field, cells)
        return frame

    def like(self, columns: Mapping[str, Any]) -> Any:
        cells = [column.cells.to_arrow(compat_level=pl.CompatLevel.oldest()) for column in columns_from(columns)]
        return type(self.frame).from_arrays(cells, names=list(columns))

    def stacked(self, others: Sequence[Self], leading: Mapping[str, np.ndarray]) -> Store:
        import pyarrow

        parts = [pyarrow.table(store.frame) for store in (self, *others)]
        body = pyarrow.concat_tables(parts, promote_options="permissive")
        for position, (name, values) in enumerate(leading.items()):
            body = body.add_column(position, name, pyarrow.array(values))
        return ArrowStore(body)


def _arrow_with_cells(array: Any, column: Column, rows: np.ndarray, cells: Column) -> Any:
    """Arrow's `array`, which reads as `column`, with `rows` replaced."""
    import pyarrow

    sources = column.rows_like(cells)
    if ((sources >= 0) | cells.cells.is_null().to_numpy()).all():  # copies keep any type, and a dictionary's order
        taken = np.arange(len(array))
        taken[rows] = sources
        return array.take(pyarrow.array(taken, mask=taken < 0))
    new = column.with_cells(rows, cells).cells
    plain = new.cast(pl.String) if new.dtype in (pl.Categorical, pl.Enum) else new
    converted = plain.to_arrow(compat_level=pl.CompatLevel.oldest())
    try:
        if pyarrow.types.is_dictionary(array.type):
            converted = converted.dictionary_encode()
        return converted.cast(array.type)
    except pyarrow.ArrowException:
        return converted


def _to_arrow(filled: Column, original: Column, original_type: Any) -> Any:
    cells = filled.cells.to_arrow(compat_level=pl.CompatLevel.oldest())
    return cells.cast(original_type) if filled.cells.dtype == original.cells.dtype else cells


@dataclass(frozen=True, eq=False)
class PandasStore(Store):
    frame: Any

    def floats(self, position: int) -> np.ndarray | None:
        series = self.frame.iloc[:, position]
        return series.to_numpy() if isinstance(series.dtype, np.dtype) and series.dtype == np.float64 else None

    def column(self, position: int) -> Column:
        return _from_pandas(self.frame.iloc[:, position])

    def with_cells(self, position: int, rows: np.ndarray, cells: Column) -> Store:
        import pandas

        series, column = self.frame.iloc[:, position], self.column(position)
        if isinstance(series.dtype, pandas.ArrowDtype):
            import pyarrow

            array = _arrow_with_cells(pyarrow.array(series.array), column, rows, cells)
            new = pandas.Series(pandas.arrays.ArrowExtensionArray(array))
        else:
            new = _pandas_with_cells(series.reset_index(drop=True), column, rows, cells)
        return self._with_column(position, new)

    def with_copies(self, position: int, rows: np.ndarray, sources: np.ndarray) -> Store:
        taken = np.arange(len(self.frame))
        taken[rows] = sources
        return self._with_column(position, self.frame.iloc[:, position].take(taken))

    def _with_column(self, position: int, series: Any) -> PandasStore:
        frame = self.frame.copy(deep=False)
        frame.isetitem(position, series.set_axis(frame.index))
        return PandasStore(frame)

    def native(self, table: Table) -> Any:
        import pandas

        # From pandas 3 on, a shallow copy is copied when either side is written to.
        frame = self.frame.copy(deep=int(pandas.__version__.partition(".")[0]) < 3)
        for position in table.fills:
            cells = self._filled(table, position)
            frame.isetitem(position, pandas.Series(cells, index=frame.index, dtype=cells.dtype, copy=False))
        return frame

    def _filled(self, table: Table, position: int) -> Any:
        import pandas

        series = self.frame.iloc[:, position]
        dtype = series.dtype
        rows, values = table.fills[position]
        if isinstance(dtype, np.dtype) and dtype == np.float64:
            cells = series.to_numpy(copy=True)
            cells[rows] = values
            return cells
        original, filled = self.column(position), table.column(position)
        if isinstance(dtype, np.dtype) and dtype.kind == "O":
            cells = series.to_numpy(copy=True)
            cells[rows] = filled.cells.gather(rows).to_list() if original.types is None else values.tolist()
            return cells
        if isinstance(dtype, pandas.ArrowDtype):
            return pandas.arrays.ArrowExtensionArray(_to_arrow(filled, original, dtype.pyarrow_dtype))
        if isinstance(dtype, pandas.StringDtype):
            return pandas.array(filled.cells.to_list(), dtype=dtype)
        if filled.is_typed_number and getattr(dtype, "na_value", None) is pandas.NA:
            cells = pandas.array(filled.cells.fill_null(strategy="zero").to_numpy(writable=True))
            cells[filled.cells.is_null().to_numpy()] = pandas.NA
            return cells
        if filled.is_typed_number and filled.cells.has_nulls() and not filled.cells.dtype.is_float():
            return filled.cells.cast(pl.Float64).to_numpy(writable=True)
        return filled.cells.to_numpy(writable=True)

    def like(self, columns: Mapping[str, Any]) -> Any:
        import pandas

        return pandas.DataFrame(dict(columns))

    def stacked(self, others: Sequence[Self], leading: Mapping[str, np.ndarray]) -> Store:
        import pandas

        body = pandas.concat([self.frame, *(other.frame for other in others)], ignore_index=True)
        for position, (name, values) in enumerate(leading.items()):
            body.insert(position, name, values)
        return PandasStore(body)


def _pandas_with_cells(series: Any, column: Column, rows: np.ndarray, cells: Column) -> Any:
    """pandas' `series`, which reads as `column`, with `rows` replaced."""
    import pandas

    sources, taken = column.rows_like(cells), np.arange(len(series))
    taken[rows] = sources
    result = series.reindex(taken).reset_index(drop=True)  # -1 gives the type's own missing value
    if not (unseen := (sources < 0) & cells.cells.is_not_null().to_numpy()).any():
        return result
    values = cells.take(np.flatnonzero(unseen)).values()
    if isinstance(series.dtype, pandas.CategoricalDtype):
        result = result.cat.add_categories(
            [level for level in dict.fromkeys(values) if level not in series.cat.categories]
        )
        result.iloc[rows[unseen]] = values
        return result
    objects = result.astype(object)
    objects.iloc[rows[unseen]] = values
    if cells.cells.dtype == column.cells.dtype or series.dtype.kind not in "fiub":
        with contextlib.suppress(TypeError, ValueError):
            return objects.astype(result.dtype if objects.isna().any() else series.dtype)
    return objects


def _from_pandas(series: Any) -> Column:
    import pandas

    dtype = series.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "fiubMm":
        return Column.from_values(series.to_numpy())
    if isinstance(dtype, pandas.CategoricalDtype):
        codes = pl.Series(series.cat.codes.to_numpy()).cast(pl.UInt32, strict=False)  # -1 becomes null
        levels = _from_pandas(pandas.Series(dtype.categories))
        types = None if levels.types is None else levels.types[series.cat.codes.to_numpy()]
        return Column(levels.cells.gather(codes), types)
    if isinstance(dtype, pandas.ArrowDtype) or getattr(dtype, "storage", None) == "pyarrow":
        import pyarrow

        return ArrowStore(pyarrow.table({"cells": pyarrow.array(series.array)})).column(0)
    if isinstance(dtype, pandas.DatetimeTZDtype):
        moments = Column.from_array(series.dt.tz_convert(None).to_numpy()).cells.dt.replace_time_zone("UTC")
        with contextlib.suppress(pl.exceptions.PolarsError):  # polars knows no zone such as +05:30
            return Column(moments.dt.convert_time_zone(str(dtype.tz)))
    with decimal.localcontext(decimal.Context(traps=[])):  # or a signalling NaN raises when pandas compares it
        absent = series.isna().to_numpy()
    if dtype.kind in "fiub" and hasattr(dtype, "numpy_dtype"):
        cells = pl.Series(series.to_numpy(dtype=dtype.numpy_dtype, na_value=0))
        return Column(cells.set(pl.Series(absent), None))
    objects = series.to_numpy(dtype=object, copy=True)
    objects[absent] = None
    return Column.from_objects(objects.tolist())
