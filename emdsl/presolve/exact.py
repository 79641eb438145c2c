"""Constraints on whole-number cells alone, which hold exactly and not to a tolerance.

Floats hold every whole number up to 2^53, so such a row is exact while the sum of its terms' sizes stays within that.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from emdsl.ir.system import Constraints, System
from emdsl.numerics.arrays import Floats, Ints, Mask, Sparse, entry_rows, reciprocal, row_sums

LARGEST_EXACT = 2.0**53
EXACT_TOLERANCE = 1e-4  # for such a row while its cells are not yet whole: far below one unit, at any size


@dataclass(frozen=True)
class WholeRows:
    """lower <= matrix @ cells <= upper, in whole numbers throughout. Crossed ends mean that no whole numbers fit."""

    rows: Ints  # (k,), their positions among the constraints
    matrix: Sparse  # (k, cells), of int64
    lower: Floats  # (k,), less the known part
    upper: Floats  # (k,)

    def room(self, values: Floats) -> tuple[Floats, Floats]:
        """The least and the most that may be added to each row's value at `values`, (cells,), which are rounded."""
        # Sums of int64 are right even if a partial sum overflows.
        reached = self.matrix @ np.clip(np.nan_to_num(np.round(values)), -(2.0**62), 2.0**62).astype(np.int64)
        lower, upper = (
            np.where(np.isfinite(end), np.nan_to_num(end, posinf=0, neginf=0).astype(np.int64) - reached, end)
            for end in (self.lower, self.upper)
        )
        return lower, upper

    def missed_by(self, values: Floats) -> Floats:
        """How far each row is from its range: (k,)."""
        lower, upper = self.room(values)
        return np.maximum(np.maximum(lower, -upper), 0.0)


def is_whole(values: Floats) -> Mask:
    """True also for the infinities."""
    return values == np.round(values)


def whole_rows(constraints: Constraints, integer: Mask) -> WholeRows:
    """The linear rows of `integer` cells, (cells,), whose weights are whole, or whole multiples of the smallest."""
    matrix, known = constraints.function.linear, constraints.function.constant
    owner, sizes = entry_rows(matrix), np.abs(matrix.data)

    def everywhere(condition: Mask) -> Mask:
        return row_sums(matrix, (~condition).astype(float)) == 0

    smallest = np.full(len(constraints), np.inf)
    np.minimum.at(smallest, owner[sizes > 0], sizes[sizes > 0])
    as_written = everywhere(is_whole(matrix.data))
    factor = np.where(as_written, 1.0, reciprocal(smallest))  # a mean becomes its sum
    weights = matrix.data * factor[owner]
    ends = np.array([constraints.lower, constraints.upper])
    size = factor * (np.abs(known) + np.nan_to_num(np.abs(ends), posinf=0.0).max(axis=0))
    # Where the data have decimals, rounding error must be too small to hide which whole number is meant.
    error_free = as_written & is_whole(known) & is_whole(ends).all(axis=0)
    fits = np.where(error_free, size <= 4 * LARGEST_EXACT, size <= 1e14)
    fits &= everywhere(integer[matrix.indices] & (np.abs(weights - np.round(weights)) <= 1e-14 * np.abs(weights)))
    fits &= everywhere(np.abs(weights) <= LARGEST_EXACT) & ~constraints.function.nonlinear_rows()
    rows = np.flatnonzero(fits)

    allowed = 2 * factor * constraints.tolerance + np.where(as_written, 0.0, 1e-10 * size)
    allowed = np.where(error_free, 0.0, np.minimum(allowed, 0.25))[rows]
    lower, upper = (ends - known)[:, rows] * factor[rows]
    whole = np.round(np.where(fits[owner], weights, 0.0)).astype(np.int64)
    chosen = sparse.csr_array((whole, matrix.indices, matrix.indptr), shape=matrix.shape)[rows]
    return WholeRows(rows, chosen, np.ceil(lower - allowed), np.floor(upper + allowed))


def error_free_rows(constraints: Constraints, integer: Mask) -> Mask:
    """The linear rows of `integer` cells, (cells,), in which every number is whole as written: (rows,)."""
    function = constraints.function
    if not integer.any():
        return np.zeros(len(constraints), dtype=bool)
    others = ~(integer[function.linear.indices] & is_whole(function.linear.data))
    numbers = np.array([function.constant, constraints.lower, constraints.upper])
    fits = (is_whole(numbers) & (np.isinf(numbers) | (np.abs(numbers) <= LARGEST_EXACT))).all(axis=0)
    return fits & (row_sums(function.linear, others.astype(float)) == 0) & ~function.nonlinear_rows()


def violations(system: System, values: Floats) -> Floats:
    """By how much `values`, (cells,), miss each constraint; 0 where it holds, exactly or to its tolerance: (rows,)."""
    constraints = system.constraints
    missed = np.where(constraints.broken(values), constraints.violation(values), 0.0)
    if system.cells.integer.any():
        exact = whole_rows(constraints, system.cells.integer)
        missed[exact.rows] = exact.missed_by(values)
    return missed
