"""From fitted values to the ones that are written: whole numbers where asked, and a last check of every constraint."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from emdsl.compile.constraints import place_name
from emdsl.errors import ConflictError, EstimationError, TimeLimitError
from emdsl.ir.system import HELPER, Statement
from emdsl.numerics.arrays import Floats, Ints
from emdsl.optimise.projection import project
from emdsl.pipeline.plan import Plan
from emdsl.presolve.conflicts import explain
from emdsl.presolve.reduce import Infeasible, presolve
from emdsl.presolve.rounding import deduced_are_whole, round_cells, rounding_fails
from emdsl.settings import Settings


def finish(plan: Plan, values: Floats, settings: Settings) -> Floats:
    system = plan.system
    if system.cells.integer.any():
        values = _whole_numbers(plan, values, settings)
    if not np.isfinite(values[system.cells.variable != HELPER]).all():
        cell = int(np.argmin(np.isfinite(values)))
        raise EstimationError(f"the estimate of {system.cell_name(cell)} is not a finite number")
    if (broken := system.constraints.broken(values)).any():
        row = int(np.argmax(broken))
        origin = system.constraints.origins[system.constraints.origin[row]]
        raise EstimationError(
            f"{place_name(plan.data, origin, system.constraints.place[row])}: no values were found that meet "
            f"`{origin.statement.text}`; the best miss it by {system.constraints.violation(values)[row]:.3g}"
        )
    return values + 0.0


def _whole_numbers(plan: Plan, values: Floats, settings: Settings) -> Floats:
    free, whole = plan.presolved.system, plan.system.cells.integer
    if not deduced_are_whole(plan.system, plan.presolved.values):
        raise _conflict(plan)
    rounded = np.where(whole, np.round(values), values)
    try:
        if free.cells.integer.any():
            rounded[free.cells.id] = round_cells(free, values[free.cells.id], settings.clock)
    except Infeasible:
        raise _conflict(plan) from None
    if not plan.system.constraints.broken(rounded).any():
        return rounded
    # The rounding saw nonlinear constraints only through their tangents; the other cells take up the rest.
    try:
        rest = presolve(plan.system.restrict(others := np.flatnonzero(~whole), rounded))
        moved = project(rest.system, rounded[rest.system.cells.id], settings)
    except TimeLimitError:
        raise
    except (Infeasible, EstimationError):
        return rounded  # the last check names the constraint
    rounded[others] = rest.values
    rounded[rest.system.cells.id] = moved
    return rounded


def _conflict(plan: Plan) -> ConflictError:
    """Blame the `integer` line without which the others can be met."""
    system, statements = plan.system, plan.data.model.integers
    for statement in statements:
        own = np.isin(system.cells.variable, [system.variables.index(name.name) for name in statement.columns])
        alone = replace(system, cells=replace(system.cells, integer=own))
        if len(statements) == 1 or rounding_fails(alone):
            system = alone
            break
    return explain(system, plan.data, rounding_fails, also=Statement(statement.span.line, statement.text, "integer"))


def fills(plans: list[Plan], values: list[Floats]) -> dict[str, tuple[Ints, Floats]]:
    """The rows and values of each column's imputed cells."""
    found = {}
    for name in plans[0].system.variables:
        cells = [plan.system.columns[name].cells for plan in plans]
        found[name] = (
            np.concatenate([plan.system.cells.row[own] for plan, own in zip(plans, cells, strict=True)]),
            np.concatenate([numbers[own] for numbers, own in zip(values, cells, strict=True)]),
        )
    return found


def check_whole_numbers(plan: Plan) -> None:
    if plan.system.cells.integer.any() and rounding_fails(plan.system):
        raise _conflict(plan)
