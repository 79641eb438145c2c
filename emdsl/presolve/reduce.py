"""Simplify the constraints: one-cell rows become bounds, redundant rows go, and cells that are fixed become data."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from emdsl.ir.system import HELPER, Constraints, System
from emdsl.notices import Notice, listing, number
from emdsl.numerics.arrays import NO_INDEX, Floats, Ints, Mask, entry_rows, linked, mean_and_spread, row_sums
from emdsl.numerics.bordered import is_two_way
from emdsl.numerics.raking import Polytope, rake
from emdsl.presolve.exact import EXACT_TOLERANCE, error_free_rows, is_whole, whole_rows
from emdsl.presolve.linear import Equalities, implicit_equalities, implied_ranges, polytope, term_ranges
from emdsl.presolve.sums import Sums, are_sums
from emdsl.settings import Clock

PROPAGATION_ROUNDS = 20  # then the equalities are solved together, which ends long chains at once
NO_LIMIT = Clock()


class Infeasible(Exception):
    """The constraints conflict. `rows` are those at which it came to light, if that is known."""

    def __init__(self, rows: Ints = NO_INDEX) -> None:
        self.rows = rows


@dataclass(frozen=True)
class Presolved:
    system: System  # of the cells that are still unknown
    values: Floats  # (all cells,): NaN unless deduced
    lower: Floats  # (all cells,): the feasible range, as far as propagating the bounds shows it
    upper: Floats
    notices: tuple[Notice, ...] = ()


def presolve(system: System, clock: Clock = NO_LIMIT) -> Presolved:
    """Deduce what the linear constraints determine. Raises Infeasible if they conflict."""
    size = len(system.cells)
    if not len(system.constraints):
        return Presolved(system, np.full(size, np.nan), system.cells.lower, system.cells.upper)
    state = _Reduction(system, clock)
    state.run()
    lower, upper = state.values.copy(), state.values.copy()
    lower[state.free], upper[state.free] = implied_ranges(state.linear()[1])
    reduced = replace(system, constraints=system.constraints.take(NO_INDEX)).restrict(state.free, state.values)
    cells = replace(reduced.cells, lower=state.lower, upper=state.upper)
    reduced, notices = _drop_undefined_rows(replace(reduced, cells=cells, constraints=state.constraints), system)
    return Presolved(reduced, state.values, lower, upper, notices)


def data_moments(system: System) -> tuple[Floats, Floats]:
    """A rough centre and a positive spread for each cell, on the data's scale: each (cells,)."""
    centre = np.where(system.cells.variable == HELPER, system.cells.start, 0.0)
    spread = np.abs(centre)
    for name in system.variables:
        if name in system.columns and 0 < len((column := system.columns[name]).cells) < len(column.values):
            mean, deviation = mean_and_spread(column.values)
            centre[column.cells], spread[column.cells] = mean, deviation or abs(mean)
    if not spread.all():
        # Nothing observed: size the cell from the constraints that it is in.
        region = polytope(system.constraints, system.cells.lower, system.cells.upper)
        ends = np.nan_to_num([region.row_lower, region.row_upper], posinf=0.0, neginf=0.0)
        share = np.abs(ends).max(axis=0) / np.maximum(abs(region.matrix).sum(axis=1), 1e-300)
        implied = np.zeros(len(spread))
        np.maximum.at(implied, region.matrix.indices, share[entry_rows(region.matrix)])
        spread = np.where(spread > 0, spread, np.where(implied > 0, implied, 1.0))
    return centre, spread


def _without_noise(values: Floats, noise: Floats) -> Floats:
    """1 - 0.3 - 0.6 is 0.1: drop the digits that only rounding error put there."""
    digits = 10.0 ** np.clip(-np.ceil(np.log10(np.maximum(1e3 * noise, 1e-300))), 0, 22)
    short = np.round(values * digits) / digits + 0.0
    with np.errstate(invalid="ignore"):
        return np.where(np.abs(short - values) <= noise, short, values)


