"""`--ranges`: each cell's least and greatest possible value, whatever the equations say."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from emdsl.ir.system import HELPER, System
from emdsl.notices import Notice, listing
from emdsl.numerics.arrays import Floats
from emdsl.output.cells import CellTable
from emdsl.output.ranges import Ranges
from emdsl.parallel import run_tasks
from emdsl.pipeline.plan import Plan
from emdsl.presolve.linear import polytope
from emdsl.presolve.ranges import exact_ranges
from emdsl.settings import Clock, Settings


def cell_ranges(plans: Sequence[Plan], table: CellTable, settings: Settings) -> tuple[CellTable, Ranges, list[Notice]]:
    """The table with its intervals cut to the ranges, the ranges, and a warning if they may be too wide."""
    free = [replace(plan.presolved.system, equations=(), columns={}) for plan in plans]
    found = run_tasks(partial(_ranges, settings.clock), free, settings, "Finding ranges")
    height = plans[0].data.table.n_rows
    keys = table.variable * height + table.row  # ascending
    least, greatest = np.full(len(table), -np.inf), np.full(len(table), np.inf)
    for plan, system, extremes in zip(plans, free, found, strict=True):
        cells, ends = plan.system.cells, np.tile(plan.presolved.values, (2, 1))
        ends[:, system.cells.id] = extremes
        shown = (cells.variable != HELPER) & np.isin(wanted := cells.variable * height + cells.row, keys)
        at = np.searchsorted(keys, wanted[shown])
        least[at], greatest[at] = ends[:, shown] + 0.0
    lower, upper = np.maximum(table.lower, least), np.minimum(table.upper, greatest)
    table = replace(table, lower=np.minimum(lower, table.value), upper=np.maximum(upper, table.value))

    lines = {line for system in free for line in system.constraints.lines[system.constraints.function.nonlinear_rows()]}
    lines |= {rule.span.line for rule in plans[0].data.model.either_or}
    places = listing(f"line {line}" for line in sorted(lines))
    message = f"the ranges take in linear constraints only, so they leave out {places} and may be too wide"
    return table, Ranges(least, greatest), [Notice("approximate_ranges", message)] if lines else []


def _ranges(clock: Clock, system: System) -> Floats:
    """(2, cells)."""
    cells, rows = system.cells, system.constraints
    linear = rows.take(np.flatnonzero(~rows.function.nonlinear_rows()))
    least, greatest = exact_ranges(polytope(linear, cells.lower, cells.upper), clock)
    return np.where(cells.integer, [np.ceil(least - 1e-6), np.floor(greatest + 1e-6)], [least, greatest])
