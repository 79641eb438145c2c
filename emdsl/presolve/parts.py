"""Split a system into the parts that share no missing cell and no constraint."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from emdsl.ir.system import System
from emdsl.numerics.arrays import Ints, Sparse, from_entries, joined, linked, widened


def split(system: System, by_column: bool = False) -> list[System]:
    """With `by_column`, an equation also stays with those for its predictors, as one likelihood needs.

    Cells that no equation reaches, even through a constraint, make one last part without equations.
    """
    equations, size = system.equations, len(system.cells)
    if _every_equation_has_every_cell(system):
        return [system]
    row_labels, cell_labels = linked(_incidence(system, by_column))
    equation_labels = row_labels[: len(equations)]
    for equation, label in zip(equations, equation_labels, strict=True):
        if equation.under_totals:  # a missing total stays with its column, even if `within` is all that it depends on
            loose = np.setdiff1d(cell_labels[system.columns[equation.response.column].cells], equation_labels)
            row_labels[np.isin(row_labels, loose)] = cell_labels[np.isin(cell_labels, loose)] = label
    constraint_labels, cell_labels = (
        np.where(np.isin(labels, equation_labels), labels, -1)
        for labels in (row_labels[len(equations) :][: len(system.constraints)], cell_labels[:size])
    )

    parts = []
    for label in [*dict.fromkeys(equation_labels.tolist()), *([-1] if (cell_labels < 0).any() else [])]:
        chosen = tuple(equation for equation, number in zip(equations, equation_labels, strict=True) if number == label)
        cells = np.flatnonzero(cell_labels == label)
        used = {piece.column for equation in chosen for piece in equation.pieces}
        used |= {system.variables[index] for index in np.unique(system.cells.variable[cells]) if index >= 0}
        part = replace(
            system,
            equations=chosen,
            columns={name: column for name, column in system.columns.items() if name in used},
            constraints=system.constraints.take(np.flatnonzero(constraint_labels == label)),
        )
        parts.append(part.restrict(cells, np.full(size, np.nan)))
    return parts


def _every_equation_has_every_cell(system: System) -> bool:
    """As in one regression or one joint block, which need no search for parts."""
    return bool(system.equations) and all(
        sum(
            len(system.columns[name].cells_among(equation.rows)) for name in {piece.column for piece in equation.pieces}
        )
        == len(system.cells)
        > 0
        for equation in system.equations
    )


def _incidence(system: System, by_column: bool) -> Sparse:
    """Rows for the equations, then the constraints, then each set of cells that equations use.

    Equations that use a column on the same rows share one set, so the matrix grows with the cells alone.
    """
    equations, size = system.equations, len(system.cells)
    responses = {equation.response: size + index for index, equation in enumerate(equations)}
    sets: dict[tuple[str, int], Ints] = {}
    reached: list[list[int]] = []
    for equation in equations:
        reached.append([responses[piece] for piece in equation.pieces if by_column and piece in responses])
        for key in {(piece.column, id(equation.rows)) for piece in equation.pieces}:
            if key not in sets:
                sets[key] = np.append(
                    system.columns[key[0]].cells_among(equation.rows), size + len(equations) + len(sets)
                )
            reached[-1] += [sets[key][-1]] if len(sets[key]) > 1 else []

    def rows(entries: Sequence[Any]) -> Sparse:
        owners = np.repeat(np.arange(len(entries)), list(map(len, entries)))
        columns = joined([np.asarray(row, dtype=int) for row in entries], int)
        return from_entries(np.ones(len(owners)), owners, columns, (len(entries), width))

    width = size + len(equations) + len(sets)
    return sparse.vstack(
        [rows(reached), widened(system.constraints.function.pattern(), width), rows(list(sets.values()))], format="csr"
    )
