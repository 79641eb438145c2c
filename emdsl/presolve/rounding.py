"""Controlled rounding: the nearest whole numbers that still meet every constraint, by a mixed-integer programme."""

from __future__ import annotations

import numpy as np

from emdsl.errors import EstimationError
from emdsl.ir.system import System
from emdsl.ir.transforms import to_working
from emdsl.numerics.arrays import Floats, Mask, Sparse, linked, reciprocal, row_maxima, scaled
from emdsl.numerics.raking import Polytope
from emdsl.presolve.reduce import Infeasible, data_moments, presolve
from emdsl.settings import Clock

SEARCH_SECONDS = 60.0  # for one programme, when the caller sets no time limit


def round_cells(system: System, values: Floats, clock: Clock) -> Floats:
    """`system` is presolved. Other cells move only as far as the constraints make them."""
    cells, constraints = system.cells, system.constraints
    whole = cells.integer
    lower = np.where(whole, np.ceil(cells.lower - 1e-9), cells.lower)
    upper = np.where(whole, np.floor(cells.upper + 1e-9), cells.upper)
    if (lower > upper).any():
        raise Infeasible
    # A logged cell stays above zero if it can, so that the filled table fits the same model.
    positive = np.where(whole & np.isneginf(to_working(cells.link, lower)) & (lower > -np.inf), lower + 1, lower)
    positive = np.minimum(positive, upper)
    rounded = np.where(whole, np.clip(np.round(values), positive, upper), values) + 0.0
    broken = constraints.broken(rounded)
    if not broken.any():
        return rounded

    row_labels, cell_labels = linked(constraints.function.pattern())
    rows, moved = (np.flatnonzero(np.isin(labels, row_labels[broken])) for labels in (row_labels, cell_labels))
    own = constraints.take(rows)
    whole, units = whole[moved], np.where(whole, 1.0, data_moments(system)[1])[moved]
    base = values.copy()
    base[moved] = np.where(whole, np.floor(values[moved]), values[moved])
    jacobian = own.function.jacobian(values)
    curved = own.function.nonlinear_rows()
    reached = np.where(curved, own.function.value(values) + jacobian @ (base - values), own.function.value(base))
    matrix = scaled(jacobian[:, moved], columns=units)
    base, wanted = base[moved], (values - base)[moved]

    attempts = [(positive, True, True), (positive, False, True)]
    attempts += [(lower, False, True)] if (positive != lower).any() else []
    attempts += [(lower, False, False)] if curved.any() else []
    for floor, adjacent, with_curved in attempts:
        low, high = (floor[moved] - base) / units, (upper[moved] - base) / units
        if adjacent:
            low, high = np.where(whole, np.maximum(low, 0), low), np.where(whole, np.minimum(high, 1), high)
        kept = np.flatnonzero(with_curved | ~curved)
        margin = np.where(own.is_equality, 0.0, own.tolerance)
        region = Polytope(
            matrix[kept], (own.lower - reached - margin)[kept], (own.upper - reached + margin)[kept], low, high
        )
        if (steps := _nearest(region, whole, wanted, adjacent, clock)) is not None:
            rounded[moved] = base + units * np.where(whole, np.round(steps), steps) + 0.0
            return np.clip(rounded, lower, upper)
    raise Infeasible


def _nearest(region: Polytope, whole: Mask, wanted: Floats, adjacent: bool, clock: Clock) -> Floats | None:
    import cvxpy as cp

    steps = cp.Variable(len(whole), integer=(np.flatnonzero(whole),))
    # Between the two neighbouring integers the distance is linear, and in general it is the larger of three lines.
    between = wanted + cp.multiply(1 - 2 * wanted, steps)
    if adjacent and whole.all():
        distance = between
    else:
        distance = cp.maximum(cp.abs(steps - wanted), cp.multiply(whole.astype(float), between))
    norms = np.maximum(reciprocal(row_maxima(region.matrix)), 1e-4)
    matrix: Sparse = scaled(region.matrix, rows=norms)
    row_lower, row_upper = region.row_lower * norms, region.row_upper * norms
    equal = row_lower == row_upper
    rules = [matrix[np.flatnonzero(equal)] @ steps == row_lower[equal]] if equal.any() else []
    for sign, ends, bounds in ((1, row_lower, region.lower), (-1, row_upper, region.upper)):
        if len(rows := np.flatnonzero(np.isfinite(ends) & ~equal)):
            rules.append(sign * (matrix[rows] @ steps) >= sign * ends[rows])
        if len(cells := np.flatnonzero(np.isfinite(bounds))):
            rules.append(sign * steps[cells] >= sign * bounds[cells])
    problem = cp.Problem(cp.Minimize(cp.sum(distance)), rules)
    try:
        problem.solve(solver=cp.HIGHS, time_limit=clock.remaining() or SEARCH_SECONDS, mip_rel_gap=1e-3)
    except cp.SolverError as error:
        raise EstimationError(f"rounding to whole numbers failed in HiGHS: {error}") from error
    if "infeasible" in problem.status:
        return None
    if steps.value is None or max((rule.violation().max() for rule in rules), default=0.0) > 1e-4:
        clock.remaining()
        raise EstimationError("no whole numbers that meet the constraints were found in time; raise --time-limit")
    return np.asarray(steps.value)


def deduced_are_whole(system: System, deduced: Floats) -> bool:
    known = deduced[system.cells.integer & ~np.isnan(deduced)]
    return bool((np.abs(known - np.round(known)) <= 1e-9 + 1e-14 * np.abs(known)).all())


def rounding_fails(system: System) -> bool:
    """Whether no whole numbers meet the linear constraints."""
    try:
        presolved = presolve(system)
        if not deduced_are_whole(system, presolved.values):
            return True
        cells = presolved.system.cells
        round_cells(presolved.system, np.clip(data_moments(presolved.system)[0], cells.lower, cells.upper), Clock())
    except Infeasible:
        return True
    return False
