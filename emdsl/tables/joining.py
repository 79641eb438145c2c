"""Several files read as one table, their rows in the order given."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from emdsl.errors import DataError
from emdsl.notices import count, listing
from emdsl.tables.column import Column
from emdsl.tables.delimited import DelimitedStore
from emdsl.tables.labels import Labels
from emdsl.tables.names import loose, shown
from emdsl.tables.stores import ColumnStore, SheetLayout, Store
from emdsl.tables.table import Table


def join_tables(tables: Sequence[Table]) -> Table:
    """One table with the first one's header, column order and dialect."""
    first = tables[0]
    if len(tables) == 1:
        return first
    orders = [_column_order(table, first) for table in tables]
    for table in tables[1:]:
        _check_alike(table, first)
    _check_decimal_marks(tables)
    store = (_joined_text if isinstance(first.store, DelimitedStore) else _joined_columns)(tables, orders)
    labels = {}
    for position in range(len(first.names)):
        found = [(table, table.labels.get(order[position])) for table, order in zip(tables, orders, strict=True)]
        if any(described is not None for _, described in found):
            labels[position] = _joined_labels(
                first.names[position], [(table.source, described or Labels()) for table, described in found]
            )
    notes = [*first.notes, *(note for table in tables[1:] for note in table.notes)]
    return replace(
        first,
        n_rows=sum(table.n_rows for table in tables),
        source=f"{first.source} and {count(len(tables) - 1, 'more file')}",
        store=store,
        notes=tuple(notes),
        labels=labels,
        parts=tuple((table.source, table.n_rows) for table in tables),
    )


def _column_order(table: Table, first: Table) -> list[int]:
    """The position in `table` of each of `first`'s columns."""
    wanted, present = ([loose(name) for name in each.names] for each in (first, table))
    if present == wanted:
        return list(range(len(present)))
    positions = {name: position for position, name in enumerate(present)}
    if sorted(present) == sorted(wanted) and len(positions) == len(present):
        return [positions[name] for name in wanted]
    lacking = [shown(name) for name in first.names if loose(name) not in positions]
    surplus = [shown(name) for name in table.names if loose(name) not in set(wanted)]
    faults = [f"{verb} {listing(names)}" for verb, names in (("lacks", lacking), ("adds", surplus)) if names]
    fault = " and ".join(faults) or "repeats a column's name"
    raise DataError(
        f"Files read as one table need the same columns, but beside {first.source}, {table.source} {fault}."
    )


def _check_alike(table: Table, first: Table) -> None:
    def form(either: Table) -> str:
        return f"text separated by {shown(either.style.delimiter)}" if either.style.delimiter else "not delimited text"

    if form(table) != form(first):
        raise DataError(
            f"Files read as one table must be saved alike, but {first.source} is {form(first)} "
            f"and {table.source} is {form(table)}."
        )


def _check_decimal_marks(tables: Sequence[Table]) -> None:
    """Otherwise 1.200 could be a thousand times more in one file than in another."""
    shown_by = {next(iter(table.proven_marks)): table for table in tables if len(table.proven_marks) == 1}
    if len(shown_by) > 1:
        raise DataError(
            f"{shown_by['.'].source} has decimal points and {shown_by[','].source} has decimal commas. "
            "Files read as one table need the same mark."
        )


def _joined_text(tables: Sequence[Table], orders: Sequence[Sequence[int]]) -> Store:
    """What surrounds the first file's header is kept, and every file's footnotes go to the end."""
    stores = [table.store for table in tables if isinstance(table.store, DelimitedStore)]
    first, n_rows = stores[0], sum(table.n_rows for table in tables)
    fields = [
        pl.concat([store.fields[order[position]] for store, order in zip(stores, orders, strict=True)])
        for position in range(len(orders[0]))
    ]
    fields += [
        trailing.extend_constant(trailing[0], n_rows - len(trailing))
        for trailing in map(pl.Series.clone, first.fields[len(fields) :])
    ]
    footnotes = dict.fromkeys(
        row
        for table, store in zip(tables, stores, strict=True)
        for above, row in store.other_rows
        if above == table.n_rows
    )
    others = [(above, row) for above, row in first.other_rows if above < tables[0].n_rows]
    dialect = first.dialect
    if len({store.dialect.encoding for store in stores}) > 1:
        dialect = replace(dialect, encoding="utf-8")
    other_rows = (*others, *((n_rows, row) for row in footnotes))
    return replace(first, fields=tuple(fields), dialect=dialect, other_rows=other_rows, may_have_quotes=True)


def _joined_columns(tables: Sequence[Table], orders: Sequence[Sequence[int]]) -> Store:
    columns = []
    for position in range(len(orders[0])):
        parts = [table.store.column(order[position]) for table, order in zip(tables, orders, strict=True)]
        if typed := next((part for part in parts if part.cells.count()), None):  # an empty column has any type
            parts = [part if part.cells.count() else _empty_like(typed, len(part.cells)) for part in parts]
        if all(part.cells.dtype.is_float() for part in parts):
            columns.append(Column(pl.concat([part.cells.to_frame() for part in parts], how="vertical_relaxed")[:, 0]))
        else:
            columns.append(Column.joined(parts))
    first = tables[0].store
    if not isinstance(first, ColumnStore):
        return ColumnStore(tuple(columns))
    return replace(first, columns=tuple(columns), sheet=first.sheet and SheetLayout(first.sheet.name))


def _empty_like(column: Column, n_rows: int) -> Column:
    return Column(column.cells.clear(n_rows), None if column.types is None else np.zeros(n_rows, dtype=np.int8))


def _joined_labels(name: str, described: Sequence[tuple[str, Labels]]) -> Labels:
    (source, first), values = described[0], dict(described[0][1].values)
    for other, labels in described[1:]:
        clash = next((code for code, label in labels.values.items() if values.setdefault(code, label) != label), None)
        if clash is not None:
            raise DataError(
                f"In column {shown(name)}, one code means {shown(labels.values[clash])} in {other} "
                f"and {shown(values[clash])} in an earlier file. Recode the files alike."
            )
        if set(labels.missing) != set(first.missing):
            raise DataError(f"Column {shown(name)} has other user-missing values in {other} than in {source}.")
    extended = any(labels.has_extended_missing for _, labels in described)
    single = all(labels.is_single for _, labels in described)
    return replace(first, values=values, has_extended_missing=extended, is_single=single)
