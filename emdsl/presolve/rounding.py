"""Controlled rounding: the nearest whole numbers that still meet every constraint, by a mixed-integer programme."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from emdsl.errors import EstimationError, TimeLimitError
from emdsl.ir.system import HELPER, System
from emdsl.ir.transforms import to_working
from emdsl.numerics.arrays import Floats, Ints, Mask, joined, linked, reciprocal, row_maxima, scaled
from emdsl.numerics.raking import Polytope
from emdsl.presolve.exact import violations, whole_rows
from emdsl.presolve.linear import LARGEST_STEP, distance_to, in_units_of
from emdsl.presolve.reduce import NO_LIMIT, Infeasible, data_moments, presolve
from emdsl.programmes import solve_programme
from emdsl.settings import Clock

SEARCH_SECONDS = 60.0  # for one programme, when the caller sets no time limit
TEST_SECONDS = 5.0  # for one that only asks whether whole numbers exist


class NotFound(EstimationError):
    """The search ended with no whole numbers, and no proof that there are none."""


def round_cells(system: System, values: Floats, clock: Clock) -> Floats:
    """`values`, (cells,), with the `integer` cells whole. Other cells move only as far as the constraints make them.

    `system` is presolved. Raises Infeasible if no whole numbers meet its linear constraints.
    """
    try:
        return _rounded(system, values, clock, SEARCH_SECONDS if clock.limit is None else np.inf, nearest=True)
    except NotFound:
        names = ", ".join(system.variables[at] for at in np.unique(system.cells.variable[system.cells.integer]))
        message = f"no whole numbers for {names} that meet the constraints were found"
        if clock.limit is None:
            raise NotFound(f"{message} in {SEARCH_SECONDS:g} s; give a longer --time-limit") from None
        raise TimeLimitError(f"{message} within the time limit of {clock.limit:g} s") from None


def rounding_fails(system: System, clock: Clock = NO_LIMIT, seconds: float = TEST_SECONDS) -> bool:
    """Whether a search of `seconds` proves that no whole numbers meet the linear constraints."""
    try:
        presolved = presolve(system, clock)
        if not deduced_are_whole(system, presolved.values):
            return True
        free = presolved.system
        _rounded(free, np.clip(data_moments(free)[0], free.cells.lower, free.cells.upper), clock, seconds, False)
    except Infeasible:
        return True
    except NotFound:
        pass
    return False


def deduced_are_whole(system: System, deduced: Floats) -> bool:
    """`deduced` is (cells,), NaN for a cell that the constraints leave free."""
    known = deduced[system.cells.integer & ~np.isnan(deduced)]
    return bool((np.abs(known - np.round(known)) <= _rounding_error(known)).all())


def _rounding_error(values: Floats) -> Floats:
    return np.minimum(1e-9 + 1e-14 * np.abs(values), 0.1)


def _rounded(system: System, values: Floats, clock: Clock, seconds: float, nearest: bool) -> Floats:
    """Without `nearest`, any whole numbers that meet the constraints will do."""
    cells, constraints = system.cells, system.constraints
    whole = cells.integer
    lower = np.where(whole, np.ceil(cells.lower - _rounding_error(cells.lower)), cells.lower)
    upper = np.where(whole, np.floor(cells.upper + _rounding_error(cells.upper)), cells.upper)
    if (lower > upper).any():
        raise Infeasible
    # A logged cell stays above zero if it can, so that the filled table fits the same model.
    positive = np.where(whole & np.isneginf(to_working(cells.link, lower)) & (lower > -np.inf), lower + 1, lower)
    positive = np.minimum(positive, upper)
    rounded = np.where(whole, np.clip(np.round(values), positive, upper), values) + 0.0
    unmet = _unmet(system, values, rounded)
    if not unmet.any():
        return rounded

    row_labels, cell_labels = linked(constraints.function.pattern())
    rows, moved = (np.flatnonzero(np.isin(labels, row_labels[unmet])) for labels in (row_labels, cell_labels))
    search = _Search(system, rows, moved, clock, seconds, nearest)
    # Each attempt: the lower bounds, whether a cell must go to one of its two neighbours, and whether tangents count.
    attempts = [(positive, True, True), (positive, False, True)] if nearest else []
    attempts += [(lower, False, True)] if (positive != lower).any() or not nearest else []
    attempts += [(lower, False, False)] if search.curved.any() else []
    for floor, adjacent, with_curved in attempts:
        if (found := search.run(values, floor, upper, adjacent, with_curved)) is not None:
            rounded[moved] = found[moved]
            return np.clip(rounded, lower, upper) + 0.0
    raise Infeasible


def _unmet(system: System, values: Floats, rounded: Floats) -> Mask:
    """The rows that `rounded` breaks, and those in which a continuous cell should take up what rounding moved."""
    constraints = system.constraints
    continuous = ~system.cells.integer & (system.cells.variable != HELPER)
    mixed = (abs(constraints.function.linear) @ continuous.astype(float) > 0) & ~constraints.function.nonlinear_rows()
    allowed = constraints.violation(values) + np.minimum(constraints.tolerance, 1e-4)
    allowed += 1e-15 * constraints.function.magnitude(rounded)
    return (violations(system, rounded) > 0) | (mixed & (constraints.violation(rounded) > allowed))


class _Search:
    """Moves the cells `moved` until the constraints `rows` hold. The unknowns are small steps from a base point."""

    def __init__(self, system: System, rows: Ints, moved: Ints, clock: Clock, seconds: float, nearest: bool) -> None:
        self.constraints, self.moved = system.constraints.take(rows), moved
        self.clock, self.seconds, self.nearest = clock, seconds, nearest
        self.exact = whole_rows(self.constraints, system.cells.integer)
        self.curved = self.constraints.function.nonlinear_rows()
        self.whole = system.cells.integer[moved]
        spread = np.where(self.whole, 1.0, data_moments(system)[1][moved])
        self.units = np.minimum(spread, 1.0)  # of each step
        self.cost = np.maximum(self.units / spread, 1e-4)  # of a step of one unit

    def run(self, values: Floats, lower: Floats, upper: Floats, adjacent: bool, with_curved: bool) -> Floats | None:
        """The moved values, (cells,), or None if there are none. Curved rows count by their tangents at `values`."""
        target = values.copy()
        for _ in range(6):
            base = target.copy()
            base[self.moved] = np.where(self.whole, np.floor(target[self.moved]), target[self.moved])
            region = self._steps_from(base, values, lower, upper, with_curved)
            distance = distance_to(region)
            if adjacent or distance <= LARGEST_STEP:
                break
            if (steps := self._long_steps(region, distance)) is None:
                return None
            target[self.moved] = base[self.moved] + self.units * steps
        if adjacent:
            low, high = np.maximum(region.lower, 0), np.minimum(region.upper, 1)
            low, high = np.where(self.whole, low, region.lower), np.where(self.whole, high, region.upper)
            region = replace(region, lower=low, upper=high)
        wanted = (target - base)[self.moved]
        if (steps := self._solve(region, self.whole, wanted, adjacent and bool(self.whole.all()))) is None:
            return None
        base[self.moved] += self.units * steps
        return base

    def _steps_from(self, base: Floats, values: Floats, lower: Floats, upper: Floats, with_curved: bool) -> Polytope:
        rules, exact = self.constraints, self.exact
        jacobian = rules.function.jacobian(values)
        tangent = rules.function.value(values) + jacobian @ (base - values)
        reached = np.where(self.curved, tangent, rules.function.value(base))
        margin = np.where(rules.is_equality, 0.0, rules.tolerance)
        kept = np.setdiff1d(np.flatnonzero(with_curved | ~self.curved), exact.rows)
        least, most = exact.room(base)
        matrix = sparse.vstack([jacobian[kept], exact.matrix.astype(float)], format="csr")
        matrix = scaled(matrix[:, self.moved], columns=self.units)
        norms = np.maximum(reciprocal(row_maxima(matrix)), 1e-4)
        return Polytope(
            scaled(matrix, rows=norms),
            np.append((rules.lower - reached - margin)[kept], least) * norms,
            np.append((rules.upper - reached + margin)[kept], most) * norms,
            (lower - base)[self.moved] / self.units,
            (upper - base)[self.moved] / self.units,
        )

    def _long_steps(self, region: Polytope, distance: float) -> Floats | None:
        """Steps that are not whole, and that reach the region but for a millionth of `distance`."""
        loose = in_units_of(region, distance, allowance=1e-6)
        steps = self._solve(loose, np.zeros_like(self.whole), np.zeros(len(self.whole)), False)
        return None if steps is None else distance * steps

    def _solve(self, region: Polytope, whole: Mask, wanted: Floats, all_adjacent: bool) -> Floats | None:
        """The steps in `region` that are nearest to `wanted`, by the sum of absolute differences."""
        size, region = len(wanted), in_units_of(region, 1.0)
        # Between a value's two whole neighbours the distance is linear. In general it is the largest of three lines.
        cost = slope = np.where(whole, 1 - 2 * wanted, 0.0)
        if not all_adjacent and (self.nearest or not whole.any()):
            one = sparse.eye_array(size)
            lines = [[region.matrix, None], [-one, one], [one, one], [-sparse.diags_array(slope), one]]
            region = Polytope(
                sparse.block_array(lines, format="csr"),
                joined([region.row_lower, -wanted, wanted, wanted * whole]),
                np.append(region.row_upper, np.full(3 * size, np.inf)),
                np.append(region.lower, np.zeros(size)),
                np.append(region.upper, np.full(size, np.inf)),
            )
            cost, whole = np.append(np.zeros(size), self.cost), np.append(whole, np.zeros(size, dtype=bool))
        elif not self.nearest:
            cost = np.zeros(size)
        outcome = solve_programme(cost, region, self.clock, integer=whole, seconds=self.seconds, gap=1e-3)
        if outcome.status == "infeasible":
            return None
        if outcome.x is None:
            raise NotFound
        return outcome.x[:size]
