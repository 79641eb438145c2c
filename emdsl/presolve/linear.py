"""Facts about a set of linear constraints: implied ranges, dependent rows, fixed cells, implicit equalities."""

from __future__ import annotations

from dataclasses import replace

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
from emdsl.programmes import solve_programme
from emdsl.settings import Clock

LARGEST_STEP = 1e4  # HiGHS's tolerances are absolute, so a longer way is first covered in a larger unit
DISTANT = 1e8  # a limit that is this many units away is left out of a programme


def polytope(constraints: Constraints, lower: Floats, upper: Floats) -> Polytope:
    """The rows' linear parts, with the known part moved to the limits. `lower` and `upper` are (cells,)."""
    constant = constraints.function.constant
    return Polytope(
        constraints.function.linear, constraints.lower - constant, constraints.upper - constant, lower, upper
    )


def term_ranges(region: Polytope) -> tuple[Floats, Floats]:
    """The least and the most that each term, a weight times a cell, can add to its row: each (stored entries,)."""
    weights, cells = region.matrix.data, region.matrix.indices
    one, other = weights * region.lower[cells], weights * region.upper[cells]
    return np.minimum(one, other), np.maximum(one, other)


def implied_ranges(region: Polytope, rounds: int = 3) -> tuple[Floats, Floats]:
    """The bounds, tightened by what each row leaves for a cell when the others are at their own bounds."""
    matrix, rows = region.matrix, entry_rows(region.matrix)
    lower, upper = region.lower.copy(), region.upper.copy()
    for _ in range(rounds if np.isfinite(lower).any() or np.isfinite(upper).any() else 0):
        least, most = term_ranges(Polytope(matrix, region.row_lower, region.row_upper, lower, upper))
        high = (region.row_upper[rows] - _sum_of_other_terms(matrix, least, -np.inf)) / matrix.data
        low = (region.row_lower[rows] - _sum_of_other_terms(matrix, most, np.inf)) / matrix.data
        np.maximum.at(lower, matrix.indices, np.minimum(low, high))
        np.minimum.at(upper, matrix.indices, np.maximum(low, high))
    return lower, upper


def _sum_of_other_terms(matrix: Sparse, ends: Floats, infinity: float) -> Floats:
    """For each stored entry, the sum of `ends` over the rest of its row; `infinity` if one of those is infinite."""
    rows, infinite = entry_rows(matrix), np.isinf(ends)
    finite = np.where(infinite, 0.0, ends)
    bounded = row_sums(matrix, infinite.astype(float))[rows] == infinite
    return np.where(bounded, row_sums(matrix, finite)[rows] - finite, infinity)


class Equalities:
    """matrix @ x = target, reduced to independent rows. Where there is a choice, the `expendable` ones go.

    `matrix` is (rows, unknowns); `target` and `expendable` are (rows,). `independent` lists the rows that are kept,
    and `point`, (unknowns,), is the solution of least scaled norm.
    """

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
        self.point = self.solve(target)

    def solve(self, target: Floats) -> Floats:
        """The solution for another right-hand side, (rows,)."""
        return self._units * (self._matrix.T @ self._factor.solve(target[self.independent]))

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


def distance_to(region: Polytope) -> float:
    """The most by which the origin misses a row or a bound."""
    return float(np.concatenate([region.row_lower, -region.row_upper, region.lower, -region.upper]).max(initial=0.0))


def in_units_of(region: Polytope, unit: float, allowance: float = 0.0) -> Polytope:
    """The region for x / unit, without its distant limits, and with each row wider by `allowance` of those units."""
    ends = [region.row_lower / unit - allowance, region.row_upper / unit + allowance]
    ends += [region.lower / unit, region.upper / unit]
    signs = (-1, 1, -1, 1)
    return Polytope(
        region.matrix,
        *(np.where(sign * end > DISTANT, sign * np.inf, end) for sign, end in zip(signs, ends, strict=True)),
    )


def is_feasible(region: Polytope, clock: Clock) -> bool:
    """False only if no point comes within a small part of one unit, however large the limits: iterative refinement."""
    x = np.zeros(len(region.lower))
    for _ in range(6):
        reached = region.matrix @ x
        steps = Polytope(
            region.matrix, region.row_lower - reached, region.row_upper - reached, region.lower - x, region.upper - x
        )
        unit = distance if (distance := distance_to(steps)) > LARGEST_STEP else 1.0
        found = solve_programme(np.zeros(len(x)), in_units_of(steps, unit, 1e-6 if unit > 1 else 1e-3), clock)
        if found.x is None or unit == 1:
            return found.status != "infeasible"
        x = np.round(x + unit * found.x)
    return True


