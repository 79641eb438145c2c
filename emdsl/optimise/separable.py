"""The Hessian of a response-only model, used and factored without being formed.

Each residual holds one cell that no other holds. Measured from its own prediction, such a cell no longer touches the
coefficients, so the block of cells x coefficients, which is nearly all of the Hessian, drops out.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from emdsl.ir.problem import Problem
from emdsl.numerics.arrays import (
    Floats,
    Ints,
    Sparse,
    bordered,
    from_entries,
    gram,
    joined,
    row_runs,
    row_view,
    widened,
)
from emdsl.numerics.factor import Factor


@dataclass(frozen=True)
class SeparableHessian:
    """jacobian' jacobian + folded. Like a sparse matrix, it has `@`, `diagonal` and `tocsr`."""

    jacobian: Sparse  # (residuals, unknowns)
    folded: Sparse  # (unknowns, unknowns): the cross-products of the complete rows
    cell_count: int
    cells: Ints  # (residuals,): the one cell that each holds
    slopes: Floats  # (residuals,): the derivative of each in its cell

    @staticmethod
    def of(problem: Problem) -> SeparableHessian | None:
        """None unless the problem has this form."""
        jacobian, count = problem.residuals.linear, problem.cell_count
        if not problem.is_convex or problem.residuals.products or count == problem.size:
            return None
        entries, starts = np.flatnonzero(jacobian.indices < count), jacobian.indptr
        if len(entries) != jacobian.shape[0] or not ((starts[:-1] <= entries) & (entries < starts[1:])).all():
            return None
        cells, slopes = jacobian.indices[entries], jacobian.data[entries]
        if np.bincount(cells).max(initial=0) != 1 or not slopes.all():
            return None
        return SeparableHessian(jacobian, problem.folded.gram, count, cells, slopes)

    def __matmul__(self, vector: Floats) -> Floats:
        if not vector.any():
            return np.zeros(vector.shape)
        return self.jacobian.T @ (self.jacobian @ vector) + self.folded @ vector

    def diagonal(self) -> Floats:
        return self._diagonal

    @cached_property
    def _diagonal(self) -> Floats:
        found = self.folded.diagonal()
        for _, run in row_runs(self.jacobian):
            np.add.at(found, run.indices, run.data**2)
        return found

    def tocsr(self) -> Sparse:
        return self._formed

    @cached_property
    def _formed(self) -> Sparse:
        return gram(self.jacobian, None, self.folded)

    def factor(self, free: Ints, constraint_jacobian: Sparse, scale: Floats) -> Factor:
        """Factor the KKT matrix over the `free` unknowns.

        `constraint_jacobian` is (active rows, free), and `scale`, (free + active rows,), equilibrates the matrix.
        """
        jacobian, matrix, cells, slopes = self.jacobian, self.folded, self.cells, self.slopes
        if len(free) < jacobian.shape[1]:
            place = np.full(jacobian.shape[1], -1)
            place[free] = np.arange(len(free))
            moving = place[cells] >= 0
            # A cell at its bound is as good as observed.
            matrix = gram(jacobian[~moving][:, free], None, matrix[free][:, free])
            jacobian, cells, slopes = jacobian[moving][:, free], place[cells[moving]], slopes[moving]
        size, leading = len(scale), int(np.searchsorted(free, self.cell_count))
        inverse_slopes = from_entries(1 / slopes, cells, np.arange(len(cells)), (size, len(cells)))
        change = _ChangeOfVariables(widened(jacobian, size), inverse_slopes, leading)
        matrix = matrix + from_entries(slopes**2, cells, cells, matrix.shape)
        constraint_jacobian = widened(change.long_functions(widened(constraint_jacobian, size)), len(free))
        return _TransformedFactor(bordered(matrix, constraint_jacobian), scale, change)


@dataclass(frozen=True)
class _ChangeOfVariables:
    """x = T z, where z holds each cell less the part of it that follows the coefficients."""

    jacobian: Sparse  # (residuals, unknowns)
    inverse_slopes: Sparse  # (unknowns, residuals): the change in a cell that changes its residual by one
    cell_count: int

    def points(self, z: Floats) -> Floats:
        """T @ z, for z of shape (unknowns,) or (unknowns, k)."""
        coefficients = z.copy()
        coefficients[: self.cell_count] = 0.0
        return z - self.inverse_slopes @ (self.jacobian @ coefficients)

    def transposed(self, vector: Floats) -> Floats:
        """T' @ vector, in the same shapes."""
        through_cells = self.jacobian.T @ (self.inverse_slopes.T @ vector)
        through_cells[: self.cell_count] = 0.0
        return vector - through_cells

    def functions(self, rows: Sparse) -> Sparse:
        """rows @ T, for rows of shape (functions, unknowns)."""
        through_cells = (rows @ self.inverse_slopes) @ self.jacobian
        through_cells.data[through_cells.indices < self.cell_count] = 0.0
        return sparse.csr_array(rows - through_cells)

    def long_functions(self, rows: Sparse) -> Sparse:
        """The same for long rows, which would jump all over the Jacobian: it is read once, in order."""
        weights = self.inverse_slopes.T.tocsr() @ rows.T.tocsr()
        parts = [
            (row_view(weights, run).T.tocsr() @ part[:, self.cell_count :]).tocoo()
            for run, part in row_runs(self.jacobian)
        ]
        values, places, columns = (joined([getattr(part, name) for part in parts]) for name in ("data", "row", "col"))
        return rows - from_entries(values, places, columns + self.cell_count, rows.shape)


class _TransformedFactor(Factor):
    """Factors T' K T, and answers for K. T has determinant 1, so inertia and determinant carry over."""

    def __init__(self, transformed: Sparse, scale: Floats, change: _ChangeOfVariables) -> None:
        super().__init__(transformed, scale, change.cell_count)
        self._change = change

    def solve(self, right: Floats, refine: bool = True) -> Floats:
        return self._change.points(super().solve(self._change.transposed(right), refine))

    def draw(self, generator: np.random.Generator) -> Floats:
        return self._change.points(super().draw(generator))

    def null_vectors(self, count: int = 2) -> Floats:
        return self._change.points(super().null_vectors(count) * self.scale[:, None]) / self.scale[:, None]

    def _coordinates(self, rows: Sparse) -> tuple[list[Sparse], Floats]:
        return super()._coordinates(self._change.functions(rows))
