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

    jacobian: Sparse
    folded: Sparse
    cell_count: int
    cells: Ints  # of each residual
    slopes: Floats  # of each residual in its cell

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

    def factor(self, free: Ints, normals: Sparse, scale: Floats) -> Factor:
        """Of the Hessian over the `free` unknowns, bordered by `normals`."""
        jacobian, matrix, cells, slopes = self.jacobian, self.folded, self.cells, self.slopes
        if len(free) < jacobian.shape[1]:
            place = np.full(jacobian.shape[1], -1)
            place[free] = np.arange(len(free))
            moving = place[cells] >= 0
            # A cell at its bound is as good as observed.
            matrix = gram(jacobian[~moving][:, free], None, matrix[free][:, free])
            jacobian, cells, slopes = jacobian[moving][:, free], place[cells[moving]], slopes[moving]
        size, leading = len(scale), int(np.searchsorted(free, self.cell_count))
        owners = from_entries(1 / slopes, cells, np.arange(len(cells)), (size, len(cells)))
        shear = _Shear(widened(jacobian, size), owners, leading)
        matrix = matrix + from_entries(slopes**2, cells, cells, matrix.shape)
        normals = widened(shear.totals(widened(normals, size)), len(free))
        return _ShearedFactor(bordered(matrix, normals), scale, shear)


@dataclass(frozen=True)
class _Shear:
    """x = T z, where z holds each cell less the part of it that follows the coefficients."""

    jacobian: Sparse
    owners: Sparse  # unknowns x residuals: how far a cell moves its residual by one
    cell_count: int

    def points(self, z: Floats) -> Floats:
        """T @ z."""
        coefficients = z.copy()
        coefficients[: self.cell_count] = 0.0
        return z - self.owners @ (self.jacobian @ coefficients)

    def forces(self, force: Floats) -> Floats:
        """T' @ force."""
        passed = self.jacobian.T @ (self.owners.T @ force)
        passed[: self.cell_count] = 0.0
        return force - passed

    def functions(self, rows: Sparse) -> Sparse:
        """rows @ T."""
        passed = (rows @ self.owners) @ self.jacobian
        passed.data[passed.indices < self.cell_count] = 0.0
        return sparse.csr_array(rows - passed)

    def totals(self, rows: Sparse) -> Sparse:
        """The same for long rows, which would jump all over the Jacobian: it is read once, in order."""
        weights = self.owners.T.tocsr() @ rows.T.tocsr()
        parts = [
            (row_view(weights, run).T.tocsr() @ part[:, self.cell_count :]).tocoo()
            for run, part in row_runs(self.jacobian)
        ]
        values, places, columns = (joined([getattr(part, name) for part in parts]) for name in ("data", "row", "col"))
        return rows - from_entries(values, places, columns + self.cell_count, rows.shape)


class _ShearedFactor(Factor):
    """Factors T' K T, and answers for K. T has determinant 1, so inertia and determinant carry over."""

    def __init__(self, sheared: Sparse, scale: Floats, shear: _Shear) -> None:
        super().__init__(sheared, scale, shear.cell_count)
        self._shear = shear

    def solve(self, right: Floats, refine: bool = True) -> Floats:
        return self._shear.points(super().solve(self._shear.forces(right), refine))

    def draw(self, generator: np.random.Generator) -> Floats:
        return self._shear.points(super().draw(generator))

    def null_vectors(self, count: int = 2) -> Floats:
        return self._shear.points(super().null_vectors(count) * self.scale[:, None]) / self.scale[:, None]

    def _coordinates(self, rows: Sparse) -> tuple[list[Sparse], Floats]:
        return super()._coordinates(self._shear.functions(rows))
