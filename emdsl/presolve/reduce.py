"""Shrink the constraints: one-cell rows become bounds, redundant rows go, and cells that are fixed become data."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from emdsl.ir.system import HELPER, Constraints, System
from emdsl.notices import Notice, listing, number
from emdsl.numerics.arrays import NO_INDEX, Floats, Ints, Mask, entry_rows, mean_and_spread, row_sums
from emdsl.numerics.raking import Polytope, rake
from emdsl.presolve.linear import Equalities, always_tight, entry_ends, implied_ranges, polytope

PROPAGATION_ROUNDS = 20  # then the equalities are solved together, which ends long chains at once


class Infeasible(Exception):
    """The constraints conflict. `rows` is a first suspect, where there is one."""

    def __init__(self, rows: Ints = NO_INDEX) -> None:
        self.rows = rows


@dataclass(frozen=True)
class Presolved:
    system: System  # of the cells that are still unknown
    values: Floats  # for all cells: NaN unless deduced
    lower: Floats  # the feasible range, as far as propagation shows it
    upper: Floats
    notices: tuple[Notice, ...] = ()


def presolve(system: System) -> Presolved:
    size = len(system.cells)
    if not len(system.constraints):
        return Presolved(system, np.full(size, np.nan), system.cells.lower, system.cells.upper)
    state = _Reduction(system)
    state.run()
    lower, upper = state.values.copy(), state.values.copy()
    lower[state.free], upper[state.free] = implied_ranges(state.linear()[1])
    reduced = replace(system, constraints=system.constraints.take(NO_INDEX)).restrict(state.free, state.values)
    cells = replace(reduced.cells, lower=state.lower, upper=state.upper)
    reduced, notices = _drop_undefined_rows(replace(reduced, cells=cells, constraints=state.constraints), system)
    return Presolved(reduced, state.values, lower, upper, notices)


def data_moments(system: System) -> tuple[Floats, Floats]:
    """A rough centre and a positive spread for each cell, on the data's scale."""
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


def _tidy(values: Floats, noise: Floats) -> Floats:
    """1 - 0.3 - 0.6 is 0.1: drop the digits that only rounding error put there."""
    digits = 10.0 ** np.clip(-np.ceil(np.log10(np.maximum(1e3 * noise, 1e-300))), 0, 22)
    short = np.round(values * digits) / digits + 0.0
    with np.errstate(invalid="ignore"):
        return np.where(np.abs(short - values) <= noise, short, values)


class _Reduction:
    def __init__(self, system: System) -> None:
        self.constraints: Constraints = system.constraints
        self.row_ids = np.arange(len(system.constraints))
        self.free = np.arange(len(system.cells))
        self.values = np.full(len(self.free), np.nan)
        self.lower, self.upper = system.cells.lower.copy(), system.cells.upper.copy()
        self.margin = np.zeros(len(self.free))  # the tolerance that came with each cell's bounds
        self.system = system

    def run(self) -> None:
        while True:
            for _ in range(PROPAGATION_ROUNDS):
                settled = not self._propagate()
                if settled:
                    break
            if not (self._solve_equalities() or not settled or self._find_hidden_equalities()):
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
        self.constraints = replace(self.constraints, function=restricted, tolerance=self.constraints.tolerance + added)
        self.free, self.margin = self.free[keep], self.margin[keep]
        self.lower, self.upper = self.lower[keep], self.upper[keep]
        return True

    def _propagate(self) -> bool:
        rows, region = self.linear()
        matrix, tolerance = region.matrix, self.constraints.tolerance[rows]
        lengths = np.diff(matrix.indptr)
        single = np.flatnonzero(lengths == 1)
        cells, weights = matrix.indices[matrix.indptr[single]], matrix.data[matrix.indptr[single]]
        margins = tolerance[single] / np.abs(weights)
        one, other = (_tidy(end[single] / weights, 1e-6 * margins) for end in (region.row_lower, region.row_upper))
        np.maximum.at(self.lower, cells, np.minimum(one, other))
        np.minimum.at(self.upper, cells, np.maximum(one, other))
        near = (np.minimum(one, other) == self.lower[cells]) | (np.maximum(one, other) == self.upper[cells])
        np.maximum.at(self.margin, cells[near], margins[near])
        if (crossed := self.lower > self.upper + self.margin).any():
            raise Infeasible(self.row_ids[rows[single[cells == np.argmax(crossed)]]])

        pinned = self.upper - self.lower <= 1e-3 * self.margin
        values = np.where(np.abs(self.lower) <= np.abs(self.upper), self.lower, self.upper)
        least, most = (row_sums(matrix, ends) for ends in entry_ends(region))
        slack = tolerance + 1e-13 * np.nan_to_num(np.minimum(np.abs(least), np.abs(most)), posinf=0.0)
        with np.errstate(invalid="ignore"):
            met = (least <= region.row_upper + slack) & (most >= region.row_lower - slack)
            if (impossible := ~met & (lengths != 1)).any():
                raise Infeasible(self.row_ids[rows[[np.argmax(impossible)]]])
            owner = entry_rows(matrix)
            for forced, low in (
                (least >= region.row_upper - 1e-3 * slack, 1),
                (most <= region.row_lower + 1e-3 * slack, -1),
            ):
                entries = (forced & (lengths > 1))[owner]
                cells = matrix.indices[entries]
                values[cells] = np.where(low * matrix.data[entries] > 0, self.lower[cells], self.upper[cells])
                pinned[cells] = True
        always_met = (least >= region.row_lower) & (most <= region.row_upper) & (region.row_lower < region.row_upper)
        self._drop(rows[(lengths <= 1) | always_met])
        return self._fix(pinned, values)

    def _solve_equalities(self) -> bool:
        rows = np.flatnonzero(~self.constraints.function.nonlinear_rows() & self.constraints.is_equality)
        own = self.constraints.take(rows)
        matrix = own.function.linear
        if np.bincount(matrix.indices).max(initial=0) <= 1:
            return False
        equalities = Equalities(matrix, own.lower - own.function.constant)
        point = equalities.point
        noise = 1e-13 * own.function.magnitude(point)
        if (own.violation(point) > own.tolerance + noise).any():
            raise Infeasible
        self._drop(np.delete(rows, equalities.independent))
        fixed = equalities.fixed()
        margin = np.zeros(len(point))
        np.maximum.at(margin, matrix.indices, noise[entry_rows(matrix)] / np.abs(matrix.data))
        point = _tidy(point, margin)
        if (fixed & (np.maximum(self.lower - point, point - self.upper) > self.margin + 100 * margin)).any():
            raise Infeasible
        return self._fix(fixed, np.clip(point, self.lower, self.upper))

    def _find_hidden_equalities(self) -> bool:
        """Check that the region is not empty, and find the inequalities that leave no room."""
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
        if (tight := always_tight(region, spread)) is None:
            raise Infeasible
        at_lower, at_upper = tight
        lower, upper = self.constraints.lower.copy(), self.constraints.upper.copy()
        floors, ceilings = rows[at_lower[: len(rows)]], rows[at_upper[: len(rows)]]
        upper[floors] = lower[floors]
        lower[ceilings] = upper[ceilings]
        self.constraints = replace(self.constraints, lower=lower, upper=upper)
        floors, ceilings = cells[at_lower[len(rows) :]], cells[at_upper[len(rows) :]]
        self.upper[floors] = self.lower[floors]
        self.lower[ceilings] = self.upper[ceilings]
        return bool(at_lower.any() or at_upper.any())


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
