"""Facts about a set of linear constraints: implied ranges, dependent rows, fixed cells, hidden equalities."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from emdsl.ir.system import Constraints
from emdsl.numerics.arrays import (
    Floats,
    Ints,
    Mask,
    Sparse,
    entry_rows,
    gram,
    linked,
    members,
    reciprocal,
    row_maxima,
    row_sums,
    scaled,
)
from emdsl.numerics.factor import Factor
from emdsl.numerics.raking import Polytope


def polytope(constraints: Constraints, lower: Floats, upper: Floats) -> Polytope:
    """The linear parts of the rows."""
    constant = constraints.function.constant
    return Polytope(
        constraints.function.linear, constraints.lower - constant, constraints.upper - constant, lower, upper
    )


def entry_ends(region: Polytope) -> tuple[Floats, Floats]:
    """The least and the most that each entry of the matrix can add to its row."""
    weights, cells = region.matrix.data, region.matrix.indices
    one, other = weights * region.lower[cells], weights * region.upper[cells]
    return np.minimum(one, other), np.maximum(one, other)


def implied_ranges(region: Polytope, rounds: int = 3) -> tuple[Floats, Floats]:
    """The bounds, tightened by what each row leaves for a cell when the others are at their own bounds."""
    matrix, rows = region.matrix, entry_rows(region.matrix)
    lower, upper = region.lower.copy(), region.upper.copy()
    for _ in range(rounds if np.isfinite(lower).any() or np.isfinite(upper).any() else 0):
        least, most = entry_ends(Polytope(matrix, region.row_lower, region.row_upper, lower, upper))
        high = (region.row_upper[rows] - _others(matrix, least, -np.inf)) / matrix.data
        low = (region.row_lower[rows] - _others(matrix, most, np.inf)) / matrix.data
        np.maximum.at(lower, matrix.indices, np.minimum(low, high))
        np.minimum.at(upper, matrix.indices, np.maximum(low, high))
    return lower, upper


def _others(matrix: Sparse, ends: Floats, infinity: float) -> Floats:
    rows, endless = entry_rows(matrix), np.isinf(ends)
    finite = np.where(endless, 0.0, ends)
    bounded = row_sums(matrix, endless.astype(float))[rows] == endless
    return np.where(bounded, row_sums(matrix, finite)[rows] - finite, infinity)


class Equalities:
    """matrix @ x = target, reduced to independent rows. Where there is a choice, the `expendable` ones go."""

    def __init__(self, matrix: Sparse, target: Floats, expendable: Mask | None = None) -> None:
        self._preference = np.ones(len(target)) if expendable is None else np.where(expendable, 1.0, 1e-3)
        self._units = reciprocal(row_maxima(matrix.T.tocsr()))
        matrix = scaled(matrix, columns=self._units)
        self.independent: Ints = np.arange(len(target))
        self._matrix, self._factor = matrix, Factor(gram(matrix.T.tocsr()))
        while self._factor.nullity:
            self.independent = np.delete(self.independent, self._dependent_rows())
            self._matrix = matrix[self.independent]
            self._factor = Factor(gram(self._matrix.T.tocsr()))
        self.point = self._units * (self._matrix.T @ self._factor.solve(target[self.independent]))

    def _dependent_rows(self) -> Ints:
        from scipy.linalg import qr

        combinations = self._factor.null_vectors(min(self._factor.nullity + 2, 64))
        involved = np.flatnonzero(np.abs(combinations).max(axis=1) > 1e-7)
        combinations *= self._preference[self.independent, None]
        dependent = []
        for group in members(np.unique(linked(self._matrix[involved])[0], return_inverse=True)[1]):
            triangle, order = qr(combinations[involved[group]].T, mode="r", pivoting=True)
            pivots = np.abs(np.diag(triangle))
            dependent.append(involved[group][order[: (pivots > 1e-6 * pivots[0]).sum()]])
        return np.concatenate(dependent)

    def fixed(self) -> Mask:
        """The unknowns that have the same value in every solution."""
        probes = np.random.default_rng(0).standard_normal((self._matrix.shape[1], 2))
        probes -= self._matrix.T @ self._factor.solve(self._matrix @ probes)
        return np.abs(probes).max(axis=1) < 1e-9


def always_tight(region: Polytope, spread: Floats) -> tuple[Mask, Mask] | None:
    """Which lower and which upper ends, of the rows and then of the cells, every feasible point touches.

    None if there is no such point. One linear programme finds them all: scale the region up by a free factor and
    push each slack towards 1 (Freund, Roundy and Todd).
    """
    from scipy.optimize import linprog

    low, high = implied_ranges(region)
    width = high - low
    units = np.where(np.isfinite(width) & (width > 1e-6 * spread), width, spread)
    origin = np.where(np.isfinite(region.lower), region.lower, np.where(np.isfinite(region.upper), region.upper, 0.0))
    whole = sparse.vstack([region.matrix, sparse.eye_array(len(units))], format="csr")
    offset = whole @ origin
    whole = scaled(whole, columns=units)
    norms = reciprocal(row_maxima(whole))
    whole = scaled(whole, rows=norms)
    lower = (np.append(region.row_lower, region.lower) - offset) * norms
    upper = (np.append(region.row_upper, region.upper) - offset) * norms
    equal = lower == upper
    floors, ceilings = np.flatnonzero(np.isfinite(lower) & ~equal), np.flatnonzero(np.isfinite(upper) & ~equal)
    ends = np.append(lower[floors], -upper[ceilings])
    sides = sparse.vstack([-whole[floors], whole[ceilings]])
    found = linprog(
        np.concatenate([np.zeros(len(units) + 1), -np.ones(len(ends))]),
        A_ub=sparse.hstack([sides, ends[:, None], sparse.eye_array(len(ends))]),
        b_ub=np.zeros(len(ends)),
        A_eq=sparse.hstack(
            [whole[np.flatnonzero(equal)], -lower[equal, None], sparse.csr_array((equal.sum(), len(ends)))]
        ),
        b_eq=np.zeros(equal.sum()),
        bounds=[(None, None)] * len(units) + [(1e3, 1e6)] + [(0, 1)] * len(ends),
    )
    if found.status == 2:
        return None
    at_lower, at_upper = np.zeros(len(lower), dtype=bool), np.zeros(len(lower), dtype=bool)
    if found.status == 0:
        tight = found.x[len(units) + 1 :] < 1e-5
        # With a finite scale factor a narrow slack may be given up for wider ones; the answer is then only partial.
        if tight.any() and found.x[len(units)] > 0.999e6 and ((found.x[len(units) + 1 :] < 0.999) & ~tight).any():
            return at_lower, at_upper
        at_lower[floors], at_upper[ceilings] = tight[: len(floors)], tight[len(floors) :]
    return at_lower, at_upper
