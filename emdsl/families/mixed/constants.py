"""Make the cells that `constant` ties together into one unknown."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from emdsl.ir.functions import VectorFunction
from emdsl.ir.system import System
from emdsl.numerics.arrays import Ints, from_entries
from emdsl.presolve.linear import Equalities


def merge_constants(system: System) -> tuple[System, Ints]:
    """The system with one cell for each group of tied cells, and (cells,): where each of the original cells went."""
    first = np.arange(len(system.cells))
    for constant in system.constants:
        if constant.column in system.columns:
            column = system.columns[constant.column]
            groups = constant.group[column.missing]
            least = np.full(len(constant.group), len(first))
            np.minimum.at(least, groups, first[column.cells])
            first[column.cells] = least[groups]
    kept, index = np.unique(first, return_inverse=True)
    if len(kept) == len(first):
        return system, index

    cells = system.cells.take(kept)
    np.maximum.at(cells.lower, index, system.cells.lower)
    np.minimum.at(cells.upper, index, system.cells.upper)
    function = system.constraints.function
    linear = function.linear @ from_entries(np.ones(len(index)), np.arange(len(index)), index, (len(index), len(kept)))
    linear.eliminate_zeros()
    products = tuple(
        replace(batch, curves=tuple(replace(curve, index=index[curve.index]) for curve in batch.curves))
        for batch in function.products
    )
    rows = replace(system.constraints, function=VectorFunction(function.constant, linear, products))
    rows = rows.take(np.flatnonzero((np.diff(linear.indptr) > 0) | rows.function.nonlinear_rows()))
    if len(equal := rows.linear_equalities_among(np.ones(len(kept), dtype=bool))) > 1:
        equalities = rows.take(equal)
        independent = Equalities(
            equalities.function.linear, equalities.lower - equalities.function.constant
        ).independent
        rows = rows.take(np.setdiff1d(np.arange(len(rows)), np.delete(equal, independent)))
    columns = {name: replace(column, cells=index[column.cells]) for name, column in system.columns.items()}
    return replace(system, columns=columns, cells=cells, constraints=rows), index
