"""Split a system into the parts that share no missing cell and no constraint."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from emdsl.ir.system import System
from emdsl.numerics.arrays import from_entries, joined, linked


def split(system: System, by_column: bool = False) -> list[System]:
    """With `by_column`, an equation also stays with those for its predictors, as one likelihood needs.

    Cells that no equation reaches, even through a constraint, make one last part without equations.
    """
    equations, size = system.equations, len(system.cells)
    touched = [system.cells_of(equation) for equation in equations]
    if len(equations) == 1 and len(touched[0]) == size:
        return [system]
    responses = {equation.response: size + index for index, equation in enumerate(equations)}
    if by_column:
        for index, equation in enumerate(equations):
            shared = [responses[piece] for piece in equation.pieces if piece in responses]
            touched[index] = np.append(touched[index], shared)
    owners = np.repeat(np.arange(len(equations)), [len(cells) for cells in touched])
    width = size + len(equations)
    pattern = system.constraints.function.pattern()
    pattern.resize((pattern.shape[0], width))
    reach = from_entries(np.ones(len(owners)), owners, joined(touched, int), (len(equations), width))
    row_labels, cell_labels = linked(sparse.vstack([reach, pattern], format="csr"))
    own = row_labels[: len(equations)]
    constraint_labels, cell_labels = (
        np.where(np.isin(labels, own), labels, -1) for labels in (row_labels[len(equations) :], cell_labels[:size])
    )

    parts = []
    for label in [*dict.fromkeys(own.tolist()), *([-1] if (cell_labels < 0).any() else [])]:
        chosen = tuple(equation for equation, its in zip(equations, own, strict=True) if its == label)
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
