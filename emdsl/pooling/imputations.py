"""The completed tables within a table in the long layout, and their columns, which must have no missing cell."""

from __future__ import annotations

from collections.abc import Iterable
from copy import copy

import numpy as np

from emdsl.compile.conditions import holds
from emdsl.compile.data import Data
from emdsl.errors import DataError
from emdsl.notices import listing, number
from emdsl.numerics.arrays import Floats, Ints, Mask
from emdsl.syntax import nodes
from emdsl.tables import Table

NUMBER = ".imp"


def require_columns(table: Table, names: Iterable[str | None]) -> None:
    for name in names:
        if name is not None and table.resolve(name) is None:
            raise DataError(f"{table.source} has no column `{name}`; its columns are {listing(table.names, most=20)}")


def completed_tables(source: Data) -> list[Data]:
    """`source` has a model that is split by `.imp`. Imputation 0, the input, is left out."""
    tables = [group for group in source.split() if group.numbers(NUMBER)[0] != 0]
    if len(tables) < 2:
        raise DataError(f"pooling needs at least 2 imputations, and {source.table.source} has {len(tables)}")
    return tables


def selected_rows(data: Data, where: nodes.Condition | None, weights: Floats) -> Ints:
    """The positions that meet the condition and have a positive weight, of `weights`, (rows,)."""
    positions = np.flatnonzero(holds(where, data, weights > 0))
    if not len(positions):
        raise DataError(f"`where` selects no row of imputation {data.group[NUMBER]}")
    return positions


def subset(data: Data, positions: Ints) -> Data:
    part = copy(data)
    part.rows, part.positions = data.rows[positions], np.arange(len(positions))
    return part


def complete_numbers(data: Data, name: str) -> Floats:
    """(rows,)."""
    values = data.numbers(name)
    _refuse_missing(data, name, np.isnan(values))
    return values


def complete_categories(data: Data, name: str) -> tuple[Ints, tuple[str, ...]]:
    """Each row's code, (rows,), and the levels, which are the same for every imputation."""
    codes, levels = data.categories(name)
    _refuse_missing(data, name, codes < 0)
    return codes, levels


def require_values(data: Data, name: str, values: Floats, allowed: Mask, rule: str) -> None:
    """Name the first of `values`, (rows,), that is not `allowed`, (rows,), and the `rule` that it breaks."""
    if not allowed.all():
        at = int(np.argmin(allowed))
        raise DataError(
            f"row {data.rows[at] + 1}: `{name}` is {number(values[at], 6)} in imputation {data.group[NUMBER]}, "
            f"and {rule}"
        )


def _refuse_missing(data: Data, name: str, missing: Mask) -> None:
    if missing.any():
        raise DataError(
            f"row {data.rows[np.argmax(missing)] + 1}: `{name}` is missing in imputation {data.group[NUMBER]}. "
            "Add it to the model that draws; or, if `skip` left it empty, leave those rows out with `where`"
        )