def implicit_equalities(region: Polytope, spread: Floats, integer: Mask, clock: Clock) -> tuple[Mask, Mask] | None:
    """Which lower and which upper limits hold with equality at every feasible point: each (rows + cells,).

    None if there is no feasible point. One linear programme finds them all: scale the region up by a free factor and
    maximise the slacks, each up to 1 (Freund, Roundy and Todd). `spread` and `integer` are (cells,).
    """
    low, high = implied_ranges(region)
    width = high - low
    units = np.where(np.isfinite(width) & ((width > 1e-6 * spread) | (integer & (width >= 1))), width, spread)
    found = _never_slack(region, units, clock)
    if not integer.any() or units.max() <= DISTANT:
        return found
    # That programme cannot resolve single units beside cells this large, so what it finds is checked.
    none = np.zeros(sum(region.matrix.shape), dtype=bool)
    if found is not None and np.any(found) and is_feasible(_with_slack(region, *found), clock):
        return none, none
    if found is None or np.any(found):
        return (found or (none, none)) if is_feasible(region, clock) else None
    return found


def _with_slack(region: Polytope, at_lower: Mask, at_upper: Mask) -> Polytope:
    """The points of the region at which these limits' slacks add up to half a unit or more."""
    stacked = sparse.vstack([region.matrix, sparse.eye_array(len(region.lower))], format="csr")
    least = np.append(region.row_lower, region.lower)[at_lower].sum()
    least -= np.append(region.row_upper, region.upper)[at_upper].sum()
    row = sparse.csr_array((stacked.T @ (at_lower.astype(float) - at_upper))[None])
    return replace(
        region,
        matrix=sparse.vstack([region.matrix, row], format="csr"),
        row_lower=np.append(region.row_lower, least + 0.5),
        row_upper=np.append(region.row_upper, np.inf),
    )


def _never_slack(region: Polytope, units: Floats, clock: Clock) -> tuple[Mask, Mask] | None:
    origin = np.where(np.isfinite(region.lower), region.lower, np.where(np.isfinite(region.upper), region.upper, 0.0))
    stacked = sparse.vstack([region.matrix, sparse.eye_array(len(units))], format="csr")
    offset = stacked @ origin
    stacked = scaled(stacked, columns=units)
    norms = reciprocal(row_maxima(stacked))
    stacked = scaled(stacked, rows=norms)
    lower = (np.append(region.row_lower, region.lower) - offset) * norms
    upper = (np.append(region.row_upper, region.upper) - offset) * norms
    equal = lower == upper
    from_below, from_above = np.flatnonzero(np.isfinite(lower) & ~equal), np.flatnonzero(np.isfinite(upper) & ~equal)
    ends = np.append(lower[from_below], -upper[from_above])
    sides = sparse.vstack([-stacked[from_below], stacked[from_above]])
    # The unknowns are the cells, the scale factor and the slacks.
    equalities = [stacked[np.flatnonzero(equal)], -lower[equal, None], sparse.csr_array((equal.sum(), len(ends)))]
    homogeneous = Polytope(
        sparse.vstack([sparse.hstack([sides, ends[:, None], sparse.eye_array(len(ends))]), sparse.hstack(equalities)]),
        np.append(np.full(len(ends), -np.inf), np.zeros(equal.sum())),
        np.zeros(len(ends) + equal.sum()),
        np.concatenate([np.full(len(units), -np.inf), [1e3], np.zeros(len(ends))]),
        np.concatenate([np.full(len(units), np.inf), [1e6], np.ones(len(ends))]),
    )
    found = solve_programme(np.append(np.zeros(len(units) + 1), -np.ones(len(ends))), homogeneous, clock)
    if found.status == "infeasible":
        return None
    at_lower, at_upper = np.zeros(len(lower), dtype=bool), np.zeros(len(lower), dtype=bool)
    if found.status == "optimal" and found.x is not None:
        tight = found.x[len(units) + 1 :] < 1e-5
        # With a finite scale factor a narrow slack may be given up for wider ones; the answer is then only partial.
        if tight.any() and found.x[len(units)] > 0.999e6 and ((found.x[len(units) + 1 :] < 0.999) & ~tight).any():
            return at_lower, at_upper
        at_lower[from_below], at_upper[from_above] = tight[: len(from_below)], tight[len(from_below) :]
    return at_lower, at_upper
