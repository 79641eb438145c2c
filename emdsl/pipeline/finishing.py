"""From fitted values to the ones that are written: whole numbers where asked, and a last check of every constraint."""

from __future__ import annotations

import numpy as np

from emdsl.compile.constraints import place_name
from emdsl.errors import EstimationError, TimeLimitError
from emdsl.ir.system import HELPER
from emdsl.numerics.arrays import Floats, Ints
from emdsl.optimise.projection import project
from emdsl.output.kinds import check_rules, left_empty
from emdsl.pipeline.on_conflict import is_skipped
from emdsl.pipeline.plan import Plan
from emdsl.presolve.conflicts import explain_whole_numbers
from emdsl.presolve.exact import violations
from emdsl.presolve.reduce import Infeasible, presolve
from emdsl.presolve.rounding import deduced_are_whole, round_cells, rounding_fails
from emdsl.settings import Clock, Settings


def finish(plan: Plan, values: Floats, settings: Settings) -> Floats:
    system = plan.system
    if system.cells.integer.any():
        values = _whole_numbers(plan, values, settings)
    if not np.isfinite(values[system.cells.variable != HELPER]).all():
        cell = int(np.argmin(np.isfinite(values)))
        raise EstimationError(f"the estimate of {system.cell_name(cell)} is not a finite number")
    if (missed := violations(system, values)).any():
        row = int(np.argmax(missed > 0))
        origin = system.constraints.origins[system.constraints.origin[row]]
        raise EstimationError(
            f"{place_name(plan.data, origin, system.constraints.place[row])}: no values were found that meet "
            f"`{origin.statement.text}`; the best miss it by {missed[row]:.3g}"
        )
    check_rules(system, values)
    return values + 0.0


def _whole_numbers(plan: Plan, values: Floats, settings: Settings) -> Floats:
    free, whole = plan.as_stated.system, plan.system.cells.integer
    if not deduced_are_whole(plan.system, plan.as_stated.values):
        raise explain_whole_numbers(plan.system, plan.data, settings.clock)
    rounded = np.where(whole, np.round(values), values)
    try:
        if free.cells.integer.any():
            rounded[free.cells.id] = round_cells(free, values[free.cells.id], settings.clock)
    except Infeasible:
        raise explain_whole_numbers(plan.system, plan.data, settings.clock) from None
    if not violations(plan.system, rounded).any():
        return rounded
    # The rounding saw nonlinear constraints only through their tangents; the other cells take up the rest.
    try:
        rest = presolve(plan.system.restrict(others := np.flatnonzero(~whole), rounded), settings.clock)
        moved = project(rest.system, rounded[rest.system.cells.id], settings)
    except TimeLimitError:
        raise
    except (Infeasible, EstimationError):
        return rounded  # the last check names the constraint
    rounded[others] = rest.values
    rounded[rest.system.cells.id] = moved
    return rounded


def fills(plans: list[Plan], values: list[Floats]) -> dict[str, tuple[Ints, Floats]]:
    """The rows and values of each column's imputed cells."""
    found = {}
    values = [
        np.where(np.logical_or(*left_empty(plan.system, drawn)), np.nan, drawn)
        for plan, drawn in zip(plans, values, strict=True)
    ]
    for name in plans[0].system.variables:
        cells = [plan.system.columns[name].cells for plan in plans]
        found[name] = (
            np.concatenate([plan.system.cells.row[index] for plan, index in zip(plans, cells, strict=True)]),
            np.concatenate([numbers[index] for numbers, index in zip(values, cells, strict=True)]),
        )
        kept = ~is_skipped([cell for plan in plans for cell in plan.skipped], name, found[name][0])
        found[name] = (found[name][0][kept], found[name][1][kept])
    return found


def check_whole_numbers(plan: Plan, clock: Clock) -> None:
    if plan.system.cells.integer.any() and rounding_fails(plan.system, clock):
        raise explain_whole_numbers(plan.system, plan.data, clock)
