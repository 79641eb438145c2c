"""A generalised inverse of a sparse symmetric matrix that may be indefinite and singular.

The matrices here are bordered block-diagonal: the cells of a row touch each other, the coefficients and a few totals.
Each level eliminates a set of small independent blocks by batched eigendecomposition and hands the Schur complement to
the next; the last level is dense. A null direction of a block goes on to the next level while it is coupled to it.
No sparse library gives rank, inertia and entries of the inverse together, which is why this is our own.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from emdsl.errors import EstimationError
from emdsl.numerics.arrays import (
    Floats,
    Ints,
    Mask,
    Sparse,
    components,
    diagonal_blocks,
    entry_rows,
    from_entries,
    gram,
    joined,
    reciprocal,
    row_maxima,
    row_sums,
    runs,
    scaled,
    take_rows,
)

NULL_EIGENVALUE = 2e-12  # relative to a unit diagonal
NO_COUPLING = 1e-6  # the square root, roughly: rounding alone can leave this much on a null direction
ALWAYS_DENSE = 150
LARGEST_DENSE = 12_000
ROWS_AT_ONCE = 20_000


@dataclass(frozen=True)
class _Level:
    """Maps a vector to its pivot coordinates and to what remains for the next level."""

    pivots: Sparse  # nodes x pivots
    inverse_values: Floats
    kept: Sparse  # nodes x remaining nodes
    coupling: Sparse  # pivots x remaining nodes
    rescaling: Floats  # of the remaining nodes


class Factor:
    """`scale` should bring the matrix to a unit diagonal, or unit rows where the diagonal is zero.

    The first `leading` nodes are known to form small blocks.
    """

    def __init__(self, matrix: Sparse, scale: Floats | None = None, leading: int = 0) -> None:
        self.matrix = matrix
        self.size = matrix.shape[0]
        self.scale = reciprocal(np.sqrt(np.abs(matrix.diagonal()))) if scale is None else scale
        self._levels: list[_Level] = []
        remaining = scaled(matrix, self.scale, self.scale)
        interior = np.arange(self.size) < leading if leading and self.size > ALWAYS_DENSE else None
        while remaining.shape[0] > ALWAYS_DENSE:
            size, chosen = remaining.shape[0], interior is None
            interior = _choose_interior(remaining) if interior is None else interior
            if interior is None:
                break
            level, remaining = _eliminate(remaining, interior)
            self._levels.append(level)
            interior = None
            if chosen and remaining.shape[0] > 0.95 * size:
                break
        if remaining.shape[0] > LARGEST_DENSE:
            raise EstimationError(
                f"{remaining.shape[0]:,} coefficients and totals are all linked to each other; the limit is "
                f"{LARGEST_DENSE:,}. Fit the table in parts with `split by`, or merge factor levels"
            )
        values, vectors = np.linalg.eigh(remaining.toarray())
        regular = np.abs(values) > NULL_EIGENVALUE * max(1.0, 0.1 * np.abs(values).max(initial=0.0))
        self._vectors, self._inverse_values = vectors[:, regular], 1 / values[regular]
        signs = joined([level.inverse_values for level in self._levels] + [self._inverse_values])
        self.positive, self.negative = int((signs > 0).sum()), int((signs < 0).sum())
        self.nullity = self.size - len(signs)
        scales = joined([self.scale, *(level.rescaling for level in self._levels)])
        self.log_determinant = -float(np.log(np.abs(signs)).sum() + 2 * np.log(scales).sum())  # if not singular

    def solve(self, right: Floats, refine: bool = True) -> Floats:
        """One solution for a vector or each column, if there is any. It is zero along the null directions."""
        solution = self._apply(right)
        return solution + self._apply(right - self.matrix @ solution) if refine else solution

    def _apply(self, right: Floats) -> Floats:
        shape = (-1,) + (1,) * (right.ndim - 1)
        vector = right * self.scale.reshape(shape)
        eliminated = []
        for level in self._levels:
            eliminated.append((level.pivots.T @ vector) * level.inverse_values.reshape(shape))
            vector = level.kept.T @ vector - level.coupling.T @ eliminated[-1]
        vector = self._vectors @ ((self._vectors.T @ vector) * self._inverse_values.reshape(shape))
        return self._substitute(eliminated, vector, shape)

    def draw(self, generator: np.random.Generator) -> Floats:
        """A normal vector whose covariance is the inverse of a positive semi-definite matrix."""
        pivots = [*(level.inverse_values for level in self._levels), self._inverse_values]
        noise = [np.sqrt(np.abs(values)) * generator.standard_normal(len(values)) for values in pivots]
        return self._substitute(noise[:-1], self._vectors @ noise[-1], (-1,))

    def _substitute(self, eliminated: list[Floats], vector: Floats, shape: tuple[int, ...]) -> Floats:
        for level, pivot_part in zip(reversed(self._levels), reversed(eliminated), strict=True):
            pivot_part = pivot_part - (level.coupling @ vector) * level.inverse_values.reshape(shape)
            vector = level.pivots @ pivot_part + level.kept @ vector
        return vector * self.scale.reshape(shape)

    def forms(self, left: Sparse, right: Sparse | None = None) -> Floats:
        """left[i] @ inverse @ right[i] for each row i, without forming the inverse."""
        answers = []
        for rows in self._runs(left):
            one = self._coordinates(left[rows])
            answers.append(self._form(one, one if right is None else self._coordinates(right[rows])))
        return joined(answers)

    def pair_forms(self, left: Sparse, right: Sparse) -> tuple[Floats, Floats, Floats]:
        """The forms of (left, left), (left, right) and (right, right), in half the time of three calls."""
        answers = []
        for rows in self._runs(left):
            one, other = self._coordinates(left[rows]), self._coordinates(right[rows])
            answers.append([self._form(one, one), self._form(one, other), self._form(other, other)])
        first, mixed, second = np.hstack([np.zeros((3, 0)), *answers])
        return first, mixed, second

    def _runs(self, functions: Sparse) -> Iterator[slice]:
        # Each of scipy's products also walks all the columns, so the runs must grow with the matrix.
        return runs(functions.shape[0], max(ROWS_AT_ONCE, self.size // max(16, len(self._vectors) // 4)))

    def _form(self, one: tuple[list[Sparse], Floats], other: tuple[list[Sparse], Floats]) -> Floats:
        total = (one[1] * other[1]) @ self._inverse_values
        for level, left, right in zip(self._levels, one[0], other[0], strict=True):
            total += left.multiply(right) @ level.inverse_values
        return total

    def _coordinates(self, rows: Sparse) -> tuple[list[Sparse], Floats]:
        rows = scaled(rows, columns=self.scale)
        found = []
        for level in self._levels:
            found.append(rows @ level.pivots)
            rows = rows @ level.kept - scaled(found[-1], columns=level.inverse_values) @ level.coupling
        return found, rows @ self._vectors

    def undetermined(self, functions: Sparse) -> Mask:
        """The rows, as linear functions of a solution, that differ between one solution and another."""
        if not self.nullity:
            return np.zeros(functions.shape[0], dtype=bool)
        natural = scaled(functions, columns=self.scale)
        return np.abs(natural @ self.null_vectors()).max(axis=1) > 1e-6 * np.sqrt(row_sums(natural, natural.data**2))

    def null_vectors(self, count: int = 2) -> Floats:
        """Random vectors of the null space, in units of `scale`: what they all leave at zero is determined."""
        if not self.nullity:
            return np.zeros((self.size, count))
        probes = np.random.default_rng(0).standard_normal((self.size, count)) * self.scale[:, None]
        for _ in range(2):
            probes = probes - self._apply(self.matrix @ probes)
        return probes / self.scale[:, None]


def _choose_interior(matrix: Sparse) -> Mask | None:
    """The nodes to eliminate next: those left in small blocks once the best-connected ones are set aside."""
    size = matrix.shape[0]
    degree = np.diff(matrix.indptr)
    best, best_cost = None, float(size) ** 3
    limit, border = int(degree.max()), -1
    while limit >= 1:
        interior = degree <= limit
        limit //= 2
        if size - interior.sum() == border:
            continue
        border = size - int(interior.sum())
        if float(border) ** 3 >= best_cost:
            break
        nodes = np.flatnonzero(interior)
        blocks = np.bincount(components(matrix[nodes][:, nodes])).astype(float)
        cost = 3 * (blocks**3).sum() + 200 * (blocks**2).sum() + float(border) ** 3
        if cost < best_cost:
            best, best_cost = interior, cost
    if best_cost > 1500.0**3 and matrix.nnz < 0.02 * size**2:
        return _independent_nodes(matrix, degree)
    return best


def _independent_nodes(matrix: Sparse, degree: Ints) -> Mask:
    """For chains and grids, which have no border: the nodes that are less connected than all their neighbours."""
    rank = degree + np.random.default_rng(0).random(len(degree)) + (matrix.diagonal() == 0) * len(degree)
    rows = entry_rows(matrix)
    chosen = np.ones(len(degree), dtype=bool)
    chosen[rows[rank[matrix.indices] < rank[rows]]] = False
    return chosen


def _block_eigen(matrix: Sparse) -> tuple[Floats, Sparse]:
    size = matrix.shape[0]
    if np.array_equal(entry_rows(matrix), matrix.indices):
        return matrix.diagonal(), sparse.eye_array(size, format="csr")
    values = np.zeros(size)
    entries, rows, columns = [], [], []
    for nodes, blocks in diagonal_blocks(matrix, components(matrix)):
        values[nodes], vectors = np.linalg.eigh(blocks)
        entries.append(vectors.ravel())
        rows.append(np.broadcast_to(nodes[:, :, None], vectors.shape).ravel())
        columns.append(np.broadcast_to(nodes[:, None, :], vectors.shape).ravel())
    return values, from_entries(joined(entries), joined(rows), joined(columns), (size, size))


def _eliminate(matrix: Sparse, interior: Mask) -> tuple[_Level, Sparse]:
    inner, outer = np.flatnonzero(interior), np.flatnonzero(~interior)
    top = take_rows(matrix, inner)
    values, vectors = _block_eigen(top[:, inner])
    coupling = top[:, outer] if vectors.nnz == len(inner) else vectors.T.tocsr() @ top[:, outer]
    regular = np.abs(values) > NULL_EIGENVALUE
    pivots, waiting = np.flatnonzero(regular), np.flatnonzero(~regular)
    waiting = waiting[_spanning_rows(coupling[waiting])]
    delayed, coupling = coupling[waiting], coupling if regular.all() else coupling[pivots]
    inverse_values = 1 / values[pivots]

    corner = take_rows(matrix, outer)[:, outer]
    schur = corner - gram(coupling, inverse_values)
    # Rescale by what was subtracted, so that cancellation shows up as a null eigenvalue at the next level.
    squares = coupling.data**2 * np.repeat(np.abs(inverse_values), np.diff(coupling.indptr))
    size = np.maximum(np.abs(corner.diagonal()), np.bincount(coupling.indices, squares, len(outer)))
    scale = np.concatenate([np.ones(len(waiting)), 1 / np.sqrt(np.maximum(size, 1.0))])
    if len(waiting):
        schur = sparse.block_array([[None, delayed], [delayed.T, schur]], format="csr")

    place = sparse.eye_array(matrix.shape[0], format="csc")
    lifted = place[:, inner] @ vectors.tocsc()
    padding = sparse.csr_array((len(pivots), len(waiting)))
    level = _Level(
        pivots=lifted[:, pivots].tocsr(),
        inverse_values=inverse_values,
        kept=scaled(sparse.hstack([lifted[:, waiting], place[:, outer]]).tocsr(), columns=scale),
        coupling=scaled(sparse.hstack([padding, coupling], format="csr") if len(waiting) else coupling, columns=scale),
        rescaling=scale,
    )
    return level, scaled(schur.tocsr(), scale, scale)


def _spanning_rows(coupling: Sparse) -> Ints:
    """The null directions worth keeping: the coupled ones, and of many that are coupled alike, just one."""
    coupled = np.flatnonzero(row_maxima(coupling) > NO_COUPLING)
    if len(coupled) <= ALWAYS_DENSE:
        return coupled
    rows = coupling[coupled]
    probes = np.random.default_rng(0).random((rows.shape[1], 2))
    direction = np.abs(rows @ probes) / np.sqrt(row_sums(rows, rows.data**2))[:, None]
    return coupled[np.sort(np.unique(direction.round(12), axis=0, return_index=True)[1])]
