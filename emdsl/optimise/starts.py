"""Where the search begins on a problem that is not convex."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from emdsl.compile.scaling import CellScale
from emdsl.ir.problem import Problem
from emdsl.ir.system import HELPER, System
from emdsl.numerics.arrays import Floats
from emdsl.numerics.raking import inside, rake
from emdsl.optimise.alternating import improve
from emdsl.presolve.linear import polytope


def first_start(problem: Problem, system: System, scale: CellScale) -> Problem:
    """Predictions where they have a closed form, otherwise column means; a model's `start` values are kept."""
    if problem.is_convex:
        return problem
    x = problem.start
    if not problem.residuals.products:
        x = improve(
            problem, x, np.flatnonzero(np.isnan(np.append(system.cells.start, x[problem.cell_count :] * np.nan)))
        )
    return started_near(problem, system, scale, x)


def started_near(problem: Problem, system: System, scale: CellScale, x: Floats) -> Problem:
    """Start from the cells of `x`, (unknowns,), raked to the linear constraints, with least-squares coefficients."""
    count, cells, rows = problem.cell_count, system.cells, system.constraints
    x = inside(x, problem.lower, problem.upper, np.ones(len(x)))
    values = scale.to_data(x)
    set_helpers(system, values)
    if len(linear := np.flatnonzero(~rows.function.nonlinear_rows())):
        region = polytope(rows.take(linear), cells.lower, cells.upper)
        if (raked := rake(region, values, np.abs(scale.slope(x)) + 1e-300)) is not None:
            values = raked
            set_helpers(system, values)
    moved = scale.from_data(values)
    x[:count] = np.where(np.isfinite(moved), moved, x[:count])
    x = inside(x, problem.lower, problem.upper, np.ones(len(x)))
    return replace(problem, start=improve(problem, x, np.arange(count, problem.size)))


def set_helpers(system: System, values: Floats) -> None:
    """Set each auxiliary variable in `values`, (cells,) on the data's scale, to the value of its expression.

    Such a variable, a `HELPER`, is the last unknown of the constraint row that defines it.
    """
    rows = system.constraints
    if not (system.cells.variable == HELPER).any():
        return
    rows = rows.take(np.flatnonzero(rows.attribute(lambda origin: origin.helper).astype(bool) & rows.is_equality))
    pattern = rows.function.pattern()
    last = np.maximum.reduceat(pattern.indices, pattern.indptr[:-1]) if len(rows) else pattern.indices
    defining = system.cells.variable[last] == HELPER
    for _ in range(4):
        values[last[defining]] += np.nan_to_num(rows.function.value(values) - rows.lower, posinf=0.0, neginf=0.0)[
            defining
        ]