class _Reduction:
    """The constraints that are left, on the cells `free` that are not yet deduced."""

    def __init__(self, system: System, clock: Clock) -> None:
        exact, tolerance = error_free_rows(system.constraints, system.cells.integer), system.constraints.tolerance
        tolerance = np.where(exact, np.minimum(tolerance, EXACT_TOLERANCE), tolerance)
        self.constraints: Constraints = replace(system.constraints, tolerance=tolerance)
        self.exact = exact  # for each of the original rows: whether its arithmetic is still free of rounding error
        self.row_ids = np.arange(len(system.constraints))
        self.free = np.arange(len(system.cells))
        self.values = np.full(len(self.free), np.nan)
        self.lower, self.upper = system.cells.lower.copy(), system.cells.upper.copy()
        self.margin = np.zeros(len(self.free))  # the tolerance that came with each cell's bounds
        self.system, self.clock = system, clock

    def run(self) -> None:
        while True:
            for _ in range(PROPAGATION_ROUNDS):
                self.clock.remaining()
                settled = not self._propagate()
                if settled:
                    break
            if not (self._solve_equalities() or not settled or self._find_implicit_equalities()):
                return

    def linear(self) -> tuple[Ints, Polytope]:
        rows = np.flatnonzero(~self.constraints.function.nonlinear_rows())
        return rows, polytope(self.constraints.take(rows), self.lower, self.upper)

    def _drop(self, rows: Ints) -> None:
        if len(rows):
            kept = np.delete(np.arange(len(self.row_ids)), rows)
            self.constraints, self.row_ids = self.constraints.take(kept), self.row_ids[kept]

    def _fix(self, fixed: Mask, values: Floats) -> bool:
        if not fixed.any():
            return False
        values = np.where(fixed, values, 0.0)
        self.values[self.free[fixed]] = values[fixed]
        function, keep = self.constraints.function, np.flatnonzero(~fixed)
        restricted = function.restrict(keep, values)
        restricted.linear.eliminate_zeros()
        change = np.nan_to_num(np.abs(restricted.constant - function.constant), posinf=0.0)
        added = 1e-12 * (abs(function.linear) @ np.abs(values) + change)
        self.exact[self.row_ids] &= abs(function.linear) @ (~is_whole(values)).astype(float) == 0
        added[self.exact[self.row_ids]] = 0.0
        self.constraints = replace(self.constraints, function=restricted, tolerance=self.constraints.tolerance + added)
        self.free, self.margin = self.free[keep], self.margin[keep]
        self.lower, self.upper = self.lower[keep], self.upper[keep]
        return True

    def _propagate(self) -> bool:
        """Turn one-cell rows into bounds, and fix the cells that have one value left. Returns whether any were."""
        rows, region = self.linear()
        matrix, tolerance = region.matrix, self.constraints.tolerance[rows]
        lengths = np.diff(matrix.indptr)
        single = np.flatnonzero(lengths == 1)
        cells, weights = matrix.indices[matrix.indptr[single]], matrix.data[matrix.indptr[single]]
        margins = tolerance[single] / np.abs(weights)
        one, other = (
            _without_noise(end[single] / weights, 1e-6 * margins) for end in (region.row_lower, region.row_upper)
        )
        np.maximum.at(self.lower, cells, np.minimum(one, other))
        np.minimum.at(self.upper, cells, np.maximum(one, other))
        near = (np.minimum(one, other) == self.lower[cells]) | (np.maximum(one, other) == self.upper[cells])
        np.maximum.at(self.margin, cells[near], margins[near])
        if (crossed := self.lower > self.upper + self.margin).any():
            raise Infeasible(self.row_ids[rows[single[cells == np.argmax(crossed)]]])

        fixed = self.upper - self.lower <= 1e-3 * self.margin
        values = np.where(np.abs(self.lower) <= np.abs(self.upper), self.lower, self.upper)
        least, most = (row_sums(matrix, ends) for ends in term_ranges(region))
        slack = tolerance + 1e-13 * np.nan_to_num(np.minimum(np.abs(least), np.abs(most)), posinf=0.0)
        # A row counts as at its limit only to within much less than one unit, where its numbers are whole.
        closeness = 1e-3 * np.where(self.exact[self.row_ids[rows]], tolerance, slack)
        with np.errstate(invalid="ignore"):
            met = (least <= region.row_upper + slack) & (most >= region.row_lower - slack)
            if (impossible := ~met & (lengths != 1)).any():
                raise Infeasible(self.row_ids[rows[[np.argmax(impossible)]]])
            owner = entry_rows(matrix)
            for forced, sign in (
                (least >= region.row_upper - closeness, 1),
                (most <= region.row_lower + closeness, -1),
            ):
                entries = (forced & (lengths > 1))[owner]
                cells = matrix.indices[entries]
                values[cells] = np.where(sign * matrix.data[entries] > 0, self.lower[cells], self.upper[cells])
                fixed[cells] = True
        always_met = (least >= region.row_lower) & (most <= region.row_upper) & (region.row_lower < region.row_upper)
        self._drop(rows[(lengths <= 1) | always_met])
        return self._fix(fixed, values)

    def _solve_equalities(self) -> bool:
        """Drop dependent equalities, and fix the cells that the others determine. Returns whether there were any."""
        rows = np.flatnonzero(~self.constraints.function.nonlinear_rows() & self.constraints.is_equality)
        equations = self.constraints.take(rows)
        matrix = equations.function.linear
        if np.bincount(matrix.indices).max(initial=0) <= 1:
            return False
        exact, integer = self.exact[self.row_ids[rows]], self.system.cells.integer[self.free]
        try:
            solve = _solve_sums if are_sums(matrix) and not is_two_way(matrix) else _solve_any
            equalities, point, noise = solve(equations, exact, integer)
        except Infeasible as conflict:
            raise Infeasible(self.row_ids[rows[conflict.rows]]) from None
        self._drop(np.delete(rows, equalities.independent))
        fixed = equalities.fixed()
        margin = np.zeros(len(point))
        np.maximum.at(margin, matrix.indices, noise[entry_rows(matrix)] / np.abs(matrix.data))
        point = _without_noise(point, margin)
        if (fixed & (np.maximum(self.lower - point, point - self.upper) > self.margin + 100 * margin)).any():
            raise Infeasible
        return self._fix(fixed, np.clip(point, self.lower, self.upper))

    def _find_implicit_equalities(self) -> bool:
        """Check that the region is not empty, and find the inequalities that hold with equality throughout it."""
        rows, region = self.linear()
        cells = np.flatnonzero(np.bincount(region.matrix.indices, minlength=len(self.free)))
        region = replace(region, matrix=region.matrix[:, cells], lower=self.lower[cells], upper=self.upper[cells])
        if (
            np.isinf(region.lower).all()
            and np.isinf(region.upper).all()
            and (region.row_lower == region.row_upper).all()
        ):
            return False
        centre, spread = (moment[self.free[cells]] for moment in data_moments(self.system))
        if rake(region, centre, spread) is not None:
            return False
        integer = self.system.cells.integer[self.free[cells]]
        if (tight := implicit_equalities(region, spread, integer, self.clock)) is None:
            raise Infeasible
        at_lower, at_upper = tight
        lower, upper = self.constraints.lower.copy(), self.constraints.upper.copy()
        low, high = rows[at_lower[: len(rows)]], rows[at_upper[: len(rows)]]
        upper[low] = lower[low]
        lower[high] = upper[high]
        self.constraints = replace(self.constraints, lower=lower, upper=upper)
        low, high = cells[at_lower[len(rows) :]], cells[at_upper[len(rows) :]]
        self.upper[low] = self.lower[low]
        self.lower[high] = self.upper[high]
        return bool(at_lower.any() or at_upper.any())


