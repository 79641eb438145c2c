"""Tables made from results rather than read."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from emdsl.errors import DataError
from emdsl.tables.frames import table_from_frame
from emdsl.tables.numerals import NumberStyle
from emdsl.tables.table import Table


def table_from_columns(columns: Mapping[str, Any]) -> Table:
    """A table of arrays or lists. NaN is written as an empty cell, and no text as a spreadsheet's formula."""
    return replace(table_from_frame(columns, NumberStyle(), "the result"), is_composed=True)


def stack_imputations(original: Table, completed: Sequence[Table]) -> Table:
    """mice's long layout: the input as `.imp` 0, then each completed table, rows numbered by `.id`."""
    for name in (".imp", ".id"):
        if name in original.names:
            raise DataError(
                f'{original.source} has a column "{name}" already. Rename it: the imputations need the name.'
            )
    for table in completed:
        if (table.names, table.n_rows, type(table.store)) != (original.names, original.n_rows, type(original.store)):
            raise ValueError("each completed table must be a filled copy of the original")
    tables, n_rows = [table.with_codes_written_out() for table in (original, *completed)], original.n_rows
    leading = {".imp": np.repeat(np.arange(len(tables)), n_rows), ".id": np.tile(np.arange(1, n_rows + 1), len(tables))}
    fills = {}
    for position in {position for table in tables for position in table.fills}:
        parts = [(copy, *table.fills[position]) for copy, table in enumerate(tables) if position in table.fills]
        fills[position + len(leading)] = (
            np.concatenate([rows + copy * n_rows for copy, rows, _ in parts]),
            np.concatenate([values for _, _, values in parts]),
        )
    store = original.store.stacked([table.store for table in completed], leading)
    edited = {
        position + len(leading): np.concatenate(
            [table.edited[position] + copy * n_rows for copy, table in enumerate(tables) if position in table.edited]
        )
        for position in {position for table in tables for position in table.edited}
    }
    return replace(
        original,
        names=(*leading, *original.names),
        n_rows=n_rows * len(tables),
        store=store,
        fills=fills,
        edited=edited,
        parts=(),
        codes={position + len(leading): codes for position, codes in original.codes.items()},
        labels={position + len(leading): labels for position, labels in original.labels.items()},
    )
