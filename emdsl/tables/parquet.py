"""Reading and writing a Parquet file, with what its metadata says of the columns."""

from __future__ import annotations

import importlib.util
import io
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from emdsl.errors import DataError
from emdsl.tables import sizes, zones
from emdsl.tables.frames import ArrowStore, PolarsStore
from emdsl.tables.numerals import NumberStyle
from emdsl.tables.stores import polars_frame
from emdsl.tables.table import Table

_ARROW_SCHEMA = "ARROW:schema"


@dataclass(frozen=True, eq=False)
class ParquetStore(PolarsStore):
    """`content` is the file, where the table is one file."""

    metadata: Mapping[str, str] = field(default_factory=dict)
    content: bytes | None = None

    def native(self, table: Table) -> pl.DataFrame:
        columns = super().native(table).get_columns()
        return pl.DataFrame(
            [cells if zones.fixed_offset(cells.dtype) is None else zones.in_utc(cells) for cells in columns]
        )


@contextmanager
def parquet_errors(source: str) -> Iterator[None]:
    """For any reading of Parquet by polars."""
    try:
        with zones.offsets_allowed():
            yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError, ValueError) as error:
        raise DataError(f"Cannot read {source} as Parquet: {str(error).strip().partition(chr(10))[0]}") from error


def read_parquet(content: bytes, source: str, style: NumberStyle) -> Table:
    with parquet_errors(source):
        scan = pl.scan_parquet(io.BytesIO(content))
        n_rows, n_columns = scan.select(pl.len()).collect().item(), len(scan.collect_schema())
        sizes.check_cells(n_rows, n_columns, len(content), source, "Keep only the rows and columns that you need")
        frame, metadata = scan.collect(), pl.read_parquet_metadata(io.BytesIO(content))
    return Table(tuple(frame.columns), len(frame), source, ParquetStore(frame, metadata, content), style=style)


def render_parquet(table: Table) -> bytes:
    store, file = table.store, io.BytesIO()
    try:
        with zones.offsets_allowed():
            frame = PolarsStore.native(store, table) if isinstance(store, PolarsStore) else table.to_native()
            if not isinstance(frame, pl.DataFrame) or pl.Object in frame.dtypes:
                frame = polars_frame(table.names, [table.column(position) for position in range(len(table.names))])
            if not isinstance(store, ParquetStore):
                frame.write_parquet(file)
            elif store.metadata.keys() - {_ARROW_SCHEMA} and importlib.util.find_spec("pyarrow"):
                _write_with_arrow(table, store, frame, file)
            else:
                frame.write_parquet(file, metadata=_metadata_for(frame, table, store))
    except pl.exceptions.PolarsError as error:
        raise DataError(f"Cannot write {table.source} as Parquet: {error}") from error
    return file.getvalue()


def _write_with_arrow(table: Table, store: ParquetStore, frame: pl.DataFrame, file: io.BytesIO) -> None:
    """Only Arrow keeps the order of a pandas category's levels, and puts metadata where pandas looks for it."""
    import pyarrow.parquet

    if store.content is None:
        result = frame.to_arrow(compat_level=pl.CompatLevel.oldest())
    else:
        original = ArrowStore(pyarrow.parquet.read_table(io.BytesIO(store.content)))
        for position, rows in table.edited.items():
            original = original.with_cells(position, rows, store.column(position).take(rows))
        result = original.native(table)
    metadata = _metadata_for(frame, table, store)
    pyarrow.parquet.write_table(result.replace_schema_metadata(metadata), file, compression="zstd")


def _metadata_for(frame: pl.DataFrame, table: Table, store: ParquetStore) -> dict[str, str]:
    """The input's metadata, with pandas' record of a column's type corrected where filling has changed it."""
    metadata = {key: value for key, value in store.metadata.items() if key != _ARROW_SCHEMA}
    changed = {
        table.names[position]: frame.dtypes[position]
        for position in (*table.fills, *table.edited)
        if frame.dtypes[position] != store.frame.dtypes[position] or frame.dtypes[position] == pl.String
    }
    try:
        described = json.loads(metadata["pandas"])
        for column in described["columns"]:
            if (dtype := changed.get(column["field_name"])) is not None:
                column.update(_pandas_type(dtype, column))
        metadata["pandas"] = json.dumps(described) if changed else metadata["pandas"]
    except (KeyError, TypeError, ValueError):  # none, or not as pandas writes it
        pass
    return metadata


def _pandas_type(dtype: pl.DataType, earlier: Mapping[str, Any]) -> dict[str, Any]:
    if not dtype.is_numeric():
        is_text = earlier["pandas_type"] in ("unicode", "object")
        return {} if is_text else {"pandas_type": "unicode", "numpy_type": "object", "metadata": None}
    name, was = str(dtype).lower(), earlier["numpy_type"]
    spelled = f"{name}[pyarrow]" if was.endswith("[pyarrow]") else str(dtype) if was[:1].isupper() else name
    return {"pandas_type": name, "numpy_type": spelled, "metadata": None}