def _solve_any(equations: Constraints, exact: Mask, integer: Mask) -> tuple[Equalities | Sums, Floats, Floats]:
    """The reduced equalities, a solution of them, (cells,), and each row's rounding error there, (rows,).

    The `exact` rows are solved again from the nearest whole numbers, where their residuals are small and have no error.
    """
    matrix = equations.function.linear
    equalities = Equalities(matrix, equations.lower - equations.function.constant)
    point = equalities.point
    violation = equations.violation(point)
    for _ in range(2 if exact.any() else 0):
        base, residual = _nearest_whole(equations, exact, integer, point)
        step = equalities.solve(residual)
        point, violation = base + step, np.abs(matrix @ step - residual)
    noise = _noise(equations, exact, point)
    if (violation > equations.tolerance + noise).any():
        raise Infeasible
    return equalities, point, noise


def _solve_sums(equations: Constraints, exact: Mask, integer: Mask) -> tuple[Equalities | Sums, Floats, Floats]:
    """The same, by elimination, for weights that are all 1 or -1."""
    matrix, target = equations.function.linear, equations.lower - equations.function.constant
    tolerance = np.where(exact, 1e-9, equations.tolerance)  # elimination adds up the tolerances of thousands of rows
    sums, base = Sums(matrix, target, tolerance), np.zeros(len(integer))
    if sums.contradicted is None and exact.any() and np.abs(target).sum() > 1e13:
        base, residual = _nearest_whole(equations, exact, integer, sums.point)
        sums = Sums(matrix, residual, tolerance + np.where(exact, 0.0, 1e-15 * equations.function.magnitude(base)))
    if sums.contradicted is not None:
        raise Infeasible(sums.contradicted)
    return sums, base + sums.point, _noise(equations, exact, base + sums.point)


def _nearest_whole(equations: Constraints, exact: Mask, integer: Mask, point: Floats) -> tuple[Floats, Floats]:
    """`point` with its `integer` cells rounded, and the residuals there, which have no error in the `exact` rows."""
    base, rows = np.where(integer, np.round(point), point), np.flatnonzero(exact)
    residual, whole = equations.lower - equations.function.value(base), whole_rows(equations.take(rows), integer)
    residual[rows[whole.rows]] = whole.room(base)[0]
    return base, residual


def _noise(equations: Constraints, exact: Mask, point: Floats) -> Floats:
    """Each row's rounding error at a solution. An exact row inherits that of any inexact row that it is linked to."""
    noise = 1e-13 * equations.function.magnitude(point)
    if not exact.any():
        return noise
    labels = linked(equations.function.linear)[0]
    return np.where(np.isin(labels, labels[~exact]), noise, 1e-8)


def _drop_undefined_rows(system: System, original: System) -> tuple[System, tuple[Notice, ...]]:
    """A cell that the constraints fix at 0 has no log, so its row leaves the equation."""
    equations, notices = [], []
    for equation in system.equations:
        for piece in equation.pieces:
            column, before = system.columns[piece.column], original.columns[piece.column]
            if len(column.cells) == len(before.cells):
                continue
            values = column.values[before.missing]
            undefined = ~np.isnan(values) & ~np.isfinite(piece.of(values))
            rows = equation.select(np.arange(len(column.values)))
            undefined &= np.isin(before.missing, rows)
            if undefined.any():
                equation = replace(equation, rows=np.setdiff1d(rows, before.missing[undefined]))
                cells = (
                    f"{original.cell_name(cell)} = {number(value)}"
                    for cell, value in zip(before.cells[undefined], values[undefined], strict=True)
                )
                message = f"the constraints fix {listing(cells)}, where {piece.label} has no value; left out of the fit"
                notices.append(Notice("outside_domain", f"line {equation.line}: {message}"))
        if equation.rows is None or len(equation.rows):
            equations.append(equation)
    return replace(system, equations=tuple(equations)), tuple(notices)
